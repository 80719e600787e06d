"""ADI steps that serve any number of columns and any weight, because no factor is kept.

Each step splits the motion from a state into a part that is final and a smaller state that is left.
The shifts are chosen once, until a random state has all but vanished. That shows that the dynamics
are stable, and that the same steps shrink every other state as well.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys._options import settings
from mltisys.equations.radi import MAX_STEPS, Radi, iterate, step_matrices, step_weight
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import Solver, by_parts, fro
from mltisys.projection.scaling import Scaled, scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.hermitian import is_self_adjoint
from mltisys.tensors.solvers import Resolvent
from mltisys.tensors.thin import BATCH, in_batches

#: The steps leave at most about this share of any state, and the square of it of any cost.
LEFT_OVER = 1e-6
#: The parts of one batch of motions are held together, in about so many bytes.
_HELD = 2**28


class Step(NamedTuple):
    """With ``v = (A + shift I)^-1 x``, the parts are multiples of v, and ``x + rest v`` is left.

    For a conjugate pair of shifts there are two `parts`, and real parts are taken throughout.
    """

    shift: complex
    parts: Array
    rest: complex
    #: About the most that this step and those before it leave of a state of length 1.
    bound: float

    @property
    def weights(self) -> Array:
        return np.append(self.parts, self.rest)

    def kept(self, values: Array) -> Array:
        return values.real if len(self.parts) == 2 else values

    def response(self, point: complex) -> tuple[Array, complex]:
        """``(point I - A)^-1 x`` in multiples of the parts, and of the same for what is left."""
        E, L = step_matrices(self.shift, len(self.parts) == 2)
        root = step_weight(L, adj(E) @ E)
        share = np.linalg.solve(point * np.eye(len(L)) + L, adj(root) @ root[:, 0])
        passed = 1 / (1 + share[0])
        return -passed * np.linalg.solve(adj(root), share), passed


def _step(shift: complex, is_real: bool, bound: float) -> Step:
    E, L = step_matrices(shift, is_real)
    root = step_weight(L, adj(E) @ E)
    parts = np.array([1, -1j]) @ root.T if len(L) == 2 else root[0].real
    return Step(shift, parts, parts @ root[:, 0], bound)


class Sweep:
    """The steps for a stable `A` and other data of this `dtype`, in the coordinates of `system`.

    Discrete dynamics are replaced by their bilinear transform, which states reach through `entry`.
    """

    def __init__(
        self, A: PairedTensor, region: Region, dtype: np.dtype, left_over: float = LEFT_OVER
    ) -> None:
        system = scaled(A, region)
        self.entry = moebius(system.A, 0.0, np.sqrt(2), 1.0, 1.0) if region.discrete else None
        if region.discrete:
            dynamics = moebius(system.A, 1.0, -1.0, 1.0, 1.0)
            system = Scaled(dynamics, LEFT_HALF_PLANE, system.scale, system.groups)
        self.system, self.resolvent = system, Resolvent(system.A, solvers={})
        self.is_real = dtype.kind == "f"
        noise = np.random.default_rng(0).standard_normal((A._size[0], 2)).astype(dtype)
        radi = Radi(system, dense(noise[:, :0]), noise)
        radi.resolvent = self.resolvent
        try:
            history = iterate(radi, left_over**2 / radi.residual, MAX_STEPS, lambda: True)
        except ConvergenceError as error:
            raise ConvergenceError(
                "with many inputs or outputs the dynamics must be stable and well damped, but a "
                f"motion had not died out after {len(radi.shifts)} steps",
                history=list(error.history),
            ) from None
        bounds = np.sqrt(history[1:])
        self.steps = [_step(s, self.is_real, bound) for s, bound in zip(radi.shifts, bounds)]

    @cached_property
    def _adjoint(self) -> tuple[dict[complex, Solver], PairedTensor | None]:
        resolvent = Resolvent(self.system.A.H)
        shifts = {step.shift for step in self.steps}
        solvers = {shift: resolvent.at(-shift.conjugate()) for shift in shifts}
        return solvers, None if self.entry is None else self.entry.H

    def entered(self, states: Array) -> Array:
        """The caller's `states` as those of the scaled, continuous dynamics."""
        states = self.system.inward(states)
        return states if self.entry is None else self.entry._apply(states)

    def motion(self, states: Array) -> Iterator[tuple[Step, list[Array], Array]]:
        """Each step with its parts of the motion from scaled `states`, and what it leaves."""
        for step in self.steps:
            solved = self.resolvent.at(-step.shift)(states)
            *parts, change = (step.kept(weight * solved) for weight in step.weights)
            states = states + change
            yield step, parts, states

    def _cost_times(self, weight: PairedTensor, columns: Array) -> Array:
        (solvers, exit), system = self._adjoint, self.system
        start = self.entered(columns)
        allowed, taken = LEFT_OVER**2 * fro(start), []
        for step, parts, rest in self.motion(start):
            taken.append((step, parts))
            if step.bound * fro(rest) <= allowed:
                break
        total = np.zeros_like(start)
        for step, parts in reversed(taken):
            weighted = [system.inward_weight(weight, part) for part in parts]
            pairs = zip(step.parts.conj(), weighted)
            source = sum((w * own for w, own in pairs), np.conj(step.rest) * total)
            total = total + step.kept(solvers[step.shift](source))
        return system.inward(total if exit is None else exit._apply(total))

    def cost_times(self, weight: PairedTensor, columns: Array) -> Array:
        """``X columns`` for ``A^H X + X A + weight = 0``, or ``A^H X A - X + weight = 0``."""
        held = sum(len(step.parts) for step in self.steps) * len(columns) * 16
        width = int(np.clip(min(_HELD, settings.max_bytes) // held, 1, BATCH))
        action: Solver = partial(self._cost_times, weight)
        action = by_parts(action) if self.is_real else action
        return in_batches(action, columns, width, "Lyapunov equation")


def swept_cost(A: PairedTensor, weight: PairedTensor, region: Region, columns: Array) -> Array:
    """`Sweep.cost_times` for one use, or a single solve where X is a function of A."""
    multiple = weight._scalar()
    if multiple is None or region.discrete or not is_self_adjoint(A, LEFT_OVER**2):
        return Sweep(A, region, np.result_type(A.dtype, weight.dtype)).cost_times(weight, columns)
    solve = A._shifted_solver(0.0)
    return in_batches(lambda batch: -multiple / 2 * solve(batch), columns)
