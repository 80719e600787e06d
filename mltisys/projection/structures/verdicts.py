"""What the poles of a structure's reduction say about those of the full system."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import ConvergenceError
from mltisys.projection.cascade import has_loop
from mltisys.projection.known import Stability
from mltisys.projection.least_stable import least_stable
from mltisys.projection.reduction import Reduction
from mltisys.projection.spillover import REMEDY, SAFE_GAIN
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.stability import eigenvalues, not_stable
from mltisys.tensors.base import PairedTensor

#: The relative error that the omitted modes may cause in a pole that is reported.
_FOR_POLES = 1e-8
#: Beside the slowest rate, a pole this small is one at rest that rounding has moved.
_AT_REST = 1e-4
#: An excess that fails a reduction, where there is no measure of how far it falls short.
_FAILS = 2.0


class Undecided(ConvergenceError):
    """The omitted modes of a structure may or may not be stable."""


class Evidence(NamedTuple):
    """The poles that are surely not stable, and how well it is known that there are no others."""

    stability: Stability
    #: The largest loop gain through the omitted modes, and the point at which it occurs.
    gain: float
    point: complex
    #: Whether the reduction has further unstable poles that may be its own.
    has_doubtful_poles: bool

    @property
    def excess(self) -> float:
        """As for `solve_reduced`. Without damping no list is complete, and one pole must do."""
        if self.gain == math.inf and self.stability.values.size and not self.stability.margin:
            return 0.0
        return max(self.gain / SAFE_GAIN, _FAILS * self.has_doubtful_poles)

    def verdict(self, region: Region) -> Stability:
        """What can be said if no reduction has passed."""
        if self.stability.values.size:
            return self.stability
        omega = abs(np.angle(self.point) if region.discrete else self.point)
        where = f"near {omega:.3g} rad per {'sample' if region.discrete else 'unit time'}"
        cause = f"{where} the loop gain through them may reach {self.gain:.2g}"
        if not self.stability.margin:
            cause = "they have no damping of their own"
        elif self.gain < SAFE_GAIN:
            cause = "they may move a pole across the boundary"
        raise Undecided(
            "cannot tell whether the system is stable. No pole is surely unstable, but the "
            f"structure's higher modes escape the bound: {cause}. {REMEDY}"
        )


def _is_a_pole(small: Reduction, region: Region, value: complex) -> bool:
    """Whether the full system has this pole of the reduction, which is not stable."""
    excess, distance = float(region.excess(np.array(value))), abs(value - region.discrete)
    if excess > 2 * EPS * region.discrete:
        return small.spillover.pole_error(value) <= min(excess / 2, _FOR_POLES * distance)
    if not region.discrete:
        if distance >= min(tail.band for tail in small.tails):
            return False
        # The double pole of a rigid motion has no error of the first order.
        is_at_rest = distance < _AT_REST * small.rates[0]
        return is_at_rest or small.spillover.pole_error(value) <= _FOR_POLES * distance
    # An undamped correction is on the boundary too, and its samples may be anywhere on it.
    corrections = [tail.frequencies[tail.frequencies > tail.band] for tail in small.tails]
    gaps = np.exp(1j * np.multiply.outer([-1, 1], np.concatenate(corrections))) - value
    return bool(np.all(np.abs(gaps) > _FOR_POLES * distance))


def evidence(A: PairedTensor, small: Reduction, region: Region) -> Evidence:
    """Count the unstable poles of `A` on a reduction with tails."""
    spillover, values = small.spillover, not_stable(small.A._unfolded(), region)
    others = np.sort(-region.excess(spillover.schur.eigenvalues))[len(values) :]
    margin = float(min(np.abs(others).min(initial=np.inf), small.margin))
    # Damping only takes energy out, so a structure that is not fed back keeps its stable modes.
    is_passive = small.margin > 0 and not has_loop(A)
    gain, point = 0.0 if is_passive else math.inf, 0j
    if small.margin and not is_passive:
        gain, point = spillover.loop_gain(region)
    is_sure = np.array([is_passive or _is_a_pole(small, region, value) for value in values], bool)
    stability = Stability(values[is_sure], margin)
    if is_sure.any():
        worst = stability.values[0]
        # A solve at full size gives a better mode, but a sampled plant's may not converge.
        mode = small.lift(spillover.vectors(worst)[0]) if region.discrete else None
        stability = stability._replace(mode=mode, origin=spillover.origin(worst))
    return Evidence(stability, gain, point, not is_sure.all())


def least_stable_poles(
    A: PairedTensor, small: Reduction, region: Region, count: int
) -> tuple[Array, float, float]:
    """Some poles; their error, and the doubt that they are the least stable, as excesses."""
    spillover, poles = small.spillover, eigenvalues(small.A._unfolded())
    # Without damping by stiffness all modes decay alike, and the lowest stand for them.
    edge = -small.margin
    tied = np.flatnonzero(np.abs(region.excess(poles) - edge) <= _FOR_POLES * small.margin)
    sizes = np.abs(poles[tied] - region.discrete)
    poles = np.delete(poles, tied[sizes > np.sort(sizes)[:count].max(initial=0) * (1 + _FOR_POLES)])
    values = least_stable(poles, region, count)
    distances = np.abs(values - region.discrete)
    moving = distances > _FOR_POLES * small.rates[0]
    errors = np.array([spillover.pole_error(value) for value in values[moving]]) / distances[moving]
    error, level = errors.max(initial=0) / _FOR_POLES, float(region.excess(values).min())
    is_alone = all(np.array_equal(own.A, spillover.A[own.span, own.span]) for own in small.tails)
    if is_alone and not has_loop(A):
        return values, error, _FAILS * (level < edge * (1 + _FOR_POLES))
    # The poles are counted beyond a line between the last of them and the next.
    following = region.excess(worst_first(poles, region)[len(values) :]).max(initial=edge)
    line = (level + following) / 2
    is_clear = line > edge * (1 - _FOR_POLES)
    return values, error, spillover.loop_gain(region, line)[0] / SAFE_GAIN if is_clear else _FAILS
