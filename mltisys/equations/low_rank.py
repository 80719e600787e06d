"""Large continuous Riccati and Lyapunov equations whose constant term has low rank."""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._progress import progress
from mltisys.equations.blas import adj, hermitian_part
from mltisys.equations.diagnosis import marginal, unreached, unweighted
from mltisys.equations.problem import Problem
from mltisys.equations.radi import Radi
from mltisys.equations.results import Solution
from mltisys.equations.triangular import SchurForm
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError, listing, warn
from mltisys.linalg._hidden import conjugated
from mltisys.linalg._matrices import fro
from mltisys.linalg._predicates import hermitian_eigh
from mltisys.linalg._stability import LEFT_HALF_PLANE, classify, not_stable
from mltisys.linalg._subspace import Subspace, unobserved_in, unstable_subspace
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.dense import dense
from mltisys.tensors.low_rank import LowRank, hermitian_product

_TOLERANCE, _MAX_STEPS = 1e-10, 300


def square_root(weight: PairedTensor, expand: bool, floor: float = 0.0) -> Array | None:
    """A thin F with ``weight = F F^H``, or None if the weight is indefinite or not of low rank.

    With `expand`, a weight that is not stored as low rank is unfolded to find out. Eigenvalues
    that are rounding noise beside `floor` count as zero.
    """
    if (factors := weight._factored()) is not None:
        values, vectors = hermitian_eigh(factors)
    elif expand:
        values, vectors = np.linalg.eigh(weight._unfolded("factoring a weight of unknown rank"))
    else:
        return None
    level = max(np.abs(values).max(initial=0), floor)
    if values.min(initial=0) < -1e-12 * level:
        return None
    keep = values > 50 * EPS * level
    return np.asfortranarray(vectors[:, keep] * np.sqrt(values[keep]))


def _iterate(radi: Radi, tol: float, maxiter: int, watched: Array) -> tuple[float, list[float]]:
    """Step until the residual is small, both overall and along the `watched` marginal modes."""
    start = radi.residual
    history: list[float] = []
    # A marginal mode is stabilized only once its own part of the residual is gone.
    along = np.linalg.pinv(adj(radi.F) @ watched) if watched.size else None

    def is_done() -> bool:
        if radi.residual > tol * start:
            return False
        return along is None or fro(adj(radi.F) @ watched @ along) <= 1e-3

    with progress("low-rank solver") as bar, np.errstate(all="ignore"):
        while not is_done():
            hopeless = len(history) > max(maxiter // 3, 50) and min(history) > 1e-2 * start
            if hopeless or len(history) == maxiter or not radi.residual < 1e20 * start:
                raise ConvergenceError(
                    f"the low-rank method left a relative residual of {radi.residual / start:.1e} "
                    f"after {len(history)} steps, above {tol:.1e}. Lightly damped modes slow it "
                    "down; raise maxiter or tol",
                    hermitian_product(radi.Z, radi.adjoint.row_shape),
                    history,
                )
            radi.step()
            history.append(radi.residual)
            bar.update()
    return start, history


def _checked_residual(
    radi: Radi, F: Array, start: float, tol: float, history: list[float]
) -> float:
    """The relative residual, after checking it against the equation on a few tensors."""
    Z, A = radi.Z, radi.adjoint.H
    probes = np.random.default_rng(0).standard_normal((2, len(Z))).T

    def times_X(columns: Array) -> Array:
        return Z @ adj(adj(columns) @ Z)

    terms = (
        radi.adjoint._apply(times_X(probes)),
        times_X(A._apply(probes)),
        -radi.feedback @ (adj(radi.feedback) @ probes),
        F @ (adj(F) @ probes),
    )
    size = sum(map(fro, terms))
    measured = fro(sum(terms[1:], terms[0])) / (size or 1.0)
    if not measured <= max(100 * tol, 1e-7):
        raise ConvergenceError(
            f"rounding errors left a relative residual of {measured:.1e} in the low-rank solution",
            hermitian_product(Z, A.row_shape),
            history,
        )
    return max(radi.residual / (start or 1.0), measured)


def stable_lyapunov_factor(A: PairedTensor, F: Array, C: PairedTensor | None = None) -> Array:
    """Z with ``A Z Z^H + Z Z^H A^H + F F^H = 0``, for an A that is known to be stable.

    With `C`, it goes on until ``C Z`` is accurate too, however small a part of Z that is.
    """
    radi, tol = Radi(A, F[:, :0].copy(), F), 1e-12
    start, history = _iterate(radi, tol, _MAX_STEPS, F[:, :0])
    while C is not None and start and C._magnitude and C._size[0] <= MAX_RANK:
        share = (fro(C._apply(radi.Z)) / (C._magnitude * fro(radi.Z))) ** 2
        wanted = max(1e-9 * share, 1e-30) * start
        if radi.residual <= wanted:
            if share < 1e-23:
                warn(
                    "the outputs see so little of the inputs that the result is near rounding noise"
                )
            break
        history += _iterate(radi, max(0.5 * wanted / radi.residual, 1e-6), _MAX_STEPS, F[:, :0])[1]
    _checked_residual(radi, F, start, tol, history)
    return radi.Z


def lyapunov_factor(A: PairedTensor, F: Array) -> Array:
    """As `stable_lyapunov_factor`, after checking that A is stable."""
    _, small, error = unstable_subspace(A, LEFT_HALF_PLANE)
    values, on_axis = classify(small, LEFT_HALF_PLANE, error)
    if on_axis.any():
        message = f"A and -A.H share the eigenvalue {listing(values[on_axis])}"
        raise NoSolutionError(f"the equation has no unique solution: {message}", values[on_axis])
    if (values.real > 0).any():
        raise TooLargeError(
            "the low-rank Lyapunov solver needs a stable A, but it has the eigenvalues "
            f'{listing(values[values.real > 0])}; method="schur" takes any A that fits densely'
        )
    return stable_lyapunov_factor(A, F)


def _leading(subspace: Subspace, low: float, high: float) -> tuple[Array, Array]:
    """The part of an invariant subspace whose eigenvalues have real parts in a range."""
    T, U, k = linalg.schur(subspace.small, sort=lambda re, im=0: low < np.real(re) <= high)
    return subspace.basis @ U[:, :k], T[:k, :k]


def _stabilize(radi: Radi, A: PairedTensor) -> Array:
    """Start from the X that mirrors the unstable poles, and return the marginal modes.

    That X solves the equation without its constant term, so the residual stays ``F F^H``.
    """
    region = LEFT_HALF_PLANE
    left = unstable_subspace(radi.adjoint, region)
    if not not_stable(left.small, region, left.error).size:
        return radi.F[:, :0]
    if modes := unobserved_in(left, dense(adj(radi.B)), region):
        raise unreached(conjugated(modes))
    values, on_axis = classify(left.small, region, left.error)
    edge = 2 * np.abs(values.real[on_axis]).max(initial=0) + left.error
    W, T = _leading(left, edge, np.inf)
    if T.size:
        reach = adj(W) @ radi.B
        gramian = SchurForm(-adj(T)).lyapunov(hermitian_part(reach @ adj(reach)))
        sizes, turn = np.linalg.eigh(gramian)
        if sizes[0] <= 10 * EPS * sizes[-1]:
            raise NoSolutionError(
                "the Riccati equation has no stabilizing solution within the reach of float64: "
                f"the inputs barely reach the unstable modes at {listing(values[~on_axis].conj())}",
                values[~on_axis].conj(),
            )
        radi.add(W @ (turn / np.sqrt(sizes)))
    if not on_axis.any():
        return radi.F[:, :0]
    right = unstable_subspace(A, region)
    if modes := marginal(unobserved_in(right, dense(adj(radi.F)), region), region):
        raise unweighted(modes, region)
    return _leading(right, -edge, edge)[0]


def _standard_form(
    problem: Problem, expand: bool
) -> tuple[PairedTensor, Array, Array, Array, Array] | None:
    """A, B and F of the equation that RADI solves, then M and N with ``K = M (X B)^H + N``."""
    A, Q, shape = problem.A, problem.Q, problem.A.row_shape
    if problem.R is None:
        B, F = square_root(problem.actuator, expand), square_root(Q, expand)
        return None if B is None or F is None else (A, B, F, B[:0], adj(B)[:0])
    if not expand and problem.actuator._size[1] > MAX_RANK:
        return None
    R = hermitian_part(problem.R._unfolded())
    try:
        root = np.linalg.inv(np.linalg.cholesky(R))
    except np.linalg.LinAlgError:
        return None
    B = np.asfortranarray(problem.actuator._unfolded() @ adj(root))
    offset, floor = np.zeros((len(R), 1)), 0.0
    if problem.S is not None and problem.has_cross_term:
        S = problem.S._unfolded() @ adj(root)
        cancel = -np.eye(len(R))
        A, Q = A + LowRank(shape, shape, B, cancel, S), Q + LowRank(shape, shape, S, cancel, S)
        offset, floor = adj(S @ root), fro(S) ** 2
    F = square_root(Q, expand, floor)
    return None if F is None else (A, B, F, adj(root), offset)


def low_rank_riccati(
    problem: Problem, expand: bool, tol: float | None, maxiter: int | None
) -> Solution | None:
    """Solve by RADI, or return None if the weights are not semidefinite and of low rank."""
    if problem.region.discrete or (form := _standard_form(problem, expand)) is None:
        return None
    A, B, F, mixing, offset = form
    shape, tol = A.row_shape, tol or _TOLERANCE
    radi = Radi(A.H, B, F)
    start, history = _iterate(radi, tol, maxiter or _MAX_STEPS, _stabilize(radi, A))
    residual = _checked_residual(radi, F, start, tol, history)
    X: PairedTensor = hermitian_product(radi.Z, shape)
    gain = X
    if problem.R is not None:
        gain = dense(mixing @ adj(radi.feedback) + offset, problem.actuator.col_shape, shape)
    loop = A + LowRank(shape, shape, B, -np.eye(B.shape[1]), radi.feedback)
    return Solution(X, gain, loop, residual, tuple(history), "lowrank")
