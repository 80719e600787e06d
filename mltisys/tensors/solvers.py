"""Shifted solvers that storage forms share: GMRES and the Woodbury identity."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mltisys._checks import EPS, Array
from mltisys._options import require_fit, settings
from mltisys.errors import ConvergenceError, NoSolutionError, listing
from mltisys.kernels.columns import times
from mltisys.kernels.lu import Solver, equilibrated_solver, lu_solver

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
    if tensor._unfolds_cheaply:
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


class Border(NamedTuple):
    """A block diagonal tensor, split into large blocks and the small ones that border them."""

    #: A shifted solver for the large blocks, which returns zeros in the small ones.
    solve: Solver
    #: Where the small blocks lie, and their matrix.
    indices: Array
    matrix: Array


def woodbury_solver(
    tensor: PairedTensor, base: PairedTensor, update: Factors, shift: complex
) -> Solver:
    """Solve with `tensor`, which is `base` plus `update`, by eliminating the large blocks alone.

    The small blocks join the coupling signals in one dense system, so neither their units nor
    their own poles, such as an integrator's, cost any digits.
    """
    left, core, right = update

    def eliminated(at: complex) -> Callable[[Array], tuple[Array, Array]]:
        large, small, matrix = base._border(at)
        solved, rows, k = large(left), core @ right.conj().T, len(small)
        joint = equilibrated_solver(
            np.block(
                [
                    [matrix - shift * np.eye(k), left[small]],
                    [-rows[:, small], np.eye(len(rows)) + times(rows, solved)],
                ]
            ),
            shift,
        )

        def solve_both(columns: Array) -> tuple[Array, Array]:
            plain = large(columns)
            unknowns = joint(np.vstack([columns[small], times(rows, plain)]))
            solution = plain - times(solved, unknowns[k:])
            lost = _lengths(plain) / np.maximum(_lengths(solution), 1e-300)
            solution[small] = unknowns[:k]
            return solution, lost

        return solve_both

    @cache
    def careful() -> Solver:
        # At an eigenvalue of a large block the elimination fails, although the sum is regular.
        def approximate(at: complex) -> Solver:
            both = eliminated(at)
            return lambda columns: both(columns)[0]

        return krylov_solver(tensor, shift, nudged(approximate, shift, base._magnitude, by=1e-9))

    try:
        direct = eliminated(shift)
    except NoSolutionError:
        return careful()

    def solve(columns: Array) -> Array:
        solution, lost = direct(columns)
        if (worst := lost.max(initial=0)) > 1e8:
            return careful()(columns)
        if worst > 1e3:
            solution += direct(columns - tensor._apply(solution) + shift * solution)[0]
        return solution

    return solve


def _lengths(columns: Array) -> Array:
    return np.array([np.linalg.norm(column) for column in columns.T])


def inverse_iteration(A: PairedTensor, shift: complex, vector: Array) -> Array:
    """Turn the column `vector` toward the eigentensor whose eigenvalue is nearest to `shift`."""
    vector = solver_near(A, shift)(vector)
    return vector / np.linalg.norm(vector)
