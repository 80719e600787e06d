"""`arte`, `care` and `dare`, and the choice of method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

from mltisys._checks import Library, as_choice, as_count, as_method, as_positive
from mltisys.equations.mass import Mass
from mltisys.equations.riccati.constrained import on_admissible_states
from mltisys.equations.riccati.dense.newton import INNER_SOLVERS, newton
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.low_rank import low_rank_riccati
from mltisys.equations.riccati.modal import modal_riccati
from mltisys.equations.riccati.problem import LARGE_SCALE, Problem
from mltisys.equations.riccati.projection import projected_riccati
from mltisys.equations.riccati.reduced import reduced_riccati
from mltisys.equations.riccati.resonant import resonant_riccati
from mltisys.equations.riccati.results import ARTEResult, RiccatiResult, Solution
from mltisys.equations.riccati.reversal import antistabilizing
from mltisys.equations.riccati.wide import wide_riccati
from mltisys.kernels.blas import is_regular
from mltisys.projection.plan import MODEWISE
from mltisys.projection.routes import by_size, dense_work
from mltisys.spectra.regions import LEFT_HALF_PLANE, UNIT_DISC
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.hermitian import as_hermitian, read_triple

_InAnyTime: TypeAlias = Literal[
    "auto", "schur", "doubling", "projection", "modewise", "modal", "wide"
]
DiscreteMethod: TypeAlias = _InAnyTime | Library
Method: TypeAlias = DiscreteMethod | Literal["newton", "lowrank"]
Inner: TypeAlias = Literal["direct", "bicg", "vec-bicg"]


_NEEDS = {
    "lowrank": "It needs semidefinite weights.",
    "wide": "It needs B and a positive definite R, and at most half as many inputs as states.",
    "modewise": "It needs a Kronecker sum or its sampled form, few inputs, and a weight that is a "
    "multiple of the identity plus terms of smooth, box-shaped or separable fields.",
}


def _automatic(problem: Problem, tol: float | None, maxiter: int | None) -> Solution:
    """Small or dense: doubling. Large: the cheapest route that applies, or dense if it fits."""
    return by_size(
        problem.A,
        lambda: (
            modal_riccati(problem, tol)
            or reduced_riccati(problem, tol, maxiter)
            or resonant_riccati(problem, tol, maxiter)
            or low_rank_riccati(problem, False, tol, maxiter)
            or projected_riccati(problem, tol, maxiter)
            or wide_riccati(problem, False, tol, maxiter)
        ),
        lambda: solve_dense(problem, "auto", maxiter, tol),
    )


def solve_riccati(
    problem: Problem,
    method: str | None = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
    inner: str | None = None,
    initial: Any = None,
) -> Solution:
    """Check the options and run the method that they name."""
    continuous_only = () if problem.region.discrete else ("newton", "lowrank")
    method = as_method(method, (*get_args(_InAnyTime), *continuous_only))
    tol = None if tol is None else as_positive(tol, "tol")
    maxiter = None if maxiter is None else as_count(maxiter, "maxiter", 1)
    problem = on_admissible_states(problem)
    if method == "newton":
        inner = as_choice("direct" if inner is None else inner, "inner", INNER_SOLVERS)
        start = None if initial is None else as_hermitian(initial, "initial", problem.A.row_shape)
        problem.require_dense()
        advice = 'Each of its steps is a dense solve; method="auto" is faster.'
        with dense_work("Newton's method", problem.A, 400, advice, problem.actuator):
            return newton(problem, str(inner), start, tol, maxiter or 100)
    if inner is not None or initial is not None:
        raise ValueError(f'inner and initial belong to method="newton", got method={method!r}')
    if method == "auto":
        return _automatic(problem, tol, maxiter)
    if method in ("schur", "doubling") or not problem.A._size[0]:
        return solve_dense(problem, method, maxiter, tol)
    structured = {
        "modal": lambda: modal_riccati(problem, tol) or resonant_riccati(problem, tol, maxiter),
        "lowrank": lambda: low_rank_riccati(problem, True, tol, maxiter),
        "modewise": lambda: reduced_riccati(problem, tol, maxiter, MODEWISE),
        "wide": lambda: wide_riccati(problem, True, tol, maxiter),
        "projection": lambda: projected_riccati(problem, tol, maxiter),
    }
    if (found := structured[method]()) is None:
        needs = _NEEDS.get(method, LARGE_SCALE)
        raise ValueError(f"method={method!r} does not apply to these coefficients. {needs}")
    return found


def read_coefficients(
    A: Any, B: Any, Q: Any, R: Any, S: Any, cross: str = "S"
) -> tuple[PairedTensor, PairedTensor, PairedTensor, PairedTensor, PairedTensor | None]:
    """Read the coefficients of `care` or `dare`; `cross` is what the caller calls S."""
    A = as_square(A, "A")
    B = as_operator(B, "B", rows=A.row_shape)
    Q = as_hermitian(Q, "Q", with_labels(A, B.row_shape).row_shape)
    A, R = with_labels(A, Q.row_shape), as_hermitian(R, "R", B.col_shape)
    return A, B, Q, R, None if S is None else as_operator(S, cross, A.row_shape, R.row_shape)


def arte(
    A: TensorLike,
    G: TensorLike,
    K: TensorLike,
    *,
    method: Method = "auto",
    inner: Inner | None = None,
    initial: TensorLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
) -> ARTEResult:
    """Find the stabilizing solution of ``A.H @ E + E @ A - E @ G @ E + K = 0``.

    Parameters
    ----------
    A : PairedTensor
    G, K : PairedTensor or scalar
        Hermitian, of any sign.
    method : {"auto", "schur", "doubling", "newton", "lowrank", "projection", "modewise", "modal"}
        ``"doubling"`` and ``"schur"`` are dense and are refined to the last digits; doubling falls
        back on Schur. ``"newton"`` is the paper's iteration. ``"lowrank"`` needs semidefinite G
        and K of low rank, and ``"projection"`` only such a G. ``"modal"`` needs an A that decouples
        into blocks, with G and K that do too, or with light damping and a G of low rank.
        ``"modewise"`` needs a Kronecker sum and simple fields, and costs what the axes do.
        ``"wide"`` serves hundreds of inputs, in the calls that are given B and R.
        ``"auto"`` takes one of these five above 1,000 states if it can, and doubling otherwise.
        python-control's ``"scipy"`` and ``"slycot"`` mean ``"auto"``.
    inner : {"direct", "bicg", "vec-bicg"}, optional
        How Newton's method solves its Lyapunov equations; directly by default.
    initial : PairedTensor or scalar, optional
        Newton's start, for which ``A - G @ initial`` must be stable. By default one is found.
    tol : float, optional
        For Newton's method, a bound on the Frobenius norm of the residual; by default it runs to
        the rounding level. For the others, a bound on the relative residual; the low-rank
        default is 1e-10, and that of the projection 1e-9. ``"wide"`` holds the gain to 200 times
        `tol`, which is 1e-10 by default.
    maxiter : int, optional
        The most steps that an iterative method may take.

    Returns
    -------
    ARTEResult
        With `E`, `poles`, `residual`, `history` and `method`.

    Raises
    ------
    NoSolutionError
        If there is no stabilizing solution. It names the modes to blame.
    ConvergenceError
        If the method stops short. It carries the last iterate and the history.

    See Also
    --------
    care, arte_condition

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> A = mlti.kron_sum([[0, 1], [0, 0]], np.diag([1, 2, 3]))
    >>> result = mlti.arte(A, 1, 1)
    >>> E = result.E
    >>> mlti.linalg.norm(A.H @ E + E @ A - E @ E + mlti.eye((2, 3))) < 1e-13
    True
    """
    A, G, K = read_triple(A, G, K)
    problem = Problem(A, G, K, LEFT_HALF_PLANE)
    return ARTEResult(solve_riccati(problem, method, tol, maxiter, inner, initial))


def _with_mass(problem: Problem, E: Any, stabilizing: bool, *options: Any) -> RiccatiResult:
    """The plain equation for ``E^-1 A`` and ``E^-1 B`` has the solution ``E^H X E``."""

    def solve(plain: Problem) -> Solution:
        if as_choice(stabilizing, "stabilizing", (True, False)):
            return solve_riccati(plain, *options)
        return antistabilizing(plain, lambda backward: solve_riccati(backward, *options))

    if E is None:
        return RiccatiResult(solve(problem))
    mass = Mass(E, problem.A.row_shape)
    found = solve(
        replace(problem, A=mass.divide(problem.A), actuator=mass.divide(problem.actuator))
    )
    return RiccatiResult(replace(found, X=mass.on_both_sides(found.X, adjoint=True)))


def care(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike = 1,
    S: TensorLike | None = None,
    E: TensorLike | None = None,
    stabilizing: bool = True,
    *,
    method: Method = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> RiccatiResult:
    """Solve ``A^H X + X A - (X B + S) R^-1 (B^H X + S^H) + Q = 0`` for its stabilizing X.

    Parameters
    ----------
    A, B : PairedTensor
    Q, R : PairedTensor or scalar
        Hermitian, of any sign. `R` must be invertible.
    S : PairedTensor, optional
        The cross term, of the shape of `B`.
    E : PairedTensor or scalar, optional
        An invertible mass matrix. The equation is then
        ``A^H X E + E^H X A - (E^H X B + S) R^-1 (B^H X E + S^H) + Q = 0``, and the poles are those
        of ``E^-1 (A - B gain)``.
    stabilizing : bool
        False asks for the solution that makes every closed-loop pole unstable.
    method, tol, maxiter
        As for `arte`.

    Returns
    -------
    RiccatiResult
        Unpacks as ``X, poles, gain``.

    See Also
    --------
    dare, lqr, arte

    References
    ----------
    Chu, Fan and Lin, "A structure-preserving doubling algorithm for continuous-time algebraic
    Riccati equations", Linear Algebra and its Applications 396 (2005).

    Benner, Bujanovic, Kurschner and Saak, "RADI: a low-rank ADI-type algorithm for large scale
    algebraic Riccati equations", Numerische Mathematik 138 (2018).

    Examples
    --------
    >>> X, poles, gain = mlti.care([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]))
    >>> X.unfold()
    array([[2., 1.],
           [1., 2.]])
    """
    A, B, Q, R, S = read_coefficients(A, B, Q, R, S)
    problem, multiple = Problem(A, B, Q, LEFT_HALF_PLANE, R, S), R._scalar()
    if not (is_regular(R._unfolded("R", LARGE_SCALE)) if multiple is None else multiple):
        raise ValueError("R must be invertible in continuous time, but is singular")
    return _with_mass(problem, E, stabilizing, method, tol, maxiter)


def dare(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike = 1,
    S: TensorLike | None = None,
    E: TensorLike | None = None,
    stabilizing: bool = True,
    *,
    method: DiscreteMethod = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> RiccatiResult:
    """Solve ``A^H X A - X - (A^H X B + S) (R + B^H X B)^-1 (B^H X A + S^H) + Q = 0``.

    With `E`, the term ``- X`` becomes ``- E^H X E``.
    The arguments and the result are those of `care`. `A` and `R` may be singular. The methods
    are the dense ones, ``"projection"``, ``"modewise"``, ``"modal"`` and ``"wide"``.

    See Also
    --------
    care, dlqr

    References
    ----------
    Chu, Fan, Lin and Wang, "Structure-preserving algorithms for periodic discrete-time algebraic
    Riccati equations", International Journal of Control 77 (2004).

    Examples
    --------
    >>> X, poles, gain = mlti.dare(2, 1, 1, 0)
    >>> gain.unfold()
    array([[2.]])
    """
    A, B, Q, R, S = read_coefficients(A, B, Q, R, S)
    problem = Problem(A, B, Q, UNIT_DISC, R, S)
    return _with_mass(problem, E, stabilizing, method, tol, maxiter)
