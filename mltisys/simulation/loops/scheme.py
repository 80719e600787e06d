"""Controllers that look ahead: what `simulate` and `realtime` ask of them, and their runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.simulation.loops.law import Bounds, Dynamics, on
from mltisys.simulation.loops.state_limits import Breach, StateLimits
from mltisys.simulation.signals import Signal
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor


class Scheme(ABC):
    """A controller that never changes. What it remembers during a run, the run holds."""

    #: The plant that it was designed for, whose time base it has.
    _model: MLTISystem
    #: Takes the state to what the scheme reads of it. None if it reads the outputs.
    _sensor: PairedTensor | None
    #: So many later samples of the wanted outputs it looks at. None if its reference is a state,
    #: which it is given through the sensor.
    _preview: int | None = None
    _limits: Bounds = None
    _state_limits: StateLimits | None = None

    @abstractmethod
    def _begin(self, estimate: PairedTensor) -> Any:
        """The memory at the start, where the plant's state is thought to be this column."""

    @abstractmethod
    def _decide(
        self, memory: Any, time: float, seen: Array, references: Array, limits: Bounds
    ) -> tuple[Array, Any]:
        """The input, clipped to any further `limits`, and the next memory.

        `references` has a row for now and for each sample of the preview.
        """

    def _believed(self, memory: Any) -> Array | None:
        """What it took the plant's state to be at the last sample, if it has that."""
        return None

    def _breach(self, memory: Any, state: Array) -> Breach:
        """How a state stands to the state limits, of a scheme that has them."""
        raise NotImplementedError

    def _require_times(self, times: Array) -> None:  # noqa: B027
        """Raise unless it can run over these times."""


def refuse_antiwindup(antiwindup: Any) -> None:
    if antiwindup is not False:
        raise ValueError(
            "antiwindup is for a controller that is a system; those of mpc and finite_lqr do not "
            "wind up, so leave it out"
        )


def previewed(reference: Signal, time: float, period: float, count: int) -> Array:
    """The reference now and at `count` later samples. Beyond its last sample it stays."""
    times = time + period * np.arange(count + 1)
    if reference.function is None:
        times = np.minimum(times, reference.times[-1])
    if reference.is_constant:
        return np.broadcast_to(reference.samples[0], (count + 1, reference.samples.shape[2]))
    return np.array([reference.at(own)[0] for own in times])


class SchemeRun:
    """A scheme as a law of time and the coordinates of a `plant`, whose C and D are its sensors."""

    def __init__(
        self,
        scheme: Scheme,
        estimate: PairedTensor,
        plant: Dynamics,
        signals: tuple[Signal, Signal | None],
        period: float,
        limits: Bounds,
    ) -> None:
        self.scheme, self.plant, self.period, self.limits = scheme, plant, period, limits
        self.reference, self.noise = signals
        self.memory = scheme._begin(estimate)
        self.held = np.zeros(plant.B._size[1])

    def __call__(self, time: float, coordinates: Array) -> Array:
        seen = on(self.plant.C, coordinates) + on(self.plant.D, self.held)
        if self.noise is not None:
            seen = seen + self.noise.at(time)[0]
        references = previewed(self.reference, time, self.period, self.scheme._preview or 0)
        decided = self.scheme._decide(self.memory, time, seen, references, self.limits)
        self.held, self.memory = decided
        return self.held


class Watch:
    """A run that also notes how the plant, with the basis `V`, stands to the state limits.

    If the plant has other states than the controller's model, it is judged by the estimate.
    """

    def __init__(self, run: SchemeRun, sys: MLTISystem, V: PairedTensor) -> None:
        self.run, self.V = run, V
        self.is_comparable = sys.state_shape == run.scheme._model.state_shape
        self.breaches: list[Breach] = []
        self.worst: tuple[Breach, float] | None = None
        self._last: tuple[Breach, float] | None = None

    def _breach(self, time: float, coordinates: Array) -> Breach:
        if self._last is None or self._last[1] != time:
            scheme, memory = self.run.scheme, self.run.memory
            state = on(self.V, coordinates) if self.is_comparable else scheme._believed(memory)
            assert state is not None
            self._last = scheme._breach(memory, state), time
            if self.worst is None or self._last[0].share > self.worst[0].share:
                self.worst = self._last
        return self._last[0]

    def __call__(self, time: float, coordinates: Array) -> Array:
        u = self.run(time, coordinates)
        self._breach(time, coordinates)
        return u

    def record(self, time: float, coordinates: Array) -> None:
        self.breaches.append(self._breach(time, coordinates))
