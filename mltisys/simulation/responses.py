"""The time responses that users call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_array, as_choice, as_count, is_scalar, one_of, read_only
from mltisys._options import require_fit
from mltisys.errors import warn
from mltisys.linalg import norm
from mltisys.simulation.arguments import SignalLike, StateLike, either, read_initial
from mltisys.simulation.by_axes import at_least_cost
from mltisys.simulation.horizon import on_default_times
from mltisys.simulation.result import Layout, TimeResponse
from mltisys.simulation.run import Record, Settings, run
from mltisys.simulation.signals import Signal, constant, read_inputs
from mltisys.simulation.timegrid import read_times, sample_numbers
from mltisys.systems.connections.selection import Channels, channels
from mltisys.systems.operands import for_each_system, is_foreign, require_system
from mltisys.systems.system import MLTISystem, SystemLike, named_parts
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import is_labelled


def _on_times(
    sys: MLTISystem,
    timepts: Any,
    count: int | None,
    respond: Callable[[Array], Record],
    initial: Array | None,
    driven: bool,
) -> tuple[Array, Record]:
    """The times, given or chosen, and the response at them; `count` sets the points of a span."""
    count = None if count is None else as_count(count, "timepts_num", 2)
    if timepts is None:
        times, record = on_default_times(sys, respond, initial, driven)
        if count is None or sys.dt:
            return times, record
        timepts = times[-1]
    times = read_times(timepts, sys)
    if count is not None and is_scalar(timepts) and not sys.dt:
        require_fit((count,), float, "the time grid")
        times = np.linspace(0, times[-1], count)
    return times, respond(times)


def as_response(
    sys: MLTISystem, times: Array, record: Record, layout: Layout, per_input: bool
) -> TimeResponse:
    """Label a record."""
    modes, parts = sys._data[4:], tuple(named_parts(sys._parts))
    return TimeResponse(
        read_only(times), sys.name, record, modes, parts, per_input, bool(sys.dt), layout
    )


def _layout(how: Settings, squeeze: bool | None, transpose: bool, **names: bool | None) -> Layout:
    layout = Layout(squeeze, transpose, one_of(**names) or False)
    if layout.return_x and not how.keep_states:
        raise ValueError("return_x needs the states; leave out keep_states=False")
    return layout


def _check_start(sys: Any, *starts: Any) -> None:
    at_rest = all(start is None or (is_scalar(start) and start == 0) for start in starts)
    if is_foreign(sys) and not hasattr(sys, "A") and not at_rest:
        warn(
            "a transfer function has no state of its own: the initial state is that of our "
            "realization, mlti.ss(sys), and may not be consistent with python-control's"
        )


def _times_of(inputs: Any, sys: MLTISystem) -> Any:
    """The times that the inputs imply: their own, or in discrete time one sample each."""
    if "time" in getattr(inputs, "coords", ()):
        return inputs["time"].values
    if sys.dt and not callable(inputs) and not is_scalar(inputs):
        shape = as_array(inputs, "inputs").shape
        if fits_shape(shape[:-1], sys.input_shape):
            return float(sys.dt) * np.arange(shape[-1])
    raise TypeError("timepts is missing: give the times, or the final time")


@for_each_system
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
    transpose: bool = False,
    return_states: bool | None = None,
    return_x: bool | None = None,
    interpolate: bool = False,
    T: ArrayLike | None = None,
    U: SignalLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate the response to an input.

    Parameters
    ----------
    sys : MLTISystem
        A list of systems gives a list of responses.
    timepts : array_like or float
        Increasing times, which need not be uniform or start at 0, or just the final time. In a
        discrete system they lie whole samples apart. By default, those of labelled `inputs`, or
        in discrete time one per sample of the input.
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
        By default a system with one input and one output has neither axis. False keeps them, and
        True drops either whenever it has one entry.
    transpose : bool
        Whether time is the first axis of the result, and of sampled `inputs`.
    return_states, return_x : bool
        Whether the result unpacks as ``t, y, x``.
    interpolate : bool
        Whether a discrete system reports every sample between the time points too.
    T, U, X0
        python-control's short names for `timepts`, `inputs` and `initial_state`.

    Examples
    --------
    >>> t, y = mlti.forced_response(mlti.ss(0, 1, 1), [0, 1, 3], lambda t: 2 * t)
    >>> y.round(10)
    array([0., 1., 9.])
    """
    _check_start(sys, initial_state, X0)
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states)
    layout = _layout(how, squeeze, transpose, return_states=return_states, return_x=return_x)
    timepts, inputs = one_of(timepts=timepts, T=T), either(inputs, "inputs", U, "U")
    if layout.transpose and not (callable(inputs) or is_labelled(inputs) or is_scalar(inputs)):
        inputs = np.moveaxis(as_array(inputs, "inputs"), 0, -1)
    timepts = _times_of(inputs, sys) if timepts is None else timepts
    initial, times = read_initial(sys, initial_state, X0), read_times(timepts, sys)
    signal = read_inputs(inputs, times, sys._data.inputs)
    if as_choice(interpolate, "interpolate", (True, False)) and sys.dt:
        signal = signal.at_every_sample(sys.dt)
        times = signal.times

    def experiment(sys: MLTISystem, start: Array, how: Settings, _: object) -> tuple[Array, Record]:
        return times, run(sys, start, signal, how)

    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, True), layout, per_input=False
    )


@for_each_system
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
    transpose: bool = False,
    return_states: bool | None = None,
    return_x: bool | None = None,
    output_indices: Channels | None = None,
    output: Channels | None = None,
    timepts_num: int | None = None,
    T_num: int | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate the response to an initial state, with the options of `forced_response`.

    Without `timepts` the horizon comes from the poles, and is extended until a stable system has
    settled. The grid is uniform, but for extra points in a first step that would hide the rise.

    Parameters
    ----------
    output_indices, output : int, str, list or mapping, optional
        The outputs to keep, as in ``sys[output, :]``.
    timepts_num, T_num : int, optional
        The number of uniform time points of a continuous system, unless `timepts` lists them.

    Examples
    --------
    >>> t, y = mlti.initial_response(mlti.ss(0.5, 1, 1, dt=1), [0, 1, 3], 8)
    >>> y
    array([8., 4., 1.])
    """
    _check_start(sys, initial_state, X0)
    rows = one_of(output_indices=output_indices, output=output)
    sys = channels(require_system(sys), rows, None)
    squeeze = True if squeeze is None and rows is not None else squeeze
    how = Settings(method, rtol, atol, keep_states)
    layout = _layout(how, squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    initial = read_initial(sys, initial_state, X0)
    experiment = partial(free_motion, one_of(timepts=timepts, T=T), count)
    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, False), layout, per_input=False
    )


def free_motion(
    timepts: Any,
    count: int | None,
    sys: MLTISystem,
    initial: Array,
    how: Settings,
    gain: PairedTensor | None,
) -> tuple[Array, Record]:
    """The times and the response without input, with `gain` times the state on record."""

    def respond(times: Array) -> Record:
        return run(sys, initial, _silence(sys, times, 1), how, gain)

    return _on_times(sys, timepts, count, respond, initial, driven=False)


def _picked(sys: Any, rows: Any, cols: Any, squeeze: bool | None) -> tuple[MLTISystem, bool | None]:
    """The channels that are asked for. As in python-control, both ends must be named to squeeze."""
    whole = require_system(sys)
    keeps_axes = squeeze is None and (rows is None or cols is None) and not whole.issiso()
    return channels(whole, rows, cols), False if keeps_axes else squeeze


def _silence(sys: MLTISystem, times: Array, traces: int) -> Signal:
    return constant(times, np.broadcast_to(0.0, (traces, sys.ninputs)))


def _unit_inputs(sys: MLTISystem, times: Array) -> Array:
    size = (max(sys.noutputs * len(times), sys.nstates, sys.ninputs), sys.ninputs)
    require_fit(
        size, sys.dtype, "one response per input", "forced_response runs one input pattern."
    )
    return np.eye(sys.ninputs)


@for_each_system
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
    transpose: bool = False,
    return_states: bool | None = None,
    return_x: bool | None = None,
    input_indices: Channels | None = None,
    input: Channels | None = None,
    output_indices: Channels | None = None,
    output: Channels | None = None,
    timepts_num: int | None = None,
    T_num: int | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate a unit step, from the first time on, at each input in turn.

    The options are those of `initial_response`; `input` or `input_indices` picks the inputs.

    Examples
    --------
    >>> t, y = mlti.step_response(mlti.ss(-1, 1, 1), [0, np.log(2), np.log(4)])
    >>> y.round(10)
    array([0.  , 0.5 , 0.75])
    """
    _check_start(sys, initial_state, X0)
    rows = one_of(output_indices=output_indices, output=output)
    sys, squeeze = _picked(sys, rows, one_of(input_indices=input_indices, input=input), squeeze)
    how = Settings(method, rtol, atol, keep_states)
    layout = _layout(how, squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    timepts, initial = one_of(timepts=timepts, T=T), read_initial(sys, initial_state, X0)
    experiment = partial(_steps, timepts, count)
    return as_response(
        sys, *at_least_cost(sys, initial, how, experiment, True), layout, per_input=True
    )


def _steps(
    timepts: Any, count: int | None, sys: MLTISystem, initial: Array, how: Settings, _: object
) -> tuple[Array, Record]:
    def respond(times: Array) -> Record:
        signal = constant(times, _unit_inputs(sys, times))
        return run(sys, np.repeat(initial, sys.ninputs, axis=0), signal, how)

    return _on_times(sys, timepts, count, respond, initial, driven=True)


@for_each_system
def impulse_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    transpose: bool = False,
    return_states: bool | None = None,
    return_x: bool | None = None,
    input_indices: Channels | None = None,
    input: Channels | None = None,
    output_indices: Channels | None = None,
    output: Channels | None = None,
    timepts_num: int | None = None,
    T_num: int | None = None,
    T: ArrayLike | None = None,
) -> TimeResponse:
    """Simulate an impulse of unit area, at the first time, at each input in turn.

    The options are those of `step_response`. In continuous time the impulse that D passes
    straight through is left out, with a warning. In discrete time the impulse is one sample of
    height ``1 / dt``.

    Examples
    --------
    >>> t, y = mlti.impulse_response(mlti.ss(-1, 2, 1), [0, np.log(2)])
    >>> y.round(10)
    array([2., 1.])
    """
    rows = one_of(output_indices=output_indices, output=output)
    sys, squeeze = _picked(sys, rows, one_of(input_indices=input_indices, input=input), squeeze)
    how = Settings(method, rtol, atol, keep_states)
    layout = _layout(how, squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    timepts = one_of(timepts=timepts, T=T)

    def experiment(sys: MLTISystem, _: Array, how: Settings, __: object) -> tuple[Array, Record]:
        return _on_times(sys, timepts, count, partial(_impulses, sys, how), None, driven=True)

    times, record = at_least_cost(sys, read_initial(sys, 0, None), how, experiment, True)
    if not sys.dt and norm(sys.D):
        warn("sys has direct feedthrough; the impulse that D passes through is left out")
    return as_response(sys, times, record, layout, per_input=True)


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
