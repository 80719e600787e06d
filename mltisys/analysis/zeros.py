"""Invariant zeros, by the staircase reduction of Emami-Naeini and Van Dooren (1982)."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.errors import warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.projection.routes import REDUCE_FIRST, dense_work
from mltisys.spectra.hidden_modes import unobserved_modes, values_of
from mltisys.spectra.stability import eigenvalues
from mltisys.systems.operands import made_proper, require_system, require_transfer
from mltisys.systems.system import SystemLike
from mltisys.systems.unit_free import UnitFree, at_rate, unfoldings, unit_free

#: The first sample of n lags is 1 / n! of their response, which must be this far above rounding.
_CLEAR = 1e7
#: Zeros that are so many times as fast as the poles deserve a scaling of their own.
_FAR = 4
#: Rounding alone moves a far zero by up to about this share.
_UNMOVED = 1e-6


def _rank(sizes: Array) -> int:
    """How many singular values stand clear of rounding; rows after the first are perturbed."""
    noise = np.clip(np.abs(sizes - sizes[0]).max(axis=0), 10 * EPS, 1e-7)
    return int(np.flatnonzero(sizes[0] > noise).max(initial=-1)) + 1


def _turn_to_front(M: Array, n: int, directions: Array) -> None:
    """Change the basis of the `n` states in place, so that the first span `directions`."""
    for k in range(directions.shape[1]):
        # With this pivot the reflection leaves alone the states that take no part.
        pivot = k + int(np.argmax(np.abs(directions[k:, k])))
        for rows in (directions, M, M.T):
            rows[[k, pivot]] = rows[[pivot, k]]
        if not (length := fro(directions[k:, k])):
            continue
        v = directions[k:, k : k + 1] / length
        v[0] += v[0] / abs(v[0])
        w = 2 * v.conj().T / np.sum(np.abs(v) ** 2)
        for rows in (directions[k:], M[k:n]):
            rows -= v * (w @ rows)
        M[:, k:n] -= (M[:, k:n] @ v) * w


def _with_full_row_rank(matrix: Array, n: int, origin: float) -> tuple[Array, int]:
    """A ``[[A, B], [C, D]]`` with the same zeros whose D has full row rank, and its state count.

    Outputs without feedthrough pin some states at zero, whose derivatives become outputs in turn.
    Each such step can magnify rounding errors, so two perturbed copies go along to measure them.
    The diagonal of A has had `origin` taken off, and still has the errors of that.
    """
    jitter = np.random.default_rng(0).standard_normal((3, *matrix.shape))
    entries = matrix.copy()
    entries[range(n), range(n)] += origin
    M = matrix + np.array([0, 100, 100])[:, None, None] * EPS * jitter * entries
    while True:
        turn, sizes, _ = np.linalg.svd(M[:, n:, n:])
        if (kept := n + _rank(sizes)) == M.shape[1]:
            return M[0], n
        M[:, n:] = adj(turn) @ M[:, n:]
        turn, sizes, _ = np.linalg.svd(M[:, kept:, :n], full_matrices=False)
        # Formed thus, and not as singular vectors, small entries keep their digits.
        directions = adj(M[:, kept:, :n]) @ turn
        M, pinned = M[:, :kept], _rank(sizes)
        if not pinned:
            return M[0], n
        # Equal singular values give each copy other directions, which need other pivots.
        for copy, own in zip(M, directions):
            _turn_to_front(copy, n, own[:, :pinned])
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


def _scaled_zeros(system: UnitFree, origin: float = 0.0) -> Array:
    """The zeros that show in this scaling."""
    A, B, C, D = system[:4]
    M = np.block([[A, B], [C, D]])
    # The transpose has the same zeros, and the staircase of the wider one is the shorter.
    M, n = _with_full_row_rank(M if len(C) <= B.shape[1] else M.T, len(A), origin)
    if not n:
        return np.zeros(0, complex)
    M = M.T
    return system.rate * _zeros_of(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def _near_and_far(system: UnitFree) -> Array:
    """The zeros of a continuous system, with a closer look at those far beyond its poles.

    Several of these make the leading terms of the numerator look like rounding errors, and without
    those terms they move. If they stay where they are, the terms were no more than that.
    """
    values, rate = _scaled_zeros(system), system.rate
    while (farthest := np.abs(values).max(initial=0)) > _FAR * rate:
        rate = np.exp2(np.round(np.log2(farthest)))
        again = _scaled_zeros(at_rate(system, rate))
        moves = np.abs(again - values[np.abs(values).argmax()])
        if len(again) < len(values) or moves.min() <= _UNMOVED * farthest:
            break
        values = again
    return values


def _has_digits(A: Array, B: Array, C: Array, D: Array, point: complex) -> Array:
    """Whether each output, and each input, has a response at ``z = 1 + point`` above rounding.

    A has had the identity taken off.
    """
    resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
    X, Y = resolvent @ B, C @ resolvent
    noise = EPS * np.abs(Y) @ (np.abs(A + np.eye(len(A))) @ np.abs(X) + np.abs(B))
    is_clear = np.abs(C @ X + D) > _CLEAR * noise
    return np.append(is_clear.any(axis=1), is_clear.any(axis=0))


def _check_sampling(A: Array, B: Array, C: Array, D: Array) -> None:
    """Warn if a signal shows at the rate of the poles, but is lost to rounding at the samples'."""
    rate = np.median(np.abs(eigenvalues(A)))
    if not EPS < rate < 0.5:
        return
    slow, fast = (_has_digits(A, B, C, D, size * np.exp(2j)) for size in (2 * rate, 1.0))
    if np.any(slow & ~fast):
        warn(
            "the zeros far from 1 may be wrong or missing: the system is sampled so fast that, in "
            "these coordinates, its first samples are rounding errors. Sample a companion form or "
            "a series of sections instead"
        )


def zeros(sys: SystemLike) -> Array:
    """Compute the invariant zeros: where ``[[A - s I, B], [C, D]]`` has less than its usual rank.

    The system may have any numbers of inputs and outputs. If it is minimal these are the zeros of
    its transfer tensor; otherwise hidden modes can be among them. A zero so far out that rounding
    errors could send it to infinity is left out. It warns if a plant is sampled so fast that its
    realization no longer determines the zeros that sampling adds. The work is dense.

    Returns
    -------
    ndarray
        Complex numbers, each as often as its multiplicity, in ascending order.

    Raises
    ------
    TooLargeError
        If the unfolding does not fit. ``balred(sys)`` keeps the zeros near the stability boundary,
        at frequencies where the gain is well above its error; the others can move far.

    See Also
    --------
    poles, minreal

    References
    ----------
    Emami-Naeini and Van Dooren, "Computation of zeros of linear multivariable systems", Automatica
    18 (1982).

    Examples
    --------
    >>> mlti.zeros(mlti.ss(np.diag([-1, -3]), [[1], [1]], [[1, 1]])).real
    array([-2.])
    """
    sys = require_transfer(sys)
    # Integrators would add zeros to the channels that do not need them.
    sys = made_proper(sys) if sys.issiso() else require_system(sys)
    A, B, C, D = unfoldings(sys, "computing all zeros", REDUCE_FIRST)
    if not len(A):
        return np.zeros(0, complex)
    with dense_work("computing all zeros", sys.A, 60, REDUCE_FIRST):
        if not sys.dt:
            return np.sort_complex(_near_and_far(unit_free(A, B, C, D)))
        # Sampling puts zeros at about one per sample, however slow the poles are.
        scaled = at_rate(unit_free(A - np.eye(len(A)), B, C, D), 1.0)
        _check_sampling(*scaled[:4])
        return np.sort_complex(1 + _scaled_zeros(scaled, origin=1.0))
