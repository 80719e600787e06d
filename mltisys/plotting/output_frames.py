"""Outputs that are images: a row of snapshots for each run, and for what it is compared with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array
from mltisys.plotting.common import (
    LITERAL,
    entry_name,
    panels,
    require_axes,
    selected,
    titled,
    words,
)
from mltisys.plotting.frames import Frames, snapshots
from mltisys.plotting.overlays import Overlay
from mltisys.simulation.result import TimeResponse
from mltisys.systems.modes import conflict

#: More rows of snapshots do not fit on a screen.
MAX_ROWS = 6
#: An image has at least this many pixels along two of its modes.
_SIDE = 6
#: A snapshot moves by up to this many samples to avoid a dropped frame.
_NUDGE = 5

Runs = Sequence[tuple[str, TimeResponse]]


def outputs_of(response: TimeResponse, select: Any) -> xr.DataArray:
    """The chosen outputs, with all their modes and time last."""
    return selected(response._plain.outputs, select, partial=True)


def _input_modes(response: TimeResponse) -> tuple[str, ...]:
    return response._modes[1].as_columns().names if response._per_input else ()


def are_images(response: TimeResponse, select: Any) -> bool:
    """Whether the chosen outputs spread along two modes that are places rather than names."""
    array = outputs_of(response, select)
    sides = [d for d in response._modes[2].names if array[d].dtype.kind in "iuf"]
    return sum(array.sizes[dim] >= _SIDE for dim in sides) >= 2


def are_alike(runs: Runs) -> bool:
    """Whether all runs have the same outputs."""
    first, *others = (run._modes[2] for _, run in runs)
    return all(other.names == first.names and not conflict(first, other) for other in others)


def count_rows(runs: Runs, overlays: Sequence[Overlay], select: Any) -> int:
    """The number of rows of snapshots."""
    sizes = [(outputs_of(run, select).sizes, _input_modes(run)) for _, run in runs]
    count = sum(int(np.prod([size[dim] for dim in dims])) for size, dims in sizes)
    return count + len(overlays) + (count == 1 and bool(overlays))


def _reach(times: Array) -> float:
    """How far a frame may lie from a time and still be drawn there."""
    return float(np.diff(times).max(initial=0)) / 2


def _times(response: TimeResponse, overlays: Sequence[Overlay], times: Any) -> Array:
    grid = response.time
    frames = snapshots(grid, times)
    for place, frame in enumerate(frames.copy() if overlays and times is None else ()):
        tries = np.arange(max(0, frame - _NUDGE), min(len(grid), frame + _NUDGE + 1))
        for other in sorted(tries, key=lambda k: abs(k - frame)):
            if not np.isnan(overlays[0].near(grid[[other]], _reach(grid)).values).all():
                frames[place] = other
                break
    return grid[frames]


def _rows(runs: Runs, times: Array, select: Any) -> list[tuple[str, xr.DataArray]]:
    rows = []
    for label, run in runs:
        nearest, dims = np.abs(run.time[:, None] - times).argmin(axis=0), _input_modes(run)
        array = outputs_of(run, select).isel(time=nearest)
        is_near = np.abs(run.time[nearest] - times) <= _reach(run.time)
        array = array.copy(data=np.where(is_near, array.values, np.nan))
        for index in np.ndindex(*(array.sizes[dim] for dim in dims)):
            entry = dict(zip(dims, index))
            name = entry_name(array, entry) if run._modes[1].size > 1 else ""
            rows.append((titled(label, name), array.isel(entry, drop=True)))
    return rows


def _on_one_scale(rows: Sequence[tuple[str, xr.DataArray]], label: str) -> Frames:
    first = rows[0][1]
    coords = {dim: first[dim].values for dim in first.dims[:-1] if dim in first.coords}
    values = np.concatenate([array.values for _, array in rows], axis=-1)
    if np.isnan(values).all():
        raise ValueError("measured or reference has no values at the times that are drawn")
    frames = Frames(xr.DataArray(values, coords, first.dims), label, None, None)
    if not frames.is_image:
        raise ValueError(f"layout='frames' needs outputs of two modes, got {first.dims[:-1]}")
    return frames


def _new_axes(rows: int, columns: int, has_strip: bool) -> list[Any]:
    from matplotlib import pyplot

    size = (2.3 * columns + 1.6, 1.9 * (rows + has_strip) + 0.6)
    figure = pyplot.figure(figsize=size, layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[rows + 0.3, 1]) if has_strip else [figure]
    axes = list(parts[0].subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    return axes + [part.subplots() for part in parts[1:]]


def draw_output_frames(
    runs: Runs, overlays: Sequence[Overlay], times: Any, select: Any, ax: Any, has_strip: bool
) -> tuple[list[Any], Any]:
    """Draw the images row by row. Return them, and the axes for a strip beneath if asked for."""
    if not are_alike(runs):
        raise ValueError("layout='frames' needs the same outputs in each response")
    if (count := count_rows(runs, overlays, select)) > MAX_ROWS:
        raise ValueError(
            f"layout='frames' draws at most {MAX_ROWS} rows of snapshots, got {count}; use select= "
            "or layout='image'"
        )
    times = _times(runs[0][1], overlays, times)
    rows = _rows(runs, times, select)
    is_compared = len(rows) == 1 and bool(overlays)
    rows = [(rows[0][0] or "simulated", rows[0][1])] if is_compared else rows
    for overlay in overlays:
        frames = overlay.near(times, _reach(runs[0][1].time))
        rows.append((overlay.name, selected(frames, select, partial=True)))
    groups = [(rows, _on_one_scale(rows, "outputs"))]
    if is_compared:
        (own, simulated), (other, given) = rows[:2]
        difference = [("difference", simulated.copy(data=simulated.values - given.values))]
        groups.append((difference, _on_one_scale(difference, f"{own} - {other}")))

    axes = _new_axes(count, len(times), has_strip) if ax is None else panels(ax, 1, 1, (0, 0))
    require_axes(axes, count * len(times) + has_strip)
    images: list[Any] = []
    for members, fields in groups:
        own_axes = axes[len(images) : len(images) + len(members) * len(times)]
        for frame, axis in enumerate(own_axes):
            row, column = divmod(frame, len(times))
            if len(images) < len(times):
                axis.set_title(fields.title(f"t = {words(times[column])}"), **LITERAL)
            images.append(fields.draw(axis, frame))
            if not column and members[row][0]:
                axis.set_ylabel(f"{members[row][0]}\n{axis.get_ylabel()}", **LITERAL)
            if np.isnan(fields.values(frame)).all():
                axis.text(0.5, 0.5, "no frame", ha="center", transform=axis.transAxes)
            if ax is None:
                axis.label_outer()
        fields.add_colourbar(images[-1], own_axes)
    return images, axes[len(images)] if has_strip else None
