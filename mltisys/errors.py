"""The exceptions and the warning that mltisys raises."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class MLTIError(Exception):
    """Base class of the errors that are specific to mltisys.

    Examples
    --------
    >>> try:
    ...     mlti.sylvester(1, -1, 1)
    ... except mlti.MLTIError as error:
    ...     print(type(error).__name__)
    NoSolutionError
    """


class ShapeError(MLTIError, ValueError):
    """The shape or the labels of an argument do not fit.

    Examples
    --------
    >>> try:
    ...     mlti.eye((2, 3)) @ np.ones((3, 2))
    ... except mlti.ShapeError as error:
    ...     print(error)
    the right operand of @ must have shape (2, 3)...
    """


class NoSolutionError(MLTIError, np.linalg.LinAlgError):
    """An equation has no solution of the kind that was asked for.

    Attributes
    ----------
    eigenvalues : ndarray
        The eigenvalues to blame, where they are known.

    Examples
    --------
    >>> try:
    ...     mlti.lqr(np.diag([2.0, -1.0]), [[0.0], [1.0]], 1, 1)
    ... except mlti.NoSolutionError as error:
    ...     print(error.eigenvalues.real)
    [2.]
    """

    def __init__(self, message: str, eigenvalues: ArrayLike = ()) -> None:
        super().__init__(message)
        self.eigenvalues = np.array(eigenvalues, dtype=complex, ndmin=1)


class ConvergenceError(MLTIError, RuntimeError):
    """An iteration stopped before it reached its tolerance.

    Attributes
    ----------
    iterate : PairedTensor, ndarray or None
        The last iterate.
    history : ndarray
        The residual norm after each step.

    Examples
    --------
    >>> try:
    ...     mlti.arte(1, 1, 1, method="newton", initial=100, maxiter=2)
    ... except mlti.ConvergenceError as error:
    ...     print(len(error.history))
    2
    """

    def __init__(self, message: str, iterate: Any = None, history: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.history = np.array(history, dtype=float)


class TooLargeError(MLTIError, MemoryError):
    """The work needs an array above ``max_bytes``, or structure that the data lacks.

    Examples
    --------
    >>> try:
    ...     mlti.eye((100, 100, 100)).unfold()
    ... except mlti.TooLargeError as error:
    ...     print(error)
    the unfolding needs an array of 7.3 TiB...
    """

    def __new__(cls, *args: Any) -> TooLargeError:
        # Dask unpickles errors through this method, and the inherited one refuses to be called.
        return Exception.__new__(cls, *args)


class MLTIWarning(UserWarning):
    """A result may have lost most of its digits, or the problem is unusual.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", mlti.MLTIWarning)
    ...     design = mlti.lqr(-2, 1, 1, 1, 1.2)
    >>> print(caught[0].message)
    the cost is indefinite...
    """


def warn(message: str) -> None:
    """Issue an `MLTIWarning` that points at the caller's line outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MLTIWarning, stacklevel=level)


def abridged(labels: Any) -> str:
    """Write coordinates, or a mapping of them, for a message, without NumPy's global options."""
    if isinstance(labels, dict):
        return "{" + ", ".join(f"{key!r}: {abridged(labels[key])}" for key in labels) + "}"
    return np.array2string(np.asarray(labels), threshold=12)


def listing(values: ArrayLike, most: int = 6) -> str:
    """Write a few eigenvalues for a message, leaving out parts that are rounding noise."""
    numbers = np.ravel(np.asarray(values, dtype=complex))
    words = []
    for z in numbers[:most]:
        real = z.real if abs(z.real) > 1e-13 * abs(z) else 0.0
        if abs(z.imag) <= 1e-13 * abs(z):
            words.append(f"{real:.6g}")
        else:
            words.append(f"{real:.6g}{z.imag:+.6g}j" if real else f"{z.imag:+.6g}j")
    rest = f" and {numbers.size - most} more" if numbers.size > most else ""
    return ", ".join(words) + rest
