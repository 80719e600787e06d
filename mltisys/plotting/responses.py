"""Signals over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mltisys._checks import as_choice
from mltisys.plotting.channels import Layout, Names, Quantity, Trace, draw_quantities
from mltisys.plotting.common import AxesLike, selected, several
from mltisys.simulation.result import TimeResponse


def _trace(label: str, response: TimeResponse, kind: str, select: Any) -> Trace:
    array = selected(getattr(response(transpose=False), kind), select, partial=True)
    held = response._discrete or (response._held and kind == "inputs")
    style = {"drawstyle": "steps-post"} if held else {}
    trace = Trace.of(label, array, response._modes[1].as_columns().names, **style)
    if not np.iscomplexobj(trace.values):
        return trace
    parts = np.concatenate([trace.values.real, trace.values.imag])
    return replace(trace, values=parts, rows=trace.rows + Names((("", np.array(["Re", "Im"])),)))


def plot_responses(
    responses: TimeResponse | Sequence[TimeResponse] | Mapping[str, TimeResponse],
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    plot_inputs: bool | None = None,
    ax: AxesLike | None = None,
    layout: Layout = "auto",
) -> list[Any]:
    """Draw the outputs of one response over time, or overlay several.

    A complex channel is drawn as its real and imaginary parts.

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
        Or one for each panel or image, row by row.
    layout : {"auto", "lines", "panels", "image", "range"}
        ``"auto"`` draws up to ten channels as named lines. Up to 25, with at most six outputs
        and six inputs, get a grid of panels. More become an image over the channels, whose rows
        show the most unusual value of a group if there are over 200. Where `ax` has no room for
        an image of each response, it shows their range and mean.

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
    known = {dim for _, run in items for kind in kinds for dim in getattr(run, kind).dims}
    unknown = select and {k: v for k, v in dict(select).items() if k not in known}
    selected(items[0][1].outputs, unknown)
    quantities = [Quantity(kind, [_trace(*item, kind, select) for item in items]) for kind in kinds]
    title = items[0][1].name if len(items) == 1 else None
    return [a for group in draw_quantities(quantities, "time", title, layout, ax) for a in group]
