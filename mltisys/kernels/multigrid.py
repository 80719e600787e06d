"""Sparse systems of a solid's kind, solved by algebraic multigrid where LU would fill in."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from mltisys._checks import Array
from mltisys.errors import ConvergenceError
from mltisys.kernels.balancing import symmetrizing_exponents
from mltisys.kernels.columns import Solver, by_parts
from mltisys.kernels.gmres import gmres_solver

#: The coarsest level is solved densely.
_COARSEST = 300
#: Where multigrid suits a matrix it takes 10 to 40 iterations, and where not, it takes hundreds.
_PATIENCE = 80
#: The widest scaling, in powers of two, that is taken for one of units rather than for a flow.
_WIDEST = 20
#: A random vector has less than this share along a given direction about once in a million times.
_UNLIKELY = 1e-6


def suits_multigrid(matrix: Any) -> bool:
    """Whether a matrix is real, and has the positive diagonal that smoothing needs."""
    return not np.iscomplexobj(matrix) and bool(np.all(matrix.diagonal() > 0))


def _conservative_scales(matrix: Any) -> tuple[Array, Array]:
    """Factors for the rows and the columns that make `matrix` a symmetric balance of fluxes.

    Multigrid assumes that a constant field is smooth. A finite-volume operator is such a balance
    divided by the cells' capacities: from the left, from the right in its adjoint, or half each.
    """
    exponents, ones = symmetrizing_exponents(matrix), np.ones(matrix.shape[0])
    if exponents is None or not 0 < np.ptp(exponents) <= _WIDEST:
        return ones, ones
    scale, diagonal = np.exp2(exponents), matrix.diagonal()
    candidates = (ones, scale, scale**2)
    smooth = min(candidates, key=lambda v: np.abs(matrix @ v / (diagonal * v)).sum())
    return smooth / scale**2, smooth


def _compressed(matrix: Any) -> Any:
    """A CSR matrix as PyAMG's routines take it."""
    matrix = sparse.csr_matrix(matrix)
    indices, starts = (own.astype(np.intc, copy=False) for own in (matrix.indices, matrix.indptr))
    return sparse.csr_matrix((matrix.data, indices, starts), matrix.shape)


class Hierarchy:
    """The levels of Ruge and Stüben's method for a suitable `matrix`, for all its shifts."""

    def __init__(self, matrix: Any, mass: Any) -> None:
        from pyamg import ruge_stuben_solver

        rows, self.columns = _conservative_scales(matrix)
        self.rows = rows / np.max(rows * matrix.diagonal() * self.columns)
        left, right = sparse.diags_array(self.rows), sparse.diags_array(self.columns)
        finest = _compressed(left @ matrix @ right)
        self.levels = ruge_stuben_solver(finest, max_coarse=_COARSEST).levels
        coarsest = self.levels[-1].A
        if coarsest.shape[0] > 10 * _COARSEST and coarsest.nnz > coarsest.shape[0]:
            raise ConvergenceError("multigrid found no coarser level of this matrix")
        # Below the finest level a lumped mass serves as well.
        self.masses = [sparse.csr_array(left @ mass @ right)]
        lumped = abs(self.masses[0]).sum(axis=1)
        for level in self.levels[:-1]:
            self.masses.append(sparse.diags_array(lumped := abs(level.R) @ lumped))
        # A level holds its matrix, and the maps to the next level and back.
        self.nbytes = 16 * sum(level.A.nnz for level in self.levels)


class Multigrid:
    """One V-cycle, an approximate inverse of a hierarchy's matrix plus `rate` times its mass."""

    def __init__(self, hierarchy: Hierarchy, rate: float) -> None:
        self._hierarchy = hierarchy
        self._matrices = [
            _compressed(level.A + rate * mass) if rate else level.A
            for level, mass in zip(hierarchy.levels, hierarchy.masses)
        ]
        self._inverse = _inverse(self._matrices[-1])
        #: Whether a symmetric matrix has a definite cycle, as conjugate gradients need.
        self.is_definite = all(map(suits_multigrid, self._matrices))
        self.nbytes = 12 * sum(matrix.nnz for matrix in self._matrices)

    def _cycle(self, depth: int, target: Array) -> Array:
        from pyamg.relaxation.relaxation import gauss_seidel

        if depth == len(self._matrices) - 1:
            return self._inverse @ target
        matrix, level = self._matrices[depth], self._hierarchy.levels[depth]
        # Sweeps in opposite directions keep the cycle symmetric, and one of them follows a flow.
        gauss_seidel(matrix, solution := np.zeros(len(target)), target, sweep="forward")
        solution += level.P @ self._cycle(depth + 1, level.R @ (target - matrix @ solution))
        gauss_seidel(matrix, solution, target, sweep="backward")
        return solution

    def approximate(self, vector: Array) -> Array:
        """Roughly ``matrix^-1 vector``, for a real vector of any shape."""
        rows, columns = self._hierarchy.rows, self._hierarchy.columns
        return (columns * self._cycle(0, rows * vector.ravel())).reshape(vector.shape)

    def solver(self, matrix: Any, tol: float) -> Solver:
        """Solve with `matrix`, which is near to this one, to a relative residual of `tol`.

        Each row counts by its own diagonal entry, so that no material drowns another.
        """
        weights = 1 / np.abs(matrix.diagonal())[:, None]
        precondition = by_parts(lambda column: self.approximate(column / weights))

        def apply(columns: Array) -> Array:
            return weights * (matrix @ columns)

        n = matrix.shape[0]
        solve = gmres_solver(apply, n, matrix.dtype, 2.0, 0.0, precondition, tol, _PATIENCE, 3)
        return lambda columns: solve(weights * columns)


def _inverse(coarsest: Any) -> Any:
    """The inverse of the last level, made positive so that the cycle of a symmetric matrix is."""
    if coarsest.shape[0] > 10 * _COARSEST:
        return sparse.diags_array(1 / coarsest.diagonal())
    left, values, right = np.linalg.svd(matrix := coarsest.toarray())
    # A matrix that conserves heat is singular, and its shifts are nearly so.
    values = np.maximum(values, 1e-15 * values[0])
    is_symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=1e-10 * values[0])
    return right.T / values @ (right if is_symmetric else left.T)


def is_definite(matrix: Any) -> bool:
    """Whether conjugate gradients show a real symmetric `matrix` to be positive definite.

    While every search direction has a positive energy, no step shrinks the residual along a
    direction of negative energy. So a random residual can only vanish if there is none.
    """
    try:
        cycle = Multigrid(Hierarchy(matrix, sparse.eye_array(matrix.shape[0])), 0.0)
    except ConvergenceError:
        return False
    n, energies, roots = matrix.shape[0], [], np.sqrt(matrix.diagonal())

    def apply(vector: Array) -> Array:
        energies.append(np.vdot(vector, image := matrix @ (vector / roots) / roots))
        return image

    operator = LinearOperator((n, n), apply, dtype=float)
    inverse = LinearOperator((n, n), lambda v: roots * cycle.approximate(roots * v), dtype=float)
    target = np.random.default_rng(0).standard_normal(n)
    with np.errstate(all="ignore"):
        failed = cg(operator, target, rtol=_UNLIKELY / np.sqrt(n), maxiter=_PATIENCE, M=inverse)[1]
    return cycle.is_definite and not failed and min(energies) > 0
