"""Right-preconditioned GMRES. SciPy's orthogonalizes vector by vector, so long cycles are slow."""

import math

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit, settings
from mltisys.errors import ConvergenceError, listing
from mltisys.kernels.columns import Solver
from mltisys.kernels.krylov import Krylov


def _cycle(action: Solver, target: Array, rtol: float, longest: int) -> Array:
    """The column x that minimizes ``|action(x) - target|`` in a Krylov space.

    The space grows until that is below ``rtol |target|``, or to the dimension `longest`.
    """
    space = Krylov(target, longest + 1, target.dtype)
    # The unit vector that is orthogonal to the columns of H; its first entry is the residual.
    normal = np.zeros(longest + 1, target.dtype)
    normal[0] = 1
    for count in range(1, longest + 1):
        space.grow(action)
        if space.is_invariant:
            break
        column, length = space.H[:count, count - 1], space.H[count, count - 1].real
        pivot = (column.conj() @ normal[:count]).item()
        radius = math.hypot(abs(pivot), length)
        normal[:count] *= length / radius
        normal[count] = -pivot / radius
        if abs(normal[0]) <= rtol:
            break
    Q, R = np.linalg.qr(space.H[: count + 1, :count])
    # A singular map gets a huge solution along its null space, as inverse iteration needs.
    R[np.diag_indices(count)] = np.where(
        R.diagonal() == 0, EPS * np.abs(R).max() or 1, R.diagonal()
    )
    return (np.linalg.solve(R, space.starts[0, 0] * Q[0].conj()) @ space.rows[:count])[:, None]


def gmres_solver(
    apply: Solver,
    n: int,
    dtype: np.dtype,
    norm: float,
    shift: complex,
    preconditioner: Solver | None,
    tol: float = 0.0,
    longest: int = 320,
    restarts: float = math.inf,
) -> Solver:
    """Solve ``apply(X) - shift X = columns``, for a map of `n` entries with roughly this `norm`.

    It stops at the rounding level, or at a relative residual of `tol`, and restarts after `longest`
    steps, at most so many times.
    """
    precondition = preconditioner or np.asarray
    scale = norm + abs(shift)
    require_fit((n, 10), complex, "the Krylov space")
    longest = min(n, longest, settings.max_bytes // (32 * n))

    def shifted(column: Array) -> Array:
        return apply(column) - shift * column

    def solve_one(target: Array) -> Array:
        solution, residual = np.zeros_like(target), target
        history = [float(np.linalg.norm(target))]
        while True:
            rounding = 20 * EPS * (scale * np.linalg.norm(solution) + history[0])
            if history[-1] <= (goal := max(rounding, tol * history[0])):
                return solution
            is_stalled = len(history) > 2 and not history[-1] <= 0.5 * history[-3]
            if is_stalled or len(history) > restarts + 1:
                raise ConvergenceError(
                    f"GMRES stalled at a relative residual of {history[-1] / history[0]:.1e} for "
                    f"the shift {listing(shift)}. The tensor may be singular there, or too far "
                    "from a Kronecker sum; stored as a sparse matrix it is solved directly.",
                    solution,
                    history,
                )
            wanted = max(0.3 * goal / history[-1], 1e-8)
            step = _cycle(lambda x: shifted(precondition(x)), residual, wanted, longest)
            solution = solution + precondition(step)
            residual = target - shifted(solution)
            history.append(float(np.linalg.norm(residual)))

    def solve(columns: Array) -> Array:
        result = np.array(columns, dtype=np.result_type(columns, dtype, shift), order="F")
        for j in range(result.shape[1]):
            result[:, j : j + 1] = solve_one(result[:, j : j + 1].copy())
        return result

    return solve
