"""Dividing by a mass matrix, in a form that keeps the structure of both operands."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape
from mltisys.errors import NoSolutionError
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.kernels.equilibration import is_regular
from mltisys.tensors.arguments import as_square
from mltisys.tensors.base import PairedTensor, Terms
from mltisys.tensors.forms.cpd import CPD, aligned, kron_sum_part
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron_sum import KronSum
from mltisys.tensors.forms.low_rank import LowRank, multiple_of, stored_factors
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.quotients import Pencil, mass_solver
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add, split_low_rank

#: Up to this size, one more product with a tensor costs next to nothing.
_PROBED = 2**18
#: A solve with an invertible mass leaves less than this relative error.
_SOME_DIGITS = 1e-4


def _is_invertible(E: PairedTensor) -> bool:
    """Whether solves with `E` keep some digits, as a step of refinement shows."""
    if (multiple := multiple_of(E)) is not None or not E._size[0]:
        return multiple != 0 or not E._size[0]
    try:
        with np.errstate(all="ignore"):
            solve = mass_solver(E)
            random, shape = np.random.default_rng(0), (E._size[0], 3)
            # A solution itself can be found again exactly, even with a singular matrix.
            first = solve(random.standard_normal(shape)) * random.uniform(1, 2, shape)
            change = solve(E._apply(first)) - first
            if not fro(change) < _SOME_DIGITS * fro(first) < np.inf:
                return False
    except NoSolutionError:
        return False
    # Unknowns in small units do not show in a norm.
    if np.all(np.abs(change).max(axis=1) < _SOME_DIGITS * np.abs(first).max(axis=1)):
        return True
    matrix = sparse.csr_array(E._unfolded()) if E._is_dense else E._sparse()
    return matrix is None or is_regular(matrix)


def _factor_quotient(mass: PairedTensor, factor: Array) -> Array:
    """``mass^-1 factor``. For a multiple of the mass it is exactly one of the identity."""
    own = mass._unfolded()
    if factor.shape == own.shape:
        peak = np.abs(own).argmax()
        multiple = factor.flat[peak] / own.flat[peak]
        if np.all(np.abs(factor - multiple * own) <= 8 * EPS * np.abs(factor)):
            return multiple * np.eye(len(own))
    return mass_solver(mass)(factor)


class SingularMass(ValueError):
    """The mass cannot be divided by."""


class Mass:
    """The invertible operator on the left of ``E dX/dt``, read from the argument `name`."""

    def __init__(self, value: Any, shape: Shape, name: str = "E") -> None:
        self.tensor = E = as_square(value, name, shape)
        self.name = name
        terms = E._terms() if E._scalar() is None and E._size[0] else None
        #: The factors of a mass of rank one.
        self.factors: list[PairedTensor] = (
            [*map(dense, terms[0])] if terms and not terms[1:] else []
        )
        if not all(map(_is_invertible, self.factors or [E])):
            raise SingularMass(
                f"{name} must be invertible, but is singular to working precision. A state "
                "without mass is a constraint: mlti.ss(A, B, C, E=E) eliminates those, and its "
                "result serves any design"
            )

    @cached_property
    def inverse(self) -> PairedTensor:
        """``E^-1``, expanded only if E is dense."""
        E, shape = self.tensor, self.tensor.row_shape
        if (multiple := E._scalar()) is not None:
            return Identity(shape, shape, 1 / multiple)
        if self.factors:
            inverses = (mass_solver(M)(np.eye(M._size[0])) for M in self.factors)
            return CPD(shape, shape, (tuple(inverses),))
        if E._is_dense or not E._size[0]:
            return dense(mass_solver(E)(np.eye(E._size[0])), shape, shape)
        if (matrix := E._sparse()) is not None:
            masses = matrix.diagonal()
            if matrix.count_nonzero() == np.count_nonzero(masses):
                if np.all(masses == masses[0]):
                    return Identity(shape, shape, 1 / masses[0].item())
                return Sparse(shape, shape, sparse.diags_array(1 / masses, format="csr"))
        return Pencil(shape, shape, Identity(shape, shape), E)

    @property
    def is_diagonal(self) -> bool:
        return self.inverse._scalar() is not None or self.inverse._sparse() is not None

    def _by_factors(self, terms: Terms) -> Terms:
        (masses,), terms = aligned((tuple(M._unfolded() for M in self.factors),), terms)
        factors = [*self.factors, *map(dense, masses[len(self.factors) :])]
        return tuple(tuple(map(_factor_quotient, factors, term)) for term in terms)

    def divide(self, T: PairedTensor) -> PairedTensor:
        """``E^-1 T``."""
        return self.in_range(self._quotient, T)

    def in_range(
        self, divide: Callable[[PairedTensor], PairedTensor], T: PairedTensor
    ) -> PairedTensor:
        """``divide(T)``, for any way of dividing by the mass, unless that overflows."""
        with suppress(FloatingPointError), np.errstate(over="raise", invalid="raise"):
            quotient = divide(T)
            # LAPACK and Python's floats overflow silently, and an unexpanded quotient only in use.
            if (
                max(T._size) > _PROBED
                or np.isfinite(quotient._apply(np.ones((T._size[1], 1)))).all()
            ):
                return quotient
        raise ValueError(
            f"{self.name} is so small that dividing by it overflows; change the unit of time"
        )

    def _quotient(self, T: PairedTensor) -> PairedTensor:
        E, shapes = self.tensor, (T.row_shape, T.col_shape)
        rest, thin = split_low_rank(T)
        if thin and rest is not None:
            return reduce(add, map(self.divide, [rest, *thin]))
        if self.factors and not thin and (terms := T._terms()) is not None:
            factors, count = kron_sum_part(terms := self._by_factors(terms))
            return KronSum(*shapes, factors) if count == len(terms) > 1 else CPD(*shapes, terms)
        if not min(T._size):
            return T
        if E._is_dense and not thin:
            return dense(mass_solver(E)(T._unfolded()), *shapes)
        if self.is_diagonal or thin or T._is_dense or T._size[0] != T._size[1]:
            return multiply(self.inverse, T)._reshaped(*shapes)
        return Pencil(*shapes, T._reshaped(E.row_shape, E.col_shape), E)

    def on_both_sides(self, T: PairedTensor, adjoint: bool = False) -> PairedTensor:
        """``E^-1 T E^-H``, or with `adjoint` ``E^-H T E^-1``."""
        left = self.inverse.H if adjoint else self.inverse
        if (factors := None if T._sides() else stored_factors(T)) and factors[0] is factors[2]:
            shared = left._apply(factors[0])
            return LowRank(T.row_shape, T.col_shape, shared, factors[1], shared)
        if T._unfolds_cheaply:
            half = left._apply(T._unfolded())
            return dense(adj(left._apply(adj(half))), T.row_shape, T.col_shape)
        return multiply(multiply(left, T), left.H)._reshaped(T.row_shape, T.col_shape)
