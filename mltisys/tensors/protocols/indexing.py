"""Entries of a tensor, picked as from its paired array but without forming that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from mltisys._checks import Array, Shape
from mltisys._options import fits, require_fit
from mltisys.errors import TooLargeError
from mltisys.kernels.columns import selection
from mltisys.tensors.factored import Factored, plain, separable_columns
from mltisys.tensors.frames import Train
from mltisys.tensors.shapes import fold_paired, pad
from mltisys.tensors.thin import has_few_columns

if TYPE_CHECKING:
    from mltisys.tensors.base import PairedTensor

#: So many entries of a train are computed at once, which keeps the work arrays small.
_BATCH = 2048


def flat_positions(picks: Sequence[Array], shape: Shape) -> Array:
    """Where the outer product of one list of indices per mode lies in the unfolding."""
    return np.ravel_multi_index(np.ix_(*picks), shape, order="F").ravel(order="F")


def _train_rows(train: Train, core: Array, positions: Array) -> Array:
    """The rows of ``train @ core`` at these flat `positions`."""
    work = np.ones((len(positions), 1))
    for basis, link in zip(*train):
        positions, own = np.divmod(positions, len(basis))
        work = np.einsum("no,ona->na", basis[own], work @ link)
    return work @ core


def _picked(side: Factored, picks: Sequence[Array], shape: Shape) -> Array:
    """The rows of `side` at these indices along each mode of `shape`."""
    if side.grid == shape:
        return side.entries(picks).reshape(-1, side.count, order="F")
    positions = flat_positions(picks, pad(shape, len(picks)))
    dtype = complex if side.is_complex else float
    require_fit((len(positions), side.count), dtype, "the factors of these entries", "Pick fewer.")
    rows, start = np.zeros((len(positions), side.count), dtype), 0
    for frame, core in side.parts():
        inside = np.flatnonzero((start <= positions) & (positions < start + frame.length))
        for own in np.array_split(inside, 1 + len(inside) // _BATCH):
            if isinstance(frame, Train):
                rows[own] = _train_rows(frame, core, positions[own] - start)
            elif frame.rank:
                rows[own] = core[positions[own] - start]
        start += frame.length
    return rows


def _factored_block(
    tensor: PairedTensor, rows: Sequence[Array], cols: Sequence[Array]
) -> Array | None:
    """As `_block`, without a whole column, if the tensor keeps unit fields factored."""
    picks = np.array(list(product(*cols[::-1]))).T[::-1]
    if has_few_columns(tensor):
        positions = flat_positions(cols, pad(tensor.col_shape, len(cols)))
        units = plain(selection(tensor._size[1], positions))
    else:
        units = separable_columns(list(map(selection, tensor.col_shape, picks)))
    image = tensor._on_factored(units)
    if image is None or image.grid != tensor.row_shape:
        return None
    return image.entries(rows).reshape(-1, image.count, order="F")


def _block(tensor: PairedTensor, rows: Sequence[Array], cols: Sequence[Array]) -> Array:
    """The unfolding of the entries at these indices along each row and each column mode."""
    if (sides := tensor._sides()) is not None:
        left, core, right = sides
        row_factor = _picked(left, rows, tensor.row_shape)
        return row_factor @ core @ _picked(right, cols, tensor.col_shape).conj().T
    row_count, col_count = math.prod(map(len, rows)), math.prod(map(len, cols))
    is_tie = row_count == col_count and tensor._size[0] < tensor._size[1]
    if not tensor._is_dense and (row_count < col_count or is_tie):
        return _block(tensor.T, cols, rows).T
    if not (tensor._is_dense or fits((max(tensor._size), 8))):
        if (block := _factored_block(tensor, rows, cols)) is not None:
            return block
        require_fit((max(tensor._size),), tensor.dtype, "one column of the tensor")
    row_shape, col_shape = pad(tensor.row_shape, len(rows)), pad(tensor.col_shape, len(cols))
    i, j = flat_positions(rows, row_shape), flat_positions(cols, col_shape)
    if tensor._is_dense:
        return tensor._unfolded()[np.ix_(i, j)]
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
        if size > np.iinfo(np.int64).max:
            raise TooLargeError(f"axis {len(picks)} has {size} entries, too many for an index")
        if isinstance(part, slice):
            require_fit((len(range(size)[part]),), np.int64, "the slice", "Pick fewer entries.")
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
