"""Dense Sylvester and Lyapunov equations on Schur forms, with their solutions checked."""

from collections.abc import Callable

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.equations.linear.smith import smith
from mltisys.errors import NoSolutionError, listing, warn
from mltisys.kernels.blas import adj, hermitian_part, mm, probe_column
from mltisys.kernels.columns import fro
from mltisys.kernels.triangular import SchurForm, stein_triangular, sylvester_triangular
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable

#: A solution is refined if the balancing spans more than so many powers of two.
_UNEVEN = 4


def _nearest_to_singular(gaps: Array, values: Array, level: float, problem: str) -> complex:
    """The one of `values` whose row has the least of the `gaps`, which must all exceed `level`."""
    least = np.abs(gaps).min(axis=1)
    shared = values[least <= level]
    if shared.size:
        message = problem.format(listing(shared))
        raise NoSolutionError(f"the equation has no unique solution: {message}", shared)
    return values[least.argmin()]


def check_solution(
    residual: Array,
    X: Array,
    K: Array,
    size: float,
    nearest: complex,
    is_regular: Callable[[], bool] = bool,
) -> None:
    """Judge a solution by its residual, and by how much larger than the data it is."""
    magnitude, data = size * fro(X), fro(K)
    solved = np.isfinite(magnitude) and fro(residual) <= 1e-10 * (magnitude + data)
    if not (solved and (EPS * magnitude <= 1e-2 * data or is_regular())):
        raise NoSolutionError(
            "the equation is singular to working precision, or its solution overflows; the "
            f"eigenvalue of A that comes nearest to making it singular is {listing(nearest)}",
            nearest,
        )
    if EPS * magnitude > 1e-6 * data:
        warn(
            f"the equation is nearly singular at the eigenvalue {listing(nearest)} of A; the "
            f"solution may have a relative error of {EPS * magnitude / data:.0e}"
        )


def solve_sylvester(A: Array, B: Array, K: Array, discrete: bool = False) -> Array:
    """Solve ``A X + X B = K``, or ``A X B - X = K``, for dense matrices, and check the solution."""
    dtype = np.result_type(A, B, K)
    if not K.size:
        return K.astype(dtype)
    left, right = (SchurForm(M.astype(dtype), discrete, discrete) for M in (A, adj(B)))
    values, others = left.eigenvalues[:, None], right.eigenvalues.conj()
    peaks = np.abs(left.T).max(), np.abs(right.T).max()
    if discrete:
        gaps, size = values * others - 1, fro(left.T) * fro(right.T) + 1
        level = 8 * EPS * max(np.abs(values).max() * peaks[1], np.abs(others).max() * peaks[0], 1)
        problem = "A has the eigenvalue {}, whose inverse is one of Q.H"
    else:
        gaps, size, level = values + others, fro(left.T) + fro(right.T), 4 * EPS * max(peaks)
        problem = "A and -B share the eigenvalue {}"
    nearest = _nearest_to_singular(gaps, left.eigenvalues, level, problem)
    weights = left.scale[:, None] * right.scale
    K, a, b = K / weights, left.balanced, adj(right.balanced)

    def solved(target: Array) -> Array:
        C = mm(adj(left.U), target, right.U)
        if discrete:
            Y = stein_triangular(*(M.astype(complex) for M in (left.T, right.T, C)))
        else:
            Y = sylvester_triangular(left.T, right.T, C)
        X = mm(left.U, Y, adj(right.U))
        return X if dtype.kind == "c" else X.real

    def residual_of(X: Array) -> Array:
        return (mm(a, X, b) - X if discrete else mm(a, X) + mm(X, b)) - K

    with np.errstate(all="ignore"):
        X = solved(K)
        # Balancing suits A and B, not K, so it can leave some entries below the error of others.
        for _ in range(2 if np.ptp(np.log2(weights)) > _UNEVEN and np.isfinite(X).all() else 0):
            X = X - solved(residual_of(X))
        residual = residual_of(X)
    check_solution(residual, X, K, size, nearest)
    return X * weights


def refined(form: SchurForm, X: Array, Q: Array, discrete: bool) -> tuple[Array, bool]:
    """Correct X, and say whether it has settled in every state.

    Balancing suits A, not Q, so it can leave some states' entries below the error of the others.
    """
    for _ in range(3):
        step = form.lyapunov(hermitian_part(form.apply(X, discrete) + Q), discrete)
        X, sizes = X + step, np.sqrt(np.abs(np.diagonal(X)))
        if np.isfinite(X).all() and (np.abs(step) <= 1e-9 * sizes[:, None] * sizes).all():
            return X, True
    return X, False


def solve_lyapunov(A: Array, Q: Array, discrete: bool, shortcut: bool) -> Array:
    """Solve a Lyapunov equation for dense matrices, and check the solution."""
    if not Q.size:
        return Q.astype(np.result_type(A, Q))
    hermitian = fro(Q - adj(Q)) <= 8 * EPS * fro(Q)
    if shortcut and hermitian and len(A) >= 50:
        with np.errstate(all="ignore"):
            if (X := smith(A, Q, discrete)) is not None:
                return X
    form = SchurForm(A, triangular=discrete, discrete=discrete)
    values, size, peak = form.eigenvalues, fro(form.T), np.abs(form.T).max()
    if discrete:
        gaps, level = values[:, None] * values.conj() - 1, 8 * EPS * max(peak, 1)
        size = size * size + 1
        problem = "A has the eigenvalue {} and also its mirror image in the unit circle"
    else:
        gaps, size, level = values[:, None] + values.conj(), 2 * size, 4 * EPS * peak
        problem = "A and -A.H share the eigenvalue {}"
    nearest = _nearest_to_singular(gaps, values, level, problem)
    with np.errstate(all="ignore"):
        solution = form.lyapunov(Q, discrete, hermitian)
        if hermitian and np.ptp(np.log2(form.scale)) > _UNEVEN:
            solution, settled = refined(form, solution, Q, discrete)
            if settled:
                return solution
        A, X = form.balanced, solution
        if np.any(form.scale != 1):
            X, Q = (matrix / form.scale[:, None] / form.scale for matrix in (X, Q))
        # The residual's action on one vector shows its size, at a fraction of the cost.
        probe = probe_column(len(A))
        turned = mm(X, mm(adj(A), probe))
        linear = mm(A, turned) - mm(X, probe) if discrete else mm(A, mm(X, probe)) + turned
        residual = linear + mm(Q, probe)
    check_solution(residual, X, Q, size, nearest, lambda: not not_stable(A, Region(discrete)).size)
    return solution
