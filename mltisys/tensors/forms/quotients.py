"""Quotients of tensors, applied by solves: a Moebius function of one, and ``E^-1 A``."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.errors import NoSolutionError
from mltisys.kernels.columns import Solver
from mltisys.kernels.lu import Orderings, equilibrated_solver, singular
from mltisys.kernels.sparse_pencil import (
    Kept,
    SparsePencil,
    energy_falls,
    is_hermitian_sparse,
)
from mltisys.kernels.units import Units, similar, units_of
from mltisys.tensors.base import Generator, PairedTensor, remembered
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sparse import symmetrizing_scale
from mltisys.tensors.forms.sum import add
from mltisys.tensors.protocols.diagonal import stored_diagonal
from mltisys.tensors.solvers import in_own_units, lasting_adjoint, solver_near

Coefficients: TypeAlias = tuple[complex, complex, complex, complex]


@dataclass(frozen=True, eq=False, repr=False)
class Moebius(PairedTensor):
    """``(a A + b I) (c A + d I)^-1`` for the square `_base` A and `_coefficients`, with c not 0."""

    _base: PairedTensor
    _coefficients: Coefficients

    @property
    def _form(self) -> str:
        return f"bilinear transform of ({self._base._form})"

    @cached_property
    def _action(self) -> Solver:
        return self._factorized()

    def _factorized(self, kept: Kept | None = None) -> Solver:
        a, b, c, d = self._coefficients
        evened, (scale, _) = in_own_units(self._base)
        base = evened or self._base
        solve = base._shifted_solver(-d / c, kept)
        # Partial fractions cancel if the pole is far beyond the spectrum.
        far = abs(d / c) > 10 * base._magnitude

        def action(columns: Array) -> Array:
            own = columns if scale is None else columns / scale[:, None]
            solved = solve(own)
            if far:
                result = a / c * base._apply(solved) + b / c * solved
            else:
                result = a / c * own + (b - a * d / c) / c * solved
            return result if scale is None else result * scale[:, None]

        return action

    def _apply(self, columns: Array) -> Array:
        return self._action(columns)

    def _adjoint(self) -> PairedTensor:
        a, b, c, d = (number.conjugate() for number in self._coefficients)
        return Moebius(self.col_shape, self.row_shape, self._base.H, (a, b, c, d))

    def _scaled(self, factor: complex) -> PairedTensor:
        return moebius(self, factor, 0.0, 0.0, 1.0)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        multiple = other._scalar()
        return None if multiple is None else moebius(self, 1.0, multiple, 0.0, 1.0)

    def _function(self, values: Array) -> Array:
        a, b, c, d = self._coefficients
        return (a * values + b) / (c * values + d)

    def _of_matrix(self, matrix: Array) -> Array:
        (a, b, c, d), unit = self._coefficients, np.eye(len(matrix))
        return equilibrated_solver(c * matrix + d * unit, -d / c)(a * matrix + b * unit)

    def _eigvals(self) -> Array | None:
        values = self._base._eigvals()
        return None if values is None else self._function(values)

    def _generator(self) -> Generator | None:
        a, b, c, d = self._coefficients
        is_tustin = a == -c and b == d and not (a / b).imag and (a / b).real > 0
        return Generator(self._base, self._function, self._of_matrix) if is_tustin else None

    def _units(self) -> Units:
        return self._base._units()

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _base=self._base._similar(scale))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        inverse = moebius(self, 0.0, 1.0, 1.0, -shift)
        try:
            return inverse._factorized(kept) if isinstance(inverse, Moebius) else inverse._apply
        except NoSolutionError:
            raise singular(shift) from None


def moebius(A: PairedTensor, a: complex, b: complex, c: complex, d: complex) -> PairedTensor:
    """``(a A + b I) (c A + d I)^-1``, unexpanded."""
    shapes = A.row_shape, A.col_shape
    if isinstance(A, Moebius):
        p, q, r, s = A._coefficients
        A, a, b, c, d = A._base, a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
    if not c:
        return add(A._scaled(a / d)._reshaped(*shapes), Identity(*shapes, b / d))
    return Moebius(*shapes, A, (a, b, c, d))


def _row_sizes(matrix: Any) -> Array:
    """Divisors for the rows of a sparse mass matrix, so that units do not choose the pivots."""
    if (sizes := np.abs(matrix.diagonal())).all():
        return sizes
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    return np.where(sizes > 0, sizes, 1)


@remembered
def _sparse_pencils(A: PairedTensor) -> dict[tuple[PairedTensor, bool], tuple[Array, SparsePencil]]:
    """By mass and side: the row divisors, and the sparse pencil after dividing by them.

    The stiffness keeps them, since pencils come and go as they are rescaled.
    """
    return {}


@remembered
def mass_solver(E: PairedTensor) -> Solver:
    """A function that solves ``E X = columns``. The tensor keeps its factors."""
    if E._is_dense:
        return equilibrated_solver(E._unfolded(), 0.0)
    if (matrix := E._sparse()) is None:
        return E._shifted_solver(0.0)
    rows = _row_sizes(matrix)
    divided = sparse.diags_array(1 / rows, format="csr") @ matrix
    solve = SparsePencil(divided, None, E._memo(Orderings)).solver(0.0)
    return lambda columns: solve(columns / rows[:, None])


@dataclass(frozen=True, eq=False, repr=False)
class Pencil(PairedTensor):
    """``E^-1 A`` for the `_stiffness` A and the `_mass` E, or ``A E^-1`` if `_mass_first`."""

    _stiffness: PairedTensor
    _mass: PairedTensor
    _mass_first: bool = False

    @property
    def _form(self) -> str:
        sides = [f"({self._mass._form})^-1", f"({self._stiffness._form})"]
        return " @ ".join(sides[::-1] if self._mass_first else sides)

    def _apply(self, columns: Array) -> Array:
        A, solve = self._stiffness, mass_solver(self._mass)
        return A._apply(solve(columns)) if self._mass_first else solve(A._apply(columns))

    def _adjoint(self) -> PairedTensor:
        A, E = lasting_adjoint(self._stiffness), lasting_adjoint(self._mass)
        return Pencil(self.col_shape, self.row_shape, A, E, not self._mass_first)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _stiffness=self._stiffness._scaled(factor))

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if other._scalar() is None and other._sparse() is None:
            return None
        E = self._mass
        other = other._reshaped(E.row_shape, E.col_shape)
        addend = multiply(other, E) if self._mass_first else multiply(E, other)
        return replace(self, _stiffness=add(self._stiffness, addend))

    def _diagonal(self) -> Array:
        masses = stored_diagonal(self._mass)
        return super()._diagonal() if masses is None else self._stiffness._diagonal() / masses

    def _quotient(self) -> tuple[PairedTensor, PairedTensor | None, bool]:
        return self._stiffness, self._mass, self._mass_first

    def _matrices(self) -> tuple[Any, Any] | None:
        """A and E as sparse matrices, if they are banded."""
        A, E = self._stiffness._band, self._mass._band
        return None if A is None or E is None else (A[0], E[0])

    def _decays_at(self, rate: float) -> bool:
        if (matrices := self._matrices()) is None:
            return False
        scale = symmetrizing_scale(matrices[1])
        A, E = (similar(matrix, scale) for matrix in matrices)
        return is_hermitian_sparse(E) and energy_falls(A, E, rate, self._mass._memo(Orderings))

    def _units(self) -> Units:
        if self._mass_first:
            scale, groups = self._adjoint()._units()
            return Units(None if scale is None else 1 / scale, groups)
        if (matrices := self._matrices()) is None or not matrices[1].diagonal().all():
            return Units()
        A, E = matrices
        # The energy norm is then nearly the Euclidean one, however the mesh is graded.
        masses = np.abs(E.diagonal())
        scale = symmetrizing_scale(E) / np.sqrt(masses)
        scale = np.exp2(np.round(np.log2(scale / np.median(scale))))
        if scale.max() <= 4 * scale.min():
            scale = np.ones(len(scale))
        further, groups = units_of(similar(sparse.diags_array(1 / masses) @ A, scale))
        scale = scale if further is None else scale * further
        return Units(None if np.all(scale == 1) else scale, groups)

    def _rescale(self, scale: Array) -> PairedTensor:
        A, E = self._stiffness._similar(scale), self._mass._similar(scale)
        return replace(self, _stiffness=A, _mass=E)

    def _sparse_solver(self, shift: complex, kept: Kept | None) -> Solver | None:
        """Solve with ``A - shift E`` by sparse LU, if one of them is stored sparse."""
        pair, key = (self._stiffness, self._mass), (self._mass, self._mass_first)
        stored = any(T._scalar() is None and T._sparse() is not None for T in pair)
        if not stored or (matrices := self._matrices()) is None:
            return None
        pencils = _sparse_pencils(self._stiffness)
        if key not in pencils:
            rows = np.ones(self._size[0]) if self._mass_first else _row_sizes(matrices[1])
            A, E = (sparse.diags_array(1 / rows, format="csr") @ matrix for matrix in matrices)
            pencils[key] = rows[:, None], SparsePencil(A, E, self._mass._memo(Orderings))
        rows, pencil = pencils[key]
        solve = pencil.solver(shift, kept)
        return lambda columns: solve(columns / rows)

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        A, E = self._stiffness, self._mass
        try:
            solve = self._sparse_solver(shift, kept)
            solve = solve or add(A, E._scaled(-shift))._shifted_solver(0.0)
        except NoSolutionError:
            raise singular(shift) from None
        if self._mass_first:
            return lambda columns: E._apply(solve(columns))
        return lambda columns: solve(E._apply(columns))

    def _preconditioner(self, shift: complex) -> Solver:
        return solver_near(self, shift)
