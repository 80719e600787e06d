"""The diagonal of a tensor as a field, and how to find it where the form has no better way."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys._progress import progress
from mltisys.errors import ShapeError, TooLargeError
from mltisys.kernels.columns import selection
from mltisys.tensors.labels import NamedShape, data_array, named

if TYPE_CHECKING:
    from mltisys.tensors.base import PairedTensor

#: Applying a tensor to more unit fields than this takes many minutes.
_MOST_PROBES = 20_000
#: Work arrays of so many entries are large enough for fast products.
_BATCH_ENTRIES = 2**21


def batches(length: int, count: int) -> list[Array]:
    """The numbers of `count` columns of this `length`, in groups that fit the size limit."""
    entries = min(_BATCH_ENTRIES, settings.max_bytes // np.dtype(complex).itemsize)
    width = max(1, entries // max(length, 1))
    return [np.arange(start, min(start + width, count)) for start in range(0, count, width)]


def stored_diagonal(tensor: PairedTensor) -> Array | None:
    """The diagonal of a tensor that is stored as nothing else."""
    if tensor._size[0] != tensor._size[1] or (matrix := tensor._sparse()) is None:
        return None
    diagonal = matrix.diagonal()
    return diagonal if np.count_nonzero(diagonal) == matrix.count_nonzero() else None


def probed_diagonal(tensor: PairedTensor) -> Array:
    """The diagonal, from the images of all unit fields, a few at a time."""
    n = tensor._size[0]
    if tensor._unfolds_cheaply:
        return tensor._unfolded().diagonal()
    if n > _MOST_PROBES:
        raise TooLargeError(
            f"the diagonal of a tensor that is stored as {tensor._form} takes one product for each "
            f"of its {n:,} entries, and at most {_MOST_PROBES:,} are made; index the tensor for "
            "the entries that you need"
        )
    diagonal = np.empty(n, tensor.dtype)
    with progress("diagonal", n) as bar:
        for batch in batches(n, n):
            diagonal[batch] = tensor._apply(selection(n, batch))[batch].diagonal()
            bar.update(len(batch))
    return diagonal


def diagonal_field(tensor: PairedTensor, offset: int, axis1: int, axis2: int) -> Any:
    """What `PairedTensor.diagonal` returns."""
    is_matrix, is_main = tensor.ndim == 2, (offset, axis1, axis2) == (0, 0, 1)
    if is_matrix and not (is_main and tensor._is_square):
        return np.asarray(tensor).diagonal(offset, axis1, axis2)
    if not is_main:
        raise ValueError("offset, axis1 and axis2 belong to a tensor with one mode; see .unfold()")
    if not tensor._is_square:
        raise ShapeError(
            f"only a square tensor has a diagonal field, but this one maps {tensor.col_shape} to "
            f"{tensor.row_shape}; .unfold() gives its matrix"
        )
    shape = named(tensor.row_shape, tensor.col_shape)
    require_fit(shape, tensor.dtype, "the diagonal")
    field = np.array(tensor._diagonal(), tensor.dtype).reshape(shape, order="F")
    has_labels = isinstance(shape, NamedShape) and bool(shape.names)
    return data_array(field, [shape]) if has_labels and not is_matrix else field
