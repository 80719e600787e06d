"""Tensors stored as a sparse unfolding."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from mltisys._caching import cached_property
from mltisys._checks import Array, Shape
from mltisys._options import require_fit
from mltisys.kernels.balancing import symmetrizing_exponents
from mltisys.kernels.columns import Solver, selection
from mltisys.kernels.lu import Orderings
from mltisys.kernels.sparse_pencil import Kept, has_definite_part
from mltisys.kernels.units import Units, similar, units_of
from mltisys.tensors.base import Factors, Form, PairedTensor, sparse_pencil
from mltisys.tensors.thin import MAX_RANK


@dataclass
class _Origin:
    source: PairedTensor | None = None
    is_adjoint: bool = False


def origin_of(tensor: PairedTensor) -> tuple[PairedTensor, bool]:
    """The tensor from which this one came by relabelling and adjoints, and whether it is adjoint.

    What is costly to find out about a sparse matrix is kept there, so that they all share it.
    """
    origin = tensor._memo(_Origin)
    return origin.source or tensor, origin.is_adjoint


class BySparseMatrix(PairedTensor):
    """A form that works through its unfolding, a SciPy CSR array; shifted solves use sparse LU."""

    _matrix: Any

    def _apply(self, columns: Array) -> Array:
        return self._matrix @ columns

    def _expand(self) -> Array:
        return self._matrix.toarray()

    def _diagonal(self) -> Array:
        return self._matrix.diagonal()

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        return self._matrix, max(self.row_shape)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if (addend := other._sparse()) is None:
            return None
        return Sparse(self.row_shape, self.col_shape, (self._matrix + addend).tocsr())

    def _decays_at(self, rate: float) -> bool:
        matrix = similar(self._matrix, symmetrizing_scale(self._matrix))
        shifted = matrix + rate * sparse.eye_array(self._size[0])
        return has_definite_part(-shifted, self._memo(Orderings))

    def _units(self) -> Units:
        return units_of(self._matrix)

    def _rescale(self, scale: Array) -> PairedTensor:
        return Sparse(self.row_shape, self.col_shape, similar(self._matrix, scale))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        return sparse_pencil(self).solver(shift, kept)


@dataclass(frozen=True, eq=False, repr=False)
class Sparse(BySparseMatrix):
    """That matrix is all that is stored."""

    _matrix: Any

    @property
    def _form(self) -> str:
        return f"sparse, {self._matrix.nnz} entries"

    def _adjoint(self) -> PairedTensor:
        return self._derived(
            Sparse(self.col_shape, self.row_shape, self._matrix.conj().T.tocsr()), True
        )

    def _reshaped(self, row_shape: Shape, col_shape: Shape) -> Self:
        return self._derived(super()._reshaped(row_shape, col_shape), False)

    def _derived(self, other: Form, is_adjoint: bool) -> Form:
        """`other`, which now knows that it has this tensor's matrix, or the adjoint of it."""
        if other is not self:
            (source, was_adjoint), origin = origin_of(self), other._memo(_Origin)
            origin.source, origin.is_adjoint = source, was_adjoint != is_adjoint
        return other

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _matrix=factor * self._matrix)

    def _sparse(self) -> Any:
        return self._matrix

    def _factored(self) -> Factors | None:
        rows, cols = (np.unique(indices) for indices in self._matrix.nonzero())
        if max(len(rows), len(cols)) > MAX_RANK:
            return super()._factored()
        core = self._matrix[rows][:, cols].toarray()
        return selection(self._size[0], rows), core, selection(self._size[1], cols)


def symmetrizing_scale(matrix: Any) -> Array:
    """The scaling of the states that makes the sizes of the entries symmetric, or else ones."""
    exponents = symmetrizing_exponents(matrix)
    if exponents is None or np.abs(exponents).max() > 200:
        return np.ones(matrix.shape[0])
    return np.exp2(exponents)


def _entries(terms: Sequence[Sequence[Any]]) -> int:
    return sum(math.prod(sparse.csr_array(factor).nnz for factor in term) for term in terms)


def sparse_unfolding(terms: Sequence[Sequence[Any]]) -> Any:
    """The unfolding of a sum of outer products."""
    rows = math.prod(factor.shape[0] for factor in terms[0])
    require_fit((max(_entries(terms), rows),), float, "the sparse unfolding")
    products = (
        reduce(partial(sparse.kron, format="csr"), map(sparse.csr_array, t[::-1])) for t in terms
    )
    return sparse.csr_array(reduce(operator.add, products))


def banded(terms: Sequence[Sequence[Array]]) -> tuple[Any, int] | None:
    """The same with the longest mode, if the factors leave only a few entries in each row."""
    sizes = [len(factor) for factor in terms[0]]
    return (
        (sparse_unfolding(terms), max(sizes)) if _entries(terms) <= 64 * math.prod(sizes) else None
    )
