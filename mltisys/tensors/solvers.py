"""Shifted solvers that storage forms share: GMRES and the Woodbury identity."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mltisys._checks import EPS, Array
from mltisys._options import is_small, require_fit, settings
from mltisys.errors import ConvergenceError, NoSolutionError, listing
from mltisys.kernels.columns import times
from mltisys.kernels.lu import Solver, lu_solver

if TYPE_CHECKING:
    from mltisys.tensors.base import Factors, PairedTensor


def on_vectors(action: Solver) -> Solver:
    """Adapt a map of columns for a `LinearOperator`, which misreads a column in SciPy 1.18."""
    return lambda vector: action(vector.reshape(-1, 1)).ravel()


def nudged(
    factorize: Callable[[complex], Solver], shift: complex, magnitude: float, by: float = 1e-7
) -> Solver:
    """Factorize a little to the right of `shift`, which may be an eigenvalue."""
    size = (magnitude + abs(shift)) or 1.0
    while True:
        try:
            return factorize(shift + by * size)
        except NoSolutionError:
            # Next to a defective eigenvalue a matrix stays singular in float64 for some way.
            if (by := 100 * by) > 1:
                raise


def solver_near(tensor: PairedTensor, shift: complex) -> Solver:
    """A shifted solver at `shift`, or as near to it as is not singular."""
    try:
        return tensor._shifted_solver(shift)
    except NoSolutionError:
        return nudged(tensor._shifted_solver, shift, tensor._magnitude, by=1e-12)


def krylov_solver(tensor: PairedTensor, shift: complex, preconditioner: Solver | None) -> Solver:
    """Solve with a tensor that has no direct method, by right-preconditioned GMRES."""
    n = tensor._size[0]
    if is_small(n):
        return lu_solver(tensor._unfolded(), shift)
    precondition = preconditioner or np.asarray
    scale = tensor._magnitude + abs(shift)
    require_fit((n, 10), complex, "the Krylov space")
    longest = min(n, 320, settings.max_bytes // (32 * n))

    def shifted(column: Array) -> Array:
        return tensor._apply(column) - shift * column

    def solve_one(target: Array) -> Array:
        operator = LinearOperator(
            (n, n), on_vectors(lambda column: shifted(precondition(column))), dtype=target.dtype
        )
        solution, residual = np.zeros_like(target), target
        history, restart = [float(np.linalg.norm(target))], min(40, longest)
        while history[-1] > (goal := 20 * EPS * (scale * np.linalg.norm(solution) + history[0])):
            slow = len(history) > 1 and history[-1] > 0.1 * history[-2]
            if slow and restart < longest:
                restart = min(2 * restart, longest)
            elif len(history) > 2 and history[-1] > 0.5 * history[-3]:
                raise ConvergenceError(
                    f"GMRES stalled at a relative residual of {history[-1] / history[0]:.1e} for "
                    f"the shift {listing(shift)}. The tensor may be singular there, or too far "
                    "from a Kronecker sum; stored as a sparse matrix it is solved directly.",
                    solution,
                    history,
                )
            wanted = max(0.3 * goal / history[-1], 1e-8)
            step, _ = gmres(operator, residual[:, 0], rtol=wanted, restart=restart, maxiter=1)
            solution = solution + precondition(step.reshape(n, 1))
            residual = target - shifted(solution)
            history.append(float(np.linalg.norm(residual)))
        return solution

    def solve(columns: Array) -> Array:
        result = np.array(columns, dtype=np.result_type(columns, tensor.dtype, shift), order="F")
        for j in range(result.shape[1]):
            result[:, j : j + 1] = solve_one(result[:, j : j + 1].copy())
        return result

    return solve


def woodbury_solver(
    tensor: PairedTensor, factorize: Callable[[complex], Solver], update: Factors, shift: complex
) -> Solver:
    """Solve with `tensor`, which is a base that `factorize` can solve with plus `update`."""
    left, core, right = update

    def corrected(at: complex) -> Callable[[Array], tuple[Array, Array]]:
        base = factorize(at)
        solved, rows = base(left), core @ right.conj().T
        capacitance = lu_solver(times(rows, solved), -1.0)

        def solve_both(columns: Array) -> tuple[Array, Array]:
            plain = base(columns)
            return plain - times(solved, capacitance(times(rows, plain))), plain

        return solve_both

    def careful() -> Solver:
        # Near an eigenvalue of the base the identity cancels, although the sum is regular.
        def approximate(at: complex) -> Solver:
            both = corrected(at)
            return lambda columns: both(columns)[0]

        return krylov_solver(tensor, shift, nudged(approximate, shift, tensor._magnitude))

    try:
        direct = corrected(shift)
    except NoSolutionError:
        return careful()

    def solve(columns: Array) -> Array:
        solution, plain = direct(columns)
        if np.all(_lengths(plain) <= 1e3 * _lengths(solution)):
            return solution
        return careful()(columns)

    return solve


def _lengths(columns: Array) -> Array:
    return np.array([np.linalg.norm(column) for column in columns.T])


def inverse_iteration(A: PairedTensor, shift: complex, vector: Array) -> Array:
    """Turn the column `vector` toward the eigentensor whose eigenvalue is nearest to `shift`."""
    vector = solver_near(A, shift)(vector)
    return vector / np.linalg.norm(vector)
