"""Large continuous Riccati equations whose constant term has low rank."""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.equations.radi import MAX_STEPS, Radi, checked_residual, iterate
from mltisys.equations.riccati.diagnosis import marginal, unreached, unweighted
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.kernels.triangular import SchurForm
from mltisys.projection.known import Stability, known
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.observability import hidden_modes
from mltisys.projection.scaling import scaled
from mltisys.spectra.hidden_modes import conjugated
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import classify, not_stable
from mltisys.spectra.subspaces import Subspace, unobserved_in
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.sum import has_wide_link
from mltisys.tensors.hermitian import square_root
from mltisys.tensors.thin import has_few_columns

_TOLERANCE = 1e-10


def _leading(subspace: Subspace, low: float, high: float) -> tuple[Array, Array]:
    """The part of an invariant subspace whose eigenvalues have real parts in a range."""
    T, U, k = linalg.schur(subspace.small, sort=lambda re, im=0: low < np.real(re) <= high)
    return subspace.basis @ U[:, :k], T[:k, :k]


def _edge(subspace: Subspace) -> float:
    """How far from the imaginary axis rounding may have put the modes that lie on it."""
    values, on_axis = classify(subspace.small, LEFT_HALF_PLANE, subspace.error)
    return 2 * np.abs(values.real[on_axis]).max(initial=0) + subspace.error


def mirroring_factor(radi: Radi, left: Subspace, offset: float = 0.0) -> Array:
    """A factor of the X whose gain mirrors the modes of `left` that lie beyond ``-offset``.

    The mirror stands at ``-offset`` too. At 0, X solves the equation without its constant term.
    """
    region = LEFT_HALF_PLANE
    # These coordinates suit the weight. The verdict on the inputs has its own, if it is in doubt.
    B = radi.B.H
    if unobserved_in(left, B, region) and (modes := hidden_modes(radi.adjoint, B, region)):
        raise unreached(conjugated(modes))
    W, T = _leading(left, -_edge(left) if offset else _edge(left), np.inf)
    if not T.size:
        return W
    reach = radi.reach(W)
    moved = -adj(T) - offset * np.eye(len(T))
    sizes, turn = np.linalg.eigh(SchurForm(moved).lyapunov(hermitian_part(reach @ adj(reach))))
    if sizes[0] <= 10 * EPS * sizes[-1]:
        values = np.linalg.eigvals(T).conj()
        raise NoSolutionError(
            "the Riccati equation has no stabilizing solution within the reach of float64: "
            f"the inputs barely reach the unstable modes at {listing(values)}",
            values,
        )
    return W @ (turn / np.sqrt(sizes))


def stabilize(radi: Radi, A: PairedTensor) -> Array:
    """Start from the X that mirrors the unstable poles, and return the marginal modes.

    That X solves the equation without its constant term, so the residual stays ``F F^H``.
    """
    region = LEFT_HALF_PLANE
    # The search for unstable modes and the iteration need much the same shifts.
    left = unstable_subspace(radi.system, radi.resolvent)
    if not not_stable(left.small, region, left.error).size:
        known(A).stability.setdefault(region, Stability(np.zeros(0, complex), left.margin))
        return radi.F[:, :0]
    if (factor := mirroring_factor(radi, left)).size:
        radi.add(factor)
    if not classify(left.small, region, left.error)[1].any():
        return radi.F[:, :0]
    right = unstable_subspace(radi.system.H)
    if modes := marginal(unobserved_in(right, dense(adj(radi.F)), region), region):
        raise unweighted(modes, region)
    return _leading(right, -_edge(left), _edge(left))[0]


def _standard_form(
    problem: Problem, expand: bool
) -> tuple[PairedTensor, Array, Array, Array, Array] | None:
    """A, B and F of the equation that RADI solves, then M and N with ``K = M (X B)^H + N``."""
    A, Q, shape = problem.A, problem.Q, problem.A.row_shape
    if problem.R is None:
        B, F = square_root(problem.actuator, expand), square_root(Q, expand)
        return None if B is None or F is None else (A, B, F, B[:0], adj(B)[:0])
    # The factor of X has some dozens of columns for each one of the weight's.
    is_thin = has_few_columns(problem.actuator) and not has_wide_link(Q)
    if not (expand or is_thin):
        return None
    R = hermitian_part(problem.R._unfolded())
    try:
        root = np.linalg.inv(np.linalg.cholesky(R))
    except np.linalg.LinAlgError:
        return None
    B = np.asfortranarray(problem.actuator._unfolded() @ adj(root))
    offset = np.zeros((len(R), 1))
    if problem.S is not None and problem.has_cross_term:
        S = problem.S._unfolded() @ adj(root)
        cancel = -np.eye(len(R))
        A, Q = A + LowRank(shape, shape, B, cancel, S), Q + LowRank(shape, shape, S, cancel, S)
        offset = adj(S @ root)
    F = square_root(Q, expand)
    return None if F is None else (A, B, F, adj(root), offset)


def low_rank_riccati(
    problem: Problem, expand: bool, tol: float | None, maxiter: int | None
) -> Solution | None:
    """Solve by RADI, or return None if the weights are not semidefinite and of low rank."""
    if problem.region.discrete or (form := _standard_form(problem, expand)) is None:
        return None
    A, B, F, mixing, offset = form
    shape, tol = A.row_shape, tol or _TOLERANCE
    system = scaled(A.H, LEFT_HALF_PLANE, F)
    F = system.inward(F)
    inputs = system.outward(B)
    radi = Radi(system, dense(inputs.view(), shape), F)
    watched = stabilize(radi, A)
    # A marginal mode is stabilized only once its own part of the residual is gone.
    watched = watched @ np.linalg.pinv(adj(F) @ watched) if watched.size else watched

    def is_done() -> bool:
        stabilized = fro(adj(radi.F) @ watched) ** 2 <= min(tol, 1e-6)
        return stabilized and radi.is_settled(100 * tol, inputs, radi.feedback)

    history = iterate(radi, tol, maxiter or MAX_STEPS, is_done)
    residual = checked_residual(radi, lambda probes: F @ (adj(F) @ probes), tol, history)
    X = gain = radi.solution
    feedback = system.outward(radi.feedback)
    if problem.R is not None:
        gain = dense(mixing @ adj(feedback) + offset, problem.actuator.col_shape, shape)
    loop = A + LowRank(shape, shape, B, -np.eye(B.shape[1]), feedback)
    return Solution(
        X,
        gain,
        loop,
        residual,
        tuple(history[1:]),
        "lowrank",
        problem.region,
        max(radi.error, residual),
    )
