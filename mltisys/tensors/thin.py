"""Whether an operator has so few inputs or outputs that each can be followed by itself.

This chooses between methods, and is no limit: with more, their columns are taken in batches.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys._progress import progress
from mltisys.kernels.columns import Solver, selection

if TYPE_CHECKING:
    from mltisys.tensors.base import PairedTensor

#: The largest rank that counts as low when it has to be discovered rather than being stored.
MAX_RANK = 100
#: The limit in words, for messages: "at most 100".
FEW = f"at most {MAX_RANK}"
#: So many columns make products fast, and keep the work arrays small beside a wide operand.
BATCH = 64


def has_few_columns(tensor: PairedTensor) -> bool:
    return tensor._size[1] <= MAX_RANK


def has_few_rows(tensor: PairedTensor) -> bool:
    return tensor._size[0] <= MAX_RANK


def is_thin(tensor: PairedTensor) -> bool:
    return has_few_columns(tensor) or has_few_rows(tensor)


def is_narrow(length: int, count: int) -> bool:
    """Whether so many fields of this `length` are far from all there are, and can be held."""
    return 2 * count <= length and fits((length, count))


def few_columns(tensor: PairedTensor) -> Array | None:
    """The unfolding, unless it has many columns."""
    return tensor._unfolded() if has_few_columns(tensor) else None


def column_batches(count: int, width: int | None = None) -> list[slice]:
    """So many columns, `width` at a time; by default all together if they are few."""
    width = width or (MAX_RANK if count <= MAX_RANK else BATCH)
    return [slice(start, min(start + width, count)) for start in range(0, max(count, 1), width)]


def in_batches(
    action: Solver, columns: Array, width: int | None = None, description: str = ""
) -> Array:
    """The `action` on each batch of `columns`, side by side; with a `description`, under a bar."""
    first, *rest = column_batches(columns.shape[1], width)
    image = action(columns[:, first])
    if not rest:
        return image
    shape = len(image), columns.shape[1]
    require_fit(shape, image.dtype, "the product")
    result = np.empty(shape, image.dtype, order="F")
    result[:, first] = image
    with progress(description, len(rest)) if description else nullcontext() as bar:
        for batch in rest:
            result[:, batch] = action(columns[:, batch])
            if bar is not None:
                bar.update()
    return result


def some_columns(tensor: PairedTensor, which: slice | Array) -> Array:
    """Columns of the unfolding. They may be shared, so they must not be written to."""
    if tensor._is_dense:
        return tensor._expand()[:, which]
    count = tensor._size[1]
    return tensor._apply(selection(count, np.arange(count)[which]))
