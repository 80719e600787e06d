"""The choice between working on the unfolding and using structure."""

from collections.abc import Callable
from typing import TypeVar

from mltisys._options import fits
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense

T = TypeVar("T")


def is_large(A: PairedTensor) -> bool:
    """Whether methods that do not unfold the square tensor `A` are preferred."""
    return not A._unfolds_cheaply


def for_repeated_use(tensor: PairedTensor, A: PairedTensor) -> PairedTensor:
    """`tensor` in the form that is quickest to apply often in a system whose dynamics are `A`."""
    return tensor if is_large(A) else dense(tensor._unfolded())


def has_dense_fallback(A: PairedTensor) -> bool:
    """Whether the size limit leaves room for the dense methods on the square tensor `A`."""
    return fits((2 * A._size[0],) * 2, A.dtype)


def by_size(A: PairedTensor, structured: Callable[[], T | None], unfolded: Callable[[], T]) -> T:
    """Try the structured method on a large `A`; use the dense one if that fails and this fits."""
    if is_large(A):
        try:
            if (result := structured()) is not None:
                return result
        except (ConvergenceError, TooLargeError):
            if not has_dense_fallback(A):
                raise
    return unfolded()
