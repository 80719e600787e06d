"""What the Riccati solvers return."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys.projection.poles import poles_of
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor


@dataclass(frozen=True, eq=False)
class Solution:
    """One solver's answer. `loop` holds the closed-loop poles, or A - B K to find them from."""

    X: PairedTensor
    gain: PairedTensor
    loop: Array | PairedTensor
    residual: float
    history: tuple[float, ...]
    method: str
    region: Region
    #: An estimate of the relative error.
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What every Riccati result says about itself."""

    _solution: Solution

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _poles(self) -> Array:
        loop = self._solution.loop
        return poles_of(loop, self._solution.region) if isinstance(loop, PairedTensor) else loop

    @property
    def poles(self) -> Array:
        """The closed-loop poles, computed on first use; of a large plant, the least stable few."""
        return self._poles + 0j

    @property
    def residual(self) -> float:
        """The Frobenius norm of the residual, relative to that of the equation's terms."""
        return self._solution.residual

    @property
    def error(self) -> float:
        """An estimate of the relative error of the solution, in norm.

        The dense methods take it from their last correction, and the others from the residual and
        the slowest decay. Where the solution is applied on demand, it is the error of the gain.
        On a sparse structure it is the larger of the two errors.
        """
        return max(float(self._solution.error), EPS)

    @property
    def history(self) -> Array:
        """The Frobenius norm of the residual after each step."""
        return np.array(self._solution.history)

    @property
    def method(self) -> str:
        """The method that found the solution."""
        return self._solution.method

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: states {self._solution.X.row_shape}, "
            f"method {self.method!r}, residual {self.residual:.1e}>"
        )


class UnpackedReport(Report):
    """A result that also acts as the tuple that python-control returns."""

    _order: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._order)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return tuple(getattr(self, name) for name in self._order[index])
        return getattr(self, self._order[index])


class ARTEResult(Report):
    """The result of `arte`, with `poles`, `residual`, `error`, `history` and `method`.

    Examples
    --------
    >>> mlti.arte(0, 1, 4).E.unfold()
    array([[2.]])
    """

    @property
    def E(self) -> PairedTensor:
        """The stabilizing solution."""
        return self._solution.X


class RiccatiResult(UnpackedReport):
    """The result of `care` or `dare`. It unpacks as ``X, poles, gain``.

    Examples
    --------
    >>> X, poles, gain = mlti.care(0, 1, 4)
    >>> poles
    array([-2.+0.j])
    """

    _order = ("X", "poles", "gain")

    @property
    def X(self) -> PairedTensor:
        """The stabilizing solution."""
        return self._solution.X

    @property
    def gain(self) -> PairedTensor:
        """The gain K that makes ``A - B @ K`` stable."""
        return self._solution.gain
