"""The small gain theorem, and the perturbation that shows it to be sharp."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.large_peak import Peak, bounded_peak, require_reach
from mltisys.analysis.norms import hinfnorm
from mltisys.analysis.structural import is_stable
from mltisys.analysis.transfer import boundary_points
from mltisys.analysis.verdict import Verdict
from mltisys.systems.connections.interconnect import SystemOrGain, as_system, check_loop, series
from mltisys.systems.operands import require_system
from mltisys.systems.sampling import c2d
from mltisys.systems.system import MLTISystem, SystemLike

#: A norm that equals 1 within rounding must not pass for one below it.
_NEARLY_ONE = 1 - 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class SmallGainVerdict(Verdict):
    """The `Verdict` of `small_gain`.

    Attributes
    ----------
    margin : float
        One over the H-infinity norm: the loop is stable for every stable Delta of smaller norm.
    worst_case : MLTISystem or None
        A stable Delta of norm `margin`, real for a real system, for which
        ``feedback(sys, worst_case, sign=1)`` has a pole on the stability boundary. It is zero if
        the system is not stable, and None if the system is zero. If the gain peaks only at
        infinite frequency, its norm exceeds `margin` by up to 1e-6 relative; if the gain of D
        is a peak too, as in a static gain, the loop may be ill-posed instead.
    destabilizer : MLTISystem or None
        The worst case, if its norm is at most 1.

    Examples
    --------
    >>> plant = mlti.ss(-1, 1, 2)
    >>> mlti.feedback(plant, mlti.small_gain(plant).destabilizer, sign=1).poles()
    array([0.+0.j])
    """

    margin: float = 0.0
    worst_case: MLTISystem | None = None
    destabilizer: MLTISystem | None = None


def _all_pass(values: Array, omega: float) -> MLTISystem:
    """The real, stable, diagonal system of constant gain that equals `values` at `omega`.

    Each entry is ``+-|value| (a - s) / (a + s)``, and none of `values` may be real.
    """
    signs = np.where(values.imag > 0, -1.0, 1.0)
    rates, gains = omega / np.tan(-np.angle(signs * values) / 2), signs * np.abs(values)
    root = np.diag(np.sqrt(2 * rates))
    return MLTISystem(np.diag(-rates), root, gains[:, None] * root, np.diag(-gains))


def _real_rank_one(column: Array, row: Array, omega: float) -> MLTISystem:
    """A real, stable system of constant norm that equals ``outer(column, row)`` at `omega`."""
    # The real and imaginary parts of a vector span a plane, however many channels there are.
    into, out = (np.linalg.qr(np.stack([v.real, v.imag], axis=1))[0] for v in (row, column))
    row, column = into.T @ row, out.T @ column
    # A common phase is free; use it to keep every entry as far from the real axis as can be.
    column, row = (np.where(part == 0, 1e-300, part) for part in (column, row))
    angles = np.sort(np.concatenate([np.angle(column), -np.angle(row)]) % np.pi)
    gaps = np.diff(angles, append=angles[0] + np.pi)
    turn = np.exp(-1j * (angles + gaps / 2)[np.argmax(gaps)])
    spread = np.ones((len(column), len(row)))
    return series(
        into.T, _all_pass(row / turn, omega), spread, _all_pass(column * turn, omega), out
    )


def _finite_frequency(sys: MLTISystem, peak: float) -> float:
    """A frequency at which the gain has nearly reached its limit at infinity."""
    wanted, omega = max(peak * (1 - 1e-6), min(1.0, peak * (1 - 1e-12))), sys.A._magnitude
    while np.linalg.norm(sys(1j * omega).unfold(), 2) < wanted:
        omega *= 2
    return omega


def _worst_case(sys: MLTISystem, peak: float, omega: float) -> MLTISystem:
    omega = _finite_frequency(sys, peak) if omega == math.inf else omega
    value = sys(boundary_points(np.array(omega), sys.dt).item()).unfold()
    real = sys.dtype.kind == "f"
    constant = not real or np.abs(value.imag).max() <= 1e-13 * peak
    U, sizes, Vh = np.linalg.svd(value.real if real and constant else value, full_matrices=False)
    column, row = Vh[0].conj() / sizes[0], U[:, 0].conj()
    if constant:
        delta = as_system(np.outer(column, row))
    elif sys.dt:
        delta = c2d(_real_rank_one(column, row, math.tan(omega * float(sys.dt) / 2)), 2, "tustin")
    else:
        delta = _real_rank_one(column, row, omega)
    return _around(sys, delta.A, delta.B, delta.C, delta.D)


def _around(sys: MLTISystem, A: Any, B: Any, C: Any, D: Any) -> MLTISystem:
    ends: dict[str, Any] = {"inputs": sys.output_labels, "outputs": sys.input_labels}
    return MLTISystem(A, B, C, D, sys.dt, states="delta_state", name="delta", **ends)


def small_gain(sys: SystemLike, delta: SystemOrGain | None = None) -> SmallGainVerdict:
    """Test the small gain condition for the loop of `sys` and a perturbation Delta.

    Parameters
    ----------
    sys : MLTISystem
    delta : MLTISystem, PairedTensor or scalar, optional
        With it, the verdict holds if both are stable and the product of their H-infinity norms
        is below 1, which is sufficient for a stable loop but not necessary. Without it, the
        verdict holds exactly if the loop is stable for every stable Delta of norm at most 1.

    Returns
    -------
    SmallGainVerdict
        With the `margin`, the `worst_case` and, if the norm is 1 or more, the `destabilizer`.

    See Also
    --------
    bounded_real, disk_margins

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> verdict = mlti.small_gain(mlti.ss(-4, 1, 1))
    >>> bool(verdict), verdict.margin
    (True, 4.0)
    """
    sys = require_system(sys)
    require_reach(sys)
    other = Peak(1.0, 0.0)
    if delta is not None:
        other = hinfnorm(check_loop(sys, delta, ("sys", "delta"))[1])
    if not (stable := is_stable(sys)):
        zero, reason = _around(sys, [], [], [], 0), f"small gain fails, because sys is {stable}"
        return SmallGainVerdict(False, reason, stable.eigenvalues, stable.witness, 0.0, zero, zero)
    peak, omega = found = bounded_peak(sys)
    size = other.peak
    holds, fragile = peak * size < _NEARLY_ONE, peak >= _NEARLY_ONE
    which = "every" if holds else "some"
    subject = (
        f"{which} stable Delta of norm at most 1" if delta is None else f"Delta of norm {size:.6g}"
    )
    reason = (
        f"small gain {'holds' if holds else 'fails'} for {subject}: the H-infinity norm of the "
        f"system is {peak:.6g}"
    )
    if holds and (highest := (peak + found.error) * (size + other.error)) >= 1:
        holds = False
        reason = (
            f"small gain is too close to call: the product of the norms lies between "
            f"{peak * size:.12g} and {highest:.12g}"
        )
    worst, margin = (_worst_case(sys, peak, omega), 1 / peak) if peak else (None, math.inf)
    return SmallGainVerdict(
        holds, reason, margin=margin, worst_case=worst, destabilizer=worst if fragile else None
    )
