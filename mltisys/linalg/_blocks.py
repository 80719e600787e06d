"""Block tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from mltisys._checks import Array, Shape, as_choice, as_count, as_shape, is_scalar
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.shapes import pad


def _check_mode(mode: int, order: int) -> None:
    if as_count(mode, "mode") >= order:
        raise ShapeError(f"mode must be below {order}, the number of modes, got {mode}")


def _positions(shapes: Sequence[Shape], mode: int, side: str) -> tuple[Shape, list[Array]]:
    """The shape of tensors joined along `mode`, and where each lies in its unfolding."""
    if len({shape[:mode] + shape[mode + 1 :] for shape in shapes}) > 1:
        raise ShapeError(f"the blocks' {side} shapes must agree outside mode {mode}, got {shapes}")
    sizes = [shape[mode] for shape in shapes]
    whole = (*shapes[0][:mode], sum(sizes), *shapes[0][mode + 1 :])
    require_fit(whole, int, "the block tensor")
    indices = np.arange(math.prod(whole)).reshape(whole, order="F")
    parts = np.split(indices, np.cumsum(sizes)[:-1], axis=mode)
    return whole, [part.ravel(order="F") for part in parts]


def block(rows: Sequence[Sequence[Any]], mode: int = 0) -> PairedTensor:
    """Join tensors along one mode, as `numpy.block` joins matrices. The result is dense.

    Parameters
    ----------
    rows : list of lists of PairedTensor
        The blocks. A scalar is that multiple of the identity, and 0 fits any shape.
    mode : int
        The mode that grows; the others must agree.

    See Also
    --------
    unblock, mode_block

    Examples
    --------
    >>> A = mlti.eye((2, 3))
    >>> mlti.linalg.block([[A, 0], [2, A]], mode=1)
    <PairedTensor (2, 6) <- (2, 6), float64, dense>
    """
    if not (isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)):
        raise TypeError("rows must be a list of lists of tensors, such as [[A, B], [C, D]]")
    if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        raise ShapeError(f"rows must be equally long and not empty, got {[len(r) for r in rows]}")
    known = {
        (i, j): read_tensor(entry, f"rows[{i}][{j}]")
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if not is_scalar(entry)
    }
    heights = {i: tensor.row_shape for (i, _), tensor in reversed(known.items())}
    widths = {j: tensor.col_shape for (_, j), tensor in reversed(known.items())}
    if len(heights) < len(rows) or len(widths) < len(rows[0]):
        raise ShapeError("rows must hold a tensor in each block row and column, to fix its shape")
    order = max(len(shape) for shape in (*heights.values(), *widths.values()))
    _check_mode(mode, order)
    row_shape, down = _positions([pad(heights[i], order) for i in sorted(heights)], mode, "row")
    col_shape, across = _positions([pad(widths[j], order) for j in sorted(widths)], mode, "column")
    blocks = {
        (i, j): as_operator(known.get((i, j), entry), f"rows[{i}][{j}]", heights[i], widths[j])
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
    }
    size = (math.prod(row_shape), math.prod(col_shape))
    dtype = np.result_type(*(tensor.dtype for tensor in blocks.values()))
    remedy = "Apply the blocks one by one; append and the Riccati solvers keep structure."
    require_fit(size, dtype, "the block tensor", remedy)
    matrix = np.empty(size, dtype)
    for (i, j), tensor in blocks.items():
        matrix[np.ix_(down[i], across[j])] = tensor._unfolded()
    return dense(matrix, row_shape, col_shape)


def unblock(
    A: TensorLike, mode: int = 0, *, counts: Sequence[int] = (2, 2)
) -> list[list[PairedTensor]]:
    """Split a tensor into equal blocks along one mode; the inverse of `block`.

    Parameters
    ----------
    A : PairedTensor
    mode : int
    counts : (int, int)
        The number of block rows and of block columns.

    See Also
    --------
    block

    Examples
    --------
    >>> (A, B), (C, D) = mlti.linalg.unblock(mlti.eye((4, 3)))
    >>> B
    <PairedTensor (2, 3) <- (2, 3), float64, dense>
    """
    tensor, numbers = read_tensor(A, "A"), as_shape(counts, "counts")
    if len(numbers) != 2 or 0 in numbers:
        raise ShapeError(f"counts must be two positive integers, got {counts!r}")
    order = len(tensor.shape) // 2
    _check_mode(mode, order)
    sides = []
    for shape, count in zip((pad(tensor.row_shape, order), pad(tensor.col_shape, order)), numbers):
        if shape[mode] % count:
            raise ShapeError(
                f"mode {mode} of the tensor has size {shape[mode]}, which does not split into "
                f"{count} equal blocks"
            )
        part = (*shape[:mode], shape[mode] // count, *shape[mode + 1 :])
        sides.append((part, _positions([part] * count, mode, "")[1]))
    (rows, down), (cols, across) = sides
    remedy = "Apply the whole tensor with @; at this size arte needs no Hamiltonian."
    matrix = tensor._unfolded("splitting into blocks", remedy)
    return [[dense(matrix[np.ix_(i, j)], rows, cols) for j in across] for i in down]


def mode_block(
    tensors: Sequence[Any], counts: Sequence[int], *, direction: Literal["row", "column"] = "row"
) -> PairedTensor:
    """Lay tensors of one shape out along every mode at once, the first mode fastest.

    Parameters
    ----------
    tensors : sequence of PairedTensor
    counts : sequence of int
        How many blocks lie along each mode. Their product is the number of tensors.
    direction : {"row", "column"}
        Side by side, which grows the column shape, or stacked, which grows the row shape.

    See Also
    --------
    block

    Examples
    --------
    >>> mlti.linalg.mode_block([mlti.eye((2, 3))] * 6, (3, 2))
    <PairedTensor (2, 3) <- (6, 6), float64, dense>
    """
    as_choice(direction, "direction", ("row", "column"))
    if not isinstance(tensors, list | tuple):
        raise TypeError(f"tensors must be a list of tensors, got {type(tensors).__name__}")
    numbers = as_shape(counts, "counts")
    if not tensors or len(tensors) != math.prod(numbers):
        raise ShapeError(
            f"tensors must be {math.prod(numbers)}, the product of counts, and at least one; "
            f"got {len(tensors)}"
        )
    first = read_tensor(tensors[0], "tensors[0]")
    order = max(len(first.shape) // 2, len(numbers))
    rows, cols = pad(first.row_shape, order), pad(first.col_shape, order)
    level = [as_operator(t, f"tensors[{k}]", rows, cols) for k, t in enumerate(tensors)]
    for mode, count in enumerate(numbers):
        groups = [level[k : k + count] for k in range(0, len(level), count)]
        level = [block([g] if direction == "row" else [[t] for t in g], mode) for g in groups]
    return level[0]
