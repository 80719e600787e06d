"""Finding the hot spot of a row of fields, through which they are cut."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mltisys._checks import Array

#: The most entries that are computed for the search: of one factored field, and of all of them.
_PER_FIELD, _IN_ALL = 2e6, 2e7
#: Relative differences below this are noise, and tell no place from another.
_NOISE = 1e-9
#: The most rounds of line searches. A field that is a product of profiles needs one.
_ROUNDS = 8
#: How many times further than the largest magnitude the other extreme must lie from the background
#: to be chosen. A cold spot needs much more, because a cooled wall must not hide a slight hot spot.
_HOT_STANDS_OUT, _COLD_STANDS_OUT = 3, 100


class _Extreme(NamedTuple):
    """The highest value of a field or of its negative, its height above the median, its indices."""

    value: float
    height: float
    place: tuple[int, ...]


def strides(array: xr.DataArray, dims: Sequence[Any], most: float) -> dict[Any, slice]:
    """Slices that leave at most so many entries along `dims`; a lazy array computes no others."""
    longest = max((array.sizes[dim] for dim in dims), default=1)
    while math.prod(min(array.sizes[dim], longest) for dim in dims) > most:
        longest = int(0.9 * longest)
    return {dim: slice(None, None, -(-array.sizes[dim] // longest)) for dim in dims}


def _levels(field: xr.Variable) -> Array:
    """The values as they are drawn; those that cannot be drawn count as 0."""
    values = np.abs(field.values) if field.dtype.kind == "c" else field.values
    return np.where(np.isfinite(values), values, 0)


def _top(values: Array) -> tuple[int, ...]:
    """The indices of the highest value; of a plateau, those nearest its middle."""
    places = np.argwhere(values >= values.max() - _NOISE * np.ptp(values))
    nearest = np.square(places - places.mean(axis=0)).sum(axis=1).argmin()
    return tuple(places[nearest].tolist())


def _climbed(
    field: xr.Variable, sign: int, start: Sequence[int], value: float, modes: Sequence[int]
) -> tuple[float, tuple[int, ...]]:
    """Go to the top of ``sign * field`` along each of `modes` in turn, until none leads higher."""
    place, settled = list(start), 0
    for mode in _ROUNDS * list(modes):
        line = sign * _levels(field[(*place[:mode], slice(None), *place[mode + 1 :])])
        if line.max() > value + _NOISE * abs(value):
            value, place[mode], settled = float(line.max()), _top(line)[0], 0
        settled += 1
        if settled == len(modes):
            break
    return value, tuple(place)


def _extremes(field: xr.Variable, steps: Sequence[int]) -> list[_Extreme]:
    """The maximum and the minimum of one field, from a coarse grid with these `steps`."""
    coarse = _levels(field[tuple(slice(step // 2, None, step) for step in steps)])
    skipped = [mode for mode, step in enumerate(steps) if step > 1]
    # With many modes the coarse grid is a point or two along each, which shows no background.
    has_background = all(coarse.shape[mode] > 2 for mode in skipped)
    background = float(np.median(coarse)) if has_background else 0.0
    extremes = []
    for sign in (1, -1):
        top = _top(sign * coarse)
        start = [step // 2 + index * step for index, step in zip(top, steps)]
        value, place = _climbed(field, sign, start, float(sign * coarse[top]), skipped)
        extremes.append(_Extreme(value, value - sign * background, place))
    return extremes


def _is_uniform(high: _Extreme, low: _Extreme) -> bool:
    return high.value + low.value <= _NOISE * max(high.value, low.value)


def hot_spot(array: xr.DataArray) -> dict[Any, int]:
    """The indices at which the fields along the last axis have their largest magnitude.

    On an offset that may be the mere background, so the other extreme is taken if it stands out
    far more. A uniform field, as many runs start with, has no say.
    """
    modes, count = array.dims[:-1], array.shape[-1]
    most = math.inf if array.variable._in_memory else max(min(_PER_FIELD, _IN_ALL / count), 1)
    steps = [every.step for every in strides(array, modes, most).values()]
    pairs = [_extremes(array.variable[..., frame], steps) for frame in range(count)]
    highs, lows = zip(*([pair for pair in pairs if not _is_uniform(*pair)] or pairs))
    high, low = (max(side, key=lambda extreme: extreme.value) for side in (highs, lows))
    rise, dip = (max(extreme.height for extreme in side) for side in (highs, lows))
    if high.value >= low.value:
        chosen = max(lows, key=_height) if dip > _COLD_STANDS_OUT * rise else high
    else:
        chosen = max(highs, key=_height) if rise > _HOT_STANDS_OUT * dip else low
    return dict(zip(modes, chosen.place))


def _height(extreme: _Extreme) -> float:
    return extreme.height
