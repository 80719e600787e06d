"""The dense path: balance, find a stabilizing solution, refine it, or say why there is none."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mltisys._checks import Array
from mltisys.equations.riccati.dense.doubling import doubling
from mltisys.equations.riccati.dense.mixed import in_mixed_precision
from mltisys.equations.riccati.dense.refine import Refined, refine
from mltisys.equations.riccati.dense.schur import ordered_qz, ordered_schur
from mltisys.equations.riccati.diagnosis import explain, structural_fault
from mltisys.equations.riccati.problem import DenseProblem, Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, warn
from mltisys.kernels.columns import fro
from mltisys.projection.routes import dense_work
from mltisys.spectra.constraints import independent
from mltisys.spectra.stability import eigenvalues, not_stable
from mltisys.tensors.forms.dense import dense

#: Refinement that leaves an error below this has found all the digits that there are.
_EXACT = 1e-13
#: Above this relative error the caller is warned, and above this residual the solution is refused.
_DOUBTFUL, _RESIDUAL = 1e-8, 1e-6
#: Each doubling squares the slowest pole, so this many resolve any that float64 can.
_DOUBLINGS = 60


def _is_suspect(problem: DenseProblem, found: Refined) -> bool:
    """Whether rounding errors alone could have made this solution exist."""
    if found.margin < 1e-5 or found.error > 1e-12:
        return True
    if not problem.is_regular:
        return False
    A, G, Q = problem.standard
    return fro(G) * fro(found.X) > 1e10 * (fro(A) + np.sqrt(fro(G) * fro(Q)))


def _best(problem: DenseProblem, method: str, maxiter: int | None) -> tuple[Refined, str] | None:
    """The most accurate solution that a method leads to, and that method's name."""
    if method != "schur" and maxiter is None and (mild := in_mixed_precision(problem)):
        return mild, "doubling"
    starts: list[tuple[str, Callable[[DenseProblem], Array]]] = []
    if method != "schur":
        starts.append(("doubling", partial(doubling, maxiter=maxiter or _DOUBLINGS)))
    if not problem.region.discrete:
        starts.append(("schur", ordered_schur))
    found = []
    for name, start in [*starts, ("schur", ordered_qz)]:
        try:
            # SciPy reports an overflow in its input as a ValueError.
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
                found.append((refine(problem, start(problem)), name))
        except ConvergenceError:
            if maxiter is not None and method == "doubling":
                raise
        if found and found[-1][0].error <= _EXACT:
            break
    return min(found, key=lambda pair: pair[0].error, default=None)


def as_solution(problem: Problem, matrices: DenseProblem, found: Refined, method: str) -> Solution:
    """Fold a dense answer back into the caller's tensors."""
    shape = problem.A.row_shape
    X = gain = dense(matrices.original(found.X), shape, shape)
    if problem.R is not None:
        gain = dense(matrices.gain(found.X) / matrices.scale, problem.actuator.col_shape, shape)
    poles = found.poles
    if (free := independent(problem.A, "the closed-loop poles")) is not None:
        poles = eigenvalues(free.A - free.W @ problem.actuator._apply(gain._apply(free.V)))
    return Solution(
        X, gain, poles, found.residual, found.history, method, problem.region, found.error
    )


def solve_dense(
    problem: Problem, method: str, maxiter: int | None, tol: float | None, diagnose: bool = True
) -> Solution:
    """Solve by doubling or ordered Schur, whichever first gives an accurate solution.

    Without `diagnose`, the caller has ruled out hidden modes.
    """
    plain = problem.unfolded()
    if not plain.A.size:
        empty = Refined(plain.A, np.zeros(0, complex), 0.0, (), 0.0, 1.0)
        return as_solution(problem, plain, empty, "schur")
    cost = 300 if method == "schur" else 100
    with dense_work("the dense Riccati solver", problem.A, cost, data=problem.actuator):
        return _solved(problem, plain, method, maxiter, tol, diagnose)


def _solved(
    problem: Problem,
    plain: DenseProblem,
    method: str,
    maxiter: int | None,
    tol: float | None,
    diagnose: bool,
) -> Solution:
    with np.errstate(all="ignore"):
        matrices = plain.balanced()
    try:
        best = _best(matrices, method, maxiter)
    except ConvergenceError as error:
        error.iterate = dense(
            matrices.original(error.iterate), problem.A.row_shape, problem.A.row_shape
        )
        raise
    if best is None:
        if diagnose and (fault := structural_fault(plain)) is not None:
            raise fault
        # Balancing suits nearly every equation; the exceptions are worth three more tries.
        balanced = matrices
        for matrices in (balanced.for_weak_reach(), balanced.for_expensive_control(), plain):
            if (best := _best(matrices, method, None)) is not None:
                break
        else:
            raise explain(balanced)
    found, name = best
    if diagnose and _is_suspect(matrices, found) and (fault := structural_fault(plain)) is not None:
        raise fault
    solution = as_solution(problem, matrices, found, name)
    # Rounding an accurate but huge X can leave a large residual; that alone is no failure.
    allowed = tol or _RESIDUAL
    if found.residual > allowed and (tol or found.error > _DOUBTFUL):
        raise ConvergenceError(
            f"the relative residual stalled at {found.residual:.1e}, above {allowed:.1e}",
            solution.X,
            found.history,
        )
    if found.error > _DOUBTFUL:
        warn(
            f"the Riccati equation is ill-conditioned: expect a relative error of {found.error:.0e}"
        )
    return solution


def stabilizing(problem: DenseProblem, thorough: bool) -> tuple[Array, Array, float]:
    """X, its gain and the margin of its poles, for one of many equations that may have no solution.

    It then raises LinAlgError, without a diagnosis; unless `thorough`, after one method only.
    """
    plain = np.zeros_like(problem.Q)
    if not (problem.Q.any() or not_stable(problem.A, problem.region).size):
        return plain, problem.gain(plain), 1.0
    matrices = problem.balanced()
    if thorough:
        if (best := _best(matrices, "auto", None)) is None:
            raise np.linalg.LinAlgError("no stabilizing solution")
        found = best[0]
    else:
        try:
            found = refine(matrices, ordered_schur(matrices))
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    return matrices.original(found.X), matrices.gain(found.X) / matrices.scale, found.margin
