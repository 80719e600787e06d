"""Tensors stored as their dense unfolding."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mltisys._checks import Array, Shape
from mltisys.kernels.columns import Solver, times
from mltisys.kernels.lu import lu_solver
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units, similar, units_of
from mltisys.tensors.base import PairedTensor


@dataclass(frozen=True, eq=False, repr=False)
class Dense(PairedTensor):
    """Every entry is stored."""

    _matrix: Array

    _is_dense: ClassVar[bool] = True

    @property
    def _form(self) -> str:
        return "dense"

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self._matrix)

    def _apply(self, columns: Array) -> Array:
        return times(self._matrix, columns)

    def _adjoint(self) -> PairedTensor:
        return Dense(self.col_shape, self.row_shape, self._matrix.conj().T)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _matrix=factor * self._matrix)

    def _expand(self) -> Array:
        return self._matrix

    def _diagonal(self) -> Array:
        return self._matrix.diagonal()

    def _units(self) -> Units:
        return units_of(self._matrix)

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _matrix=similar(self._matrix, scale))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        return lu_solver(self._matrix, shift)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if other._constraint() is not None:
            return None
        return Dense(self.row_shape, self.col_shape, self._matrix + other._unfolded())


def dense(matrix: Array, row_shape: Shape | None = None, col_shape: Shape | None = None) -> Dense:
    """Wrap a matrix that the package owns, without a copy or a check; it becomes read-only."""
    return Dense(row_shape or matrix.shape[:1], col_shape or matrix.shape[1:], matrix)
