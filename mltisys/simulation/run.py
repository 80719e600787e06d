"""One simulation: choose the stepper, run it and record what was asked for."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.projection.growth import ROUNDING, amplification, growth_rate, is_mild, rounding_error
from mltisys.projection.routes import dense_work, for_repeated_use
from mltisys.projection.scaling import evened
from mltisys.simulation.integrate import integrate, still_real
from mltisys.simulation.legs import Leg, Settings, trace_by_trace
from mltisys.simulation.signals import Signal
from mltisys.simulation.stepper import stepper_for
from mltisys.simulation.timegrid import sample_numbers
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, plain
from mltisys.tensors.factorwise import LONG_STEP
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.frames import Frame


class Record(NamedTuple):
    """Arrays of (times, traces, entries), and the last state as (traces, entries)."""

    times: Array
    outputs: Array
    states: Array | None
    inputs: Array
    final: Array
    #: The estimated error of the states, relative to their largest norm.
    error: float
    #: The frame in which the states are coordinates, if any.
    frame: Frame | None = None
    #: By how much the growth of an unstable plant may have enlarged errors beside the motion.
    amplification: float = 1.0

    def fields(self, states: Array) -> Factored:
        """The `final` state or the `states`, as columns."""
        core = states.reshape(math.prod(states.shape[:-1]), states.shape[-1]).T
        return plain(core) if self.frame is None else Factored(self.frame, core)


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
        self.times, size = signal.times, signal.samples.shape[:2]

        def history(entries: int, what: str, remedy: str = "Fewer time points would fit.") -> Array:
            require_fit((entries, *size[::-1]), dtype, f"the history of the {what}", remedy)
            return np.empty((*size, entries), dtype)

        remedy = "keep_states=False stores none."
        self.states = history(sys.nstates, "state", remedy) if keep else None
        self.outputs = history(sys.noutputs, "output")
        self.inputs = signal.samples if feedback is None else history(sys.ninputs, "input")
        self.C, self.feedback = for_repeated_use(sys.C, sys.A), feedback
        self.final = np.empty((size[1], sys.nstates), dtype)
        #: The states whose norm is watched, if any, and that norm at each time and trace.
        self.watched: Array | None = None
        self.sizes = np.zeros(size)
        #: For each trace, how many time points are on record, and the error of the last.
        self.done, self.errors = np.zeros(max(size[1], 1), int), np.zeros(size[1])

    def add(self, leg: Leg) -> None:
        """Record the next time points of the leg's traces."""
        (count, width, _), start = leg.coordinates.shape, self.done[leg.first_trace]
        span, traces = slice(start, start + count), slice(leg.first_trace, leg.first_trace + width)
        if not np.isfinite(leg.coordinates.sum()):
            is_finite = np.isfinite(leg.coordinates.sum(axis=(1, 2)).cumsum())
            raise overflow(self.times[start + is_finite.argmin()])
        leg.store(self.outputs[span, traces], self.C)
        if self.feedback is not None:
            leg.store(self.inputs[span, traces], self.feedback)
        if self.states is not None:
            leg.store(self.states[span, traces])
        if self.watched is not None and leg.coordinates.size:
            self.sizes[span, traces] = leg.norms(self.watched)
        self.done[traces] = span.stop
        if count and span.stop == len(self.times):
            self.final[traces], self.errors[traces] = leg.states(-1), leg.error


def _discrete_steps(sys: MLTISystem, states: Array, signal: Signal) -> Iterator[Leg]:
    numbers, period = sample_numbers(signal.times, sys.dt)
    A = for_repeated_use(sys.A, sys.A)
    for time, first, count in zip(signal.times, signal.samples, np.diff(numbers)):
        for sample in range(count):
            given = signal.at(time + sample * period) if sample else first
            states = (A._apply(states.T) + sys.B._apply(given.T)).T
        yield Leg(states[None])


def _legs(
    sys: MLTISystem, initial: Array, signal: Signal, how: Settings
) -> tuple[Iterable[Leg], int]:
    """The states at every later time point, and how many dense products they will take."""
    times = signal.times
    if sys.dt:
        return _discrete_steps(sys, initial, signal), 0
    if not sys.nstates or len(times) < 2:
        return [Leg(np.zeros((len(times) - 1, *initial.shape)))], 0
    pieces = signal.pieces(how.rtol)
    if how.method != "auto":
        return trace_by_trace(partial(integrate, sys.A, sys.B, times[0], how), initial, pieces), 0
    stepper, lengths = stepper_for(sys.A, sys.B, how), np.unique(np.diff(times).astype(np.float32))
    return stepper.legs(initial, pieces, sys.C), stepper.products_per_length * len(lengths)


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
    times, initial = signal.times, initial.astype(dtype, copy=False)
    if dtype.kind != "c" and (function := signal.function) is not None:
        signal = replace(signal, function=lambda time: still_real(function(time)))
    recorder = _Recorder(sys, signal, feedback, dtype, how.keep_states)
    if growth:
        # Parts in other units, such as an actuator, say nothing about the field.
        groups = evened(sys.A, sys._region).groups
        groups = np.zeros(sys.nstates, int) if groups is None else groups
        recorder.watched = groups == np.bincount(groups).argmax()
    recorder.add(Leg(initial[None]))
    with np.errstate(over="ignore", invalid="ignore"):
        legs, products = _legs(sys, initial, signal, how)
        notice = dense_work("dense time stepping", sys.A, products)
        with notice, progress("simulation", (len(times) - 1) * len(initial)) as bar:
            for leg in legs:
                recorder.add(leg)
                bar.update(math.prod(leg.coordinates.shape[:2]))
                del leg  # Its basis makes room for the next.
    if feedback is None and not is_zero(sys.D):
        for outputs, inputs in zip(recorder.outputs, recorder.inputs):
            outputs += sys.D._apply(inputs.T).T
    factor = 1.0
    if growth:
        pushes = sys.B._apply(np.abs(signal.samples).max(axis=0).T)[recorder.watched]
        drives = np.linalg.norm(pushes, axis=0) / (growth * (float(sys.dt) or 1.0))
        factors = map(partial(amplification, growth * (times - times[0])), recorder.sizes.T, drives)
        factor = max(factors, default=1.0)
    if sys.dt:
        error = rounding_error(sys.A, sample_numbers(times, sys.dt)[0][-1] + 1)
    else:
        error = rounding_error(sys.A, len(times), times[-1] - times[0]) + signal.error(how.rtol)
    error = factor * (error + recorder.errors.max(initial=0))
    histories = recorder.outputs, recorder.states, recorder.inputs
    return Record(times, *histories, recorder.final, error, amplification=factor)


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
