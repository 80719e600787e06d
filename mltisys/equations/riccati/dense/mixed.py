"""A Riccati equation that is not stiff, solved in single precision and refined to double.

The start and Newton's corrections need few digits, so they are made of single-precision products,
at twice the speed. The residual has extended precision and the poles have double, as on the general
path, which takes over wherever this one is in doubt.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.equations.riccati.dense.doubling import Gain, doubled, quadratic_term
from mltisys.equations.riccati.dense.refine import SAFE_MARGIN, Refined, graded_size, relative_size
from mltisys.equations.riccati.dense.schur import hamiltonian_of
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import (
    HALVED_FROM,
    adj,
    flushed,
    hermitian_mm,
    hermitian_part,
    inverse,
    mm,
    probe_column,
    shifted,
    single,
)
from mltisys.kernels.columns import fro

#: With fewer states the time goes to Python, whatever the precision.
_FROM = 32
#: The widest ratio of the coefficients' size to the slowest rate, and the doublings that it takes.
_STIFFNESS, _DOUBLINGS = 1000, 11
#: Each step must leave at most this share of the error, or single precision is too coarse.
_CONTRACTION = 1e-2
#: So no more steps than these are needed.
_STEPS = 6
#: The rounding of a correction in single precision; its series is summed no further.
_ROUNDING = 1e-6
#: The error that may be left is estimated from the step before, which tends to overstate it.
_LEFT = 20 * EPS


def _mean_rate(H: Array) -> float:
    """The geometric mean of a Hamiltonian's rates, unless some are far below 1."""
    getrf, getrs = linalg.get_lapack_funcs(("getrf", "getrs"), (H,))
    factors, pivots, _ = getrf(H, overwrite_a=True)
    vector = probe_column(len(H)).astype(H.dtype)
    for _ in range(3):
        vector = getrs(factors, pivots, vector / fro(vector))[0]
    if not fro(vector) < _STIFFNESS:
        raise np.linalg.LinAlgError("the equation is stiff")
    return float(np.exp(np.log(np.abs(np.diagonal(factors))).mean()))


def _start(problem: DenseProblem) -> tuple[Array, float | None]:
    """X to about six digits, and the mean rate of a continuous equation."""
    (A, G, Q), (M, F) = problem.standard, quadratic_term(problem)
    discrete = problem.region.discrete
    # Single precision has a narrow range, so time and the inputs get units that suit it.
    unit = 1.0 if discrete else (fro(A) + np.sqrt(fro(G)) * np.sqrt(fro(Q))) / np.sqrt(len(A))
    A, G, Q = (single(matrix / unit) for matrix in (A, G, Q))
    rate = None if discrete else _mean_rate(hamiltonian_of(A, G, Q))
    if F is None:
        gain = Gain(G)
    else:
        sizes = np.sqrt(np.abs(M).max(axis=0))
        gain = Gain(single(M / sizes / sizes[:, None]), single(F * (sizes / np.sqrt(unit))))
    X = doubled(A, gain, Q, rate, _DOUBLINGS)
    return hermitian_part(X).astype(problem.A.dtype), rate and rate * unit


def _correction(loop: Array, residual: Array, rate: float | None) -> Array:
    """Newton's step, by Smith's squared iteration in single precision."""
    size = fro(residual) or 1.0
    power, X = single(loop / (rate or 1.0)), single(residual / size)
    product = hermitian_mm if len(X) >= HALVED_FROM else mm
    if rate:
        resolvent = flushed(inverse(shifted(power, -1)))
        power, X = shifted(2 * resolvent, 1), product(adj(resolvent), mm(X, resolvent))
        size *= 2 / rate
    # The terms after those of a power add up to less than its square's norm, squared.
    for _ in range(_DOUBLINGS):
        if (share := np.float64(fro(power))) ** 2 > _ROUNDING:
            X += product(adj(power), mm(X, power))
        if share**4 <= _ROUNDING:
            return np.multiply(hermitian_part(X), size, dtype=residual.dtype, order="F")
        power = flushed(mm(power, power))
    raise np.linalg.LinAlgError("the closed loop does not decay")


def _refined(problem: DenseProblem, X: Array, rate: float | None) -> Refined:
    """Newton's method from a start in single precision; raises LinAlgError where in doubt."""
    (A, _, Q), discrete, loop = problem.standard, problem.region.discrete, problem.closed_loop(X)
    # The start is so rough that double precision will do for its residual.
    residual = hermitian_part(Q + (mm(adj(A), X, loop) - X if discrete else mm(X, A + loop)))
    history: list[float] = []
    size, previous = 0.0, 1.0
    for _ in range(_STEPS):
        correction = _correction(loop, residual, rate)
        change = (X + correction) - X
        X = X + change
        loop = problem.closed_loop(X)
        error = max(relative_size(problem, correction, X), graded_size(correction, X))
        left = error * max(error / previous, _ROUNDING)
        if history and left <= _LEFT:
            break
        if not error <= _CONTRACTION * previous:
            raise np.linalg.LinAlgError("single precision is too coarse")
        previous = max(error, _ROUNDING)
        residual, size = problem.residual(X, depth=1)
        history.append(fro(problem.original(residual)))
    else:
        raise np.linalg.LinAlgError("the corrections do not settle")
    # What the last change does to the residual is small, so float64 gives that accurately.
    image = mm(change, loop)
    residual += mm(adj(loop), image) - change if discrete else image + adj(image)
    history.append(fro(problem.original(residual)))
    even = balance(loop, discrete)[0]
    poles = linalg.eigvals(even, check_finite=False)
    margin = -problem.region.excess(poles).max() / (fro(even) or 1.0)
    if not (margin > SAFE_MARGIN and history[-1] <= _LEFT * size):
        raise np.linalg.LinAlgError("the solution needs a closer look")
    return Refined(X, poles, history[-1] / (size or 1.0), tuple(history), max(left, EPS), margin)


def in_mixed_precision(problem: DenseProblem) -> Refined | None:
    """The stabilizing solution to its last digits, or None if that takes the general path."""
    if len(problem.A) >= _FROM and problem.is_regular:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ConvergenceError):
            return _refined(problem, *_start(problem))
    return None
