"""Samples of one signal over time, which stay where they are until some of them are read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_real_vector
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.modes import Modes, declared_modes
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.labels import aligned, is_labelled


@dataclass(frozen=True, eq=False)
class Recording:
    """An array with time last, or a `DataArray`, perhaps lazy, with time anywhere."""

    source: Any
    name: str
    modes: Modes
    #: Where each entry of the unfolding lies in a frame of the source, if not in its own place.
    places: Array | None = None

    def __len__(self) -> int:
        return self.source.sizes["time"] if is_labelled(self.source) else self.source.shape[-1]

    @property
    def dtype(self) -> type:
        return complex if self.source.dtype.kind == "c" else float

    @property
    def stamps(self) -> Array | None:
        """The time coordinate as it was given, if there is one."""
        has_times = is_labelled(self.source) and "time" in self.source.coords
        return self.source["time"].values if has_times else None

    def read(self, frames: slice | Array) -> Array:
        """A copy of some frames, one unfolded frame to a row. NaN marks what is missing."""
        count = len(range(len(self))[frames] if isinstance(frames, slice) else frames)
        require_fit((count, self.modes.size), self.dtype, self.name)
        if is_labelled(self.source):
            piece = self.source.variable.isel(time=frames)
            values = np.moveaxis(piece.values, piece.dims.index("time"), -1)
        else:
            values = self.source[..., frames]
        rows: Array = np.array(values.T, self.dtype, order="C").reshape(count, self.modes.size)
        if np.ma.is_masked(values):
            rows[np.ma.getmaskarray(values).T.reshape(rows.shape)] = np.nan
        return rows if self.places is None else rows[:, self.places]


def as_seconds(stamps: Array, origin: Any, name: str) -> Array:
    """The time since `origin`; dates and durations count in seconds."""
    if stamps.dtype.kind not in "iufmM":
        raise TypeError(f"the times of {name} must be numbers or dates, got {stamps.dtype}")
    kinds = {stamps.dtype.kind, np.asarray(origin).dtype.kind}
    if len(kinds) > 1 and kinds & set("mM"):
        raise TypeError(f"the times of {name} are {stamps.dtype}, unlike those it is matched with")
    if stamps.dtype.kind in "mM":
        return as_real_vector((stamps - origin) / np.timedelta64(1, "s"), f"the times of {name}")
    return as_real_vector(stamps, f"the times of {name}") - float(origin)


def _as_source(value: Any, name: str) -> Any:
    if is_labelled(value):
        if "time" not in value.dims:
            raise ShapeError(
                f"{name} must have a dimension called 'time', got {value.dims}; rename it"
            )
    elif not isinstance(value, np.ma.MaskedArray):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ShapeError(f"{name} must be a rectangular array; its rows differ") from error
    if value.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a numeric array or DataArray, got {value.dtype}")
    if not (value.ndim and value.size):
        raise ShapeError(f"{name} must hold samples, with time last; got shape {value.shape}")
    return value


def _places(source: xr.DataArray, name: str, modes: Modes) -> Array | None:
    """Match one frame's labels with `modes`, without reading any values."""
    dims = [dim for dim in source.dims if dim != "time"]
    shape = [source.sizes[dim] for dim in dims]
    own = np.arange(math.prod(shape))
    coords = {dim: source[dim].values for dim in dims if dim in source.coords}
    numbered = xr.DataArray(own.reshape(shape, order="F"), coords, dims)
    places = aligned(numbered, name, [modes.named]).astype(int)
    return None if np.array_equal(places, own) else places


def read_recording(value: Any, name: str, modes: Modes | str) -> Recording:
    """Read samples against known `modes`, or with their own, given the signal's role instead."""
    source = _as_source(value, name)
    if isinstance(modes, str):
        labels = {
            dim: source[dim].values if dim in source.coords else source.sizes[dim]
            for dim in (source.dims if is_labelled(source) else ())
            if dim != "time"
        }
        own = declared_modes(labels or None, modes, name)
        return Recording(source, name, own or Modes.default(modes, source.shape[:-1] or (1,)))
    if is_labelled(source):
        return Recording(source, name, modes, _places(source, name, modes))
    if not fits_shape(source.shape[:-1], modes.shape):
        raise ShapeError(
            f"{name} must have frames of shape {modes.shape}, with time last; got {source.shape}"
        )
    return Recording(source, name, modes)
