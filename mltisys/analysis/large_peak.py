"""The peak gain with its error bound, at any size.

A large system is truncated far enough for the error bound to be negligible, with the Gramians'
residuals counted in. The small system shows where the peak is, and the large one how high.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mltisys.analysis.evaluator import Evaluator
from mltisys.analysis.gramians import FEW_PORTS
from mltisys.analysis.modal_norms import modal_peak, system_blocks
from mltisys.analysis.peak import TOLERANCE, gain_at, peak_gain, require_dense
from mltisys.analysis.stand_in import proven_stand_in
from mltisys.analysis.truncation import truncated
from mltisys.analysis.wide_norms import is_wide, wide_peak
from mltisys.errors import ConvergenceError, warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import triangle
from mltisys.projection.routes import by_size, dense_work, has_dense_fallback
from mltisys.systems.reduced import Reduced, through_reduction
from mltisys.systems.system import MLTISystem
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.thin import has_few_columns, has_few_rows, is_thin

#: A relative error of the peak above this is worth the dense search, or else a warning.
_ROUGH = 1e-4
_WHAT_FITS = (
    f"{FEW_PORTS} With more, either must be at most half the states, and there must be room for "
    "a field for each, and for eight times D."
)
#: What the omitted modes of a structure may add to the peak, relative to it.
_FOR_STRUCTURES = 1e-7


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


def require_reach(sys: MLTISystem) -> None:
    """Refuse, before any work is done, a system whose peak gain no route can find."""

    def has_route() -> object:
        return is_thin(sys.D) or is_wide(sys) or system_blocks(sys)

    by_size(sys.A, has_route, lambda: require_dense(sys, _WHAT_FITS))


def compact(sys: MLTISystem) -> MLTISystem:
    """A small system with the same singular values, and no more channels than that takes."""
    B, C, D = (tensor._unfolded() for tensor in sys._data[1:4])
    if len(C) > C.shape[1] + D.shape[1]:
        C, D = np.hsplit(triangle(np.hstack([C, D])), [C.shape[1]])
    if B.shape[1] > len(B) + len(D):
        B, D = np.vsplit(adj(triangle(adj(np.vstack([B, D])))), [len(B)])
    return MLTISystem(sys.A, dense(B), dense(C), dense(D), sys.dt)


def _by_truncation(sys: MLTISystem) -> Peak | None:
    try:
        small, bound, _ = truncated(sys)
    except ConvergenceError:
        if (proven := proven_stand_in(sys)) is None:
            raise
        small, bound, _ = proven
    return _confirmed(sys, *peak_gain(small), bound)


def _confirmed(sys: MLTISystem, estimate: float, omega: float, bound: float) -> Peak | None:
    """The gain of `sys` where a stand-in, whose error has this `bound`, has its peak."""
    peak = gain_at(sys, omega) if omega < math.inf else estimate
    error = max(bound, abs(estimate - peak)) + abs(estimate - peak) + TOLERANCE * peak
    if error > _ROUGH * peak:
        if has_dense_fallback(sys.A):
            return None
        warn(f"the peak gain is at least {peak:.6g}, but may be higher by {error:.1e}")
    return Peak(peak, omega, float(error))


def _near_the_peak(found: Reduced) -> tuple[float, float]:
    """The `Judge` that lets a structure's response be rough wherever it stays below the peak."""
    values, errors, _ = found.bounds(found.reduction.spillover.contour(found.small._region))
    gains = np.linalg.norm(values + found.small.D._unfolded(), 2, axis=(1, 2))
    sizes = np.linalg.norm(errors, axis=(1, 2))
    # Between two samples, either can be somewhat higher.
    error = float(sizes[1.2 * gains + 2 * sizes >= gains.max()].max())
    return error, error / (_FOR_STRUCTURES * gains.max() or 1e-300)


def bounded_peak(sys: MLTISystem, transfer: Evaluator | None = None) -> Peak:
    """The peak gain of a system without poles on the boundary."""

    def structured() -> Peak | None:
        if (modal := modal_peak(sys)) is not None:
            return Peak(*modal)
        if is_wide(sys):
            return _confirmed(sys, *wide_peak(sys))
        if (reduced := through_reduction(sys, any_kind=True, judge=_near_the_peak)) is None:
            return _by_truncation(sys) if has_few_columns(sys.B) and has_few_rows(sys.C) else None
        peak = bounded_peak(compact(reduced.small))
        return Peak(peak.peak, peak.frequency, peak.error + reduced.error)

    def unfolded() -> Peak:
        require_dense(sys)
        with dense_work("the dense search for the peak gain", sys.A, 100, data=sys.B):
            peak, omega = peak_gain(sys, None if transfer is None else transfer.schur)
        return Peak(peak, omega, TOLERANCE * peak)

    if not (sys.ninputs and sys.noutputs):
        return Peak(0.0, 0.0)
    return by_size(sys.A, structured, unfolded)
