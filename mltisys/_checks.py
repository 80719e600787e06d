"""Validation of numbers, arrays and options as they enter the package."""

import operator
from collections.abc import Collection
from numbers import Number
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mltisys._options import require_fit
from mltisys.errors import ShapeError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
#: The values of `method` by which python-control picks a library.
Library: TypeAlias = Literal["scipy", "slycot"] | None

EPS = float(np.finfo(float).eps)


def as_array(value: Any, name: str) -> Array:
    """Return a float64 or complex128 copy of `value`, whose entries must all be finite."""
    if sparse.issparse(value):
        require_fit(value.shape, np.result_type(value.dtype, float), name)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    if isinstance(value, list | tuple) and value and hasattr(value[0], "size"):
        require_fit((len(value), value[0].size), float, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ShapeError(f"{name} must be a rectangular array; its rows differ in size") from error
    if array.dtype == object and all(isinstance(entry, Number) for entry in array.flat):
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        got = f"an array of {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be numeric, got {got}")
    dtype = complex if array.dtype.kind == "c" else float
    require_fit(array.shape, dtype, name)
    array = array.astype(dtype)
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} must be finite (no NaN or infinity), got {array[where]}{place}")
    return array


def is_scalar(value: Any) -> bool:
    """Whether `value` is one number, of Python or NumPy."""
    return isinstance(value, Number | np.bool_) or getattr(value, "shape", None) == ()


def as_scalar(value: Any, name: str) -> Any:
    """Return `value` as a finite Python float or complex."""
    array = as_array(value, name)
    if array.ndim:
        raise ShapeError(f"{name} must be a single number, got shape {array.shape}")
    return array.item()


def as_positive(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    number = as_scalar(value, name)
    if isinstance(number, complex) or number <= 0:
        raise ValueError(f"{name} must be a positive real number, got {value!r}")
    return number


def as_count(value: Any, name: str, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def as_real_vector(value: Any, name: str) -> Array:
    """Return `value` as a real 1-D array; a number, a row or a column will do."""
    array = np.atleast_1d(as_array(value, name))
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != 1:
        raise ShapeError(f"{name} must be one-dimensional, got shape {array.shape}")
    if np.iscomplexobj(array):
        raise ValueError(f"{name} must be real, got complex values")
    return array


def as_shape(value: Any, name: str) -> Shape:
    """Return `value`, one size or a sequence of sizes, as a tuple of at least one mode."""
    try:
        sizes = [value] if is_scalar(value) else list(value)
        shape = tuple(operator.index(size) for size in sizes)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of integer sizes, got {value!r}") from None
    if any(size < 0 for size in shape) or max(shape, default=0) >= 2**63:
        raise ShapeError(f"{name} must hold sizes from 0 to below 2^63, got {shape}")
    return shape or (1,)


def as_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return `value` if it is one of `choices`."""
    if not (value is None or isinstance(value, str | Number)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def as_method(value: Any, choices: Collection[str]) -> str:
    """Return the name of a method. python-control's choices of a library all mean "auto"."""
    is_library = value is None or (isinstance(value, str) and value in ("scipy", "slycot"))
    return "auto" if is_library else as_choice(value, "method", choices)


def one_of(**given: Any) -> Any:
    """The value of an argument that has several names, or None if it was left out."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise TypeError(f"{' and '.join(names)} are the same argument; give one of them")
    return given[names[0]] if names else None


def read_only(array: Array) -> Array:
    """Lock `array` against writing and return it."""
    array.flags.writeable = False
    return array
