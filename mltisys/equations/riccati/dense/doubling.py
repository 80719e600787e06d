"""Structure-preserving doubling (Chu, Fan and Lin): matrix products and one inverse per step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import (
    adj,
    hermitian_mm,
    hermitian_part,
    inverse,
    mean_modulus,
    mm,
    single,
)
from mltisys.kernels.columns import fro


class _Gain(NamedTuple):
    """``G = F M F^H``, or M itself without F. While F is thin, a step costs a third."""

    M: Array
    F: Array | None = None

    def damped(self, X: Array, A: Array) -> tuple[Array, Callable[[], "_Gain"]]:
        """``W A`` and, on demand, ``W G``, where ``W = (I + G X)^-1``."""
        M, F = self
        identity = np.eye(len(M), dtype=M.dtype, order="F")
        if F is None:
            W = inverse(identity + mm(M, X))
            return mm(W, A), lambda: _Gain(mm(W, M))
        rows = mm(adj(F), X)
        core = hermitian_part(mm(inverse(identity + mm(M, mm(rows, F))), M))
        return A - mm(mm(F, core), mm(rows, A)), lambda: _Gain(core, F)

    def moved(self, A: Array) -> "_Gain":
        """``A G A^H``."""
        M, F = self
        return _Gain(hermitian_mm(mm(A, M), adj(A))) if F is None else _Gain(M, mm(A, F))

    def plus(self, other: "_Gain") -> "_Gain":
        if self.F is None or other.F is None:
            return _Gain(self.M + other.M)
        M, F = block_diag(self.M, other.M), np.hstack([self.F, other.F])
        return _Gain(M, F) if 2 * len(M) <= len(F) else _Gain(M).moved(F)


def cayley_shift(A: Array, G: Array, Q: Array) -> float:
    """About the geometric mean of the Hamiltonian's eigenvalues."""
    n, mean = len(A), 0.0
    for dtype in (single(A[:0]).dtype, A.dtype):
        H = np.empty((2 * n, 2 * n), dtype, order="F")
        H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, G, Q, -adj(A)
        # Single precision serves unless it loses the smallest pivots.
        if mean := mean_modulus(H, 0.0 if dtype == A.dtype else 1e-5):
            break
    if not mean:
        raise np.linalg.LinAlgError("the Hamiltonian is singular")
    # An irrational multiple is unlikely to be an eigenvalue of A.
    return np.pi / 3 * mean


def _to_discrete(A: Array, G: _Gain, Q: Array, shift: float) -> tuple[Array, _Gain, Array]:
    """The discrete equation with the same solution, by a Cayley transform."""
    identity = np.eye(len(A), dtype=A.dtype, order="F")
    resolvent = inverse(A - shift * identity)
    WR, damped = G.moved(resolvent).damped(Q, resolvent)
    M, F = damped()
    X = 2 * shift * hermitian_mm(adj(resolvent), mm(Q, WR))
    return identity + 2 * shift * WR, _Gain(2 * shift * hermitian_part(M), F), X


def doubling(problem: DenseProblem, maxiter: int, shift: float = 0.0, rough: bool = False) -> Array:
    """An approximate solution, which is the stabilizing one if the dual equation has one too.

    A `rough` one is computed in single precision.
    """
    A, whole, X = problem.standard
    G, changes = _Gain(whole), [np.inf]
    if problem.weights and len(A) > max(100, 2 * problem.actuator.shape[1]):
        G = _Gain(hermitian_part(inverse(problem.weights[0])), problem.actuator)
    if not (problem.region.discrete or shift):
        shift = cayley_shift(A, whole, X)
    if rough:
        A, G, X = single(A), _Gain(*(single(part) for part in G if part is not None)), single(X)
    if shift:
        A, G, X = _to_discrete(A, G, X, shift)
    small, spent = (1e-3, 0.1) if rough else (1e-6, 1e-4)
    with progress("doubling") as bar:
        for _ in range(maxiter):
            WA, damped = G.damped(X, A)
            step = hermitian_mm(adj(A), mm(X, WA))
            X = X + step
            changes.append(fro(step) / (fro(X) or 1.0))
            if not np.isfinite(changes[-1]):
                break
            # The error is squared at each step, so what remains is about this step's square.
            if changes[-1] <= 1e-15 or (changes[-1] <= small and fro(A) ** 2 <= spent):
                return X
            G, A = G.plus(damped().moved(A)), mm(A, WA)
            bar.update()
    raise ConvergenceError(
        f"doubling did not converge in {len(changes) - 1} steps; raise maxiter, or use "
        'method="auto", which falls back on the Schur method',
        X,
        changes[1:],
    )
