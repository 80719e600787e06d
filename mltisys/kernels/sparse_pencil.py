"""Shifted solves with sparse matrices, and the choice between LU and multigrid."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys._options import fits, require_fit, settings
from mltisys.errors import ConvergenceError, listing
from mltisys.kernels.columns import Solver
from mltisys.kernels.lu import Orderings, band_solver, envelope, sparse_lu
from mltisys.kernels.multigrid import Hierarchy, Multigrid, is_definite, suits_multigrid

#: Up to this half-width, LU of the whole band beats sparse LU.
_NARROW = 4
#: Below so many unknowns, LU is quick whatever the mesh.
_FEW_UNKNOWNS = 10_000
#: LU takes about the cube of a mesh's cross-section, and the solves that follow one factorization
#: take multigrid about this many times the unknowns. A cube of 25^3 gets there, and no flat mesh.
_MULTIGRID_WORK = 2500
#: On grids the factors have about so many times the square of the cross-section in entries.
_FILL = 60
#: A shift stands in for another if its Cayley transform leaves less than this of that one's mode.
_LEFT_OVER = 0.5
#: Entries that differ by less than this share of their diagonals differ by rounding alone.
_SYMMETRIC = 1e-12

#: Takes the relative residual that a solve may leave, where 0 is that of rounding.
_Factors: TypeAlias = Callable[[float], Solver]


@dataclass
class Kept:
    """The latest sparse factors by pencil and shift, each with its bytes, the oldest first.

    They take up to half of what the size limit leaves beside the bytes that are `reserved`.
    """

    factors: dict[tuple[SparsePencil, complex], tuple[_Factors, int]] = field(default_factory=dict)
    reserved: int = 0

    def trim(self, needed: int = 0) -> None:
        """Drop the oldest factors until so many more bytes fit."""
        room = (settings.max_bytes - self.reserved) / 2 - needed
        while self.factors and sum(size for _, size in self.factors.values()) > room:
            del self.factors[next(iter(self.factors))]

    def cheapest_shift(self, shift: complex, others: Iterable[complex] = ()) -> complex:
        """`shift`, in the right half-plane, or a close one that is kept here or among `others`."""
        left_over = {
            other: abs(shift - other) / abs(shift + other.conjugate())
            for other in (*(own for _, own in self.factors), *others)
            if other.real > 0
        }
        best = min(left_over, key=left_over.__getitem__, default=shift)
        return best if left_over.get(best, 1) < _LEFT_OVER else shift


def _cross_section(matrix: Any) -> int:
    """About how many unknowns a cut through a large mesh meets; 0 for any other matrix."""
    n = matrix.shape[0]
    if n < _FEW_UNKNOWNS or matrix.nnz <= 4.5 * n:
        return 0
    # A few full rows or columns, such as a sensor's, are eliminated last and cost no fill.
    pattern = sparse.csr_array(abs(matrix) + abs(matrix).T)
    if (is_full := np.diff(pattern.indptr) > np.sqrt(n)).any():
        pattern = sparse.csr_array(pattern[~is_full][:, ~is_full])
    return int(envelope(pattern, reverse_cuthill_mckee(pattern, symmetric_mode=True)))


def _fills_in(n: int, section: int) -> bool:
    return section**3 > _MULTIGRID_WORK * n or not fits((_FILL * section, section))


def require_room_for_lu(matrix: Any) -> None:
    """Refuse a mesh whose factors are likely to be above the size limit."""
    section = _cross_section(matrix)
    require_fit((_FILL * section, section), matrix.dtype, "sparse LU, by estimate,")


def _width(matrix: Any) -> int:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return int(np.abs(rows - matrix.indices).max(initial=0))


class SparsePencil:
    """``matrix - shift mass`` for sparse matrices; no `mass` is the identity."""

    def __init__(self, matrix: Any, mass: Any = None, orderings: Orderings | None = None) -> None:
        self.matrix, self.mass, self.orderings = matrix, mass, orderings or Orderings()
        self.width = max(_width(part) for part in (matrix, mass) if part is not None)
        self._multigrid_fails = False

    @cached_property
    def _sign(self) -> float:
        """That of the diagonal: -1 for a plant that loses heat."""
        return 1.0 if self.matrix.diagonal().real.sum() > 0 else -1.0

    @property
    def _mass(self) -> Any:
        return sparse.eye_array(self.matrix.shape[0]) if self.mass is None else self.mass

    def _shifted(self, shift: complex) -> Any:
        return self.matrix - shift * self._mass

    @cached_property
    def _hierarchy(self) -> Hierarchy | None:
        matrix = sparse.csr_array(self._sign * self.matrix)
        if not (suits_multigrid(matrix) and suits_multigrid(self._mass)):
            return None
        try:
            return Hierarchy(matrix, self._mass)
        except ConvergenceError:
            return None

    @cached_property
    def _section(self) -> int:
        parts = (self.matrix, self.mass)
        return max(_cross_section(part) for part in parts if part is not None)

    @property
    def prefers_multigrid(self) -> bool:
        """Whether LU would fill in, and multigrid has not been seen to fail."""
        return _fills_in(self.matrix.shape[0], self._section) and not self._multigrid_fails

    def solver(self, shift: complex, kept: Kept | None = None, tol: float = 0.0) -> Solver:
        """Solve to rounding, or if that is quicker to a relative residual of `tol`."""
        n = self.matrix.shape[0]
        if not n:
            return np.array
        if self.width <= _NARROW:
            return band_solver(self.matrix, self.width, shift, self.mass)
        kept = Kept() if kept is None else kept
        if (found := kept.factors.get((self, shift))) is None:
            kept.trim(max((size for _, size in kept.factors.values()), default=0))
            found = (self.prefers_multigrid and self._by_multigrid(shift)) or self._by_lu(shift)
            kept.factors[self, shift] = found
            kept.trim()
        return found[0](tol)

    def _by_lu(self, shift: complex, setback: str = "") -> tuple[_Factors, int]:
        matrix = self._shifted(shift).tocsc()
        remedy = setback or (
            "Multigrid needs less, but only takes a real matrix with a diagonal of one sign, as "
            "mlti.diffusion makes it. On a uniform grid use kron_sum; mlti.compress finds that "
            "form in a flat matrix."
        )
        fill = _FILL * self._section, self._section
        require_fit(fill, matrix.dtype, "sparse LU, by estimate,", remedy)
        solve, size = sparse_lu(matrix, shift, self.orderings)
        return lambda _: solve, size

    def _by_multigrid(self, shift: complex) -> tuple[_Factors, int] | None:
        if (hierarchy := self._hierarchy) is None:
            return None
        # The cycle is that of a real shift of the same size, on the side where it adds damping.
        cycle, adds_damping = Multigrid(hierarchy, abs(shift)), shift == -self._sign * abs(shift)
        matrix = sparse.csr_array(self._sign * self._shifted(shift))
        setback = f"Multigrid did not converge for the shift {listing(shift)}."
        by_lu = cache(lambda: self._by_lu(shift, setback)[0](0.0))

        def solver(tol: float) -> Solver:
            iterate = cycle.solver(matrix, tol)

            def solve(columns: Array) -> Array:
                if not by_lu.cache_info().currsize:
                    try:
                        return self._sign * iterate(columns)
                    except ConvergenceError:
                        # A shift among the poles is hard by itself; at any other the matrix is.
                        self._multigrid_fails |= adds_damping
                return by_lu()(columns)

            return solve

        # The hierarchy stays with the pencil, and is counted with each shift that uses it.
        return solver, hierarchy.nbytes + cycle.nbytes + 12 * matrix.nnz


def has_definite_part(matrix: Any, orderings: Orderings) -> bool:
    """Whether the Hermitian part of a sparse matrix is known to be positive definite."""
    part = sparse.csc_array(matrix + matrix.conj().T)
    if not np.all((diagonal := part.diagonal().real) > 0):
        return False
    # By Gershgorin's theorem, with a margin for the rounding of the sums.
    if np.all(abs(part).sum(axis=0) < (2 - 1e-12) * diagonal):
        return True
    section = _cross_section(part)
    if _fills_in(len(diagonal), section) and suits_multigrid(part):
        return is_definite(sparse.csr_array(part.T))
    if not fits((_FILL * section, section), part.dtype):
        return False
    try:
        factors = orderings.factorize(part, 0.0)[0]
    except RuntimeError:
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and bool(np.all(factors.U.diagonal().real > 0))


def is_hermitian_sparse(matrix: Any) -> bool:
    """Whether a sparse matrix is Hermitian but for rounding, in any units."""
    skew, sizes = sparse.coo_array(matrix - matrix.conj().T), np.sqrt(np.abs(matrix.diagonal()))
    return bool(np.all(np.abs(skew.data) <= _SYMMETRIC * sizes[skew.row] * sizes[skew.col]))


def energy_falls(K: Any, M: Any, rate: float, orderings: Orderings) -> bool:
    """Whether ``M dx/dt = K x``, with a Hermitian M, is known to decay at this `rate` or faster."""
    return all(has_definite_part(matrix, orderings) for matrix in (-K - rate * M, M))
