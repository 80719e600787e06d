"""Checks on the weights of a quadratic cost, and on noise covariances."""

from functools import reduce

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits, settings
from mltisys.equations.riccati.problem import LARGE_SCALE
from mltisys.kernels.blas import adj, hermitian_part, is_regular
from mltisys.kernels.krylov import Krylov
from mltisys.projection.routes import by_size
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import is_low_rank, is_zero
from mltisys.tensors.forms.modal import SMALL_BLOCK, decouple
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import hermitian_eigh, own_factors

#: Beside the size of a weight, a negative eigenvalue below this is no rounding error.
_CLEARLY = 1e-10


def _scaled_spectrum(matrix: Array) -> Array:
    """The eigenvalues after scaling to a unit diagonal, so that units do not matter."""
    diagonal = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1.0))
    return np.linalg.eigvalsh(hermitian_part(matrix) / root[..., None, :] / root[..., None])


def _blocks(*tensors: PairedTensor, name: str = "the weight") -> list[Array]:
    """Stacks of the blocks into which large tensors decouple together, or else the unfoldings."""
    return by_size(
        tensors[0],
        lambda: [tensor._blocks for tensor in decouple(*tensors) or ()] or None,
        lambda: [tensor._unfolded(name, LARGE_SCALE) for tensor in tensors],
    )


def require_definite(R: PairedTensor, name: str, semi: bool) -> None:
    """Raise unless `R` is positive definite, or with `semi` at least semidefinite."""
    if (multiple := 0.0 if is_zero(R) else R._scalar()) is not None:
        lowest = np.sign(multiple.real) if R._size[0] else 1.0
    else:
        lowest = _scaled_spectrum(*_blocks(R, name=name)).min(initial=1.0)
    if lowest <= (-1e-12 if semi else 1e-15):
        kind = "semidefinite" if semi else "definite"
        raise ValueError(
            f"{name} must be positive {kind}, but has a{' zero or' * (not semi)} negative "
            "eigenvalue; care and dare take weights of any sign"
        )


def _has_negative(values: Array) -> bool:
    return bool(values.min(initial=0) < -_CLEARLY * np.abs(values).max(initial=0))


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
    return by_size(Q, lambda: _large_outline(Q), lambda: np.linalg.eigvalsh(Q._unfolded()))


def _large_outline(Q: PairedTensor) -> Array:
    if blocks := Q._diagonal_blocks():
        return np.concatenate([_outline(block) for block in blocks])
    if len(terms := Q._summands()) > 1 and any(term._diagonal_blocks() for term in terms):
        # A sum of semidefinite terms is semidefinite; of other sums the terms say nothing.
        outlines = [_outline(term) for term in terms]
        if not any(map(_has_negative, outlines)):
            return np.concatenate(outlines)
    if modal := decouple(Q, largest=SMALL_BLOCK):
        return np.linalg.eigvalsh(modal[0]._blocks).ravel()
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
        return _has_negative(_outline(Q))

    def by_schur_complement() -> bool | None:
        if not fits(S._size, S.dtype) or not is_regular(matrix := R._unfolded()):
            return None
        cross = multiply(multiply(S, dense(np.linalg.inv(matrix))), S.H)
        lowest = _outline(add(Q, -cross)).min(initial=0)
        return bool(lowest < -_CLEARLY * (Q._magnitude + cross._magnitude))

    def jointly() -> bool:
        multiples = [tensor._scalar() for tensor in (Q, S, R)]
        q, s, r = _blocks(Q, S, R) if None in multiples else np.array(multiples)[:, None, None]
        # One scale for all of Q: its small diagonal entries may be rounding noise.
        a, b = (np.sqrt(np.abs(matrix).max(initial=0)) or 1.0 for matrix in (q, r))
        joint = np.block([[q / a**2, s / (a * b)], [adj(s) / (a * b), r / b**2]])
        return bool(np.linalg.eigvalsh(joint).min(initial=0) < -_CLEARLY)

    return by_size(Q, by_schur_complement, jointly)
