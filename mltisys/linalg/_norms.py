"""Norms and rank."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from scipy.linalg import khatri_rao
from scipy.sparse.linalg import ArpackError, svds

from mltisys._checks import EPS, Array, as_array, as_choice, as_positive
from mltisys._options import is_small
from mltisys.errors import ConvergenceError, warn
from mltisys.kernels.arpack import at_unit_gain
from mltisys.kernels.columns import fro, triangle
from mltisys.linalg._products import inner
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import Factors, PairedTensor, Terms
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.low_rank import in_bases, is_low_rank, stored_factors
from mltisys.tensors.forms.modal import Modal
from mltisys.tensors.labels import is_labelled
from mltisys.tensors.lazy import unread_field
from mltisys.tensors.product_operands import operands
from mltisys.tensors.separable import SeparableField
from mltisys.tensors.solvers import on_vectors


def _compressed(factors: Factors) -> Array:
    """A small matrix with the same nonzero singular values."""
    left, core, right = factors
    if not core.size:
        return core
    return triangle(left) @ core @ triangle(right).conj().T


def _singular_values(A: PairedTensor, what: str) -> Array:
    factors = stored_factors(A)
    remedy = "A tensor stored by thin factors would work."
    matrix = A._unfolded(what, remedy) if factors is None else _compressed(factors)
    return np.linalg.svd(matrix, compute_uv=False)


def _cpd_norm(terms: Terms) -> float:
    """Orthogonalize mode by mode: unlike a Gram matrix, this keeps the digits of a difference."""
    carried = np.ones((1, len(terms)))
    for factors in zip(*terms):
        own = triangle(np.stack([factor.ravel() for factor in factors], axis=1))
        carried = triangle(khatri_rao(carried, own))
    return fro(carried.sum(axis=1))


def _frobenius(A: PairedTensor) -> float:
    if (terms := A._terms()) is not None and len(terms) <= 100:
        return _cpd_norm(terms)
    if (matrix := A._sparse()) is not None:
        return fro(matrix.data)
    if (factors := stored_factors(A)) is not None:
        return fro(_compressed(factors))
    if (values := _normal_spectrum(A)) is not None:
        return fro(values)
    *rest, last = sorted(A._summands(), key=is_low_rank)
    if len(rest) == 1 and is_low_rank(last) and not is_small(max(A._size)):
        size = math.hypot(norm(rest[0]), norm(last))
        if not size:
            return 0.0
        share = 1 + 2 * inner(last / size, rest[0]).real / size
        if share < 1e-10:
            warn("the terms of A nearly cancel, so its norm has lost most of its digits")
        return size * math.sqrt(max(share, 0.0))
    return fro(A._unfolded("the Frobenius norm"))


def _normal_spectrum(A: PairedTensor) -> Array | None:
    structure = A._factorwise()
    if structure is not None and structure.unitary_bases() is not None:
        return structure.eigenvalues()
    is_diagonalized = isinstance(A, Modal) and A._blocks.shape[1:] == (1, 1)
    return A._eigvals() if is_diagonalized else None


def _spectral(A: PairedTensor) -> float:
    if (values := _normal_spectrum(A)) is not None:
        return float(np.abs(values).max())
    if is_small(min(A._size)) or is_low_rank(A):
        return float(_singular_values(A, "the spectral norm").max(initial=0))
    if not A._magnitude:
        return 0.0
    start = np.random.default_rng(0).standard_normal(min(A._size))
    # Terms that cancel leave rounding noise, which is not linear and has no singular vectors.
    first, second = np.random.default_rng(1).standard_normal((2, A._size[1], 1))
    image = A._apply(first + second)
    if fro(image - A._apply(first) - A._apply(second)) >= 0.1 * fro(image):
        return 0.0
    operator, gain = at_unit_gain(
        on_vectors(A._apply), first[:, 0], A.dtype, on_vectors(A.H._apply)
    )
    try:
        largest = svds(operator, k=1, v0=start, tol=1e-6, return_singular_vectors=False)[0]
    except ArpackError as error:
        raise ConvergenceError("the Lanczos iteration for the spectral norm stalled") from error
    return gain * float(largest)


def norm(A: TensorLike, ord: Literal["fro", 2] = "fro") -> float:
    """Compute the Frobenius or the spectral norm, from the factors where there are any.

    Parameters
    ----------
    A : PairedTensor or array_like
        A state has a Frobenius norm only.
    ord : {"fro", 2}

    See Also
    --------
    inner, svd

    Examples
    --------
    >>> A = mlti.outer(np.diag([3, 4]), 2 * np.eye(1))
    >>> round(mlti.linalg.norm(A), 10), round(mlti.linalg.norm(A, 2), 10)
    (10.0, 8.0)
    """
    as_choice(ord, "ord", ("fro", 2))
    if ord == "fro" and isinstance(field := unread_field(A) or A, SeparableField):
        return fro(field._columns.lengths())
    if ord == "fro" and (is_labelled(A) or isinstance(A, np.ndarray | list | tuple)):
        return fro(as_array(A, "A"))
    tensor = in_bases(read_tensor(A, "A"))
    if not min(tensor._size):
        return 0.0
    if (multiple := tensor._scalar()) is not None:
        return abs(multiple) * (1.0 if ord == 2 else math.sqrt(tensor._size[0]))
    if (product := operands(tensor)) is not None:
        return math.prod(norm(part, ord) for part in product.parts)
    return _spectral(tensor) if ord == 2 else _frobenius(tensor)


def rank(A: TensorLike, *, tol: float | None = None) -> int:
    """Compute the rank of the unfolding (not the CP rank).

    Parameters
    ----------
    A : PairedTensor
    tol : float, optional
        Singular values up to this fraction of the largest count as zero. By default it is the
        rounding level, and is applied to each factor of a product.

    See Also
    --------
    svd

    Examples
    --------
    >>> mlti.linalg.rank(mlti.outer(np.ones((4, 4)), np.eye(3)))
    3
    """
    tensor = in_bases(read_tensor(A, "A"))
    if (multiple := tensor._scalar()) is not None:
        return tensor._size[0] if multiple else 0
    if tol is None and (product := operands(tensor)) is not None:
        return math.prod(rank(part) for part in product.parts)
    level = max(tensor._size) * EPS if tol is None else as_positive(tol, "tol")
    values = _normal_spectrum(tensor)
    values = _singular_values(tensor, "the rank") if values is None else np.abs(values)
    return int(np.count_nonzero(values > level * values.max(initial=0)))
