"""A disturbance, constant, sampled or ``f(t)``, as a few fields and their weights over time."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys.errors import TooLargeError
from mltisys.kernels.columns import fro
from mltisys.kernels.krylov import Krylov
from mltisys.simulation.arguments import admissible_part, read_state
from mltisys.simulation.integrate import still_real
from mltisys.simulation.loops.state_signals import state_samples
from mltisys.simulation.signals import Piecewise, Signal
from mltisys.systems.alignment import read_signal
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.thin import has_few_columns

#: The most fields in a disturbance. With the inputs they are still few enough for a reduction.
_MOST_SHAPES = 51


class Disturbance(NamedTuple):
    """`fields` times the `weights`, which follow the user's function to the relative `error`."""

    fields: PairedTensor
    weights: Piecewise
    error: float = 0.0


def _follow(
    function: Callable[[float], Array], n: int, dtype: np.dtype
) -> tuple[Krylov, Callable[[float], Array]]:
    """A basis that grows to hold every value of `function`, and the coordinates in it."""
    capacity = min(n, _MOST_SHAPES, settings.max_bytes // (n * dtype.itemsize))
    basis = Krylov(np.zeros((n, 0)), capacity, dtype)

    def coordinates(time: float) -> Array:
        field, known = function(time), basis.rows[: basis.count]
        field = field if dtype.kind == "c" else still_real(field)
        own = (known @ field.conj()).conj()
        if fro(field - own @ known) <= 1e-11 * fro(field):
            return np.pad(own, (0, capacity - len(own)))
        if basis.count == capacity:
            raise TooLargeError(
                f"disturbance(t) takes more than {capacity} different shapes, which is too many at "
                "this size; give it as samples with time last, which may have any number"
            )
        return basis.absorb(field)

    return basis, coordinates


def _from_samples(samples: Array, sys: MLTISystem, times: Array) -> Disturbance:
    """Straight lines between `samples`, on as few fields as hold them, or else on every state."""
    shape = sys.A.row_shape
    fields: PairedTensor = Identity(shape, (sys.nstates,))
    if not has_few_columns(sys.A):
        basis, coordinates = _follow(lambda index: samples[int(index)], sys.nstates, samples.dtype)
        with suppress(TooLargeError):
            weights = np.array([coordinates(index) for index in range(len(samples))])
            fields = dense(basis.rows[: basis.count].T.copy(), shape)
            samples = weights[:, : basis.count]
    require_fit((2, *samples.shape), samples.dtype, "the disturbance")
    lines = np.stack([samples[:-1], np.diff(samples, axis=0)], axis=1)
    return Disturbance(fields, Piecewise(times, lines))


def read_disturbance(
    value: Any, sys: MLTISystem, times: Array, instants: Array | None, rtol: float
) -> Disturbance:
    """Read a field, its samples at `times`, or a function of time.

    For a discrete plant a function is read at the sampling `instants` alone.
    """
    given = _as_given(value, sys, times, instants, rtol)
    return given._replace(fields=admissible_part(given.fields, sys))


def _as_given(
    value: Any, sys: MLTISystem, times: Array, instants: Array | None, rtol: float
) -> Disturbance:
    if not (value is None or callable(value)):
        given = state_samples(value, "disturbance", sys, times)
        if given is not None and len(times) > 1:
            return _from_samples(given, sys, times)
        value = value if given is None else given[0]
    if sys.dt and instants is not None:
        times = instants
    modes, shape, name = sys._data.states, sys.A.row_shape, "the value of disturbance(t)"
    ends = np.array([times[0], times[-1] if len(times) > 1 else times[0] + 1])
    if value is None:
        return Disturbance(zeros(shape, (0,)), Piecewise(ends, np.zeros((1, 1, 0))))
    if not callable(value):
        unit = Piecewise(ends, np.ones((1, 1, 1)))
        return Disturbance(read_state(value, "disturbance", sys), unit)

    def function(time: float) -> Array:
        if isinstance(field := value(time), Mapping):
            return read_state(field, name, sys)._unfolded()[:, 0]
        return read_signal(field, name, modes)

    basis = None
    weights: Callable[[float], Array] = function
    if not has_few_columns(sys.A):
        dtype = np.result_type(sys.dtype, function(times[0]), function(times[-1]))
        basis, weights = _follow(function, sys.nstates, dtype)
    samples = np.array([weights(time) for time in times])[:, None]
    if sys.dt or len(times) < 2:
        grid, values = np.append(times, times[-1] + (ends[1] - ends[0])), samples
    else:
        grid, values = Signal(times, samples, weights, "disturbance").polynomials(rtol)
    if basis is None:
        return Disturbance(Identity(shape, (sys.nstates,)), Piecewise(grid, values), rtol)
    fields = basis.rows[: basis.count].T.copy()
    return Disturbance(dense(fields, shape), Piecewise(grid, values[:, :, : basis.count]), rtol)
