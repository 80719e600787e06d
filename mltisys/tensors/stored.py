"""What a form stores: numbers, arrays and tensors, nested in tuples and frames."""

from typing import Any

import numpy as np

from mltisys._checks import read_only


def lock(value: Any) -> None:
    """Make all its arrays read-only."""
    if isinstance(value, np.ndarray):
        read_only(value)
    elif isinstance(value, tuple):
        for item in value:
            lock(item)


def has_complex(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(has_complex, value))
    return value.dtype.kind == "c" if hasattr(value, "dtype") else isinstance(value, complex)


def conjugated(value: Any) -> Any:
    if isinstance(value, complex):
        return value.conjugate()
    if not isinstance(value, tuple):
        return value.conj() if has_complex(value) else value
    # What is held twice, as the factor of a Hermitian tensor is, stays one object.
    images = {id(item): conjugated(item) for item in value}
    rebuild = getattr(value, "_make", tuple)
    return rebuild(images[id(item)] for item in value)
