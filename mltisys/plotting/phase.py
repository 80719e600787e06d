"""The continuous phase of sampled frequency responses."""

import numpy as np

from mltisys._checks import Array

TURN = 2 * np.pi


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
    angles = np.angle(values)
    steps = (np.diff(angles) + np.pi) % TURN - np.pi
    # Half a turn at once is an undamped pole, which lags, or a zero, which leads.
    rising = np.diff(np.abs(values), prepend=0)[:-1] > 0
    steps = np.where(np.pi - np.abs(steps) < 1e-6, np.where(rising, -np.pi, np.pi), steps)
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
