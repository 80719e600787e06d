"""The choice between working on the unfolding and using structure."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

from mltisys._options import fits
from mltisys._progress import announced
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense

T = TypeVar("T")

REDUCE_FIRST = "Reduce the plant with balred first."
_STRUCTURE = (
    "Build it with kron_sum, outer or a sparse matrix if it has such structure, which "
    "mlti.compress can also find."
)


@dataclass
class _Setback:
    """Why `by_size` has turned to the dense method that is running on a tensor."""

    reason: str = ""


def is_large(A: PairedTensor) -> bool:
    """Whether methods that do not unfold the square tensor `A` are preferred."""
    return not A._unfolds_cheaply


def for_repeated_use(tensor: PairedTensor, A: PairedTensor) -> PairedTensor:
    """`tensor` in the form that is quickest to apply often in a system whose dynamics are `A`."""
    return tensor if is_large(A) else dense(tensor._unfolded())


def has_dense_fallback(A: PairedTensor) -> bool:
    """Whether the size limit leaves room for the dense methods on the square tensor `A`."""
    n = A._size[0]
    return fits((2 * n, 2 * n), A.dtype)


def by_size(A: PairedTensor, structured: Callable[[], T | None], unfolded: Callable[[], T]) -> T:
    """Try the structured method on a large `A`; use the dense one if that fails and this fits."""
    if not is_large(A):
        return unfolded()
    try:
        if (result := structured()) is not None:
            return result
        reason = (
            "No structured method applies: most need semidefinite weights and far fewer inputs or "
            "outputs than states, and are far faster."
        )
    except (ConvergenceError, TooLargeError) as error:
        if not has_dense_fallback(A):
            raise
        message = " ".join(str(error).split()).rstrip(".")
        reason = f"The structured method gave up ({message}). A smaller model would be faster."
    setback = A._memo(_Setback)
    setback.reason = reason
    try:
        return unfolded()
    finally:
        setback.reason = ""


def dense_work(
    what: str, A: PairedTensor, products: float, advice: str = "", data: PairedTensor | None = None
) -> AbstractContextManager[None]:
    """Announce a block that costs as much as so many `products` of the unfolding of `A`, if long.

    Enter it after the size checks. `advice` gives the reason and the faster way where the route
    does not, and `data` is a further operand that may make the arithmetic complex.
    """
    if not advice and A._unfolds_cheaply:
        advice = f"A is stored dense, or is small enough to be treated so. {_STRUCTURE}"
    advice = advice or A._memo(_Setback).reason
    advice = advice or 'The chosen method is dense; method="auto" uses structure where it can.'
    short, long = sorted(A._size)
    is_complex = A._is_complex or (data is not None and data._is_complex)
    flops = 2.0 * products * short * long**2 * (3 if is_complex else 1)
    return announced(f"{what} at size {long:,}", flops, advice)
