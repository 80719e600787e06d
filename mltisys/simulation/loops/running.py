"""A closed loop run on reductions of its plant and its controller, and checked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.kernels.columns import fro
from mltisys.projection.growth import ROUNDING, growth_rate, is_mild, levels_of, warn_of_growth
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.reduction import Need, Reduction, whole
from mltisys.projection.routes import for_repeated_use
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.law import Dynamics
from mltisys.simulation.loops.scheme import SchemeRun, Watch
from mltisys.simulation.loops.setup import Setup
from mltisys.simulation.loops.state_limits import Breach
from mltisys.simulation.loops.stepping import Loop, continuous, sampled
from mltisys.simulation.reduced import checked_times, lifted, relative_defect
from mltisys.simulation.run import Record, overflow
from mltisys.simulation.stretches import Law
from mltisys.systems.alignment import read_signal
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero


def _dynamics(
    small: Reduction, ports: Sequence[PairedTensor], extra: PairedTensor, start: PairedTensor
) -> Dynamics:
    B, C, D = ports
    tensors = small.A, small.columns(B), small.rows(C), D, small.columns(extra)
    quick = (t if is_zero(t) else for_repeated_use(t, small.A) for t in tensors)
    A, B, C, D, extra = (t._reshaped(t._size[:1], t._size[1:]) for t in quick)
    return Dynamics(A, B, C, D, extra, small.columns(start)._unfolded()[:, 0])


class _History:
    """The states of a plant or a controller over time: all, or a few to check the last by."""

    def __init__(self, small: Reduction, count: int, keep: bool) -> None:
        self.small, self.keep = small, keep
        self.picks = set(checked_times(count))
        if keep:
            remedy = "keep_states=False stores none."
            require_fit((small.size, count), small.A.dtype, "the history of the state", remedy)
        self.states: list[Array] = []
        self.checked: list[Array] = []

    def add(self, index: int, state: Array) -> None:
        if self.keep:
            self.states.append(state)
        if index in self.picks:
            self.checked = [*self.checked, state]
            # Whole states are large, so only the first that has moved and the last are kept.
            if not self.small.leaks:
                self.checked = [*[own for own in self.checked[:-1] if own.any()][:1], state]

    def error(self) -> float:
        """What the residuals do to the states, relative to the peak of each large part."""
        return relative_defect(*self.small.measure(np.array(self.checked).T))


class _Outcome(NamedTuple):
    """The histories of the plant and the controller, the outputs and inputs, and their error."""

    histories: list[_History]
    outputs: Array
    inputs: Array
    #: That of the stepping, which knows nothing of the reductions.
    error: float
    #: Under state limits, how the state stands to them at each time point.
    breaches: list[Breach]
    #: The same where it is worst, which may be at a sample in between, and the time of that.
    worst: tuple[Breach, float] | None


def _run(
    setup: Setup, how: Settings, plant: Reduction, own: Reduction, nudge: float = 0.0
) -> _Outcome:
    """One run on reductions of plant and controller, from a start that is off by `nudge`."""
    sys, controller, times, windup = setup.sys, setup.controller, setup.times, setup.windup

    def law(time: float, coordinates: Array) -> Array:
        state = plant.lift(coordinates[:, None]).expanded()[:, 0]
        if setup.noise is not None:
            state = state + setup.noise.at(time)[0]
        assert setup.law is not None
        value = setup.law(time, state.reshape(sys.state_shape, order="F").copy())
        return read_signal(value, "the value of controller(t, X)", sys._data.inputs)

    dynamics = _dynamics(plant, (sys.B, *setup.measured), setup.load.fields, setup.starts[0])
    offset = nudge * np.random.default_rng(0).standard_normal(len(dynamics.start))
    rule: Law | None = setup.law and law
    watch = None
    if setup.scheme is not None:
        signals = setup.reference, setup.noise
        rule = run = SchemeRun(
            setup.scheme, setup.estimate, dynamics, signals, setup.period, setup.limits
        )
        if setup.scheme._state_limits is not None:
            rule = watch = Watch(run, sys, plant.V)
    loop = Loop(
        dynamics._replace(start=dynamics.start + offset),
        _dynamics(own, controller._data[1:4], windup, setup.starts[1]),
        rule,
        setup.reference,
        setup.noise,
        setup.load.weights,
        setup.limits,
    )
    if setup.samples is None:
        instants = continuous(loop, times, how)
    else:
        instants = sampled(loop, times, setup.samples, how, bool(sys.dt))
    histories = [_History(small, len(times), how.keep_states) for small in (plant, own)]
    require_fit(
        (max(sys.noutputs, sys.ninputs), len(times)), sys.dtype, "the history of the signals"
    )
    C, outputs, inputs = for_repeated_use(plant.rows(sys.C), plant.A), [], []
    with progress("simulation", len(times)) as bar, np.errstate(over="ignore", invalid="ignore"):
        for index, instant in enumerate(instants):
            x, xc, u, error = instant
            if not np.isfinite(x.sum() + xc.sum()):
                raise overflow(times[index])
            for history, state in zip(histories, (x, xc)):
                history.add(index, state)
            outputs.append((C._apply(x[:, None]) + sys.D._apply(u[:, None]))[:, 0])
            inputs.append(u)
            if watch is not None:
                watch.record(times[index], x)
            bar.update()
    breaches, worst = ([], None) if watch is None else (watch.breaches, watch.worst)
    recorded = np.array(outputs)[:, None], np.array(inputs)[:, None]
    return _Outcome(histories, *recorded, error, breaches, worst)


def _on_reductions(setup: Setup, how: Settings) -> _Outcome:
    """Run with the plant and the controller each on what moves it, if that space is small."""
    systems, duration = (setup.sys, setup.controller), setup.times[-1] - setup.times[0]
    extras, rtol = (setup.load.fields, setup.windup), how.rtol

    # A recurrence costs less at full size than a space for any input does. So does a linear loop,
    # but only a space keeps rounding errors out of the modes that grow.
    is_linear = setup.is_linear and setup.samples is None
    is_plain = is_linear and not growth_rate(setup.sys.A, setup.sys._region) > 0
    needs_a_space = not (setup.sys.dt or is_plain)

    def with_part(*chosen: Reduction) -> _Outcome:
        if (index := len(chosen)) == len(systems):
            return _run(setup, how, chosen[0], chosen[1])

        def solve(small: Reduction) -> tuple[_Outcome, float]:
            outcome = with_part(*chosen, small)
            # The estimate is one to four times the error.
            return outcome, outcome.histories[index].error() / (3 * rtol)

        sys = systems[index]
        need = Need(rtol / 10, [sys.B, extras[index], setup.starts[index]], horizon=duration or 1.0)
        # Without a small space, as under light damping, a part is stepped as it is.
        policy = Policy(any_kind=needs_a_space and not sys.dt, lenient=not sys.dt)
        found = solve_reduced(sys.A, sys._region, need, solve, policy)
        return found or with_part(*chosen, whole(sys.A))

    return with_part()


def _growth_error(outcome: _Outcome, rerun: Callable[[float], _Outcome], noise: float) -> float:
    """What errors of the relative size `noise` have done to a run on a plant that grows.

    A second run from a nudged start shows it. The plant's own growth does not tell, since the
    controller may or may not hold it down.
    """
    checked, margin = np.array(outcome.histories[0].checked), 100
    sizes = np.array([fro(state) for state in checked])
    if not sizes.any():
        return 0.0
    nudged = rerun(margin * noise * sizes[sizes > 0][0])
    changes = np.array([fro(change) for change in nudged.histories[0].checked - checked])
    levels = levels_of(sizes)
    return float(np.max(changes[levels > 0] / levels[levels > 0])) / margin


def run_loop(setup: Setup, how: Settings) -> tuple[Record, Record, list[Breach]]:
    """The records of the plant and of the controller, and how the state stood to any limits."""
    sys, times = setup.sys, setup.times
    at_full_size = whole(sys.A), whole(setup.controller.A)
    # A law in discrete time may keep a memory, so it gets one run, and that at full size.
    is_repeatable = not (sys.dt and setup.law)
    if how.method != "auto" or not is_repeatable:
        outcome = _run(setup, how, *at_full_size)
    else:
        outcome = _on_reductions(setup, how)
    plant, own = (history.small for history in outcome.histories)
    duration, noise = times[-1] - times[0], ROUNDING if plant.leaks else how.rtol / 100
    foldings = growth_rate(sys.A, sys._region) * duration / (float(sys.dt) or 1.0)
    grown = 0.0
    if is_repeatable and foldings > math.log(how.rtol / noise):
        grown = _growth_error(outcome, partial(_run, setup, how, plant, own), noise)
        is_stepped = setup.samples is not None or setup.is_linear
        steps = len(times) + (0 if setup.samples is None else len(setup.samples))
        if grown > how.rtol and is_stepped and not sys.dt and is_mild(sys.A, duration, steps):
            outcome, grown = _run(setup, replace(how, entrywise=True), *at_full_size), 0.0
        elif grown > 10 * how.rtol:
            warn_of_growth(grown)
    error = outcome.error + grown + setup.load.error + setup.reference.error(how.rtol)
    error += 0.0 if setup.noise is None else setup.noise.error(how.rtol)
    error += sum(history.error() for history in outcome.histories)

    def record(history: _History) -> Record:
        states = np.array(history.states)[:, None] if history.keep else None
        own = Record(
            times, outcome.outputs, states, outcome.inputs, history.checked[-1][None], error
        )
        return lifted(history.small, own, history.keep)

    if outcome.worst is not None and setup.scheme and setup.scheme._state_limits:
        setup.scheme._state_limits.warn_of(*outcome.worst)
    return record(outcome.histories[0]), record(outcome.histories[1]), outcome.breaches
