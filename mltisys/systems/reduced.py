"""A system on a reduction, for what depends on its inputs and outputs alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.kernels.columns import fro, triangle
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.poles import excess_of_false_poles
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import has_dense_fallback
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

    def levels(self, points: Array) -> Array:
        """What each channel would be at the `points` if nothing cancelled within a large part."""
        small, reduction = self.small, self.reduction
        points = reduction.beside(points, small._region)
        reached = reduction.responses(_few(small.B), points)[1]
        seen = reduction.responses(_few(small.C.H), points, dual=True)[1]
        return np.einsum(
            "pki,pkj,k->ijk", seen, reached, np.abs(points - bool(small.dt)) + reduction.rates[0]
        )


def _few(columns: PairedTensor) -> Array:
    """The `columns`, or if they are many, fewer with the same Gram matrix."""
    if has_few_columns(columns):
        return columns._unfolded()
    thin = columns if columns._sides() is None else in_bases(columns)
    return triangle(thin._unfolded().conj().T).conj().T


def through_reduction(sys: MLTISystem, any_kind: bool = False) -> Reduced | None:
    """The reduced system; None if another route is the better one.

    With few inputs and few outputs the reduction serves both, so that their errors multiply. With
    many on one side it serves the other, and may be of `any_kind`.
    """
    forward = [sys.B] if has_few_columns(sys.B) else None
    backward = [sys.C.H] if has_few_rows(sys.C) else None
    is_two_sided, region = bool(forward and backward), sys._region
    is_served = is_two_sided or (any_kind and (forward or backward))
    if not (is_served and sys.ninputs and sys.noutputs):
        return None
    tol, passing = _TOLERANCES[is_two_sided]

    def solve(reduction: Reduction) -> tuple[Reduced, float] | None:
        small = reduced_system(sys, reduction)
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

    need = Need(tol, forward, backward)
    is_last_resort = not (is_two_sided or has_dense_fallback(sys.A))
    policy = Policy(
        any_kind=not is_two_sided, is_last_resort=is_last_resort, lenient=is_last_resort
    )
    return solve_reduced(sys.A, region, need, solve, policy)


def on_fewest_states(sys: MLTISystem, any_kind: bool = False) -> MLTISystem:
    """The reduced system if there is one, and else `sys`."""
    found = through_reduction(sys, any_kind)
    return sys if found is None else found.small
