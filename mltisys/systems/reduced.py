"""A system on a reduction, for what depends on its inputs and outputs alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.errors import ConvergenceError, warn
from mltisys.kernels.columns import fro, triangle
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.poles import excess_of_false_poles
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import has_dense_fallback
from mltisys.projection.spillover import REMEDY, Bounds
from mltisys.systems.modes import Modes
from mltisys.systems.system import MLTISystem, assembled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import in_bases
from mltisys.tensors.thin import has_few_columns, has_few_rows

#: Beside the size of the state's response, a value below this has lost digits to the reduction.
FAINT = 1e-7
#: The relative error of a transfer tensor that rounding leaves.
_ROUNDING = 1e-13
#: By whether both sides are served: what each is built for, and the estimate of the relative error
#: that passes. With both sides that is the product of theirs.
_TOLERANCES = {True: (1e-8, 1e-11), False: (1e-11, 1e-7)}
#: What the omitted modes of a structure may add, beside the peak. That is a bound, and about ten
#: times the error. If the widest reduction misses it, up to the second share goes without comment.
_FOR_STRUCTURES, _ROUGH = 1e-7, 1e-5
#: Beside the other channels of both its signals, one below this is taken for zero by symmetry.
_UNLINKED = 1e-4


def reduced_system(sys: MLTISystem, small: Reduction) -> MLTISystem:
    """`sys` on a reduction of its dynamics, with the same inputs and outputs."""
    states = Modes.default("state", small.A.row_shape)
    data = sys._data._replace(A=small.A, B=small.columns(sys.B), C=small.rows(sys.C), states=states)
    return assembled(data, sys.dt, sys.name, None)


class Reduced(NamedTuple):
    """The `small` system, its `reduction`, and an estimate of its error at any frequency."""

    small: MLTISystem
    reduction: Reduction
    error: float

    def bounds(self, points: Array) -> Bounds:
        """The values at the `points` without D, and what the omitted modes can add to them."""
        B, C = self.small.B._unfolded(), self.small.C._unfolded()
        return self.reduction.spillover.bounds(B, C, points)

    def levels(self, points: Array) -> Array:
        """What each channel would be at the `points` if nothing cancelled within a large part."""
        small, reduction = self.small, self.reduction
        points = reduction.beside(points, small._region)
        reached = reduction.responses(_few(small.B), points)[1]
        seen = reduction.responses(_few(small.C.H), points, dual=True)[1]
        return np.einsum(
            "pki,pkj,k->ijk", seen, reached, np.abs(points - bool(small.dt)) + reduction.rates[0]
        )


#: For a structure: the error that matters, and that as a multiple of what is allowed.
Judge: TypeAlias = Callable[[Reduced], tuple[float, float]]


def _few(columns: PairedTensor) -> Array:
    """The `columns`, or if they are many, fewer with the same Gram matrix."""
    if has_few_columns(columns):
        return columns._unfolded()
    thin = columns if columns._sides() is None else in_bases(columns)
    return triangle(thin._unfolded().conj().T).conj().T


def channel_peaks(values: Array) -> Array:
    """The size of each channel among finite `values`, which are (points, outputs, inputs)."""
    peaks = np.nan_to_num(np.abs(values), posinf=0).max(axis=0, initial=0)
    others = np.minimum(peaks.max(axis=0), peaks.max(axis=1, keepdims=True))
    return np.maximum(peaks, _UNLINKED * others)


def _everywhere(found: Reduced) -> tuple[float, float]:
    """The `Judge` for the response at all frequencies, in each channel."""
    region, reduction = found.small._region, found.reduction
    points = reduction.spillover.contour(region)
    values, errors, _ = found.bounds(points)
    # Below the first resonance, an integrator would make any error seem small.
    is_above = np.abs(points - region.discrete) >= reduction.rates[0] / 2
    sizes = np.maximum(np.abs(values), channel_peaks(values[is_above]))
    worst = np.max(errors[errors > 0] / np.maximum(sizes[errors > 0], 1e-300), initial=0)
    return float(np.linalg.norm(errors, axis=(1, 2)).max()), float(worst) / _FOR_STRUCTURES


def _at_widest(sys: MLTISystem, found: Reduced, excess: float) -> Reduced | None:
    """A reduction that could not be made good enough, if there is nothing better."""
    if (share := excess * _FOR_STRUCTURES) <= _ROUGH:
        return found
    if has_dense_fallback(sys.A):
        return None
    cause = f"the structure has too many lightly damped modes within reach of its ports. {REMEDY}"
    if share == math.inf:
        raise ConvergenceError(f"the response cannot be bounded: {cause}")
    warn(f"the response is known only to within {share:.0e} of its peak: {cause}")
    return found


def through_reduction(
    sys: MLTISystem, any_kind: bool = False, judge: Judge = _everywhere, band: float = math.inf
) -> Reduced | None:
    """The reduced system; None if another route is the better one.

    With few inputs and few outputs the reduction serves both, so that their errors multiply. With
    many on one side it serves the other, and may be of `any_kind`. The `judge` says how
    many modes a lightly damped structure needs, for frequencies up to the `band`.
    """
    forward = [sys.B] if has_few_columns(sys.B) else None
    backward = [sys.C.H] if has_few_rows(sys.C) else None
    is_two_sided, region = bool(forward and backward), sys._region
    is_served = is_two_sided or (any_kind and (forward or backward))
    if not (is_served and sys.ninputs and sys.noutputs):
        return None
    tol, passing = _TOLERANCES[is_two_sided]
    widest: list[tuple[Reduced, float]] = []

    def by_residuals(small: MLTISystem, reduction: Reduction) -> tuple[Reduced, float] | None:
        B, C = _few(small.B), _few(small.C.H)
        points = reduction.points(region)
        level = fro(Reduced(small, reduction, 0).levels(np.array([complex(region.discrete)])))
        gains = np.linalg.norm(C.conj().T @ resolvents(small.A._unfolded(), B, points), axis=(1, 2))
        if gains.max() < 100 * FAINT * level and holds_states(sys.nstates) and is_two_sided:
            return None
        sides = [(B, False)] * bool(forward) + [(C, True)] * bool(backward)
        error = level * math.prod(reduction.response_defect(M, region, dual) for M, dual in sides)
        allowed = passing * max(gains.max(), FAINT * level)
        excess = (error / allowed) ** (1 / len(sides)) if error else 0.0
        excess = max(excess, excess_of_false_poles(reduction, sys.A, region))
        return Reduced(small, reduction, error + _ROUNDING * level), excess

    def solve(reduction: Reduction) -> tuple[Reduced, float] | None:
        small = reduced_system(sys, reduction)
        if not (reduction.tails and is_two_sided):
            return by_residuals(small, reduction)
        error, excess = judge(Reduced(small, reduction, 0))
        if not reduction.has_only_structures:
            # The bound leaves out the large parts of other kinds.
            if (others := by_residuals(small, reduction.without_structures)) is None:
                widest.clear()
                return None
            error, excess = error + others[0].error, max(excess, others[1])
        widest[:] = [(Reduced(small, reduction, error), excess)]
        return widest[0]

    need = Need(tol, forward, backward, band=band)
    is_last_resort = not (is_two_sided or has_dense_fallback(sys.A))
    policy = Policy(
        any_kind=not is_two_sided,
        is_last_resort=is_last_resort,
        lenient=is_last_resort,
        ignores_blocks=any_kind,
    )
    found = solve_reduced(sys.A, region, need, solve, policy)
    return _at_widest(sys, *widest[0]) if found is None and widest else found


def on_fewest_states(sys: MLTISystem, any_kind: bool = False) -> MLTISystem:
    """The reduced system if there is one, and else `sys`."""
    found = through_reduction(sys, any_kind)
    return sys if found is None else found.small
