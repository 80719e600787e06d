"""What ``@``, ``+`` and ``-`` make of the other operand."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from mltisys._checks import Array, as_array, is_scalar
from mltisys._options import fits
from mltisys.errors import ShapeError
from mltisys.tensors.arguments import as_operator, as_state, fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.factored import Factored, plain
from mltisys.tensors.forms.low_rank import columns_of, from_factored
from mltisys.tensors.forms.product import Product, applied, multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add
from mltisys.tensors.labels import (
    COLUMN,
    NamedShape,
    aligned,
    data_array,
    is_labelled,
    is_operator,
    like,
    named,
    require_same_labels,
    shape_of,
)
from mltisys.tensors.lazy import unread_field
from mltisys.tensors.separable import SeparableField, fitted


def _is_data(value: Any) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "__array__") or sparse.issparse(value)


def _product(left: PairedTensor, right: PairedTensor) -> PairedTensor:
    inner = left.col_shape, right.row_shape
    if not (fits_shape(*inner) or fits_shape(inner[1], inner[0])):
        raise ShapeError(
            f"the Einstein product needs the column shape of the left operand, {left.col_shape}, "
            f"to equal the row shape of the right one, got {right.row_shape}"
        )
    require_same_labels(right.row_shape, left.col_shape, "the right operand of @")
    # A square operator without labels leaves those of its operand as they are.
    if left._is_square:
        left = left._reshaped(named(left.row_shape, right.row_shape), left.col_shape)
    if right._is_square:
        right = right._reshaped(right.row_shape, named(right.col_shape, left.col_shape))
    return multiply(left, right)


def _operand(tensor: PairedTensor, other: Any, side: str) -> Any:
    """Read `other` as a state vector if it can be one, and as a tensor otherwise."""
    name = f"the {side} operand of @"
    if is_scalar(other):
        raise TypeError(f"{name} is a scalar; use * to scale a tensor")
    if isinstance(other, PairedTensor) or sparse.issparse(other):
        return read_tensor(other, name)
    shape, own = (tensor.col_shape, 0) if side == "right" else (tensor.row_shape, 1)
    if is_labelled(other):
        if not is_operator(other):
            return as_state(other, name, shape)
        return as_operator(other, name, *((None, shape) if own else (shape, None)))
    array = as_array(other, name)
    is_paired = array.ndim % 2 == 0 and fits_shape(array.shape[own::2], shape)
    if is_paired and not fits_shape(array.shape, shape):
        return read_tensor(array, name)
    return as_state(array, name, shape)


def _at_each_time(tensor: PairedTensor, history: xr.DataArray) -> xr.DataArray:
    """The image of a history, whose time and whose axes of traces stay as they are."""
    name, cols, rows = "the right operand of @", tensor.col_shape, tensor.row_shape
    kept = [dim for dim in history.dims if dim == "time" or str(dim).endswith(COLUMN)]
    if not isinstance(cols, NamedShape):
        cols = shape_of(history, [dim for dim in history.dims if dim not in kept])
        if not (fits_shape(cols, tensor.col_shape) or fits_shape(tensor.col_shape, cols)):
            raise ShapeError(f"{name} must have shape {tensor.col_shape} at each time, got {cols}")
    steps = shape_of(history, kept)
    runs = NamedShape(steps, steps.names, [None] * len(kept))
    values = applied(tensor, aligned(history.drop_vars(kept, errors="ignore"), name, [cols, runs]))
    if not isinstance(rows, NamedShape):
        names = [f"row_{mode}" for mode in range(len(rows))]
        same = tensor._is_square and cols.names
        rows = cols if same else NamedShape(rows, names, [None] * len(rows))
    return data_array(values.reshape(*rows, *runs, order="F"), [rows, steps])


def _on_field(tensor: PairedTensor, column: Factored) -> SeparableField | Array:
    """The image of one field, which stays factored if it can."""
    image = multiply(tensor, from_factored(column, tensor.col_shape))
    if image._sides() and (columns := columns_of(image)) and columns.grid == tensor.row_shape:
        return SeparableField(tensor.row_shape, columns)
    return image.unfold().reshape(tensor.row_shape, order="F")


def matmul(tensor: PairedTensor, other: Any) -> Any:
    """``tensor @ other``: an array for a state, a tensor for an operator."""
    if not (_is_data(other) or is_scalar(other)):
        return NotImplemented
    if is_labelled(other) and not fits(other.shape, other.dtype):
        other = unread_field(other) or other
    if isinstance(other, SeparableField):
        columns = fitted(other, "the right operand of @", tensor.col_shape)
        return _on_field(tensor, columns)
    if is_labelled(other) and "time" in other.dims:
        return _at_each_time(tensor, other)
    operand = _operand(tensor, other, "right")
    if isinstance(operand, PairedTensor):
        return _product(tensor, operand)
    if tensor._sides() and not fits((tensor._size[0],), tensor.dtype):
        return _on_field(tensor, plain(operand[:, None]))
    column = applied(tensor, operand[:, None])
    is_column = tensor.ndim == 2 and not is_labelled(other) and np.ndim(other) == 2
    return column if is_column else like(column, tensor.row_shape, other)


def rmatmul(tensor: PairedTensor, other: Any) -> Any:
    """``other @ tensor``: a state is contracted with the rows, without conjugation."""
    if not (_is_data(other) or is_scalar(other)):
        return NotImplemented
    if isinstance(other, SeparableField):
        return matmul(tensor.T, other)
    operand = _operand(tensor, other, "left")
    if isinstance(operand, PairedTensor):
        return _product(operand, tensor)
    image = applied(tensor.T, operand[:, None])
    is_row = tensor.ndim == 2 and not is_labelled(other) and np.shape(other) == (1, 1)
    return image.T if is_row else like(image, tensor.col_shape, other)


def plus(tensor: PairedTensor, other: Any, sign: float) -> Any:
    """``tensor + sign * other``."""
    if is_scalar(other):
        if np.asarray(other) == 0:
            return tensor
        if math.prod(tensor._size) != 1:
            raise TypeError(
                "adding a scalar c to a tensor is ambiguous; write A + c * mlti.eye(A.row_shape), "
                "or A.unfold() + c for every entry"
            )
    elif not _is_data(other):
        return NotImplemented
    if isinstance(other, PairedTensor) and len(tensor.shape) == 2 and tensor._size == other._size:
        tensor = tensor._reshaped(other.row_shape, other.col_shape)
    addend = as_operator(other, "the other term of the sum", tensor.row_shape, tensor.col_shape)
    return add(tensor, addend if sign > 0 else -addend)


def between_diagonals(tensor: PairedTensor, scale: Array) -> PairedTensor:
    """``D^-1 tensor D`` for a form that cannot take the diagonal `scale` in."""
    shape = tensor.row_shape
    left, right = (
        Sparse(shape, shape, sparse.diags_array(d, format="csr")) for d in (1 / scale, scale)
    )
    return Product(shape, shape, left, Product(shape, shape, tensor, right))
