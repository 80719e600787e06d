"""An answer of yes or no that carries its evidence."""

from dataclasses import dataclass, field

import numpy as np

from mltisys._checks import Array
from mltisys.tensors.separable import SeparableField


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """True or false in a condition, and its reason when printed.

    Attributes
    ----------
    reason : str
    eigenvalues : ndarray
        The offending eigenvalues, the least stable first; empty if the verdict holds.
    witness : ndarray or None
        An eigentensor W of the first offender. For stabilizability and controllability it is a
        left one, with ``A.H @ W = conj(value) * W`` and ``B.H @ W = 0``; otherwise
        ``A @ W = value * W``, and for detectability and observability ``C @ W = 0``. On a grid
        too large to hold it, it is a `SeparableField`.

    Examples
    --------
    >>> verdict = mlti.is_stable(np.diag([-1.0, 2.0]))
    >>> bool(verdict), verdict.eigenvalues.real
    (False, array([2.]))
    """

    _holds: bool
    reason: str
    eigenvalues: Array = field(default_factory=lambda: np.zeros(0, complex))
    witness: Array | SeparableField | None = None

    def __bool__(self) -> bool:
        return self._holds

    def __eq__(self, other: object) -> bool:
        return self._holds == other if isinstance(other, bool | np.bool_) else self is other

    def __hash__(self) -> int:
        return hash(self._holds)

    def __str__(self) -> str:
        return self.reason

    def __repr__(self) -> str:
        return f"<{self._holds}: {self.reason}>"
