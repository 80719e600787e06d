"""The Einstein product of two tensors, in the most compact form that algebra allows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys.kernels.columns import Solver
from mltisys.tensors.base import Link, PairedTensor
from mltisys.tensors.forms.cpd import CPD, aligned
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.kron import Kron, kron_operands
from mltisys.tensors.forms.low_rank import (
    LowRank,
    is_low_rank,
    is_zero,
    stored_factors,
    tucker_product,
    zeros,
)
from mltisys.tensors.forms.modal import modal_product
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.protocols.diagonal import stored_diagonal
from mltisys.tensors.shapes import same_shape
from mltisys.tensors.thin import MAX_RANK, has_few_columns, has_few_rows, is_narrow

#: Beyond this many terms, applying two CPDs in turn is far cheaper than applying their product.
_MAX_TERMS = 1024
#: Beyond this many signals, their dense equations take seconds for each shift.
_MAX_SIGNALS = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Product(PairedTensor):
    """``left @ right``, applied one after the other."""

    _left: PairedTensor
    _right: PairedTensor

    @property
    def _form(self) -> str:
        return f"({self._left._form}) @ ({self._right._form})"

    def _apply(self, columns: Array) -> Array:
        return applied(self._left, applied(self._right, columns))

    def _adjoint(self) -> PairedTensor:
        return Product(self.col_shape, self.row_shape, self._right.H, self._left.H)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _left=self._left._scaled(factor))

    def _diagonal(self) -> Array:
        for first, other in ((self._left, self._right), (self._right, self._left)):
            if (weights := stored_diagonal(first)) is not None:
                return weights * other._diagonal()
        return super()._diagonal() if self._band is None else self._band[0].diagonal()

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        left, right = self._left._band, self._right._band
        if left is None or right is None or left[0].nnz * right[0].nnz > 64 * max(self._size) ** 2:
            return None
        return sparse.csr_array(left[0] @ right[0]), min(left[1], right[1])

    def _link(self) -> Link | None:
        n, count = self._left._size
        # Where both sides are structured an iteration is cheap, so it takes over sooner.
        has_gain = self._left._is_dense or self._right._is_dense
        pays = has_gain or count <= min(_MAX_SIGNALS, n // 3)
        is_link = pays and is_narrow(n, count) and self._band is None
        return Link(self._left, self._right) if is_link else None

    def _rescale(self, scale: Array) -> PairedTensor:
        if self._link() is None:
            return super()._rescale(scale)
        drive, read = rows_times(1 / scale, self._left), rows_times(scale, self._right.H).H
        return replace(self, _left=drive, _right=read)

    def _preconditioner(self, shift: complex) -> Solver | None:
        # With a diagonal D, D A - s I is D (A - s / D), and 1 / D is replaced by its mean.
        for first, other in ((self._left, self._right), (self._right, self._left)):
            matrix = first._sparse() if first._is_square else None
            if matrix is None or matrix.nnz != self._size[0] or not matrix.diagonal().all():
                continue
            weights = matrix.diagonal()[:, None]
            mean = np.exp(np.log(np.abs(weights)).mean()) * np.sign(weights.real.sum() or 1.0)
            if (solve := other._preconditioner(shift / mean)) is None:
                return None
            if first is self._left:
                return lambda columns: solve(columns / weights)
            return lambda columns: solve(columns) / weights
        return None


def applied(tensor: PairedTensor, columns: Array) -> Array:
    """`tensor` applied to `columns`, within the size limit."""
    shape = (tensor._size[0], columns.shape[1])
    require_fit(shape, np.result_type(tensor.dtype, columns), "the product")
    return tensor._apply(columns)


def rows_times(weights: Array | None, tensor: PairedTensor) -> PairedTensor:
    """`tensor` with each row multiplied by its weight, unexpanded; None stands for ones."""
    if weights is None:
        return tensor
    if tensor._is_dense:
        return Dense(tensor.row_shape, tensor.col_shape, weights[:, None] * tensor._expand())
    rows, matrix = tensor.row_shape, sparse.diags_array(weights, format="csr")
    return Product(rows, tensor.col_shape, Sparse(rows, rows, matrix), tensor)


def linked(drive: PairedTensor, read: PairedTensor) -> PairedTensor:
    """``drive @ read`` as a term of the dynamics, which is never expanded."""
    shapes = drive.row_shape, read.col_shape
    is_thin = has_few_rows(read)
    if drive._sides() or read._sides() or (is_low_rank(read) and not is_thin):
        return multiply(drive, read)
    if not is_thin:
        return Product(*shapes, drive, read)
    return LowRank(*shapes, drive._unfolded(), np.eye(read._size[0]), read._unfolded().conj().T)


def _is_worth_expanding(operand: PairedTensor, own: int, other: int, inner: int) -> bool:
    """Whether to push the unfolding of `operand`, `own` by `inner`, through the other one."""
    if operand._is_dense:
        return other <= inner or own <= MAX_RANK
    return own <= min(MAX_RANK, inner // 2)


def multiply(a: PairedTensor, b: PairedTensor) -> PairedTensor:
    """``a @ b`` for tensors whose inner sizes agree."""
    shapes = a.row_shape, b.col_shape
    if is_zero(a) or is_zero(b):
        return zeros(*shapes)
    for scalar, other in ((a._scalar(), b), (b._scalar(), a)):
        if scalar is not None:
            unit = scalar == 1 and not isinstance(scalar, complex)
            return (other if unit else other._scaled(scalar))._reshaped(*shapes)
    if (factored := tucker_product(a, b)) is not None:
        return factored
    if a._sides() and (factored := tucker_product(b.H, a.H)) is not None:
        return factored.H
    if (structured := modal_product(a, b) or _factor_by_factor(a, b)) is not None:
        return structured
    (rows, inner), cols = a._size, b._size[1]
    if rows == cols or not (has_few_rows(a) or has_few_columns(b)):
        if (factors := stored_factors(a)) is not None:
            return LowRank(*shapes, factors[0], factors[1], applied(b.H, factors[2]))
        if (factors := stored_factors(b)) is not None:
            return LowRank(*shapes, applied(a, factors[0]), factors[1], factors[2])
    both_dense = a._is_dense and b._is_dense
    if inner * (rows + cols) < rows * cols and (both_dense or has_few_rows(b)):
        return LowRank(*shapes, a._unfolded(), np.eye(inner), b._unfolded().conj().T)
    left, right = a._sparse(), b._sparse()
    if left is not None and right is not None:
        entries = np.bincount(left.indices, minlength=inner) @ np.diff(right.indptr)
        if fits((int(entries),)):
            return Sparse(*shapes, (left @ right).tocsr())
    elif _is_worth_expanding(b, cols, rows, inner) or both_dense:
        return Dense(*shapes, applied(a, b._unfolded()))
    elif _is_worth_expanding(a, rows, cols, inner):
        return Dense(*shapes, applied(b.H, a._unfolded().conj().T).conj().T)
    return Product(*shapes, a, b)


def _factor_by_factor(a: PairedTensor, b: PairedTensor) -> PairedTensor | None:
    """The mixed-product rule, for two CPDs or two Kronecker products."""
    shapes = a.row_shape, b.col_shape
    left, right = a._terms(), b._terms()
    if left and right and same_shape(a.col_shape, b.row_shape):
        left, right = aligned(left, right)
        if len(left) * len(right) <= _MAX_TERMS:
            for f, g in zip(left[0], right[0]):
                require_fit((len(f), g.shape[1]), np.result_type(f, g), "a factor of the product")
            return CPD(*shapes, tuple(tuple(map(np.matmul, s, t)) for t in right for s in left))
    first, second = kron_operands(a), kron_operands(b)
    if not (first and second):
        return None
    if all(same_shape(p.col_shape, q.row_shape) for p, q in zip(first, second)):
        return Kron(*shapes, *map(multiply, first, second))
    return None
