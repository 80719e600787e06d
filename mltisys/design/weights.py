"""Checks on the weights of a quadratic cost, and on noise covariances."""

from functools import reduce

import numpy as np

from mltisys._checks import Array
from mltisys._options import settings
from mltisys.equations.riccati.problem import LARGE_SCALE
from mltisys.kernels.batches import adjoints, hermitian_parts
from mltisys.kernels.blas import hermitian_part, is_regular
from mltisys.projection.krylov import Krylov
from mltisys.projection.routes import is_large
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import is_low_rank, is_zero
from mltisys.tensors.forms.modal import SMALL_BLOCK, decouple
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import hermitian_eigh, own_factors


def _scaled_spectrum(matrix: Array) -> Array:
    """The eigenvalues after scaling to a unit diagonal, so that units do not matter."""
    diagonal = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1.0))
    return np.linalg.eigvalsh(hermitian_parts(matrix) / root[..., None, :] / root[..., None])


def require_definite(R: PairedTensor, name: str, semi: bool) -> None:
    """Raise unless `R` is positive definite, or with `semi` at least semidefinite."""
    if (multiple := 0.0 if is_zero(R) else R._scalar()) is not None:
        lowest = np.sign(multiple.real) if R._size[0] else 1.0
    elif is_large(R) and (found := decouple(R)):
        lowest = _scaled_spectrum(found[0]._blocks).min()
    else:
        lowest = _scaled_spectrum(R._unfolded(name, LARGE_SCALE)).min(initial=1.0)
    if lowest <= (-1e-12 if semi else 1e-15):
        kind = "semidefinite" if semi else "definite"
        raise ValueError(
            f"{name} must be positive {kind}, but has a{' zero or' * (not semi)} negative "
            "eigenvalue; care and dare take weights of any sign"
        )


def _outline(Q: PairedTensor) -> Array:
    """Numbers with the signs and roughly the range of a Hermitian tensor's eigenvalues."""
    if (multiple := Q._scalar()) is not None:
        return np.array([multiple.real])
    parts = Q._summands()
    if len(parts) > 1 and all(p._scalar() is not None or is_low_rank(p) for p in parts):
        shift = sum(p._scalar() or 0 for p in parts).real
        thin = reduce(add, (p for p in parts if p._scalar() is None))
        if not thin._summands()[1:]:
            return shift + np.append(hermitian_eigh(own_factors(thin))[0], 0)
    if is_low_rank(Q):
        left, core, right = factors = own_factors(Q)
        is_square = np.array_equal(left, right) and np.linalg.eigvalsh(core).min(initial=0) >= 0
        return np.zeros(1) if is_square else hermitian_eigh(factors)[0]
    if is_large(Q) and (modal := decouple(Q, largest=SMALL_BLOCK)):
        return np.linalg.eigvalsh(modal[0]._blocks).ravel()
    if not is_large(Q):
        return np.linalg.eigvalsh(Q._unfolded())
    if (found := Q._factored()) is not None:
        return hermitian_eigh(found)[0]
    if (values := Q._eigvals()) is not None:
        return values.real
    n = Q._size[0]
    start = np.random.default_rng(0).standard_normal((n, 1))
    space = Krylov(start, min(30, settings.max_bytes // (16 * n)), Q.dtype)
    while not (space.is_full or space.is_invariant):
        space.grow(Q._apply)
    return np.linalg.eigvalsh(hermitian_part(space.H[: space.done, : space.done]))


def is_indefinite(Q: PairedTensor, R: PairedTensor, S: PairedTensor | None) -> bool:
    """Whether ``[[Q, S], [S^H, R]]`` has a clearly negative eigenvalue; R itself has none."""
    if S is None or is_zero(S):
        values = _outline(Q)
        return bool(values.min(initial=0) < -1e-10 * np.abs(values).max(initial=0))
    if is_large(Q) and R._size[0] <= MAX_RANK and is_regular(R._unfolded()):
        cross = multiply(multiply(S, dense(np.linalg.inv(R._unfolded()))), S.H)
        return bool(
            _outline(add(Q, -cross)).min(initial=0) < -1e-10 * (Q._magnitude + cross._magnitude)
        )
    blocks = [tensor._scalar() for tensor in (Q, S, R)]
    if None in blocks and is_large(Q) and (found := decouple(Q, S, R)):
        q, s, r = (tensor._blocks for tensor in found)
    elif None in blocks:
        q, s, r = Q._unfolded(), S._unfolded(), R._unfolded()
    else:
        q, s, r = (np.array([[multiple]]) for multiple in blocks)
    # One scale for all of Q: its small diagonal entries may be rounding noise.
    a, b = (np.sqrt(np.abs(matrix).max(initial=0)) or 1.0 for matrix in (q, r))
    joint = np.block([[q / a**2, s / (a * b)], [adjoints(s) / (a * b), r / b**2]])
    return bool(np.linalg.eigvalsh(joint).min(initial=0) < -1e-10)
