"""The space that a large state stays in under any input: what its start and its inputs reach.

It is found once, from shifted solves. In it a loop is small, whatever its controller does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mltisys._checks import Array
from mltisys._options import reducing, require_fit
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.kernels.columns import beside, times
from mltisys.kernels.units import group_norms
from mltisys.projection.modewise.reduction import Reduction, by_axes, plant_of
from mltisys.projection.poles import unstable_poles
from mltisys.projection.rational import Space
from mltisys.projection.routes import is_large
from mltisys.projection.scaling import Rates, scaled_for
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.factored import Factored
from mltisys.tensors.forms.cpd import CPD
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.forms.sum import add


class Reach:
    """Dynamics in small coordinates where they can be had, and the maps to and from those.

    A Kronecker sum is first reduced axis by axis. Continuous dynamics with few `sources` are then
    projected on their rational Krylov space, for motions that last no longer than `duration`.
    """

    def __init__(
        self,
        A: PairedTensor,
        region: Region,
        sources: Sequence[PairedTensor],
        duration: float,
        tol: float,
    ) -> None:
        self.A = A
        self.axes: Reduction | None = None
        self.space: Space | None = None
        sources = [source for source in sources if not is_zero(source)]
        if not (tol and is_large(A) and 0 < sum(source._size[1] for source in sources) <= MAX_RANK):
            return
        plant = plant_of(A, region)
        if plant is not None and plant.sizes == A.row_shape:
            self.axes = by_axes(
                plant,
                lambda small: (small, 0.0) if small.A._size[0] else None,
                sources,
                tol=tol / 3,
                cut=math.inf,
            )
            self.A = A if self.axes is None else self.axes.A
        if region.discrete:
            return
        columns = beside(*(self.columns(source)._unfolded() for source in sources))
        if not columns.any():
            return
        token = reducing.set(self.axes is not None)
        try:
            self._project(columns, sources[0]._size[1], duration, tol)
        except (ConvergenceError, TooLargeError):
            # Lightly damped plants have no small space; they are stepped as they are.
            self.space = None
        finally:
            reducing.reset(token)

    def _project(self, columns: Array, inputs: int, duration: float, tol: float) -> None:
        # The first source, the inputs, reaches all parts alike; others may be in any proportion.
        system = scaled_for(self.A, dense(columns[:, :inputs]), LEFT_HALF_PLANE)
        growth = unstable_poles(self.A, LEFT_HALF_PLANE).real.max(initial=0)
        self.shift, shape = float(1.5 * growth + 2 / duration), self.A.row_shape
        rates = Rates(2 / duration, max(system.rates.fast, self.shift) + self.shift)
        moved = replace(
            system, A=add(system.A, Identity(shape, shape, -self.shift)), known_rates=rates
        )
        columns = system.inward(columns)
        # Each source counts by the state that it brings about.
        sizes = np.linalg.norm(moved.A._shifted_solver(0.0)(columns), axis=0) * rates.slow
        space = Space(
            moved, columns / np.where(sizes > 0, sizes, 1), None, np.zeros(0), weighted=True
        )
        # Its measure is for the worst of all inputs; `error` judges those that really occur.
        space.converge(tol if growth else 30 * tol)
        self.space, self.A = space, dense(space.A + self.shift * np.eye(len(space.A)))

    @property
    def is_projected(self) -> bool:
        return self.axes is not None or self.space is not None

    def columns(self, B: PairedTensor) -> PairedTensor:
        """An input operator, or an initial state, in these coordinates."""
        if is_zero(B) or not B._size[1]:
            return zeros(self.A.row_shape, B.col_shape)
        B = B if self.axes is None else self.axes.columns(B)
        if self.space is None:
            return B
        return dense(self.space.restricted(self.space.system.inward(B._unfolded())))

    def rows(self, C: PairedTensor) -> PairedTensor:
        """An output operator on these coordinates."""
        if is_zero(C):
            return zeros(C.row_shape, self.A.row_shape)
        if self.space is None:
            if self.axes is not None and C._size[0] > MAX_RANK:
                return multiply(C, CPD(C.col_shape, self.axes.shape, (self.axes.V,)))
            return C if self.axes is None else self.axes.rows(C)
        basis = self.space.system.outward(self.space.V)
        if self.axes is not None and C._size[0] <= MAX_RANK:
            return dense(self.axes.rows(C)._apply(basis))
        return dense(
            applied(C, Factored(() if self.axes is None else self.axes.V, basis).expanded())
        )

    def lifted(self, coordinates: Array) -> Factored:
        """States from their coordinates, which are columns."""
        if self.space is not None:
            require_fit(
                (len(self.space.V), coordinates.shape[1]),
                coordinates.dtype,
                "the history of the state",
                "keep_states=False stores none.",
            )
            coordinates = self.space.system.outward(times(self.space.V, coordinates))
        return Factored(() if self.axes is None else self.axes.V, coordinates)

    def error(self, coordinates: Array) -> float:
        """What the residuals do to these states, relative to the peak of each large part."""
        error, peak = 0.0, np.linalg.norm(coordinates, axis=0).max(initial=0)
        if self.space is not None and peak:
            leaks = np.linalg.norm(self.space.leak @ coordinates, axis=0)
            if (groups := self.space.system.groups) is not None:
                states = times(self.space.V, coordinates).T
                peaks = np.max([group_norms(state[:, None], groups) for state in states], axis=0)
                whole = groups[self.space.system.partition[0]]
                peak = max(np.delete(peaks, whole).min(initial=peak), 1e-5 * peak)
            error = float(leaks.max() / peak)
        if self.axes is not None and peak:
            cores = self.lifted(coordinates).core
            error += float(self.axes.defects(cores).max() / np.linalg.norm(cores, axis=0).max())
        return error
