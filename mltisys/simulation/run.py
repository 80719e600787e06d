"""One simulation: choose the stepper, run it and record what was asked for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.kernels.columns import fro, triangle
from mltisys.projection.growth import ROUNDING, amplification, growth_rate, is_mild
from mltisys.projection.routes import dense_work, for_repeated_use
from mltisys.projection.scaling import evened
from mltisys.simulation.integrate import integrate, still_real
from mltisys.simulation.signals import Signal
from mltisys.simulation.stepper import Leg, Settings, stepper_for, time_by_time
from mltisys.simulation.timegrid import sample_numbers
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factorwise import LONG_STEP
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.frames import Frame


class Record(NamedTuple):
    """Arrays of (times, traces, entries), and the last state as (traces, entries)."""

    outputs: Array
    states: Array | None
    inputs: Array
    final: Array
    #: The frame in which the states are coordinates, if any.
    frame: Frame | None = None
    #: By how much the growth of an unstable plant may have enlarged errors beside the motion.
    amplification: float = 1.0


def overflow(time: float) -> OverflowError:
    """The error for a state that is no longer finite."""
    return OverflowError(
        f"the response overflows float64 at t = {time:.6g}; the system is unstable, so end earlier"
    )


class _Recorder:
    """Stores the state, if wanted, and its images under C and the feedback, time by time."""

    def __init__(
        self, sys: MLTISystem, signal: Signal, feedback: PairedTensor | None, dtype: Any, keep: bool
    ) -> None:
        self.times, self.feedback = signal.times, feedback
        self.C = for_repeated_use(sys.C, sys.A)
        size = signal.samples.shape[:2]

        def history(entries: int, what: str, remedy: str) -> Array:
            require_fit((entries, *size[::-1]), dtype, f"the history of the {what}", remedy)
            return np.empty((*size, entries), dtype)

        fewer = "Fewer time points would fit."
        self.states = (
            history(sys.nstates, "state", "keep_states=False stores none.") if keep else None
        )
        self.outputs = history(sys.noutputs, "output", fewer)
        self.inputs = signal.samples if feedback is None else history(sys.ninputs, "input", fewer)
        self.final = np.empty((size[1], sys.nstates), dtype)
        #: The states whose norm is watched, if any, and that norm at each time and trace.
        self.watched: Array | None = None
        self.sizes = np.zeros(size)
        #: For each trace, how many time points are on record.
        self.done = np.zeros(max(size[1], 1), int)

    def _storable(self, values: Array) -> Array:
        return values if np.iscomplexobj(self.final) else still_real(values)

    def add(self, leg: Leg) -> None:
        """Record the next time points of the leg's traces."""
        first = leg.traces.start or 0
        if leg.basis is None:
            self._add_states(self.done[first], leg.traces, leg.coordinates)
            self.done[leg.traces] += 1
        else:
            self._add_projected(self.done[first], first, leg.basis, leg.coordinates)
            self.done[first] += len(leg.coordinates)

    def _add_states(self, index: int, traces: slice, states: Array) -> None:
        """Record `states`, given as (traces, entries), at one time point."""
        states = self._storable(states)
        if not np.isfinite(states.sum()):
            raise overflow(self.times[index])
        self.outputs[index, traces] = self.C._apply(states.T).T
        if self.feedback is not None:
            self.inputs[index, traces] = self.feedback._apply(states.T).T
        if self.states is not None:
            self.states[index, traces] = states
        if self.watched is not None:
            self.sizes[index, traces] = [fro(state[self.watched]) for state in states]
        if index == len(self.times) - 1:
            self.final[traces] = states

    def _add_projected(self, index: int, trace: int, basis: Array, coordinates: Array) -> None:
        """Record the states ``coordinates @ basis`` from `index` on, without forming them."""
        span = slice(index, index + len(coordinates))
        for history, operator in ((self.outputs, self.C), (self.inputs, self.feedback)):
            if operator is not None:
                np.matmul(coordinates, operator._apply(basis.T).T, out=history[span, trace])
        if self.states is not None:
            np.matmul(coordinates, basis, out=self.states[span, trace])
        if self.watched is not None and len(basis):
            metric = triangle(basis[:, self.watched].T)
            self.sizes[span, trace] = [fro(state) for state in coordinates @ metric.T]
        if len(coordinates):
            self._add_states(span.stop - 1, slice(trace, trace + 1), coordinates[-1:] @ basis)


def _discrete_steps(sys: MLTISystem, states: Array, signal: Signal) -> Iterator[Array]:
    numbers, period = sample_numbers(signal.times, sys.dt)
    A = for_repeated_use(sys.A, sys.A)
    for interval, count in enumerate(np.diff(numbers)):
        for sample in range(count):
            time = signal.times[interval] + sample * period
            given = signal.at(time, interval) if sample else signal.samples[interval]
            states = (A._apply(states.T) + sys.B._apply(given.T)).T
        yield states


def _legs(sys: MLTISystem, initial: Array, signal: Signal, how: Settings) -> Iterator[Leg]:
    """The states at every later time point."""
    if sys.dt:
        yield from time_by_time(_discrete_steps(sys, initial, signal))
    elif not sys.nstates:
        yield from time_by_time(initial for _ in signal.times[1:])
    elif how.method == "auto":
        yield from stepper_for(sys.A, sys.B).legs(initial, signal.pieces(how.rtol), how, sys.C)
    else:
        for trace, state in enumerate(initial):
            own = signal.trace(trace)
            later = integrate(sys.A, sys.B, state, own, None, how.method, how.rtol, how.atol)
            yield from time_by_time((x[None] for x in later), slice(trace, trace + 1))


def _recorded(
    sys: MLTISystem,
    initial: Array,
    signal: Signal,
    how: Settings,
    feedback: PairedTensor | None,
    growth: float,
) -> Record:
    """One pass over the times, for a system whose fastest `growth` per unit of time is given."""
    dtype = np.result_type(sys.dtype, initial, signal.samples, getattr(feedback, "dtype", float))
    recorder = _Recorder(sys, signal, feedback, dtype, how.keep_states)
    if growth:
        # Parts in other units, such as an actuator, say nothing about the field.
        groups = evened(sys.A, sys._region).groups
        groups = np.zeros(sys.nstates, int) if groups is None else groups
        recorder.watched = groups == np.bincount(groups).argmax()
    initial = initial.astype(dtype, copy=False)
    recorder.add(Leg(slice(None), None, initial))
    total = (len(signal.times) - 1) * len(initial)
    is_stepped = not sys.dt and how.method == "auto"
    products = stepper_for(sys.A, sys.B).dense_products(signal.times) if is_stepped else 0
    notice = dense_work("dense time stepping", sys.A, products)
    with notice, progress("simulation", total) as bar, np.errstate(over="ignore", invalid="ignore"):
        for leg in _legs(sys, initial, signal, how):
            recorder.add(leg)
            bar.update(len(leg.coordinates))
            del leg  # Its basis makes room for the next.
    if feedback is None and not is_zero(sys.D):
        for outputs, inputs in zip(recorder.outputs, recorder.inputs):
            outputs += sys.D._apply(inputs.T).T
    record = Record(recorder.outputs, recorder.states, recorder.inputs, recorder.final)
    if not growth:
        return record
    pushes = sys.B._apply(np.abs(signal.samples).max(axis=0).T)[recorder.watched]
    drives = np.linalg.norm(pushes, axis=0) / (growth * (float(sys.dt) or 1.0))
    exponents = growth * (signal.times - signal.times[0])
    factors = map(partial(amplification, exponents), recorder.sizes.T, drives)
    return record._replace(amplification=max(factors, default=1.0))


def _is_entrywise(sys: MLTISystem, signal: Signal) -> bool:
    """Whether the plain stepper takes products with stored entries alone, and changes no basis."""
    has_factors = sys.A._factorwise() is not None
    if sys.dt:
        return (has_factors or sys.A._sparse() is not None) and sys.B._sides() is None
    is_short = has_factors and sys.A._magnitude * np.diff(signal.times).max() < LONG_STEP
    return is_short and signal.is_constant and not signal.samples[0].any()


def run(
    sys: MLTISystem,
    initial: Array,
    signal: Signal,
    how: Settings,
    feedback: PairedTensor | None = None,
) -> Record:
    """Simulate from `initial`, given as (traces, states).

    A `feedback` is already part of `sys`, and only recorded. Where errors would outgrow the motion,
    the tolerance is tightened by as much.
    """
    if sys.dt and how.method != "auto":
        raise ValueError(f'method must be "auto" for a discrete system, got {how.method!r}')
    is_reduced = how.growth is not None
    growth = growth_rate(sys.A, sys._region) if how.growth is None else how.growth
    growth /= float(sys.dt) or 1.0
    duration, wanted = signal.times[-1] - signal.times[0], how.rtol
    if growth * duration <= 1 or (_is_entrywise(sys, signal) and not is_reduced):
        return _recorded(sys, initial, signal, how, feedback, 0.0)
    while True:
        record = _recorded(sys, initial, signal, how, feedback, growth)
        needed = wanted / record.amplification
        if how.rtol <= 3 * needed or sys.dt or is_reduced:
            return record
        if needed < 10 * ROUNDING:
            break
        how = replace(how, rtol=needed)
    if how.method == "auto" and is_mild(sys.A, duration, len(signal.times)):
        return _recorded(sys, initial, signal, replace(how, entrywise=True), feedback, 0.0)
    return _recorded(sys, initial, signal, replace(how, rtol=10 * ROUNDING), feedback, growth)
