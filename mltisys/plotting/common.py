"""Axes, literal text and selection by label, for all plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from mltisys._checks import Array
from mltisys.errors import ShapeError, abridged

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
else:
    # Matplotlib is imported on first use, but annotations must evaluate before that.
    Axes = Colormap = Any

#: Matplotlib axes, or a sequence or array of them.
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array
#: A colour map or its name.
ColormapLike: TypeAlias = str | Colormap
#: What a plot draws: one system, result or array, a list of them, or a mapping from labels.
Plottable: TypeAlias = object

#: Users' labels appear as typed: a dollar sign does not start mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: More curves than there are colours are summarized.
MAX_CURVES = 10
#: The line styles that tell overlaid responses apart.
DASHES = ("-", "--", ":", "-.")


def panels(ax: Any, rows: int, cols: int, size: tuple[float, float], **shared: Any) -> list[Any]:
    """The axes to draw on: those given, or a new grid whose panels have this `size`."""
    if ax is None:
        from matplotlib import pyplot

        figsize = (size[0] * cols + 1.2, size[1] * rows + 0.6)
        _, ax = pyplot.subplots(rows, cols, figsize=figsize, layout="constrained", **shared)
    axes = list(np.ravel(ax))
    if not all(hasattr(one, "plot") and hasattr(one, "figure") for one in axes):
        raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")
    return axes


def require_axes(axes: Sequence[Any], count: int) -> None:
    """Raise unless there are `count` axes at least."""
    if len(axes) < count:
        raise ValueError(f"ax must hold {count} axes, one per panel, got {len(axes)}")


def legend(ax: Any) -> None:
    """List the labelled artists; ours count even if their label starts with an underscore."""
    handles = [
        a
        for a in (*ax.lines, *ax.collections)
        if a.get_gid() == "mltisys" or a.get_label()[:1] not in "_"
    ]
    if len(handles) < 1:
        return
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(handles) > 6 else {}
    box = ax.legend(
        handles, ["."] * len(handles), fontsize="small", ncols=1 + len(handles) // 17, **beside
    )
    for text, handle in zip(box.get_texts(), handles):
        text.set(text=handle.get_label(), **LITERAL)


def listed(label: str) -> dict[str, str]:
    """The artist properties that put `label` in the legend, if there is one."""
    return {"label": label, "gid": "mltisys"} if label else {}


def titled(label: str, text: str) -> str:
    """The `text` after the `label` of a response, where there are both."""
    return ": ".join(filter(None, (label, text)))


def words(value: Any) -> str:
    """A coordinate as text."""
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


def entry_name(array: xr.DataArray, position: Mapping[Any, Any]) -> str:
    """Name the entry at these indices by its labels."""
    return ", ".join(f"{dim}={words(array[dim].values[i])}" for dim, i in position.items())


def _picked(coords: Array, wanted: Any) -> Any:
    """The places of labels among real coordinates in any order; a slice takes what lies between."""
    values = coords.astype(float)
    if isinstance(wanted, slice):
        start, stop = wanted.start, wanted.stop
        if len(values) > 1 and (np.diff(values) < 0).all():
            start, stop = stop, start
        low, high = -np.inf if start is None else start, np.inf if stop is None else stop
        low, high = sorted(np.array([low, high], float).astype(coords.dtype))
        return np.flatnonzero((low <= coords) & (coords <= high))[:: wanted.step]
    (count,) = (labels := np.atleast_1d(wanted)).shape
    places = np.array([np.abs(values - label).argmin() for label in labels], int)
    gap = max(np.diff(np.sort(values)).max(initial=0), 1e-6 * np.abs(values).max())
    if count and not np.abs(values[places] - labels).max() <= gap:
        raise KeyError(wanted)
    return places


def selected(
    array: xr.DataArray, select: Mapping[str, Any] | None, partial: bool = False
) -> xr.DataArray:
    """Pick by label, keeping each dimension. Real coordinates pick the nearest in range."""
    if not (select is None or isinstance(select, Mapping)):
        raise TypeError(f"select must map mode names to labels, got {select!r}")
    for dim, wanted in (select or {}).items():
        if dim not in array.dims:
            if partial:
                continue
            raise ShapeError(f"select names {dim!r}, but the modes are {array.dims}")
        coords = array[dim].values
        array = array.assign_coords({dim: coords})
        try:
            if coords.dtype.kind == "f":
                array = array.isel({dim: _picked(coords, wanted)})
            else:
                array = array.sel({dim: wanted if isinstance(wanted, slice) else np.ravel(wanted)})
        except (KeyError, TypeError, ValueError, OverflowError):
            raise ValueError(
                f"select[{dim!r}] must be among {abridged(coords)}, got {wanted!r}"
            ) from None
    return array


def colour_scale(low: float, high: float) -> tuple[float, float, str]:
    """The ends and colours of a scale; one for values of both signs is centred on zero."""
    if min(-low, high) > 0.05 * (high - low):
        return -max(-low, high), max(-low, high), "RdBu_r"
    return low, high, "viridis"


def whole_ticks(axis: Any) -> None:
    """Keep automatic ticks at whole numbers. Ticks that the caller has arranged stay."""
    from matplotlib.ticker import MaxNLocator

    if isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)


def symmetric_log(ax: Any, side: str, linear: float, width: float = 1) -> None:
    """Make an axis logarithmic for both signs beyond the power of ten above `linear`.

    Each half of the linear part is as wide as `width` decades. The axis's label says so.
    """
    threshold = 10.0 ** np.ceil(np.log10(linear) - 1e-9)
    getattr(ax, f"set_{side}scale")("symlog", linthresh=threshold, linscale=width)
    axis = getattr(ax, f"{side}axis")
    axis.get_major_locator().set_params(numticks=6)
    if name := axis.get_label_text().split("\n")[0]:
        axis.set_label_text(f"{name}\nlogarithmic beyond \N{PLUS-MINUS SIGN}{threshold:g}")


def several(items: Any, labels: Sequence[str] | None, name: str) -> list[tuple[str, Any]]:
    """Read one item, a list of them or a mapping from labels, as labelled items."""
    if isinstance(items, Mapping):
        labels, items = labels or list(items), list(items.values())
    items = list(items) if isinstance(items, list | tuple) else [items]
    if not items:
        raise ValueError(f"{name} must hold something to plot")
    if labels is None and len(items) == 1:
        labels = [""]
    elif labels is None:
        names = [getattr(item, "name", None) or "" for item in items]
        distinct = len(set(names)) == len(items) and all(names)
        labels = names if distinct else [f"#{k + 1}" for k in range(len(items))]
    labels = [labels] if isinstance(labels, str) else labels
    if not hasattr(labels, "__len__") or len(labels) != len(items):
        raise ValueError(f"labels must have {len(items)} entries, one for each of {name}")
    return [(str(label), item) for label, item in zip(labels, items)]


def finish_decay(axis: Any, counted: str, quantity: str) -> None:
    """Label a panel in which a `quantity` falls by decades over a count."""
    if axis.dataLim.ymax > 0:
        axis.set_yscale("log", nonpositive="mask")
    whole_ticks(axis.xaxis)
    axis.set(xlabel=counted, ylabel=quantity)
    axis.grid(alpha=0.3)
    legend(axis)
