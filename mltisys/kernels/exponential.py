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


def flow(matrix: Array, start: Array, times: Array) -> Array:
    """``exp(matrix t) start`` as one row per time, from one sequence of squarings for them all."""
    size = np.abs(matrix).sum(axis=0).max(initial=0) * times.max()
    if not np.isfinite(size):
        return np.full((len(times), len(start)), np.nan)
    levels = int(np.clip(np.frexp(4 * size)[1], 0, 62))
    unit = np.ldexp(times.max(), -levels)
    counts, rests = np.divmod(times, unit)
    # What is left of each time is short enough for a Taylor series.
    states = term = np.tile(start, (len(times), 1))
    for order in range(1, 14):
        term = term @ matrix.T * (rests[:, None] / order)
        states = states + term
    power, counts = small_exponential(matrix * unit).T, counts.astype(np.int64)
    while counts.any():
        odd = counts % 2 == 1
        states[odd] = states[odd] @ power
        power, counts = power @ power, counts // 2
    return states
