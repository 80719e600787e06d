"""From continuous to discrete time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from mltisys._checks import Array, as_choice, as_positive
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError
from mltisys.kernels.columns import fro
from mltisys.kernels.exponential import matrix_exponential
from mltisys.kernels.lu import lu_solver
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, derived
from mltisys.tensors.forms.dense import dense


def hold_matrices(
    A: Array,
    B: Array,
    step: float,
    terms: int,
    exponential: Callable[[Array], Array] = matrix_exponential,
) -> tuple[Array, list[Array]]:
    """``exp(A step)``, and the state that the input ``(t / step)^j`` leaves, for j < `terms`."""
    n, m = B.shape
    size, dtype = n + terms * m, np.result_type(A, B)
    require_fit((size, size), dtype, "the exponential")
    # At unit size B neither causes needless squarings nor is lost beside A.
    unit = fro(B) * step or 1.0
    augmented = np.zeros((size, size), dtype)
    augmented[:n, :n] = A * step
    if terms:
        augmented[:n, n : n + m] = B * (step / unit)
        augmented[n:, n:] = np.eye(terms * m, k=m)
    top = exponential(augmented)[:n]
    responses = [
        unit * math.factorial(j) * top[:, n + j * m : n + (j + 1) * m] for j in range(terms)
    ]
    return np.ascontiguousarray(top[:, :n]), responses


def _tustin(A: Array, B: Array, C: Array, D: Array, rate: float) -> tuple[Array, ...]:
    """Substitute ``s = rate (z - 1) / (z + 1)``."""
    identity = np.eye(len(A))
    try:
        resolvent = -lu_solver(A, rate)(identity)
    except NoSolutionError:
        message = f"Tustin's method sends the pole at {rate:.6g} to infinity; change Ts"
        raise NoSolutionError(message, rate) from None
    through = resolvent @ B
    return resolvent @ (rate * identity + A), 2 * through, rate * C @ resolvent, D + C @ through


def c2d(
    sys: SystemLike,
    Ts: float,
    method: Literal["zoh", "foh", "tustin", "bilinear"] = "zoh",
    *,
    prewarp_frequency: float | None = None,
) -> MLTISystem:
    """Sample a continuous system. The result is dense and keeps the labels.

    Parameters
    ----------
    sys : MLTISystem
    Ts : float
        The sampling period.
    method : {"zoh", "foh", "tustin"}
        Hold the input constant or linear between samples, or use the bilinear transform, which
        may also be called ``"bilinear"``.
    prewarp_frequency : float, optional
        For ``"tustin"``: the frequency, in rad per unit time, at which the responses agree.

    Examples
    --------
    >>> mlti.c2d(mlti.ss(-1, 1, 1), np.log(2)).A.unfold()
    array([[0.5]])
    """
    sys, period = require_system(sys), as_positive(Ts, "Ts")
    as_choice(method, "method", ("zoh", "foh", "tustin", "bilinear"))
    if sys.dt:
        raise ValueError(f"sys must be continuous to be sampled, but has dt={sys.dt}")
    rate = 2 / period
    if prewarp_frequency is not None:
        frequency = as_positive(prewarp_frequency, "prewarp_frequency")
        if method in ("zoh", "foh"):
            raise ValueError(f'prewarp_frequency belongs to method="tustin", got {method!r}')
        if frequency * period >= np.pi:
            raise ValueError(f"prewarp_frequency must be below pi / Ts = {np.pi / period:.6g}")
        rate = frequency / math.tan(frequency * period / 2)
    remedy = "Reduce the system with balred first."
    A, B = sys.A._unfolded("sampling", remedy), sys.B._unfolded("sampling", remedy)
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "zoh":
            transition, (constant,) = hold_matrices(A, B, period, 1)
            changes = {"A": transition, "B": constant}
        elif method == "foh":
            transition, (constant, ramp) = hold_matrices(A, B, period, 2)
            D = sys.D._unfolded() + sys.C._apply(ramp)
            changes = {"A": transition, "B": constant - ramp + transition @ ramp, "D": D}
        else:
            changes = dict(zip("ABCD", _tustin(A, B, sys.C._unfolded(), sys.D._unfolded(), rate)))
    if not all(np.isfinite(matrix).all() for matrix in changes.values()):
        raise OverflowError(f"the sampled system overflows float64; Ts={period} is too long")
    return derived(sys, period, **{name: dense(matrix) for name, matrix in changes.items()})
