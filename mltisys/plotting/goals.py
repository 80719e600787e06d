"""What a run was asked to do, drawn beside what it did: its reference and its limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.plotting.channels import Names, Quantity, Trace, overlay_style
from mltisys.plotting.common import selected
from mltisys.plotting.output_frames import Runs
from mltisys.systems.modes import Modes, axis, labelled

_REFERENCE = {"linestyle": "--", "linewidth": 1.1, "color": "0.15", "zorder": 2.5}
_LIMIT = {"linestyle": ":", "linewidth": 1.4, "color": "0.15", "zorder": 2.5}


def _guide(
    label: str, times: Array, values: Array, modes: Modes, select: Any, **style: Any
) -> Trace:
    """From `values` as (entries, times)."""
    array = selected(labelled(values, [modes, axis("time", times)], label), select, partial=True)
    return Trace.of(label, array, (), **style)


def _distinct(guides: Sequence[Trace]) -> list[Trace]:
    """Without those that an earlier run has too, and those that are nowhere finite."""
    kept: list[Trace] = []
    for own in guides:
        is_known = any(
            np.array_equal(own.values, other.values) and np.array_equal(own.x, other.x)
            for other in kept
        )
        if np.isfinite(own.values).any() and not (is_known or np.iscomplexobj(own.values)):
            kept.append(own)
    return kept


def references(runs: Runs, select: Any) -> list[Trace]:
    """The references of the runs."""
    return _distinct(
        [
            _guide("reference", run.time, wanted.T, run._modes[2], select, **_REFERENCE)
            for _, run in runs
            if (wanted := run._goals.reference) is not None
        ]
    )


def input_limits(runs: Runs, select: Any) -> list[Trace]:
    """The lows and the highs of the runs' inputs, over all their times."""
    ends = np.array([min(run.time[0] for _, run in runs), max(run.time[-1] for _, run in runs)])
    return _distinct(
        [
            _guide("limits", ends, np.outer(side, [1, 1]), run._modes[1], select, **_LIMIT)
            for _, run in runs
            for side in run._goals.limits or ()
        ]
    )


def states_at_limits(runs: Runs) -> Quantity | None:
    """How near the state comes to its limits, if a run has any.

    Under one common bound that is the highest or the lowest state, and else the excess.
    """
    bounds = {run._goals.bound for _, run in runs if run._goals.excess is not None}
    if not bounds:
        return None
    sign, level, name = 1, 0.0, "excess over state limits"
    if len(bounds) == 1 and (bound := bounds.pop()) is not None:
        sign, level = bound
        name = "highest state" if sign > 0 else "lowest state"
    traces = []
    for number, (label, run) in enumerate(runs):
        if (excess := run._goals.excess) is not None:
            # Each run keeps the look that it has in the other panels.
            look = overlay_style(number, len(runs)) | {"color": f"C{number}"}
            values = level + sign * excess[None, None]
            traces.append(Trace(label, run.time, values, Names(), Names(), {"alpha": 1} | look))
    times = traces[0].x[[0, -1]]
    line = Trace("limit", times, np.full((1, 1, 2), level), Names(), Names(), _LIMIT)
    return Quantity(name, traces, guides=[line])
