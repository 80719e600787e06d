"""The arguments of `simulate`, read and checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import Array, is_scalar
from mltisys._options import require_fit
from mltisys.simulation.arguments import read_initial
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.disturbance import read_disturbance
from mltisys.simulation.loops.law import REAL_LIMITS, Bounds
from mltisys.simulation.loops.state_signals import read_state_signal
from mltisys.simulation.loops.windup import read_windup
from mltisys.simulation.signals import Signal, constant, read_inputs
from mltisys.simulation.timegrid import sample_numbers
from mltisys.systems.alignment import read_operator, read_signal
from mltisys.systems.connections.interconnect import as_system, common_timebase, require_match
from mltisys.systems.modes import Modes
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.aliases import FieldLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import zeros

#: The least and the greatest input. Each is a number, one per input, or None for no limit.
Limits: TypeAlias = tuple[FieldLike | None, FieldLike | None]


def read_limits(limits: Any, inputs: Modes) -> Bounds:
    """The least and the greatest value of each input, if there are limits."""
    if limits is None:
        return None
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        raise TypeError(f"limits must be a pair (low, high), got {limits!r}")
    largest, bounds = np.finfo(float).max, []
    for value, name, absent in zip(limits, ("limits[0]", "limits[1]"), (-largest, largest)):
        value = absent if value is None else value
        if np.asarray(value).dtype.kind == "f":
            value = np.minimum(np.maximum(value, -largest), largest)
        bounds.append(read_signal(value, name, inputs))
    low, high = bounds
    if np.iscomplexobj(low) or np.iscomplexobj(high) or np.any(low > high):
        raise ValueError("limits must be real, with no low above its high")
    if np.any(low == largest) or np.any(high == -largest):
        raise ValueError(
            "limits leave no finite input: a low is inf, or a high is -inf. For no limit, give "
            "None, or -inf as the low and inf as the high"
        )
    return low, high


def _sample_times(times: Array, period: float) -> Array:
    """The samples from the first time on. One within rounding of a time is that time."""
    count = int((times[-1] - times[0]) / period + 1e-6) + 1
    if count > 1e8:
        raise ValueError(
            f"timepts span {count:.3g} samples of dt={period:g}; at most 1e8 can be run"
        )
    require_fit((count,), float, "the sampling instants")
    samples, numbers = times[0] + period * np.arange(count), (times - times[0]) / period
    near = np.abs(numbers - np.round(numbers)) <= 1e-6
    samples[np.round(numbers[near][::-1]).astype(int)] = times[near][::-1]
    return samples


def _read_controller(sys: MLTISystem, value: Any) -> MLTISystem:
    controller = require_system(value, "controller")
    if sys.dt or not controller.dt:
        common_timebase([sys, value])
    elif controller.dt is True:
        raise ValueError(
            "controller needs a sampling period to run on a continuous plant, got dt=True"
        )
    for own, other in (("outputs", "inputs"), ("inputs", "outputs")):
        ends = f"the {own} of sys and the {other} of controller"
        require_match(getattr(sys._data, own), getattr(controller._data, other), ends)
    return controller


class Setup:
    """The controller in one form, whatever it was given as, with all that drives the loop."""

    def __init__(
        self,
        sys: MLTISystem,
        controller: Any,
        times: Array,
        start: Any,
        reference: Any,
        disturbance: Any,
        noise: Any,
        limits: Bounds,
        antiwindup: Any,
        how: Settings,
    ) -> None:
        self.sys, self.times, states, inputs = sys, times, sys._data.states, sys._data.inputs
        self.limits, self.law, self.measured = limits, None, (sys.C, sys.D)
        self.controller = as_system(0, "controller", Modes.default("input", (0,)), inputs)
        self.reference, gain = constant(times, np.zeros((1, 0))), None
        if is_system(controller):
            self.controller = _read_controller(sys, controller)
            self.reference = read_inputs(reference, times, sys._data.outputs, "reference")
        elif callable(controller):
            if not (is_scalar(reference) and reference == 0):
                raise TypeError("a law f(t, X) takes no reference; build it into the law")
            self.law = controller
            self.measured = zeros((0,), states.shape), zeros((0,), inputs.shape)
        else:
            # A gain is a unit controller of the measurement K X.
            gain = read_operator(controller, "controller", inputs, states)
            self.controller = as_system(1, "controller", inputs)
            self.measured = gain, zeros(inputs.shape, inputs.shape)
            self.reference = read_state_signal(reference, "reference", sys, times, gain)
        self.windup = read_windup(antiwindup, self.controller, sys)
        self.samples = None
        if sys.dt:
            self.samples = _sample_times(times, sample_numbers(times, sys.dt)[1])
        elif self.controller.dt:
            self.samples = _sample_times(times, self.controller.dt)
        if self.samples is not None and how.method != "auto":
            raise ValueError(
                f'method must be "auto" for a discrete system or controller, got {how.method!r}'
            )
        dtype = np.result_type(sys.dtype, self.controller.dtype, self.measured[0].dtype)
        if limits is not None and dtype.kind == "c":
            raise ValueError(REAL_LIMITS)
        self.starts = self._initial(start)
        self.load = read_disturbance(disturbance, sys, times, self.samples, how.rtol)
        self.noise = None if noise is None else self._noise(noise, gain, how.rtol)

    def _noise(self, value: Any, gain: PairedTensor | None, rtol: float) -> Signal:
        """The noise on Y, on the state that a law sees, or on the measurement of a `gain`."""
        # A sampled loop draws from a function once per sample, however often it is run.
        is_drawn = callable(value) and self.samples is not None
        times = self.samples if self.samples is not None and is_drawn else self.times
        if self.law is None and gain is None:
            noise = read_inputs(value, times, self.sys._data.outputs, "noise")
        else:
            noise = read_state_signal(value, "noise", self.sys, times, gain)
        if is_drawn:
            return replace(noise, function=None)
        noise.require_repeatable(rtol)
        return noise

    def _initial(self, value: Any) -> tuple[PairedTensor, PairedTensor]:
        """The states of the plant and of the controller, which a mapping may name."""
        own: Any = 0
        if isinstance(value, Mapping) and self.controller.nstates and "controller" in value:
            value = dict(value)
            own = value.pop("controller")
        return read_initial(self.sys, value), read_initial(self.controller, own)
