"""Errors that grow. On an unstable plant, what is negligible now may be all there is later.

An error made at one time is multiplied by the fastest growth until a later one. That does no harm
if the motion itself grows as fast, but a start may barely touch the region that grows.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import ConvergenceError, TooLargeError, warn
from mltisys.kernels.balancing import balance
from mltisys.projection.poles import stability
from mltisys.projection.routes import by_size
from mltisys.projection.scaling import evened
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.sum import split_low_rank

#: What changes of basis and solves leave in a state, relative to its norm.
ROUNDING = 1e-14
#: A Taylor series of this degree is exact to rounding over steps of this many time constants.
_DEGREE, _REACH = 32, 4.0
#: The most products, and the most entries in all of them, that take no more than some seconds.
_MOST_PRODUCTS, _MOST_ENTRIES = 50_000, 1e9


def _cannot_grow(A: PairedTensor, region: Region) -> bool:
    """Whether Gershgorin's discs, by rows or by columns, lie in the closure of the region."""
    if (matrix := A._sparse()) is None:
        return False
    diagonal, sizes = matrix.diagonal(), abs(matrix)
    edges = (sizes.sum(axis) - np.abs(diagonal) + region.excess(diagonal) for axis in (0, 1))
    return any(edge.max() <= ROUNDING * sizes.max() for edge in edges)


def growth_rate(A: PairedTensor, region: Region) -> float:
    """The fastest growth of a large `A`, per unit of time or per sample; 0 if none is found.

    A feedback is examined only if the plant grows without it. Growth that the feedback alone brings
    about passes through its few channels, where it cannot hide.
    """

    def structured() -> float:
        plant = split_low_rank(A)[0]
        if plant is None or _cannot_grow(plant, region):
            return 0.0
        with suppress(ConvergenceError, TooLargeError):
            growth = growth_of(stability(plant, region)[0], region)
            has_feedback = plant is not A
            return growth_of(stability(A, region)[0], region) if growth and has_feedback else growth
        return 0.0

    return by_size(A, structured, lambda: 0.0)


def growth_of(poles: Array, region: Region) -> float:
    """The same, given the poles."""
    excess = float(region.excess(poles).max(initial=0))
    return math.log1p(excess) if region.discrete else excess


def levels_of(sizes: Array) -> Array:
    """What errors are relative to: a state's size, or once that has all but died away its peak."""
    return np.maximum(sizes, 1e-3 * np.maximum.accumulate(sizes))


def amplification(exponents: Array, sizes: Array, drive: float) -> float:
    """By how much a relative error grows beside a motion of these `sizes`, at the worst.

    `exponents` are the times multiplied by the growth rate, and `drive` is the size to which the
    input brings the state within one time constant of that growth.
    """
    tiny = np.finfo(float).tiny
    sources = np.log(np.maximum(sizes, min(drive, sizes[:2].max())) + tiny) - exponents
    errors = np.maximum.accumulate(sources) + exponents
    levels = levels_of(sizes)
    excess = (errors - np.log(levels + tiny))[1:][levels[1:] > 0]
    return math.exp(min(excess.max(initial=0), 700))


def _largest_rate(matrix: Array) -> float:
    return np.abs(balance(matrix)[0]).sum(axis=0).max(initial=0)


def rounding_error(A: PairedTensor, steps: int, duration: float = 0.0) -> float:
    """The relative error of so many exact `steps`, which in continuous time span `duration`.

    Rounding moves the slow poles by a share of the fastest, so it counts more in a stiff plant.
    """
    fastest = duration and by_size(
        A, lambda: evened(A, LEFT_HALF_PLANE).A._magnitude, lambda: _largest_rate(A._unfolded())
    )
    return float(ROUNDING * steps + EPS * fastest * duration)


def warn_of_growth(error: float) -> None:
    """Tell the caller of a relative `error` that no method could avoid."""
    warn(
        "the motion barely touches the modes that grow, so rounding errors outgrow it: expect a "
        f"relative error of up to {min(error, 1):.0e}. End earlier, or stabilize the plant"
    )


def _substeps(A: PairedTensor, duration: float) -> int:
    # The magnitude is an estimate, which may be a third below the norm.
    return max(1, math.ceil(1.5 * A._magnitude * duration / _REACH))


def is_mild(A: PairedTensor, duration: float, steps: int = 1, columns: int = 1) -> bool:
    """Whether `entrywise_step` can cover `duration`, in so many `steps`, within some seconds."""
    entries = A._size[0] * columns
    if _DEGREE * steps * entries > _MOST_ENTRIES:
        return False
    products = _DEGREE * (_substeps(A, duration) + steps)
    return products <= _MOST_PRODUCTS and products * entries <= _MOST_ENTRIES


def entrywise_step(A: PairedTensor, states: Array, step: float, pushes: Array) -> Array:
    """The `states`, which are columns, after a `step` by Taylor series.

    Products with A leave the small entries of a state their digits, which no projection does.
    `pushes` are the coefficients of the input's term, in the elapsed fraction of the step.
    """
    count, powers = _substeps(A, step), np.arange(len(pushes))
    apply = A._apply if A._band is None else A._band[0].dot
    for done in range(count):
        term = states
        for order in range(_DEGREE):
            rate = apply(term)
            if order < len(pushes):
                later = powers[order:]
                choices = np.array([math.comb(power, order) for power in later])
                weights = choices * float(done) ** (later - order) / float(count) ** later
                rate = rate + np.tensordot(weights, pushes[order:], 1)
            term = rate * (step / count / (order + 1))
            states = states + term
    return states
