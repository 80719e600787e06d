"""The Nyquist plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_positive, as_real_vector
from mltisys._options import require_fit
from mltisys.analysis.frequency import FrequencyResponse, frequency_response
from mltisys.analysis.margins.contour import loci, nyquist_curves
from mltisys.analysis.margins.loops import channels, require_few
from mltisys.analysis.margins.response import response_of
from mltisys.errors import ShapeError
from mltisys.kernels.columns import selection
from mltisys.plotting.common import (
    LITERAL,
    AxesLike,
    Plottable,
    legend,
    listed,
    panels,
    selected,
    several,
)
from mltisys.systems.connections.interconnect import require_match
from mltisys.systems.modes import Modes, labelled
from mltisys.systems.operands import require_system
from mltisys.systems.reduced import on_fewest_states

#: The ring that holds the rest of the plane reaches this multiple of the radius that is to scale.
_RING = 1.35


def _chosen(outputs: Modes, inputs: Modes, select: Mapping[str, Any] | None) -> list[Array]:
    """The indices of the selected outputs and inputs, which must make loops."""
    sides = outputs, inputs.as_columns()
    require_fit((outputs.size + inputs.size,), float, "the list of channels")
    arrays = [labelled(np.arange(modes.size), [modes], "index") for modes in sides]
    rows, columns = (selected(a, select, partial=True).values.ravel("F") for a in arrays)
    names = (*sides[0].names, *sides[1].names)
    if unknown := [name for name in select or () if name not in names]:
        raise ShapeError(f"select names {unknown[0]!r}, but the modes are {names}")
    if len(rows) != len(columns) or not len(rows):
        raise ShapeError(
            f"a loop needs as many outputs as inputs, and at least one; got {len(rows)} and "
            f"{len(columns)}. Choose channels with select=, from the modes {names}"
        )
    if not select:
        require_match(outputs, inputs, "the outputs and the inputs of a loop")
    require_few(len(rows), "data")
    return [rows, columns]


def _curves(item: Any, omega: Array | None, select: Mapping[str, Any] | None) -> tuple[Array, bool]:
    """A column per locus by rising frequency, and whether the mirror image belongs to it."""
    if isinstance(item, FrequencyResponse):
        rows, columns = _chosen(*item._channels, select)
        values = item._values[np.ix_(rows, columns, np.argsort(item.omega))]
        return loci(values.transpose(2, 0, 1)), False
    sys = require_system(item, "data")
    rows, columns = _chosen(sys._data.outputs, sys._data.inputs, select)
    left, right = selection(sys.noutputs, rows).T, selection(sys.ninputs, columns)
    if omega is not None:
        curves = _curves(frequency_response(sys, omega), None, select)[0]
    else:
        curves = nyquist_curves(response_of(channels(on_fewest_states(sys), left, right), False))
    return curves, sys.dtype.kind == "f"


def _compressed(values: Array, radius: float) -> Array:
    """Move what lies beyond `radius` into the ring, keeping angles and the order of sizes."""
    sizes = np.maximum(np.abs(values), radius)
    excess = np.log(sizes / radius)
    return values * (radius / sizes * (1 + (_RING - 1) * excess / (excess + 2)))


def _arrows(axis: Any, curve: Array, colour: str, places: Sequence[float]) -> list[Any]:
    """Arrowheads at these fractions of the length of a curve."""
    lengths = np.cumsum(np.nan_to_num(np.abs(np.diff(curve))))
    if not (lengths.size and lengths[-1] > 1e-9 * np.nanmax(np.abs(curve))):
        return []
    style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
    arrows = []
    for k in np.searchsorted(lengths, lengths[-1] * np.array(places)):
        step = curve[k + 1] - curve[k]
        tip = curve[k] + step / 2
        tail = tip - 1e-3 * lengths[-1] * step / abs(step)
        ends = (tip.real, tip.imag), (tail.real, tail.imag)
        arrows.append(axis.annotate("", *ends, arrowprops=style))
    return arrows


def _ring(axis: Any, radius: float) -> list[Any]:
    from matplotlib.patches import Annulus

    ring = Annulus((0, 0), _RING * radius, (_RING - 1) * radius, color="0.93", lw=0, zorder=0)
    note = f"shaded: gains from {radius:g} to infinity, not to scale"
    # As a plain artist the ring does not widen the view.
    return [
        axis.add_artist(ring),
        axis.text(0.01, 0.01, note, transform=axis.transAxes, fontsize="x-small", color="0.35"),
    ]


def plot_nyquist(
    data: Plottable,
    omega: ArrayLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    unit_circle: bool = False,
    max_curve_magnitude: float | None = 3.0,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw the Nyquist curve of a loop, with the point -1 and arrows towards rising frequency.

    The closed loop is stable if the curve circles -1 counterclockwise once for each unstable pole
    of the open loop. Poles on the boundary are passed so that they count as stable. Of several
    loops the eigenvalues are drawn, whose turns add up. A real system's mirror image is dashed.

    Parameters
    ----------
    data : MLTISystem or FrequencyResponse, or a sequence or mapping of them
    omega : array_like, optional
        Draw systems at these frequencies only, instead of along the whole contour.
    labels : sequence of str, optional
    select : mapping, optional
        The channels that make the loop, such as ``{"probe": 0, "heater_in": "left"}``. The
        others are left open.
    unit_circle : bool
        Whether to draw the circle of gain 1.
    max_curve_magnitude : float or None
        Larger gains are compressed into a shaded ring, so that the whole curve and the
        neighbourhood of -1 show together. It must exceed 1; None draws everything to scale.
    ax : Axes, optional

    Returns
    -------
    list of Artist
        The curves first, each followed by its mirror image if it has one.

    See Also
    --------
    margin, plot_bode

    Examples
    --------
    >>> curve, mirror, *_ = mlti.plot_nyquist(mlti.ss(-1, 1, 2))
    >>> curve.get_xydata()[0].round(10)
    array([2., 0.])
    """
    items, radius = several(data, labels, "data"), max_curve_magnitude
    as_choice(unit_circle, "unit_circle", (True, False))
    if radius is not None and (radius := as_positive(radius, "max_curve_magnitude")) <= 1:
        raise ValueError(f"max_curve_magnitude must exceed 1, or be None; got {radius}")
    grid = None if omega is None else as_real_vector(omega, "omega")
    if grid is not None and not grid.size:
        raise ShapeError("omega must hold at least one frequency, or be left out")
    found = [_curves(item, grid, select) for _, item in items]
    axis, lines, marks = panels(ax, 1, 1, (4.6, 4.6))[0], [], []
    for (label, _), (curves, mirrored) in zip(items, found):
        colour = None
        for k, curve in enumerate((curves if radius is None else _compressed(curves, radius)).T):
            text, dot = {} if k else listed(label), "o" if (curve == curve[0]).all() else ""
            lines += axis.plot(curve.real, curve.imag, color=colour, lw=1.5, marker=dot, **text)
            colour = lines[-1].get_color()
            marks += _arrows(axis, curve, colour, (0.35, 0.8))
            if mirrored:
                lines += axis.plot(curve.real, -curve.imag, color=colour, lw=0.8, ls="--")
                marks += _arrows(axis, curve[::-1].conj(), colour, (0.5,))
    if radius is not None and any((np.abs(curves) > radius).any() for curves, _ in found):
        marks += _ring(axis, radius)
    if unit_circle:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        marks += axis.plot(circle.real, circle.imag, color="0.4", lw=0.8, ls=":")
    marks += axis.plot(-1, 0, "+", color="red", ms=11, mew=1.8, zorder=3)
    axis.set(xlabel="real part", ylabel="imaginary part")
    axis.set_aspect("equal", adjustable="datalim")
    axis.margins(0.08)
    axis.grid(alpha=0.3)
    legend(axis)
    if len(items) == 1 and (name := getattr(items[0][1], "name", None)) and name[:4] != "sys[":
        axis.set_title(name, **LITERAL)
    return lines + marks
