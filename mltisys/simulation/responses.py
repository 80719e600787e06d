"""The time responses that users call."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import as_array, as_choice, is_scalar, one_of
from mltisys.errors import warn
from mltisys.linalg import norm
from mltisys.simulation.arguments import SignalLike, StateLike, either, read_initial
from mltisys.simulation.cancellation import without_cancelled_growth
from mltisys.simulation.experiments import Experiment, impulses, silence, unit_steps
from mltisys.simulation.legs import Settings
from mltisys.simulation.reduced import at_least_cost
from mltisys.simulation.result import Layout, TimeResponse, as_response
from mltisys.simulation.signals import read_inputs
from mltisys.simulation.timegrid import read_times
from mltisys.systems.connections.selection import Channels, channels
from mltisys.systems.operands import for_each_system, is_foreign, require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import is_labelled


def _respond(
    experiment: Experiment, sys: MLTISystem, initial: PairedTensor, how: Settings, layout: Layout
) -> TimeResponse:
    """Run the `experiment` at least cost, and free its outputs of growth that cancels."""
    if layout.return_x and not how.keep_states:
        raise ValueError("return_x needs the states; leave out keep_states=False")
    record = at_least_cost(sys, initial, how, experiment)
    record = without_cancelled_growth(sys, initial, how, experiment, record)
    return as_response(sys, record, layout, experiment.stimulus in (unit_steps, impulses))


def _layout(squeeze: bool | None, transpose: bool, **names: bool | None) -> Layout:
    return Layout(squeeze, transpose, one_of(**names) or False)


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

    See Also
    --------
    simulate, step_response, initial_response

    Examples
    --------
    >>> t, y = mlti.forced_response(mlti.ss(0, 1, 1), [0, 1, 3], lambda t: 2 * t)
    >>> y.round(10)
    array([0., 1., 9.])
    """
    _check_start(sys, initial_state, X0)
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states)
    layout = _layout(squeeze, transpose, return_states=return_states, return_x=return_x)
    timepts, inputs = one_of(timepts=timepts, T=T), either(inputs, "inputs", U, "U")
    if layout.transpose and not (callable(inputs) or is_labelled(inputs) or is_scalar(inputs)):
        inputs = np.moveaxis(as_array(inputs, "inputs"), 0, -1)
    timepts = _times_of(inputs, sys) if timepts is None else timepts
    initial, times = read_initial(sys, initial_state, X0), read_times(timepts, sys)
    signal = read_inputs(inputs, times, sys._data.inputs)
    if as_choice(interpolate, "interpolate", (True, False)) and sys.dt:
        signal = signal.at_every_sample(sys.dt)
    experiment = Experiment(lambda _, start, __: (start, signal), signal.times)
    return _respond(experiment, sys, initial, how, layout)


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

    See Also
    --------
    forced_response, simulate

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
    layout = _layout(squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    experiment = Experiment(silence, one_of(timepts=timepts, T=T), count)
    return _respond(experiment, sys, read_initial(sys, initial_state, X0), how, layout)


def _picked(sys: Any, rows: Any, cols: Any, squeeze: bool | None) -> tuple[MLTISystem, bool | None]:
    """The channels that are asked for. As in python-control, both ends must be named to squeeze."""
    whole = require_system(sys)
    keeps_axes = squeeze is None and (rows is None or cols is None) and not whole.issiso()
    return channels(whole, rows, cols), False if keeps_axes else squeeze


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

    See Also
    --------
    step_info, impulse_response, forced_response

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
    layout = _layout(squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    experiment = Experiment(unit_steps, one_of(timepts=timepts, T=T), count)
    return _respond(experiment, sys, read_initial(sys, initial_state, X0), how, layout)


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

    See Also
    --------
    step_response, initial_response

    Examples
    --------
    >>> t, y = mlti.impulse_response(mlti.ss(-1, 2, 1), [0, np.log(2)])
    >>> y.round(10)
    array([2., 1.])
    """
    rows = one_of(output_indices=output_indices, output=output)
    sys, squeeze = _picked(sys, rows, one_of(input_indices=input_indices, input=input), squeeze)
    how = Settings(method, rtol, atol, keep_states)
    layout = _layout(squeeze, transpose, return_states=return_states, return_x=return_x)
    count = one_of(timepts_num=timepts_num, T_num=T_num)
    experiment = Experiment(impulses, one_of(timepts=timepts, T=T), count)
    response = _respond(experiment, sys, read_initial(sys, 0), how, layout)
    if not sys.dt and norm(sys.D):
        warn("sys has direct feedthrough; the impulse that D passes through is left out")
    return response
