"""Riccati equations with few inputs, solved densely on a reduction.

The solution lies in what the adjoint reaches from the weight. A multiple of the identity in the
weight sends back every state that the inputs reach, so those count as well.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from mltisys.equations.linear.on_demand import need_of_weight
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.projection import cost_of, solve_small
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, NoSolutionError, warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import unit_columns
from mltisys.projection.plan import AUTOMATIC, Policy, solve_reduced
from mltisys.projection.poles import unstable_poles
from mltisys.projection.reduction import Reduction
from mltisys.projection.routes import has_dense_fallback
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import from_factored, is_low_rank
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.thin import has_few_columns

#: The relative error that is allowed, as a multiple of the residual `tol` that a user asks for.
_ERROR_PER_TOL, _TOLERANCE = 500, 1e-10
#: On a lightly damped structure the estimate is more than so many times the error.
_RINGING = 20
#: If the widest reduction leaves more than the first error, that is said, and the second refused.
_ROUGH, _USELESS = 1e-4, 1.0


def _restricted(problem: Problem, small: Reduction) -> Problem:
    Q, region = small.weight(problem.Q), problem.region
    if problem.R is None:
        return Problem(small.A, small.weight(problem.actuator, dual=True), Q, region)
    S = None if problem.S is None else small.rows(problem.S.H).H
    return Problem(small.A, small.columns(problem.actuator), Q, region, problem.R, S)


def _at_widest(problem: Problem, last: Solution | NoSolutionError) -> Solution:
    """Where the widest reduction of a structure falls short, no Krylov method does better."""
    if isinstance(last, NoSolutionError):
        raise last
    assert isinstance(last.loop, PairedTensor)
    cause = f"the gain acts on too many lightly damped modes, and may be off by {last.error:.0e}"
    is_rough = last.error > _ROUGH
    if is_rough and (has_dense_fallback(problem.A) or not last.error < _USELESS):
        raise ConvergenceError(f"{cause}. Design on balred or modal_reduction", last.X)
    if unstable_poles(last.loop, problem.region).size:
        raise ConvergenceError(f"{cause}; it does not stabilize the plant", last.X)
    if is_rough:
        warn(f"{cause}; it does stabilize the plant")
    return last


def reduced_riccati(
    problem: Problem, tol: float | None, maxiter: int | None, policy: Policy = AUTOMATIC
) -> Solution | None:
    """Solve on a cheap reduction, or return None if there is none."""
    A, B, region, shape = problem.A, problem.actuator, problem.region, problem.A.row_shape
    allowed, has_few_inputs = _ERROR_PER_TOL * (tol or _TOLERANCE), has_few_columns(B)
    if (need := need_of_weight(problem.Q, B, allowed / 10)) is None:
        return None
    if not (has_few_inputs if problem.R is not None else is_low_rank(B) and not need.weighs_all):
        return None
    if problem.S is not None:
        need = replace(need, backward=[*(need.backward or ()), problem.S])

    widest: list[Solution | NoSolutionError] = []

    def solve(small: Reduction) -> tuple[Solution, float]:
        inner = _restricted(problem, small)
        try:
            found = solve_small(problem, small, partial(solve_dense, inner, "auto", maxiter, None))
        except NoSolutionError as failure:
            widest[:] = [failure] if small.tails and small.margin else []
            raise
        if need.weighs_all:
            error = small.response_defect(inner.actuator._unfolded(), region) / 10
        else:
            error = small.square_defect(found.X._unfolded(), dual=True)
        X = gain = small.lift_square(found.X, dual=True)
        if problem.R is not None:
            rows = adj(found.gain._unfolded())
            # What a full weight sends back adds up along the way, to several times the defect.
            factor = 5 if need.weighs_all else 1
            error = max(error, factor * small.defect(unit_columns(rows)[0], dual=True))
            gain = from_factored(small.lift(rows, dual=True), shape, B.col_shape).H
        error, loop = max(error, found.error, need.tol), add(A, -multiply(B, gain))
        if need.weighs_all:
            return cost_of(problem, gain, error, found.history, small.method), error / allowed
        solution = Solution(X, gain, loop, error, found.history, small.method, region, error)
        widest[:] = [solution] if small.tails else []
        return solution, error / (_RINGING * allowed if small.tails else allowed)

    found = solve_reduced(A, region, need, solve, policy)
    return _at_widest(problem, widest[0]) if found is None and widest else found
