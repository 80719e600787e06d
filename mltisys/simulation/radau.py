"""The Radau IIA method of order 5, for a Jacobian that has shifted solves but no matrix.

SciPy's stiff solvers take matrices only. This one follows its rules for a new `OdeSolver`. The
method is in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from mltisys._checks import EPS, Array
from mltisys.kernels.columns import fro
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.solvers import solver_near

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
#: From a cubic's rises at the nodes to its coefficients, to its slopes there, and to that at 0.
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _FIT
_FIRST_SLOPE = _FIT[0]
#: Newton's equations decouple into a real one and a conjugate pair, of which one is solved.
_RATES, _MODES = np.linalg.eig(_SLOPES)
_REAL, _PAIR = np.abs(_RATES.imag).argmin(), _RATES.imag.argmax()
_TO_MODES = np.linalg.inv(_MODES)
#: Newton's iteration stops at this share of the tolerance, or fails after so many steps.
_NEWTON_SHARE, _NEWTON_STEPS = 0.01, 7


class _Cubic(DenseOutput):
    def __init__(self, t_old: float, t: float, start: Array, rises: Array) -> None:
        super().__init__(t_old, t)
        self.start, self.coefficients = start, _FIT @ rises

    def _call_impl(self, t: Array) -> Array:
        elapsed = (t - self.t_old) / (self.t - self.t_old)
        return (self.start + elapsed[..., None] ** _POWERS @ self.coefficients).T


class ShiftedRadau(OdeSolver):
    """Integrates a real state forward. Steps halve and double, so factorizations serve often."""

    t: float
    y: Array

    def __init__(
        self,
        fun: Callable[[float, Array], Array],
        t0: float,
        y0: Array,
        t_bound: float,
        *,
        jac: PairedTensor,
        max_step: float,
        rtol: float,
        atol: float | Array,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized=False)
        self.max_step, self.rtol, self.atol = max_step, rtol, atol
        self.stride = min(max_step, 1 / (jac._magnitude or 1.0))
        self.solver_at = lru_cache(maxsize=4)(partial(solver_near, jac))

    def _solve(self, rate: complex, vector: Array) -> Array:
        """``(rate I - jac)^-1 vector``."""
        return -self.solver_at(rate)(vector[:, None])[:, 0]

    def _in_tolerances(self, change: Array, end: Array) -> float:
        allowed = self.atol + self.rtol * np.maximum(np.abs(self.y), np.abs(end))
        return fro(change / allowed) / change.size**0.5

    def _trial(self, step: float) -> tuple[Array, float]:
        """The rises of the state at the nodes, and their error in units of the tolerance."""
        rises, times = np.zeros((3, self.n)), self.t + step * _NODES
        real_rate, pair_rate = _RATES[_REAL].real / step, _RATES[_PAIR] / step
        for _ in range(_NEWTON_STEPS):
            slopes = np.array([self.fun(t, self.y + rise) for t, rise in zip(times, rises)])
            defects = _TO_MODES @ (slopes - _SLOPES @ rises / step)
            real = np.outer(_MODES[:, _REAL], self._solve(real_rate, defects[_REAL].real))
            pair = np.outer(_MODES[:, _PAIR], self._solve(pair_rate, defects[_PAIR]))
            change = (real + 2 * pair).real
            rises = rises + change
            end = self.y + rises[-1]
            if self._in_tolerances(change, end) <= max(_NEWTON_SHARE, 10 * EPS / self.rtol):
                defect = self.fun(self.t, self.y) - _FIRST_SLOPE @ rises / step
                return rises, self._in_tolerances(self._solve(real_rate, defect), end)
        return rises, np.inf

    def _step_impl(self) -> tuple[bool, str | None]:
        while self.stride > 10 * EPS * self.t:
            step = min(self.stride, self.t_bound - self.t)
            rises, error = self._trial(step)
            if error <= 1:
                self.last = self.y, rises
                self.t, self.y = min(self.t + self.stride, self.t_bound), self.y + rises[-1]
                # The estimate grows with the fourth power of the step.
                if 2**4 * error < 0.8:
                    self.stride = min(2 * self.stride, self.max_step)
                return True, None
            self.stride = step / 2
        return False, "the step is below the resolution of the clock"

    def _dense_output_impl(self) -> DenseOutput:
        return _Cubic(self.t_old, self.t, *self.last)
