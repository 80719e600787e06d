"""Limits on every entry of the state, and by how much a state breaks them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.errors import warn
from mltisys.simulation.arguments import StateLike
from mltisys.simulation.loops.law import Limits, read_limits, unbounded
from mltisys.systems.modes import Modes
from mltisys.systems.parts import entries_by_part
from mltisys.systems.system import MLTISystem, named_parts
from mltisys.tensors.thin import MAX_RANK

#: The least and the greatest state, or a mapping from the names of parts to such pairs.
StateLimitsLike: TypeAlias = tuple[StateLike | None, StateLike | None] | Mapping[str, Limits]
#: Within this share of the state's size a limit is kept, as far as a solver can tell.
KEPT = 1e-6
#: Passing a limit by this share of the state's size is worth no warning: between two samples a
#: plant may do so.
SLIGHT = 1e-3


class Breach(NamedTuple):
    """The entry that is furthest beyond its limit, or else nearest to it."""

    #: Negative within the limits.
    excess: float
    #: The same beside the size of the entries that share its unit.
    share: float
    entry: int
    #: The largest excess of any entry, whatever its unit.
    most: float


class StateLimits(NamedTuple):
    """The least and the greatest value of each entry; infinite where there is no limit."""

    low: Array
    high: Array
    #: The stretches that have limits and one unit: whole fields, or single states of small parts.
    groups: tuple[slice, ...]
    parts: tuple[tuple[str, Modes], ...]

    def breach(self, state: Array, sizes: Array | float = 0.0) -> Breach:
        """How `state` stands to the limits, where the groups are known to reach these `sizes`."""
        found = []
        for group, known in zip(self.groups, np.broadcast_to(sizes, len(self.groups))):
            excess = np.maximum(state[group] - self.high[group], self.low[group] - state[group])
            entry = int(excess.argmax())
            size = max(np.abs(state[group]).max(), abs(excess[entry]), known) or 1.0
            amount = 0.0 if 0 < excess[entry] <= KEPT * size else float(excess[entry])
            found.append(Breach(amount, amount / size, group.start + entry, amount))
        return max(found, key=lambda own: own.share)._replace(most=max(own.most for own in found))

    def warn_of(self, breach: Breach, time: float) -> None:
        """Warn, unless the `breach` is slight."""
        if breach.share > SLIGHT:
            warn(
                f"the state passes state_limits by {breach.excess:.4g} at t = {time:.6g} and "
                f"{self.place(breach.entry)}; the result's violation has the amount"
            )

    def place(self, entry: int) -> str:
        """An entry of the state in words."""
        for name, modes in self.parts:
            if entry < modes.size:
                indices = np.unravel_index(entry, modes.shape, order="F")
                labels = (i if c is None else c[i] for i, c in zip(indices, modes.coords))
                words = (f"{own:.6g}" if isinstance(own, float) else own for own in labels)
                where = ", ".join(f"{mode}={word}" for mode, word in zip(modes.names, words))
                return where + f" of {name!r}" * (len(self.parts) > 1)
            entry -= modes.size
        raise IndexError(entry)


def _by_part(limits: Any, sys: MLTISystem) -> dict[str, Any] | None:
    """A pair for each part that has limits, if they are given by parts."""
    if isinstance(limits, Mapping):
        entries_by_part(limits, "state_limits", sys)
        return dict(limits)
    is_pair = isinstance(limits, list | tuple) and len(limits) == 2
    if not (is_pair and any(isinstance(side, Mapping) for side in limits)):
        return None
    sides = [own if isinstance(own, Mapping) else dict.fromkeys(sys.parts, own) for own in limits]
    for side in sides:
        entries_by_part(side, "state_limits", sys)
    return {part: (sides[0].get(part), sides[1].get(part)) for part in sys.parts}


def read_state_limits(limits: Any, sys: MLTISystem) -> StateLimits | None:
    """Read limits on the whole state or on its parts; None if they limit nothing."""
    if limits is None:
        return None
    parts, states = tuple(named_parts(sys._parts)), sys._data.states
    if (pairs := _by_part(limits, sys)) is None:
        low, high = unbounded(read_limits(limits, states, "state_limits"), states.size)
    else:
        pieces = [
            unbounded(read_limits(pairs.get(name), modes, f"state_limits[{name!r}]"), modes.size)
            for name, modes in parts
        ]
        low, high = np.hstack([np.zeros((2, 0)), *pieces])
    groups, start = [], 0
    for _, modes in parts:
        is_field = modes.size > MAX_RANK
        width = modes.size if is_field else 1
        groups += [slice(first, first + width) for first in range(start, start + modes.size, width)]
        start += modes.size
    is_limited = np.isfinite(low) | np.isfinite(high)
    groups = [group for group in groups if is_limited[group].any()]
    return StateLimits(low, high, tuple(groups), parts) if groups else None
