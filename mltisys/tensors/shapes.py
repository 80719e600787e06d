"""Index arithmetic: shapes, the unfolding, and products along one mode."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array, Shape


def trim(shape: Sequence[int]) -> Shape:
    """Drop trailing modes of size 1, keeping at least one mode."""
    sizes = tuple(shape)
    while len(sizes) > 1 and sizes[-1] == 1:
        sizes = sizes[:-1]
    return sizes or (1,)


def pad(shape: Shape, order: int) -> Shape:
    """Bring `shape` to `order` modes by adding or dropping trailing modes of size 1."""
    sizes = trim(shape)
    return sizes + (1,) * (order - len(sizes))


def same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes agree but for trailing modes of size 1."""
    return trim(first) == trim(second)


def interleave(row_shape: Shape, col_shape: Shape) -> Shape:
    """The shape ``(I1, J1, ..., IN, JN)`` of the paired array."""
    order = max(len(row_shape), len(col_shape))
    return tuple(n for pair in zip(pad(row_shape, order), pad(col_shape, order)) for n in pair)


def unfold_paired(array: Array) -> Array:
    """The matrix of a paired array, first mode fastest."""
    axes = [*range(0, array.ndim, 2), *range(1, array.ndim, 2)]
    size = (math.prod(array.shape[0::2]), math.prod(array.shape[1::2]))
    return array.transpose(axes).reshape(size, order="F")


def fold_paired(matrix: Array, row_shape: Shape, col_shape: Shape) -> Array:
    """The paired array of a matrix; the inverse of `unfold_paired`."""
    order = max(len(row_shape), len(col_shape))
    blocked = matrix.reshape(pad(row_shape, order) + pad(col_shape, order), order="F")
    return blocked.transpose([axis for n in range(order) for axis in (n, order + n)])


def along(matrix: Array, stack: Array) -> Array:
    """Multiply the middle axis of a 3-way `stack` by `matrix`."""
    if stack.shape[2] == 1:
        return (stack[:, :, 0] @ matrix.T)[:, :, None]
    if np.iscomplexobj(stack) and not np.iscomplexobj(matrix) and stack.strides[2] == 16:
        # Real and imaginary parts sit side by side, so one real product serves both.
        return (matrix @ stack.view(float)).view(complex)
    return matrix @ stack


def apply_mode(matrix: Array, columns: Array, shape: Sequence[int], mode: int) -> Array:
    """Multiply one mode of each column, an unfolded tensor of `shape`, by `matrix`."""
    count = columns.shape[1]
    faster, slower = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    stack = np.ascontiguousarray(columns.T).reshape(count * slower, shape[mode], faster)
    return along(matrix, stack).reshape(count, slower * matrix.shape[0] * faster).T


def apply_outer(factors: Sequence[Array], columns: Array) -> Array:
    """Apply the outer product of `factors` to unfolded `columns`, mode by mode."""
    shape = [factor.shape[1] for factor in factors]
    # Shrinking modes go first, so no intermediate outgrows both the input and the result.
    for mode in sorted(range(len(shape)), key=lambda n: factors[n].shape[0] > shape[n]):
        columns = apply_mode(factors[mode], columns, shape, mode)
        shape[mode] = factors[mode].shape[0]
    return columns


def kron_all(factors: Sequence[Array]) -> Array:
    """The unfolding of the outer product of `factors`."""
    result: Array = np.ones((1, 1))
    for factor in factors:
        result = np.kron(factor, result)
    return result


def identity_like(matrix: Any) -> Any:
    """The identity of the size of a square matrix, and sparse if that is."""
    return (sparse.eye_array if sparse.issparse(matrix) else np.eye)(matrix.shape[0])


def kron_sum_terms(factors: Sequence[Any]) -> tuple[tuple[Any, ...], ...]:
    """The outer products that add up to the Kronecker sum of `factors`."""
    units = list(map(identity_like, factors))
    return tuple((*units[:n], factor, *units[n + 1 :]) for n, factor in enumerate(factors))


def profiles(field: Array, pick: Callable[[Array, Shape], Array]) -> list[Array]:
    """For each mode in turn, the line that `pick` reduces the rest of `field` to."""
    if np.iscomplexobj(field):
        return [a + 1j * b for a, b in zip(profiles(field.real, pick), profiles(field.imag, pick))]
    lines = []
    for mode in range(field.ndim):
        others = tuple(n for n in range(field.ndim) if n != mode)
        lines.append(pick(field, others))
        field = field - np.expand_dims(lines[-1], others)
    return lines
