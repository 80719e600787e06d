"""One simulation: choose the stepper, run it and record what was asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array, as_choice, as_positive
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.kernels.columns import unit_rows
from mltisys.projection.routes import dense_work, for_repeated_use, is_large
from mltisys.simulation.exact import block_steps, dense_steps, free_steps
from mltisys.simulation.integrate import METHODS, integrate, still_real
from mltisys.simulation.projected import Accuracy, krylov_steps
from mltisys.simulation.signals import Pieces, Signal
from mltisys.simulation.timegrid import sample_numbers
from mltisys.systems.sampling import modal_dynamics
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.forms.modal import Modal


@dataclass(frozen=True)
class Settings:
    """The options that all time responses share."""

    method: str
    rtol: float
    atol: float | None
    keep_states: bool

    def __post_init__(self) -> None:
        as_choice(self.method, "method", ("auto", *METHODS))
        as_choice(self.keep_states, "keep_states", (True, False))
        if not 1e-13 <= as_positive(self.rtol, "rtol") < 1:
            raise ValueError(f"rtol must lie between 1e-13 and 1, got {self.rtol}")
        if self.atol is not None:
            as_positive(self.atol, "atol")


class Record(NamedTuple):
    """Arrays of (times, traces, entries), and the last state as (traces, entries)."""

    outputs: Array
    states: Array | None
    inputs: Array
    final: Array
    #: One basis per axis, if the states are coordinates in such.
    bases: tuple[Array, ...] = ()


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

    def _storable(self, values: Array) -> Array:
        return values if np.iscomplexobj(self.final) else still_real(values)

    def add(self, index: int, traces: slice, states: Array) -> None:
        """Record `states`, given as (traces, entries), at one time point."""
        states = self._storable(states)
        if not np.isfinite(states.sum()):
            raise overflow(self.times[index])
        self.outputs[index, traces] = self.C._apply(states.T).T
        if self.feedback is not None:
            self.inputs[index, traces] = self.feedback._apply(states.T).T
        if self.states is not None:
            self.states[index, traces] = states
        if index == len(self.times) - 1:
            self.final[traces] = states

    def add_projected(self, index: int, trace: int, basis: Array, coordinates: Array) -> None:
        """Record the states ``coordinates @ basis`` from `index` on, without forming them."""
        span = slice(index, index + len(coordinates))
        for history, operator in ((self.outputs, self.C), (self.inputs, self.feedback)):
            if operator is not None:
                np.matmul(coordinates, operator._apply(basis.T).T, out=history[span, trace])
        if self.states is not None:
            np.matmul(coordinates, basis, out=self.states[span, trace])
        if len(coordinates):
            self.add(span.stop - 1, slice(trace, trace + 1), coordinates[-1:] @ basis)


def _discrete_steps(sys: MLTISystem, states: Array, signal: Signal) -> Iterator[Array]:
    numbers, period = sample_numbers(signal.times, sys.dt)
    A = for_repeated_use(sys.A, sys.A)
    for interval, count in enumerate(np.diff(numbers)):
        for sample in range(count):
            time = signal.times[interval] + sample * period
            given = signal.at(time, interval) if sample else signal.samples[interval]
            states = (A._apply(states.T) + sys.B._apply(given.T)).T
        yield states


def _stepped(steps: Iterator[Array], traces: slice, recorder: _Recorder) -> Iterator[int]:
    for index, states in enumerate(steps, 1):
        recorder.add(index, traces, states)
        yield len(states)


def _projected(
    sys: MLTISystem, initial: Array, pieces: Pieces, how: Settings, recorder: _Recorder
) -> Iterator[int]:
    few = sys.noutputs <= MAX_RANK
    outputs = unit_rows(sys.C._unfolded()) if few else np.zeros((0, sys.nstates))
    accuracy = Accuracy(how.rtol, how.atol or 0.0, outputs)
    for trace, state in enumerate(initial):
        own = pieces._replace(coefficients=pieces.coefficients[:, :, trace : trace + 1])
        index = 1
        for basis, coordinates in krylov_steps(sys.A, sys.B, state, own, accuracy):
            recorder.add_projected(index, trace, basis, coordinates)
            index += len(coordinates)
            del basis
            yield len(coordinates)


def _decoupled(
    A: Modal, B: PairedTensor, initial: Array, pieces: Pieces, recorder: _Recorder
) -> Iterator[int]:
    for trace, state in enumerate(initial):
        own = pieces._replace(coefficients=pieces.coefficients[:, :, trace : trace + 1])
        index = 1
        for states in block_steps(A, B, state, own):
            recorder.add_projected(index, trace, states, np.eye(len(states)))
            index += len(states)
            yield len(states)


def _integrated(
    sys: MLTISystem,
    initial: Array,
    signal: Signal,
    how: Settings,
    recorder: _Recorder,
) -> Iterator[int]:
    for trace, state in enumerate(initial):
        later = integrate(
            sys.A, sys.B, state, signal.trace(trace), None, how.method, how.rtol, how.atol
        )
        yield from _stepped((x[None] for x in later), slice(trace, trace + 1), recorder)


def _run_traces(
    sys: MLTISystem,
    initial: Array,
    signal: Signal,
    how: Settings,
    recorder: _Recorder,
) -> Iterator[int]:
    """Record every later time point, and yield how many were done each time."""
    A, B, everything = sys.A, sys.B, slice(None)
    if sys.dt:
        return _stepped(_discrete_steps(sys, initial, signal), everything, recorder)
    if not sys.nstates:
        return _stepped((initial for _ in signal.times[1:]), everything, recorder)
    if how.method != "auto":
        return _integrated(sys, initial, signal, how, recorder)
    pieces = signal.pieces(how.rtol)
    if not is_large(A):
        steps = dense_steps(A._unfolded(), B._unfolded(), initial, pieces)
        return _stepped(compress(steps, pieces.reported), everything, recorder)
    if (modal := modal_dynamics(sys) if pieces.coefficients.size else A._modal()) is not None:
        return _decoupled(modal, B, initial, pieces, recorder)
    if not pieces.coefficients.size and (0.0 * A)._expm() is not None:
        return _stepped(free_steps(A, initial, pieces.steps), everything, recorder)
    return _projected(sys, initial, pieces, how, recorder)


def run(
    sys: MLTISystem,
    initial: Array,
    signal: Signal,
    how: Settings,
    feedback: PairedTensor | None = None,
) -> Record:
    """Simulate from `initial`, given as (traces, states).

    A `feedback` is already part of `sys`, and only recorded.
    """
    if sys.dt and how.method != "auto":
        raise ValueError(f'method must be "auto" for a discrete system, got {how.method!r}')
    dtype = np.result_type(sys.dtype, initial, signal.samples, getattr(feedback, "dtype", float))
    recorder = _Recorder(sys, signal, feedback, dtype, how.keep_states)
    initial = initial.astype(dtype, copy=False)
    recorder.add(0, slice(None), initial)
    total = (len(signal.times) - 1) * len(initial)
    exact = not (sys.dt or is_large(sys.A)) and how.method == "auto"
    # Each length of step takes an exponential of its own.
    lengths = len(np.unique(np.diff(signal.times).astype(np.float32))) if exact else 0
    notice = dense_work("dense time stepping", sys.A, 15 * lengths)
    with notice, progress("simulation", total) as bar, np.errstate(over="ignore", invalid="ignore"):
        for count in _run_traces(sys, initial, signal, how, recorder):
            bar.update(count)
    if feedback is None and not is_zero(sys.D):
        for outputs, inputs in zip(recorder.outputs, recorder.inputs):
            outputs += sys.D._apply(inputs.T).T
    return Record(recorder.outputs, recorder.states, recorder.inputs, recorder.final)
