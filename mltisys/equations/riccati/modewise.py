"""Riccati equations of a Kronecker sum with few inputs, in a basis per axis.

The solution lies in what the adjoint reaches from the weight. A multiple of the identity in the
weight sends back every state that the inputs reach, so those count as well.
"""

from dataclasses import replace

import numpy as np

from mltisys.equations.riccati.diagnosis import unreached
from mltisys.equations.riccati.low_rank import low_rank_riccati
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.projection import cost_of, projected_riccati
from mltisys.equations.riccati.results import Solution
from mltisys.kernels.blas import adj
from mltisys.projection.modewise.modes import hidden_by_axes
from mltisys.projection.modewise.reduction import Reduction, by_axes, plant_of, split_weight
from mltisys.projection.poles import stability
from mltisys.spectra.hidden_modes import conjugated
from mltisys.tensors.base import MAX_RANK
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import is_low_rank
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.forms.tucker import from_factored


def _small_problem(problem: Problem, small: Reduction) -> Problem:
    if problem.R is None:
        return Problem(small.A, small.both(problem.actuator), small.both(problem.Q), problem.region)
    S = small.columns(problem.S) if problem.S is not None and problem.has_cross_term else None
    return Problem(
        small.A,
        small.columns(problem.actuator),
        small.both(problem.Q),
        problem.region,
        problem.R,
        S,
    )


def modewise_riccati(
    problem: Problem, tol: float | None, maxiter: int | None, forced: bool = False
) -> Solution | None:
    """Solve in a basis per axis, or return None if that does not apply or would not pay."""
    A, B, region, shape = problem.A, problem.actuator, problem.region, problem.A.row_shape
    if (plant := plant_of(A, region, forced)) is None or (
        weight := split_weight(problem.Q)
    ) is None:
        return None
    (full, terms), few = weight, B._size[1] <= MAX_RANK
    if not (few if problem.R is not None else not full and is_low_rank(B)):
        return None
    if few and stability(A, region)[0].size and (modes := hidden_by_axes(A.H, B.H, region)):
        raise unreached(conjugated(modes))
    allowed = 1e3 * (tol or 1e-10)

    def job(small: Reduction) -> tuple[Solution, float] | None:
        if not small.A._size[0]:
            return None
        inner = _small_problem(problem, small)
        found = (None if full else low_rank_riccati(inner, False, tol, maxiter)) or (
            projected_riccati(inner, tol, maxiter) if few else None
        )
        if found is None:
            return None
        if (factors := found.X._low_rank()) is not None:
            error, X = small.defect(factors[0], dual=True), small.lifted_square(found.X, shape)
            if problem.R is None:
                loop = add(A, -multiply(B, X))
                found = replace(found, method="modewise", error=max(found.error, error))
                return replace(found, X=X, gain=X, loop=loop), error / allowed
        else:
            ports = inner.actuator if full else dense(small.spanning(terms))
            error = small.response_defect(ports, region, dual=not full) / 10
        rows = adj(found.gain._unfolded())
        lengths = np.linalg.norm(rows, axis=0)
        error = max(error, small.defect(rows / np.where(lengths > 0, lengths, 1), dual=True))
        gain = from_factored(small.lifted(rows), shape, B.col_shape).H
        residual = max(found.residual, error)
        if factors is None:
            return cost_of(problem, gain, residual, found.history, "modewise"), error / allowed
        loop = add(A, -multiply(B, gain))
        solution = Solution(
            X,
            gain,
            loop,
            residual,
            found.history,
            "modewise",
            problem.region,
            max(found.error, error),
        )
        return solution, error / allowed

    crossed = [problem.S] if problem.S is not None else []
    ends = [B] * full, [*terms, *crossed] or [0 * B]
    return by_axes(plant, job, *ends, tol=allowed / 8, carry=full, forced=forced)
