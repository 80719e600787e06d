"""Drawing a row of fields on one scale."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_real_vector
from mltisys.plotting.common import (
    LITERAL,
    colour_scale,
    entry_name,
    legend,
    listed,
    panels,
    require_axes,
    whole_ticks,
    words,
)
from mltisys.plotting.extremes import hot_spot, strides
from mltisys.plotting.meshes import read_mesh, with_fixed_nodes

MAX_PANELS = 20
#: The most entries of a field that are drawn.
_DRAWN = 1e6
#: So many characters fit along a colour bar.
_LABEL_WIDTH = 32
#: The coordinates of so many modes fit above an image.
_MODES_IN_TITLE = 2


def _cut_name(array: xr.DataArray, cut: dict[Any, int]) -> str:
    """The labels at which a field is cut; of many modes, only the first and last are named."""
    if len(cut) <= 3:
        return entry_name(array, cut)
    first, *_, last = cut
    labels = ", ".join(words(array[dim].values[index]) for dim, index in cut.items())
    return f"{first} to {last} =\n{textwrap.fill(labels, _LABEL_WIDTH)}"


def _is_numeric(coords: xr.DataArray) -> bool:
    return coords.dtype.kind in "iuf"


def _is_shuffled(coords: Array) -> bool:
    """Whether these are places along a line that neither ascend nor descend."""
    return coords.dtype.kind == "f" and len(np.unique(np.sign(np.diff(coords)))) > 1


class Frames:
    """Fields of at most two modes along a last axis, and the one scale that they share."""

    def __init__(
        self,
        array: xr.DataArray,
        label: str,
        cmap: Any,
        limits: Any,
        sliced: Sequence[str] = (),
        mesh: tuple[Any, Any] = (None, None),
    ) -> None:
        if not array.size:
            raise ValueError(f"there is no {label} to draw: it is empty")
        array = with_fixed_nodes(array, mesh[0])
        modes = array.dims[:-1]
        shown = [d for d in modes if array.sizes[d] > 1 and d not in sliced][:2] or list(modes[:1])
        self.mesh, self.triangulation = read_mesh(*mesh, array), None
        if self.mesh:
            shown, self.triangulation = [self.mesh.mode], self.mesh.triangulation
        if self.mesh and self.triangulation is None:
            x = self.mesh.points[:, 0]
            array = array.assign_coords({self.mesh.mode: x}).isel({self.mesh.mode: np.argsort(x)})
        cut = {dim: 0 for dim in modes if dim not in shown}
        if any(array.sizes[dim] > 1 for dim in cut):
            cut = {dim: index for dim, index in hot_spot(array).items() if dim in cut}
        named = {dim: i for dim, i in cut.items() if dim in array.coords or array.sizes[dim] > 1}
        where = _cut_name(array, named)
        across = {d: i for d, i in named.items() if d not in sliced and _is_numeric(array[d])}
        self.plane = entry_name(array, across) if len(across) <= _MODES_IN_TITLE else ""
        array = array.isel(cut)
        array = array.assign_coords({dim: array[dim] for dim in shown})
        array = array.isel({} if self.mesh else strides(array, shown, _DRAWN)).compute()
        for dim in () if self.mesh else shown:
            array = array.sortby(dim) if _is_shuffled(array[dim].values) else array
        if np.iscomplexobj(array.values):
            array, label = array.copy(data=np.abs(array.values)), f"|{label}|"
        self.array, self.label = array, f"{label} at {where}" if where else label
        # xarray's own reductions swap the warning filters, which all threads share.
        self.low = float(np.fmin.reduce(array.values, axis=None))
        self.high = float(np.fmax.reduce(array.values, axis=None))
        self.clipped = False
        if limits is not None:
            bounds = as_real_vector(limits, "limits")
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise ValueError(f"limits must be a pair (low, high), got {limits!r}")
            self.clipped = self.low < bounds[0] or self.high > bounds[1]
            self.low, self.high = bounds
        low, high, colours = colour_scale(self.low, self.high)
        if limits is None:
            self.low, self.high = low, high
        self.cmap = cmap or colours

    @property
    def is_image(self) -> bool:
        return self.array.ndim == 3 or self.triangulation is not None

    def _positions(self, ax_axis: Any, mode: int) -> Array:
        """Label one axis, and return where the entries go along it."""
        dim = self.array.dims[mode]
        coords = self.array[dim].values
        ax_axis.set_label_text("x" if self.mesh else str(dim), **LITERAL)
        if self.mesh:
            return coords
        if coords.dtype.kind in "iuf":
            steps = np.diff(coords.astype(float))
            if (steps > 0).all() or (steps < 0).all():
                if coords.dtype.kind != "f":
                    whole_ticks(ax_axis)
                return coords.astype(float)
        ticks = np.arange(len(coords))[:: -(-len(coords) // 12)]
        ax_axis.set_ticks(ticks, [words(label) for label in coords[ticks]], **LITERAL)
        return np.arange(len(coords))

    def title(self, name: str) -> str:
        """The title of one field: its name, and for an image the plane that it lies in."""
        return f"{name}\n{self.plane}" if self.plane and self.is_image else name

    def values(self, frame: int) -> Array:
        return self.array.values[..., frame].T

    def draw(self, ax: Any, frame: int, **style: Any) -> Any:
        scale = {"vmin": self.low, "vmax": self.high, "cmap": self.cmap}
        if self.triangulation is not None:
            ax.set(xlabel="x", ylabel="y", aspect="equal", xmargin=0, ymargin=0)
            return ax.tripcolor(self.triangulation, self.values(frame), shading="gouraud", **scale)
        x = self._positions(ax.xaxis, 0)
        if self.is_image:
            y = self._positions(ax.yaxis, 1)
            return ax.pcolormesh(x, y, self.values(frame), shading="nearest", **scale)
        margin = 0.05 * (self.high - self.low) or 1.0
        if ax.get_yscale() == "linear":
            ax.set_ylim(self.low - margin, self.high + margin)
        elif 0 < self.low < self.high:
            ax.set_ylim(self.low / 1.2, 1.2 * self.high)
        ax.set_ylabel(self.label, **LITERAL)
        ax.grid(alpha=0.3)
        return ax.plot(x, self.values(frame), marker="o" if len(x) <= 20 else "", **style)[0]

    def add_colourbar(self, artist: Any, axes: Sequence[Any]) -> None:
        if self.is_image:
            ends = "both" if self.clipped else "neither"
            bar = axes[0].figure.colorbar(artist, ax=list(axes), extend=ends)
            bar.set_label(self.label, **LITERAL)

    def draw_all(self, titles: Sequence[str], ax: Any) -> list[Any]:
        count = len(titles)
        if not self.is_image:
            (axis, *_), frames = panels(ax, 1, 1, (6, 3.6)), range(count)
            lines = [self.draw(axis, frame, **listed(titles[frame])) for frame in frames]
            legend(axis)
            return lines
        rows = -(-count // 5)
        axes = panels(ax, rows, -(-count // rows), (2.7, 2.5), sharex=True, sharey=True)
        require_axes(axes, count)
        images = [self.draw(axis, frame) for frame, axis in enumerate(axes[:count])]
        for axis, title in zip(axes, titles):
            axis.set_title(self.title(title), **LITERAL)
            if ax is None:
                axis.label_outer()
            elif axis is not axes[0] and not axis.get_yticklabels():
                axis.set_ylabel("")
        for spare in axes[count:] if ax is None else ():
            spare.set_visible(False)
        self.add_colourbar(images[0], axes[:count])
        return images


def snapshots(grid: Array, times: Any) -> Array:
    """The places in `grid` nearest to some times; by default four, from the first to the last."""
    if times is None:
        return spread(len(grid), 4)
    wanted, slack = as_real_vector(times, "times"), 1e-9 * np.abs(grid).max()
    if not 0 < len(wanted) <= MAX_PANELS:
        raise ValueError(f"times must hold 1 to {MAX_PANELS} times; animate shows more")
    if wanted.min() < grid[0] - slack or wanted.max() > grid[-1] + slack:
        raise ValueError(f"times must lie between {grid[0]:g} and {grid[-1]:g}, got {wanted}")
    return np.abs(grid[:, None] - wanted).argmin(axis=0)


def spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
