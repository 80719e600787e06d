"""Timing, peak memory and Markdown tables."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def timed(function, budget=3.0):
    """The best time of as many runs as fit in `budget` seconds, and the last result."""
    # Idle BLAS threads of the previous contender spin for a moment.
    time.sleep(0.3)
    times = []
    while sum(times) < budget and len(times) < 200:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(*functions, rounds=5, budget=4.0):
    """As `timed` for each function, in alternating rounds: a shared machine's speed drifts."""
    best, results, spent = [np.inf] * len(functions), {}, [0.0] * len(functions)
    for _ in range(rounds):
        for k, function in enumerate(functions):
            if spent[k] < 2 * budget:
                taken, results[k] = timed(function, budget / rounds)
                best[k], spent[k] = min(best[k], taken), spent[k] + taken
    return [(taken, results[k]) for k, taken in enumerate(best)]


def once(function):
    """The time of a single run, and its result."""
    return timed(function, 1e-9)


def peak_memory():
    """The most bytes that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def _measured(function, arguments):
    return function(*arguments), peak_memory()


def isolated(function, *arguments):
    """The result of a call in a process of its own, and that process's peak memory in bytes."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, function, arguments).result()


def error(actual, expected):
    return np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))


def seconds(value):
    return f"{1e3 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def versus(ours, theirs, target=None):
    """A peer's time and its ratio to ours; losses and missed targets say so."""
    ratio = float(theirs / ours)
    notes = [f"target {target}"] * bool(target) + ["**a loss**"] * (ratio < 1)
    notes += ["**missed**"] * bool(target and ratio < target)
    ratio = float(f"{ratio:.3g}")
    return f"{seconds(theirs)}, {ratio:,g}x" + (f" ({', '.join(notes)})" if notes else "")


def multiple(ours, base, most):
    """A time as a multiple of another, which should be at most `most`."""
    note = ", **missed**" * bool(ours > most * base)
    return f"{seconds(ours)}, {ours / base:.2g}x (at most {most}{note})"


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
