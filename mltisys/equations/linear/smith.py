"""The squared Smith iteration: a shortcut for dense Lyapunov equations with a well damped A.

It is all matrix products, so a few steps cost less than one Schur decomposition.
"""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj, hermitian_mm, inverse, mean_modulus, mm, probe_column
from mltisys.kernels.columns import fro

_MAX_STEPS = 7


def _contracts(A: Array) -> bool:
    """Whether a few steps will do, judged from the powers of A on one vector."""
    vector = probe_column(len(A))
    start = fro(vector)
    for _ in range(16):
        vector = mm(A, vector)
    return fro(vector) < 0.02 * start


def smith(A: Array, Q: Array, discrete: bool) -> Array | None:
    """The solution for a Hermitian Q, or None unless it comes quickly and to full accuracy."""
    balanced, scale = balance(A, discrete)
    weights = scale[:, None] * scale
    power, X = balanced, (target := Q / weights)
    if not discrete:
        shift, identity = mean_modulus(balanced), np.eye(len(A), order="F")
        try:
            resolvent = inverse(balanced - shift * identity)
        except np.linalg.LinAlgError:
            return None
        power = identity + 2 * shift * resolvent
    if not _contracts(power):
        return None
    if not discrete:
        X = 2 * shift * hermitian_mm(mm(resolvent, X), adj(resolvent))
    for _ in range(_MAX_STEPS):
        X = X + hermitian_mm(mm(power, X), adj(power))
        # What is left is below |power^2|^2 |X|. That also shows A to be stable.
        if fro(power) ** 4 <= EPS or fro(power := mm(power, power)) ** 2 <= EPS:
            image = mm(balanced, X)
            linear = hermitian_mm(image, adj(balanced)) - X if discrete else image + adj(image)
            accurate = fro(linear + target) <= 100 * EPS * min(
                fro(image) + fro(target), 1e3 * fro(target)
            )
            return X * weights if accurate else None
    return None
