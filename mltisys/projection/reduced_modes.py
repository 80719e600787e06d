"""Poles and hidden modes from a reduction, which holds the least stable modes exactly."""

from __future__ import annotations

import math

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import holds_states
from mltisys.errors import warn
from mltisys.kernels.columns import beside
from mltisys.projection.cascade import has_loop
from mltisys.projection.known import Stability
from mltisys.projection.least_stable import least_stable
from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import has_dense_fallback
from mltisys.projection.structures.verdicts import Evidence, evidence, least_stable_poles
from mltisys.spectra.hidden_modes import HiddenMode, unobserved_modes
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import eigenvalues, not_stable
from mltisys.spectra.subspaces import Subspace, unobserved_in
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import columns_of
from mltisys.tensors.forms.sum import split_low_rank
from mltisys.tensors.solvers import inverse_iteration
from mltisys.tensors.thin import has_few_rows

#: A loop's verdict rests on its responses to this accuracy, and on its worst mode to the next.
_FOR_VERDICTS, _FOR_MODES = 1e-6, 1e-8
#: What the bound on a pole's error may be. The error itself is far smaller.
_FOR_POLES = 1e-7
#: An undamped structure cannot be shown stable, and an unstable pole is sought on so many states.
_UNDAMPED_STATES = 250


def _loop_error(A: PairedTensor, small: Reduction, region: Region) -> float:
    """The error of the paths through the terms of low rank, as a multiple of what is allowed.

    It is the product of the errors of the motions from their columns and back from their rows.
    """
    terms = split_low_rank(A)[1]
    # A structure has a bound instead.
    small = small.without_structures
    if not (terms and small.leaks):
        return 0.0
    errors = []
    for dual in (False, True):
        fields = filter(None, (columns_of(term.H if dual else term) for term in terms))
        ports = beside(*(small.coordinates(field, dual) for field in fields))
        errors.append(small.response_defect(ports, region, dual))
    return math.sqrt(math.prod(errors) / _FOR_VERDICTS)


def _mode(A: PairedTensor, value: complex) -> Array:
    start = np.random.default_rng(0).standard_normal((A._size[0], 1))
    value = value if value.imag else value.real
    return inverse_iteration(A, value, inverse_iteration(A, value, start))


def _pole_error(small: Reduction, region: Region, value: complex) -> float:
    """The relative error of a pole: the product of those of its two vectors, by its condition."""
    right, left = _mode(small.A, value), _mode(small.A.H, value.conjugate())
    errors = small.measure(right)[0], small.measure(left, dual=True)[0]
    # The errors lie in all directions from the slowest to the fastest.
    speed = np.sqrt(small.rates[1] / (abs(value - region.discrete) + small.rates[0]))
    return float(np.sum(errors[0] * errors[1]) * speed / max(abs(np.vdot(left, right)), EPS))


def reduced_stability(A: PairedTensor, region: Region) -> Stability | None:
    """The verdict on `A`, or None if it has no cheap reduction."""
    widest: list[Evidence] = []

    def solve(small: Reduction) -> tuple[Stability, float] | None:
        if small.tails:
            found, other_parts = evidence(A, small, region), _loop_error(A, small, region)
            # No pole is sure while another part of the loop is too coarse.
            widest[:] = [found] if other_parts <= 1 or small.has_only_structures else []
            excess = max(found.excess, other_parts)
            is_hopeless = excess > 1 and not small.margin and small.size > _UNDAMPED_STATES
            return None if is_hopeless else (found.stability, excess)
        matrix = small.A._unfolded()
        values = not_stable(matrix, region, small.noise)
        others = np.sort(-region.excess(eigenvalues(matrix)))[len(values) :]
        margin = float(np.clip(others.min(initial=np.inf), small.noise, small.margin))
        if not values.size:
            return Stability(values, margin), _loop_error(A, small, region)
        worst, error = complex(values[0]), _loop_error(A, small, region)
        mode_error = small.defect(mode := _mode(small.A, worst)) / _FOR_MODES
        if mode_error > 1 and small.has_costly_solves:
            # Few callers want the mode, and one solve gives it for less than a finer basis does.
            pole_error = _pole_error(small, region, worst) / _FOR_POLES
            return Stability(values, margin), max(error, pole_error)
        return Stability(values, margin, small.lift(mode)), max(error, mode_error)

    found = solve_reduced(A, region, Need(_FOR_VERDICTS / 10, (), ()), solve)
    return widest[0].verdict(region) if found is None and widest else found


def reduced_hidden_modes(
    A: PairedTensor, C: PairedTensor, region: Region
) -> list[HiddenMode] | None:
    """The modes that are not stable and that `C` does not see; None as above."""
    if not has_few_rows(C) or (rows := columns_of(C.H)) is None:
        return None

    def solve(small: Reduction) -> tuple[list[HiddenMode], float] | None:
        matrix, seen = small.A._unfolded(), small.rows(C)
        modes: list[HiddenMode]
        if small.tails and (has_loop(A) or not small.margin):
            # Only a damped structure that is not fed back has all its unstable modes exactly.
            verdict = reduced_stability(A, region)
            return None if verdict is None or verdict.values.size else ([], 0.0)
        if small.tails:
            modes = unobserved_modes(matrix, seen._unfolded(), region)
        elif small.noise or not small.size:
            subspace = Subspace(np.eye(small.size), matrix, small.noise)
            modes = unobserved_in(subspace, seen, region, rows.lengths())
        elif not not_stable(matrix, region).size:
            modes = []
        elif holds_states(A._size[0]):
            # Between parts in different units, the search at full size knows the noise better.
            return None
        else:
            modes = unobserved_modes(matrix, seen._unfolded(), region)
        found = [mode._replace(vector=small.lift(mode.vector[:, None])) for mode in modes]
        return found, _loop_error(A, small, region)

    return solve_reduced(A, region, Need(1e-11, (), ()), solve)


def reduced_poles(A: PairedTensor, region: Region, count: int) -> Array | None:
    """The `count` least stable poles, or a few more where that would split a tie; None as above."""
    fields = list(filter(None, map(columns_of, split_low_rank(A)[1])))
    widest: list[Array] = []

    def excess_of(values: Array, small: Reduction) -> float:
        distinct = values if small.A._is_complex else values[values.imag >= 0]
        return max(_pole_error(small, region, value) for value in distinct) / _FOR_POLES

    def solve(small: Reduction) -> tuple[Array, float]:
        if small.tails:
            values, error, doubt = least_stable_poles(A, small, region, count)
            if not small.has_only_structures:
                error = max(error, excess_of(values, small.without_structures))
            widest[:] = [values] if error <= 1 else widest
            return values, max(error, doubt)
        values = least_stable(eigenvalues(small.A._unfolded()), region, count)
        return values, excess_of(values, small)

    # Each term can move as many poles out of the way as it has columns.
    modes = count + 1 + sum(field.count for field in fields)
    found = solve_reduced(A, region, Need(_FOR_MODES, (), (), modes=modes), solve)
    if found is None and widest and not has_dense_fallback(A):
        warn("these poles are the least stable of the lower modes; others may be less stable")
        return widest[0]
    return found
