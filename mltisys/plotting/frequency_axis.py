"""The frequencies at which systems are compared, and the axis that shows them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mltisys._checks import Array, as_real_vector
from mltisys.analysis.evaluator import Evaluator, evaluator
from mltisys.analysis.frequency import FrequencyResponse, frequency_response, respaced
from mltisys.plotting.common import symmetric_log
from mltisys.systems.operands import require_transfer
from mltisys.systems.system import MLTISystem


def _turns(response: FrequencyResponse) -> Array:
    """The frequencies at which the largest gain has a peak or a dip."""
    order = np.argsort(response.omega)
    gains = np.nan_to_num(np.abs(response._values).max(axis=(0, 1), initial=0)[order], posinf=0)
    steps = np.diff(gains)
    return response.omega[order][1:-1][np.sign(steps[1:]) * np.sign(steps[:-1]) < 0]


def _up_to_nyquist(sys: MLTISystem, grid: Array) -> Array:
    if not sys.dt or np.abs(grid).max(initial=0) <= (limit := np.pi / float(sys.dt)):
        return grid
    if np.abs(grid).min() > limit:
        raise ValueError(f"the frequencies must begin below the Nyquist frequency, {limit:g}")
    return np.unique(np.clip(grid, -limit, limit))


def _extended(sys: MLTISystem, known: FrequencyResponse, grid: Array) -> FrequencyResponse:
    """The response on `grid`, computing only what is not known yet."""
    if (missing := np.setdiff1d(grid, known.omega)).size:
        omega, more = np.concatenate([known.omega, missing]), frequency_response(sys, missing)
        known = replace(known, omega=omega, _values=np.dstack([known._values, more._values]))
    order = np.argsort(known.omega)
    kept = order[np.isin(known.omega[order], grid)]
    return replace(known, omega=known.omega[kept], _values=known._values[:, :, kept])


def _at_default_frequencies(sys: MLTISystem) -> FrequencyResponse:
    """The response, without a tail that falls so far that it would squeeze the rest."""
    response = frequency_response(sys)
    gains = np.nan_to_num(np.abs(response._values), posinf=0).reshape(-1, len(response.omega))
    peaks, sizes = gains.max(axis=1, keepdims=True), np.abs(response.omega)
    if sys.dt or not peaks.any() or (gains[:, sizes == sizes.max()] > 1e-20 * peaks).any():
        return response
    # However high the peak, a loop keeps its crossover.
    last = sizes[(gains > np.minimum(1e-10 * peaks, 1e-3)).any(axis=0)].max()
    kept = sizes <= sizes[sizes > last].min(initial=np.inf)
    return replace(response, omega=response.omega[kept], _values=response._values[:, :, kept])


def _budget(item: Any) -> int:
    return evaluator(item).budget if isinstance(item, MLTISystem) else Evaluator.budget


def _landmarks(response: FrequencyResponse) -> Array:
    omega = np.sort(response.omega)
    return np.concatenate([omega[::5], omega[-1:], _turns(response)])


def _on_one_grid(items: Sequence[Any]) -> list[FrequencyResponse]:
    """Each system at the default frequencies of all; a discrete one up to its Nyquist frequency."""
    found = [x if isinstance(x, FrequencyResponse) else _at_default_frequencies(x) for x in items]
    least = min(map(_budget, items), default=0)
    # Where a frequency costs some system a solve, the others keep only their landmarks.
    grids = [_landmarks(r) if _budget(x) > least else r.omega for x, r in zip(items, found)]
    grid = np.unique(np.concatenate(grids))
    return [
        known if item is known else _extended(item, known, _up_to_nyquist(item, grid))
        for item, known in zip(items, found)
    ]


def responses_of(
    data: Sequence[Any], omega: Any = None, limits: Any = None, count: Any = None, unit: float = 1
) -> list[FrequencyResponse]:
    """Evaluate the systems in `data` at `omega`, or at `count` points between `limits` units."""
    items = [x if isinstance(x, FrequencyResponse) else require_transfer(x, "data") for x in data]
    if omega is not None and (limits is not None or count is not None):
        raise ValueError("give either omega, or omega_limits and omega_num, but not both")
    if omega is None and limits is None and count is None:
        return _on_one_grid(items)
    if all(isinstance(item, FrequencyResponse) for item in items):
        raise ValueError("a frequency response has its frequencies; to choose them, give a system")
    if omega is not None:
        if not (grid := as_real_vector(omega, "omega")).size:
            raise ValueError("omega must hold at least one frequency")
        return [frequency_response(x, grid) if isinstance(x, MLTISystem) else x for x in items]
    if limits is None:
        grid = np.unique(np.concatenate([response.omega for response in _on_one_grid(items)]))
        grid = respaced(grid, None, count)
    else:
        count = min(map(_budget, items)) if count is None else count
        grid = unit * respaced(np.zeros(0), limits, count)
    return [
        frequency_response(x, _up_to_nyquist(x, grid)) if isinstance(x, MLTISystem) else x
        for x in items
    ]


def scale_frequencies(axes: Sequence[Any], found: Sequence[FrequencyResponse], unit: float) -> None:
    """Use a logarithmic axis; with both signs, one that is linear where the resonances are."""
    from matplotlib.ticker import NullLocator

    omega = np.concatenate([response.omega for response in found]) / unit
    sizes = np.abs(omega[omega != 0])
    for ax in axes:
        if (omega < 0).any():
            turns = np.abs(np.concatenate([_turns(response) for response in found])) / unit
            turns = turns[turns > 1.5 * sizes.min()]
            linear = 2 * np.median(turns) if turns.size else sizes.min()
            if 10 * linear < sizes.max():
                symmetric_log(ax, "x", linear, 4 if turns.size else 1)
        elif omega.any() and ax.get_xscale() != "log":
            ax.set_xscale("log", nonpositive="mask")
        if len(axes) > 4:
            # In a grid they are too fine to read, and take most of the time to draw.
            ax.xaxis.set_minor_locator(NullLocator())
        ax.margins(x=0)
