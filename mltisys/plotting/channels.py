"""Many channels over time or frequency: as lines, a grid of panels, images or a range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_choice
from mltisys.plotting.common import (
    DASHES,
    LITERAL,
    MAX_CURVES,
    colour_scale,
    legend,
    listed,
    panels,
    require_axes,
    titled,
    words,
)

#: How channels are arranged.
Layout: TypeAlias = Literal["auto", "lines", "panels", "image", "range"]

_MAX_LINES, _MAX_PANELS, _MAX_IMAGES, _MAX_IMAGE_ROWS = 1000, 100, 12, 200
#: A longer legend takes two columns, and leaves the axes no room.
_MAX_LEGEND = 16


@dataclass(frozen=True)
class Names:
    """The labels of a list of channels, whose first mode runs fastest."""

    modes: tuple[tuple[str, Array], ...] = ()

    def __len__(self) -> int:
        return math.prod(len(coords) for _, coords in self.modes)

    def __add__(self, other: "Names") -> "Names":
        return Names(self.modes + other.modes)

    def labels(self, index: int) -> list[str]:
        found = []
        for _, coords in self.modes:
            index, place = divmod(index, len(coords))
            found.append(words(coords[place]))
        return found

    def name(self, index: int, separator: str = ", ") -> str:
        pairs = zip(self.modes, self.labels(index))
        return separator.join(f"{dim}={label}" if dim else label for (dim, _), label in pairs)


@dataclass(frozen=True)
class Trace:
    """One response. `values` has a row per output, a column per input, and `x` last."""

    label: str
    x: Array
    values: Array
    rows: Names
    columns: Names
    style: dict[str, Any] = field(default_factory=dict)
    #: Whether it is data that the responses are compared with, which the legend lists once.
    is_overlay: bool = False

    @staticmethod
    def of(label: str, array: xr.DataArray, inputs: Sequence[str], **style: Any) -> "Trace":
        """Read an array whose last axis is the abscissa, after those of the modes `inputs`."""
        modes = [(str(dim), array[dim].values) for dim in array.dims[:-1]]
        rows = Names(tuple(mode for mode in modes if mode[0] not in inputs))
        columns = Names(tuple(mode for mode in modes if mode[0] in inputs))
        x = array[array.dims[-1]].values
        values = array.values.reshape(len(rows), len(columns), len(x), order="F")
        return Trace(label, x, values, rows, columns, style)

    @property
    def count(self) -> int:
        return len(self.rows) * len(self.columns)

    @property
    def is_uniform(self) -> bool:
        """Whether all channels are the same."""
        return bool((self.values == self.values[:1, :1]).all())

    @property
    def channels(self) -> Array:
        return self.values.reshape(self.count, len(self.x), order="F")


def overlay_style(number: int, count: int, width: float = 1.5) -> dict[str, Any]:
    """The look of one of `count` overlaid curves. The first stays visible beneath its equal."""
    if count > 1 and not number:
        return {"linestyle": "-", "linewidth": 2.2 * width, "alpha": 0.45}
    return {"linestyle": DASHES[1 + (number - 1) % 3] if number else "-", "linewidth": width}


@dataclass
class Quantity:
    """What several responses have on one vertical axis, and the panels that show it."""

    name: str
    traces: list[Trace]
    logarithmic: bool = False
    #: Whether zero is special, so that an image of both signs is centred on it.
    signed: bool = True
    layout: str = "lines"
    split: bool = False
    axes: Any = None
    #: References and limits, which are drawn thinly and change no panel.
    guides: list[Trace] = field(default_factory=list)

    def choose(self, layout: str, room: int | None, most_images: int) -> None:
        """Settle the layout, for `room` axes of the caller's or for a new figure."""
        most, sizes = max(t.count for t in self.traces), {t.values.shape[:2] for t in self.traces}
        grid = len(sizes) == 1 and 0 < most <= _MAX_PANELS
        if layout == "auto":
            rows, columns = min(sizes)
            grid = grid and most <= 25 and max(rows, columns) <= 6 and room in (None, most)
            images = room is None or room >= len(self.traces)
            layout = "panels" if grid else "image" if images else "range"
            has_long_legend = grid and most > 2 and most * len(self.traces) > _MAX_LEGEND
            layout = "lines" if most <= MAX_CURVES and not has_long_legend else layout
            # An image has no place for a guide, and channels that share one are best seen together.
            is_crowded = most > 2 and sum(t.count for t in self.traces) > MAX_CURVES
            is_shared = all(guide.is_uniform for guide in self.guides)
            if self.guides and (layout == "image" or (is_crowded and is_shared)):
                layout = "range"
        elif layout == "panels" and not grid:
            raise ValueError(
                f"layout='panels' needs the same 1 to {_MAX_PANELS} channels in each response, "
                f"got (outputs, inputs) of {sorted(sizes)}; use select= or layout='image'"
            )
        elif layout == "lines" and most > _MAX_LINES:
            raise ValueError(
                f"layout='lines' draws at most {_MAX_LINES} channels, got {most}; use select= "
                "or layout='image'"
            )
        self.layout = layout if all(trace.values.size for trace in self.traces) else "lines"
        pieces = sum(len(trace.columns) for trace in self.traces)
        tall = all(len(trace.rows) > 1 for trace in self.traces)
        self.split = room is None and tall and pieces <= most_images

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of panels."""
        if self.layout == "panels":
            return len(self.traces[0].rows), len(self.traces[0].columns)
        count = len(self._images()) if self.layout == "image" else 1
        rows = -(-count // 3)
        return rows, -(-count // rows)

    @property
    def size(self) -> int:
        return len(self._images()) if self.layout == "image" else math.prod(self.shape)

    def _images(self) -> list[tuple[str, Array, Array, Names]]:
        if not self.split:
            return [(t.label, t.x, t.channels, t.rows + t.columns) for t in self.traces]
        return [
            (titled(t.label, t.columns.name(k)), t.x, t.values[:, k], t.rows)
            for t in self.traces
            for k in range(len(t.columns))
        ]

    def draw(self, with_legend: bool) -> list[Any]:
        if self.layout == "image":
            return self._draw_images()
        draw = {"lines": self._lines, "panels": self._panels, "range": self._range}[self.layout]
        artists = [a for number, trace in enumerate(self.traces) for a in draw(number, trace)]
        self._draw_guides()
        for number, axis in enumerate(self.axes):
            if self.logarithmic and any((trace.values > 0).any() for trace in self.traces):
                axis.set_yscale("log", nonpositive="mask")
            axis.grid(alpha=0.3)
            row, column = divmod(number, self.shape[1])
            if not column:
                where = self.traces[0].rows.name(row, "\n") if self.layout == "panels" else ""
                small = {"fontsize": "small"} if where else {}
                axis.set_ylabel(f"{where}\n{self.name}".lstrip("\n"), **LITERAL, **small)
        if with_legend:
            legend(self.axes[self.shape[1] - 1])
        return artists

    def _draw_guides(self) -> None:
        """One line for channels that share it; else one for each, or the outermost of many."""
        named: set[tuple[Any, str]] = set()
        for guide in self.guides:
            rows = np.ma.masked_invalid(guide.channels)
            lines: list[tuple[Any, Array, dict[str, str]]]
            if self.layout == "panels" and guide.count == len(self.axes):
                lines = [(axis, row, {}) for axis, row in zip(self.axes, rows)]
            elif guide.is_uniform:
                lines = [(axis, rows[0], {}) for axis in self.axes]
            elif self.layout == "lines" and guide.count <= MAX_CURVES:
                lines = [(self.axes[0], row, {"color": f"C{k}"}) for k, row in enumerate(rows)]
            else:
                lines = [(a, row, {}) for a in self.axes for row in (rows.min(0), rows.max(0))]
            for axis, row, look in lines:
                label = {} if (axis, guide.label) in named else listed(guide.label)
                axis.plot(guide.x, row, **guide.style | look | label)
                named.add((axis, guide.label))

    def _look(self, number: int, colour: int) -> dict[str, Any]:
        look = overlay_style(number, sum(not trace.is_overlay for trace in self.traces))
        look |= {"marker": "o"} if len(self.traces[number].x) == 1 else {}
        return look | {"color": f"C{colour}"} | self.traces[number].style

    def _lines(self, number: int, trace: Trace) -> list[Any]:
        names, lines, crowded = trace.rows + trace.columns, [], trace.count > MAX_CURVES
        for k, row in enumerate(trace.channels):
            text = f"{trace.count} channels" if crowded else names.name(k)
            look = self._look(number, k if 1 < trace.count <= MAX_CURVES else number)
            look |= {"linewidth": 0.8} if crowded else {}
            text = "" if trace.is_overlay else text
            is_listed = not k or not (crowded or trace.is_overlay)
            look |= listed(titled(trace.label, text)) if is_listed else {}
            lines += self.axes[0].plot(trace.x, row, **look)
        return lines

    def _panels(self, number: int, trace: Trace) -> list[Any]:
        lines = []
        for column, row in np.ndindex(*self.shape[::-1]):
            axis = self.axes[row * self.shape[1] + column]
            look = self._look(number, number) | listed(trace.label)
            lines += axis.plot(trace.x, trace.values[row, column], **look)
        return lines

    def _range(self, number: int, trace: Trace) -> list[Any]:
        values, look = np.ma.masked_invalid(trace.channels), self._look(number, number)
        band = {"color": look["color"], "alpha": 0.2, "lw": 0}
        band |= {"step": "post"} if "drawstyle" in look else {}
        band |= listed(titled(trace.label, f"range of {trace.count} channels"))
        look |= listed(titled(trace.label, "mean"))
        return [
            *self.axes[0].plot(trace.x, values.mean(0), **look),
            self.axes[0].fill_between(trace.x, values.min(0), values.max(0), **band),
        ]

    def _draw_images(self) -> list[Any]:
        from matplotlib.colors import LogNorm, Normalize

        pieces = self._images()
        pooled = [_pooled(values) for _, _, values, _ in pieces]
        finite = np.concatenate([values[np.isfinite(values)] for values, _ in pooled])
        low, high = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
        low, high, cmap = colour_scale(low, high) if self.signed else (low, high, "viridis")
        scale = (LogNorm if self.logarithmic and low > 0 else Normalize)(low, high)
        look, images = {"norm": scale, "cmap": cmap, "rasterized": True}, []
        for axis, (title, x, _, names), (values, group) in zip(self.axes, pieces, pooled):
            # Each sample's cell ends halfway to the next, and none reaches past the first or last.
            edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
            edges = edges if len(x) > 1 else x + np.array([-0.1, 0.1]) * (abs(x[0]) or 1)
            rows = np.minimum(group * np.arange(len(values) + 1), len(names)) - 0.5
            images.append(axis.pcolormesh(edges, rows, values, **look))
            _name_rows(axis, names)
            if title:
                axis.set_title(title, fontsize="medium", **LITERAL)
        self.axes[0].figure.colorbar(images[0], ax=self.axes, aspect=30).set_label(self.name)
        return images


def _pooled(values: Array) -> tuple[Array, int]:
    """Merge more rows than a screen can show into groups, keeping the most unusual of each."""
    group = -(-len(values) // _MAX_IMAGE_ROWS)
    if group == 1:
        return values, 1
    starts = np.arange(0, len(values), group)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    usual = np.median(np.nan_to_num(low + high) / 2, axis=0)
    return np.where(high - usual >= usual - low, high, low), group


def _name_rows(axis: Any, names: Names) -> None:
    from matplotlib.ticker import MaxNLocator

    count, step, coords = len(names), 1, names.modes[0][1] if names.modes else np.zeros(0)
    if (
        16 < count == len(coords)
        and coords.dtype.kind in "iuf"
        and (coords[1:] > coords[:-1]).all()
    ):
        marks = np.array(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(coords[0], coords[-1]))
        marks = marks[(coords[0] <= marks) & (marks <= coords[-1])]
        ticks, labels = np.interp(marks, coords, np.arange(count)), [f"{m:.10g}" for m in marks]
    else:
        # Ticks fall where the faster modes start again, so that they differ in the slower ones.
        for _, faster in names.modes[:-1]:
            step *= len(faster) if count > 16 * step else 1
        ticks = np.arange(0, count, step * -(-count // (16 * step)))
        labels = [", ".join(names.labels(int(k))) for k in ticks]
    axis.set_yticks(ticks, labels, size="small", **LITERAL)
    axis.set_ylabel(", ".join(dim for dim, _ in names.modes if dim), **LITERAL)


def _new_axes(quantities: Sequence[Quantity], interleaved: bool) -> None:
    """Make a figure with a block of panels for each quantity, or with their rows alternating."""
    from matplotlib import pyplot

    rows = [(quantity, row) for quantity in quantities for row in range(quantity.shape[0])]
    rows = sorted(rows, key=lambda pair: pair[1]) if interleaved else rows
    single = 3.6 if len(rows) == 1 else 2.6
    heights = [1.35 if q.layout == "panels" and len(rows) > 2 else single for q, _ in rows]
    widths = [q.shape[1] * (2.3 if q.layout == "panels" else 3.3) for q in quantities]
    size = max(6, *widths) + 1.2, sum(heights) + 0.6
    figure, span = pyplot.figure(figsize=size, layout="constrained"), 1
    for quantity in quantities:
        quantity.axes, span = [], math.lcm(span, quantity.shape[1])
    grid = figure.add_gridspec(len(rows), span, height_ratios=heights)
    for place, (quantity, row) in enumerate(rows):
        columns = quantity.shape[1]
        for column in range(min(columns, quantity.size - row * columns)):
            shared = {"sharex": figure.axes[0]} if figure.axes else {}
            if column and quantity.layout == "panels":
                shared["sharey"] = quantity.axes[-1]
            cell = grid[place, column * span // columns : (column + 1) * span // columns]
            axis = figure.add_subplot(cell, **shared)
            axis.tick_params(labelleft="sharey" not in shared)
            quantity.axes.append(axis)


def draw_quantities(
    quantities: Sequence[Quantity],
    xlabel: str,
    title: str | None,
    layout: Layout,
    ax: Any,
    paired: bool = False,
) -> list[list[Any]]:
    """Draw each quantity beneath the last. `paired` ones are two views of the same channels."""
    as_choice(layout, "layout", get_args(Layout))
    given = None if ax is None else panels(ax, 1, 1, (0, 0))
    for quantity in quantities:
        room = None if given is None else len(given) // len(quantities)
        quantity.choose(layout, room, _MAX_IMAGES // len(quantities))
    interleaved = paired and quantities[0].layout == "panels"
    if given is None:
        _new_axes(quantities, interleaved)
    else:
        require_axes(given, sum(quantity.size for quantity in quantities))
        for quantity in quantities:
            quantity.axes = []
        slots = [(q, k // q.shape[1]) for q in quantities for k in range(q.size)]
        slots = sorted(slots, key=lambda pair: pair[1]) if interleaved else slots
        for (quantity, _), axis in zip(slots, given):
            quantity.axes.append(axis)
    artists = [quantity.draw(not (paired and k)) for k, quantity in enumerate(quantities)]
    for k, quantity in enumerate(quantities):
        columns, last = quantity.shape[1], quantity is quantities[-1]
        for number, axis in enumerate(quantity.axes):
            if last and number + columns >= len(quantity.axes):
                axis.set_xlabel(xlabel)
            elif given is None:
                axis.tick_params(labelbottom=False)
            if quantity.layout == "panels" and number < columns and not (paired and k):
                name = quantity.traces[0].columns.name(number, "\n")
                axis.set_title(name, fontsize="medium", **LITERAL)
    first = quantities[0].axes[0]
    if title and quantities[0].size == 1 and not first.get_title():
        first.set_title(title, **LITERAL)
    elif title and given is None:
        first.figure.suptitle(title, **LITERAL)
    return artists
