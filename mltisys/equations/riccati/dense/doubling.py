"""Structure-preserving doubling (Chu, Fan and Lin): matrix products and one inverse per step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import EPS, Array
from mltisys._progress import progress
from mltisys.equations.riccati.dense.schur import hamiltonian_matrix
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_mm, hermitian_part, inverse, mean_modulus, mm
from mltisys.kernels.columns import fro

#: Up to this many states, keeping G as thin factors costs more than it saves.
_THIN_FROM = 100
#: Each step squares the error, so after a change this small, about its square is left ...
_LAST_CHANGE = 1e-6
#: ... unless slow modes are yet to show, which they are while the powers of A exceed this.
_DECAYED = 1e-2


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


def _to_discrete(problem: DenseProblem, G: _Gain) -> tuple[Array, _Gain, Array]:
    """The discrete equation with the same solution, by a Cayley transform."""
    A, _, Q = problem.standard
    # An irrational multiple of the eigenvalues' mean is unlikely to be an eigenvalue of A.
    shift = np.pi / 3 * mean_modulus(hamiltonian_matrix(problem))
    if not shift:
        raise np.linalg.LinAlgError("the Hamiltonian is singular")
    identity = np.eye(len(A), dtype=A.dtype, order="F")
    resolvent = inverse(A - shift * identity)
    WR, damped = G.moved(resolvent).damped(Q, resolvent)
    M, F = damped()
    X = 2 * shift * hermitian_mm(adj(resolvent), mm(Q, WR))
    return identity + 2 * shift * WR, _Gain(2 * shift * hermitian_part(M), F), X


def doubling(problem: DenseProblem, maxiter: int) -> Array:
    """An approximate solution, which is the stabilizing one if the dual equation has one too."""
    A, whole, X = problem.standard
    G, changes = _Gain(whole), [np.inf]
    if problem.weights and len(A) > max(_THIN_FROM, 2 * problem.actuator.shape[1]):
        G = _Gain(hermitian_part(inverse(problem.weights[0])), problem.actuator)
    if not problem.region.discrete:
        A, G, X = _to_discrete(problem, G)
    with progress("doubling") as bar:
        for _ in range(maxiter):
            WA, damped = G.damped(X, A)
            step = hermitian_mm(adj(A), mm(X, WA))
            X = X + step
            changes.append(fro(step) / (fro(X) or 1.0))
            if not np.isfinite(changes[-1]):
                break
            if changes[-1] <= 4 * EPS or (changes[-1] <= _LAST_CHANGE and fro(A) <= _DECAYED):
                return X
            G, A = G.plus(damped().moved(A)), mm(A, WA)
            bar.update()
    raise ConvergenceError(
        f"doubling did not converge in {len(changes) - 1} steps; raise maxiter, or use "
        'method="auto", which falls back on the Schur method',
        X,
        changes[1:],
    )
