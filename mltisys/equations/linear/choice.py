"""`sylvester`, `lyap` and `dlyap`, and the choice of method."""

from __future__ import annotations

from typing import Literal

from mltisys._checks import as_choice
from mltisys.equations.linear.adi import lyapunov_factor
from mltisys.equations.linear.bartels_stewart import solve_lyapunov, solve_sylvester
from mltisys.equations.linear.modal import modal_lyapunov
from mltisys.linalg import is_hermitian
from mltisys.projection.routes import by_size
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import hermitian_product
from mltisys.tensors.hermitian import square_root

_REMEDY = (
    "At this size the equation must be continuous, with A stable and Q positive semidefinite of "
    f"rank at most {MAX_RANK} (such as B @ B.H), or with normal factors in A and a scalar Q."
)


def sylvester(A: TensorLike, B: TensorLike, K: TensorLike) -> PairedTensor:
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
    A: TensorLike, Q: TensorLike, *, method: Literal["auto", "schur", "lowrank", "modal"] = "auto"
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


def dlyap(A: TensorLike, Q: TensorLike) -> PairedTensor:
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
