"""The paper's Newton method: one Lyapunov tensor equation per step."""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._progress import progress
from mltisys.equations.linear.bicg import bicg
from mltisys.equations.riccati.dense.refine import Refined, closed_loop_form, refine
from mltisys.equations.riccati.dense.solve import as_solution, solve_dense
from mltisys.equations.riccati.diagnosis import structural_fault
from mltisys.equations.riccati.problem import DenseProblem, Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, listing
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.kernels.triangular import SchurForm
from mltisys.linalg import unvec, vec
from mltisys.spectra.stability import not_stable
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.sum import Sum
from mltisys.tensors.product_operands import join_kron

INNER_SOLVERS = ("direct", "bicg", "vec-bicg")


def _direct(loop: PairedTensor, residual: Array, tolerance: float) -> Array:
    return SchurForm(adj(loop._unfolded())).lyapunov(residual)


def _tensor_bicg(loop: PairedTensor, residual: Array, tolerance: float) -> Array:
    """BiCG on ``loop^H E + E loop = -residual``."""
    transposed = loop.H
    return bicg(
        lambda E: transposed._apply(E) + adj(transposed._apply(adj(E))),
        lambda E: loop._apply(E) + adj(loop._apply(adj(E))),
        -residual,
        tolerance,
    )


def _vec_bicg(loop: PairedTensor, residual: Array, tolerance: float) -> Array:
    """BiCG on ``(I x loop^H + loop^T x I) Vec(E) = -Vec(residual)``, never formed."""
    shape = loop.row_shape
    identity = Identity(shape, shape)
    terms = join_kron((identity, loop.H)), join_kron((loop.T, identity))
    Z = Sum(terms[0].row_shape, terms[0].col_shape, terms)
    target = vec(dense(-residual, shape, shape)).reshape(-1, 1, order="F")
    return unvec(bicg(Z._apply, Z.H._apply, target, tolerance)[:, 0], shape).unfold()


def _stabilizing_start(problem: Problem, matrices: DenseProblem) -> Array:
    """Zero for a stable A; else Bass's construction on the modes that are not stable."""
    A, G, Q = matrices.standard
    if not not_stable(A, problem.region).size:
        return np.zeros_like(A)
    size = (fro(A) + np.sqrt(fro(G) * fro(Q))) / np.sqrt(len(A))
    try:
        T, U, k = linalg.schur(adj(A), sort=lambda re, im=0: np.real(re) > -1e-6 * size)
        W, shifted = U[:, :k], adj(T[:k, :k]) + 0.1 * size * np.eye(k)
        gramian = SchurForm(-shifted).lyapunov(hermitian_part(adj(W) @ G @ W))
        with np.errstate(all="ignore"):
            start = hermitian_part(W @ np.linalg.solve(gramian, adj(W)))
            closed_loop_form(matrices, start)
            if np.linalg.cond(gramian) < 1e8 and np.linalg.eigvalsh(G)[0] >= -1e-12 * fro(G):
                return start
    except np.linalg.LinAlgError:
        pass
    # Many unstable modes or an indefinite G defeat it. This also explains a hopeless equation.
    return solve_dense(problem, "schur", None, None).X.unfold()


def _coefficients(problem: Problem, matrices: DenseProblem) -> tuple[PairedTensor, PairedTensor]:
    """A and G with their structure, where they were given as such."""
    if problem.R is None:
        return problem.A, problem.actuator
    shape = problem.A.row_shape
    A, G, _ = matrices.standard
    return dense(A, shape, shape) if problem.has_cross_term else problem.A, dense(G, shape, shape)


def newton(
    problem: Problem, inner: str, initial: PairedTensor | None, tol: float | None, maxiter: int
) -> Solution:
    """Iterate until the residual's Frobenius norm is below `tol`, or at the rounding level."""
    matrices, shape = problem.unfolded(), problem.A.row_shape
    if not matrices.A.size:
        return solve_dense(problem, "schur", None, None)
    if initial is None:
        E = _stabilizing_start(problem, matrices)
    else:
        E = hermitian_part(initial._unfolded()).astype(np.result_type(initial.dtype, problem.dtype))
        if (unstable := not_stable(matrices.closed_loop(E), problem.region)).size:
            raise ValueError(
                "initial must be stabilizing, but leaves the closed loop with poles at "
                f"{listing(unstable)}; leave it out and a stabilizing start is found"
            )
    A, G = _coefficients(problem, matrices)
    solver = {"direct": _direct, "bicg": _tensor_bicg, "vec-bicg": _vec_bicg}[inner]
    residual, size = matrices.residual(E, depth=1)
    history: list[float] = []

    def failure(reason: str) -> Exception:
        reached = f" at a residual of {history[-1]:.3e}" if history else ""
        message = f"Newton's method stopped{reached} after {len(history)} steps: {reason}"
        return structural_fault(matrices) or ConvergenceError(
            message, dense(E, shape, shape), history
        )

    with progress("Newton") as bar, np.errstate(all="ignore"):
        for _ in range(maxiter):
            loop = Sum(shape, shape, (A, Product(shape, shape, -G, dense(E, shape, shape))))
            try:
                step = hermitian_part(solver(loop, residual, 1e-11 * fro(residual)))
            except ConvergenceError as error:
                raise failure(str(error)) from error
            if not np.isfinite(step).all():
                raise failure("it diverges, so there may be no stabilizing solution")
            E = E + step
            residual, size = matrices.residual(E, depth=1)
            history.append(fro(residual))
            bar.update()
            settled = fro(step) <= 1e-10 * fro(E)
            if history[-1] < tol if tol else settled or history[-1] <= EPS * size:
                break
            if settled and len(history) > 1 and history[-1] >= history[-2]:
                raise failure(f"rounding errors keep it above tol={tol:.1e}")
        else:
            raise failure("raise maxiter or tol, or give a better initial")
        try:
            # Near a marginal solution the loop is stable at every step but not in the limit.
            limit = refine(matrices, E)
            poles = closed_loop_form(matrices, E)[0].eigenvalues.conj()
        except np.linalg.LinAlgError as error:
            raise failure("it does not approach a stabilizing solution") from error
    if limit.margin < 1e-5 and (fault := structural_fault(matrices)) is not None:
        raise fault
    left = fro(matrices.original(E - limit.X)) / (fro(matrices.original(limit.X)) or 1.0)
    relative = history[-1] / (size or 1.0)
    found = Refined(E, poles, relative, tuple(history), left + limit.error, limit.margin)
    return as_solution(problem, matrices, found, "newton")
