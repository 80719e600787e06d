"""`simulate`: the loop as it is built, with its controller, set point, load and limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import is_scalar, one_of
from mltisys.simulation.arguments import LawLike, SignalLike, StateLike, either, read_initial
from mltisys.simulation.experiments import Experiment, silence
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.law import Limits, read_limits, unbounded
from mltisys.simulation.loops.running import run_loop
from mltisys.simulation.loops.scheme import Scheme, refuse_antiwindup
from mltisys.simulation.loops.setup import Setup
from mltisys.simulation.loops.state_limits import Breach
from mltisys.simulation.loops.windup import require_limits
from mltisys.simulation.reduced import at_least_cost
from mltisys.simulation.result import Goals, Layout, TimeResponse, as_response
from mltisys.simulation.signals import times_of
from mltisys.simulation.timegrid import read_times
from mltisys.systems.alignment import read_operator
from mltisys.systems.connections.interconnect import state_feedback
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.aliases import TensorLike


def _goals(setup: Setup, breaches: list[Breach]) -> Goals:
    """What the loop was asked to do."""
    scheme, count = setup.scheme, setup.sys.ninputs
    low, high = unbounded(setup.limits, count)
    own_low, own_high = unbounded(scheme._limits if scheme else None, count)
    limits = np.maximum(low, own_low), np.minimum(high, own_high)
    reference = setup.reference.samples[:, 0] if setup.tracks_outputs else None
    return Goals.of(reference, limits, scheme._state_limits if scheme else None, breaches)


def simulate(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    initial_state: StateLike = 0,
    *,
    controller: SystemLike | TensorLike | LawLike | Scheme,
    reference: SignalLike = 0,
    disturbance: StateLike | Callable[[float], StateLike] | None = None,
    noise: StateLike | Callable[[float], StateLike] | None = None,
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
    controller : PairedTensor, MLTISystem, callable, MPCController or FiniteLQRResult
        A gain K, for ``U = -K @ (X - reference)``. Or a system, which is fed ``reference - Y``. If
        it is discrete and `sys` is not, it samples from the first time on, and its output is held.
        Or any law ``f(t, X)`` that returns U for an array X of the state's shape. In continuous
        time a law is called at trial points in any order, so it must not keep a memory. In
        discrete time it is called once per sample, in order, so it may: an observer, say. Or what
        `mpc` or `finite_lqr` returns. The state of an `mpc` that reads the outputs is its estimate
        of the plant's.
    reference : scalar, array_like, DataArray or callable
        For a system or `mpc` the wanted outputs, and for a gain or `finite_lqr` the wanted state.
        One curve over time stands for every channel, and a `DataArray` for the modes that it lacks.
    disturbance : scalar, array_like, DataArray, mapping or callable, optional
        A field that is added to dX/dt, or in discrete time to the next state. A mapping gives the
        fields of some parts of a joint state.
    noise : scalar, array_like, DataArray, mapping or callable, optional
        Added to what the controller sees: to Y for a system, and to X for a gain or a law. The
        recorded outputs and states are the true ones.
    limits : (low, high), optional
        U is clipped to these. Each is a number, one per input, or None.
    antiwindup : bool or PairedTensor
        Adds ``L @ (applied U - wanted U)`` to the controller's state equation. True chooses L so
        that this state stays bounded at the limits; for a PI controller it is 1 / (integral time).

    Returns
    -------
    TimeResponse
        Of `sys`, with the `controller_states` and the `antiwindup_gain` of a dynamic controller,
        and the `violation` of the state limits of an `mpc`.

    See Also
    --------
    realtime : The same controller, stepped by your own loop.

    Notes
    -----
    Each of `reference`, `disturbance` and `noise` is a constant, a function ``f(t)``, or samples at
    `timepts`. An array of the signal's own shape is always a constant. Samples have one more axis,
    the last, or in a `DataArray` the dimension ``"time"``. They are joined by straight lines, which
    a sampled controller or a discrete plant reads at its own instants. For noise that is
    independent from sample to sample, make those instants the time points, or give ``f(t)``: a
    sampled loop calls a `noise` function once per sample, in order, so it may draw random numbers.

    Examples
    --------
    >>> pi = mlti.c2d(mlti.ss(0, 1, 2, 4), 0.1)
    >>> loop = dict(controller=pi, reference=1, limits=(0, 2), antiwindup=True)
    >>> run = mlti.simulate(mlti.ss(-1, 1, 1), [0, 0.25, 40], **loop)
    >>> run.outputs.values.round(4), run.inputs.values.round(4)
    (array([0.    , 0.4424, 1.    ]), array([2., 2., 1.]))

    A sensor that reads 0.1 too high leaves the true output that much too low:

    >>> mlti.simulate(mlti.ss(-1, 1, 1), [0, 40], noise=0.1, **loop).outputs.values.round(4)
    array([0. , 0.9])
    """
    sys, how = require_system(sys), Settings(method, rtol, atol, keep_states)
    layout = Layout(squeeze)
    timepts, start = one_of(timepts=timepts, T=T), either(initial_state, "initial_state", X0, "X0")
    bounds = read_limits(limits, sys._data.inputs)
    if isinstance(controller, Scheme):
        refuse_antiwindup(antiwindup)
    require_limits(antiwindup, bounds)
    is_gain = not (is_system(controller) or callable(controller) or isinstance(controller, Scheme))
    is_undriven = disturbance is None and noise is None and is_scalar(reference) and reference == 0
    if is_gain and is_undriven and bounds is None:
        gain = read_operator(controller, "controller", sys._data.inputs, sys._data.states)
        loop, experiment = state_feedback(sys, gain), Experiment(silence, timepts, gain=-gain)
        record = at_least_cost(loop, read_initial(sys, start), how, experiment)
        return as_response(sys, record, layout)
    times = read_times(times_of(reference, disturbance, noise) if timepts is None else timepts, sys)
    setup = Setup(
        sys, controller, times, start, reference, disturbance, noise, bounds, antiwindup, how
    )
    record, own, breaches = run_loop(setup, how)
    inner = as_response(setup.controller, own, layout) if setup.controller.nstates else None
    response = as_response(sys, record, layout)
    windup = setup.windup if setup.windup._size[1] else None
    response = replace(response, _controller=inner, _held=setup.samples is not None, _windup=windup)
    return replace(response, _goals=_goals(setup, breaches))
