"""Entries of a tensor, picked as from its paired array but without forming that."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mltisys._checks import Array, Shape
from mltisys._options import fits, require_fit
from mltisys.kernels.columns import selection
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored
from mltisys.tensors.separable import entries
from mltisys.tensors.shapes import fold_paired, pad


def flat_positions(picks: Sequence[Array], shape: Shape) -> Array:
    """Where the outer product of one list of indices per mode lies in the unfolding."""
    return np.ravel_multi_index(np.ix_(*picks), shape, order="F").ravel(order="F")


def _block(tensor: PairedTensor, rows: Sequence[Array], cols: Sequence[Array]) -> Array:
    """The unfolding of the entries at these indices along each row and each column mode."""
    row_shape, col_shape = pad(tensor.row_shape, len(rows)), pad(tensor.col_shape, len(cols))
    i, j = flat_positions(rows, row_shape), flat_positions(cols, col_shape)
    if tensor._is_dense:
        return tensor._unfolded()[np.ix_(i, j)]
    if len(i) < len(j):
        return _block(tensor.T, cols, rows).T
    if not fits((max(tensor._size), 8)):
        order = len(tensor.col_shape)
        units = Factored(tuple(map(selection, col_shape[:order], cols)), np.eye(len(j)))
        image = tensor._on_factored(units)
        if image is not None and tuple(map(len, image.bases)) == tensor.row_shape:
            return entries(image, rows).reshape(len(i), len(j), order="F")
    if (matrix := tensor._sparse()) is not None:
        return matrix.tocsr()[i][:, j].toarray()
    require_fit((max(tensor._size),), tensor.dtype, "one column of the tensor")
    width, size = max(1, 2**22 // max(tensor._size)), tensor._size[1]
    chunks = (j[start : start + width] for start in range(0, len(j), width))
    return np.hstack([tensor._apply(selection(size, chunk))[i] for chunk in chunks])


def _spelled_out(key: Any, shape: Shape) -> list[Any]:
    """The key with masks as positions, and with an entry for every axis."""
    parts: list[Any] = []
    masks: dict[int, int] = {}
    for part in key if isinstance(key, tuple) else (key,):
        if part is None or part is ... or isinstance(part, slice):
            parts.append(part)
        elif (index := np.asarray(part)).dtype == bool and index.ndim:
            masks |= {len(parts) + k: size for k, size in enumerate(index.shape)}
            parts += index.nonzero()
        elif index.dtype.kind in "iu" or not index.size:
            parts.append(index.astype(np.int64))
        else:
            raise IndexError(
                f"a tensor is indexed by integers, slices and masks, got {part!r}; for labels, "
                "index the system or use its to_xarray()"
            )
    taken = sum(part is not None and part is not ... for part in parts)
    if taken > len(shape) or sum(part is ... for part in parts) > 1:
        raise IndexError(f"too many indices for a tensor whose paired array has shape {shape}")
    spelled, axis = [], 0
    for place, part in enumerate([*parts, *[...] * all(part is not ... for part in parts)]):
        if place in masks and masks[place] != shape[axis]:
            raise IndexError(f"the mask does not fit axis {axis}, of size {shape[axis]}")
        spelled += [slice(None)] * (len(shape) - taken) if part is ... else [part]
        axis += len(shape) - taken if part is ... else part is not None
    return spelled


def indexed(tensor: PairedTensor, key: Any) -> Any:
    """``np.asarray(tensor)[key]``, at the cost of the rows or columns that it touches."""
    picks: list[Array] = []
    local: list[Any] = []
    for part in _spelled_out(key, shape := tensor.shape):
        if part is None:
            local.append(None)
            continue
        size = shape[len(picks)]
        if isinstance(part, slice):
            picks.append(np.arange(*part.indices(size)))
            local.append(slice(None))
            continue
        if (outside := part[(part < -size) | (part >= size)]).size:
            raise IndexError(f"index {outside[0]} is outside axis {len(picks)}, of size {size}")
        unique, where = np.unique(part % max(size, 1), return_inverse=True)
        picks.append(unique)
        local.append(where.reshape(part.shape))
    sizes = tuple(map(len, picks))
    require_fit(sizes, tensor.dtype, "the entries that are asked for", "Pick fewer.")
    if not math.prod(sizes):
        return np.zeros(sizes, tensor.dtype)[tuple(local)]
    block = _block(tensor, picks[0::2], picks[1::2]).astype(tensor.dtype, copy=False)
    return fold_paired(block, sizes[0::2], sizes[1::2])[tuple(local)]
