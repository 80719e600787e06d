"""The one scaling of large systems: coordinates in which a norm does justice to every part.

Each storage form first evens out its own states, and says which of them share a unit. The groups
are then given the sizes that they reach when the system is excited, which shifted solves reveal
over all its time scales. Sizes follow any change of units, so the scaled system does not.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.columns import Solver, fro, unit_columns
from mltisys.kernels.units import group_norms
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.fields import diag
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.solvers import in_own_units, solver_near
from mltisys.tensors.thin import few_columns


class Rates(NamedTuple):
    """Roughly the least and the largest distance of a pole from rest; integrators do not count."""

    slow: float
    fast: float


def spectral_radius(action: Solver, n: int, steps: int) -> float:
    """The spectral radius of `action`, from its last few powers, which no scaling deceives."""
    vector, factors = np.random.default_rng(0).standard_normal((n, 1)), []
    for _ in range(steps):
        factors.append(fro(vector := action(vector)))
        if not 0 < factors[-1] < np.inf:
            return factors[-1]
        vector = vector / factors[-1]
    return float(np.exp(np.log(factors[-2 * (steps // 4) :]).mean()))


def rates_of(A: PairedTensor, region: Region) -> Rates:
    """The time scales of `A`."""
    n, rest = A._size[0], float(region.discrete)
    structure = A._factorwise()
    if (values := A._eigvals() if structure is None else structure.eigenvalues()) is not None:
        sizes = np.abs(values - rest)
        fast = sizes.max(initial=0) or A._magnitude or 1.0
        return Rates(float(sizes[sizes > 1e-13 * fast].min(initial=fast)), float(fast))
    if region.discrete and (source := A._generator()) is not None:
        sizes = np.abs(source[1](-np.array(rates_of(source[0], LEFT_HALF_PLANE))) - 1)
        return Rates(float(sizes[0]), float(sizes[1]))
    fast = spectral_radius(lambda x: A._apply(x) - rest * x, n, 8) or A._magnitude or 1.0
    with suppress(ConvergenceError, NoSolutionError), np.errstate(all="ignore"):
        slow = 1 / spectral_radius(A._shifted_solver(rest + 1e-14 * fast), n, 4)
        if slow > 1e-12 * fast:
            return Rates(min(slow, fast), fast)
    # This filter removes integrators, and passes the slowest other mode best.
    offset = 1e-7 * fast
    solve = solver_near(A, rest + offset)
    passed = spectral_radius(lambda x: solve(x + offset * solve(x)), n, 4)
    return Rates(min(1 / passed, fast) if 0 < passed < np.inf else fast, fast)


@dataclass(frozen=True, eq=False)
class Scaled:
    """The dynamics `A` of the state divided by `scale`, and the `groups` that share a unit."""

    A: PairedTensor
    region: Region
    scale: Array | None = None
    groups: Array | None = None
    known_rates: Rates | None = None

    @cached_property
    def rates(self) -> Rates:
        return self.known_rates or rates_of(self.A, self.region)

    @cached_property
    def H(self) -> Scaled:
        """The adjoint, whose states are scaled inversely."""
        scale = None if self.scale is None else 1 / self.scale
        return Scaled(self.A.H, self.region, scale, self.groups, self.rates)

    @cached_property
    def partition(self) -> tuple[Array, list[Array | None]]:
        """The states of the small groups, and a mask for each large one if those are few.

        A basis that holds the former whole and the latter apart projects a connection on the same
        connection of projected parts, which has no spurious poles.
        """
        if (groups := self.groups) is None:
            return np.zeros(0, int), [None]
        sizes = np.bincount(groups)
        small = sizes <= min(50, sizes.max() / 10)
        large, whole = np.flatnonzero(~small), np.flatnonzero(small[groups])
        return whole, [groups == group for group in large] if 1 < len(large) <= 3 else [None]

    def with_dynamics(self, A: PairedTensor) -> Scaled:
        """Other dynamics in these coordinates, with time scales that are much the same."""
        return replace(self, A=A, known_rates=self.rates)

    def inward(self, columns: Array) -> Array:
        """States, or the columns of B, in these coordinates. The rows of C go `outward`."""
        return columns if self.scale is None else columns / self.scale[:, None]

    def outward(self, columns: Array) -> Array:
        """States in the caller's coordinates."""
        return columns if self.scale is None else columns * self.scale[:, None]

    def inward_weight(self, weight: PairedTensor, columns: Array) -> Array:
        """A quadratic form on the caller's states, applied to `columns` in these coordinates."""
        return self.outward(applied(weight, self.outward(columns)))

    def ports(self, B: PairedTensor, C: PairedTensor) -> tuple[PairedTensor, PairedTensor]:
        """An input and an output operator in these coordinates."""
        if self.scale is None:
            return B, C
        return multiply(diag(1 / self.scale), B), multiply(C, diag(self.scale))


def evened(A: PairedTensor, region: Region) -> Scaled:
    """`A` with each group's states evened out, which is all that a shifted solve needs."""
    tensor, units = in_own_units(A)
    return Scaled(A if tensor is None else tensor, region, *units)


def _sizes(
    system: Scaled, groups: Array, start: Array, drive: Array | None, window: Rates | None
) -> Array:
    """The size that each group reaches from the state `start` and under the constant `drive`."""
    slow, fast = system.rates
    low, high = window or (slow, fast)
    span = min(slow, low), max(fast, high)
    count = 1 + math.ceil(math.log10(span[1] / span[0]) / 2.5)
    # An irrational multiple of an estimated pole is no pole.
    rates = np.pi / 2 * np.geomspace(*span, count)
    solvers = [solver_near(system.A, system.region.discrete + rate) for rate in rates]
    nearest = np.abs(np.log(rates / np.clip(rates, low, high)))

    def peaks(data: Array, push: Array | None, which: Array) -> Array:
        responses = (
            solvers[k](rates[k] * data if push is None else rates[k] * data + push) for k in which
        )
        return np.max([group_norms(response, groups) for response in responses], axis=0)

    sizes = peaks(start, drive, np.flatnonzero(nearest <= nearest.min() + 1.5))
    noise = np.random.default_rng(0).standard_normal(start.shape)
    noise /= group_norms(noise, groups)[groups, None]
    everywhere = np.arange(count)
    if (idle := ~(sizes > 1e-200)).any():
        # What is not excited is made so small that it cannot swamp what is.
        theirs = peaks(idle[groups, None] * noise, None, everywhere)
        felt = ~idle & (theirs > 0)
        sizes[idle] = theirs[idle] * (min(sizes[felt] / theirs[felt]) if felt.any() else 1.0)
    # A group that symmetry happens to leave at rest still feels its neighbours' rounding errors.
    return np.maximum(sizes, peaks(sizes[groups, None] * noise, None, everywhere))


def _profile(columns: Array) -> Array:
    """One column without signs that is large wherever any of `columns` is."""
    return np.abs(columns).max(axis=1, keepdims=True, initial=0)


def scaled(
    A: PairedTensor,
    region: Region,
    states: Array | None = None,
    drives: Array | None = None,
    window: Rates | None = None,
) -> Scaled:
    """Scale `A` so that all its parts respond alike to initial `states` and to constant `drives`.

    Without either, every part is excited. Only the time scales in `window` count, if it is given.
    """
    system = evened(A, region)
    if (groups := system.groups) is None:
        return system
    start = np.zeros((len(groups), 1)) if states is None else _profile(system.inward(states))
    drive = None if drives is None else _profile(system.inward(drives))
    with np.errstate(all="ignore"):
        sizes = _sizes(system, groups, start, drive, window)
    if not (np.isfinite(sizes).all() and sizes.min() > 0) or sizes.max() <= 8 * sizes.min():
        return system
    exponents = np.clip(np.round(np.log2(sizes / sizes[np.bincount(groups).argmax()])), -300, 300)
    step = np.exp2(exponents)[groups]
    scale = step if system.scale is None else system.scale * step
    return Scaled(system.A._similar(step), region, scale, groups, system.rates)


def directions(system: Scaled, B: PairedTensor) -> Array:
    """Columns that reach what `B` does, each input alike whatever its unit."""
    if (columns := few_columns(B)) is None:
        return applied(B, np.random.default_rng(0).standard_normal((B._size[1], 1)))
    return system.outward(unit_columns(system.inward(columns))[0])


def scaled_for(A: PairedTensor, B: PairedTensor, region: Region) -> Scaled:
    """Scale `A` so that the inputs reach all its parts alike."""
    system = evened(A, region)
    return system if system.groups is None else scaled(A, region, directions(system, B))
