"""Tensors stored as a generalized CPD: a sum of outer products of matrices."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape
from mltisys._options import require_fit
from mltisys.kernels.columns import Solver, fro
from mltisys.kernels.commuting import Eigenvectors, identity_multiple
from mltisys.kernels.units import Units, similar
from mltisys.tensors.axis_units import axis_scales, axis_units
from mltisys.tensors.base import Factors, PairedTensor, Terms, remembered
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.forms.modal import SMALL_BLOCK, Modal, decouple
from mltisys.tensors.forms.sparse import banded
from mltisys.tensors.shapes import apply_outer, kron_all, kron_sum_terms, profiles, same_shape
from mltisys.tensors.solvers import ROUGH_NUDGE, at_or_near, nudged
from mltisys.tensors.thin import MAX_RANK


def spans_modes(tensor: PairedTensor, term: tuple[Array, ...]) -> bool:
    """Whether the factors of `term` still are the modes of `tensor`, which may be reshaped."""
    rows, cols = zip(*(factor.shape for factor in term))
    return same_shape(rows, tensor.row_shape) and same_shape(cols, tensor.col_shape)


def aligned(first: Terms, second: Terms) -> tuple[Terms, Terms]:
    """Give both CPDs the same number of modes."""
    order = max(len(first[0]), len(second[0]))

    def padded(terms: Terms) -> Terms:
        return tuple(term + (np.ones((1, 1)),) * (order - len(term)) for term in terms)

    return padded(first), padded(second)


def kron_sum_part(terms: Terms) -> tuple[tuple[Array, ...], int]:
    """The Kronecker sum of the terms that act on one mode at most, and how many they are."""
    factors: list[Array] = [np.zeros(factor.shape) for factor in terms[0]]
    count = 0
    if any(factor.shape[0] != factor.shape[1] for factor in factors):
        return (), 0
    for term in terms:
        multiples = [identity_multiple(factor) for factor in term]
        active = [mode for mode, multiple in enumerate(multiples) if multiple is None] or [0]
        if len(active) == 1:
            mode = active[0]
            weight = math.prod(m for n, m in enumerate(multiples) if n != mode and m is not None)
            factors[mode] = factors[mode] + weight * term[mode]
            count += 1
    return tuple(factors), count


def _merged(terms: Terms) -> Terms:
    """The same sum, in which terms that differ in one mode at most have become one."""
    kept: list[tuple[Array, ...]] = []
    for term in terms:
        for index, other in enumerate(kept):
            modes = [n for n, pair in enumerate(zip(term, other)) if not np.array_equal(*pair)]
            if len(modes) <= 1:
                n = modes[0] if modes else 0
                kept[index] = (*term[:n], term[n] + other[n], *term[n + 1 :])
                break
        else:
            kept.append(term)
    return tuple(kept)


def _typical_gain(term: tuple[Array, ...]) -> float:
    """The root mean square of the singular values of an outer product."""
    return math.prod(fro(factor) / math.sqrt(len(factor)) for factor in term)


@dataclass(frozen=True, eq=False, repr=False)
class CPD(PairedTensor):
    """The sum over `_factors` of the outer product of one matrix per mode."""

    _factors: Terms

    @property
    def _form(self) -> str:
        return "rank one" if len(self._factors) == 1 else f"CPD of {len(self._factors)} terms"

    def _apply(self, columns: Array) -> Array:
        first, *rest = self._factors
        return sum((apply_outer(term, columns) for term in rest), apply_outer(first, columns))

    def _adjoint(self) -> PairedTensor:
        terms = tuple(tuple(factor.conj().T for factor in term) for term in self._factors)
        return self._sharing_bases(type(self)(self.col_shape, self.row_shape, terms))

    def _reshaped(self, row_shape: Shape, col_shape: Shape) -> Self:
        return self._sharing_bases(super()._reshaped(row_shape, col_shape))

    def _sharing_bases(self, other: Self) -> Self:
        """`other`, which is new and has the same factors, with their known eigenvectors."""
        other._memo(Eigenvectors).known = self._memo(Eigenvectors).known
        return other

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factors=tuple((factor * t[0], *t[1:]) for t in self._factors))

    def _expand(self) -> Array:
        first, *rest = self._factors
        return sum((kron_all(term) for term in rest), kron_all(first))

    def _diagonal(self) -> Array:
        if not self._has_square_factors:
            return super()._diagonal()
        first, *rest = (kron_all([f.diagonal()[:, None] for f in term]) for term in self._factors)
        return sum(rest, first)[:, 0]

    def _terms(self) -> Terms | None:
        return self._factors if spans_modes(self, self._factors[0]) else None

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        return banded(self._factors)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if len(self._factors) == 1 and other._scalar() is not None:
            return None  # Kept apart, a rank-one tensor and a shift have a direct solver.
        return sum_of_terms(self, other)

    def _factored(self) -> Factors | None:
        if (thin := super()._factored()) is not None:
            return thin
        return self._factored_within(MAX_RANK)

    def _factored_within(self, most: int) -> Factors | None:
        pieces = [[_rank_factors(factor) for factor in term] for term in self._factors]
        rank = sum(math.prod(left.shape[1] for left, _ in term) for term in pieces)
        if rank > most:
            return None
        require_fit((max(self._size), rank), self.dtype, "a low-rank factor")
        left, right = (
            np.hstack([kron_all([pair[side] for pair in term]) for term in pieces])
            for side in (0, 1)
        )
        return left, np.eye(rank), right

    @remembered
    def _factorwise(self) -> Factorwise | None:
        first, *rest = self._factors
        if not rest and self._has_square_factors:
            return Factorwise(first, additive=False)
        factors, count = kron_sum_part(self._factors)
        return Factorwise(factors, additive=True) if count == len(self._factors) else None

    @cached_property
    def _main_part(self) -> tuple[Factorwise, complex]:
        """A part with a direct solver, and a multiple of the identity that stands for the rest.

        That is the Kronecker sum among the terms, unless it is a minor diagonal beside one product,
        as in a sampled plant.
        """
        if (direct := self._factorwise()) is not None:
            return direct, 0.0
        terms = _merged(self._factors)
        factors = kron_sum_part(terms)[0]
        products = [term for term in terms if not kron_sum_part((term,))[1]]
        if products and all(np.array_equal(f, np.diag(f.diagonal())) for f in factors):
            largest = max(products, key=_typical_gain)
            if _typical_gain(largest) > sum(np.std(f.diagonal()) for f in factors):
                offset = sum(np.median(f.diagonal()) for f in factors)
                return Factorwise(largest, additive=False), offset
        return Factorwise(factors, additive=True), 0.0

    @remembered
    def _modal(self) -> Modal | None:
        if self._unfolds_cheaply or not self._has_square_factors or self._factorwise():
            return None
        found = decouple(self, largest=SMALL_BLOCK)
        return found[0] if found else None

    def _expm(self) -> PairedTensor | None:
        modal = self._modal()
        return modal and modal._expm()

    @property
    def _has_square_factors(self) -> bool:
        return all(factor.shape[0] == factor.shape[1] for factor in self._factors[0])

    def _units(self) -> Units:
        if not (self._has_square_factors and self._size[0]):
            return Units()
        if (direct := self._factorwise()) is not None:
            return axis_units(direct.factors)
        norms = np.array([[np.abs(f).sum(axis=1).max() for f in term] for term in self._factors])
        couplings = []
        for mode, factors in enumerate(zip(*self._factors)):
            weights = np.delete(norms, mode, axis=1).prod(axis=1)
            couplings.append(np.tensordot(weights, np.abs(factors), 1))
        return axis_units(couplings)

    def _rescale(self, scale: Array) -> PairedTensor:
        sizes = [len(factor) for factor in self._factors[0]]
        if not self._has_square_factors or (scales := axis_scales(scale, sizes)) is None:
            return super()._rescale(scale)
        return replace(self, _factors=tuple(tuple(map(similar, t, scales)) for t in self._factors))

    def _preconditioner(self, shift: complex) -> Solver | None:
        if (modal := self._modal()) is not None:
            return nudged(modal._shifted_solver, shift, self._magnitude)
        if not self._has_square_factors:
            return None
        part, offset = self._main_part
        return at_or_near(part.solver, shift - offset, self, ROUGH_NUDGE)


def sum_of_terms(first: PairedTensor, second: PairedTensor) -> PairedTensor | None:
    """The CPD with the terms of both tensors, if both have terms."""
    mine, theirs = first._terms(), second._terms()
    if mine is None or theirs is None:
        return None
    mine, theirs = aligned(mine, theirs)
    return CPD(first.row_shape, first.col_shape, mine + theirs)


def _nearest_zero(field: Array, axes: tuple[int, ...]) -> Array:
    """The number nearest to zero within the range of the entries along `axes`."""
    return np.clip(0.0, field.min(axes), field.max(axes))


def with_trends(tensor: PairedTensor, diagonal: Array) -> PairedTensor:
    """`tensor` plus as much of `diagonal` as is a sum of one profile per mode, if it has terms.

    No profile goes beyond the entries. A best fit would turn some of a sink into a source, which
    can make a preconditioner indefinite.
    """
    terms = tensor._terms()
    if terms is None or any(len(f) != len(f.T) for f in terms[0]):
        return tensor
    field = diagonal.reshape([len(factor) for factor in terms[0]], order="F")
    trends = [np.diag(line) for line in profiles(field, _nearest_zero)]
    added = [term for term, trend in zip(kron_sum_terms(trends), trends) if trend.any()]
    return CPD(tensor.row_shape, tensor.col_shape, (*terms, *added)) if added else tensor


def _rank_factors(matrix: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    keep = values > max(matrix.shape) * EPS * values.max(initial=0)
    return left[:, keep] * values[keep], right[keep].conj().T
