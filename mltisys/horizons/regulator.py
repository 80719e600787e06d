"""`finite_lqr`: the linear-quadratic regulator up to a final time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from mltisys._checks import EPS, Array, as_positive, as_scalar, is_scalar
from mltisys.design.weights import is_indefinite, require_definite
from mltisys.equations.finite.choice import FiniteSolution, Horizon, solve_finite
from mltisys.equations.riccati.choice import read_coefficients
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import warn
from mltisys.simulation.loops.law import Bounds, limited
from mltisys.simulation.loops.scheme import Scheme
from mltisys.simulation.timegrid import read_times, sample_numbers
from mltisys.systems.alignment import read_operator
from mltisys.systems.operands import require_system
from mltisys.systems.parts import TensorByPart, read_cross_weight, read_weight
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.hermitian import as_hermitian

#: A time within this share of a sample, or of a continuous horizon, is that sample or that end.
_NEAR = 1e-9
#: Beyond this relative error a solution has lost too many digits to pass in silence.
_DOUBTFUL = 1e-4
#: A simulation takes the gain from polynomials through these points, which must fit this well.
_NODES, _FIT = chebyshev.chebpts2(17), 1e-10


class _Interpolated:
    """A smooth function from 0 to `span`, by polynomials on halved intervals, made as needed."""

    def __init__(self, function: Callable[[float], Array], span: float, noise: float) -> None:
        self.function, self.span, self.tol = function, span, max(_FIT, 10 * noise)
        self.pieces: dict[tuple[float, float], Array | None] = {}

    def _fitted(self, start: float, stop: float) -> Array | None:
        values = np.array([self.function(start + (stop - start) * (1 + x) / 2) for x in _NODES])
        series = chebyshev.chebfit(_NODES, values.reshape(len(_NODES), -1), len(_NODES) - 1)
        series = series.reshape(values.shape)
        # Each input has its own unit.
        tails, sizes = (np.abs(own).max(axis=(0, 2), initial=0) for own in (series[-3:], values))
        is_close = np.all(tails <= self.tol * sizes) or stop - start <= _NEAR * self.span
        return series if is_close else None

    def __call__(self, x: float) -> Array:
        start, stop = 0.0, self.span
        while True:
            if (start, stop) not in self.pieces:
                self.pieces[start, stop] = self._fitted(start, stop)
            if (series := self.pieces[start, stop]) is not None:
                angle = np.arccos(np.clip(2 * (x - start) / (stop - start) - 1, -1, 1))
                return np.tensordot(np.cos(angle * np.arange(len(series))), series, 1)
            middle = (start + stop) / 2
            start, stop = (start, middle) if x < middle else (middle, stop)


class FiniteLQRResult(Scheme):
    """The result of `finite_lqr`: a gain and a cost for each time. `simulate` takes it.

    Examples
    --------
    >>> design = mlti.finite_lqr(mlti.ss(1, 1, 1, dt=1), range(3), Q=0, R=1, Qf=1)
    >>> [round(design.K(t).unfold().item(), 4) for t in design.time]
    [0.3333, 0.5, 0.0]
    """

    def __init__(self, sys: MLTISystem, times: Array, period: float, found: FiniteSolution) -> None:
        self._model, self._times, self._period = sys, times, period
        # What measured the errors is no longer needed, and may hold a lock.
        self._solution = found._replace(small=replace(found.small, leaks=()))
        self._sensor = found.small.W.H

    @property
    def time(self) -> Array:
        """The time points."""
        return self._times.copy()

    @property
    def method(self) -> str:
        """``"dense"``, or the kind of reduction on which the equation was solved."""
        method = self._solution.small.method
        return "dense" if method == "whole" else method

    @property
    def error(self) -> float:
        """An estimate of the error of the gain and the cost, beside their largest norms."""
        return max(float(self._solution.error), EPS)

    def _left(self, t: Any, name: str = "t") -> float:
        """The time until the end; in discrete time, the steps since the last sample."""
        t, (start, end), span = (
            as_scalar(t, name),
            self._times[[0, -1]],
            self._solution.horizon.span,
        )
        slack = _NEAR * (end - start) + 4 * EPS * abs(end)
        if isinstance(t, complex) or not start - slack <= t <= end + slack:
            raise ValueError(
                f"{name} must lie within the horizon of finite_lqr, from {start:g} to {end:g}, "
                f"got {t:g}"
            )
        if self._period:
            return float(np.clip(span - np.floor((t - start) / self._period + 1e-6), 0, span))
        return float(np.clip(end - t, 0, span))

    def K(self, t: float) -> PairedTensor:
        """Return the gain in ``U = -K(t) @ X``, at any time of the horizon.

        In discrete time it is that of the last sample. At the final one no input is left to
        choose, and it is zero.
        """
        return self._solution.K(self._left(t))

    def S(self, t: float) -> PairedTensor:
        """Return the Riccati solution: the least cost from X at t is ``inner(X, S(t) @ X)``."""
        return self._solution.S(self._left(t))

    def __repr__(self) -> str:
        start, end = self._times[[0, -1]]
        return (
            f"<FiniteLQRResult: states {self._model.state_shape}, from {start:g} to {end:g}, "
            f"method {self.method!r}>"
        )

    def _require_times(self, times: Array) -> None:
        self._left(times[0], "timepts")
        self._left(times[-1], "timepts")

    def _begin(self, estimate: PairedTensor) -> Callable[[float], Array]:
        history, span = self._solution.history, self._solution.horizon.span
        return history.K if self._period else _Interpolated(history.K, span, history.error)

    def _decide(
        self, memory: Any, time: float, seen: Array, references: Array, limits: Bounds
    ) -> tuple[Array, Any]:
        # An integrator may try a time beyond the last.
        gain = memory(self._left(min(time, self._times[-1])))
        return limited(gain @ (references[0] - seen), limits), memory


def finite_lqr(
    sys: SystemLike,
    timepts: ArrayLike,
    Q: TensorByPart,
    R: TensorLike,
    Qf: TensorByPart = 0,
    N: TensorByPart | None = None,
) -> FiniteLQRResult:
    """Find the gains that minimize the cost of `lqr` up to a final time, plus ``X^H Qf X`` there.

    In continuous time the cost is an integral, and ``-dS/dt = A^H S + S A - K^H R K + Q``. In
    discrete time it is a sum over the samples before the last.

    Parameters
    ----------
    sys : MLTISystem
        It need not be stabilizable.
    timepts : array_like or float
        The first and the last are the ends of the horizon. A number is the final time.
    Q, R, N : PairedTensor, scalar or mapping
        As for `lqr`. Together they must be semidefinite, and in continuous time R definite.
    Qf : PairedTensor, scalar or mapping
        The semidefinite weight of the final state.

    Returns
    -------
    FiniteLQRResult
        With ``K(t)`` and ``S(t)``. As the controller in `simulate` it applies
        ``U = -K(t) @ (X - reference)``.

    See Also
    --------
    lqr : The limit of a long horizon.
    optimal_response : Following a reference, within limits.

    Examples
    --------
    For an integrator the solution is ``tanh`` of the time that is left:

    >>> plant = mlti.ss(0, 1, 1)
    >>> design = mlti.finite_lqr(plant, [0, 2], Q=1, R=1)
    >>> design.S(1.5).unfold().round(6), np.tanh(0.5).round(6).item()
    (array([[0.462117]]), 0.462117)
    >>> mlti.simulate(plant, [0, 2], 1, controller=design).outputs.values.round(4)
    array([1.    , 0.2658])
    """
    sys = require_system(sys)
    ends = [0, as_positive(timepts, "timepts")] if is_scalar(timepts) and not sys.dt else timepts
    times, inputs = read_times(ends, sys), sys._data.inputs
    if len(times) < 2:
        raise ValueError("timepts must hold at least two times, the ends of the horizon")
    span, period = times[-1] - times[0], 0.0
    if sys.dt:
        numbers, period = sample_numbers(times, sys.dt)
        span = numbers[-1]
    N = None if N is None else read_cross_weight(N, "N", sys)
    weights = read_weight(Q, "Q", sys), read_operator(R, "R", inputs, inputs), N
    A, B, Q, R, N = read_coefficients(sys.A, sys.B, *weights, cross="N")
    final = as_hermitian(read_weight(Qf, "Qf", sys), "Qf")
    require_definite(R, "R", semi=bool(sys.dt))
    for name, own, cross in (
        ("[[Q, N], [N.H, R]]" if N is not None else "Q", Q, N),
        ("Qf", final, None),
    ):
        if is_indefinite(own, R, cross):
            raise ValueError(
                f"{name} must be positive semidefinite, but has a negative eigenvalue, with which "
                "the cost over a finite horizon may have no minimum"
            )
    found = solve_finite(Horizon(Problem(A, B, Q, sys._region, R, N), final, float(span)))
    if found.error > _DOUBTFUL:
        warn(f"the solution of finite_lqr may have a relative error of {found.error:.0e}")
    return FiniteLQRResult(sys, times, period, found)
