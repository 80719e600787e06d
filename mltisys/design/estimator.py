"""The stationary Kalman filter, and the LQG controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mltisys._caching import cached_property
from mltisys.design.call_forms import bind
from mltisys.design.integral import Integrators
from mltisys.design.noise import noise_through, read_noise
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
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.parts import TensorByPart, read_weight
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


def _bound(function: str, args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """Name the arguments. Beside a system, G is an optional keyword."""
    if named["sys"] is None and not (args and is_system(args[0])):
        return bind(function, _FORMS, args, named)
    return bind(function, _FORMS, args, {**named, "G": None}) | {"G": named["G"]}


def _estimator(function: str, given: dict[str, Any], *options: Any) -> LQEResult:
    G, QN, RN, NN = given["G"], given["QN"], given["RN"], given["NN"]
    if "sys" in given:
        sys = design_system(given["sys"], function)
        A, B, C, _, _, u, y = sys._data
        region, RN = sys._region, read_operator(RN, "RN", y, y)
        if G is None:
            NN = None if NN is None else read_operator(NN, "NN", u, y)
            noise = noise_through(B, read_operator(QN, "QN", u, u), NN, C.row_shape)
        else:
            noise = read_noise(sys, G, QN, NN)
    else:
        A, region = as_square(given["A"], "A"), Region(function == "dlqe")
        G = as_operator(G, "G", A.row_shape)
        C = as_operator(given["C"], "C", None, with_labels(A, G.row_shape).row_shape)
        A = with_labels(A, C.col_shape)
        noise = noise_through(G, QN, NN, C.row_shape)
    RN = as_hermitian(RN, "RN", C.row_shape)
    require_definite(RN, "RN", semi=region.discrete)
    dual = Problem(A.H, C.H, noise.on_state, region, RN, noise.cross)
    try:
        solution = solve_riccati(dual, *options)
    except NoSolutionError as error:
        raise for_estimator(error) from None
    if is_indefinite(noise.QN, RN, noise.NN):
        warn("the noise covariance [[QN, NN], [NN.H, RN]] is indefinite, so it describes no noise")
    loop = solution.loop.H if isinstance(solution.loop, PairedTensor) else solution.loop.conj()
    return LQEResult(replace(solution, gain=solution.gain.H, loop=loop, region=region), C, RN)


def lqe(
    *args: SystemOrGain | TensorByPart,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    G: TensorByPart | None = None,
    C: TensorLike | None = None,
    QN: TensorByPart | None = None,
    RN: TensorLike | None = None,
    NN: TensorLike | None = None,
    method: Method = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQEResult:
    """Design the Kalman filter for ``dX/dt = A X + B U + G W`` and ``Y = C X + D U + V``.

    Call it as ``lqe(sys, QN, RN, NN=None, G=None)``, where G is a keyword, or as
    ``lqe(A, G, C, QN, RN, NN=None)``. For a discrete system it does what `dlqe` does.

    Parameters
    ----------
    G : PairedTensor, scalar or mapping
        Where the process noise enters; in a system, by default with the inputs. A mapping from
        names in ``sys.parts`` gives each of those parts noises of its own, and the others none.
        W then lists them in the order of the parts, and `QN` may be a mapping with the same names.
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

    See Also
    --------
    dlqe, lqr, lqg

    References
    ----------
    Kalman and Bucy, "New results in linear filtering and prediction theory", Journal of Basic
    Engineering 83 (1961).

    Examples
    --------
    >>> L, P, poles = mlti.lqe(mlti.ss(0, 1, 1), 9, 1)
    >>> L.unfold()
    array([[3.]])
    >>> driven = mlti.series(mlti.ss(-1, 1, 1, name="lag"), mlti.ss(0, 1, 1, name="tank"))
    >>> mlti.lqe(driven, 9, 1, G={"tank": 1}).L.unfold().round(10) + 0
    array([[0.],
           [3.]])
    """
    named = {"sys": sys, "A": A, "G": G, "C": C, "QN": QN, "RN": RN, "NN": NN}
    return _estimator("lqe", _bound("lqe", args, named), method, tol, maxiter)


def dlqe(
    *args: SystemOrGain | TensorByPart,
    sys: SystemLike | None = None,
    A: TensorLike | None = None,
    G: TensorByPart | None = None,
    C: TensorLike | None = None,
    QN: TensorByPart | None = None,
    RN: TensorLike | None = None,
    NN: TensorLike | None = None,
    method: DiscreteMethod = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
) -> LQEResult:
    """Design the discrete Kalman filter, with the arguments of `lqe`.

    The gain is that of the predictor, whose next estimate is ``A X + B U + L (Y - C X - D U)``.
    The result's `M` is the gain of the filter, which corrects the present estimate.

    See Also
    --------
    lqe, dlqr, estimate

    References
    ----------
    Kalman, "A new approach to linear filtering and prediction problems", Journal of Basic
    Engineering 82 (1960).

    Examples
    --------
    >>> design = mlti.dlqe(2, 1, 1, 0, 1)
    >>> design.L.unfold(), design.M.unfold()
    (array([[1.5]]), array([[0.75]]))
    """
    named = {"sys": sys, "A": A, "G": G, "C": C, "QN": QN, "RN": RN, "NN": NN}
    return _estimator("dlqe", _bound("dlqe", args, named), method, tol, maxiter)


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
    Q: TensorByPart,
    R: TensorLike,
    QN: TensorByPart,
    RN: TensorLike,
    QI: TensorLike | None = None,
    tracked: TensorLike | None = None,
    *,
    G: TensorByPart | None = None,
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
        As for `lqr` and `lqe`. `Q` may be a mapping from names in ``sys.parts`` to their weights.
    QI : PairedTensor or scalar, optional
        The weight of the integrators. In discrete time they are plain sums, without a factor dt.
    tracked : PairedTensor, optional
        Maps Y to the outputs to hold, at most one per input. By default all of Y is held.
    G : PairedTensor, scalar or mapping, optional
        Where the process noise enters: by default with the inputs, and for 1 at every state. A
        mapping gives the parts that it names noises of their own, as in `lqe`.
    name : str

    Raises
    ------
    NoSolutionError
        As `lqr` and `lqe` do, or if the tracked outputs cannot all be held. It says why.

    See Also
    --------
    lqr, lqe, simulate

    References
    ----------
    Anderson and Moore, "Optimal Control: Linear Quadratic Methods", Prentice Hall (1990).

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
        if isinstance(G, Mapping):
            return lqe(sys, QN, RN, G=G).L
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
    Q, R = read_weight(Q, "Q", sys), read_operator(R, "R", u, u)
    K = with_integrators(plant, Q, read_operator(QI, "QI", z, z), R, None).K
    z = disambiguated(z, "state", [u, y])
    parts = tuple(part for part in ((name, x), (f"{name}_integrators", z)) if part[1].size)
    data = Realization(
        *_servo(sys, plant, T, K, estimator_gain()), direct, joined([x, z], "state"), y, u
    )
    return assembled(data, sys.dt, name, parts)
