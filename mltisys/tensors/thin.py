"""Whether an operator has so few inputs or outputs that each can be followed by itself."""

from mltisys._checks import Array
from mltisys.tensors.base import MAX_RANK, PairedTensor

#: The limit in words, for messages: "at most 100".
FEW = f"at most {MAX_RANK}"


def has_few_columns(tensor: PairedTensor) -> bool:
    return tensor._size[1] <= MAX_RANK


def has_few_rows(tensor: PairedTensor) -> bool:
    return tensor._size[0] <= MAX_RANK


def few_columns(tensor: PairedTensor) -> Array | None:
    """The unfolding, unless it has many columns."""
    return tensor._unfolded() if has_few_columns(tensor) else None
