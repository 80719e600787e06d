"""What each time response does to a system, and at which times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import Array, as_count, is_scalar
from mltisys._options import require_fit
from mltisys.simulation.horizon import on_default_times
from mltisys.simulation.legs import Settings
from mltisys.simulation.run import Record, run
from mltisys.simulation.signals import Signal, constant
from mltisys.simulation.timegrid import read_times
from mltisys.systems.system import MLTISystem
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
    require_fit((len(times), *units.shape), float, "the input")
    samples = np.zeros((len(times), *units.shape))
    samples[0] = units / float(sys.dt)
    # The pulse ends after one sample: any that the time points skip are zero too.
    pulse = Signal(times, samples, lambda _: np.zeros(sys.ninputs))
    return np.zeros((sys.ninputs, sys.nstates)), pulse


@dataclass(frozen=True, eq=False)
class Experiment:
    """A stimulus at the times that the user gave, if any; `count` sets the points of a span."""

    stimulus: Stimulus
    timepts: Any
    count: int | None = None
    #: A feedback that is part of the system. What it gives is recorded as the input.
    gain: PairedTensor | None = None

    @property
    def is_driven(self) -> bool:
        return self.stimulus is not silence

    def __call__(self, sys: MLTISystem, initial: Array, how: Settings) -> Record:
        """The response from the `initial` state, as one trace, at the times given or chosen."""

        def respond(times: Array) -> Record:
            return run(sys, *self.stimulus(sys, initial, times), how, self.gain)

        timepts = self.timepts
        count = None if self.count is None else as_count(self.count, "timepts_num", 2)
        if timepts is None:
            record = on_default_times(sys, respond, initial, self.is_driven)
            if count is None or sys.dt:
                return record
            timepts = record.times[-1]
        times = read_times(timepts, sys)
        if count is not None and is_scalar(timepts) and not sys.dt:
            require_fit((count,), float, "the time grid")
            times = np.linspace(0, times[-1], count)
        return respond(times)
