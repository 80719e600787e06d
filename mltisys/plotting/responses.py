"""Signals over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import as_choice
from mltisys.plotting.common import (
    DASHES,
    LITERAL,
    MAX_CURVES,
    AxesLike,
    curves,
    legend,
    listed,
    panels,
    require_axes,
    selected,
    several,
)
from mltisys.simulation.result import TimeResponse


def _draw(ax: Any, array: xr.DataArray, label: str, number: int, discrete: bool) -> list[Any]:
    """Draw one response's channels; colour tells channels apart, and dashes responses."""
    rows, names = curves(array)
    if np.iscomplexobj(rows):
        rows = np.concatenate([rows.real, rows.imag])
        names = [f"{part} {name}".strip() for part in ("Re", "Im") for name in names]
    time, prefix = array["time"].values, f"{label}: " if label else ""
    style = {"drawstyle": "steps-post" if discrete else "default"}
    if len(rows) > MAX_CURVES:
        colour, step = f"C{number}", "post" if discrete else None
        text = listed(f"{prefix}range of {len(rows)} channels")
        band = ax.fill_between(
            time, rows.min(0), rows.max(0), color=colour, alpha=0.25, step=step, **text
        )
        return [
            *ax.plot(time, rows.mean(0), color=colour, **style, **listed(f"{prefix}mean")),
            band,
        ]
    lines = []
    for channel, (row, name) in enumerate(zip(rows, names)):
        alone = len(rows) == 1
        look = {
            "color": f"C{number if alone else channel}",
            "ls": DASHES[number % 4],
        }
        lines += ax.plot(time, row, **style, **look, **listed(prefix + name if name else label))
    return lines


def plot_responses(
    responses: TimeResponse | Sequence[TimeResponse] | Mapping[str, TimeResponse],
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    plot_inputs: bool | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw the outputs of one response over time, or overlay several.

    More than ten channels are drawn as their range and mean. A complex channel is drawn as its
    real and imaginary parts.

    Parameters
    ----------
    responses : TimeResponse, or a sequence or mapping of them
        A mapping's keys are the labels.
    labels : sequence of str, optional
    select : mapping, optional
        The channels to draw, such as ``{"probe": ["left"], "heater_in": 0}``.
    plot_inputs : bool, optional
        Whether a second panel shows the inputs. By default it does if they vary and there is
        room for it.
    ax : Axes or a pair of them, optional

    Returns
    -------
    list of Artist

    Examples
    --------
    >>> runs = {f"gain {k}": mlti.step_response(mlti.feedback(mlti.ss(0, k, 1)), 5) for k in (1, 3)}
    >>> [line.get_label() for line in mlti.plot_responses(runs)]
    ['gain 1', 'gain 3']
    """
    items = several(responses, labels, "responses")
    if not all(isinstance(response, TimeResponse) for _, response in items):
        raise TypeError("responses must be time responses, such as step_response returns")
    if as_choice(plot_inputs, "plot_inputs", (None, True, False)) is None:
        histories = (response._record.inputs for _, response in items)
        varying = any(u.strides[0] and (u != u[:1]).any() for u in histories)
        plot_inputs = varying and (ax is None or np.asarray(ax).size > 1)
    kinds = ("outputs", "inputs") if plot_inputs else ("outputs",)
    arrays = [[getattr(response, kind) for _, response in items] for kind in kinds]
    known = {dim for row in arrays for array in row for dim in array.dims}
    selected(arrays[0][0], select and {k: v for k, v in dict(select).items() if k not in known})
    arrays = [[selected(array, select, partial=True) for array in row] for row in arrays]
    axes, artists = panels(ax, len(kinds), 1, (6, 3.6 if len(kinds) == 1 else 2.6), sharex=True), []
    require_axes(axes, len(kinds))
    for axis, kind, row in zip(axes, kinds, arrays):
        for number, ((label, response), array) in enumerate(zip(items, row)):
            artists += _draw(
                axis,
                array,
                label,
                number,
                response._discrete or (response._held and kind == "inputs"),
            )
        axis.set_ylabel(kind)
        axis.grid(alpha=0.3)
        legend(axis)
    axes[len(kinds) - 1].set_xlabel("time")
    if len(items) == 1 and items[0][1].name:
        axes[0].set_title(items[0][1].name, **LITERAL)
    return artists
