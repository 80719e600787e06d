"""A run cut into stretches, each of which one solver can take without missing the input."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.simulation.signals import Pieces

Law = Callable[[float, Array], Array]

#: A law is looked at this often over the whole run at least, however few the time points.
LOOKS = 64


class Stretch(NamedTuple):
    """Consecutive steps that one solver takes. Times within it count from its `start`."""

    start: float
    #: Where the steps end.
    marks: Array
    #: The longest stride that misses no feature of the input.
    stride: float
    #: The input, from the time within the stretch and the state.
    given: Law
    #: Whether the input may depend on the state.
    has_law: bool


def _alike(steps: Array) -> Iterator[slice]:
    """Runs of steps within a factor of four of each other."""
    first, low, high = 0, np.inf, 0.0
    for index, step in enumerate(steps):
        low, high = min(low, step), max(high, step)
        if high > 4 * low:
            yield slice(first, index)
            first, low, high = index, step, step
    yield slice(first, len(steps))


def under_law(times: Array, law: Law) -> Iterator[Stretch]:
    """The stretches between `times`, for an input that `law` gives."""

    def stretch(own: Array) -> Stretch:
        def given(time: float, state: Array) -> Array:
            return law(min(own[0] + time, own[-1]), state)

        stride = min(np.diff(own).min(), (times[-1] - times[0]) / LOOKS)
        return Stretch(own[0], own[1:] - own[0], stride, given, has_law=True)

    return (stretch(times[run.start : run.stop + 1]) for run in _alike(np.diff(times)))


def piecewise(start: float, pieces: Pieces, method: str) -> Iterator[Stretch]:
    """The stretches from `start` on, for an input that is known beforehand."""
    steps, coefficients = pieces.steps, pieces.coefficients[:, :, 0]
    starts, powers = start + np.cumsum(steps) - steps, np.arange(coefficients.shape[1])
    is_constant = len(powers) < 2

    def stretch(run: slice) -> Stretch:
        own, marks = steps[run], np.cumsum(steps[run])

        def given(time: float, state: Array) -> Array:
            k = min(int(marks.searchsorted(time)), len(own) - 1)
            return ((time - (marks[k] - own[k])) / own[k]) ** powers @ coefficients[run.start + k]

        stride = np.inf if is_constant or len(own) == 1 else own.min()
        return Stretch(starts[run.start], marks, stride, given, has_law=False)

    if is_constant:
        return map(stretch, [slice(0, len(steps))])
    # Starting afresh at each kink is quickest, but SciPy never frees the workspace of an LSODA.
    singly = (slice(k, k + 1) for k in range(len(steps)))
    return map(stretch, _alike(steps) if method == "LSODA" else singly)
