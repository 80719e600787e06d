"""Structure-preserving doubling (Chu, Fan and Lin): matrix products and one inverse per step."""

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.equations.blas import adj, hermitian_part, inverse, mm
from mltisys.equations.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.linalg._norms import fro


def _cayley_shift(A: Array, G: Array, Q: Array) -> float:
    """A rough size of the Hamiltonian's eigenvalues, which come in a wide range."""
    n = len(A)
    # The trace of H^2 is the sum of their squares; Frobenius norms bound its terms.
    typical = np.sqrt((fro(A) ** 2 + abs(np.sum(G * Q.T))) / n)
    # An irrational multiple is unlikely to be an eigenvalue of A.
    return float(np.sqrt(3) * typical) or 1.0


def _to_discrete(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The discrete equation with the same solution, by a Cayley transform."""
    shift, identity = _cayley_shift(A, G, Q), np.eye(len(A), order="F")
    shifted = A - shift * identity
    resolvent = inverse(shifted)
    RG = mm(resolvent, G)
    W = inverse(shifted + mm(G, adj(resolvent), Q))
    return (
        identity + 2 * shift * W,
        hermitian_part(2 * shift * mm(RG, adj(W))),
        hermitian_part(2 * shift * mm(adj(W), mm(Q, resolvent))),
    )


def doubling(problem: DenseProblem, maxiter: int) -> Array:
    """An approximate solution, which is the stabilizing one if the dual equation has one too."""
    if problem.standard is None:
        raise np.linalg.LinAlgError("doubling needs a regular R")
    A, G, X = problem.standard if problem.region.discrete else _to_discrete(*problem.standard)
    identity, changes = np.eye(len(A), order="F"), [np.inf]
    with progress("doubling") as bar:
        for _ in range(maxiter):
            W = inverse(identity + mm(G, X))
            WA = mm(W, A)
            step = hermitian_part(mm(adj(A), mm(X, WA)))
            X = X + step
            changes.append(fro(step) / (fro(X) or 1.0))
            if not np.isfinite(changes[-1]):
                break
            # The error is squared at each step, so what remains is about this step's square.
            if changes[-1] <= 1e-15 or (changes[-1] <= 1e-7 and fro(A) ** 2 <= 1e-4):
                return X
            G, A = G + hermitian_part(mm(A, mm(W, G), adj(A))), mm(A, WA)
            bar.update()
    raise ConvergenceError(
        f"doubling did not converge in {len(changes) - 1} steps; raise maxiter, or use "
        'method="auto", which falls back on the Schur method',
        X,
        changes[1:],
    )
