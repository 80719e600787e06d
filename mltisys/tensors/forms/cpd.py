"""Tensors stored as a generalized CPD: a sum of outer products of matrices."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError
from mltisys.kernels.lu import Solver
from mltisys.kernels.units import Units, similar
from mltisys.tensors.axis_units import axis_scales, axis_units
from mltisys.tensors.base import MAX_RANK, Factors, PairedTensor, Terms
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.forms.modal import SMALL_BLOCK, Modal, decouple
from mltisys.tensors.forms.sparse import banded
from mltisys.tensors.shapes import apply_outer, kron_all, same_shape
from mltisys.tensors.solvers import nudged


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


def _identity_multiple(factor: Array) -> complex | None:
    if factor.size and np.array_equal(factor, factor[0, 0] * np.eye(len(factor))):
        return factor[0, 0]
    return None


def kron_sum_part(terms: Terms) -> tuple[tuple[Array, ...], int]:
    """The Kronecker sum of the terms that act on one mode at most, and how many they are."""
    factors: list[Array] = [np.zeros(factor.shape) for factor in terms[0]]
    count = 0
    if any(factor.shape[0] != factor.shape[1] for factor in factors):
        return (), 0
    for term in terms:
        multiples = [_identity_multiple(factor) for factor in term]
        active = [mode for mode, multiple in enumerate(multiples) if multiple is None] or [0]
        if len(active) == 1:
            mode = active[0]
            weight = math.prod(m for n, m in enumerate(multiples) if n != mode and m is not None)
            factors[mode] = factors[mode] + weight * term[mode]
            count += 1
    return tuple(factors), count


@dataclass(frozen=True, eq=False, repr=False)
class CPD(PairedTensor):
    """The sum over `_factors` of the outer product of one matrix per mode."""

    _factors: Terms

    @property
    def _form(self) -> str:
        return "rank one" if len(self._factors) == 1 else f"CPD of {len(self._factors)} terms"

    @property
    def _is_complex(self) -> bool:
        return any(np.iscomplexobj(factor) for term in self._factors for factor in term)

    def _apply(self, columns: Array) -> Array:
        first, *rest = self._factors
        return sum((apply_outer(term, columns) for term in rest), apply_outer(first, columns))

    def _adjoint(self) -> PairedTensor:
        terms = tuple(tuple(factor.conj().T for factor in term) for term in self._factors)
        return CPD(self.col_shape, self.row_shape, terms)

    def _conjugate(self) -> PairedTensor:
        return replace(self, _factors=tuple(tuple(f.conj() for f in t) for t in self._factors))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factors=tuple((factor * t[0], *t[1:]) for t in self._factors))

    def _expand(self) -> Array:
        first, *rest = self._factors
        return sum((kron_all(term) for term in rest), kron_all(first))

    def _terms(self) -> Terms | None:
        return self._factors if spans_modes(self, self._factors[0]) else None

    def _banded(self) -> tuple[Any, int] | None:
        return banded(self._factors)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if len(self._factors) == 1 and other._scalar() is not None:
            return None  # Kept apart, a rank-one tensor and a shift have a direct solver.
        mine, theirs = self._terms(), other._terms()
        if mine is None or theirs is None:
            return None
        mine, theirs = aligned(mine, theirs)
        return replace(self, _factors=mine + theirs)

    def _factored(self) -> Factors | None:
        if (thin := super()._factored()) is not None:
            return thin
        pieces = [[_rank_factors(factor) for factor in term] for term in self._factors]
        rank = sum(math.prod(left.shape[1] for left, _ in term) for term in pieces)
        if rank > MAX_RANK:
            return None
        require_fit((max(self._size), rank), self.dtype, "a low-rank factor")
        left, right = (
            np.hstack([kron_all([pair[side] for pair in term]) for term in pieces])
            for side in (0, 1)
        )
        return left, np.eye(rank), right

    @cached_property
    def _kron_sum(self) -> tuple[Factorwise, int]:
        factors, count = kron_sum_part(self._factors)
        return Factorwise(factors, additive=True), count

    @cached_property
    def _direct(self) -> Factorwise | None:
        first, *rest = self._factors
        if not rest and self._has_square_factors:
            return Factorwise(first, additive=False)
        part, count = self._kron_sum
        return part if count == len(self._factors) else None

    def _factorwise(self) -> Factorwise | None:
        return self._direct

    @cached_property
    def _decoupled(self) -> Modal | None:
        if self._unfolds_cheaply or not self._has_square_factors or self._direct is not None:
            return None
        found = decouple(self, largest=SMALL_BLOCK)
        return found[0] if found else None

    def _modal(self) -> Modal | None:
        return self._decoupled

    def _eigvals(self) -> Array | None:
        return self._decoupled._eigvals() if self._decoupled else super()._eigvals()

    def _expm(self) -> PairedTensor | None:
        return self._decoupled and self._decoupled._expm()

    @property
    def _has_square_factors(self) -> bool:
        return all(factor.shape[0] == factor.shape[1] for factor in self._factors[0])

    def _units(self) -> Units:
        if not (self._has_square_factors and self._size[0]):
            return Units()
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

    def _shifted_solver(self, shift: complex) -> Solver:
        if self._direct is not None:
            return self._direct.solver(shift)
        if self._decoupled is not None:
            return self._decoupled._shifted_solver(shift)
        return super()._shifted_solver(shift)

    def _preconditioner(self, shift: complex) -> Solver | None:
        if self._decoupled is not None:
            return nudged(self._decoupled._shifted_solver, shift, self._magnitude)
        part, count = self._kron_sum
        if not count and self._direct is None:
            return None
        return regular_solver(self._direct or part, shift, self._magnitude)


def regular_solver(factors: Factorwise, shift: complex, magnitude: float) -> Solver:
    """A solver at `shift`, or next to it if it is singular there: good for preconditioning."""
    try:
        return factors.solver(shift)
    except NoSolutionError:
        return nudged(factors.solver, shift, magnitude, by=1e-4)


def _rank_factors(matrix: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    keep = values > max(matrix.shape) * EPS * values.max(initial=0)
    return left[:, keep] * values[keep], right[keep].conj().T
