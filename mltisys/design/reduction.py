"""Balanced truncation."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, schur

from mltisys._checks import EPS, Array, as_count, as_positive
from mltisys.analysis.gramians import balancing
from mltisys.errors import warn
from mltisys.kernels.balancing import components
from mltisys.kernels.blas import adj
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.realization import Realization
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.forms.dense import dense


def _snapped(A: Array, region: Region, level: float) -> tuple[Array, Array]:
    """A Schur form in which poles that only rounding has moved off the boundary are back on it."""
    T, U = schur(A) if A.size else (A, A)
    for block in components(T):
        part = T[np.ix_(block, block)]
        excess = region.excess(np.linalg.eigvals(part))[0]
        if abs(excess) <= level:
            moved = part / (1 + excess) if region.discrete else part - excess * np.eye(len(part))
            T[np.ix_(block, block)] = moved
    return T, U


def balred(sys: SystemLike, order: int | None = None, *, tol: float | None = None) -> MLTISystem:
    """Reduce a system by balanced truncation (the square-root method).

    Modes that are not stable are kept as they are. The peak gain of the error is at most twice
    the sum of the dropped Hankel singular values. Large continuous systems use low-rank Gramians.

    Parameters
    ----------
    sys : MLTISystem
    order : int, optional
        The number of states, those that are not stable included. If fewer already describe the
        system to rounding, it warns and returns that many.
    tol : float, optional
        Instead of `order`: keep as few states as hold the error bound within this fraction of the
        largest finite Hankel singular value. With neither, it is 1e-10.

    Returns
    -------
    MLTISystem
        With a flat state, and the inputs, outputs and name of `sys`.

    Examples
    --------
    >>> A = mlti.kron_sum(-np.diag([1, 2, 3]), -np.diag([1, 5]))
    >>> full = mlti.ss(A, np.ones((6, 1)), np.ones((1, 6)))
    >>> reduced = mlti.balred(full, tol=1e-3)
    >>> reduced.nstates, mlti.norm(full - reduced, "inf") < 1e-3
    (3, True)
    """
    sys = require_system(sys)
    if order is not None and tol is not None:
        raise ValueError("give order or tol, not both")
    if order is not None and as_count(order, "order") > sys.nstates:
        raise ValueError(f"order must be at most the system's {sys.nstates} states, got {order}")
    tolerance = 1e-10 if tol is None else as_positive(tol, "tol")
    (Au, Bu, Cu), (A, B, C), values, (Lc, V), (Lo, U) = balancing(sys)
    largest = values.max(initial=0)
    usable = int(np.count_nonzero(values > 50 * EPS * largest))
    if order is None:
        bounds = 2 * np.cumsum(values[::-1])[::-1]
        kept = min(usable, int(np.count_nonzero(bounds > tolerance * largest)))
    elif order < len(Au):
        raise ValueError(
            f"order must be at least {len(Au)}, the modes that are not stable; got {order}"
        )
    elif (kept := min(usable, order - len(Au))) < order - len(Au):
        warn(
            f"{kept + len(Au)} states describe the system to rounding; order={order} was asked for"
        )
    weights = 1 / np.sqrt(values[:kept])
    right, left = Lc @ (V[:, :kept] * weights), Lo @ (U[:, :kept] * weights)
    reduced = adj(left) @ A._apply(right)
    if not_stable(reduced, sys._region).size:
        warn(
            "truncation has made a stable mode unstable: the cut falls between Hankel singular "
            "values that are equal or at the noise level. Choose another order"
        )
    Au, turn = _snapped(Au, sys._region, 100 * EPS * A._magnitude)
    data = Realization(
        dense(block_diag(Au, reduced)),
        dense(np.vstack([adj(turn) @ Bu, adj(B.H._apply(left))])),
        dense(np.hstack([Cu @ turn, C._apply(right)])),
        sys.D,
        Modes.default("state", (len(Au) + kept,)),
        sys._data.inputs,
        sys._data.outputs,
    )
    return assembled(data, sys.dt, sys.name, None)
