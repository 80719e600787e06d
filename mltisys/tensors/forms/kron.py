"""Tensors stored as the Kronecker product of two paired tensors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mltisys._checks import Array, Shape
from mltisys._options import require_fit
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.shapes import fold_paired, interleave, same_shape, unfold_paired


def kron_shape(outer: Shape, inner: Shape) -> Shape:
    """The mode sizes of a Kronecker product."""
    pairs = interleave(inner, outer)
    return tuple(i * j for i, j in zip(pairs[0::2], pairs[1::2]))


def kron_vector(outer: Array, inner: Array, outer_shape: Shape, inner_shape: Shape) -> Array:
    """The unfolded Kronecker product of two unfolded tensors."""
    require_fit((outer.size, inner.size), np.result_type(outer, inner), "the Kronecker product")
    return fold_paired(np.outer(inner, outer), inner_shape, outer_shape).flatten(order="F")


@dataclass(frozen=True, eq=False, repr=False)
class Kron(PairedTensor):
    """In every mode, an index of `_outer` picks a block and one of `_inner` an entry in it."""

    _outer: PairedTensor
    _inner: PairedTensor

    @property
    def _form(self) -> str:
        return f"Kronecker product of ({self._outer._form}) and ({self._inner._form})"

    def _apply(self, columns: Array) -> Array:
        # kron(W, U) @ Vec(X) = Vec(U @ X @ W^T), and Vec is a reshape of the paired array.
        outer, inner = self._outer, self._inner
        operand = interleave(inner.col_shape, outer.col_shape)
        dtype = np.result_type(columns, self.dtype)
        result = np.empty((math.prod(self.row_shape), columns.shape[1]), dtype, order="F")
        for j, column in enumerate(columns.T):
            X = unfold_paired(column.reshape(operand, order="F"))
            Y = outer._apply(inner._apply(X).T).T
            result[:, j] = fold_paired(Y, inner.row_shape, outer.row_shape).ravel(order="F")
        return result

    def _adjoint(self) -> PairedTensor:
        return Kron(self.col_shape, self.row_shape, self._outer.H, self._inner.H)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _outer=self._outer._scaled(factor))

    def _diagonal(self) -> Array:
        outer, inner = self._outer, self._inner
        if not (outer._is_square and inner._is_square):
            return super()._diagonal()
        return kron_vector(outer._diagonal(), inner._diagonal(), outer.row_shape, inner.row_shape)

    def _eigvals(self) -> Array | None:
        operands = self._outer, self._inner
        if not all(operand._is_square for operand in operands):
            return None
        outer, inner = (
            np.linalg.eigvals(operand._unfolded())
            if (known := operand._eigvals()) is None
            else known
            for operand in operands
        )
        return kron_vector(outer, inner, self._outer.row_shape, self._inner.row_shape)


def kron_operands(tensor: PairedTensor) -> tuple[PairedTensor, PairedTensor] | None:
    """The operands of a Kronecker product, unless it has been reshaped."""
    if not isinstance(tensor, Kron):
        return None
    outer, inner = tensor._outer, tensor._inner
    rows = same_shape(tensor.row_shape, kron_shape(outer.row_shape, inner.row_shape))
    cols = same_shape(tensor.col_shape, kron_shape(outer.col_shape, inner.col_shape))
    return (outer, inner) if rows and cols else None
