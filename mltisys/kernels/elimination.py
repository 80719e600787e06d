"""Gaussian elimination that knows which entries are nothing but rounding errors.

A matrix travels as a stack: itself, and copies whose entries were changed in their last digit. An
entry on which the copies disagree is zero. No change of units alters that, and a number that is
merely tiny keeps its digits.
"""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import require_fit

_COPIES = 4
#: The relative change in the copies, and what rounding is taken to leave in a sum.
_JITTER = 10 * EPS
#: An entry counts if it is so many times its error. That takes 13 digits of cancellation for zero.
_CLEAR = 50
#: Pivots within this share of the largest are taken together; the rest are judged without them.
_ONE_ROUND = 1e-5


def with_copies(matrix: Array, seed: int = 0) -> Array:
    """The stack for a `matrix` that is exact to rounding."""
    shape = (_COPIES, *matrix.shape)
    require_fit(shape, matrix.dtype, "the elimination of the constraints")
    changes = _JITTER * np.random.default_rng(seed).standard_normal(shape)
    changes[0] = 0
    return matrix * (1 + changes)


def block(stack: Array, rows: Array, cols: Array) -> Array:
    return stack[:, rows[:, None], cols]


def others(indices: Array, count: int) -> Array:
    return np.delete(np.arange(count), indices)


def _errors(stack: Array) -> Array:
    return np.abs(stack[1:] - stack[0]).max(axis=0)


def _cleared(stack: Array, terms: Array) -> Array:
    """Zeros in place of errors, in a result that is a sum of `terms` of these total sizes."""
    return stack * (np.abs(stack[0]) > _CLEAR * _errors(stack) + _JITTER * terms)


def minus_product(first: Array, left: Array, right: Array) -> Array:
    """``first - left @ right``."""
    if not (left.any() and right.any()):
        return first
    return _cleared(first - left @ right, np.abs(first[0]) + np.abs(left[0]) @ np.abs(right[0]))


def solved(matrix: Array, columns: Array) -> Array:
    """``matrix^-1 columns``."""
    if not columns.any():
        return columns
    rows = np.abs(matrix[0]).max(axis=1, keepdims=True)
    matrix, columns = matrix / rows, columns / rows
    inverse = np.linalg.inv(matrix)
    # Refinement makes the error small in each entry, whatever the pivots were.
    solution = inverse @ columns
    for _ in range(2):
        solution = solution + inverse @ (columns - matrix @ solution)
    return _cleared(solution, np.abs(inverse[0]) @ (np.abs(matrix[0]) @ np.abs(solution[0])))


def pivots(stack: Array) -> tuple[Array, Array]:
    """The rows and the columns, each in ascending order, of a largest invertible block."""
    rows, cols = (np.arange(count) for count in stack.shape[1:])
    found_rows, found_cols = rows[:0], cols[:0]
    while stack[0].any():
        live_rows, live_cols = (np.flatnonzero(stack[0].any(axis=axis)) for axis in (1, 0))
        stack, rows, cols = block(stack, live_rows, live_cols), rows[live_rows], cols[live_cols]
        R, order = linalg.qr(stack[0], mode="r", pivoting=True)
        sizes = np.abs(np.diagonal(R))
        level = max(_ONE_ROUND * sizes[0], 10 * _CLEAR * linalg.norm(_errors(stack).ravel()))
        right = order[: max(1, np.count_nonzero(sizes > level))]
        left = linalg.qr(stack[0][:, right].T, mode="r", pivoting=True)[1][: len(right)]
        found_rows = np.append(found_rows, rows[left])
        found_cols = np.append(found_cols, cols[right])
        below, beside = others(left, len(rows)), others(right, len(cols))
        if not (below.size and beside.size):
            break
        quotient = solved(block(stack, left, right), block(stack, left, beside))
        stack = minus_product(block(stack, below, beside), block(stack, below, right), quotient)
        rows, cols = rows[below], cols[beside]
    return np.sort(found_rows), np.sort(found_cols)


def dependence(stack: Array, rows: Array, cols: Array) -> tuple[Array, Array]:
    """The other rows as combinations of the `pivots`' rows, and the same for the columns."""
    pivot = block(stack, rows, cols)
    below = block(stack, others(rows, stack.shape[1]), cols)
    beside = block(stack, rows, others(cols, stack.shape[2]))
    return solved(pivot.swapaxes(1, 2), below.swapaxes(1, 2)).swapaxes(1, 2), solved(pivot, beside)
