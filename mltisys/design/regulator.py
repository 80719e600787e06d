"""The linear-quadratic regulator."""

from __future__ import annotations

from typing import Any

from mltisys.design.call_forms import bind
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
from mltisys.systems.interconnect import SystemOrGain
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor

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


def _regulator(function: str, given: dict[str, Any], *options: Any) -> LQRResult:
    Q, R, N = given["Q"], given["R"], given["N"]
    if "sys" in given:
        sys = design_system(given["sys"], function)
        A, B, region, x, u = sys.A, sys.B, sys._region, sys._data.states, sys._data.inputs
        Q, R = read_operator(Q, "Q", x, x), read_operator(R, "R", u, u)
        N = None if N is None else read_operator(N, "N", x, u)
    else:
        A, B, region = given["A"], given["B"], Region(function == "dlqr")
    A, B, Q, R, N = read_coefficients(A, B, Q, R, N, cross="N")
    require_definite(R, "R", semi=region.discrete)
    solution = solve_riccati(Problem(A, B, Q, region, R, N), *options)
    if solution.method != "lowrank" and is_indefinite(Q, R, N):
        warn(
            "the cost is indefinite: [[Q, N], [N.H, R]] has a negative eigenvalue, so the gain is "
            "optimal among stabilizing ones only"
        )
    return LQRResult(solution)


def lqr(
    *args: SystemOrGain,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    B: TensorLike | None = None,
    Q: TensorLike | None = None,
    R: TensorLike | None = None,
    N: TensorLike | None = None,
    method: Method = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQRResult:
    """Find the gain that minimizes the integral of ``X^H Q X + U^H R U + 2 Re X^H N U``.

    Call it as ``lqr(sys, Q, R, N=None)`` or ``lqr(A, B, Q, R, N=None)``. For a discrete system it
    does what `dlqr` does.

    Parameters
    ----------
    Q : PairedTensor or scalar
        The state weight. An indefinite cost gives a warning.
    R : PairedTensor or scalar
        The input weight, positive definite.
    N : PairedTensor, optional
        The cross weight, of the shape of B.
    method, tol, maxiter
        As for `arte`.

    Returns
    -------
    LQRResult
        Unpacks as ``K, S, poles``.

    Raises
    ------
    NoSolutionError
        If no gain is both stabilizing and optimal. It names the modes to blame.

    Examples
    --------
    >>> K, S, poles = mlti.lqr([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]), 1)
    >>> K.unfold()
    array([[1., 2.]])
    """
    given = bind("lqr", _FORMS, args, {"sys": sys, "A": A, "B": B, "Q": Q, "R": R, "N": N})
    return _regulator("lqr", given, method, tol, maxiter)


def dlqr(
    *args: SystemOrGain,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    B: TensorLike | None = None,
    Q: TensorLike | None = None,
    R: TensorLike | None = None,
    N: TensorLike | None = None,
    method: DiscreteMethod = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQRResult:
    """Design the discrete regulator, which minimizes the sum of the cost in `lqr`.

    Call it as ``dlqr(sys, Q, R, N=None)`` or ``dlqr(A, B, Q, R, N=None)``. `A` and `R` may be
    singular.

    Examples
    --------
    >>> mlti.dlqr(2, 1, 0, 1).poles
    array([0.5+0.j])
    """
    given = bind("dlqr", _FORMS, args, {"sys": sys, "A": A, "B": B, "Q": Q, "R": R, "N": N})
    return _regulator("dlqr", given, method, tol, maxiter)
