"""Doubling in single precision, corrected by residuals in double precision and beyond.

Products take half the time in single precision, and a correction needs only a few right digits.
Where they do not come, as for stiff or graded equations, the caller goes on in double precision.
"""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.equations.riccati.dense.doubling import cayley_shift, doubling
from mltisys.equations.riccati.dense.refine import Refined, graded_size
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_mm, hermitian_part, inverse, mm, single
from mltisys.kernels.columns import fro

#: Below this many states the products are not what takes the time.
LEAST_STATES = 64
#: An equation that needs more doublings has time scales too far apart for single precision.
_MAX_DOUBLINGS = 10


class _Corrector:
    """Solves the closed loop's Lyapunov equation roughly, from the repeated squares of the loop."""

    def __init__(self, loop: Array, shift: float) -> None:
        power, self.resolvent = single(loop / (shift or 1.0)), None
        if shift:
            identity = np.eye(len(loop), dtype=power.dtype, order="F")
            self.resolvent = inverse(power - identity)
            power = identity + 2 * self.resolvent
        self.powers: list[Array] = []
        self.factor = 2 / shift if shift else 1.0
        # What is left out is below the square of the next power.
        while not fro(power) <= 3e-3:
            if len(self.powers) > _MAX_DOUBLINGS:
                raise np.linalg.LinAlgError("the closed loop does not contract")
            self.powers.append(power)
            power = mm(power, power)

    def __call__(self, residual: Array) -> Array:
        size = fro(residual) or 1.0
        X = single(residual / size)
        if self.resolvent is not None:
            X = hermitian_mm(adj(self.resolvent), mm(X, self.resolvent))
        for power in self.powers:
            X += hermitian_mm(adj(power), mm(X, power))
        return X.astype(residual.dtype) * (size * self.factor)


def _corrected(problem: DenseProblem) -> Refined | None:
    discrete = problem.region.discrete
    shift = 0.0 if discrete else cayley_shift(*problem.standard)
    X = doubling(problem, _MAX_DOUBLINGS, shift, rough=True).astype(problem.A.dtype)
    loop = problem.closed_loop(X)
    correct, history, errors = _Corrector(loop, shift), [], [1.0]
    residual, size = problem.plain_residual(X, loop), 0.0
    while True:
        history.append(fro(problem.original(residual)))
        correction = correct(residual)
        errors.append(graded_size(correction, X))
        if not errors[-1] <= max(1e-3 * errors[-2], EPS / 2):
            return None
        change = (X + correction) - X
        X = X + change
        # Each correction gains as many digits as the one before.
        left = errors[-1] ** 2 / (errors[-2] or 1.0)
        if size:
            # So small a change has a linear effect, which double precision gives accurately.
            loop = problem.closed_loop(X)
            image = mm(change, loop)
            image = mm(adj(loop), image) - change if discrete else 2 * image
            residual = residual + hermitian_part(image)
            if left <= EPS / 100 or errors[-1] <= EPS / 2:
                break
        if not size or errors[-1] > 1e-9:
            residual, size = problem.residual(X, depth=1)
            size = size or 1.0
    history.append(fro(problem.original(residual)))
    poles = linalg.eigvals(loop, check_finite=False)
    margin = -problem.region.excess(poles).max() / (fro(loop) or 1.0)
    if not margin > 1e-6:
        return None
    return Refined(X, poles, history[-1] / size, tuple(history), EPS, margin)


def mixed_precision(problem: DenseProblem) -> Refined | None:
    """The solution to the last digit, or None if single precision is not enough to find it."""
    if len(problem.A) < LEAST_STATES:
        return None
    try:
        with np.errstate(all="ignore"):
            return _corrected(problem)
    except (np.linalg.LinAlgError, ConvergenceError):
        return None
