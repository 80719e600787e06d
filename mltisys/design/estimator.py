"""The stationary Kalman filter, and the LQG controller."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from mltisys._caching import cached_property
from mltisys.design.call_forms import bind
from mltisys.design.integral import Integrators
from mltisys.design.regulator import design_system, lqr, with_integrators
from mltisys.design.weights import is_indefinite, require_definite
from mltisys.equations.riccati.choice import DiscreteMethod, Method, solve_riccati
from mltisys.equations.riccati.diagnosis import for_estimator
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import UnpackedReport
from mltisys.errors import NoSolutionError, warn
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.lu import equilibrated_solver
from mltisys.spectra.regions import Region
from mltisys.systems.alignment import modes_of, read_operator
from mltisys.systems.connections.interconnect import SystemOrGain
from mltisys.systems.modes import Modes, disambiguated, joined
from mltisys.systems.operands import require_system
from mltisys.systems.realization import Realization
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import side_by_side, stacked
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.labels import NamedShape, is_labelled

_FORMS = ("sys QN RN NN", "A G C QN RN NN")


@dataclass(frozen=True, eq=False, repr=False)
class LQEResult(UnpackedReport):
    """The result of `lqe` or `dlqe`. It unpacks as ``L, P, poles``.

    Examples
    --------
    >>> mlti.lqe(0, 1, 1, 4, 1).P.unfold()
    array([[2.]])
    """

    _C: PairedTensor
    _RN: PairedTensor

    _order = ("L", "P", "poles")

    @property
    def L(self) -> PairedTensor:
        """The gain that makes ``A - L @ C`` stable."""
        return self._solution.gain

    @property
    def P(self) -> PairedTensor:
        """The covariance of the estimation error."""
        return self._solution.X

    @cached_property
    def _filter_gain(self) -> PairedTensor:
        rows = self._C._unfolded("the filter gain")
        spread = self.P._apply(adj(rows))
        innovation = hermitian_part(rows @ spread + self._RN._unfolded())
        gain = adj(equilibrated_solver(innovation, 0)(adj(spread))) if len(rows) else spread
        return dense(gain, self.L.row_shape, self.L.col_shape)

    @property
    def M(self) -> PairedTensor:
        """The discrete filter gain: a measurement corrects X to ``X + M (Y - C X - D U)``.

        It is ``P C^H (C P C^H + RN)^-1``, computed on first use. Without NN, L is ``A @ M``.
        """
        if not self._solution.region.discrete:
            raise AttributeError("M belongs to a discrete filter; a continuous one has only L")
        return self._filter_gain


def _estimator(function: str, given: dict[str, Any], *options: Any) -> LQEResult:
    QN, RN, NN = given["QN"], given["RN"], given["NN"]
    if "sys" in given:
        sys = design_system(given["sys"], function)
        A, G, C, _, _, u, y = sys._data
        region = sys._region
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
    return LQEResult(replace(solution, gain=solution.gain.H, loop=loop, region=region), C, RN)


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
    The result's `M` is the gain of the filter, which corrects the present estimate.

    Examples
    --------
    >>> design = mlti.dlqe(2, 1, 1, 0, 1)
    >>> design.L.unfold(), design.M.unfold()
    (array([[1.5]]), array([[0.75]]))
    """
    named = {"sys": sys, "A": A, "G": G, "C": C, "QN": QN, "RN": RN, "NN": NN}
    return _estimator("dlqe", bind("dlqe", _FORMS, args, named), method, tol, maxiter)


def _tracking(sys: MLTISystem, tracked: Any) -> tuple[PairedTensor, Modes]:
    """The map from the outputs to those that are tracked, and the modes of the latter."""
    y = sys._data.outputs
    T = as_operator(tracked, "tracked", None, y.named if is_labelled(tracked) else y.tensor_shape)
    named = modes_of(T.row_shape, "state") if isinstance(T.row_shape, NamedShape) else None
    return T, named or Modes.default("state", T.row_shape)


def _servo(
    sys: MLTISystem, plant: Integrators, T: PairedTensor, K: PairedTensor, L: PairedTensor
) -> tuple[PairedTensor, PairedTensor, PairedTensor]:
    """A, B and C of the controller whose estimator and integrators see ``Y - reference``."""
    count, (p, m) = T._size[0], sys.D._size
    driven = stacked([add(sys.B, -multiply(L, sys.D)), zeros((count,), (m,))])
    corrected = stacked([L, zeros((count,), (p,))])
    predicted = side_by_side([sys.C, zeros((p,), (count,))])
    K = K._reshaped((m,), (K._size[1],))
    coupling = add(multiply(driven, K), multiply(corrected, predicted))
    return add(plant.uncoupled, -coupling), -stacked([L, T]), -K


def lqg(
    sys: SystemLike,
    Q: TensorLike,
    R: TensorLike,
    QN: TensorLike,
    RN: TensorLike,
    QI: TensorLike | None = None,
    tracked: TensorLike | None = None,
    *,
    G: TensorLike | None = None,
    name: str = "controller",
) -> MLTISystem:
    """Design the output feedback controller that joins `lqr` and `lqe`.

    Its state is the estimate, with the plant's shape and labels. It maps the plant's output to
    ``K @ estimate``, so ``feedback(sys, controller)`` closes the loop. A reference at the input of
    that loop is unknown to the estimator, and acts as process noise does.

    With `QI` it has integral action. Fed ``reference - Y``, as in
    ``feedback(series(controller, sys))``, it brings ``tracked @ Y`` to ``tracked @ reference``
    under any constant load. Its state then has two parts: the estimate, under the controller's
    `name`, and the integrals of ``tracked @ (Y - reference)``, under ``name + "_integrators"``. The
    estimator sees ``Y - reference`` too, so it estimates the plant's state for a reference of 0.

    Parameters
    ----------
    Q, R, QN, RN
        As for `lqr` and `lqe`.
    QI : PairedTensor or scalar, optional
        The weight of the integrators. In discrete time they are plain sums, without a factor dt.
    tracked : PairedTensor, optional
        Maps Y to the outputs to hold, at most one per input. By default all of Y is held.
    G : PairedTensor or scalar, optional
        Where the process noise enters: by default with the inputs, and for 1 at every state.
    name : str

    Raises
    ------
    NoSolutionError
        As `lqr` and `lqe` do, or if the tracked outputs cannot all be held. It says why.

    Examples
    --------
    >>> plant = mlti.ss(0, 1, 1, name="plant")
    >>> loop = mlti.feedback(plant, mlti.lqg(plant, 4, 1, 9, 1))
    >>> np.sort(loop.poles().real).round(10)
    array([-3., -2.])
    >>> lag = mlti.ss(-1, 1, 5)
    >>> controller = mlti.lqg(lag, 1, 1, 1, 1, QI=10)
    >>> controller.parts
    {'controller': (1,), 'controller_integrators': (1,)}
    >>> mlti.feedback(mlti.series(controller, lag))(0).unfold().round(10)
    array([[1.]])
    """
    sys = require_system(sys)
    A, B, C, D, x, u, y = sys._data

    def estimator_gain() -> PairedTensor:
        return (dlqe if sys.dt else lqe)(A, B if G is None else G, C, QN, RN).L

    direct = zeros(u.shape, y.shape)
    if QI is None:
        if tracked is not None:
            raise ValueError("tracked needs QI, the weight of the integrators")
        K, L = lqr(sys, Q, R).K, estimator_gain()
        dynamics = A - B @ K - L @ (C - D @ K)
        return assembled(Realization(dynamics, L, K, direct, x, y, u), sys.dt, name, None)
    T, z = _tracking(sys, 1 if tracked is None else tracked)
    argument = "all of Y, without tracked=" if tracked is None else "tracked @ Y"
    plant = Integrators(A, B, multiply(T, C), multiply(T, D), sys._region, argument)
    Q, R = read_operator(Q, "Q", x, x), read_operator(R, "R", u, u)
    K = with_integrators(plant, Q, read_operator(QI, "QI", z, z), R, None).K
    z = disambiguated(z, "state", [u, y])
    parts = tuple(part for part in ((name, x), (f"{name}_integrators", z)) if part[1].size)
    data = Realization(
        *_servo(sys, plant, T, K, estimator_gain()), direct, joined([x, z], "state"), y, u
    )
    return assembled(data, sys.dt, name, parts)
