"""Tests for Hermitian, unitary and definite tensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from mltisys._checks import EPS, as_positive
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import stored_factors
from mltisys.tensors.forms.product import Product
from mltisys.tensors.hermitian import (
    SYMMETRY_TOLERANCE,
    hermitian_eigh,
    is_self_adjoint,
    maps_agree,
)


def is_hermitian(A: TensorLike, *, tol: float = SYMMETRY_TOLERANCE) -> bool:
    """Test whether ``A.H == A``, to a relative tolerance in the Frobenius norm.

    See Also
    --------
    is_positive_definite, is_unitary

    Examples
    --------
    >>> mlti.linalg.is_hermitian(mlti.outer([[1, 1j], [-1j, 2]], np.eye(3)))
    True
    """
    return is_self_adjoint(read_tensor(A, "A"), tol)


def is_unitary(A: TensorLike, *, tol: float = SYMMETRY_TOLERANCE) -> bool:
    """Test whether ``A.H @ A`` is the identity, to a relative tolerance.

    See Also
    --------
    is_hermitian

    Examples
    --------
    >>> mlti.linalg.is_unitary(mlti.outer([[0, 1j], [1, 0]], np.eye(3)))
    True
    """
    tensor = read_tensor(A, "A")
    shapes = tensor.col_shape, tensor.col_shape
    return tensor._is_square and maps_agree(
        Product(*shapes, tensor.H, tensor), Identity(*shapes), tensor, tol
    )


def _lowest(A: Any, tol: float | None) -> tuple[float, float]:
    """The least eigenvalue of a Hermitian tensor, and the level below which it counts as 0."""
    tensor = read_tensor(A, "A")
    n = tensor._size[0]
    level = 10 * EPS * np.sqrt(n) if tol is None else as_positive(tol, "tol")
    if not is_hermitian(tensor):
        return -np.inf, 0.0
    if (factors := stored_factors(tensor)) is not None:
        values = hermitian_eigh(factors)[0]
        values = np.append(values, [0.0] * (len(values) < n))
    elif (known := tensor._eigvals()) is not None:
        values = known.real
    else:
        remedy = "For a Hermitian A, is_stable(-A) needs the lowest modes only."
        values = np.linalg.eigvalsh(tensor._unfolded("the test for definiteness", remedy))
    return values.min(initial=np.inf), level * np.abs(values).max(initial=0)


def is_positive_definite(A: TensorLike, *, tol: float | None = None) -> bool:
    """Test whether `A` is Hermitian with all U-eigenvalues above zero.

    Eigenvalues within `tol` times the largest count as zero; the default is the rounding level.

    See Also
    --------
    is_positive_semidefinite, is_hermitian

    Examples
    --------
    >>> mlti.linalg.is_positive_definite(mlti.kron_sum(np.diag([-1, 2]), 2 * np.eye(3)))
    True
    """
    lowest, level = _lowest(A, tol)
    return bool(lowest > level)


def is_positive_semidefinite(A: TensorLike, *, tol: float | None = None) -> bool:
    """Test whether `A` is Hermitian with no U-eigenvalue below zero.

    Eigenvalues within `tol` times the largest count as zero; the default is the rounding level.

    See Also
    --------
    is_positive_definite

    Examples
    --------
    >>> C = mlti.from_rows([np.ones((2, 3))])
    >>> mlti.linalg.is_positive_semidefinite(C.H @ C)
    True
    """
    lowest, level = _lowest(A, tol)
    return bool(lowest >= -level)
