"""States and operators as fields: snapshots and animations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_count, as_positive, as_real_vector
from mltisys.errors import ShapeError
from mltisys.plotting.common import (
    LITERAL,
    entry_name,
    legend,
    listed,
    panels,
    require_axes,
    selected,
    words,
)
from mltisys.simulation.response import TimeResponse
from mltisys.systems.modes import Modes, axis, labelled
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.product import applied

_MAX_PANELS = 20


class _Frames:
    """Fields of at most two modes along a last axis, and the one scale that they share."""

    def __init__(
        self, array: xr.DataArray, label: str, cmap: Any, limits: Any, sliced: Sequence[str] = ()
    ) -> None:
        if not array.size:
            raise ValueError(f"there is no {label} to draw: it is empty")
        if np.iscomplexobj(array.values):
            array, label = abs(array), f"|{label}|"
        modes = array.dims[:-1]
        shown = [d for d in modes if array.sizes[d] > 1 and d not in sliced][:2] or list(modes[:1])
        sizes = np.abs(array.values[..., :1] if array.values[..., 0].any() else array.values)
        peak = dict(zip(array.dims, np.unravel_index(sizes.argmax(), sizes.shape)))
        cut = {dim: int(peak[dim]) for dim in modes if dim not in shown}
        where = entry_name(
            array, {d: i for d, i in cut.items() if d in array.coords or array.sizes[d] > 1}
        )
        self.array, self.label = array.isel(cut), f"{label} at {where}" if where else label
        self.low, self.high = float(self.array.min()), float(self.array.max())
        self.clipped = False
        if limits is not None:
            bounds = as_real_vector(limits, "limits")
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise ValueError(f"limits must be a pair (low, high), got {limits!r}")
            self.clipped = self.low < bounds[0] or self.high > bounds[1]
            self.low, self.high = bounds
        two_sided = min(-self.low, self.high) > 0.05 * (self.high - self.low)
        if two_sided and limits is None:
            self.high = max(-self.low, self.high)
            self.low = -self.high
        self.cmap = cmap or ("RdBu_r" if two_sided else "viridis")

    @property
    def is_image(self) -> bool:
        return self.array.ndim == 3

    def _positions(self, ax_axis: Any, mode: int) -> Array:
        """Label one axis, and return where the entries go along it."""
        dim = self.array.dims[mode]
        coords = self.array[dim].values
        ax_axis.set_label_text(str(dim), **LITERAL)
        if coords.dtype.kind in "iuf":
            steps = np.diff(coords.astype(float))
            if (steps > 0).all() or (steps < 0).all():
                if coords.dtype.kind != "f":
                    ax_axis.get_major_locator().set_params(integer=True)
                return coords
        ticks = np.arange(len(coords))[:: -(-len(coords) // 12)]
        ax_axis.set_ticks(ticks, [words(label) for label in coords[ticks]], **LITERAL)
        return np.arange(len(coords))

    def values(self, frame: int) -> Array:
        return self.array.values[..., frame].T

    def draw(self, ax: Any, frame: int, **style: Any) -> Any:
        x = self._positions(ax.xaxis, 0)
        if self.is_image:
            scale = {"vmin": self.low, "vmax": self.high, "cmap": self.cmap}
            y = self._positions(ax.yaxis, 1)
            return ax.pcolormesh(x, y, self.values(frame), shading="nearest", **scale)
        margin = 0.05 * (self.high - self.low) or 1.0
        ax.set_ylim(self.low - margin, self.high + margin)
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
            axis.set_title(title, **LITERAL)
            if ax is None:
                axis.label_outer()
        for spare in axes[count:] if ax is None else ():
            spare.set_visible(False)
        self.add_colourbar(images[0], axes[:count])
        return images


def _state_frames(
    response: TimeResponse,
    frames: Array,
    part: str | None,
    select: Mapping[str, Any] | None,
    cmap: Any,
    limits: Any,
) -> _Frames:
    if part is None and len(response._parts) > 1:
        part = max(response._parts, key=lambda named: named[1].size)[0]
    states = response.states if part is None else response.states_of(part)
    if states is None:
        raise ValueError(
            "the states were not kept; simulate with keep_states=True, at fewer times if need be"
        )
    per_input = response._modes[1].as_columns().names
    return _Frames(
        selected(states.isel(time=frames), select), part or "state", cmap, limits, per_input
    )


def _times_of(response: Any) -> Array:
    if not isinstance(response, TimeResponse):
        raise TypeError(f"response must be a time response, got {type(response).__name__}")
    return response.time


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def plot_states(
    response: TimeResponse,
    times: ArrayLike | None = None,
    *,
    part: str | None = None,
    select: Mapping[str, Any] | None = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> list[Any]:
    """Draw snapshots of the state on one colour scale, with axes from its labels.

    One mode gives curves and two give images. Further modes, and the inputs of a step or impulse
    response, are cut where the first snapshot is largest, unless `select` says where. A complex
    state is drawn as its magnitude.

    Parameters
    ----------
    response : TimeResponse
    times : array_like, optional
        The nearest time points are shown; by default four, from the first to the last.
    part : str, optional
        The part of a joint state; by default the largest.
    select : mapping, optional
        Labels to cut at, such as ``{"z": 0.5}``.
    cmap : str or Colormap, optional
    limits : (float, float), optional
        The ends of the scale, to give several plots the same one.
    ax : sequence of Axes, optional
        One per image, or one for all curves.

    Returns
    -------
    list of Artist

    Examples
    --------
    >>> plate = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), 1, 1)
    >>> images = mlti.initial_response(plate, [0, 1], 5).plot_states()
    >>> [image.axes.get_title() for image in images]
    ['t = 0', 't = 1']
    """
    grid = _times_of(response)
    frames = _spread(len(grid), 4)
    if times is not None:
        wanted, slack = as_real_vector(times, "times"), 1e-9 * np.abs(grid).max()
        if not 0 < len(wanted) <= _MAX_PANELS:
            raise ValueError(f"times must hold 1 to {_MAX_PANELS} times; animate shows more")
        if wanted.min() < grid[0] - slack or wanted.max() > grid[-1] + slack:
            raise ValueError(f"times must lie between {grid[0]:g} and {grid[-1]:g}, got {wanted}")
        frames = np.abs(grid[:, None] - wanted).argmin(axis=0)
    titles = [f"t = {words(time)}" for time in grid[frames]]
    return _state_frames(response, frames, part, select, cmap, limits).draw_all(titles, ax)


def animate(
    response: TimeResponse,
    *,
    frames: int = 100,
    fps: float = 20,
    part: str | None = None,
    select: Mapping[str, Any] | None = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """Animate the state, as `plot_states` draws it.

    Parameters
    ----------
    frames : int
        The most time points to show, evenly picked.
    fps : float
        Frames per second.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Its ``save("run.gif", writer="pillow")`` writes a GIF, and ``to_jshtml()`` plays in a
        notebook.

    Examples
    --------
    >>> plate = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), 1, 1)
    >>> movie = mlti.initial_response(plate, [0, 1], 5).animate()
    >>> movie.to_jshtml().count("image/png")
    2
    """
    from matplotlib.animation import FuncAnimation

    grid, interval = _times_of(response), 1000 / as_positive(fps, "fps")
    picked = _spread(len(grid), min(len(grid), as_count(frames, "frames", 1)))
    fields = _state_frames(response, picked, part, select, cmap, limits)
    axis = panels(ax, 1, 1, (4, 3.4))[0]
    artist = fields.draw(axis, 0)
    fields.add_colourbar(artist, [axis])

    def show(frame: int) -> list[Any]:
        (artist.set_array if fields.is_image else artist.set_ydata)(fields.values(frame))
        return [artist, axis.set_title(f"t = {words(grid[picked[frame]])}")]

    show(0)
    return FuncAnimation(axis.figure, show, frames=len(picked), interval=interval)


def _sides(operator: PairedTensor, sys: MLTISystem | None) -> tuple[bool, Modes, Modes]:
    """Whether the rows are the fields, then the modes of a field and of the list of them."""
    rows, cols = operator.row_shape, operator.col_shape
    if sys is None:
        by_row = operator._size[1] > operator._size[0]
        field, other = (cols, rows) if by_row else (rows, cols)
        return (
            by_row,
            Modes.default("mode", field),
            Modes.default("row" if by_row else "column", other),
        )
    x, u, y = require_system(sys)._data[4:]
    # A gain maps the state to inputs, and an estimator gain maps outputs to it.
    row_side = (y,) if operator is sys.C else (u, y)
    col_side = (u,) if operator is sys.B else (y, u)
    for by_row, field, other, options in (
        (True, cols, rows, row_side),
        (False, rows, cols, (*col_side, x)),
    ):
        for modes in options:
            if fits_shape(field, x.shape) and fits_shape(other, modes.shape):
                return by_row, x, modes if by_row else modes.as_columns()
    raise ShapeError(
        f"operator must map the state {x.shape} to or from the inputs, outputs or state of sys, "
        f"got rows {rows} and columns {cols}"
    )


def plot_operator(
    operator: Any,
    sys: MLTISystem | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> list[Any]:
    """Draw an operator as fields: a gain or C by rows, and B, A or an estimator gain by columns.

    Parameters
    ----------
    operator : PairedTensor
    sys : MLTISystem, optional
        Supplies the labels.
    select : mapping, optional
        Labels that pick the fields or cut them; column modes end in ``_in``. Of more than 20
        fields, 20 evenly spread ones are drawn.
    cmap, limits, ax
        As for `plot_states`.

    Examples
    --------
    >>> B = mlti.from_columns([np.eye(3, 4), np.ones((3, 4))])
    >>> plant = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), B, 1, inputs={"heater": ["a", "b"]})
    >>> images = mlti.plot_operator(mlti.lqr(plant, 1, 1).K, plant)
    >>> [image.axes.get_title() for image in images]
    ['heater=a', 'heater=b']
    """
    tensor = read_tensor(operator, "operator")
    by_row, field, other = _sides(tensor, sys)
    if not min(tensor._size):
        raise ValueError("there is no operator to draw: it is empty")
    numbers = labelled(np.arange(other.size), [other], "number")
    numbers = numbers.assign_coords({dim: numbers[dim].values for dim in numbers.dims})
    # Where a mode belongs to both sides, its label picks fields rather than cutting them.
    cuts = select and {dim: label for dim, label in dict(select).items() if dim not in numbers.dims}
    chosen = selected(numbers, select, partial=True).values.ravel(order="F")
    label = (
        f"entry ({_MAX_PANELS} of {len(chosen)} fields)" if len(chosen) > _MAX_PANELS else "entry"
    )
    chosen = chosen[_spread(len(chosen), min(len(chosen), _MAX_PANELS))]
    units = np.zeros((other.size, len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1
    values = applied(tensor.T if by_row else tensor, units)
    array = labelled(values, [field, axis("time", chosen)], "entry")
    places = (np.unravel_index(k, other.shape, order="F") for k in chosen)
    titles = [entry_name(numbers, dict(zip(other.names, place))) for place in places]
    return _Frames(selected(array, cuts), label, cmap, limits).draw_all(titles, ax)
