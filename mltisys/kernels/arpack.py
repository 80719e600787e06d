"""Operators in the scale that ARPACK needs."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mltisys._checks import Array
from mltisys.kernels.columns import fro


def at_unit_gain(
    action: Callable[[Array], Array],
    start: Array,
    dtype: np.dtype,
    adjoint: Callable[[Array], Array] | None = None,
) -> tuple[LinearOperator, float]:
    """A map of vectors divided by its gain on `start`, and that gain, which may be 0.

    ARPACK's tolerance turns absolute for eigenvalues below about 4e-11, so it stops too early on a
    small operator. A very large or small one also overflows or underflows in it.
    """
    image = action(start)
    gain = fro(image) / fro(start)
    divisor = gain or 1.0
    operator = LinearOperator(
        (len(image), len(start)),
        matvec=lambda vector: action(vector) / divisor,
        rmatvec=None if adjoint is None else lambda vector: adjoint(vector) / divisor,
        dtype=dtype,
    )
    return operator, gain
