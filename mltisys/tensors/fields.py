"""Operators made from fields."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import as_array
from mltisys.errors import ShapeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import gathered
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.low_rank import from_factored
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.labels import (
    NamedShape,
    aligned,
    is_labelled,
    shape_of,
)
from mltisys.tensors.separable import SeparableField, fitted


def diag(field: ArrayLike) -> PairedTensor:
    """Make the sparse operator that multiplies a tensor by `field`, entry by entry.

    It serves as a weight per entry, or as a coefficient that varies in space.

    See Also
    --------
    eye

    Examples
    --------
    >>> mlti.diag([[1, 2, 3], [4, 5, 6]]) @ np.full((2, 3), 10)
    array([[10., 20., 30.],
           [40., 50., 60.]])
    """
    if isinstance(field, PairedTensor):
        raise TypeError("field must be an array of the state's shape, not an operator")
    values = as_array(field, "field")
    shape = shape_of(field, field.dims) if isinstance(field, xr.DataArray) else values.shape or (1,)
    n = values.size
    matrix = sparse.csr_array((values.ravel(order="F"), np.arange(n), np.arange(n + 1)), (n, n))
    return Sparse(shape, shape, matrix)


def from_columns(fields: Iterable[ArrayLike]) -> PairedTensor:
    """Make the operator with one input per field: input k adds ``fields[k]``.

    Parameters
    ----------
    fields : sequence of array_like
        Arrays of one shape, or one array whose first axis runs over the fields. `DataArray`
        fields are matched to the first, whose dimensions must be in the order of the state's modes.
        If all are `separable`, the operator stays factored.

    See Also
    --------
    from_rows, separable

    Examples
    --------
    >>> B = mlti.from_columns([np.ones((2, 3)), np.eye(2, 3)])
    >>> B @ [1, 10]
    array([[11.,  1.,  1.],
           [ 1., 11.,  1.]])
    """
    named = None
    if isinstance(fields, SeparableField):
        raise TypeError("fields must be a sequence of fields; write one as [field]")
    if isinstance(fields, xr.DataArray):
        stack, named = as_array(fields, "fields"), shape_of(fields, fields.dims[1:])
    elif isinstance(fields, np.ndarray):
        stack = as_array(fields, "fields")
    elif isinstance(fields, Iterable) and not isinstance(fields, PairedTensor):
        listed: list[Any] = list(fields)
        if listed and all(isinstance(field, SeparableField) for field in listed):
            shape = listed[0].shape
            blocks = [fitted(field, f"fields[{k}]", shape) for k, field in enumerate(listed)]
            return from_factored(gathered(blocks), shape)
        named = next((shape_of(field, field.dims) for field in listed if is_labelled(field)), None)
        stack = as_array([_like(listed[0], named, *item) for item in enumerate(listed)], "fields")
    else:
        raise TypeError(f"fields must be a sequence of arrays, got {type(fields).__name__}")
    if stack.ndim < 2:
        raise ShapeError(
            f"fields must be a list of arrays, got shape {stack.shape}; write one field as "
            "[field], and none as np.zeros((0, *shape))"
        )
    shape = stack.shape[1:]
    rows = stack.transpose(0, *range(len(shape), 0, -1)).reshape(len(stack), math.prod(shape))
    return Dense(named or shape, (len(stack),), rows.T)


def _like(first: Any, named: NamedShape | None, index: int, field: Any) -> Any:
    """A field in the layout of the others."""
    if named is not None and is_labelled(field):
        field = aligned(field, f"fields[{index}]", [named]).reshape(named, order="F")
    if np.shape(field) != np.shape(first):
        raise ShapeError(
            f"fields[{index}] must have the shape {np.shape(first)} of fields[0], "
            f"got {np.shape(field)}"
        )
    return field


def from_rows(fields: Iterable[ArrayLike]) -> PairedTensor:
    """Make the operator with one output per field: output k is ``sum(fields[k] * X)``.

    Parameters
    ----------
    fields : sequence of array_like
        As for `from_columns`. Complex fields are not conjugated.

    See Also
    --------
    from_columns, separable

    Examples
    --------
    >>> C = mlti.from_rows([np.ones((2, 3)), np.eye(2, 3)])
    >>> C @ np.full((2, 3), 2.0)
    array([12.,  4.])
    """
    return from_columns(fields).T
