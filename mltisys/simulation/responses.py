"""The time responses that users call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, read_only
from mltisys._options import require_fit
from mltisys.errors import warn
from mltisys.linalg import norm
from mltisys.simulation.arguments import SignalLike, StateLike, either, read_initial
from mltisys.simulation.by_axes import at_least_cost
from mltisys.simulation.horizon import on_default_times
from mltisys.simulation.result import TimeResponse
from mltisys.simulation.run import Record, Settings, run
from mltisys.simulation.signals import Signal, constant, read_inputs
from mltisys.simulation.timegrid import read_times, sample_numbers
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, named_parts
from mltisys.tensors.base import PairedTensor


def _on_times(
    sys: MLTISystem,
    timepts: Any,
    respond: Callable[[Array], Record],
    initial: Array | None,
    driven: bool,
) -> tuple[Array, Record]:
    """The times, given or chosen, and the response at them."""
    if timepts is None:
        return on_default_times(sys, respond, initial, driven)
    times = read_times(timepts, sys)
    return times, respond(times)


def as_response(
    sys: MLTISystem, times: Array, record: Record, how: Settings, per_input: bool
) -> TimeResponse:
    """Label a record."""
    squeezed = how.squeeze is not False and sys.ninputs == sys.noutputs == 1
    modes, parts = sys._data[4:], tuple(named_parts(sys._parts))
    return TimeResponse(
        read_only(times), sys.name, record, modes, parts, per_input, squeezed, bool(sys.dt)
    )


def forced_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    inputs: SignalLike = 0,
    initial_state: StateLike = 0,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
    U: SignalLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate the response to an input.

    Parameters
    ----------
    sys : MLTISystem
    timepts : array_like or float
        Increasing times, which need not be uniform or start at 0, or just the final time. In a
        discrete system they lie whole samples apart. By default, those of labelled `inputs`.
    inputs : scalar, array_like, DataArray or callable
        A constant; samples with time as the last axis, joined by straight lines; or ``f(t)``.
    initial_state : scalar, array_like, DataArray or mapping
        The state at the first time. A mapping sets parts of a joint state by name, and leaves
        the others at zero.
    method : str
        ``"auto"`` steps with exponentials: exactly up to 1,000 states, and for larger systems to
        within `rtol`. Any method of `scipy.integrate.solve_ivp` can be named instead.
    rtol, atol : float
        Tolerances on the state where stepping is not exact, and for following ``f(t)``. By
        default `atol` scales with the data.
    keep_states : bool
        False stores only the final state.
    squeeze : bool, optional
        False keeps the input and output axes of a system with one input and one output.
    T, U, X0
        python-control's short names for `timepts`, `inputs` and `initial_state`.

    Examples
    --------
    >>> t, y = mlti.forced_response(mlti.ss(0, 1, 1), [0, 1, 3], lambda t: 2 * t)
    >>> y.round(10)
    array([0., 1., 9.])
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states, squeeze)
    timepts, inputs = either(timepts, "timepts", T, "T"), either(inputs, "inputs", U, "U")
    if timepts is None and "time" in getattr(inputs, "coords", ()):
        timepts = inputs["time"].values
    if timepts is None:
        raise TypeError("timepts is missing: give the times, or the final time")
    initial, times = read_initial(sys, initial_state, X0), read_times(timepts, sys)
    signal = read_inputs(inputs, times, sys._data.inputs)

    def experiment(sys: MLTISystem, start: Array, how: Settings, _: object) -> tuple[Array, Record]:
        return times, run(sys, start, signal, how)

    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, True), how, per_input=False
    )


def initial_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    initial_state: StateLike = 0,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate the response to an initial state, with the options of `forced_response`.

    Without `timepts` the horizon comes from the poles, and is extended until a stable system has
    settled. The grid is uniform, but for extra points in a first step that would hide the rise.

    Examples
    --------
    >>> t, y = mlti.initial_response(mlti.ss(0.5, 1, 1, dt=1), [0, 1, 3], 8)
    >>> y
    array([8., 4., 1.])
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states, squeeze)
    initial = read_initial(sys, initial_state, X0)
    experiment = partial(free_motion, either(timepts, "timepts", T, "T"))
    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, False), how, per_input=False
    )


def free_motion(
    timepts: Any, sys: MLTISystem, initial: Array, how: Settings, gain: PairedTensor | None
) -> tuple[Array, Record]:
    """The times and the response without input, with `gain` times the state on record."""

    def respond(times: Array) -> Record:
        return run(sys, initial, _silence(sys, times, 1), how, gain)

    return _on_times(sys, timepts, respond, initial, driven=False)


def _silence(sys: MLTISystem, times: Array, traces: int) -> Signal:
    return constant(times, np.broadcast_to(0.0, (traces, sys.ninputs)))


def _unit_inputs(sys: MLTISystem, times: Array) -> Array:
    size = (max(sys.noutputs * len(times), sys.nstates, sys.ninputs), sys.ninputs)
    require_fit(
        size, sys.dtype, "one response per input", "forced_response runs one input pattern."
    )
    return np.eye(sys.ninputs)


def step_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    initial_state: StateLike = 0,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate a unit step, from the first time on, at each input in turn.

    The options are those of `initial_response`.

    Examples
    --------
    >>> t, y = mlti.step_response(mlti.ss(-1, 1, 1), [0, np.log(2), np.log(4)])
    >>> y.round(10)
    array([0.  , 0.5 , 0.75])
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states, squeeze)
    timepts, initial = either(timepts, "timepts", T, "T"), read_initial(sys, initial_state, X0)
    experiment = partial(_steps, timepts)
    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, True), how, per_input=True
    )


def _steps(
    timepts: Any, sys: MLTISystem, initial: Array, how: Settings, _: object
) -> tuple[Array, Record]:
    def respond(times: Array) -> Record:
        signal = constant(times, _unit_inputs(sys, times))
        return run(sys, np.repeat(initial, sys.ninputs, axis=0), signal, how)

    return _on_times(sys, timepts, respond, initial, driven=True)


def impulse_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
) -> TimeResponse:
    """Simulate an impulse of unit area, at the first time, at each input in turn.

    The options are those of `initial_response`. In continuous time the impulse that D passes
    straight through is left out, with a warning. In discrete time the impulse is one sample of
    height ``1 / dt``.

    Examples
    --------
    >>> t, y = mlti.impulse_response(mlti.ss(-1, 2, 1), [0, np.log(2)])
    >>> y.round(10)
    array([2., 1.])
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states, squeeze)
    timepts = either(timepts, "timepts", T, "T")

    def experiment(sys: MLTISystem, _: Array, how: Settings, __: object) -> tuple[Array, Record]:
        return _on_times(sys, timepts, partial(_impulses, sys, how), None, driven=True)

    times, record = at_least_cost(sys, read_initial(sys, 0, None), how, experiment, True)
    if not sys.dt and norm(sys.D):
        warn("sys has direct feedthrough; the impulse that D passes through is left out")
    return as_response(sys, times, record, how, per_input=True)


def _impulses(sys: MLTISystem, how: Settings, times: Array) -> Record:
    units = _unit_inputs(sys, times)
    if not sys.dt:
        return run(sys, sys.B._unfolded().T, _silence(sys, times, sys.ninputs), how)
    # The pulse must end after one sample, even where the time points skip that sample.
    numbers, period = sample_numbers(times, sys.dt)
    skipped = len(times) > 1 and numbers[1] > 1
    grid = np.insert(times, 1, times[0] + period) if skipped else times
    require_fit((len(grid), *units.shape), float, "the input")
    pulse = np.zeros((len(grid), *units.shape))
    pulse[0] = units / float(sys.dt)
    record = run(sys, np.zeros((sys.ninputs, sys.nstates)), Signal(grid, pulse), how)
    if skipped:
        outputs, states, inputs = (h if h is None else np.delete(h, 1, axis=0) for h in record[:3])
        record = record._replace(
            outputs=np.asarray(outputs), states=states, inputs=np.asarray(inputs)
        )
    return record
