"""The exponential of a dense matrix."""

import math

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.balancing import balance, components


def matrix_exponential(matrix: Array) -> Array:
    """The exponential of a dense matrix, balanced first so that bad scaling costs no digits."""
    if not matrix.size:
        return matrix.copy()
    balanced, scale = balance(matrix)
    # In block triangular order no pivot mixes two parts, whose units may be far apart.
    order = np.concatenate(components(balanced))
    entries, result = np.ix_(order, order), np.empty_like(balanced)
    result[entries] = linalg.expm(balanced[entries])
    return result * scale[:, None] / scale


def phi_functions(matrix: Array, columns: Array, count: int) -> list[Array]:
    """``phi_k(matrix) columns`` for k up to `count`: exp(z), (exp(z) - 1) / z and so on."""
    (n, m), size = columns.shape, len(matrix) + count * columns.shape[1]
    augmented = np.eye(size, k=m, dtype=np.result_type(matrix, columns))
    augmented[:n] = 0
    augmented[:n, :n] = matrix
    if count:
        augmented[:n, n : n + m] = columns
    top = small_exponential(augmented)[:n]
    return [top[:, :n] @ columns, *(top[:, n + k * m : n + (k + 1) * m] for k in range(count))]


_PADE = np.array([math.comb(13, k) / math.perm(26, k) for k in range(14)])


def small_exponential(matrix: Array) -> Array:
    """Scaling and squaring of the degree 13 Pade approximant, in NumPy alone.

    SciPy's `expm` wakes a second BLAS thread pool, at many times the cost of so small a matrix.
    """
    squarings = max(0, int(np.frexp(np.abs(matrix).sum(axis=0).max() / 5.37)[1]))
    X, identity = np.ldexp(1.0, -squarings) * matrix, np.eye(len(matrix))
    X2 = X @ X
    powers = np.array([identity, X2, X2 @ X2, X2 @ X2 @ X2])
    even, odd = (
        np.tensordot(c[:4], powers, 1) + powers[3] @ np.tensordot(c[4:], powers[1:], 1)
        for c in (_PADE[0::2], _PADE[1::2])
    )
    odd = X @ odd
    return np.linalg.matrix_power(np.linalg.solve(even - odd, even + odd), 2**squarings)
