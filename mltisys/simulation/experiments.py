"""What each time response does to a system, and the one way from there to a labelled result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import Array, as_count, is_scalar, read_only
from mltisys._options import require_fit
from mltisys.simulation.cancellation import without_cancelled_growth
from mltisys.simulation.horizon import on_default_times
from mltisys.simulation.reduced import at_least_cost
from mltisys.simulation.result import Layout, TimeResponse
from mltisys.simulation.run import Record, run
from mltisys.simulation.signals import Signal, constant
from mltisys.simulation.stepper import Settings
from mltisys.simulation.timegrid import read_times, sample_numbers
from mltisys.systems.system import MLTISystem, named_parts
from mltisys.tensors.base import PairedTensor

#: From a system, its initial state as one trace, and the times: the starts and the inputs to run.
Stimulus: TypeAlias = Callable[[MLTISystem, Array, Array], tuple[Array, Signal]]


def silence(sys: MLTISystem, initial: Array, times: Array) -> tuple[Array, Signal]:
    """No input at all."""
    return initial, constant(times, np.broadcast_to(0.0, (len(initial), sys.ninputs)))


def _unit_inputs(sys: MLTISystem, times: Array) -> Array:
    size = (max(sys.noutputs * len(times), sys.nstates, sys.ninputs), sys.ninputs)
    remedy = "forced_response runs one input pattern."
    require_fit(size, sys.dtype, "one response per input", remedy)
    return np.eye(sys.ninputs)


def unit_steps(sys: MLTISystem, initial: Array, times: Array) -> tuple[Array, Signal]:
    """A unit step at each input in turn."""
    signal = constant(times, _unit_inputs(sys, times))
    return np.repeat(initial, sys.ninputs, axis=0), signal


def impulses(sys: MLTISystem, initial: Array, times: Array) -> tuple[Array, Signal]:
    """A unit impulse from rest at each input in turn."""
    units = _unit_inputs(sys, times)
    if not sys.dt:
        return silence(sys, sys.B._unfolded().T, times)
    # The pulse must end after one sample, even where the time points skip that sample.
    numbers, period = sample_numbers(times, sys.dt)
    if len(times) > 1 and numbers[1] > 1:
        times = np.insert(times, 1, times[0] + period)
    require_fit((len(times), *units.shape), float, "the input")
    pulse = np.zeros((len(times), *units.shape))
    pulse[0] = units / float(sys.dt)
    return np.zeros((sys.ninputs, sys.nstates)), Signal(times, pulse)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A stimulus at the times that the user gave, if any; `count` sets the points of a span."""

    stimulus: Stimulus
    timepts: Any
    count: int | None = None

    @property
    def is_driven(self) -> bool:
        return self.stimulus is not silence

    def at(
        self,
        sys: MLTISystem,
        initial: Array,
        how: Settings,
        gain: PairedTensor | None,
        times: Array,
    ) -> Record:
        """The response at these `times`, with `gain` times the state on record."""
        starts, signal = self.stimulus(sys, initial, times)
        record = run(sys, starts, signal, how, gain)
        if len(signal.times) == len(times):
            return record
        asked = np.isin(signal.times, times)
        states = None if record.states is None else record.states[asked]
        return record._replace(
            outputs=record.outputs[asked], states=states, inputs=record.inputs[asked]
        )

    def __call__(
        self, sys: MLTISystem, initial: Array, how: Settings, gain: PairedTensor | None
    ) -> tuple[Array, Record]:
        """The times, given or chosen, and the response at them."""
        respond, timepts = partial(self.at, sys, initial, how, gain), self.timepts
        count = None if self.count is None else as_count(self.count, "timepts_num", 2)
        if timepts is None:
            times, record = on_default_times(sys, respond, initial, self.is_driven)
            if count is None or sys.dt:
                return times, record
            timepts = times[-1]
        times = read_times(timepts, sys)
        if count is not None and is_scalar(timepts) and not sys.dt:
            require_fit((count,), float, "the time grid")
            times = np.linspace(0, times[-1], count)
        return times, respond(times)


def as_response(
    sys: MLTISystem, times: Array, record: Record, layout: Layout, per_input: bool = False
) -> TimeResponse:
    """Label a record."""
    modes, parts = sys._data[4:], tuple(named_parts(sys._parts))
    return TimeResponse(
        read_only(times), sys.name, record, modes, parts, per_input, bool(sys.dt), layout
    )


def response_to(
    experiment: Experiment, sys: MLTISystem, initial: PairedTensor, how: Settings, layout: Layout
) -> TimeResponse:
    """Run the `experiment` at least cost, and free its outputs of growth that cancels."""
    if layout.return_x and not how.keep_states:
        raise ValueError("return_x needs the states; leave out keep_states=False")
    times, record = at_least_cost(sys, initial, how, experiment, experiment.is_driven)

    def from_rest(other: MLTISystem) -> Record:
        return experiment.at(other, np.zeros((1, other.nstates)), how, None, times)

    rerun = from_rest if experiment.is_driven else None
    record = without_cancelled_growth(sys, times, record, initial, rerun)
    return as_response(sys, times, record, layout, experiment.stimulus in (unit_steps, impulses))
