"""`place_sensors`: where to measure a field so that its estimate has little variance."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_count, as_positive, read_only
from mltisys._options import DENSE_STATES
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import selection
from mltisys.measurement.process_noise import noise_fields, read_process_noise
from mltisys.measurement.sensor_search import Search
from mltisys.projection.plan import ANY_PLANT, solve_reduced
from mltisys.projection.reduction import Need, Reduction, whole
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.parts import TensorByPart, entries_by_part
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.labels import unused
from mltisys.tensors.thin import MAX_RANK

#: The search solves some twenty Riccati equations per sensor, so it reduces all but tiny plants.
_QUICK_STATES = 100
#: The relative error of the covariance at which cells are still ranked rightly.
_ROUGH = 1e-3
#: Noise in every cell is followed from so many random fields, or from one per sensor if more.
_PROBES = 8


@dataclass(frozen=True, eq=False, repr=False)
class SensorPlacement:
    """The result of `place_sensors`.

    Examples
    --------
    >>> rooms = mlti.ss(np.diag([-5, -1]), 1, 1, states={"room": ["hall", "attic"]})
    >>> placed = mlti.place_sensors(rooms, 1, QN=1, RN=1)
    >>> placed.positions["room"].values.tolist(), placed.C.unfold()
    (['attic'], array([[0., 1.]]))
    """

    _cells: Array
    _modes: Modes

    @property
    def C(self) -> PairedTensor:
        """The operator that reads the state at the sensors."""
        return dense(selection(self._modes.size, self._cells).T, None, self._modes.tensor_shape)

    @property
    def indices(self) -> tuple[Array, ...]:
        """The sensors' indices along each mode, so that ``field[indices]`` is what they read."""
        return tuple(map(read_only, np.unravel_index(self._cells, self._modes.shape, order="F")))

    @property
    def positions(self) -> dict[str, xr.DataArray]:
        """For each mode, the sensors' coordinates or else indices: see ``field.sel(positions)``."""
        names, dim = self._modes.names, unused("sensor", self._modes.names)
        return {
            name: xr.DataArray(own if coords is None else coords[own], dims=dim, name=name)
            for name, coords, own in zip(names, self._modes.coords, self.indices)
        }

    def __repr__(self) -> str:
        return f"<SensorPlacement: {len(self._cells)} sensors on states ({self._modes})>"


def _allowed_cells(allowed: Any, sys: MLTISystem) -> Array:
    if isinstance(allowed, Mapping):
        entries = entries_by_part(allowed, "allowed", sys).values()
        mask = np.concatenate([read_signal(*entry) for entry in entries])
    else:
        mask = read_signal(True if allowed is None else allowed, "allowed", sys._data.states)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("allowed must be a mask of True and False, in the shape of the state")
    return np.flatnonzero(mask)


def _chosen(sys: MLTISystem, noise: PairedTensor, cells: Array, count: int, RN: float) -> Array:
    """The best `count` of the `cells`, found on a rough reduction if there is one."""
    n, shape = sys.nstates, sys.A.row_shape
    fields = noise_fields(noise)
    is_thin = fields is not None
    if fields is None:
        # Their motions hold the slow modes, and it is those that sensors can tell something about.
        probes = min(max(_PROBES, count), MAX_RANK // 2)
        fields = noise._apply(np.random.default_rng(0).standard_normal((n, probes)))
    if not fields.any():
        raise ValueError("the process noise is zero, so no place is better than another")

    def solve(small: Reduction) -> tuple[Array, float]:
        A, V = small.A._unfolded(), small.V._unfolded("the basis for the sensors")
        own = hermitian_part(small.weight(noise, dual=True)._unfolded())
        rows, P = Search(A, own, V[cells], adj(V) @ V, RN, sys._region).run(count)
        return cells[rows], small.square_defect(P, dual=False) / _ROUGH if is_thin else 0.0

    if n > _QUICK_STATES:
        need = Need(_ROUGH / 10 if is_thin else 10 * _ROUGH, forward=[dense(fields, shape)])
        with suppress(ConvergenceError):
            if (found := solve_reduced(sys.A, sys._region, need, solve, ANY_PLANT)) is not None:
                return found
    if n > DENSE_STATES:
        raise TooLargeError(
            f"above {DENSE_STATES:,} states place_sensors needs a plant that can be reduced, which "
            "takes good damping; this one could not be"
        )
    return solve(whole(sys.A))[0]


def place_sensors(
    sys: SystemLike,
    k: int,
    *,
    G: TensorByPart | None = None,
    QN: TensorByPart,
    RN: float,
    allowed: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> SensorPlacement:
    """Choose `k` cells at which to measure the state, so that its estimate has little variance.

    The aim is the least sum of ``lqe(...).P.diagonal()``, over all cells and in the state's own
    units. The search is greedy, with exchanges: the places are good, but need not be the best.
    The outputs of `sys` play no part.

    Parameters
    ----------
    sys : MLTISystem
    k : int
        The number of sensors. Each has a cell of its own.
    G, QN
        The process noise, as in `lqe`.
    RN : float
        The variance of each sensor's noise; in continuous time its intensity, as in `lqe`.
    allowed : array_like of bool or mapping, optional
        A mask of the cells that may have a sensor; all by default. A mapping from names in
        ``sys.parts`` gives those parts a mask or True, and the others no sensors.

    Returns
    -------
    SensorPlacement
        With `C`, and the sensors' `positions` and `indices`.

    Raises
    ------
    NoSolutionError
        If the sensors cannot see every mode that is not stable.

    See Also
    --------
    estimate, lqe

    Examples
    --------
    >>> x = np.linspace(0.1, 0.9, 9)
    >>> rod = mlti.ss(mlti.laplacian(x), 1, 1, states={"x": x})
    >>> mlti.place_sensors(rod, 1, QN=1, RN=0.01).positions["x"].values
    array([0.5])
    >>> mlti.place_sensors(rod, 1, QN=1, RN=0.01, allowed=x < 0.25).positions["x"].values
    array([0.2])
    """
    sys, count, variance = require_system(sys), as_count(k, "k", 1), as_positive(RN, "RN")
    cells = _allowed_cells(allowed, sys)
    if count > len(cells):
        raise ValueError(f"k must be at most the number of allowed cells, {len(cells)}; got {k}")
    chosen = _chosen(sys, read_process_noise(sys, G, QN), cells, count, variance)
    return SensorPlacement(read_only(chosen), sys._data.states)
