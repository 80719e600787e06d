"""Inputs, and their representation as piecewise polynomials that can be integrated exactly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from mltisys._checks import Array, as_array, is_scalar
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError, ShapeError
from mltisys.simulation.timegrid import sample_numbers, step_lengths
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes, axis
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.labels import aligned, is_labelled

#: A quintic is fitted at the Chebyshev nodes of a step, and checked at its ends and in between.
_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_CHECKS = np.array([1e-10, 0.27, 0.53, 0.74, 1 - 1e-10])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_AT_CHECKS, _FRACTIONS = np.vander(_CHECKS, 6, increasing=True), np.append(_NODES, _CHECKS)
_MAX_PIECES = 100_000
#: A jump defeats one of the shortest pieces, or two. Noise defeats as many as this in a row.
_MAX_MISFITS = 20
NOISE_ADVICE = (
    "draw random values beforehand, and give them as samples with time last, as inputs, reference, "
    "noise and disturbance all take them"
)


class Piecewise(NamedTuple):
    """Polynomials between the times `grid`."""

    grid: Array
    #: As (steps, powers, entries), in the elapsed fraction of each step.
    coefficients: Array

    def at(self, time: float) -> Array:
        grid, coefficients = self
        if coefficients.shape[:2] == (1, 1):
            return coefficients[0, 0]
        k = grid[1:-1].searchsorted(time, "right")
        fraction = (time - grid[k]) / (grid[k + 1] - grid[k])
        return fraction ** np.arange(coefficients.shape[1]) @ coefficients[k]

    def on(self, finer: Array) -> Array:
        """The coefficients for the steps of a `finer` grid."""
        k = self.grid[1:-1].searchsorted(finer[:-1], "right")
        lengths, j = np.diff(self.grid)[k], np.arange(self.coefficients.shape[1])
        starts, shares = (finer[:-1] - self.grid[k]) / lengths, np.diff(finer) / lengths
        maps = comb(j, j[:, None]) * starts[:, None, None] ** np.maximum(j - j[:, None], 0)
        return (maps * shares[:, None, None] ** j[:, None]) @ self.coefficients[k]

    def minus(self, other: "Piecewise") -> "Piecewise":
        """The difference of two signals over the same span of time."""
        grid = np.union1d(self.grid, other.grid)
        terms = self.on(grid), other.on(grid)
        powers = max(term.shape[1] for term in terms)
        first, second = (np.pad(t, ((0, 0), (0, powers - t.shape[1]), (0, 0))) for t in terms)
        return Piecewise(grid, first - second)


class Pieces(NamedTuple):
    """The input over consecutive steps, as polynomials in the elapsed fraction of each."""

    steps: Array
    #: (steps, powers, traces, inputs); there are no powers if there is no input.
    coefficients: Array
    #: Whether a step ends at one of the time points.
    reported: Array

    @property
    def is_constant(self) -> bool:
        values = self.coefficients
        return values.shape[1] <= 1 and (
            values.strides[0] == 0 or bool(np.all(values == values[:1]))
        )

    def between(self, start: int, stop: int | None = None) -> "Pieces":
        return Pieces(*(part[start:stop] for part in self))

    def with_first_halved(self) -> "Pieces":
        """The same signal of one trace, with its first step cut in two."""
        whole = Piecewise(np.array([0.0, 1.0]), self.coefficients[:1, :, 0])
        halves = whole.on(np.array([0, 0.5, 1]))[:, :, None]
        return Pieces(
            np.concatenate([self.steps[:1].repeat(2) / 2, self.steps[1:]]),
            np.concatenate([halves, self.coefficients[1:]]),
            np.concatenate([[False], self.reported]),
        )


@dataclass(frozen=True)
class Signal:
    """An input: `samples` as (times, traces, inputs), and the function they came from, if any."""

    times: Array
    samples: Array
    function: Callable[[float], Array] | None = None
    #: The argument that it came from.
    name: str = "inputs"

    @property
    def is_constant(self) -> bool:
        return self.function is None and self.samples.strides[0] == 0

    def at(self, time: float) -> Array:
        """The input at any `time`, as (traces, inputs)."""
        if self.function is not None:
            return self.function(time)[None]
        if self.is_constant or len(self.times) < 2:
            return self.samples[0]
        k = self.times[1:-1].searchsorted(time, "right")
        (start, stop), (before, after) = self.times[k : k + 2], self.samples[k : k + 2]
        return before + (time - start) / (stop - start) * (after - before)

    def error(self, rtol: float) -> float:
        """The relative error of the `pieces`."""
        return 0.0 if self.function is None else rtol

    def require_repeatable(self, rtol: float) -> None:
        """Refuse a function that gives other values when it is asked again for the same times."""
        if self.function is None:
            return
        allowed = rtol * np.abs(self.samples).max(initial=0)
        for time, sample in zip(self.times, self.samples):
            if np.any(np.abs(self.at(time) - sample) > allowed):
                raise ConvergenceError(
                    f"{self.name}(t) gave two different values at t = {time:.6g}, so it cannot be "
                    f"followed in continuous time; {NOISE_ADVICE}"
                )

    def at_every_sample(self, dt: float | bool) -> "Signal":
        """The input of a discrete system at the samples between the time points too."""
        numbers, period = sample_numbers(self.times, dt)
        require_fit((numbers[-1] + 1, *self.samples.shape[1:]), self.samples.dtype, "the input")
        times = self.times[0] + period * np.arange(numbers[-1] + 1)
        times[numbers] = self.times
        samples = [*map(self.at, times[:-1]), self.samples[-1]]
        return replace(self, times=times, samples=np.array(samples))

    def pieces(self, rtol: float) -> Pieces:
        steps = step_lengths(self.times)
        if self.function is not None and self.samples.size and steps.size:
            return self._fitted(steps, rtol)
        if self.is_constant:
            coefficients = self.samples[:-1, None][:, : int(self.samples[0].any())]
        else:
            require_fit((2, *self.samples.shape), self.samples.dtype, "the input")
            coefficients = np.stack([self.samples[:-1], np.diff(self.samples, axis=0)], axis=1)
        return Pieces(steps, coefficients, np.ones(len(steps), bool))

    def polynomials(self, rtol: float) -> Piecewise:
        """The `pieces` of the first trace, by the times at which they meet."""
        times, (steps, coefficients, reported) = self.times, self.pieces(rtol)
        # Each time point starts the sum afresh, so that rounding does not move it.
        elapsed, interval = np.cumsum(steps), np.cumsum(reported) - reported
        within = times[interval] + (elapsed - np.append(0, elapsed[reported])[interval])
        ends = np.where(reported, times[interval + 1], np.minimum(within, times[interval + 1]))
        grid = np.maximum.accumulate(np.append(times[0], ends))
        longer = np.diff(grid) > 0
        return Piecewise(grid[np.append(True, longer)], coefficients[longer, :, 0])

    def _fitted(self, steps: Array, rtol: float) -> Pieces:
        """Halve steps until a quintic follows the function on each; jumps are closed in on."""
        peaks, found = np.abs(self.samples).max(axis=(0, 1)), []
        misfits = 0
        for time, whole in zip(self.times, steps):
            pending = [(time, whole)]
            while pending:
                start, step = pending.pop()
                values = np.array([self.at(t)[0] for t in start + step * _FRACTIONS])
                coefficients = _FIT @ values[:6]
                peaks = np.maximum(peaks, np.abs(values).max(axis=0))
                error = np.abs(_AT_CHECKS @ coefficients - values[6:]).max(axis=0)
                is_close = np.all(error <= 0.1 * rtol * peaks + 1e-12 * peaks.max())
                if is_close or step < 0.01 * rtol * whole:
                    found.append((step, coefficients[:, None], not pending))
                    misfits = 0 if is_close else misfits + 1
                else:
                    pending += [(start + step / 2, step / 2), (start, step / 2)]
                require_fit((len(found), *coefficients.shape), values.dtype, "the input")
                if misfits > _MAX_MISFITS or len(found) > _MAX_PIECES + len(steps):
                    raise ConvergenceError(
                        f"{self.name}(t) is too rough near t = {start:.6g} to be followed to "
                        f"rtol={rtol:.0e}; {NOISE_ADVICE}"
                    )
        return Pieces(*(np.array(part) for part in zip(*found)))


def constant(times: Array, value: Array) -> Signal:
    """The input that stays at `value`, given as (traces, inputs)."""
    return Signal(times, np.broadcast_to(value, (len(times), *value.shape)))


def times_of(*signals: object) -> Array:
    """The time coordinates of the first of `signals` that has any."""
    for signal in signals:
        if "time" in (coords := getattr(signal, "coords", {})):
            return coords["time"].values
    raise TypeError("timepts is missing: give the times, or the final time")


def spread(reference: Any, modes: Modes, count: int | None = None) -> Any:
    """A reference that is the same along some modes, with those modes added.

    That is a `DataArray` that lacks them, or one curve of `count` samples. An array of the signal's
    own shape stays a constant.
    """
    if is_labelled(reference):
        if not set(reference.dims) <= {*modes.names, "time"}:
            return reference
        sizes = zip(modes.names, modes.shape)
        return reference.expand_dims({dim: n for dim, n in sizes if dim not in reference.dims})
    if isinstance(reference, list | tuple | range | np.ndarray):
        values = as_array(reference, "reference")
        if values.ndim == 1 and len(values) == count and count != modes.size:
            return np.broadcast_to(values, (*modes.shape, len(values)))
    return reference


def read_reference(reference: Any, times: Array, modes: Modes) -> Signal:
    """As `read_inputs`, where one curve may stand for many channels."""
    if callable(reference):
        return read_inputs(lambda time: spread(reference(time), modes), times, modes, "reference")
    return read_inputs(spread(reference, modes, len(times)), times, modes, "reference")


def read_inputs(inputs: Any, times: Array, modes: Modes, name: str = "inputs") -> Signal:
    """Read a constant, samples with time last, a `DataArray`, or a function of time."""
    if callable(inputs):

        def function(time: float) -> Array:
            return read_signal(inputs(time), f"the value of {name}(t)", modes)

        require_fit((len(times), modes.size), float, "the input")
        samples = np.array([function(time) for time in times])
        return Signal(times, samples[:, None], function, name)
    if is_labelled(inputs) and "time" in inputs.dims:
        samples = aligned(inputs, name, [modes.named, axis("time", times).named])
        return Signal(times, samples.T[:, None].copy())
    if not (is_scalar(inputs) or is_labelled(inputs)):
        inputs = as_array(inputs, name)
        if inputs.shape[-1] == len(times) and fits_shape(inputs.shape[:-1], modes.shape):
            samples = inputs.reshape(modes.size, len(times), order="F")
            return Signal(times, samples.T[:, None].copy())
        if not fits_shape(inputs.shape, modes.shape):
            raise ShapeError(
                f"{name} must have shape {(*modes.shape, len(times))} for samples, with time last, "
                f"or {modes.shape} for a constant; got {inputs.shape}"
            )
    return constant(times, read_signal(inputs, name, modes)[None])
