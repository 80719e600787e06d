"""Riccati equations with few inputs, solved densely on a reduction.

The solution lies in what the adjoint reaches from the weight. A multiple of the identity in the
weight sends back every state that the inputs reach, so those count as well.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from mltisys._checks import Array
from mltisys.equations.linear.on_demand import need_of_weight
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.projection import cost_of, solve_small
from mltisys.equations.riccati.results import Solution
from mltisys.equations.riccati.widening import Attempt, accuracy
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
#: On a lightly damped structure, a small residual is more than so many times the error.
_RINGING = 20
#: If the widest reduction leaves more than the first error, that is said, and the second refused.
_ROUGH, _USELESS = 1e-4, 1.0


def _restricted(problem: Problem, small: Reduction) -> Problem:
    Q, region = small.weight(problem.Q), problem.region
    if problem.R is None:
        return Problem(small.A, small.weight(problem.actuator, dual=True), Q, region)
    S = None if problem.S is None else small.rows(problem.S.H).H
    return Problem(small.A, small.columns(problem.actuator), Q, region, problem.R, S)


def _attempt(problem: Problem, small: Reduction, found: Solution) -> Attempt:
    """The solution `found` on `small`, with the residual that it leaves."""
    X = found.X._unfolded()
    rows = X[:, :0] if problem.R is None else adj(found.gain._unfolded())
    defects = small.square_defect(X, dual=True), small.defect(unit_columns(rows)[0], dual=True)
    return Attempt(small, X, rows, max(defects))


def _gain(problem: Problem, small: Reduction, rows: Array) -> PairedTensor:
    columns = small.lift(rows, dual=True)
    return from_factored(columns, problem.A.row_shape, problem.actuator.col_shape).H


def _lifted(problem: Problem, attempt: Attempt, found: Solution, error: float) -> Solution:
    small = attempt.small
    X = small.lift_square(found.X, dual=True)
    gain = X if problem.R is None else _gain(problem, small, attempt.rows)
    loop = add(problem.A, -multiply(problem.actuator, gain))
    return Solution(X, gain, loop, error, found.history, small.method, problem.region, error)


def _with_full_weight(
    problem: Problem, small: Reduction, inner: Problem, found: Solution, least: float
) -> Solution:
    rows = adj(found.gain._unfolded())
    reached = small.response_defect(inner.actuator._unfolded(), problem.region) / 10
    # What a full weight sends back adds up along the way, to several times the defect.
    returned = 5 * small.defect(unit_columns(rows)[0], dual=True)
    error = max(reached, returned, least)
    return cost_of(problem, _gain(problem, small, rows), error, found.history, small.method)


class _Climb:
    """The solutions on ever wider reductions of a structure. Only the last is ever lifted."""

    def __init__(self, problem: Problem, allowed: float) -> None:
        self.problem, self.allowed = problem, allowed
        self.last: tuple[Attempt, Solution] | None = None
        #: Why the equation on the latest reduction has no solution, if it has none.
        self.failure: NoSolutionError | None = None
        self._narrower: Attempt | None = None
        self._in_energy = self._in_entries = math.inf

    def excess(self, attempt: Attempt, found: Solution, least: float) -> float:
        """Record an `attempt`, and return its error as a multiple of what is allowed."""
        if self.last is not None and self.last[0].small.size < attempt.small.size:
            self._narrower = self.last[0]
        self.last, self.failure = (attempt, found), None
        extrapolated, amplification = accuracy(attempt, self._narrower)
        self._in_energy = max(min(attempt.residual, extrapolated), least)
        self._in_entries = amplification * self._in_energy
        if self._narrower is None and attempt.small.can_widen:
            # It takes two widths to measure the error of the entries.
            return math.inf
        return max(min(attempt.residual / _RINGING, extrapolated), least / _RINGING) / self.allowed

    def solution(self) -> Solution:
        """The last one, whether it has passed or not: no Krylov method would do better."""
        if self.failure is not None:
            raise self.failure
        assert self.last is not None
        problem, error = self.problem, self._in_energy
        found = replace(_lifted(problem, *self.last, self._in_entries), residual=error)
        assert isinstance(found.loop, PairedTensor)
        cause = f"the gain acts on too many lightly damped modes, and may be off by {error:.0e}"
        is_rough = error > max(_ROUGH, _RINGING * self.allowed)
        if is_rough and (has_dense_fallback(problem.A) or not error < _USELESS):
            raise ConvergenceError(f"{cause}. Design on balred or modal_reduction", found.X)
        if unstable_poles(found.loop, problem.region).size:
            raise ConvergenceError(f"{cause}; it does not stabilize the plant", found.X)
        if is_rough:
            warn(f"{cause}; it does stabilize the plant")
        return found


def reduced_riccati(
    problem: Problem, tol: float | None, maxiter: int | None, policy: Policy = AUTOMATIC
) -> Solution | None:
    """Solve on a cheap reduction, or return None if there is none."""
    B, allowed = problem.actuator, _ERROR_PER_TOL * (tol or _TOLERANCE)
    if (need := need_of_weight(problem.Q, B, allowed / 10)) is None:
        return None
    is_thin = is_low_rank(B) and not need.weighs_all if problem.R is None else has_few_columns(B)
    if not is_thin:
        return None
    if problem.S is not None:
        need = replace(need, backward=[*(need.backward or ()), problem.S])
    climb = _Climb(problem, allowed)

    def solve(small: Reduction) -> tuple[Solution, float]:
        inner = _restricted(problem, small)
        try:
            found = solve_small(problem, small, partial(solve_dense, inner, "auto", maxiter, None))
        except NoSolutionError as failure:
            if small.tails:
                climb.last, climb.failure = None, failure if small.margin else None
            raise
        least = max(found.error, need.tol)
        if need.weighs_all:
            solution = _with_full_weight(problem, small, inner, found, least)
            return solution, solution.error / allowed
        attempt = _attempt(problem, small, found)
        if small.tails:
            return found, climb.excess(attempt, found, least)
        error = max(attempt.residual, least)
        return _lifted(problem, attempt, found, error), error / allowed

    solution = solve_reduced(problem.A, problem.region, need, solve, policy)
    return climb.solution() if climb.last or climb.failure else solution
