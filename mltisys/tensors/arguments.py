"""Reading operators and states whose shape the context already knows."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array, Shape, as_array, as_scalar, is_scalar
from mltisys.errors import ShapeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.labels import (
    NamedShape,
    aligned,
    is_labelled,
    labelled_matrix,
    named,
    require_same_labels,
    sides_of,
)
from mltisys.tensors.shapes import same_shape, trim


def fits_shape(got: Shape, wanted: Shape | None) -> bool:
    """Whether a side of shape `got` is `wanted`, or is the flat unfolding of it."""
    return wanted is None or same_shape(got, wanted) or trim(got) == (math.prod(wanted),)


def _hint(tensor: PairedTensor, rows: Shape | None, cols: Shape | None) -> str:
    half = len(tensor.shape) // 2
    first, second = tensor.shape[:half], tensor.shape[half:]
    if rows is None and cols is None:
        blocked = first == second
    else:
        blocked = same_shape(first, rows or first) and same_shape(second, cols or second)
    if half > 1 and blocked:
        return '; its axes look blocked (I1..IN, J1..JN): use mlti.paired(array, layout="blocked")'
    if rows and rows == cols and math.prod(tensor._size) == math.prod(rows):
        return "; for one number per entry, use mlti.diag(field)"
    return ""


def as_operator(
    value: Any, name: str, rows: Shape | None = None, cols: Shape | None = None
) -> PairedTensor:
    """Read `value` as an operator with these row and column shapes; None leaves a side free.

    A scalar is that multiple of the identity, and 0 fits any shape. A side that is flat and of
    the right total size is read as the unfolding. A vector is one column or one row.
    """
    if is_scalar(value):
        number = as_scalar(value, name)
        rows, cols = rows or cols or (1,), cols or rows or (1,)
        if number == 0:
            return zeros(rows, cols)
        if not (fits_shape(rows, cols) or fits_shape(cols, rows)):
            raise ShapeError(
                f"{name} must map shape {cols} to {rows}, which is not square; a scalar other "
                "than 0 stands for a multiple of the identity, so give the whole operator"
            )
        return Identity(rows, cols, number)
    if is_labelled(value):
        sides = sides_of(value, name, rows, cols)
        value = Dense(*sides, labelled_matrix(value, name, *sides))
    if not (isinstance(value, PairedTensor) or sparse.issparse(value)) and _is_vector(value, name):
        vector = as_array(value, name)
        fills_columns = cols is not None and math.prod(cols) == vector.size
        is_row = fills_columns if rows is None else math.prod(rows) == 1
        matrix = vector[None, :] if is_row else vector[:, None]
        value = Dense(matrix.shape[:1], matrix.shape[1:], matrix)
    tensor = read_tensor(value, name)
    if not (fits_shape(tensor.row_shape, rows) and fits_shape(tensor.col_shape, cols)):
        known = (("row", rows), ("column", cols))
        wanted = " and ".join(f"{side} shape {shape}" for side, shape in known if shape)
        raise ShapeError(
            f"{name} must have {wanted}, got rows {tensor.row_shape} and columns "
            f"{tensor.col_shape}{_hint(tensor, rows, cols)}"
        )
    return tensor._reshaped(_met(tensor.row_shape, rows, name), _met(tensor.col_shape, cols, name))


def _met(own: Shape, wanted: Shape | None, name: str) -> Shape:
    """The shape that a side takes on, with whatever labels there are."""
    require_same_labels(own, wanted, name)
    return (
        own if wanted is None or (own == wanted and not isinstance(wanted, NamedShape)) else wanted
    )


def _is_vector(value: Any, name: str) -> bool:
    return (value.ndim if isinstance(value, np.ndarray) else as_array(value, name).ndim) == 1


def as_square(value: Any, name: str, shape: Shape | None = None) -> PairedTensor:
    """Read `value` as an operator from tensors of one shape to that same shape."""
    if shape is not None:
        return as_operator(value, name, shape, shape)
    tensor = read_tensor(value, name)
    if not tensor._is_square:
        raise ShapeError(
            f"{name} must be square, with axes (I1, I1, ..., IN, IN), got rows {tensor.row_shape} "
            f"and columns {tensor.col_shape}{_hint(tensor, None, None)}"
        )
    shape = _met(tensor.col_shape, tensor.row_shape, name)
    return tensor._reshaped(shape, shape)


def with_labels(A: PairedTensor, *shapes: Shape) -> PairedTensor:
    """A square tensor, which takes the labels of `shapes` if it has none of its own.

    Reading each further argument against the result compares the arguments with each other.
    """
    shape = named(A.row_shape, *shapes)
    return A._reshaped(shape, shape)


def as_state(value: Any, name: str, shape: Shape) -> Array:
    """Read `value`, a tensor of `shape` or its flat unfolding, as a vector."""
    if is_labelled(value) and isinstance(shape, NamedShape):
        return aligned(value, name, [shape])
    array = as_array(value, name)
    if not fits_shape(array.shape, shape):
        raise ShapeError(
            f"{name} must have shape {shape}, or be a flat vector of {math.prod(shape)} entries, "
            f"got shape {array.shape}"
        )
    return array.ravel(order="F")
