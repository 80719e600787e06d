"""Signals over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import as_choice
from mltisys.plotting.channels import Names, Quantity, Trace, draw_quantities
from mltisys.plotting.common import LITERAL, AxesLike, selected, several
from mltisys.plotting.goals import input_limits, references, states_at_limits
from mltisys.plotting.output_frames import (
    MAX_ROWS,
    Runs,
    are_alike,
    are_images,
    count_rows,
    draw_output_frames,
)
from mltisys.plotting.overlays import Overlay, read_overlays
from mltisys.simulation.result import TimeResponse

#: How outputs are arranged: as any channels are, or as snapshots of images.
OutputLayout: TypeAlias = Literal["auto", "lines", "panels", "image", "range", "frames"]

_OVERLAY_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"linestyle": "none", "marker": ".", "markersize": 3, "alpha": 0.45, "zorder": 1.5},
    "reference": {"linestyle": "--", "linewidth": 1.0, "zorder": 2.5},
}


def _in_real_parts(trace: Trace) -> Trace:
    if not np.iscomplexobj(trace.values):
        return trace
    parts = np.concatenate([trace.values.real, trace.values.imag])
    parts[np.isnan(np.concatenate([trace.values] * 2))] = np.nan
    return replace(trace, values=parts, rows=trace.rows + Names((("", np.array(["Re", "Im"])),)))


def _trace(label: str, response: TimeResponse, kind: str, select: Any) -> Trace:
    array = selected(getattr(response(transpose=False), kind), select, partial=True)
    held = response._discrete or (response._held and kind == "inputs")
    style = {"drawstyle": "steps-post"} if held else {}
    return Trace.of(label, array, response._modes[1].as_columns().names, **style)


def _overlay_trace(overlay: Overlay, like: Trace, select: Any) -> Trace:
    """An overlay with the channels of the trace `like`: the same in the run of each input."""
    values = Trace.of("", selected(overlay.whole(), select, partial=True), ()).values
    values = values.astype(np.result_type(values, like.values)).repeat(len(like.columns), axis=1)
    style = _OVERLAY_STYLES[overlay.name]
    if like.count == 1 and not np.iscomplexobj(values):
        style = style | {"color": "0.2"}
    return Trace(overlay.name, overlay.times, values, like.rows, like.columns, style, True)


def _quantity(kind: str, runs: Runs, select: Any, overlays: Sequence[Overlay] = ()) -> Quantity:
    traces = [_trace(*run, kind, select) for run in runs]
    traces += [_overlay_trace(overlay, traces[0], select) for overlay in overlays]
    return Quantity(kind, [_in_real_parts(trace) for trace in traces])


def plot_responses(
    responses: TimeResponse | Sequence[TimeResponse] | Mapping[str, TimeResponse],
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    plot_inputs: bool | None = None,
    ax: AxesLike | None = None,
    layout: OutputLayout = "auto",
    measured: ArrayLike | None = None,
    reference: ArrayLike | Callable[[float], ArrayLike] | None = None,
    times: ArrayLike | None = None,
    goals: bool = True,
) -> list[Any]:
    """Draw the outputs of one response over time, or overlay several.

    A complex channel is drawn as its real and imaginary parts, and an image as its magnitude.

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
    layout : {"auto", "lines", "panels", "image", "range", "frames"}
        ``"auto"`` draws up to ten channels as named lines. Up to 25, with at most six outputs
        and six inputs, get a grid of panels. More become an image over the channels, whose rows
        show the most unusual value of a group if there are over 200. Where `ax` has no room for
        an image of each response, it shows their range and mean. In a new figure, outputs with at
        least six numbered entries along each of two modes are images, and become ``"frames"``: a
        row of snapshots for each response and each input of a step response, up to six rows.
    measured : array_like or DataArray, optional
        Measured outputs, drawn as dots or as a further row of images. An array has the response's
        times last, and a `DataArray` may have its own. NaN marks a gap.
    reference : array_like, DataArray or callable, optional
        What the outputs should follow, as `simulate` takes it, drawn dashed or as a further row.
        Beneath the images of one run comes its difference from `measured`, or else from this.
    times : array_like, optional
        The times of the snapshots; by default four, from the first to the last.
    goals : bool
        Whether a run of `simulate` or `optimal_response` shows its own reference and limits, and in
        a new figure how near its state comes to `state_limits`. Many channels with these are drawn
        as their range. The lines of references and limits are not among the artists returned.

    Returns
    -------
    list of Artist

    See Also
    --------
    plot_states, step_info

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
    overlays = read_overlays(items[0][1], measured, reference)
    limits = input_limits(items, select) if as_choice(goals, "goals", (True, False)) else []
    title = items[0][1].name if len(items) == 1 else None
    if as_choice(layout, "layout", get_args(OutputLayout)) == "auto":
        has_images = ax is None and all(are_images(run, select) for _, run in items)
        has_room = (
            has_images and are_alike(items) and count_rows(items, overlays, select) <= MAX_ROWS
        )
        layout = "frames" if has_room or times is not None else layout
    if layout == "frames":
        artists, strip = draw_output_frames(items, overlays, times, select, ax, bool(plot_inputs))
        if title and ax is None:
            artists[0].figure.suptitle(title, **LITERAL)
        if strip is None:
            return artists
        inputs = [replace(_quantity("inputs", items, select), guides=limits)]
        return artists + draw_quantities(inputs, "time", None, "auto", strip)[0]
    if times is not None:
        raise ValueError(f"times picks snapshots, so it needs layout='frames', got {layout!r}")
    quantities = [_quantity(k, items, select, overlays if k == "outputs" else ()) for k in kinds]
    if goals and reference is None:
        quantities[0].guides = references(items, select)
    if plot_inputs:
        quantities[1].guides = limits
    if goals and ax is None and layout != "image" and (states := states_at_limits(items)):
        quantities.append(states)
    return [a for group in draw_quantities(quantities, "time", title, layout, ax) for a in group]
