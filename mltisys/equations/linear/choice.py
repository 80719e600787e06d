"""`sylvester`, `lyap` and `dlyap`, and the choice of method."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mltisys._checks import EPS, Array, Library, as_method
from mltisys.equations.linear.adi import lyapunov_factor
from mltisys.equations.linear.bartels_stewart import solve_lyapunov, solve_sylvester
from mltisys.equations.linear.modal import modal_lyapunov, on_the_boundary
from mltisys.equations.linear.on_demand import LyapunovSolution
from mltisys.equations.linear.tall import checked_sylvester
from mltisys.equations.mass import Mass
from mltisys.errors import TooLargeError, listing
from mltisys.kernels.blas import adj
from mltisys.linalg import is_hermitian
from mltisys.projection.plan import AUTOMATIC, MODEWISE, Policy, solve_reduced
from mltisys.projection.poles import stability
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import by_size, dense_work
from mltisys.spectra.regions import LEFT_HALF_PLANE, UNIT_DISC, Region
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import hermitian_product, is_low_rank, is_zero
from mltisys.tensors.hermitian import is_hermitian_weight, square_root
from mltisys.tensors.thin import has_few_rows

_Methods: TypeAlias = Literal["auto", "schur", "lowrank", "projection", "modewise", "modal"]
LyapunovMethod: TypeAlias = _Methods | Library

#: The relative error that a reduction may leave.
_REDUCED = 1e-9
_BOTH_DENSE = "A and B are unfolded; a structured or sparse one with a small one is faster."
_REMEDY = 'At this size use method="auto", with a stable A or an A and a Q that decouple.'


def _dense_sylvester(
    A: PairedTensor, B: PairedTensor, K: PairedTensor, discrete: bool, remedy: str
) -> Array:
    what = "the discrete Sylvester equation" if discrete else "the Sylvester equation"
    a, b, k = (tensor._unfolded(what, remedy) for tensor in (A, B, K))
    products, advice = (140, remedy) if discrete else (70, _BOTH_DENSE)
    with dense_work(what, A if len(a) >= len(b) else B, products, advice, K):
        return solve_sylvester(a, b, k, discrete)


def _sylvester(A: PairedTensor, B: PairedTensor, K: PairedTensor) -> Array:
    what, remedy = "the Sylvester equation", "It would work if only one of A and B were large."
    is_wide = A._size < B._size
    larger, other, target = (B.H, A.H, K.H) if is_wide else (A, B, K)

    def by_shifted_solves() -> Array | None:
        if not (other._unfolds_cheaply or has_few_rows(other)):
            return None
        X = checked_sylvester(larger, other._unfolded(what, remedy), target._unfolded(what, remedy))
        return adj(X) if is_wide else X

    return by_size(larger, by_shifted_solves, lambda: _dense_sylvester(A, B, K, False, remedy))


def sylvester(A: TensorLike, B: TensorLike, K: TensorLike) -> PairedTensor:
    """Solve ``A @ E + E @ B = K`` by a blocked Schur method.

    If one of `A` and `B` is large and the other is not, it takes shifted solves with the large one.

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

    See Also
    --------
    lyap

    References
    ----------
    Bartels and Stewart, "Solution of the matrix equation AX + XB = C", Communications of the ACM 15
    (1972).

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
    return dense(_sylvester(A, B, K), K.row_shape, K.col_shape)


def _dense(A: PairedTensor, Q: PairedTensor, discrete: bool, shortcut: bool = True) -> PairedTensor:
    what = "the dense Lyapunov solver"
    a, q = A._unfolded(what, _REMEDY), Q._unfolded(what, _REMEDY)
    with dense_work(what, A, 40, data=Q):
        X = solve_lyapunov(a, q, discrete, shortcut)
    return dense(X, Q.row_shape, Q.row_shape)


def _stable_margin(A: PairedTensor, region: Region) -> float:
    """How far the poles lie inside the region, as the large methods need them to."""
    values, margin = stability(A, region)
    if (marginal := values[np.abs(region.excess(values)) <= 2 * EPS * region.discrete]).size:
        raise on_the_boundary(marginal, region)
    if values.size:
        raise TooLargeError(
            "the large Lyapunov solvers need a stable A, but it has the eigenvalues "
            f'{listing(values)}; method="schur" takes any A that fits densely'
        )
    return margin


def _low_rank(
    A: PairedTensor, Q: PairedTensor, region: Region, expand: bool = False
) -> PairedTensor | None:
    if (F := square_root(Q, expand) if is_hermitian(Q) else None) is None:
        return None
    return hermitian_product(
        lyapunov_factor(A, F, region, _stable_margin(A, region)).Z, A.row_shape
    )


def _modewise(
    A: PairedTensor, Q: PairedTensor, region: Region, policy: Policy = AUTOMATIC
) -> PairedTensor | None:
    if not (is_low_rank(Q) and is_hermitian_weight(Q)) or is_zero(Q):
        return None

    def solve(small: Reduction) -> tuple[PairedTensor, float]:
        _stable_margin(A, region)
        X = _dense(small.A, small.weight(Q, dual=True), region.discrete)
        return small.lift_square(X, False), small.square_defect(X._unfolded(), False) / _REDUCED

    return solve_reduced(A, region, Need(_REDUCED / 10, forward=[Q]), solve, policy)


def _on_demand(A: PairedTensor, Q: PairedTensor, region: Region) -> PairedTensor:
    _stable_margin(A, region)
    return LyapunovSolution(
        A.row_shape, A.row_shape, A.H, Q, region.discrete, is_hermitian_weight(Q)
    )


def _two_sided(A: PairedTensor, Q: PairedTensor, C: Any, discrete: bool) -> PairedTensor:
    K = -as_operator(C, "C", A.row_shape, Q.col_shape)
    remedy = "It is dense; dlyap(A, Q) works at this size."
    X = _dense_sylvester(A, Q.H, K, True, remedy) if discrete else _sylvester(A, Q, K)
    return dense(X, K.row_shape, K.col_shape)


def _lyapunov(A: Any, Q: Any, C: Any, E: Any, region: Region, method: str | None) -> PairedTensor:
    method, a = as_method(method, get_args(_Methods)), as_square(A, "A")
    if C is not None:
        if E is not None or method != "auto":
            raise ValueError("with C the equation is Sylvester's, which takes no E and no method")
        return _two_sided(a, as_square(Q, "Q"), C, region.discrete)
    q = as_square(Q, "Q", a.row_shape)
    a = with_labels(a, q.row_shape)
    if E is not None:
        mass = Mass(E, a.row_shape)
        a, q = mass.divide(a), mass.on_both_sides(q)
    if method == "auto":
        return by_size(
            a,
            lambda: (
                modal_lyapunov(a, q, region)
                or _modewise(a, q, region)
                or _low_rank(a, q, region)
                or _on_demand(a, q, region)
            ),
            lambda: _dense(a, q, region.discrete),
        )
    X = {
        "schur": lambda: _dense(a, q, region.discrete, shortcut=False),
        "modal": lambda: modal_lyapunov(a, q, region),
        "lowrank": lambda: _low_rank(a, q, region, expand=True),
        "modewise": lambda: _modewise(a, q, region, MODEWISE),
        "projection": lambda: _on_demand(a, q, region),
    }[method]()
    if X is None:
        needs = {
            "lowrank": "a semidefinite Q",
            "modewise": "a Kronecker sum, and a semidefinite Q of few simple fields",
        }.get(method, "normal factors that commute")
        raise ValueError(f"method={method!r} does not apply to this A and Q: it needs {needs}")
    return X


def lyap(
    A: TensorLike,
    Q: TensorLike,
    C: TensorLike | None = None,
    E: TensorLike | None = None,
    method: LyapunovMethod = "auto",
) -> PairedTensor:
    """Solve ``A @ X + X @ A.H + Q = 0``.

    Parameters
    ----------
    A : PairedTensor
    Q : PairedTensor or scalar
    C : PairedTensor or scalar, optional
        With it, the equation is Sylvester's: ``A @ X + X @ Q + C = 0``.
    E : PairedTensor or scalar, optional
        An invertible mass matrix, for ``A @ X @ E.H + E @ X @ A.H + Q = 0``.
    method : {"auto", "schur", "lowrank", "projection", "modewise", "modal"}
        ``"schur"`` is dense and takes any data. ``"lowrank"`` needs a stable `A` and a positive
        semidefinite `Q` of low rank, and returns a factored tensor. ``"projection"`` needs a
        stable `A`, and returns a tensor that is solved for whenever it is applied. ``"modal"``
        needs `A` and `Q` to decouple into blocks. ``"modewise"`` works in a tensor
        train. ``"auto"`` prefers the last four above 1,000
        states, and otherwise takes the Schur method, or for a well damped `A` the Smith iteration.

    Raises
    ------
    NoSolutionError
        If `A` and ``-A.H`` share a U-eigenvalue.

    See Also
    --------
    dlyap, sylvester, gram

    References
    ----------
    Bartels and Stewart, "Solution of the matrix equation AX + XB = C", Communications of the ACM 15
    (1972).

    Examples
    --------
    >>> mlti.lyap([[-1, 2], [-2, -1]], np.diag([1, 3])).unfold().round(12)
    array([[0.9, 0.2],
           [0.2, 1.1]])
    """
    return _lyapunov(A, Q, C, E, LEFT_HALF_PLANE, method)


def dlyap(
    A: TensorLike,
    Q: TensorLike,
    C: TensorLike | None = None,
    E: TensorLike | None = None,
    method: LyapunovMethod = "auto",
) -> PairedTensor:
    """Solve ``A @ X @ A.H - X + Q = 0`` by the methods of `lyap`.

    With `E`, the term ``- X`` becomes ``- E @ X @ E.H``. With `C`, the equation is
    ``A @ X @ Q.H - X + C = 0``, and is solved densely.

    Raises
    ------
    NoSolutionError
        If two U-eigenvalues of `A` are mirror images in the unit circle, or one lies on it.

    See Also
    --------
    lyap, gram

    Examples
    --------
    >>> mlti.dlyap(0.5, 3).unfold()
    array([[4.]])
    """
    return _lyapunov(A, Q, C, E, UNIT_DISC, method)
