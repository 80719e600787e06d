"""Invariant zeros, by the staircase reduction of Emami-Naeini and Van Dooren (1982)."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.errors import warn
from mltisys.kernels.batches import adjoints
from mltisys.kernels.columns import fro
from mltisys.projection.routes import REDUCE_FIRST, dense_work
from mltisys.spectra.hidden_modes import unobserved_modes, values_of
from mltisys.spectra.stability import eigenvalues
from mltisys.systems.operands import require_system
from mltisys.systems.system import SystemLike
from mltisys.systems.unit_free import unfoldings, unit_free


def _rank(sizes: Array) -> int:
    """How many singular values stand clear of rounding; rows after the first are perturbed."""
    noise = np.clip(np.abs(sizes - sizes[0]).max(axis=0), 10 * EPS, 1e-7)
    return int(np.flatnonzero(sizes[0] > noise).max(initial=-1)) + 1


def _turn_to_front(M: Array, n: int, directions: Array) -> None:
    """Change the basis of the `n` states in place, so that the first span `directions`."""
    for k in range(directions.shape[2]):
        # With this pivot the reflection leaves alone the states that take no part.
        pivot = k + int(np.argmax(np.abs(directions[0, k:, k])))
        for rows in (directions, M, M.swapaxes(1, 2)):
            rows[:, [k, pivot]] = rows[:, [pivot, k]]
        v = directions[:, k:, k : k + 1]
        v = v / np.linalg.norm(v, axis=1, keepdims=True)
        v[:, :1] += np.exp(1j * np.angle(v[:, :1])) if np.iscomplexobj(v) else np.sign(v[:, :1])
        w = 2 * adjoints(v) / np.sum(np.abs(v) ** 2, axis=1, keepdims=True)
        for rows in (directions[:, k:], M[:, k:n]):
            rows -= v * (w @ rows)
        M[:, :, k:n] -= (M[:, :, k:n] @ v) * w


def _with_full_row_rank(matrix: Array, n: int) -> tuple[Array, int]:
    """A ``[[A, B], [C, D]]`` with the same zeros whose D has full row rank, and its state count.

    Outputs without feedthrough pin some states at zero, whose derivatives become outputs in turn.
    Each such step can magnify rounding errors, so two perturbed copies go along to measure them.
    """
    jitter = np.random.default_rng(0).standard_normal((3, *matrix.shape))
    M = matrix * (1 + np.array([0, 100, 100])[:, None, None] * EPS * jitter)
    while True:
        turn, sizes, _ = np.linalg.svd(M[:, n:, n:])
        if (kept := n + _rank(sizes)) == M.shape[1]:
            return M[0], n
        M[:, n:] = adjoints(turn) @ M[:, n:]
        turn, sizes, _ = np.linalg.svd(M[:, kept:, :n], full_matrices=False)
        # Formed thus, and not as singular vectors, small entries keep their digits.
        directions = adjoints(M[:, kept:, :n]) @ turn
        M, pinned = M[:, :kept], _rank(sizes)
        if not pinned:
            return M[0], n
        _turn_to_front(M, n, directions[:, :, :pinned])
        M = M[:, np.r_[pinned:n, :pinned, n:kept], pinned:]
        n -= pinned


def _zeros_of(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The zeros of a system whose D has full column rank."""
    (n, m), (turn, sizes, rows) = B.shape, np.linalg.svd(D)
    seen = turn.conj().T @ C
    holding = B @ rows.conj().T @ (seen[:m] / sizes[:, None])
    growth = 1 + fro(holding)
    if len(D) > m:
        # The input that holds m outputs at zero is fixed, and the others must not see the mode.
        errors = 100 * EPS * growth, 100 * EPS * fro(C) / sizes.min(initial=1)
        values = values_of(unobserved_modes(A - holding, seen[m:], errors=errors))
        if values.size and max(errors) > 1e-6:
            warn(
                "the zeros may be inaccurate: the system is very near one of higher relative degree"
            )
        return values
    if growth < 100:
        return eigenvalues(A - holding)
    # A small D makes some zeros huge; the pencil keeps them from swamping the others.
    null = linalg.qr(np.hstack([C, D]).conj().T)[0][:, m:]
    values = linalg.eigvals(np.hstack([A, B]) @ null, null[:n])
    return values[np.isfinite(values)]


def zeros(sys: SystemLike) -> Array:
    """Compute the invariant zeros: where ``[[A - s I, B], [C, D]]`` has less than its usual rank.

    The system may have any numbers of inputs and outputs. If it is minimal these are the zeros of
    its transfer tensor; otherwise hidden modes can be among them. A zero so far out that rounding
    errors could send it to infinity is left out. The work is dense.

    Returns
    -------
    ndarray
        Complex numbers, each as often as its multiplicity, in ascending order.

    Raises
    ------
    TooLargeError
        If the unfolding does not fit. ``balred(sys)`` keeps the zeros near the stability boundary,
        at frequencies where the gain is well above its error; the others can move far.

    Examples
    --------
    >>> mlti.zeros(mlti.ss(np.diag([-1, -3]), [[1], [1]], [[1, 1]])).real
    array([-2.])
    """
    sys = require_system(sys)
    A, B, C, D = unfoldings(sys, "computing all zeros", REDUCE_FIRST)
    if not sys.nstates:
        return np.zeros(0, complex)
    with dense_work("computing all zeros", sys.A, 60, REDUCE_FIRST):
        A, B, C, D, rate, *_ = unit_free(A, B, C, D)
        M = np.block([[A, B], [C, D]])
        # The transpose has the same zeros, and the staircase of the wider one is the shorter.
        M, n = _with_full_row_rank(M if len(C) <= B.shape[1] else M.T, len(A))
        if not n:
            return np.zeros(0, complex)
        M = M.T
        return np.sort_complex(rate * _zeros_of(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]))
