"""`sylvester`, `lyap` and `dlyap`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from mltisys._checks import EPS, Array, as_choice
from mltisys.equations.blas import adj, mm, probe_column
from mltisys.equations.low_rank import lyapunov_factor, square_root
from mltisys.equations.modal import modal_lyapunov
from mltisys.equations.smith import smith
from mltisys.equations.triangular import SchurForm, sylvester_triangular
from mltisys.errors import NoSolutionError, listing, warn
from mltisys.linalg._matrices import fro
from mltisys.linalg._predicates import is_hermitian
from mltisys.linalg._stability import Region, not_stable
from mltisys.linalg._structure import by_size
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.dense import dense
from mltisys.tensors.low_rank import hermitian_product

_REMEDY = (
    "At this size the equation must be continuous, with A stable and Q positive semidefinite of "
    f"rank at most {MAX_RANK} (such as B @ B.H), or with normal factors in A and a scalar Q."
)


def _require_gap(gaps: Array, values: Array, level: float, problem: str) -> None:
    shared = values[gaps <= level]
    if shared.size:
        message = problem.format(listing(shared))
        raise NoSolutionError(f"the equation has no unique solution: {message}", shared)


def _check_solution(
    residual: Array,
    X: Array,
    K: Array,
    size: float,
    nearest: complex,
    is_regular: Callable[[], bool] = bool,
) -> None:
    """Judge a solution by its residual, and by how much larger than the data it is."""
    magnitude, data = size * fro(X), fro(K)
    solved = np.isfinite(magnitude) and fro(residual) <= 1e-10 * (magnitude + data)
    if not (solved and (EPS * magnitude <= 1e-2 * data or is_regular())):
        raise NoSolutionError(
            "the equation is singular to working precision, or its solution overflows; the "
            f"eigenvalue of A that comes nearest to making it singular is {listing(nearest)}",
            nearest,
        )
    if EPS * magnitude > 1e-6 * data:
        warn(
            f"the equation is nearly singular at the eigenvalue {listing(nearest)} of A; the "
            f"solution may have a relative error of {EPS * magnitude / data:.0e}"
        )


def solve_sylvester(A: Array, B: Array, K: Array) -> Array:
    """Solve ``A X + X B = K`` for dense matrices, and check the solution."""
    dtype = np.result_type(A, B, K)
    if not K.size:
        return K.astype(dtype)
    left, right = SchurForm(A.astype(dtype)), SchurForm(adj(B).astype(dtype))
    size = fro(left.T) + fro(right.T)
    gaps = np.abs(left.eigenvalues[:, None] + right.eigenvalues.conj()).min(axis=1)
    level = 4 * EPS * max(np.abs(left.T).max(), np.abs(right.T).max())
    _require_gap(gaps, left.eigenvalues, level, "A and -B share the eigenvalue {}")
    weights = left.scale[:, None] * right.scale
    K = K / weights
    with np.errstate(all="ignore"):
        Y = sylvester_triangular(left.T, right.T, mm(adj(left.U), K, right.U))
        X = mm(left.U, Y, adj(right.U))
        residual = mm(left.balanced, X) + mm(X, adj(right.balanced)) - K
    _check_solution(residual, X, K, size, left.eigenvalues[gaps.argmin()])
    return X * weights


def solve_lyapunov(A: Array, Q: Array, discrete: bool, shortcut: bool) -> Array:
    """Solve a Lyapunov equation for dense matrices, and check the solution."""
    if not Q.size:
        return Q.astype(np.result_type(A, Q))
    hermitian = fro(Q - adj(Q)) <= 8 * EPS * fro(Q)
    if shortcut and hermitian and len(A) >= 50:
        with np.errstate(all="ignore"):
            if (X := smith(A, Q, discrete)) is not None:
                return X
    form = SchurForm(A, triangular=discrete)
    values, size, peak = form.eigenvalues, fro(form.T), np.abs(form.T).max()
    if discrete:
        gaps, size, level = values[:, None] * values.conj() - 1, size**2 + 1, 8 * EPS * max(peak, 1)
        problem = "A has the eigenvalue {} and also its mirror image in the unit circle"
    else:
        gaps, size, level = values[:, None] + values.conj(), 2 * size, 4 * EPS * peak
        problem = "A and -A.H share the eigenvalue {}"
    gaps = np.abs(gaps).min(axis=1)
    _require_gap(gaps, values, level, problem)
    with np.errstate(all="ignore"):
        solution = form.lyapunov(Q, discrete, hermitian)
        A, X = form.balanced, solution
        if np.any(form.scale != 1):
            X, Q = (matrix / form.scale[:, None] / form.scale for matrix in (X, Q))
        # The residual's action on one vector shows its size, at a fraction of the cost.
        probe = probe_column(len(A))
        turned = mm(X, mm(adj(A), probe))
        linear = mm(A, turned) - mm(X, probe) if discrete else mm(A, mm(X, probe)) + turned
        residual = linear + mm(Q, probe)
    nearest = values[gaps.argmin()]
    _check_solution(residual, X, Q, size, nearest, lambda: not not_stable(A, Region(discrete)).size)
    return solution


def sylvester(A: Any, B: Any, K: Any) -> PairedTensor:
    """Solve ``A @ E + E @ B = K`` by a blocked Schur method.

    Parameters
    ----------
    A, B : PairedTensor
        Square; their shapes may differ.
    K : PairedTensor or scalar
        With the row shape of `A` and the column shape of `B`.

    Raises
    ------
    NoSolutionError
        If `A` and ``-B`` share a U-eigenvalue.

    Examples
    --------
    >>> A, B = mlti.kron_sum(np.eye(2), np.eye(3)), 3 * np.eye(4)
    >>> K = mlti.fold(np.ones((6, 4)), (2, 3), (4,))
    >>> E = mlti.sylvester(A, B, K)
    >>> mlti.linalg.norm(A @ E + E @ B - K) < 1e-14
    True
    """
    A, B = as_square(A, "A"), as_square(B, "B")
    K = as_operator(K, "K", A.row_shape, B.col_shape)
    matrices = (tensor._unfolded("the Sylvester equation") for tensor in (A, B, K))
    return dense(solve_sylvester(*matrices), K.row_shape, K.col_shape)


def _dense(A: PairedTensor, Q: PairedTensor, discrete: bool, shortcut: bool = True) -> PairedTensor:
    what = "the dense Lyapunov solver"
    X = solve_lyapunov(A._unfolded(what, _REMEDY), Q._unfolded(what, _REMEDY), discrete, shortcut)
    return dense(X, Q.row_shape, Q.row_shape)


def _low_rank(A: PairedTensor, Q: PairedTensor, expand: bool) -> PairedTensor | None:
    factor = square_root(Q, expand) if is_hermitian(Q) else None
    return None if factor is None else hermitian_product(lyapunov_factor(A, factor), A.row_shape)


def lyap(
    A: Any, Q: Any, *, method: Literal["auto", "schur", "lowrank", "modal"] = "auto"
) -> PairedTensor:
    """Solve ``A @ X + X @ A.H + Q = 0``.

    Parameters
    ----------
    A : PairedTensor
    Q : PairedTensor or scalar
    method : {"auto", "schur", "lowrank", "modal"}
        ``"schur"`` is dense and takes any data. ``"lowrank"`` needs a stable `A` and a positive
        semidefinite `Q` of low rank, and returns a factored tensor. ``"modal"`` needs normal
        factors in `A` and a scalar `Q`. ``"auto"`` prefers the last two above 1,000 states, and
        otherwise takes the Schur method, or for a well damped `A` the faster Smith iteration.

    Raises
    ------
    NoSolutionError
        If `A` and ``-A.H`` share a U-eigenvalue.

    Examples
    --------
    >>> mlti.lyap([[-1, 2], [-2, -1]], np.diag([1, 3])).unfold().round(12)
    array([[0.9, 0.2],
           [0.2, 1.1]])
    """
    as_choice(method, "method", ("auto", "schur", "lowrank", "modal"))
    A = as_square(A, "A")
    Q = as_square(Q, "Q", A.row_shape)
    A = with_labels(A, Q.row_shape)
    if method == "lowrank" or method == "modal":
        X = _low_rank(A, Q, expand=True) if method == "lowrank" else modal_lyapunov(A, Q)
        if X is None:
            raise ValueError(f"method={method!r} does not apply to this A and Q. {_REMEDY}")
        return X
    if method == "schur":
        return _dense(A, Q, discrete=False, shortcut=False)
    return by_size(
        A,
        lambda: modal_lyapunov(A, Q) or _low_rank(A, Q, expand=False),
        lambda: _dense(A, Q, discrete=False),
    )


def dlyap(A: Any, Q: Any) -> PairedTensor:
    """Solve ``A @ X @ A.H - X + Q = 0`` by the dense methods of `lyap`.

    Raises
    ------
    NoSolutionError
        If two U-eigenvalues of `A` are mirror images in the unit circle, or one lies on it.

    Examples
    --------
    >>> mlti.dlyap(0.5, 3).unfold()
    array([[4.]])
    """
    A = as_square(A, "A")
    return _dense(A, as_square(Q, "Q", A.row_shape), discrete=True)
