"""Tensors stored as a product of thin factors."""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array, Shape
from mltisys.kernels.columns import beside, times
from mltisys.kernels.lu import Kept, Solver
from mltisys.tensors.base import Factors, PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.solvers import woodbury_solver


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(PairedTensor):
    """The unfolding is ``left @ core @ right^H``. Hermitian tensors share one factor."""

    _left: Array
    _core: Array
    _right: Array

    @property
    def _form(self) -> str:
        rank = min(self._core.shape)
        return f"low rank ({rank})" if rank else "zero"

    def _apply(self, columns: Array) -> Array:
        projected = times(self._right.T, columns.conj()).conj()
        return times(self._left, self._core @ projected)

    def _adjoint(self) -> PairedTensor:
        return LowRank(self.col_shape, self.row_shape, self._right, self._core.conj().T, self._left)

    def _conjugate(self) -> PairedTensor:
        left = self._left.conj()
        right = left if self._right is self._left else self._right.conj()
        return LowRank(self.row_shape, self.col_shape, left, self._core.conj(), right)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _core=factor * self._core)

    def _expand(self) -> Array:
        return self._left @ self._core @ self._right.conj().T

    def _low_rank(self) -> Factors:
        return self._left, self._core, self._right

    _factored = _low_rank

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        factors = None if other._sides() else other._low_rank()
        if factors is None:
            return None
        left, core, right = factors
        lefts = beside(self._left, left)
        shared = self._left is self._right and left is right
        rights = lefts if shared else beside(self._right, right)
        return LowRank(self.row_shape, self.col_shape, lefts, block_diag(self._core, core), rights)

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _left=self._left / scale[:, None], _right=self._right * scale[:, None])

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        base = Identity(self.row_shape, self.col_shape, 0.0)
        return woodbury_solver(self, base, self._low_rank(), shift)


def zeros(row_shape: Shape, col_shape: Shape) -> LowRank:
    """The zero tensor, which takes no storage."""
    # An array cannot be longer than this even without columns. No such operand is ever expanded.
    lengths = (min(math.prod(shape), sys.maxsize // 16) for shape in (row_shape, col_shape))
    left, right = (np.zeros((length, 0)) for length in lengths)
    return LowRank(row_shape, col_shape, left, np.zeros((0, 0)), right)


def is_low_rank(tensor: PairedTensor) -> bool:
    """Whether `tensor` is stored as thin factors, which this does not expand."""
    return tensor._sides() is not None or tensor._low_rank() is not None


def is_zero(tensor: PairedTensor) -> bool:
    """Whether `tensor` is stored as zero; a dense tensor of zeros is not."""
    factors = None if tensor._sides() else tensor._low_rank()
    return tensor._scalar() == 0 or (factors is not None and not factors[1].size)


def hermitian_product(factor: Array, shape: Shape) -> LowRank:
    """``factor @ factor^H``, unexpanded."""
    return LowRank(shape, shape, factor, np.eye(factor.shape[1]), factor)


def multiple_of(tensor: PairedTensor | None) -> complex | None:
    """The multiple of the identity that `tensor` is stored as; an absent tensor is 0."""
    return 0.0 if tensor is None or is_zero(tensor) else tensor._scalar()
