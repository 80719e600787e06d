"""The exponential of a dense matrix."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.balancing import balance, components

#: A squaring doubles the rounding error of a slow mode, which is an entry near 1. So all but the
#: last few act on the difference from the identity. In these few no mode falls from 1/2 to nothing.
_PLAIN_SQUARINGS = 10
#: Up to this order the cost of an exponential does not matter.
_SMALL = 64
#: Up to this norm the Pade approximant of degree 13 is exact to rounding.
_PADE_RADIUS = 5.37


def matrix_exponential(matrix: Array) -> Array:
    """The exponential of a dense matrix, balanced first so that bad scaling costs no digits."""
    if not matrix.size:
        return matrix.copy()
    balanced, scale = balance(matrix)
    # In block triangular order no pivot mixes two parts, whose units may be far apart.
    order = np.concatenate(components(balanced))
    entries, result = np.ix_(order, order), np.empty_like(balanced)
    size = np.abs(balanced).sum(axis=0).max()
    is_stiff = size > 2.0 ** (_PLAIN_SQUARINGS + 2)
    # For a short step SciPy takes a low degree. That is accurate in norm, but gets the tiny entries
    # wrong that a long chain of lags has, and with them the zeros of a sampled plant.
    is_short = size <= _PADE_RADIUS and len(matrix) <= _SMALL
    result[entries] = (small_exponential if is_stiff or is_short else linalg.expm)(
        balanced[entries]
    )
    return result * scale[:, None] / scale


_PADE = np.array([math.comb(13, k) / math.perm(26, k) for k in range(14)])


def halvings(matrices: Array) -> Array:
    """How often a matrix, or each of a stack, must be halved for `pade_increment`."""
    return np.maximum(0, np.frexp(np.abs(matrices).sum(axis=-2).max(axis=-1) / _PADE_RADIUS)[1])


def pade_increment(X: Array) -> Array:
    """``exp(X) - I`` for a matrix or a stack of small norm, by the approximant of degree 13."""
    X2 = X @ X
    X4 = X2 @ X2
    powers = np.empty((4, *X.shape), X.dtype)
    powers[0], powers[1:] = np.eye(X.shape[-1]), (X2, X4, X4 @ X2)
    even, odd = (
        np.tensordot(c[:4], powers, 1) + powers[3] @ np.tensordot(c[4:], powers[1:], 1)
        for c in (_PADE[0::2], _PADE[1::2])
    )
    odd = X @ odd
    return np.linalg.solve(even - odd, 2 * odd)


def small_exponential(matrix: Array) -> Array:
    """Scaling and squaring in NumPy alone, which keeps the digits of slow states beside fast ones.

    SciPy's `expm` wakes a second BLAS thread pool, at many times the cost of so small a matrix.
    """
    squarings = int(halvings(matrix))
    increment = pade_increment(np.ldexp(1.0, -squarings) * matrix)
    for _ in range(squarings - _PLAIN_SQUARINGS):
        increment = 2 * increment + increment @ increment
    last = 2 ** min(squarings, _PLAIN_SQUARINGS)
    return np.linalg.matrix_power(np.eye(len(matrix)) + increment, last)


def phi_functions(
    matrix: Array,
    columns: Array,
    count: int,
    exponential: Callable[[Array], Array] = small_exponential,
) -> tuple[Array, list[Array]]:
    """``exp(matrix)``, and `count` more functions times `columns`: (exp(z) - 1) / z and so on."""
    n, m = columns.shape
    augmented = np.eye(n + count * m, k=m, dtype=np.result_type(matrix, columns))
    augmented[:n] = 0
    augmented[:n, :n] = matrix
    if count:
        augmented[:n, n : n + m] = columns
    top = exponential(augmented)[:n]
    return top[:, :n], [top[:, n + k * m : n + (k + 1) * m] for k in range(count)]


def _raised(power: Array, states: Array, counts: Array) -> Array:
    """Multiply each of `states` from the right by `power`, as often as `counts` says."""
    while counts.any():
        odd = counts % 2 == 1
        states[odd] = states[odd] @ power
        power, counts = power @ power, counts // 2
    return states


def powers(matrix: Array, starts: Array, counts: Array) -> Array:
    """``matrix^k`` applied to the rows `starts`, as (counts, rows, entries)."""
    states = np.tile(starts.astype(np.result_type(matrix, starts)), (len(counts), 1))
    states = _raised(matrix.T, states, np.repeat(counts.astype(np.int64), len(starts)))
    return states.reshape(len(counts), *starts.shape)


def flow(matrix: Array, starts: Array, times: Array) -> Array:
    """The same for ``exp(matrix t)``, from one sequence of squarings for all the times."""
    shape = len(times), *starts.shape
    size = np.abs(matrix).sum(axis=0).max(initial=0) * times.max()
    if not np.isfinite(size):
        return np.full(shape, np.nan)
    levels = int(np.clip(np.frexp(4 * size)[1], 0, 62))
    unit = np.ldexp(times.max(), -levels)
    counts, rests = np.divmod(np.repeat(times, len(starts)), unit)
    # What is left of each time is short enough for a Taylor series.
    states = term = np.tile(starts, (len(times), 1))
    for order in range(1, 14):
        term = term @ matrix.T * (rests[:, None] / order)
        states = states + term
    increment, counts = pade_increment(matrix * unit).T, counts.astype(np.int64)
    for _ in range(levels - _PLAIN_SQUARINGS):
        odd = counts % 2 == 1
        states[odd] += states[odd] @ increment
        increment, counts = 2 * increment + increment @ increment, counts // 2
    return _raised(np.eye(len(matrix)) + increment, states, counts).reshape(shape)
