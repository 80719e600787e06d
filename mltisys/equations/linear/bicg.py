"""The biconjugate gradient method on tensors, for the inner equations of Newton's method."""

from collections.abc import Callable

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import fro

Map = Callable[[Array], Array]

_RESTARTS = 12


def bicg(apply: Map, adjoint: Map, target: Array, tolerance: float) -> Array:
    """Solve ``apply(X) = target`` to a residual norm of `tolerance`.

    After a breakdown, or when the recurrence has drifted from the true residual, the method
    restarts from its best iterate with a random shadow residual.
    """
    random = np.random.default_rng(0)
    best, history = np.zeros_like(target), [fro(target)]
    residual = shadow = target
    for _ in range(_RESTARTS):
        if history[-1] <= tolerance:
            break
        candidate = best + _sweep(apply, adjoint, residual, shadow, tolerance)
        remainder = target - apply(candidate)
        if fro(remainder) < history[-1]:
            best, residual = candidate, remainder
        history.append(fro(residual))
        noise = random.standard_normal(target.shape)
        shadow = residual + noise * (fro(residual) / fro(noise))
    if history[-1] > max(tolerance, 1e-8 * history[0]):
        raise ConvergenceError(
            f"BiCG stalled at a residual of {history[-1]:.1e} after {_RESTARTS} restarts; "
            'inner="direct" does not depend on conditioning',
            best,
            history,
        )
    return best


def _sweep(apply: Map, adjoint: Map, residual: Array, shadow: Array, tolerance: float) -> Array:
    """Iterate from zero until convergence or breakdown, and return the best iterate."""
    X = best = np.zeros_like(residual)
    direction, shadow_direction = residual, shadow
    rho, least = np.vdot(shadow, residual), fro(residual)
    for _ in range(min(4 * residual.size + 20, 3000)):
        image = apply(direction)
        curvature = np.vdot(shadow_direction, image)
        if not abs(curvature) > EPS * fro(shadow_direction) * fro(image):
            break
        step = rho / curvature
        X, residual = X + step * direction, residual - step * image
        shadow = shadow - step.conjugate() * adjoint(shadow_direction)
        if (size := fro(residual)) < least:
            best, least = X, size
        previous, rho = rho, np.vdot(shadow, residual)
        if size <= tolerance / 2 or not abs(rho) > EPS**2 * fro(shadow) * size:
            break
        direction = residual + rho / previous * direction
        shadow_direction = shadow + (rho / previous).conjugate() * shadow_direction
    return best
