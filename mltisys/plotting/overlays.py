"""Measured data and references, matched to the outputs of a response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array
from mltisys.errors import ShapeError
from mltisys.measurement.recording import Recording, as_seconds, read_recording
from mltisys.simulation.result import TimeResponse
from mltisys.simulation.signals import read_reference, spread
from mltisys.systems.modes import axis, labelled
from mltisys.tensors.labels import is_labelled


@dataclass(frozen=True, eq=False)
class Overlay:
    """Samples of the outputs at their own times. Only those that are drawn are read."""

    recording: Recording
    times: Array

    @property
    def name(self) -> str:
        return self.recording.name

    def whole(self) -> xr.DataArray:
        return self._labelled(self.recording.read(slice(None)), self.times)

    def near(self, times: Array, reach: float) -> xr.DataArray:
        """The frames nearest to some times; NaN where none is within `reach`."""
        nearest = np.abs(self.times[:, None] - times).argmin(axis=0)
        frames, places = np.unique(nearest, return_inverse=True)
        rows = self.recording.read(frames)[places]
        rows[np.abs(self.times[nearest] - times) > reach] = np.nan
        return self._labelled(rows, times)

    def _labelled(self, rows: Array, times: Array) -> xr.DataArray:
        return labelled(rows.T, [self.recording.modes, axis("time", times)], self.name)


def _sampled(value: Any, name: str, response: TimeResponse) -> Overlay:
    recording, times = read_recording(value, name, response._modes[2]), response.time
    if (stamps := recording.stamps) is not None:
        is_date = stamps.dtype.kind == "M"
        origin = stamps[0] if is_date else np.timedelta64(0, "s") if stamps.dtype.kind == "m" else 0
        return Overlay(recording, as_seconds(stamps, origin, name) + is_date * times[0])
    if len(recording) != len(times):
        raise ShapeError(
            f"{name} must have the response's {len(times)} times last, or be a DataArray with its "
            f"own time coordinate; got {len(recording)} samples"
        )
    return Overlay(recording, times)


def read_overlays(response: TimeResponse, measured: Any, reference: Any) -> list[Overlay]:
    """The measured data and then the reference, where they are given."""
    overlays, (_, inputs, outputs) = [], response._modes
    if measured is not None:
        if response._per_input and inputs.size > 1:
            raise ValueError(
                "measured is one run, but this response has one for each input; compute the "
                "response to one input, or use forced_response"
            )
        overlays.append(_sampled(measured, "measured", response))
    reference = spread(reference, outputs)
    if is_labelled(reference) and "time" in reference.dims:
        overlays.append(_sampled(reference, "reference", response))
    elif reference is not None:
        samples = read_reference(reference, response.time, outputs).samples[:, 0]
        overlays.append(Overlay(Recording(samples.T, "reference", outputs), response.time))
    return overlays
