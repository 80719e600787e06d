"""The shortest vector within linear bounds, by the dual active-set solver DAQP, and checked."""

from __future__ import annotations

from ctypes import c_int
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import fro

#: By how much DAQP may pass a bound, beside the distance to the furthest: as a rule, and where more
#: is needed. Below its rounding errors it goes in circles, and is then allowed 100 times as much.
AIM, FINE_AIM = 1e-9, 1e-12
#: What the answer must reach, beside its own length.
_REQUIRED = 3e-7
#: DAQP's mark for a bound that starts as active.
_ACTIVE = 1
#: Rows of length 1 are dependent if the square of the angle between them is below this.
_DEPENDENT = 1e-14


class Nearest(NamedTuple):
    """The vector, and which of the bounds hold it."""

    point: Array
    is_active: Array


def _is_optimal(rows: Array, bounds: Array, point: Array, multipliers: Array) -> bool:
    """The conditions of Karush, Kuhn and Tucker."""
    allowed = _REQUIRED * max(fro(point), 1.0)
    room = bounds - rows @ point
    imbalance = np.abs(point + np.maximum(multipliers, 0) @ rows).max(initial=0)
    return bool(max(-room.min(), room[multipliers > 0].max(initial=0), imbalance) <= allowed)


def _polished(rows: Array, bounds: Array, point: Array) -> Array:
    """`point` moved onto these bounds. DAQP works with their Gram matrix, and so may miss them."""
    misses = bounds - rows @ point
    if np.abs(misses).max(initial=0) <= FINE_AIM:
        return point
    return point + lstsq(rows, misses, lapack_driver="gelsy")[0]


def nearest(rows: Array, bounds: Array, guess: Array, aim: float = AIM) -> Nearest:
    """Minimize ``|x|`` subject to ``rows @ x <= bounds``, from a `guess` of the active rows."""
    import daqp

    count, size = rows.shape
    if not (bounds < 0).any():
        return Nearest(np.zeros(size), np.zeros(count, bool))
    require_fit((size, size), float, "the quadratic program")
    lengths = np.linalg.norm(rows, axis=1)
    rows, bounds = rows / lengths[:, None], bounds / lengths
    unit = -bounds.min()
    bounds, no_floor = bounds / unit, np.full(count, -1e30)
    settings = {
        "sing_tol": _DEPENDENT,
        "iter_limit": 1000 + 10 * count,
        "cycle_tol": 30,
    }
    # Rows that were active apart may be dependent together, which a cold start avoids.
    for start, allowed in ((guess, aim), (0 * guess, 100 * aim)):
        marks = (_ACTIVE * start).astype(c_int)
        problem = np.eye(size), np.zeros(size), rows, bounds, no_floor, marks
        point, _, flag, info = daqp.solve(*problem, primal_tol=allowed, **settings)
        if flag > 0 and np.isfinite(point).all():
            is_active = info["lam"] > 0
            point = _polished(rows[is_active], bounds[is_active], point)
            if _is_optimal(rows, bounds, point, info["lam"]):
                return Nearest(unit * point, is_active)
    raise ConvergenceError(
        f"the quadratic program was not solved (DAQP's exit flag is {flag}). Either the limits "
        "are too tight to hold an unstable plant, or R and Rd are too small beside Q"
    )
