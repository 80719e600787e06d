"""The peak gain with its error bound, at any size.

A large system is truncated far enough for the error bound to be negligible, with the Gramians'
residuals counted in. The small system shows where the peak is, and the large one how high.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys.analysis.balanced import balancing
from mltisys.analysis.modal_norms import modal_peak, system_blocks
from mltisys.analysis.peak import TOLERANCE, peak_gain, require_dense
from mltisys.analysis.transfer import Transfer, boundary_points
from mltisys.errors import warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import triangle
from mltisys.projection.modewise.reduction import Reduction
from mltisys.projection.routes import by_size, dense_work, has_dense_fallback, is_large
from mltisys.systems.by_axes import through_axes
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import MAX_RANK
from mltisys.tensors.forms.dense import dense


class _Pair(NamedTuple):
    peak: float
    frequency: float


class Peak(_Pair):
    """The largest gain, which may be too low by `error`, and a frequency at which it occurs."""

    error: float

    def __new__(cls, peak: float, frequency: float, error: float = 0.0) -> Self:
        result = super().__new__(cls, peak, frequency)
        result.error = error
        return result


def is_reducible(sys: MLTISystem) -> bool:
    """Whether a system is large, with few inputs or few outputs."""
    return is_large(sys.A) and min(sys.ninputs, sys.noutputs) <= MAX_RANK


def require_reach(sys: MLTISystem) -> None:
    """Refuse, before any work is done, a system whose peak gain no route can find."""
    if not is_reducible(sys) and system_blocks(sys) is None:
        require_dense(sys)


def compact(B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """Operators with the same singular values and no more channels than that takes."""
    if len(C) > C.shape[1] + D.shape[1]:
        C, D = np.hsplit(triangle(np.hstack([C, D])), [C.shape[1]])
    if B.shape[1] > len(B) + len(D):
        B, D = np.vsplit(adj(triangle(adj(np.vstack([B, D])))), [len(B)])
    return B, C, D


def _by_truncation(sys: MLTISystem) -> Peak | None:
    if not is_reducible(sys):
        return None
    split = balancing(sys)
    (Au, Bu, Cu), (A, B, C, bound) = split.unstable, split.truncated(1e-10)
    B, C, D = compact(np.vstack([Bu, B]), np.hstack([Cu, C]), sys.D._unfolded())
    small = MLTISystem(dense(block_diag(Au, A)), dense(B), dense(C), dense(D), sys.dt)
    estimate, omega = peak_gain(small)
    peak = estimate
    if omega < math.inf:
        point = boundary_points(np.array(omega), sys.dt).item()
        peak = float(np.linalg.norm(sys(point if point.imag else point.real)._unfolded(), 2))
    error = max(bound, abs(estimate - peak)) + abs(estimate - peak) + TOLERANCE * peak
    if error > 1e-4 * peak:
        if has_dense_fallback(sys.A):
            return None
        warn(f"the peak gain is at least {peak:.6g}, but may be higher by {error:.1e}")
    return Peak(peak, omega, float(error))


def bounded_peak(sys: MLTISystem, transfer: Transfer | None = None) -> Peak:
    """The peak gain of a system without poles on the boundary."""

    def unfolded() -> Peak:
        require_dense(sys)
        with dense_work("the dense search for the peak gain", sys.A, 100, data=sys.B):
            peak, omega = peak_gain(sys, transfer)
        return Peak(peak, omega, TOLERANCE * peak)

    if not (sys.ninputs and sys.noutputs):
        return Peak(0.0, 0.0)
    if (found := modal_peak(sys)) is not None:
        return Peak(*found)

    def reduced(small: MLTISystem, _: Reduction, error: float) -> Peak:
        found = bounded_peak(small)
        return Peak(found.peak, found.frequency, found.error + error)

    return by_size(sys.A, lambda: through_axes(sys, reduced) or _by_truncation(sys), unfolded)
