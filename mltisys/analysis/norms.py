"""The H2, H-infinity and L-infinity norms."""

from __future__ import annotations

import math
from typing import Literal

from mltisys._checks import EPS, Array, Library, as_choice, as_method, as_positive
from mltisys.analysis.evaluator import evaluator
from mltisys.analysis.gramians import dense_factor, low_rank_factor
from mltisys.analysis.large_peak import Peak, bounded_peak, require_reach
from mltisys.analysis.modal_norms import modal_h2_norm
from mltisys.analysis.stand_in import unstable_poles_by_any_means
from mltisys.analysis.transfer import continuous_poles
from mltisys.analysis.wide_norms import is_wide, wide_h2_norm
from mltisys.kernels.columns import fro
from mltisys.linalg import norm as tensor_norm
from mltisys.projection.poles import stability, unstable_poles
from mltisys.projection.routes import by_size
from mltisys.systems.operands import require_system
from mltisys.systems.reduced import through_reduction
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.forms.product import applied


def hinfnorm(sys: SystemLike) -> Peak:
    """Compute the H-infinity norm and the frequency of its peak.

    The result unpacks as the two numbers below. Its attribute `error` bounds how much higher the
    norm can be: 1e-10 of it for a small system, and typically 1e-9 for a large one, or 1e-7 if that
    has hundreds of both inputs and outputs.

    Returns
    -------
    peak : float
        ``inf`` if the system is not stable.
    frequency : float
        In rad per unit time: ``inf`` if the peak is the gain of D, and ``nan`` if the system is
        not stable. For a complex system it may be negative.

    See Also
    --------
    linfnorm, norm, bounded_real

    References
    ----------
    Bruinsma and Steinbuch, "A fast algorithm to compute the H-infinity norm of a transfer function
    matrix", Systems & Control Letters 14 (1990).

    Examples
    --------
    >>> mlti.hinfnorm(mlti.ss(-2, 1, 6))
    Peak(peak=3.0, frequency=0.0)
    """
    sys = require_system(sys)
    require_reach(sys)
    transfer = evaluator(sys)
    if not transfer.is_plainly_stable() and unstable_poles_by_any_means(sys.A, sys._region).size:
        return Peak(math.inf, math.nan)
    return bounded_peak(sys, transfer)


def linfnorm(sys: SystemLike, tol: float = 1e-10) -> Peak:
    """Compute the peak gain over frequency, whether or not the system is stable.

    The result is that of `hinfnorm`. A pole on the stability boundary gives ``inf``. The peak
    is always found as closely as the method can, whatever python-control's `tol` allows.

    See Also
    --------
    hinfnorm

    Examples
    --------
    >>> mlti.linfnorm(mlti.ss(1, 1, 1))
    Peak(peak=1.0, frequency=0.0)
    """
    sys = require_system(sys)
    as_positive(tol, "tol")
    require_reach(sys)
    values, region = unstable_poles_by_any_means(sys.A, sys._region), sys._region
    if (marginal := values[region.excess(values) <= 2 * EPS * region.discrete]).size:
        return Peak(math.inf, float(continuous_poles(marginal, sys.dt).imag.max()))
    return bounded_peak(sys)


def _h2_norm(sys: MLTISystem) -> float:
    direct = tensor_norm(sys.D)
    if (direct and not sys.dt) or unstable_poles(sys.A, sys._region).size:
        return math.inf
    A, B, C = (sys.A.H, sys.C.H, sys.B.H) if sys.noutputs < sys.ninputs else (sys.A, sys.B, sys.C)

    def from_factor(Z: Array) -> float:
        return math.hypot(fro(applied(C, Z)), direct)

    def structured() -> float | None:
        if (modal := modal_h2_norm(sys)) is not None:
            return modal
        if is_wide(sys):
            return math.hypot(wide_h2_norm(sys), direct)
        if (reduced := through_reduction(sys)) is not None:
            return _h2_norm(reduced.small)
        factor = low_rank_factor(A, B, C, sys._region, stability(sys.A, sys._region)[1])
        return None if factor is None else from_factor(factor.Z)

    return by_size(sys.A, structured, lambda: from_factor(dense_factor(A, B, sys._region)))


def norm(
    sys: SystemLike,
    p: Literal[2, "inf"] | float = 2,
    tol: float = 1e-6,
    print_warning: bool = True,
    method: Library = None,
) -> float:
    """Compute the H2 norm (``p=2``) or the H-infinity norm (``"inf"`` or ``np.inf``).

    Both are ``inf`` for a system that is not stable, and the H2 norm also for a continuous
    system with feedthrough. python-control's `tol`, `print_warning` and `method` are accepted, but
    there is one method, which is as accurate as it can be and prints nothing.

    See Also
    --------
    hinfnorm, linalg.norm

    Examples
    --------
    >>> round(mlti.norm(mlti.ss(-2, 1, 6), 2), 10)
    3.0
    """
    sys = require_system(sys)
    as_positive(tol, "tol")
    as_choice(print_warning, "print_warning", (True, False))
    as_method(method, ("auto",))
    return _h2_norm(sys) if as_choice(p, "p", (2, "inf", math.inf)) == 2 else hinfnorm(sys).peak
