"""Reading time points, and uniform grids up to a final time."""

from typing import Any

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, as_positive, as_real_vector, is_scalar
from mltisys._options import require_fit
from mltisys.analysis.transfer import continuous_poles
from mltisys.projection.poles import time_scales_of
from mltisys.projection.routes import by_size
from mltisys.projection.scaling import evened
from mltisys.spectra.stability import multiplicity
from mltisys.systems.system import MLTISystem

#: The fewest and the most steps of a default grid.
_FEWEST_STEPS, _MOST_STEPS = 200, 5000


class TimeScales:
    """What the poles say about time. They are computed when they are first needed."""

    #: Whether all modes can be had, rather than the few least stable.
    is_complete = True

    def __init__(self, sys: MLTISystem) -> None:
        self.sys, self.rest = sys, float(bool(sys.dt))

    @cached_property
    def _poles(self) -> Array:
        poles = self.sys.poles()
        return poles[np.argsort(np.abs(poles - self.rest))]

    @cached_property
    def integrators(self) -> int:
        """How many poles are at rest."""
        return multiplicity(self.sys.A._unfolded(), self.rest)

    @property
    def rates(self) -> Array:
        """The poles as rates. Integrators have none, whatever rounding has made of their poles."""
        return continuous_poles(self._poles[self.integrators :], self.sys.dt)

    @property
    def fastest(self) -> float:
        """The rate of the fastest mode."""
        return float(np.abs(self.rates).max(initial=0))

    @property
    def grows(self) -> bool:
        """Whether some mode grows exponentially."""
        return bool(np.any(self.rates.real > 1e-9 * np.abs(self.rates)))

    def uniform_times(self, span: float) -> Array:
        """A uniform grid from 0 to `span` that resolves the oscillations which last, if known."""
        if period := float(self.sys.dt):
            steps = int(span / period + 1e-9)
            require_fit((steps + 1,), float, "the time grid")
            return period * np.arange(steps + 1)
        rates = self.rates if self.is_complete else np.zeros(0)
        lasting = np.abs(rates.imag[-rates.real * span < 100])
        wanted = 25 * span * lasting.max(initial=0) / (2 * np.pi)
        return np.linspace(0, span, int(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS)) + 1)


class _LeadingScales(TimeScales):
    """The same from the least stable poles, and an estimate of the range of the others."""

    is_complete = False

    @cached_property
    def integrators(self) -> int:
        slow = time_scales_of(self.sys.A, self.sys._region).slow
        return int(np.count_nonzero(np.abs(self._poles - self.rest) <= 1e-3 * slow))

    @property
    def fastest(self) -> float:
        return evened(self.sys.A, self.sys._region).rates.fast


def time_scales(sys: MLTISystem) -> TimeScales:
    """The time scales of `sys`, from as many poles as come cheaply."""
    return by_size(sys.A, lambda: _LeadingScales(sys), lambda: TimeScales(sys))


def read_times(timepts: Any, sys: MLTISystem) -> Array:
    """Read increasing time points; a number is the final time."""
    if is_scalar(timepts):
        return time_scales(sys).uniform_times(as_positive(timepts, "timepts"))
    times = as_real_vector(timepts, "timepts")
    if not times.size:
        raise ValueError("timepts must hold at least one time")
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        k = back[0]
        raise ValueError(
            f"timepts must be sorted and strictly increasing, but timepts[{k + 1}] = "
            f"{times[k + 1]} follows {times[k]}"
        )
    return times


def step_lengths(times: Array) -> Array:
    """The differences of `times`, with those made equal that only rounding tells apart."""
    steps = np.diff(times)
    if not steps.size:
        return steps
    order = np.argsort(steps)
    ranked = steps[order]
    noise = np.minimum(8 * EPS * np.abs(times).max(), 1e-6 * ranked[1:])
    groups = np.concatenate([[0], np.cumsum(np.diff(ranked) > noise)])
    steps[order] = (np.bincount(groups, ranked) / np.bincount(groups))[groups]
    return steps


def sample_numbers(times: Array, dt: float | bool) -> tuple[Array, float]:
    """The number of each time point's sample in a discrete system, and the period."""
    period = float(dt)
    if dt is True and len(np.unique(steps := step_lengths(times))) == 1:
        period = float(steps[0])
    numbers = (times - times[0]) / period
    whole = np.round(numbers)
    if np.abs(numbers - whole).max() > 1e-6 or (np.diff(whole) == 0).any():
        raise ValueError(
            f"timepts must be whole multiples of dt={period:g} apart in a discrete system"
        )
    if whole[-1] > 1e8:
        raise ValueError(
            f"timepts span {whole[-1]:.3g} samples of dt={period:g}; at most 1e8 can be run"
        )
    return whole.astype(int), period
