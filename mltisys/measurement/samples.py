"""Reading the log that `estimate` filters, against the labels and the period of a system."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array, as_array, as_real_vector
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.simulation.signals import read_inputs
from mltisys.systems.modes import Modes, axis
from mltisys.systems.system import MLTISystem
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import aligned, is_labelled

#: A time stamp may be off by this share of a period, as rounding to a few digits makes it.
_JITTER = 1e-3


class Samples(NamedTuple):
    """A log with a row for each time. The `outputs` are 0 where they are `missing`."""

    times: Array
    period: float
    outputs: Array
    missing: Array
    inputs: Array

    def frames(self, D: PairedTensor) -> Iterator[tuple[Array, Array, Array]]:
        """Each frame without the feedthrough `D`, with its gaps and the inputs."""
        for frame, missing, inputs in zip(self.outputs, self.missing, self.inputs):
            yield np.where(missing, 0, frame - D._apply(inputs[:, None])[:, 0]), missing, inputs


def _without_gaps(y: Any) -> tuple[Array, Array]:
    """The values with zeros for those that are NaN or masked, and where those are."""
    require_fit(getattr(y, "shape", ()), float, "y", "Filter the log in pieces.")
    try:
        values = np.asarray(y)
    except ValueError as error:
        raise ShapeError("y must be a rectangular array; its rows differ in size") from error
    missing = np.isnan(values) if values.dtype.kind in "fc" else np.zeros(values.shape, bool)
    if np.ma.is_masked(y):
        missing = missing | np.ma.getmaskarray(y)
    return as_array(np.where(missing, 0, values) if missing.any() else values, "y"), missing


def _read_times(stamps: Any, name: str, count: int, dt: float | bool) -> tuple[Array, float]:
    """Evenly spaced times, and their period."""
    if stamps is None:
        if not dt:
            raise ValueError(
                "a continuous sys is sampled at the log's spacing, so y needs a 'time' coordinate, "
                "or else give timepts"
            )
        return float(dt) * np.arange(count), float(dt)
    times = as_real_vector(stamps, name)
    if len(times) != count:
        raise ShapeError(f"{name} must have a time for each of {count} frames, got {len(times)}")
    if count == 1:
        if not dt:
            raise ValueError("a continuous sys needs at least two frames, to have a spacing")
        return times, float(dt)
    period = float(times[-1] - times[0]) / (count - 1)
    if period <= 0 or np.abs(times - times[0] - period * np.arange(count)).max() > _JITTER * period:
        steps = np.diff(times)
        raise ValueError(
            f"{name} must increase evenly, but has steps from {steps.min():g} to {steps.max():g}; "
            "give a dropped frame its place, filled with NaN, as reindex does"
        )
    if dt and dt is not True and abs(period - dt) > _JITTER * dt:
        raise ValueError(f"{name} has the spacing {period:g}, but sys has dt={dt:g}")
    return times, period


def _require_time_axis(y: Any, shape: tuple[int, ...], outputs: Modes) -> None:
    if is_labelled(y):
        if "time" not in y.dims:
            raise ShapeError(f"y must have a dimension called 'time', got {y.dims}")
    elif not (shape and fits_shape(shape[:-1], outputs.shape)):
        raise ShapeError(f"y must have the shape {outputs.shape} and then time, got {shape}")


def read_samples(sys: MLTISystem, y: Any, u: Any, timepts: Any) -> Samples:
    """Read the outputs `y`, with gaps, and the inputs `u` of `sys`."""
    outputs = sys._data.outputs
    values, missing = _without_gaps(y)
    _require_time_axis(y, values.shape, outputs)
    count = y.sizes["time"] if is_labelled(y) else values.shape[-1]
    if not count:
        raise ValueError("y must hold at least one frame")
    stamps, name = timepts, "timepts"
    if timepts is None and is_labelled(y) and "time" in y.coords:
        stamps, name = y["time"].values, "the time coordinate of y"
    times, period = _read_times(stamps, name, count, sys.dt)
    if is_labelled(y):
        axes = [outputs.named, axis("time", times).named]
        values, missing = (aligned(y.copy(data=own), "y", axes) for own in (values, missing))
    values, missing = (own.reshape(outputs.size, count, order="F").T for own in (values, missing))
    inputs = read_inputs(u, times, sys._data.inputs, "u").samples[:, 0]
    return Samples(times, period, values, missing != 0, inputs)
