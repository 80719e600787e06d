"""Step responses with too many oscillations to follow, searched by branch and bound.

The lightly damped modes are split off as a sum of exponentials, whose envelope shows where the
response can have an extreme or pass a level. Only those stretches are looked at closely.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.errors import warn
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.kernels.interpolation import Curve
from mltisys.systems.system import MLTISystem

#: A mode rings if it has more periods than this before it fades; fewer are cheap to follow.
_PERIODS = 300
#: Modes whose eigenvectors are worse conditioned than this lose too many digits in a sum.
_DEFECTIVE = 1e7
#: The share of the response's size to which a crest is resolved; its time gets half the digits.
_RESOLUTION = 1e-13
#: The search ends at so many points, or so many values of single modes.
_MAX_POINTS, _MAX_TERMS = 200_000, 2_000_000
_PIECES = 8


class Ringing(NamedTuple):
    """The real part of ``sum(amplitudes * exp(poles * t))``, with a row of them per channel."""

    poles: Array
    amplitudes: Array


def split_ringing(sys: MLTISystem, span: float) -> tuple[MLTISystem, Ringing] | None:
    """A system and a ringing whose sum is the step response of `sys`, if that rings in `span`."""
    A, B, C, D = (tensor._unfolded() for tensor in sys._data[:4])
    if not A.size:
        return None
    A, scale = balance(A)
    B, C = B / scale[:, None], C * scale
    poles, W, V = linalg.eig(A, left=True)
    life = span / np.maximum(1, span * np.abs(poles.real) / 18)
    rings = poles.imag * life > 2 * np.pi * _PERIODS
    poles, V, W = poles[rings], V[:, rings], W[:, rings]
    if not rings.any() or np.linalg.svd(adj(W) @ V, compute_uv=False)[-1] * _DEFECTIVE < 1:
        return None
    rows = np.linalg.solve(adj(W) @ V, adj(W))
    # Each mode stands for its conjugate too.
    seen, driven = 2 * C @ V / poles, rows @ B
    amplitudes = (driven.T[:, None] * seen).reshape(-1, len(poles))
    # The modes stay in the rest, but undriven and well damped.
    A = A - 2 * (V * (poles + np.abs(poles)) @ rows).real
    rest = MLTISystem(A, B - 2 * (V @ driven).real, C, D - (seen @ driven).real)
    return rest, Ringing(poles, amplitudes)


class _Cells(NamedTuple):
    """Intervals of time, the value at the start of each, and what is known in between."""

    starts: Array
    stops: Array
    values: Array
    lows: Array
    highs: Array
    #: How far the response may be from a straight line.
    slack: Array


def _cells(smooth: Curve, ringing: Ringing, starts: Array, stops: Array) -> _Cells:
    """A mode lies near its chord in a short interval, and within its envelope in a long one."""
    poles, amplitudes = ringing
    ends = np.array([starts, stops])
    terms, base = amplitudes * np.exp(ends[:, :, None] * poles), [smooth(t) for t in ends]
    bends = ((stops - starts)[:, None] * np.abs(poles)) ** 2 / 8
    slack = (np.abs(terms).max(axis=0) * np.minimum(bends, 1)).sum(axis=1)
    slack += 2 * np.abs(smooth(ends.mean(axis=0)) - np.mean(base, axis=0))
    chords = base + (terms.real * (bends < 1)).sum(axis=2)
    values = base[0] + terms[0].real.sum(axis=1)
    lows, highs = chords.min(axis=0) - slack, chords.max(axis=0) + slack
    return _Cells(starts, stops, values, lows, highs, slack)


def _first(marks: Array) -> int:
    """The index of the first mark, or else the end."""
    return int(np.argmax(np.append(marks, True)))


def _undecided(
    cells: _Cells, final: float, rise: Array, threshold: float, tolerance: float
) -> list[tuple[Array, float]]:
    """For each figure, the cells that could change it, the likeliest first, and by how much."""
    sign = -1 if final < 0 else 1
    values, final = sign * cells.values, sign * final
    lows, highs = np.sort([sign * cells.lows, sign * cells.highs], axis=0)
    is_open = (cells.slack > tolerance) & (cells.stops - cells.starts > 1e-14 * cells.stops)
    found = []

    def ask(margins: Array, start: int = 0, stop: int | None = None, direction: int = 0) -> None:
        """Look where `margins` are positive: the largest first, or in a direction of time."""
        where = start + np.flatnonzero((is_open & (margins > tolerance))[start:stop])
        where = where[::direction] if direction else where[np.argsort(-margins[where])]
        found.append((where, np.minimum(margins, cells.slack)[where].max(initial=0)))

    ask(highs - values.max())
    ask(values.min() - lows)
    # Of crests that are equal within rounding, the first counts.
    peak = np.abs(values).max()
    crest = peak - 1e3 * tolerance
    ask(np.maximum(highs, -lows) - crest, 0, _first(np.abs(values) >= crest), 1)
    if np.isnan(final):
        return found
    band = threshold * (final or peak)
    last = np.flatnonzero(np.abs(values - final) >= band).max(initial=0)
    ask(np.maximum(highs - final, final - lows) - band, last, None, -1)
    for level in rise * final if final else ():
        ask(highs - level, 0, _first(values >= level), 1)
    if final and (risen := _first(values >= rise[1] * final)) < len(values):
        ask(min(values[risen:].min(), rise[1] * final) - lows, risen)
    return found


def deciding_points(
    smooth: Curve, ringing: Ringing, final: float, rise: Array, threshold: float
) -> tuple[Array, Array]:
    """Times and values of one channel, whose polygon has the figures of the response.

    These are its extremes, when it first reaches the shares `rise` of its `final` value, its least
    value after that, and when it last leaves the band of relative width `threshold`.
    """
    # The last cell is the end point.
    cells = _cells(smooth, ringing, smooth.times, np.append(smooth.times[1:], smooth.times[-1]))
    size = np.abs(smooth.values).max() + np.abs(ringing.amplitudes).sum()
    budget = min(_MAX_POINTS, len(smooth.times) + _MAX_TERMS // len(ringing.poles))
    while True:
        queues, doubts = zip(*_undecided(cells, final, rise, threshold, _RESOLUTION * size))
        # A growing share keeps the number of rounds small where many cells must be looked at.
        count = max(4, len(cells.starts) // 100)
        chosen = np.unique(np.concatenate([queue[:count] for queue in queues]))
        if not chosen.size or len(cells.starts) > budget:
            break
        edges = np.linspace(cells.starts[chosen], cells.stops[chosen], _PIECES + 1, axis=1)
        pieces = _cells(smooth, ringing, edges[:, :-1].ravel(), edges[:, 1:].ravel())
        merged = np.hstack([np.delete(cells, chosen, axis=1), pieces])
        cells = _Cells(*merged[:, np.argsort(merged[0], kind="stable")])
    if max(doubts) > 1e-5 * size:
        warn(
            f"the step response is resolved only to {max(doubts) / size:.0e} of its size: it has "
            "too many oscillations. An earlier end in timepts would help"
        )
    return cells.starts, cells.values
