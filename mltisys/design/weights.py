"""Checks on the weights of a quadratic cost, and on noise covariances."""

import numpy as np

from mltisys._checks import Array
from mltisys.equations.riccati.problem import LARGE_SCALE
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.projection.routes import is_large
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.hermitian import hermitian_eigh


def _scaled_spectrum(matrix: Array) -> Array:
    """The eigenvalues after scaling to a unit diagonal, so that units do not matter."""
    diagonal = np.abs(np.diagonal(matrix))
    root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1.0))
    return np.linalg.eigvalsh(hermitian_part(matrix) / root / root[:, None])


def require_definite(R: PairedTensor, name: str, semi: bool) -> None:
    """Raise unless `R` is positive definite, or with `semi` at least semidefinite."""
    if (multiple := 0.0 if is_zero(R) else R._scalar()) is not None:
        lowest = np.sign(multiple.real) if R._size[0] else 1.0
    else:
        lowest = _scaled_spectrum(R._unfolded(name, LARGE_SCALE)).min(initial=1.0)
    if lowest <= (-1e-12 if semi else 1e-15):
        kind = "semidefinite" if semi else "definite"
        raise ValueError(
            f"{name} must be positive {kind}, but has a{' zero or' * (not semi)} negative "
            "eigenvalue; care and dare take weights of any sign"
        )


def is_indefinite(Q: PairedTensor, R: PairedTensor, S: PairedTensor | None) -> bool:
    """Whether ``[[Q, S], [S^H, R]]`` has a clearly negative eigenvalue; R itself has none."""
    if S is None or is_zero(S):
        if (multiple := Q._scalar()) is not None:
            return multiple.real < 0
        factors = Q._low_rank() or (Q._factored() if is_large(Q) else None)
        values = hermitian_eigh(factors)[0] if factors else np.linalg.eigvalsh(Q._unfolded())
        return bool(values.min(initial=0) < -1e-10 * np.abs(values).max(initial=0))
    blocks = [tensor._scalar() for tensor in (Q, S, R)]
    if None in blocks:
        q, s, r = Q._unfolded(), S._unfolded(), R._unfolded()
    else:
        q, s, r = (np.array([[multiple]]) for multiple in blocks)
    # One scale for all of Q: its small diagonal entries may be rounding noise.
    a, b = (np.sqrt(np.abs(matrix).max(initial=0)) or 1.0 for matrix in (q, r))
    joint = np.block([[q / a**2, s / (a * b)], [adj(s) / (a * b), r / b**2]])
    return bool(np.linalg.eigvalsh(joint).min(initial=0) < -1e-10)
