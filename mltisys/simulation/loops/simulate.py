"""`simulate`: the loop as it is built, with its controller, set point, load and limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from mltisys._checks import is_scalar, one_of
from mltisys.simulation.arguments import LawLike, SignalLike, StateLike, either, read_initial
from mltisys.simulation.experiments import Experiment, silence
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.running import run_loop
from mltisys.simulation.loops.setup import Limits, Setup, read_limits
from mltisys.simulation.reduced import at_least_cost
from mltisys.simulation.result import Layout, TimeResponse, as_response
from mltisys.simulation.timegrid import read_times
from mltisys.systems.alignment import read_operator
from mltisys.systems.connections.interconnect import state_feedback
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.aliases import TensorLike


def simulate(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    initial_state: StateLike = 0,
    *,
    controller: SystemLike | TensorLike | LawLike,
    reference: SignalLike = 0,
    disturbance: StateLike | Callable[[float], StateLike] | None = None,
    limits: Limits | None = None,
    antiwindup: bool | TensorLike = False,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Simulate the system in a closed loop, and record the input that the controller applies.

    The options that are not listed here are those of `forced_response`.

    Parameters
    ----------
    initial_state : scalar, array_like, DataArray or mapping
        That of `sys`. A mapping sets its parts by name, and the controller's as ``"controller"``.
    controller : PairedTensor, MLTISystem or callable
        A gain K, for ``U = -K @ (X - reference)``. Or a system, which is fed ``reference - Y``. If
        it is discrete and `sys` is not, it samples from the first time on, and its output is held.
        Or any law ``f(t, X)`` that returns U for an array X of the state's shape. In continuous
        time a law is called at trial points in any order, so it must not keep a memory. In
        discrete time it is called once per sample, in order, so it may: an observer, say.
    reference : scalar, array_like, DataArray or callable
        For a system, the wanted outputs: a constant, samples with time last, or ``f(t)``. For a
        gain, the wanted state: a field or ``f(t)``.
    disturbance : array_like, mapping or callable, optional
        A field or ``f(t)``, added to dX/dt, or in discrete time to the next state. A mapping gives
        the fields of some parts of a joint state.
    limits : (low, high), optional
        U is clipped to these. Each is a number, one per input, or None.
    antiwindup : bool or PairedTensor
        Adds ``L @ (applied U - wanted U)`` to the controller's state equation. True chooses L so
        that this state stays bounded at the limits; for a PI controller it is 1 / (integral time).

    Returns
    -------
    TimeResponse
        Of `sys`, with the `controller_states` of a dynamic controller.

    Examples
    --------
    >>> pi = mlti.c2d(mlti.ss(0, 1, 2, 4), 0.1)
    >>> loop = dict(controller=pi, reference=1, limits=(0, 2), antiwindup=True)
    >>> run = mlti.simulate(mlti.ss(-1, 1, 1), [0, 0.25, 40], **loop)
    >>> run.outputs.values.round(4), run.inputs.values.round(4)
    (array([0.    , 0.4424, 1.    ]), array([2., 2., 1.]))
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states)
    layout = Layout(squeeze)
    timepts, start = one_of(timepts=timepts, T=T), either(initial_state, "initial_state", X0, "X0")
    bounds = read_limits(limits, sys._data.inputs)
    if bounds is None and antiwindup is not False:
        raise ValueError("antiwindup needs limits")
    is_gain = not (is_system(controller) or callable(controller))
    is_undriven = disturbance is None and is_scalar(reference) and reference == 0
    if is_gain and is_undriven and bounds is None:
        gain = read_operator(controller, "controller", sys._data.inputs, sys._data.states)
        loop, experiment = state_feedback(sys, gain), Experiment(silence, timepts, gain=-gain)
        record = at_least_cost(loop, read_initial(sys, start), how, experiment)
        return as_response(sys, record, layout)
    if timepts is None and "time" in (coords := getattr(reference, "coords", {})):
        timepts = coords["time"].values
    if timepts is None:
        raise TypeError("timepts is missing: give the times, or the final time")
    times = read_times(timepts, sys)
    setup = Setup(sys, controller, times, start, reference, disturbance, bounds, antiwindup, how)
    record, own = run_loop(setup, how)
    inner = as_response(setup.controller, own, layout) if setup.controller.nstates else None
    response = as_response(sys, record, layout)
    return replace(response, _controller=inner, _held=setup.samples is not None)
