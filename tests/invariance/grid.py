"""The cases, and the check of one against the dense route on the unchanged plant."""

import random
import signal
import warnings
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import product
from typing import NamedTuple
from unittest import mock

import numpy as np

import mltisys as mlti
from tests.helpers import always_by_axes
from tests.invariance import plants
from tests.invariance.calls import CALLS
from tests.invariance.changes import CHANGES, Changed
from tests.invariance.plants import PLANTS

TOLERANCE = 1e-6
SIDES = ("dense", "large", "modewise")


class Case(NamedTuple):
    plant: str
    change: str
    call: str
    side: str

    def __str__(self):
        return " ".join(self)


@cache
def _is_stable(plant):
    sys = Changed(PLANTS[plant](), CHANGES["none"]).sys
    poles = np.linalg.eigvals(sys.A.unfold())
    return np.abs(poles).max() < 1 - 1e-9 if sys.dt else poles.real.max() < -1e-7


def _applies(case):
    call, change, clock = CALLS[case.call], CHANGES[case.change], case.plant.split("-")[-1]
    return (
        clock in call.clocks
        and (clock in call.large if case.side != "dense" else case.change != "none")
        and not (case.side == "modewise" and case.plant.startswith("elements"))
        and (case.side != "modewise" or change.keeps_form)
        and not (
            plants.FINE and case.side != "dense" and (change.flattened or case.change == "dense")
        )
        and (call.dual or not change.dual)
        and not (change.reordered and "-bare-" in case.plant)
        and (not call.stable or _is_stable(case.plant))
    )


def cases(full=False):
    """Every plant with every call on both sides, under one change in rotation or under all.

    In rotation, every change still meets every call on both sides and in both time bases.
    """
    found = []
    for call in CALLS:
        for side in SIDES:
            queues, first = {}, len(found)
            for plant in PLANTS:
                clock = plant.split("-")[-1]
                order = random.Random(f"{call} {side} {clock}").sample(list(CHANGES), len(CHANGES))
                queue = queues.setdefault(clock, order)
                fitting = filter(_applies, [Case(plant, change, call, side) for change in queue])
                for case in list(fitting)[: None if full else 1]:
                    queue.append(queue.pop(queue.index(case.change)))
                    found.append(case)
            # A side with few plants has changes left over.
            met = {(case.change, case.plant.split("-")[-1]) for case in found[first:]}
            for plant, change in product(PLANTS, CHANGES):
                key, case = (change, plant.split("-")[-1]), Case(plant, change, call, side)
                if key not in met and _applies(case):
                    met.add(key)
                    found.append(case)
    return sorted(found, key=lambda case: (case.plant, case.call, case.side, case.change))


def sample(population, count, seed=0):
    """A seeded sample, which a new call or plant changes only by its own cases."""
    ranked = sorted(population, key=lambda case: random.Random(f"{seed} {case}").random())
    chosen = set(ranked[:count])
    return [case for case in population if case in chosen]


@contextmanager
def on_side(side):
    """On the large side, as under the `structured` fixture, no dense method comes to the rescue."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("error", mlti.MLTIWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="mltisys")
        if side == "modewise":
            stack.enter_context(always_by_axes())
        if side != "dense" and plants.FINE:
            stack.enter_context(mlti.options(max_bytes=8e6))
        elif side != "dense":
            stack.enter_context(mock.patch("mltisys._options.DENSE_STATES", 10))
            stack.enter_context(mock.patch("mltisys.projection.routes.fits", lambda *args: False))
        yield


class Timeout(BaseException):
    """Not an Exception, so that no fallback catches it."""


@contextmanager
def within(seconds):
    """Raise `Timeout` after so much processor time; None sets no limit."""

    def expire(*_):
        raise Timeout(f"not done after {seconds:g} s")

    if seconds is None:
        yield
        return
    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def results(case):
    with on_side(case.side):
        return CALLS[case.call].run(Changed(PLANTS[case.plant](), CHANGES[case.change]))


@cache
def reference(plant, call):
    return results(Case(plant, "none", call, "dense"))


def distance(got, expected):
    """The largest difference, relative to the largest expected entry; inf and NaN must match."""
    got, expected = np.asarray(got, complex), np.asarray(expected, complex)
    finite = np.isfinite(expected)
    if got.shape != expected.shape or not np.array_equal(
        got[~finite], expected[~finite], equal_nan=True
    ):
        return np.inf
    error = np.abs(got[finite] - expected[finite]).max(initial=0)
    # In the plants' own units nothing is this small but what is left of a mode that has died out.
    return error / max(np.abs(expected[finite]).max(initial=0), 1e-50)


def disagreements(case, tolerance=TOLERANCE):
    """What differs from the reference by more than the tolerance, in words."""
    expected = reference(case.plant, case.call)
    errors = {name: distance(value, expected[name]) for name, value in results(case).items()}
    return [f"{name} off by {e:.1e}" for name, e in errors.items() if not e <= tolerance]
