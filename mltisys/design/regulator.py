"""The linear-quadratic regulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mltisys.design.call_forms import bind
from mltisys.design.integral import Integrators
from mltisys.design.weights import is_indefinite, require_definite
from mltisys.equations.riccati.choice import (
    DiscreteMethod,
    Method,
    read_coefficients,
    solve_riccati,
)
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import UnpackedReport
from mltisys.errors import warn
from mltisys.spectra.regions import Region
from mltisys.systems.alignment import read_operator
from mltisys.systems.connections.interconnect import SystemOrGain
from mltisys.systems.operands import require_system
from mltisys.systems.parts import TensorByPart, read_cross_weight, read_weight
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.modal import decouple
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.labels import is_labelled

_FORMS = ("sys Q R N", "A B Q R N")


class LQRResult(UnpackedReport):
    """The result of `lqr` or `dlqr`. It unpacks as ``K, S, poles``.

    Unpacking computes the poles; for a large plant, read `K` and `S` alone to save that time.

    Examples
    --------
    >>> mlti.lqr(0, 1, 4, 1).K.unfold()
    array([[2.]])
    """

    _order = ("K", "S", "poles")

    @property
    def K(self) -> PairedTensor:
        """The gain in ``U = -K @ X``."""
        return self._solution.gain

    @property
    def S(self) -> PairedTensor:
        """The Riccati solution; the optimal cost from X is ``inner(X, S @ X)``."""
        return self._solution.X


def design_system(value: Any, function: str) -> MLTISystem:
    """Read the system of a design function; those whose names start with d need discrete time."""
    sys = require_system(value)
    if function.startswith("d") and not sys.dt:
        raise ValueError(f"{function} needs a discrete system; use {function[1:]}, or c2d first")
    return sys


def _solved(problem: Problem, R: PairedTensor, *options: Any) -> LQRResult:
    require_definite(R, "R", semi=problem.region.discrete)
    solution, Q = solve_riccati(problem, *options), problem.Q
    if solution.method == "modal" and (blocks := decouple(Q, solution.X)):
        Q = blocks[0]  # Its eigenvectors need not be found again.
    if solution.method != "lowrank" and is_indefinite(Q, R, problem.S):
        warn(
            "the cost is indefinite: [[Q, N], [N.H, R]] has a negative eigenvalue, so the gain is "
            "optimal among stabilizing ones only"
        )
    return LQRResult(solution)


def with_integrators(
    plant: Integrators, Q: Any, QI: Any, R: Any, N: Any, *options: Any
) -> LQRResult:
    """The regulator for a plant and the integrals of some of its outputs."""
    R = as_hermitian(R, "R", plant.B.col_shape)
    problem = plant.problem(Q, QI, R, N)
    with plant.explained():
        return _solved(problem, R, *options)


def _has_names(weight: Any) -> bool:
    """Whether a weight names the modes or the parts of the plant's state."""
    return is_labelled(weight) or isinstance(weight, Mapping)


def _regulator(
    function: str, given: dict[str, Any], integrated: Any, QI: Any, *options: Any
) -> LQRResult:
    Q, R, N = given["Q"], given["R"], given["N"]
    if integrated is None and QI is not None:
        raise ValueError("QI weights the integrators; say what they integrate with integral_action")
    if "sys" in given:
        sys = design_system(given["sys"], function)
        A, B, region, x, u = sys.A, sys.B, sys._region, sys._data.states, sys._data.inputs
        R = read_operator(R, "R", u, u)
        # With integrators, a weight without labels may be for the joint state.
        if integrated is None or _has_names(Q):
            Q = read_weight(Q, "Q", sys)
        if N is not None and (integrated is None or _has_names(N)):
            N = read_cross_weight(N, "N", sys)
        if is_labelled(integrated):
            integrated = as_operator(integrated, "integral_action", None, x.named)
    else:
        A, B, region = given["A"], given["B"], Region(function == "dlqr")
    if integrated is None:
        A, B, Q, R, N = read_coefficients(A, B, Q, R, N, cross="N")
        return _solved(Problem(A, B, Q, region, R, N), R, *options)
    A = as_square(A, "A")
    B = as_operator(B, "B", rows=A.row_shape)
    A = with_labels(A, B.row_shape)
    C = as_operator(integrated, "integral_action", None, A.row_shape)
    plant = Integrators(A, B, C, zeros(C.row_shape, B.col_shape), region, "integral_action")
    return with_integrators(plant, Q, QI, R, N, *options)


def lqr(
    *args: SystemOrGain | TensorByPart,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    B: TensorLike | None = None,
    Q: TensorByPart | None = None,
    R: TensorLike | None = None,
    N: TensorByPart | None = None,
    integral_action: TensorLike | None = None,
    QI: TensorLike | None = None,
    method: Method = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQRResult:
    """Find the gain that minimizes the integral of ``X^H Q X + U^H R U + 2 Re X^H N U``.

    Call it as ``lqr(sys, Q, R, N=None)`` or ``lqr(A, B, Q, R, N=None)``. For a discrete system it
    does what `dlqr` does.

    Parameters
    ----------
    Q : PairedTensor, scalar or mapping
        The state weight. An indefinite cost gives a warning. A mapping from names in
        ``sys.parts`` gives each of those parts its own weight, and the others none.
    R : PairedTensor or scalar
        The input weight, positive definite.
    N : PairedTensor or mapping, optional
        The cross weight, of the shape of B. With integrators it may have rows for them too. A
        mapping gives the rows of each part that it names.
    integral_action : PairedTensor, optional
        Outputs Ci to integrate: ``dz/dt = Ci @ X``. The gain, S and Q are then for the joint
        state ``[x; z]``, in which x is the unfolding of X.
    QI : PairedTensor or scalar, optional
        The weight of the integrators. With it, Q weights the plant's state alone.
    method, tol, maxiter
        As for `arte`.

    Returns
    -------
    LQRResult
        Unpacks as ``K, S, poles``.

    Raises
    ------
    NoSolutionError
        If no gain is both stabilizing and optimal. It names the modes to blame, or says why
        the integrated outputs cannot all be held.

    See Also
    --------
    dlqr, lqg, care, state_feedback

    References
    ----------
    Anderson and Moore, "Optimal Control: Linear Quadratic Methods", Prentice Hall (1990).

    Examples
    --------
    >>> K, S, poles = mlti.lqr([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]), 1)
    >>> K.unfold()
    array([[1., 2.]])
    >>> mlti.lqr(0, 1, 5, 1, integral_action=1, QI=4).K.unfold()
    array([[3., 2.]])
    >>> driven = mlti.series(mlti.ss(0, 1, 1, name="motor"), mlti.ss(0, 1, 1, name="load"))
    >>> mlti.lqr(driven, {"load": 4}, 1).K.unfold()
    array([[2., 2.]])
    """
    given = bind("lqr", _FORMS, args, {"sys": sys, "A": A, "B": B, "Q": Q, "R": R, "N": N})
    return _regulator("lqr", given, integral_action, QI, method, tol, maxiter)


def dlqr(
    *args: SystemOrGain | TensorByPart,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    B: TensorLike | None = None,
    Q: TensorByPart | None = None,
    R: TensorLike | None = None,
    N: TensorByPart | None = None,
    integral_action: TensorLike | None = None,
    QI: TensorLike | None = None,
    method: DiscreteMethod = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQRResult:
    """Design the discrete regulator, which minimizes the sum of the cost in `lqr`.

    Call it as ``dlqr(sys, Q, R, N=None)`` or ``dlqr(A, B, Q, R, N=None)``. `A` and `R` may be
    singular. With `integral_action` Ci, the next value of the integrators is ``z + Ci @ X``.

    See Also
    --------
    lqr, dlqe, dare, c2d

    References
    ----------
    Anderson and Moore, "Optimal Control: Linear Quadratic Methods", Prentice Hall (1990).

    Examples
    --------
    >>> mlti.dlqr(2, 1, 0, 1).poles
    array([0.5+0.j])
    """
    given = bind("dlqr", _FORMS, args, {"sys": sys, "A": A, "B": B, "Q": Q, "R": R, "N": N})
    return _regulator("dlqr", given, integral_action, QI, method, tol, maxiter)
