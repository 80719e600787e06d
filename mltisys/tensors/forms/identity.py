"""Multiples of the identity."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.columns import Solver
from mltisys.kernels.lu import singular
from mltisys.kernels.sparse_pencil import Kept
from mltisys.tensors.base import PairedTensor, Terms
from mltisys.tensors.factored import Factored


@dataclass(frozen=True, eq=False, repr=False)
class Identity(PairedTensor):
    """The unfolding is `_multiple` times the identity matrix."""

    _multiple: complex = 1.0

    @property
    def _form(self) -> str:
        return "identity" if self._multiple == 1 else f"{self._multiple:.6g} times the identity"

    def _apply(self, columns: Array) -> Array:
        return self._multiple * columns

    def _adjoint(self) -> PairedTensor:
        return Identity(self.col_shape, self.row_shape, self._multiple.conjugate())

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _multiple=factor * self._multiple)

    def _diagonal(self) -> Array:
        return np.full(self._size[0], self._multiple)

    def _scalar(self) -> complex:
        return self._multiple

    def _terms(self) -> Terms | None:
        if not self._is_square:
            return None
        require_fit((max(self.row_shape),) * 2, float, "a factor of the identity")
        first, *rest = (np.eye(size) for size in self.row_shape)
        return ((self._multiple * first, *rest),)

    def _sparse(self) -> Any:
        require_fit(self.row_shape, self.dtype, "the diagonal of the identity")
        return self._multiple * sparse.eye_array(self._size[0], format="csr")

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        multiple = other._scalar()
        return None if multiple is None else replace(self, _multiple=self._multiple + multiple)

    def _eigvals(self) -> Array:
        require_fit(self.row_shape, self.dtype, "the spectrum")
        return np.full(self._size[0], self._multiple)

    def _expm(self) -> PairedTensor:
        return replace(self, _multiple=np.exp(self._multiple).item())

    def _on_factored(self, columns: Factored) -> Factored:
        return Factored(columns.frame, self._multiple * columns.core)

    def _rescale(self, scale: Array) -> PairedTensor:
        return self

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        if self._multiple == shift:
            raise singular(shift)
        return lambda columns: columns / (self._multiple - shift)
