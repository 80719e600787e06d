"""One loop that is known from samples of its frequency response."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from mltisys._checks import Array
from mltisys.analysis.margins.crossovers import Crossover, dips, log_gain
from mltisys.errors import ShapeError


class Samples:
    """Interpolates the logarithm of the gain, and the phase in radians. It acts as `Crossovers`."""

    has_loud_feedthrough = False

    def __init__(self, gains: Array, phase: Array, omega: Array) -> None:
        if not len(gains) == len(phase) == len(omega) > 1:
            raise ShapeError(
                "mag, phase and omega must have one length, of at least 2; got "
                f"{len(gains)}, {len(phase)} and {len(omega)}"
            )
        if (gains < 0).any():
            raise ValueError("mag must hold absolute values, not decibels; got a negative one")
        order = np.argsort(omega)
        self.omega = omega[order]
        if not np.diff(self.omega).all():
            raise ValueError("omega must hold distinct frequencies, but some are repeated")
        self._size = PchipInterpolator(self.omega, log_gain(gains[order]), extrapolate=False)
        turns = np.unwrap(phase[order]) / (2 * np.pi) + 0.5
        self._angle = PchipInterpolator(self.omega, turns, extrapolate=False)
        self._whole_turns = range(math.floor(turns.min()), math.ceil(turns.max()) + 1)

    def _values(self, omega: Array) -> Array:
        return -np.exp(self._size(omega) + 2j * np.pi * self._angle(omega))

    def _at(self, roots: Array) -> list[Crossover]:
        # A root is NaN where the condition holds from the one before it onwards.
        roots = np.unique(roots[np.isfinite(roots)])
        return list(map(Crossover, roots.tolist(), self._values(roots).tolist()))

    def all_of_gain(self) -> list[Crossover]:
        return self._at(self._size.roots())

    def all_of_phase(self) -> list[Crossover]:
        return self._at(np.concatenate([self._angle.solve(turn) for turn in self._whole_turns]))

    def of_gain(self) -> Crossover | None:
        return min(self.all_of_gain(), key=lambda c: abs(np.angle(-c.value)), default=None)

    def of_phase(self) -> Crossover | None:
        return min(self.all_of_phase(), key=lambda c: abs(math.log(abs(c.value))), default=None)

    def approaches(self) -> list[Crossover]:
        return dips(self._values, self.omega, self._at(self.omega[[0, -1]]), 0.0)
