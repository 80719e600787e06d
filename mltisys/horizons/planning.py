"""The best plan under limits. Only the limits that a plan breaks enter the quadratic program.

Limits on the state are soft. At each step a slack lets a group of entries pass them, at a price so
high that it is paid only where nothing else helps.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.horizons.arguments import AllLimits
from mltisys.horizons.nearest import AIM, FINE_AIM, nearest
from mltisys.horizons.program import Program
from mltisys.kernels.columns import fro, selection
from mltisys.projection.reduction import Reduction
from mltisys.simulation.loops.state_limits import KEPT

#: Beside the size of its signal, a limit may be passed by this much without being added.
_NEGLIGIBLE = 1e-9
#: What a slack allows for a unit of cost, beside what the inputs can do for that. The later values
#: are tried while a slack is used and they make it clearly smaller.
_SOFTNESS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
#: Where much slack is needed, rounding may defeat all of those. These are then tried in turn.
_SOFTER = (1e-3, 1e-2, 1e-1)
#: A higher price is of no use below this effort, or if it leaves this share of the violation.
_HOPELESS, _NO_GAIN = 1e-2, 0.999
#: A signal below this share of what pulls at it rests at a limit of zero, and shows only errors.
_PINNED = 1e-4
#: A field is searched in so many stretches. The worst entry of each is added, if it is beyond its
#: limit by this share of the worst of all: several hot spots then take one round.
_STRETCHES, _NOTABLE = 24, 0.3
#: So many numbers are held of whole states at a time, and of rows for later plans.
_AT_A_TIME = 2**22


class Limit(NamedTuple):
    """The high (`sign` 1) or low (-1) limit of one entry after one step."""

    step: int
    #: Counts through the inputs, their changes, and then the plant's state.
    entry: int
    sign: int
    #: For the state, the number of the entry's group.
    group: int = -1


class Situation(NamedTuple):
    """What one plan starts from."""

    #: The small state and the input before, and the inputs' feedforward.
    start: Array
    feedforward: Array
    #: A load that adds to the inputs. The program's inputs include it, and the limits do not.
    load: Array
    #: After each step, what the plant's state has beyond the small one, if anything.
    drift: Array | None = None
    #: After so many steps no limit counts.
    reach: int | None = None
    #: What the solver aims at.
    aim: float = AIM


class Plan(NamedTuple):
    """The program's state after each step, and the limits that shape it."""

    states: Array
    active: tuple[Limit, ...]
    #: The most by which the state passes its limits, beside its size.
    violation: float
    #: That size, for each group.
    sizes: Array
    #: The root of what the limits add to the cost, over that of what the slacks cost.
    effort: float


class Planner:
    """A program on a reduction of the plant, with its limits. Threads may share it."""

    def __init__(self, program: Program, small: Reduction, limits: AllLimits) -> None:
        self.program, self.V, self.limits = program, small.V, limits
        self.groups = limits.states.groups if limits.states else ()
        sides = [limits.inputs, limits.rates, *([limits.states[:2]] if limits.states else [])]
        low, high = np.hstack(sides)
        self.bounds = {1: high, -1: low}
        #: What has been worked out: by entry its reading, and by step and entry its row.
        self._readings: dict[int, Array] = {}
        self._rows: dict[tuple[int, int], Array] = {}
        self.reaches = self._reaches()

    def fields(self, states: Array) -> Iterator[tuple[int, Array]]:
        """The plant's states as rows, a few at a time, each block with its first step."""
        count = max(1, _AT_A_TIME // max(self.V._size[0], 1))
        for first in range(0, len(states), count):
            yield first, self.V._apply(states[first : first + count, : self.program.n].T).T

    def _reaches(self) -> Array:
        """How far a unit of cost can move each group, roughly."""
        program, reaches = self.program, np.zeros(len(self.groups))
        if self.groups:
            v = np.random.default_rng(0).standard_normal((len(program), program.m))
            states = program.motion(np.zeros(program.n + program.m), program.departure(v))
            for _, fields in self.fields(states):
                reaches = np.maximum(reaches, [np.abs(fields[:, own]).max() for own in self.groups])
        return np.where(reaches > 0, reaches, 1.0)

    def _reading(self, entry: int) -> Array:
        """The row that takes the program's state to an entry."""
        if (reading := self._readings.get(entry)) is None:
            n, signals = self.program.n, 2 * self.program.m
            reading = np.zeros(n + signals)
            if entry < signals:
                reading[n + entry] = 1
            else:
                unit = selection(self.V._size[0], np.array([entry - signals]))
                reading[:n] = self.V.H._apply(unit)[:, 0]
            self._readings[entry] = reading
        return reading

    def _rows_of(self, limits: list[Limit]) -> Array:
        """How the entries depend on the variables."""
        known = self._rows
        if missing := list({own[:2] for own in limits} - known.keys()):
            readings = np.array([self._reading(entry) for _, entry in missing])
            rows = self.program.sensitivities(np.array(missing)[:, 0], readings)
            if len(known) * rows.shape[1] > _AT_A_TIME:
                known = {own[:2]: known[own[:2]] for own in limits if own[:2] in known}
            # A new mapping, since another thread may be reading the old one.
            known = self._rows = known | dict(zip(missing, rows))
        return np.array([known[own[:2]] for own in limits])

    def _room(self, limits: list[Limit], free: Array, now: Situation) -> Array:
        """How far the `free` motion is within each limit."""
        m, (steps, entries, signs, _) = self.program.m, np.array(limits).T
        values = np.einsum("ij,ij->i", free[steps], [self._reading(own.entry) for own in limits])
        values[entries < m] -= now.load[entries[entries < m]]
        if now.drift is not None:
            is_state = entries >= 2 * m
            values[is_state] += now.drift[steps[is_state], entries[is_state] - 2 * m]
        return np.where(
            signs > 0, self.bounds[1][entries] - values, values - self.bounds[-1][entries]
        )

    def _inputs_beyond(
        self, states: Array, now: Situation, pulls: Array, share: float
    ) -> list[Limit]:
        """The limits on inputs and rates that are passed by more than this `share` of the input."""
        m, signals = self.program.m, states[: now.reach, self.program.n :].copy()
        sizes = np.tile(_sizes(np.abs(signals[:, :m]).max(axis=0), pulls), 2)
        signals[:, :m] -= now.load
        found = []
        for sign, bounds in self.bounds.items():
            places = np.argwhere(sign * (signals - bounds[: 2 * m]) > share * sizes)
            found += [Limit(step, entry, sign) for step, entry in places.tolist()]
        return found

    def _states_beyond(
        self, states: Array, now: Situation, pulls: Array, slacks: Array
    ) -> tuple[list[Limit], Array, Array]:
        """The worst entries beyond their limits and `slacks`, and each group's excess and size."""
        found, signals = [], 2 * self.program.m
        sizes, worst = np.zeros((2, len(self.groups)))
        for first, fields in self.fields(states[: now.reach]) if self.groups else ():
            steps = slice(first, first + len(fields))
            fields = fields if now.drift is None else fields + now.drift[steps]
            for number, group in enumerate(self.groups):
                values = fields[:, group]
                sizes[number] = max(sizes[number], values.max(), -values.min())
                for sign, bounds in self.bounds.items():
                    if np.isinf(own := bounds[signals:][group]).all():
                        continue
                    excess = values - own if sign > 0 else own - values
                    peaks = excess.max(axis=1)
                    worst[number] = max(worst[number], peaks.max())
                    floors = slacks[steps, number]
                    allowed = _NEGLIGIBLE * _sizes(sizes, pulls)[number]
                    for k in np.flatnonzero(peaks > floors + allowed).tolist():
                        entries = signals + group.start + _hot_spots(excess[k] - floors[k])
                        found += [Limit(first + k, e, sign, number) for e in entries.tolist()]
        return found, worst, np.maximum(_sizes(sizes, pulls), worst)

    def _solved(
        self, limits: list[Limit], active: set[Limit], free: Array, now: Situation, softness: float
    ) -> tuple[Array, Array, set[Limit]]:
        """The variables and the slacks under these `limits` alone, and those that are active."""
        steps, _, signs, groups = np.array(limits).T
        is_soft, rows = groups >= 0, self._rows_of(limits) * signs[:, None]
        slacks = np.zeros((len(self.program), len(self.groups)))
        places = steps[is_soft] * len(self.groups) + groups[is_soft]
        used, columns = np.unique(places, return_inverse=True)
        gives = softness * self.reaches[used % max(len(self.groups), 1)]
        relief = np.zeros((len(limits), len(used)))
        relief[is_soft, columns] = -gives[columns]
        guess = np.array([own in active for own in limits])
        found = nearest(np.hstack([rows, relief]), self._room(limits, free, now), guess, now.aim)
        v, paid = np.split(found.point, [rows.shape[1]])
        slacks.flat[used] = gives * paid
        return v, slacks, {own for own, holds in zip(limits, found.is_active) if holds}

    def _at_softness(self, now: Situation, guess: Iterable[Limit], softness: float) -> Plan:
        program = self.program
        states = free = program.motion(now.start, now.feedforward)
        slacks = np.zeros((len(program), len(self.groups)))
        limits = [own for own in guess if now.reach is None or own.step < now.reach]
        active, v = set(limits), np.zeros(len(program) * program.m)
        with progress("limits") as bar:
            while True:
                if limits:
                    v, slacks, active = self._solved(limits, active, free, now, softness)
                    states = program.motion(now.start, now.feedforward + program.departure(v))
                if not np.isfinite(states).all():
                    raise OverflowError("the plan overflows float64; the plant has run away")
                pulls = np.abs(program.departure(v)).max(axis=0)
                on_states = self.reaches * np.abs(v).max()
                beyond, worst, sizes = self._states_beyond(states, now, on_states, slacks)
                beyond += self._inputs_beyond(states, now, pulls, _NEGLIGIBLE)
                if not (fresh := sorted(set(beyond).difference(limits))):
                    break
                limits += fresh
                bar.update()
        if self._inputs_beyond(states, now, pulls, KEPT):
            if now.aim > FINE_AIM:
                return self._at_softness(now._replace(aim=FINE_AIM), sorted(active), softness)
            raise ConvergenceError(
                "rounding keeps the plan from holding the limits on the inputs. Either they are "
                "too tight to hold an unstable plant, or R and Rd are too small beside Q"
            )
        violation = float(np.max(worst[worst > 0] / sizes[worst > 0], initial=0))
        effort = fro(v) / (fro(slacks / (softness * self.reaches)) or 1.0)
        return Plan(states, tuple(sorted(active)), violation, sizes, effort)

    def plan(self, now: Situation, guess: Iterable[Limit] = (), insists: bool = False) -> Plan:
        """The best plan, from a `guess` of the limits that will be active.

        The price of the slacks is raised while that makes them smaller. Unless the caller
        `insists`, that also ends once they cost more than the inputs, which have then done about
        what they can.
        """
        try:
            best = self._at_softness(now, guess, _SOFTNESS[0])
        except ConvergenceError:
            for softness in _SOFTER if self.groups else ():
                with suppress(ConvergenceError):
                    softer = self._at_softness(now, guess, softness)
                    # At so low a price, only a dear slack shows that the limits cannot be kept.
                    if softer.effort < 1 or not insists:
                        return softer
            raise
        goal, least_effort = (KEPT / 100, _HOPELESS) if insists else (KEPT / 3, 1.0)
        with suppress(ConvergenceError):
            for softness in _SOFTNESS[1:]:
                if best.violation <= goal or best.effort < least_effort:
                    break
                harder = self._at_softness(now, best.active, softness)
                if harder.violation > _NO_GAIN * best.violation:
                    break
                best = harder
        return best


def _sizes(peaks: Array, pulls: Array) -> Array:
    """The sizes by which signals with these `peaks` are judged."""
    return np.where(peaks > _PINNED * pulls, peaks, pulls)


def _hot_spots(excess: Array) -> Array:
    """The worst entry in each stretch of a field, where that is notable."""
    width = -(-len(excess) // _STRETCHES)
    stretches = np.resize(excess, (-(-len(excess) // width), width))
    entries = (stretches.argmax(axis=1) + np.arange(0, stretches.size, width)) % len(excess)
    return entries[excess[entries] >= _NOTABLE * excess.max()]
