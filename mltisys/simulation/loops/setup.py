"""The arguments of `simulate`, read and checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mltisys._checks import Array, is_scalar
from mltisys._options import require_fit
from mltisys.simulation.arguments import read_initial
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.disturbance import read_disturbance
from mltisys.simulation.loops.law import REAL_LIMITS, Bounds
from mltisys.simulation.loops.scheme import Scheme
from mltisys.simulation.loops.state_signals import read_state_signal
from mltisys.simulation.loops.windup import read_windup
from mltisys.simulation.signals import Signal, constant, read_inputs, read_reference, spread
from mltisys.simulation.timegrid import sample_numbers
from mltisys.systems.alignment import read_operator
from mltisys.systems.connections.interconnect import as_system, common_timebase, require_match
from mltisys.systems.modes import Modes
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import zeros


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


def _require_clock(sys: MLTISystem, controller: Any) -> None:
    """A controller has the plant's time base, or samples a continuous plant."""
    if sys.dt or not controller.dt:
        common_timebase([sys, controller])
    elif controller.dt is True:
        raise ValueError(
            "controller needs a sampling period to run on a continuous plant, got dt=True"
        )


def _read_controller(sys: MLTISystem, value: Any) -> MLTISystem:
    controller = require_system(value, "controller")
    _require_clock(sys, value)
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
        self.scheme = controller if isinstance(controller, Scheme) else None
        #: Whether the controller reads the outputs, and whether the reference is for them.
        self.reads_outputs = self.tracks_outputs = is_system(controller)
        if self.scheme is not None:
            gain = self._adopt(self.scheme)
        elif is_system(controller):
            self.controller = _read_controller(sys, controller)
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
        if self.tracks_outputs:
            self.reference = read_reference(reference, times, sys._data.outputs)
        elif gain is not None:
            reference = spread(reference, states, len(times))
            self.reference = read_state_signal(reference, "reference", sys, times, gain)
        self.windup = read_windup(antiwindup, self.controller, sys)
        clock = self.controller if self.scheme is None else self.scheme._model
        self.period = sample_numbers(times, sys.dt)[1] if sys.dt else float(clock.dt)
        self.samples = _sample_times(times, self.period) if self.period else None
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

    @property
    def is_linear(self) -> bool:
        """Whether the controller is a system or a gain, without limits."""
        return self.law is None and self.scheme is None and self.limits is None

    def _adopt(self, scheme: Scheme) -> PairedTensor | None:
        """Check that a scheme fits the plant, and return what it reads of the state."""
        sys, model, sensor = self.sys, scheme._model, scheme._sensor
        _require_clock(sys, model)
        scheme._require_times(self.times)
        self.reads_outputs, self.tracks_outputs = sensor is None, scheme._preview is not None
        used = ["inputs", *["outputs"] * self.tracks_outputs, *["states"] * (sensor is not None)]
        for role in used:
            ends = f"the {role} of sys and of the controller's model"
            require_match(getattr(sys._data, role), getattr(model._data, role), ends)
        if sensor is None:
            return None
        sensor = sensor._reshaped(sensor._size[:1], sys.A.row_shape)
        self.measured = sensor, zeros(sensor.row_shape, sys.input_shape)
        return sensor

    def _noise(self, value: Any, gain: PairedTensor | None, rtol: float) -> Signal:
        """The noise on Y, on the state that a law sees, or on the measurement of a `gain`."""
        # A sampled loop draws from a function once per sample, however often it is run.
        is_drawn = callable(value) and self.samples is not None
        times = self.samples if self.samples is not None and is_drawn else self.times
        if self.reads_outputs:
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
        estimates = self.scheme is not None and self.reads_outputs
        has_state = estimates or self.controller.nstates
        if isinstance(value, Mapping) and has_state and "controller" in value:
            value = dict(value)
            own = value.pop("controller")
        if self.scheme is not None:
            self.estimate, own = read_initial(self.scheme._model, own), 0
        return read_initial(self.sys, value), read_initial(self.controller, own)
