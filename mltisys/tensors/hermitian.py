"""Hermitian tensors: telling them, reading them as arguments, and their low-rank spectra."""

from typing import Any

import numpy as np

from mltisys._checks import EPS, Array, Shape, as_positive
from mltisys._options import require_fit
from mltisys.kernels.columns import fro, times
from mltisys.tensors.arguments import as_square, with_labels
from mltisys.tensors.base import Factors, PairedTensor
from mltisys.tensors.factored import gathered
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank, stored_factors

#: Relative asymmetry up to this level is taken for rounding noise.
SYMMETRY_TOLERANCE = 1e-10
#: Rows of two factors that differ by less than this share differ by rounding alone.
_SAME_FACTOR = 1e-11


def maps_agree(first: PairedTensor, second: PairedTensor, A: PairedTensor, tol: float) -> bool:
    """Whether two maps agree: entry by entry, or on random tensors if `A` is large."""
    n, level = A._size[0], as_positive(tol, "tol")
    require_fit((n, 2), A.dtype, "the test")
    if not A._unfolds_cheaply:
        probes = np.random.default_rng(0).standard_normal((2, n)).T
        actual, expected = first._apply(probes), second._apply(probes)
    else:
        actual, expected = first._expand(), second._expand()
    return fro(actual - expected) <= level * fro(expected)


def is_self_adjoint(A: PairedTensor, tol: float = SYMMETRY_TOLERANCE) -> bool:
    """Whether ``A.H == A``, to a relative tolerance."""
    return A._is_square and ((adjoint := A.H) is A or maps_agree(adjoint, A, A, tol))


def hermitian_eigh(factors: Factors) -> tuple[Array, Array]:
    """The eigenvalues and orthonormal eigenvectors of a Hermitian low-rank tensor on its range."""
    left, core, right = factors
    basis, triangle = np.linalg.qr(left)
    small = triangle @ core @ (triangle.conj().T if right is left else right.conj().T @ basis)
    values, vectors = np.linalg.eigh((small + small.conj().T) / 2)
    return values, basis @ vectors


def own_factors(tensor: PairedTensor) -> Factors:
    """The factors of a square tensor of low rank; of a Tucker tensor, in common bases."""
    if (sides := tensor._sides()) is None:
        return stored_factors(tensor) or (tensor._unfolded(), unit := np.eye(tensor._size[0]), unit)
    left, right = np.hsplit(gathered([sides[0], sides[2]]).core, [len(sides[1])])
    return left, sides[1], right


def is_hermitian_weight(tensor: PairedTensor) -> bool:
    """As `is_self_adjoint`, but from the structure where that settles it."""
    if (multiple := tensor._scalar()) is not None:
        return multiple.imag == 0
    if tensor._sides() is not None:
        factors = own_factors(tensor)
        return is_self_adjoint(LowRank(factors[0].shape[:1], factors[0].shape[:1], *factors))
    if len(parts := tensor._summands()) > 1 and all(map(is_hermitian_weight, parts)):
        return True
    if (blocks := tensor._diagonal_blocks()) and all(map(is_hermitian_weight, blocks)):
        return True
    if (thin := stored_factors(tensor)) and np.array_equal(thin[0], thin[2]):
        return is_self_adjoint(dense(thin[1])) or is_self_adjoint(tensor)
    return is_self_adjoint(tensor)


def as_hermitian(value: Any, name: str, shape: Shape | None = None) -> PairedTensor:
    """Read a square operator that must be Hermitian but for rounding noise."""
    tensor = as_square(value, name, shape)
    if not is_hermitian_weight(tensor):
        raise ValueError(
            f"{name} must be Hermitian (symmetric if real), but differs from {name}.H by more than "
            f"rounding; if its Hermitian part is meant, pass ({name} + {name}.H) / 2"
        )
    return tensor


def read_triple(A: Any, G: Any, K: Any) -> tuple[PairedTensor, PairedTensor, PairedTensor]:
    """Read a square A with Hermitian G and K of its shape."""
    A = as_square(A, "A")
    G = as_hermitian(G, "G", A.row_shape)
    K = as_hermitian(K, "K", with_labels(A, G.row_shape).row_shape)
    return with_labels(A, K.row_shape), G, K


def _root(values: Array, vectors: Array, level: float) -> Array | None:
    if values.min(initial=0) < -1e-12 * level:
        return None
    keep = values > 50 * EPS * level
    return np.asfortranarray(vectors[:, keep] * np.sqrt(values[keep]))


def square_root(weight: PairedTensor, expand: bool) -> Array | None:
    """A thin F with ``weight = F F^H``, or None if the weight is indefinite or not of low rank.

    With `expand`, a weight that is not stored as low rank is unfolded to find out. Each state is
    measured by its own row first, so that a weight in small units does not pass for noise.
    """
    if (factors := weight._factored()) is None:
        if not expand:
            return None
        matrix = weight._unfolded("factoring a weight of unknown rank")
        factors = matrix, np.eye(len(matrix)), np.eye(len(matrix))
    return _root_of(factors)


def thin_root(weight: PairedTensor, most: int) -> Array | None:
    """As `square_root`, if the form of the weight shows that `most` columns will do."""
    if (factors := weight._factored_within(most)) is None:
        return None
    left, core, right = factors
    # Factors that differ only in the lengths of their columns spare a QR and its many copies.
    if np.array_equal(core, np.eye(len(core))):
        lengths = np.linalg.norm(right, axis=0)
        ratios = np.linalg.norm(left, axis=0) / np.where(lengths > 0, lengths, 1)
        differences = np.linalg.norm(left - right * ratios, axis=1)
        if np.all(differences <= _SAME_FACTOR * np.linalg.norm(left, axis=1)):
            return np.multiply(right, np.sqrt(ratios), order="F")
    return _root_of(factors)


def _root_of(factors: Factors) -> Array | None:
    left, right = times(factors[0], factors[1]), factors[2]
    lengths = np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0)
    used = (lengths[0] > 0) & (lengths[1] > 0)
    even = np.sqrt(lengths[1][used] / lengths[0][used])
    left, right = left[:, used] * even, right[:, used] / even
    rows = np.sqrt(np.abs(left).max(axis=1, initial=0) * np.abs(right).max(axis=1, initial=0))
    for sizes in (np.where(rows > 1e-140, rows, 1)[:, None], 1.0):
        own, other = left / sizes, right / sizes
        values, vectors = hermitian_eigh((own, np.eye(own.shape[1]), other))
        level = max(np.abs(values).max(initial=0), fro(own) * fro(other) / max(own.shape[1], 1))
        if (root := _root(values, vectors, level)) is None:
            continue
        # Rows that are nothing but rounding noise differ between the factors, and mislead.
        probes = np.cos(np.arange(2 * len(own)) ** 2.0).reshape(-1, 2)
        error = own @ (other.conj().T @ probes) - root @ (root.conj().T @ probes)
        if np.isscalar(sizes) or fro(error) <= 1e-10 * level:
            return root * (sizes * (rows > 1e-140)[:, None])
    return None
