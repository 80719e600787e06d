"""Large Riccati equations with few inputs and any weight, continuous or discrete.

The closed loop keeps the inputs' effect within what they reach, so the equation on a reduction V
for them has the right gain there. A tall Sylvester equation then gives ``X V``, and with it the
gain on the whole state. The weight is only ever applied.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mltisys._checks import Array
from mltisys.equations.linear.on_demand import LyapunovSolution, cost_times
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.diagnosis import marginal, unreached, unweighted
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.blas import adj, hermitian_part, is_regular
from mltisys.kernels.columns import times
from mltisys.kernels.lu import equilibrated_solver
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.observability import hidden_modes
from mltisys.projection.plan import ANY_PLANT, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.spectra.hidden_modes import conjugated
from mltisys.spectra.stability import classify, not_stable
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank, is_zero
from mltisys.tensors.forms.product import applied, linked, multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import square_root
from mltisys.tensors.thin import few_columns, has_few_columns

_TOLERANCE = 1e-9
#: The errors of the states are rough, and the cost smooths them: the gain's error is at most a
#: tenth of theirs, and usually a fiftieth, which the first reduction counts on.
_LEAST_SMOOTHING, _USUAL_SMOOTHING = 10, 50
#: The errors of a reduction cannot move a pole by this share of the plant's slowest rate.
_CLEARLY_MOVED = 1e-3


def solve_small(problem: Problem, small: Reduction, solve: Callable[[], Solution]) -> Solution:
    """`solve` the equation on `small`, unless the inputs miss a mode that is not stable.

    The small equation cannot tell such a mode from one that they reach weakly, so that is decided
    on the plant. Only integrators that the gain has moved well away are spared this search.
    """
    A, B, region = problem.A, problem.actuator, problem.region
    unstable = not_stable(small.A._unfolded(), region)
    if not (unstable.size and has_few_columns(B)):
        return solve()
    clear, found = _CLEARLY_MOVED * small.rates[0], None
    if region.excess(unstable).max() < _CLEARLY_MOVED * clear:
        with suppress(ConvergenceError, NoSolutionError):
            found = solve()
    if found is not None and region.excess(np.asarray(found.loop)).max() < -clear:
        return found
    if modes := hidden_modes(A.H, B.H, region):
        raise unreached(conjugated(modes))
    return solve() if found is None else found


def _require_weighted(problem: Problem, small: Reduction) -> None:
    """Refuse marginal modes that cost nothing; the small equation would see them through noise."""
    if classify(small.A._unfolded(), problem.region, small.noise)[1].any():
        require_weighted(problem)


def require_weighted(problem: Problem) -> None:
    """Refuse marginal modes of the plant that cost nothing."""
    A, Q, region = problem.A, problem.Q, problem.region
    if problem.R is not None and problem.S is not None and problem.has_cross_term:
        if not is_regular(R := problem.R._unfolded()):
            return
        cross = multiply(dense(-np.linalg.inv(R)), problem.S.H)
        A, Q = add(A, multiply(problem.actuator, cross)), add(Q, multiply(problem.S, cross))
    if modes := marginal(hidden_modes(A, Q, region), region):
        raise unweighted(modes, region)


def _gain(problem: Problem, small: Reduction, B: Array, R: Array) -> tuple[Array, float]:
    """The gain on the whole state, and its relative error."""
    region, shape, V = problem.region, problem.A.row_shape, small.V._unfolded()
    S = problem.S._unfolded() if problem.S and problem.has_cross_term else 0 * B
    weighted, drives = applied(problem.Q, V), small.columns(dense(B, shape))._unfolded()
    Q, cross = hermitian_part(adj(V) @ weighted), adj(V) @ S
    inner = Problem(small.A, dense(drives), dense(Q), region, dense(R), dense(cross))
    solve = partial(solve_dense, inner, "auto", None, None, diagnose=False)
    k = solve_small(replace(problem, actuator=dense(B, shape)), small, solve).gain._unfolded()
    A, adjoint, weighted = small.A._unfolded(), problem.A.H, weighted - times(S, k)
    if not_stable(A, region, small.noise).size:
        # The loop may mirror an unstable pole, so the equation is written for the loop itself.
        rows = small.lift(adj(k), dual=True).expanded()
        adjoint = add(adjoint, LowRank(shape, shape, rows, -np.eye(len(R)), B))
        weighted = weighted + times(rows, R @ k - adj(cross))
    loop = A - drives @ k
    XB = cost_times(adjoint, loop, weighted, drives, region)
    if region.discrete:
        R, XB = R + hermitian_part(adj(B) @ XB), problem.A.H._apply(XB)
    K = equilibrated_solver(R, 0)(adj(XB + S))
    # The two gains are compared by their action on the loop, and each input counts by its cost.
    units = np.sqrt(np.abs(np.diagonal(R)))[:, None]
    states = resolvents(loop, drives, small.points(region))
    actions = units * (K @ V) @ states
    mismatch = np.abs(actions - units * k @ states).max() / (np.abs(actions).max() or 1.0)
    # What an input has just added to a sampled state is in the basis, and has no error yet.
    moved = A @ states if region.discrete else states
    return K, max(float(mismatch), small.defect(np.hstack(list(moved))) / _LEAST_SMOOTHING)


def few_inputs(problem: Problem) -> tuple[Array, Array] | None:
    """B and R as matrices, unless there are many inputs."""
    if problem.R is None:
        B = square_root(problem.actuator, expand=False)
        return None if B is None else (B, np.eye(B.shape[1]))
    B = few_columns(problem.actuator)
    return None if B is None else (B, hermitian_part(problem.R._unfolded()))


def projected_riccati(problem: Problem, tol: float | None, maxiter: int | None) -> Solution | None:
    """Solve by projection, or return None if there are many inputs."""
    if (inputs := few_inputs(problem)) is None:
        return None
    B, R = inputs
    tol = tol or _TOLERANCE
    need = Need(tol, [dense(B, problem.A.row_shape)], maxiter=maxiter, smoothing=_USUAL_SMOOTHING)

    def solve(small: Reduction) -> tuple[Solution, float]:
        _require_weighted(problem, small)
        K, error = _gain(problem, small, B, R) if small.size else (0 * adj(B), 0.0)
        error = max(error, tol)
        solution = solution_from_gain(problem, B, K, error, [error], "projection")
        return solution, error / max(100 * tol, 1e-7)

    return solve_reduced(problem.A, problem.region, need, solve, ANY_PLANT)


def solution_from_gain(
    problem: Problem, B: Array, K: Array, error: float, history: Sequence[float], method: str
) -> Solution:
    """`cost_of` a matrix K, which goes with the B of `few_inputs`."""
    shape = problem.A.row_shape
    if problem.R is not None:
        gain = dense(K, problem.actuator.col_shape, shape)
        return cost_of(problem, gain, error, history, method)
    factored = replace(problem, actuator=dense(B, shape))
    found = cost_of(factored, dense(K, None, shape), error, history, method)
    return replace(found, gain=found.X)


def loop_and_weight(problem: Problem, gain: PairedTensor) -> tuple[PairedTensor, PairedTensor]:
    """The dynamics under a `gain`, and the weight that their state has in the cost."""
    if is_zero(gain):
        return problem.A, problem.Q
    R = problem.R or Identity(gain.row_shape, gain.row_shape)
    loop = add(problem.A, -linked(problem.actuator, gain))
    weight = add(problem.Q, linked(gain.H, multiply(R, gain)))
    if problem.S is not None and problem.has_cross_term:
        cross = linked(problem.S, gain)
        weight = add(weight, -add(cross, cross.H))
    return loop, weight


def cost_of(
    problem: Problem, gain: PairedTensor, error: float, history: Sequence[float], method: str
) -> Solution:
    """The solution that goes with a `gain`: its cost, which feels its error to second order."""
    shape, (loop, weight) = problem.A.row_shape, loop_and_weight(problem, gain)
    X = LyapunovSolution(shape, shape, loop, weight, problem.region.discrete, True)
    return Solution(X, gain, loop, error, tuple(history), method, problem.region, error)
