"""Tensors stored as a Kronecker sum: one matrix per mode, each acting on its mode alone."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.kernels.chains import conserving_multiple
from mltisys.kernels.columns import Solver
from mltisys.kernels.units import Units, similar
from mltisys.tensors.axis_units import axis_scales, axis_units
from mltisys.tensors.base import PairedTensor, Terms, remembered
from mltisys.tensors.factored import Factored, under_factors
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.forms.cpd import CPD, spans_modes, sum_of_terms
from mltisys.tensors.forms.sparse import BySparseMatrix, Sparse, banded, sparse_unfolding
from mltisys.tensors.shapes import identity_like, kron_sum_terms
from mltisys.tensors.solvers import ROUGH_NUDGE, at_or_near


class Axes(NamedTuple):
    """A tensor that acts along each axis by one dense or sparse factor."""

    factors: tuple[Any, ...]
    #: Whether the factors make a Kronecker sum, rather than a product.
    additive: bool


def axes_of(tensor: PairedTensor) -> Axes | Factorwise | None:
    """The factors of a square tensor that acts on each axis apart, even if they are sparse."""
    return Axes(tensor._matrices, True) if isinstance(tensor, LongKronSum) else tensor._factorwise()


def _summed(factors: Sequence[Any], other: PairedTensor) -> tuple[Any, ...] | None:
    """The factors of their Kronecker sum plus `other`, if that is one too."""
    if (multiple := other._scalar()) is not None:
        # The slowest axis takes a multiple of the identity with the least rounding.
        mode = int(np.argmin([np.abs(factor.diagonal()).max(initial=0) for factor in factors]))
        shifted = factors[mode] + multiple * identity_like(factors[mode])
        return *factors[:mode], shifted, *factors[mode + 1 :]
    axes, shapes = axes_of(other), [factor.shape for factor in factors]
    if axes is None or not axes.additive or shapes != [factor.shape for factor in axes.factors]:
        return None
    return tuple(map(operator.add, factors, axes.factors))


def _summed_diagonals(factors: Sequence[Any]) -> Array:
    return reduce(np.add.outer, [factor.diagonal() for factor in factors]).ravel(order="F")


@dataclass(frozen=True, eq=False, repr=False)
class KronSum(PairedTensor):
    """``A1 o I o ... + ... + I o ... o AN`` for the square `_factors`."""

    _factors: tuple[Array, ...]

    @property
    def _form(self) -> str:
        return "Kronecker sum"

    def _apply(self, columns: Array) -> Array:
        return self._factorwise().apply(columns)

    def _adjoint(self) -> PairedTensor:
        return KronSum(self.col_shape, self.row_shape, tuple(f.conj().T for f in self._factors))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factors=tuple(conserving_multiple(f, factor) for f in self._factors))

    def _expand(self) -> Array:
        sizes = [len(factor) for factor in self._factors]
        result = np.zeros(self._size, self.dtype)
        for mode, factor in enumerate(self._factors):
            blocks = (math.prod(sizes[mode + 1 :]), sizes[mode], math.prod(sizes[:mode]))
            np.einsum("aibajb->abij", result.reshape(blocks + blocks))[...] += factor
        return result

    def _diagonal(self) -> Array:
        return _summed_diagonals(self._factors)

    def _terms(self) -> Terms | None:
        return kron_sum_terms(self._factors) if spans_modes(self, self._factors) else None

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        return banded(kron_sum_terms(self._factors))

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if isinstance(other, LongKronSum) or (factors := _summed(self._factors, other)) is None:
            return sum_of_terms(self, other)
        return replace(self, _factors=factors)

    @remembered
    def _factorwise(self) -> Factorwise:
        return Factorwise(self._factors, additive=True)

    def _units(self) -> Units:
        return axis_units(self._factors)

    def _rescale(self, scale: Array) -> PairedTensor:
        if (scales := axis_scales(scale, [len(factor) for factor in self._factors])) is None:
            return super()._rescale(scale)
        return replace(self, _factors=tuple(map(similar, self._factors, scales)))

    def _expm(self) -> PairedTensor:
        return CPD(self.row_shape, self.col_shape, (self._factorwise().exponentials(),))

    def _preconditioner(self, shift: complex) -> Solver:
        return at_or_near(self._factorwise().solver, shift, self, ROUGH_NUDGE)


@dataclass(frozen=True, eq=False, repr=False)
class LongKronSum(BySparseMatrix):
    """A Kronecker sum of sparse `_factors`, some of which are too long for a Schur form."""

    _factors: tuple[PairedTensor, ...]

    @property
    def _form(self) -> str:
        return "Kronecker sum of sparse factors"

    @property
    def _matrices(self) -> tuple[Any, ...]:
        return tuple(factor._sparse() for factor in self._factors)

    @cached_property
    def _matrix(self) -> Any:
        return sparse_unfolding(kron_sum_terms(self._matrices))

    def _diagonal(self) -> Array:
        return _summed_diagonals(self._matrices)

    def _on_factored(self, columns: Factored) -> Factored | None:
        return under_factors(self._matrices, True, columns)

    def _adjoint(self) -> PairedTensor:
        return LongKronSum(self.col_shape, self.row_shape, tuple(f.H for f in self._factors))

    def _scaled(self, factor: complex) -> PairedTensor:
        factors = [conserving_multiple(f, factor) for f in self._matrices]
        return long_kron_sum(factors)._reshaped(self.row_shape, self.col_shape)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if (factors := _summed(self._matrices, other)) is not None:
            return long_kron_sum(factors)._reshaped(self.row_shape, self.col_shape)
        return super()._plus(other)


def long_kron_sum(matrices: Sequence[Any]) -> LongKronSum:
    """The Kronecker sum of square matrices, dense or sparse, which are all kept sparse."""
    shape = tuple(matrix.shape[0] for matrix in matrices)
    factors = tuple(Sparse((m,), (m,), sparse.csr_array(M)) for m, M in zip(shape, matrices))
    return LongKronSum(shape, shape, factors)
