"""`simulate`: the loop as it is built, with its controller, set point, load and limits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, is_scalar, one_of
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import warn
from mltisys.projection.reach import Reach
from mltisys.projection.routes import for_repeated_use
from mltisys.simulation.arguments import LawLike, SignalLike, StateLike, either, read_initial
from mltisys.simulation.by_axes import at_least_cost
from mltisys.simulation.loops.disturbance import Disturbance, read_disturbance
from mltisys.simulation.loops.setup import Limits, Setup, read_limits
from mltisys.simulation.loops.stepping import Dynamics, Loop, continuous, sampled
from mltisys.simulation.responses import as_response, free_motion
from mltisys.simulation.result import Layout, TimeResponse
from mltisys.simulation.run import Record, Settings, overflow
from mltisys.simulation.timegrid import read_times
from mltisys.systems.alignment import read_operator, read_signal
from mltisys.systems.connections.interconnect import state_feedback
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero


def _dynamics(
    reach: Reach, ports: Sequence[PairedTensor], extra: PairedTensor, start: PairedTensor
) -> Dynamics:
    B, C, D = ports
    tensors = reach.A, reach.columns(B), reach.rows(C), D, reach.columns(extra)
    A, B, C, D, extra = (t if is_zero(t) else for_repeated_use(t, reach.A) for t in tensors)
    flat = [t._reshaped(t._size[:1], t._size[1:]) for t in (A, B, C, D, extra)]
    return Dynamics(
        flat[0], flat[1], flat[2], flat[3], flat[4], reach.columns(start)._unfolded()[:, 0]
    )


class _History:
    """The states of a plant or a controller over time: all, or a few to check the last by."""

    def __init__(self, reach: Reach, count: int, keep: bool) -> None:
        self.reach, self.keep = reach, keep
        self.states: list[Array] = []
        self.picks = set(np.geomspace(1, count, 30).astype(int) - 1) | {count - 1}
        if keep:
            shape = (reach.A._size[0], count)
            require_fit(
                shape, reach.A.dtype, "the history of the state", "keep_states=False stores none."
            )
        self.checked: list[Array] = []

    def add(self, index: int, state: Array) -> None:
        if self.keep:
            self.states.append(state)
        if index in self.picks:
            self.checked = [*self.checked * self.reach.is_projected, state]

    def error(self) -> float:
        return self.reach.error(np.array(self.checked[1:] or self.checked).T)

    def record(self, outputs: Array, inputs: Array) -> Record:
        bases, final = self.reach.lifted(self.checked[-1][:, None])
        states = self.reach.lifted(np.array(self.states).T).core.T[:, None] if self.keep else None
        return Record(outputs[:, None], states, inputs[:, None], final.T, bases)


def _run(
    setup: Setup,
    starts: tuple[PairedTensor, PairedTensor],
    load: Disturbance,
    limits: tuple[Array, Array] | None,
    how: Settings,
    tol: float,
) -> tuple[Record, Record, float]:
    """One run with the large parts projected to `tol`, and the error that this has caused."""
    sys, controller, times = setup.sys, setup.controller, setup.times
    duration, windup = float(times[-1] - times[0]) or 1.0, setup.windup
    plant = Reach(sys.A, sys._region, [sys.B, load.fields, starts[0]], duration, tol)
    own = Reach(controller.A, controller._region, [controller.B, windup, starts[1]], duration, tol)

    def law(time: float, coordinates: Array) -> Array:
        state = plant.lifted(coordinates[:, None]).expanded().reshape(sys.state_shape, order="F")
        assert setup.law is not None
        value = setup.law(time, state.copy())
        return read_signal(value, "the value of controller(t, X)", sys._data.inputs)

    loop = Loop(
        _dynamics(plant, (sys.B, *setup.measured), load.fields, starts[0]),
        _dynamics(own, controller._data[1:4], windup, starts[1]),
        setup.law and law,
        setup.reference,
        load,
        limits,
    )
    if setup.samples is None:
        instants = continuous(loop, times, how)
    else:
        instants = sampled(loop, times, setup.samples, how, bool(sys.dt))
    histories = [_History(reach, len(times), how.keep_states) for reach in (plant, own)]
    require_fit(
        (max(sys.noutputs, sys.ninputs), len(times)), sys.dtype, "the history of the signals"
    )
    C, outputs, inputs = for_repeated_use(plant.rows(sys.C), plant.A), [], []
    with progress("simulation", len(times)) as bar, np.errstate(over="ignore", invalid="ignore"):
        for index, (x, xc, u) in enumerate(instants):
            if not np.isfinite(x.sum() + xc.sum()):
                raise overflow(times[index])
            for history, state in zip(histories, (x, xc)):
                history.add(index, state)
            outputs.append((C._apply(x[:, None]) + sys.D._apply(u[:, None]))[:, 0])
            inputs.append(u)
            bar.update()
    signals = np.array(outputs), np.array(inputs)
    first, second = (history.record(*signals) for history in histories)
    return first, second, max(history.error() for history in histories)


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
    timepts, value = (
        one_of(timepts=timepts, T=T),
        either(initial_state, "initial_state", X0, "X0"),
    )
    bounds = read_limits(limits, sys._data.inputs)
    if bounds is None and antiwindup is not False:
        raise ValueError("antiwindup needs limits")
    is_gain = not (is_system(controller) or callable(controller))
    if (
        is_gain
        and bounds is None
        and disturbance is None
        and is_scalar(reference)
        and reference == 0
    ):
        gain = read_operator(controller, "controller", sys._data.inputs, sys._data.states)
        loop, experiment = state_feedback(sys, gain), partial(free_motion, timepts, None)
        found = at_least_cost(loop, read_initial(sys, value), how, experiment, False, -gain)
        return as_response(sys, *found, layout, per_input=False)
    if timepts is None and "time" in (coords := getattr(reference, "coords", {})):
        timepts = coords["time"].values
    if timepts is None:
        raise TypeError("timepts is missing: give the times, or the final time")
    setup = Setup(sys, controller, times := read_times(timepts, sys), reference, antiwindup)
    if setup.samples is not None and how.method != "auto":
        raise ValueError(
            f'method must be "auto" for a discrete system or controller, got {method!r}'
        )
    if bounds is not None and "c" in (
        sys.dtype.kind,
        setup.controller.dtype.kind,
        setup.measured[0].dtype.kind,
    ):
        raise ValueError("limits need real signals; convert the systems with to_real")
    starts = setup.initial(value)
    read_at = setup.samples if sys.dt and setup.samples is not None else times
    load = read_disturbance(disturbance, sys, read_at, rtol)
    # A law in discrete time may keep a memory, so it gets one run, and that at full size.
    tol = rtol / 10 if how.method == "auto" and not (sys.dt and setup.law) else 0.0
    while True:
        record, own, error = _run(setup, starts, load, bounds, how, tol)
        if error <= 3 * rtol:
            break
        if tol <= 1e-14:
            warn(f"the projection leaves a relative error of about {error:.0e}, above rtol")
            break
        tol = max(tol * rtol / (10 * error), 1e-14)
    response = as_response(sys, times, record, layout, per_input=False)
    inner = (
        as_response(setup.controller, times, own, layout, per_input=False)
        if setup.controller.nstates
        else None
    )
    return replace(response, _controller=inner, _held=setup.samples is not None)
