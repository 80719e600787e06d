"""The continuous phase of sampled frequency responses."""

from collections.abc import Callable
from functools import cache

import numpy as np

from mltisys._checks import Array

TURN = 2 * np.pi
#: The relative change of frequency over which the rate of a phase is measured.
_NUDGE = 1e-5


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % TURN - np.pi


def _steps(values: Array) -> Array:
    """The shortest way from each phase to the next, along the last axis."""
    steps = _wrapped(np.diff(np.angle(values)))
    # Half a turn at once is an undamped pole, which lags, or a zero, which leads.
    rising = np.diff(np.abs(values), prepend=0)[..., :-1] > 0
    return np.where(np.pi - np.abs(steps) < 1e-6, np.where(rising, -np.pi, np.pi), steps)


def _telling(omega: Array, values: Array) -> Array:
    """For each channel and interval, whether its step is known, and no jump of half a turn."""
    known = np.isfinite(values) & (values != 0)
    is_interval = (np.diff(omega) > 0) & (np.sign(omega[1:]) * np.sign(omega[:-1]) >= 0)
    return known[:, 1:] & known[:, :-1] & is_interval & (np.abs(_steps(values)) < np.pi)


def looks_coarse(omega: Array, values: Array) -> float | None:
    """The first frequency at which a steady lag, as of a delay, outruns the samples."""
    with np.errstate(all="ignore"):
        steps, widths = np.where(_telling(omega, values), _steps(values), np.nan), np.diff(omega)
        rates = steps / widths
        is_steady = np.abs(rates[:, 1:-1] / rates[:, :-2] - 1) < 0.3
        is_lost = np.abs(rates[:, 1:-1] * widths[2:] - steps[:, 2:]) > 1.5 * np.pi
    where = omega[2:-1][(is_steady & is_lost).any(axis=0)]
    return float(where[np.abs(where).argmin()]) if where.size else None


def hidden_turns(
    omega: Array, values: Array, sample: Callable[[float], Array], most: int
) -> tuple[Array, float | None]:
    """The whole turns that each channel, a row of `values`, makes unseen in each interval.

    Where the phase moves fast, its rate at both ends must account for the step, or the interval is
    halved. The second result is the first frequency at which `most` samples were not enough.
    """
    at = cache(sample)

    @cache
    def rate(point: float, step: float) -> Array:
        change = np.log(at(point + step) / at(point))
        # Rounding errors have no rate.
        return np.where(np.abs(change) < 0.1, change.imag / step, np.nan)

    def follow(low: float, high: float, asked: Array) -> Array:
        """The change of phase; NaN where it stays unknown."""
        if at.cache_info().currsize >= most:
            return np.full(len(asked), np.nan)
        first, last = (rate(w, _NUDGE * (abs(w) or high - low)) * (high - low) for w in (low, high))
        shortest = _steps(np.column_stack([at(low), at(high)]))[:, 0]
        miss = _wrapped(shortest - (first + last) / 2)
        is_clear = (np.abs(miss) < 1) & (np.abs(first - last) < np.pi)
        found = np.where(is_clear, (first + last) / 2 + miss, shortest)
        asked = asked & ~is_clear & np.isfinite(miss)
        # What is sharper than the step of the rate is a jump, and takes the shortest way.
        if not asked.any() or high - low < 10 * _NUDGE * max(abs(low), abs(high)):
            return found
        middle = (low + high) / 2
        halves = follow(low, middle, asked) + follow(middle, high, asked)
        return np.where(asked, halves, found)

    with np.errstate(all="ignore"):
        steps, telling, widths = _steps(values), _telling(omega, values), np.diff(omega)
        turns, lost = np.zeros(steps.shape), None
        # From zero outwards, since the rate of one interval is the forecast for the next.
        for side in (np.flatnonzero(omega[:-1] >= 0), np.flatnonzero(omega[:-1] < 0)[::-1]):
            pace = np.zeros(len(values))
            for k in side:
                step = steps[:, k]
                asked = telling[:, k] & (np.maximum(np.abs(step), pace * widths[k]) > 2)
                if asked.any():
                    found = follow(omega[k], omega[k + 1], asked)
                    if lost is None and np.isnan(found[asked]).any():
                        lost = float(omega[k])
                    step = np.where(asked & np.isfinite(found), found, step)
                    turns[:, k] = np.nan_to_num(np.round((step - steps[:, k]) / TURN))
                pace = np.where(telling[:, k], np.abs(step) / widths[k], 0)
    return turns, lost


def _slope(omega: Array, gains: Array) -> int:
    """The power of omega that the gain follows at first; 0 if it follows none for an octave."""
    ends = np.unique(
        np.minimum(np.searchsorted(omega, omega[0] * np.array([1.01, 2])), len(omega) - 1)
    )
    if not omega[0] or omega[ends[0]] == omega[0]:
        return 0
    slopes = np.log(gains[ends] / gains[0]) / np.log(omega[ends] / omega[0])
    return round(slopes[-1]) if np.ptp(slopes) < 0.5 else 0


def _unwrapped(values: Array, start: float) -> Array:
    """The phase without jumps, beginning within half a turn of `start`."""
    angles, steps = np.angle(values), _steps(values)
    phase = angles[0] + TURN * np.round((start - angles[0]) / TURN) + np.cumsum([0, *steps])
    return angles + TURN * np.round((phase - angles) / TURN)


def continuous_phase(omega: Array, values: Array, start: float | None = None) -> Array:
    """The phase of one channel at ascending frequencies, and NaN where it has none.

    Unless `start` says otherwise, it begins at -90 degrees for each integrator, +90 for each
    differentiator and a further -180 for a negative gain.
    """
    phase, known = np.full(len(omega), np.nan), np.isfinite(values) & (values != 0)
    up, down = np.flatnonzero(known & (omega >= 0)), np.flatnonzero(known & (omega < 0))[::-1]
    if not (inner := up if up.size else down).size:
        return phase
    slope = _slope(np.abs(omega[inner]), np.abs(values[inner]))
    start = (slope - 1) * np.pi / 2 if start is None else start
    if up.size:
        phase[up] = _unwrapped(values[up], start)
        start = slope * np.pi - phase[up[0]]
    if down.size:
        phase[down] = -_unwrapped(values[down].conj(), start)
    return phase
