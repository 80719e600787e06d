"""Reading time points, and uniform grids up to a final time."""

from typing import Any

import numpy as np

from mltisys._checks import EPS, Array, as_positive, as_real_vector, is_scalar
from mltisys._options import require_fit
from mltisys.analysis.transfer import continuous_poles
from mltisys.projection.poles import time_scales_of
from mltisys.projection.routes import is_large
from mltisys.spectra.stability import multiplicity
from mltisys.systems.system import MLTISystem


def time_scales(sys: MLTISystem) -> tuple[Array, int]:
    """The poles as rates, and the number of integrators, which are left out of them."""
    poles, rest = sys.poles(), float(bool(sys.dt))
    poles = poles[np.argsort(np.abs(poles - rest))]
    if is_large(sys.A):
        slow = time_scales_of(sys.A, sys._region).slow
        integrators = int(np.count_nonzero(np.abs(poles - rest) <= 1e-3 * slow))
    else:
        integrators = multiplicity(sys.A._unfolded(), rest)
    # Integrators have no time scale, whatever rounding has made of their poles.
    return continuous_poles(poles[integrators:], sys.dt), integrators


def uniform_times(sys: MLTISystem, span: float, rates: Array) -> Array:
    """A uniform grid from 0 to `span` that resolves the oscillations which last."""
    if period := float(sys.dt):
        steps = int(span / period + 1e-9)
        require_fit((steps + 1,), float, "the time grid")
        return period * np.arange(steps + 1)
    lasting = np.abs(rates.imag[-rates.real * span < 100])
    wanted = 25 * span * lasting.max(initial=0) / (2 * np.pi)
    return np.linspace(0, span, int(np.clip(wanted, 200, 200 if is_large(sys.A) else 5000)) + 1)


def read_times(timepts: Any, sys: MLTISystem) -> Array:
    """Read increasing time points; a number is the final time."""
    if is_scalar(timepts):
        span = as_positive(timepts, "timepts")
        rates = np.zeros(0) if sys.dt or is_large(sys.A) else time_scales(sys)[0]
        return uniform_times(sys, span, rates)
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
