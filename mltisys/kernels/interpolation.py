"""Interpolation of high order that does not ring at jumps and corners."""

import numpy as np
from scipy.optimize import brentq

from mltisys._checks import Array


class Curve:
    """A polynomial per interval, through the neighbouring points that are smoothest.

    This is the essentially non-oscillatory (ENO) choice of stencil.
    """

    def __init__(self, times: Array, values: Array, degree: int) -> None:
        self.times, self.values = times, values
        # Unit ranges keep the divided differences from overflowing.
        self._span = float(times[-1] - times[0])
        self._size = float(np.abs(values).max()) or 1.0
        first = np.arange(len(times) - 1)
        table = np.diff(values / self._size) * self._span / np.diff(times)
        self._nodes, self._terms = [first, first + 1], [values[:-1] / self._size, table[first]]
        for order in range(2, min(degree, len(times) - 1) + 1):
            table = np.diff(table) * self._span / (times[order:] - times[:-order])
            sizes = np.pad(np.abs(table), 1, constant_values=np.inf)
            leftward = sizes[first] < sizes[first + 1]
            first = first - leftward
            self._nodes.append(np.where(leftward, first, first + order))
            self._terms.append(table[first])

    def _at(self, times: Array, cells: Array) -> tuple[Array, Array]:
        """The values of these intervals' polynomials, and multiples of their slopes."""
        value = slope = np.zeros(len(times))
        for node, term in zip(self._nodes[::-1], self._terms[::-1]):
            offset = (times - self.times[node[cells]]) / self._span
            value, slope = value * offset + term[cells], slope * offset + value
        return value * self._size, slope

    def __call__(self, times: Array) -> Array:
        """The values at any times in the range."""
        return self._at(times, np.searchsorted(self.times[:-1], times, side="right") - 1)[0]

    def errors(self) -> Array:
        """The last term in the middle of each interval, which exceeds a small error."""
        middle = (self.times[1:] + self.times[:-1]) / 2
        offsets = [(middle - self.times[node]) / self._span for node in self._nodes[:-1]]
        return np.abs(self._terms[-1] * np.prod(offsets, axis=0)) * self._size

    def with_extrema(self) -> tuple[Array, Array]:
        """The points, and the extrema next to those at which the data turn."""
        moves = np.sign(np.diff(self.values))
        turns = np.pad(moves[1:] * moves[:-1] < 0, 1)
        level = np.pad((moves[1:-1] == 0) & (moves[2:] * moves[:-2] < 0), 1)[: len(moves)]
        cells = np.flatnonzero(turns[1:] | turns[:-1] | level)
        signs = [np.sign(self._at(self.times[cells + end], cells)[1]) for end in (0, 1)]
        cells, sign = (a[signs[0] * signs[1] < 0] for a in (cells, signs[0]))
        low, high = self.times[cells], self.times[cells + 1]
        for _ in range(40 if cells.size else 0):
            middle = (low + high) / 2
            ahead = self._at(middle, cells)[1] * sign > 0
            low, high = np.where(ahead, middle, low), np.where(ahead, high, middle)
        peaks = self._at(low, cells)[0]
        return np.insert(self.times, cells + 1, low), np.insert(self.values, cells + 1, peaks)

    def crossing(self, level: float, start: float, stop: float) -> float:
        """When the curve passes `level` between two times within one interval."""
        cell = np.searchsorted(self.times[:-1], [start], side="right") - 1

        def gap(share: float) -> float:
            return float(self._at(np.array([start + share * (stop - start)]), cell)[0][0] - level)

        before, after = gap(0), gap(1)
        if np.sign(before) == np.sign(after):
            return start if abs(before) < abs(after) else stop
        return float(start + brentq(gap, 0, 1) * (stop - start))
