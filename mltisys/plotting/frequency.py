"""Bode and singular value plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.frequency import FrequencyResponse, frequency_response
from mltisys.plotting.common import (
    DASHES,
    LITERAL,
    MAX_CURVES,
    AxesLike,
    Plottable,
    curves,
    legend,
    listed,
    panels,
    selected,
    several,
)
from mltisys.projection.routes import is_large
from mltisys.systems.operands import require_system


def _responses(data: Any, labels: Sequence[str] | None) -> list[tuple[str, FrequencyResponse]]:
    items = several(data, labels, "data")
    found = [x if isinstance(x, FrequencyResponse) else frequency_response(x) for _, x in items]
    widest = np.unique(np.concatenate([response.omega for response in found]))
    for k, (_, item) in enumerate(items):
        # Systems that are compared cover one range; a discrete one ends at its Nyquist frequency.
        if (
            len(items) > 1
            and item is not found[k]
            and not (item.dt or is_large(require_system(item).A))
        ):
            found[k] = frequency_response(item, widest)
    return [(label, response) for (label, _), response in zip(items, found)]


def _decibels(gains: Array) -> Array:
    return 20 * np.log10(np.where((gains > 0) & np.isfinite(gains), gains, np.nan))


def _finish(axes: Sequence[Any], items: Sequence[tuple[str, FrequencyResponse]]) -> None:
    omega = np.concatenate([response.omega for _, response in items])
    for ax in axes:
        if (omega < 0).any():
            ax.set_xscale(
                "symlog", linthresh=10 ** np.ceil(np.log10(np.abs(omega[omega != 0]).min()))
            )
        elif omega.any():
            ax.set_xscale("log", nonpositive="mask")
        ax.grid(alpha=0.3, which="both")
        ax.margins(x=0)
    axes[-1].set_xlabel("frequency (rad per unit time)")
    legend(axes[0])
    if len(items) == 1 and items[0][1].name:
        axes[0].set_title(items[0][1].name, **LITERAL)


def plot_bode(
    data: Plottable,
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw magnitude and phase over frequency.

    Of more than ten channels, the ten with the highest peaks are drawn, over a band that spans
    the magnitudes of all.

    Parameters
    ----------
    data : MLTISystem or FrequencyResponse, or a sequence or mapping of them
    labels : sequence of str, optional
    select : mapping, optional
        The channels to draw, such as ``{"probe": 0, "heater_in": ["left"]}``.
    ax : a pair of Axes, optional
        With one alone, only the magnitude is drawn.

    Returns
    -------
    list of Artist

    Examples
    --------
    >>> magnitude, phase = mlti.plot_bode(mlti.ss(-1, 1, 1))
    >>> phase.axes.get_ylabel()
    'phase (degrees)'
    """
    items = _responses(data, labels)
    arrays = [selected(response.complex, select).sortby("omega") for _, response in items]
    axes, artists = panels(ax, 2, 1, (6, 2.6), sharex=True)[:2], []
    for number, ((label, _), array) in enumerate(zip(items, arrays)):
        (rows, names), omega, prefix = (
            curves(array),
            array["omega"].values,
            f"{label}: " * bool(label),
        )
        crowded = len(rows) > MAX_CURVES
        if crowded:
            band = _decibels(np.abs(rows).min(0)), _decibels(np.abs(rows).max(0))
            text = listed(
                f"{prefix}range of {len(rows)} channels; lines: the {MAX_CURVES} strongest"
            )
            artists.append(
                axes[0].fill_between(omega, *band, color=f"C{number}", alpha=0.2, **text)
            )
            rows = rows[np.argsort(-np.abs(rows).max(axis=1, initial=0))[:MAX_CURVES]]
        for channel, row in enumerate(rows):
            alone = crowded or len(rows) == 1
            style = {"color": f"C{number if alone else channel}", "lw": 0.7 if crowded else 1.5}
            style["ls"] = DASHES[number % 4]
            text = {} if crowded else listed(prefix + names[channel] if names[channel] else label)
            artists += axes[0].plot(omega, _decibels(np.abs(row)), **style, **text)
            if len(axes) > 1:
                artists += axes[1].plot(omega, np.degrees(np.unwrap(np.angle(row))), **style)
    for axis, quantity in zip(axes, ("magnitude (dB)", "phase (degrees)")):
        axis.set_ylabel(quantity)
    _finish(axes, items)
    return artists


def plot_singular_values(
    data: Plottable, *, labels: Sequence[str] | None = None, ax: AxesLike | None = None
) -> list[Any]:
    """Draw the singular values over frequency; of more than ten, the largest and their range.

    The arguments are those of `plot_bode`, with one Axes.

    Examples
    --------
    >>> len(mlti.plot_singular_values(mlti.ss(-np.diag([1, 2, 3]), 1, 1)))
    3
    """
    items = _responses(data, labels)
    axis, artists = panels(ax, 1, 1, (6, 3.6))[0], []
    for number, (label, response) in enumerate(items):
        values = response.singular_values.sortby("omega")
        omega, rows, colour = values["omega"].values, _decibels(values.values), f"C{number}"
        for rank, row in enumerate(rows if len(rows) <= MAX_CURVES else rows[:1]):
            text = {} if rank else listed(label)
            artists += axis.plot(
                omega, row, color=colour, ls=DASHES[number % 4], lw=0.8 if rank else 1.8, **text
            )
        if len(rows) > MAX_CURVES:
            text = listed(f"{label}: " * bool(label) + f"range of {len(rows)} singular values")
            artists.append(
                axis.fill_between(omega, rows[-1], rows[0], color=colour, alpha=0.2, **text)
            )
    axis.set_ylabel("singular values (dB)")
    _finish([axis], items)
    return artists
