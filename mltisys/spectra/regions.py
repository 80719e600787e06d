"""Stability regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mltisys._checks import Array


@dataclass(frozen=True)
class Region:
    """The open left half-plane, or the open unit disc if `discrete`."""

    discrete: bool

    @property
    def boundary(self) -> str:
        """The boundary, in words."""
        return "the unit circle" if self.discrete else "the imaginary axis"

    def excess(self, values: Array) -> Array:
        """How far each of `values` lies outside the region; negative inside it."""
        return np.abs(values) - 1 if self.discrete else np.real(values)

    def nearest(self, value: Any) -> Any:
        """The point of the boundary that is nearest to `value`."""
        if self.discrete:
            return np.where(value == 0, 1, value / np.where(value == 0, 1, np.abs(value)))
        return 1j * value.imag + 0


LEFT_HALF_PLANE, UNIT_DISC = Region(False), Region(True)


def worst_first(values: Array, region: Region) -> Array:
    """Sort eigenvalues from the least stable to the most."""
    return values[np.lexsort((-values.imag, -region.excess(values)))]
