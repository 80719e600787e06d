"""Structure-preserving doubling (Chu, Fan and Lin): matrix products and one LU per step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.equations.riccati.dense.schur import hamiltonian_matrix
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import (
    adj,
    flushed,
    hermitian_mm,
    hermitian_part,
    inverse,
    mean_modulus,
    mm,
    shifted,
    solve,
    solver,
)
from mltisys.kernels.columns import fro

#: Below this many states, keeping G as thin factors costs more than it saves.
_THIN_FROM = 64
#: By the bits of the numbers, the last change and the last power of A. Each step squares the error,
#: so about the square of that change is left, unless a larger power shows slow modes yet to come.
_ENOUGH = {64: (1e-6, 1e-2), 32: (2e-3, 1.0)}


class Gain(NamedTuple):
    """``G = F M F^H``, or M itself without F. While F is thin, a step costs a third."""

    M: Array
    F: Array | None = None

    def damped(self, X: Array, A: Array) -> tuple[Array, Callable[[], "Gain"]]:
        """``W A`` and, on demand, ``W G``, where ``W = (I + G X)^-1``."""
        M, F = self
        if F is None:
            W = solver(shifted(mm(M, X), 1))
            return W(A), lambda: Gain(W(M))
        rows = mm(adj(F), X)
        core = hermitian_part(solve(shifted(mm(M, mm(rows, F)), 1), M))
        return A - mm(mm(F, core), mm(rows, A)), lambda: Gain(core, F)

    def moved(self, A: Array) -> "Gain":
        """``A G A^H``."""
        M, F = self
        return Gain(hermitian_mm(mm(A, M), adj(A))) if F is None else Gain(M, mm(A, F))

    def plus(self, other: "Gain") -> "Gain":
        if self.F is None or other.F is None:
            return Gain(self.M + other.M)
        k, F = len(self.M), np.hstack([self.F, other.F])
        if 2 * F.shape[1] > len(F):
            return Gain(hermitian_mm(np.hstack([mm(self.F, self.M), mm(other.F, other.M)]), adj(F)))
        M = np.zeros((F.shape[1],) * 2, F.dtype, order="F")
        M[:k, :k], M[k:, k:] = self.M, other.M
        return Gain(M, F)


def _to_discrete(A: Array, G: Gain, Q: Array, shift: float) -> tuple[Array, Gain, Array]:
    """The discrete equation with the same solution, by a Cayley transform."""
    resolvent = flushed(inverse(shifted(A.copy("F"), -shift)))
    WR, damped = G.moved(resolvent).damped(Q, resolvent)
    M, F = damped()
    X = 2 * shift * hermitian_mm(adj(resolvent), mm(Q, WR))
    return shifted(2 * shift * WR, 1), Gain(2 * shift * M, F), X


def quadratic_term(problem: DenseProblem) -> Gain:
    """G, as thin factors where that pays."""
    n, m = problem.actuator.shape
    if problem.weights and n >= max(_THIN_FROM, 2 * m):
        return Gain(hermitian_part(inverse(problem.weights[0])), problem.actuator)
    return Gain(problem.standard[1])


def doubling(problem: DenseProblem, maxiter: int) -> Array:
    """An approximate solution, which is the stabilizing one if the dual equation has one too."""
    A, _, Q = problem.standard
    if problem.region.discrete:
        return doubled(A, quadratic_term(problem), Q, None, maxiter)
    if not (rate := mean_modulus(hamiltonian_matrix(problem))):
        raise np.linalg.LinAlgError("the Hamiltonian is singular")
    return doubled(A, quadratic_term(problem), Q, rate, maxiter)


def doubled(A: Array, G: Gain, X: Array, rate: float | None, maxiter: int) -> Array:
    """Iterate from ``X = Q`` in the precision of A. A continuous equation has a mean `rate`."""
    changes, precision = [np.inf], np.finfo(A.dtype)
    last_change, decayed = _ENOUGH[precision.bits]
    if rate:
        # An irrational multiple of the eigenvalues' mean is unlikely to be an eigenvalue of A.
        A, G, X = _to_discrete(A, G, X, np.pi / 3 * rate)
    with progress("doubling") as bar:
        for _ in range(maxiter):
            WA, damped = G.damped(X, A)
            step = hermitian_mm(adj(A), mm(X, WA))
            X = flushed(X + step)
            changes.append(fro(step) / (fro(X) or 1.0))
            if not np.isfinite(changes[-1]):
                break
            is_rounding = changes[-1] <= 4 * precision.eps
            if is_rounding or (changes[-1] <= last_change and fro(A) <= decayed):
                return X
            G, A = G.plus(damped().moved(A)), flushed(mm(A, WA))
            bar.update()
    raise ConvergenceError(
        f"doubling did not converge in {len(changes) - 1} steps; raise maxiter, or use "
        'method="auto", which falls back on the Schur method',
        X,
        changes[1:],
    )
