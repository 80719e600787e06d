"""The upper bound of the structured singular value, for one complex number per channel.

It is the least norm of ``D M D^-1`` over positive diagonal D, and equals the structured singular
value itself for up to three channels. The norm is convex in ``log D`` (Sezginer and Overton).
"""

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.balancing import components, most_normal


def rough_bounds(stack: Array) -> Array:
    """Quick bounds from above for a stack of matrices, by evening out rows and columns."""
    for _ in range(12):
        sizes = np.abs(stack)
        rows, columns = sizes.sum(axis=2), sizes.sum(axis=1)
        both = (rows > 0) & (columns > 0)
        scale = (np.where(both, columns, 1) / np.where(both, rows, 1)) ** 0.4
        stack = stack * scale[:, :, None] / scale[:, None, :]
    return np.linalg.svd(stack, compute_uv=False)[:, 0]


def _log_norm(M: Array, logs: Array) -> tuple[float, Array]:
    """The logarithm of the scaled norm, and its gradient."""
    U, values, Vh, _ = linalg.lapack.zgesvd(M * np.exp(logs[:, None] - logs))
    return np.log(values[0]), np.abs(U[:, 0]) ** 2 - np.abs(Vh[0]) ** 2


def _least_norm(M: Array) -> float:
    """BFGS with a weak Wolfe search, which converges at a kink too (Lewis and Overton).

    The minimum is often a kink, where two singular values meet; SciPy's strong search stops short.
    """
    logs, inverse = np.zeros(len(M)), np.eye(len(M))
    value, gradient = _log_norm(M, logs)
    for _ in range(200 + 50 * len(M)):
        direction = -inverse @ gradient
        if not (slope := gradient @ direction) < -1e-15:
            break
        low, high, length = 0.0, np.inf, min(1.0, 5 / np.abs(direction).max())
        for _ in range(30):
            step = length * direction
            lower, turned = _log_norm(M, logs + step)
            if lower > value + 1e-4 * length * slope:
                high = length
            elif turned @ direction < 0.9 * slope and np.abs(step).max() < 5:
                low = length
            else:
                break
            length = (low + high) / 2 if high < np.inf else 2 * low
        else:
            break
        if (curvature := step @ (change := turned - gradient)) > 0:
            update = np.eye(len(M)) - np.outer(step, change) / curvature
            inverse = update @ inverse @ update.T + np.outer(step, step) / curvature
        logs, value, gradient = logs + step, lower, turned
    return float(np.exp(value))


def _of_irreducible(M: Array) -> float:
    if len(M) == 1:
        return float(abs(M[0, 0]))
    if len(M) == 2:
        # The determinant is fixed, so the least Frobenius norm gives the least norm.
        ratio = np.sqrt(abs(M[1, 0])) / np.sqrt(abs(M[0, 1]))
        return float(linalg.lapack.zgesvd(M * [[1, ratio], [1 / ratio, 1]], compute_uv=0)[1][0])
    return _least_norm(most_normal(M))


def mu_bound(M: Array) -> float:
    """The bound for a square matrix. Couplings that go one way only can be scaled away."""
    return max(_of_irreducible(M[np.ix_(block, block)]) for block in components(M))
