"""The stationary Kalman filter, and the LQG controller."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mltisys.design.call_forms import bind
from mltisys.design.regulator import design_system, lqr
from mltisys.design.weights import is_indefinite, require_definite
from mltisys.equations.riccati.choice import DiscreteMethod, Method, solve_riccati
from mltisys.equations.riccati.diagnosis import for_estimator
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import UnpackedReport
from mltisys.errors import NoSolutionError, warn
from mltisys.spectra.regions import Region
from mltisys.systems.alignment import read_operator
from mltisys.systems.interconnect import SystemOrGain
from mltisys.systems.operands import require_system
from mltisys.systems.realization import Realization
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.hermitian import as_hermitian

_FORMS = ("sys QN RN NN", "A G C QN RN NN")


class LQEResult(UnpackedReport):
    """The result of `lqe` or `dlqe`. It unpacks as ``L, P, poles``.

    Examples
    --------
    >>> mlti.lqe(0, 1, 1, 4, 1).P.unfold()
    array([[2.]])
    """

    _order = ("L", "P", "poles")

    @property
    def L(self) -> PairedTensor:
        """The gain that makes ``A - L @ C`` stable."""
        return self._solution.gain

    @property
    def P(self) -> PairedTensor:
        """The covariance of the estimation error."""
        return self._solution.X


def _estimator(function: str, given: dict[str, Any], *options: Any) -> LQEResult:
    QN, RN, NN = given["QN"], given["RN"], given["NN"]
    if "sys" in given:
        sys = design_system(given["sys"], function)
        A, G, C, region, u, y = (
            sys.A,
            sys.B,
            sys.C,
            sys._region,
            sys._data.inputs,
            sys._data.outputs,
        )
        QN, RN = read_operator(QN, "QN", u, u), read_operator(RN, "RN", y, y)
        NN = None if NN is None else read_operator(NN, "NN", u, y)
    else:
        A, region = as_square(given["A"], "A"), Region(function == "dlqe")
        G = as_operator(given["G"], "G", A.row_shape)
        C = as_operator(given["C"], "C", None, with_labels(A, G.row_shape).row_shape)
        A = with_labels(A, C.col_shape)
    QN, RN = as_hermitian(QN, "QN", G.col_shape), as_hermitian(RN, "RN", C.row_shape)
    NN = None if NN is None else as_operator(NN, "NN", G.col_shape, C.row_shape)
    require_definite(RN, "RN", semi=region.discrete)
    dual = Problem(A.H, C.H, G @ QN @ G.H, region, RN, None if NN is None else G @ NN)
    try:
        solution = solve_riccati(dual, *options)
    except NoSolutionError as error:
        raise for_estimator(error) from None
    if is_indefinite(QN, RN, NN):
        warn("the noise covariance [[QN, NN], [NN.H, RN]] is indefinite, so it describes no noise")
    loop = solution.loop.H if isinstance(solution.loop, PairedTensor) else solution.loop.conj()
    return LQEResult(replace(solution, gain=solution.gain.H, loop=loop))


def lqe(
    *args: SystemOrGain,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    G: TensorLike | None = None,
    C: TensorLike | None = None,
    QN: TensorLike | None = None,
    RN: TensorLike | None = None,
    NN: TensorLike | None = None,
    method: Method = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQEResult:
    """Design the Kalman filter for ``dX/dt = A X + B U + G W`` and ``Y = C X + D U + V``.

    Call it as ``lqe(sys, QN, RN, NN=None)``, where the noise enters with the inputs (G is B), or
    as ``lqe(A, G, C, QN, RN, NN=None)``. For a discrete system it does what `dlqe` does.

    Parameters
    ----------
    QN, RN : PairedTensor or scalar
        The covariances of the process noise W and of the sensor noise V; `RN` positive definite.
    NN : PairedTensor, optional
        The covariance of W with V.
    method, tol, maxiter
        As for `arte`.

    Returns
    -------
    LQEResult
        Unpacks as ``L, P, poles``.

    Examples
    --------
    >>> L, P, poles = mlti.lqe(mlti.ss(0, 1, 1), 9, 1)
    >>> L.unfold()
    array([[3.]])
    """
    named = {"sys": sys, "A": A, "G": G, "C": C, "QN": QN, "RN": RN, "NN": NN}
    return _estimator("lqe", bind("lqe", _FORMS, args, named), method, tol, maxiter)


def dlqe(
    *args: SystemOrGain,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    G: TensorLike | None = None,
    C: TensorLike | None = None,
    QN: TensorLike | None = None,
    RN: TensorLike | None = None,
    NN: TensorLike | None = None,
    method: DiscreteMethod = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQEResult:
    """Design the discrete Kalman filter, with the arguments of `lqe`.

    The gain is that of the predictor, whose next estimate is ``A X + B U + L (Y - C X - D U)``.

    Examples
    --------
    >>> mlti.dlqe(2, 1, 1, 0, 1).L.unfold()
    array([[1.5]])
    """
    named = {"sys": sys, "A": A, "G": G, "C": C, "QN": QN, "RN": RN, "NN": NN}
    return _estimator("dlqe", bind("dlqe", _FORMS, args, named), method, tol, maxiter)


def lqg(
    sys: SystemLike,
    Q: TensorLike,
    R: TensorLike,
    QN: TensorLike,
    RN: TensorLike,
    *,
    G: TensorLike | None = None,
    name: str = "controller",
) -> MLTISystem:
    """Design the output feedback controller that joins `lqr` and `lqe`.

    Its state is the estimate, with the plant's shape and labels. It maps the plant's output to
    ``K @ estimate``, so ``feedback(sys, controller)`` closes the loop. A reference at the input of
    that loop is unknown to the estimator, and acts as process noise does.

    Parameters
    ----------
    Q, R, QN, RN
        As for `lqr` and `lqe`.
    G : PairedTensor or scalar, optional
        Where the process noise enters: by default with the inputs, and for 1 at every state.
    name : str

    Examples
    --------
    >>> plant = mlti.ss(0, 1, 1, name="plant")
    >>> loop = mlti.feedback(plant, mlti.lqg(plant, 4, 1, 9, 1))
    >>> np.sort(loop.poles().real).round(10)
    array([-3., -2.])
    """
    sys = require_system(sys)
    filter_design = dlqe if sys.dt else lqe
    K, L = lqr(sys, Q, R).K, filter_design(sys.A, sys.B if G is None else G, sys.C, QN, RN).L
    A, B, C, D, x, u, y = sys._data
    dynamics = A - B @ K - L @ (C - D @ K)
    return assembled(
        Realization(dynamics, L, K, zeros(u.shape, y.shape), x, y, u), sys.dt, name, None
    )
