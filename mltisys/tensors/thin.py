"""Whether an operator has so few inputs or outputs that each can be followed by itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mltisys._checks import Array

if TYPE_CHECKING:
    from mltisys.tensors.base import PairedTensor

#: The largest rank that counts as low when it has to be discovered rather than being stored.
MAX_RANK = 100
#: The limit in words, for messages: "at most 100".
FEW = f"at most {MAX_RANK}"


def has_few_columns(tensor: PairedTensor) -> bool:
    return tensor._size[1] <= MAX_RANK


def has_few_rows(tensor: PairedTensor) -> bool:
    return tensor._size[0] <= MAX_RANK


def is_thin(tensor: PairedTensor) -> bool:
    return has_few_columns(tensor) or has_few_rows(tensor)


def few_columns(tensor: PairedTensor) -> Array | None:
    """The unfolding, unless it has many columns."""
    return tensor._unfolded() if has_few_columns(tensor) else None
