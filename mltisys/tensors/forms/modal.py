"""Tensors that are diagonal in an outer product of unitary bases."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.kernels.lu import Solver, singular
from mltisys.kernels.schur import is_diagonal
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.shapes import apply_outer


@dataclass(frozen=True, eq=False, repr=False)
class Modal(PairedTensor):
    """``U diag(values) U^H`` with U the outer product of `_bases`.

    `_real` says that the tensor is real, although its bases and values may not be.
    """

    _bases: tuple[Array, ...]
    _values: Array
    _real: bool

    @property
    def _form(self) -> str:
        return "modal"

    @property
    def _is_complex(self) -> bool:
        return not self._real

    def _apply(self, columns: Array) -> Array:
        modes = apply_outer([basis.conj().T for basis in self._bases], columns)
        result = apply_outer(self._bases, self._values[:, None] * modes)
        if self._real and np.isrealobj(columns):
            return np.asfortranarray(result.real)
        return result.astype(complex, copy=False)

    def _adjoint(self) -> PairedTensor:
        return Modal(self.col_shape, self.row_shape, self._bases, self._values.conj(), self._real)

    def _conjugate(self) -> PairedTensor:
        bases = tuple(basis.conj() for basis in self._bases)
        return replace(self, _bases=bases, _values=self._values.conj())

    def _scaled(self, factor: complex) -> PairedTensor:
        real = self._real and not isinstance(factor, complex)
        return replace(self, _values=factor * self._values, _real=real)

    def _values_of(self, other: PairedTensor) -> Array | complex | None:
        """The eigenvalues of `other` in this tensor's basis, if it is diagonal there."""
        if isinstance(other, Modal):
            same = len(other._bases) == len(self._bases)
            same = same and all(map(np.array_equal, other._bases, self._bases))
            return other._values if same else None
        structure = other._factorwise()
        if structure is None:
            return other._scalar()
        if [len(f) for f in structure.factors] != [len(basis) for basis in self._bases]:
            return None
        turned = [U.conj().T @ factor @ U for U, factor in zip(self._bases, structure.factors)]
        if not all(map(is_diagonal, turned)):
            return None
        return structure.combine([np.diagonal(factor) for factor in turned])

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        values = self._values_of(other)
        if values is None:
            return None
        real = self._real and not other._is_complex
        return replace(self, _values=self._values + values, _real=real)

    def _eigvals(self) -> Array:
        return self._values.copy()

    def _mapped(self, function: Callable[[Array], Array]) -> PairedTensor:
        return replace(self, _values=function(self._values))

    def _shifted_solver(self, shift: complex) -> Solver:
        gaps = self._values - shift
        if np.abs(gaps).min(initial=np.inf) <= 4 * EPS * np.abs(self._values).max(initial=0):
            raise singular(shift)
        return replace(self, _values=1 / gaps, _real=self._real and np.isrealobj(shift))._apply


def as_modal(A: PairedTensor) -> Modal | None:
    """`A` in its unitary eigenbasis, if it is stored so or has normal factors."""
    if isinstance(A, Modal):
        return A
    structure = A._factorwise()
    if structure is None or (bases := structure.unitary_bases()) is None:
        return None
    return Modal(A.row_shape, A.col_shape, bases, structure.eigenvalues(), not A._is_complex)
