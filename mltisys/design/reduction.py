"""Balanced truncation and residualization."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias, overload

import numpy as np

from mltisys._checks import EPS, Array, as_choice, as_count, as_positive, as_scalar, one_of
from mltisys.analysis.balanced import Balancing, balancing
from mltisys.errors import NoSolutionError, warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, times
from mltisys.spectra.stability import not_stable
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.reduced import through_reduction
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored
from mltisys.tensors.forms.product import applied
from mltisys.tensors.forms.sum import add

Dropping: TypeAlias = Literal["truncate", "matchdc"]
_WithMaps: TypeAlias = tuple[MLTISystem, PairedTensor, PairedTensor]


def _residualized(
    split: Balancing, right: Array, left: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """A, B, C, the change of D and the lift, with the dropped states at their steady values.

    That is the truncation of the inverse of A, which makes the static gain exact.
    """
    (A, B, C), rest = split.stable, float(split.system.region.discrete)
    solve, solve_left = (tensor._shifted_solver(rest) for tensor in (A, A.H))
    inverse, through = solve(right), adj(applied(B.H, solve_left(left)))
    try:
        rates = np.linalg.inv(adj(left) @ inverse)
    except np.linalg.LinAlgError:
        raise NoSolutionError(
            "no system of this order matches the static gain; choose another"
        ) from None
    lift = times(inverse, rates)
    seen = applied(C, lift)
    if B._size[1] <= C._size[0]:
        static = applied(C, solve(B._unfolded()))
    else:
        static = adj(applied(B.H, solve_left(adj(C._unfolded()))))
    return rates + rest * np.eye(len(rates)), rates @ through, seen, seen @ through - static, lift


def _read_boundary(alpha: float, discrete: bool) -> float:
    value = as_scalar(alpha, "alpha")
    if not (isinstance(value, float) and (0 < value <= 1 if discrete else value <= 0)):
        allowed = "above 0 and at most 1 in discrete" if discrete else "at most 0 in continuous"
        raise ValueError(f"alpha must be {allowed} time, got {alpha!r}")
    return value


@overload
def balred(
    sys: SystemLike,
    order: int | None = ...,
    method: Dropping = ...,
    alpha: float | None = ...,
    *,
    tol: float | None = ...,
    maps: Literal[False] = ...,
    orders: int | None = ...,
) -> MLTISystem: ...
@overload
def balred(
    sys: SystemLike,
    order: int | None = ...,
    method: Dropping = ...,
    alpha: float | None = ...,
    *,
    tol: float | None = ...,
    maps: Literal[True],
    orders: int | None = ...,
) -> tuple[MLTISystem, PairedTensor, PairedTensor]: ...
@overload
def balred(
    sys: SystemLike,
    order: Sequence[int] | None = ...,
    method: Dropping = ...,
    alpha: float | None = ...,
    *,
    orders: Sequence[int] | None = ...,
) -> list[MLTISystem]: ...
def balred(
    sys: SystemLike,
    order: int | Sequence[int] | None = None,
    method: Dropping = "truncate",
    alpha: float | None = None,
    *,
    tol: float | None = None,
    maps: bool = False,
    orders: int | Sequence[int] | None = None,
) -> MLTISystem | _WithMaps | list[MLTISystem]:
    """Reduce a system by balanced truncation (the square-root method).

    Modes that are not stable are kept as they are. The peak gain of the error is at most twice
    the sum of the dropped Hankel singular values. A large system needs few inputs or few outputs.

    Parameters
    ----------
    sys : MLTISystem
    order, orders : int or list of int, optional
        The number of states, those that are not stable included. If fewer already describe the
        system to rounding, it warns and returns that many. A list gives a list of systems.
    method : {"truncate", "matchdc"}
        Whether the dropped states are set to zero, which keeps D, or to their steady values, which
        keeps the static gain.
    alpha : float, optional
        Modes with a real part of `alpha` or more are kept as they are too; in discrete time, those
        with such a modulus. It is at most 0, or in discrete time above 0 and at most 1.
    tol : float, optional
        Instead of `order`: keep as few states as hold the error bound within this fraction of the
        largest finite Hankel singular value. With neither, it is 1e-10.
    maps : bool
        Whether to return `lift` and `restrict` too.

    Returns
    -------
    reduced : MLTISystem
        With a flat state, and the inputs, outputs and name of `sys`.
    lift, restrict : PairedTensor
        ``restrict @ X`` is the reduced state for X, and ``lift`` takes it back.

    See Also
    --------
    hsvd, minreal

    References
    ----------
    Tombs and Postlethwaite, "Truncated balanced realization of a stable non-minimal state-space
    system", International Journal of Control 46 (1987).

    Examples
    --------
    >>> A = mlti.kron_sum(-np.diag([1, 2, 3]), -np.diag([1, 5]))
    >>> full = mlti.ss(A, np.ones((6, 1)), np.ones((1, 6)))
    >>> reduced = mlti.balred(full, tol=1e-3)
    >>> reduced.nstates, mlti.norm(full - reduced, "inf") < 1e-3
    (3, True)
    """
    sys, asked = require_system(sys), one_of(order=order, orders=orders)
    if asked is not None and tol is not None:
        raise ValueError("give order or tol, not both")
    several = isinstance(asked, list | tuple | range) or getattr(asked, "ndim", 0) == 1
    counts = list(asked) if several else [asked]
    if any(count is not None and as_count(count, "order") > sys.nstates for count in counts):
        raise ValueError(f"order must be at most the system's {sys.nstates} states, got {asked}")
    tolerance = 1e-10 if tol is None else as_positive(tol, "tol")
    as_choice(method, "method", ("truncate", "matchdc"))
    as_choice(maps, "maps", (True, False))
    boundary = None if alpha is None else _read_boundary(alpha, bool(sys.dt))

    if maps and several:
        raise ValueError("maps=True takes one order, not a list")
    projected = through_reduction(sys, any_kind=True)
    small = sys if projected is None else projected.small
    split = balancing(small, boundary)
    orders_held = (None if count is None else min(count, small.nstates) for count in counts)
    results = [_reduced(small, split, count, method, tolerance) for count in orders_held]
    if several:
        return [reduced for reduced, _, _ in results]
    reduced, lift, restrict = results[0]
    if maps and projected is not None:
        shapes = sys.A.row_shape, reduced.state_shape
        lift = from_factored(projected.reduction.lift(lift._unfolded()), *shapes)
        rows = projected.reduction.lift(restrict.H._unfolded(), dual=True)
        restrict = from_factored(rows, *shapes).H
    return (reduced, lift, restrict) if maps else reduced


def _reduced(
    sys: MLTISystem, split: Balancing, order: int | None, method: str, tolerance: float
) -> _WithMaps:
    unstable, values = len(split.unstable[0]), split.values
    usable = int(np.count_nonzero(values > 50 * EPS * values.max(initial=0)))
    if order is None:
        kept = min(usable, split.order_for(tolerance))
    elif order < unstable:
        raise ValueError(
            f"order must be at least {unstable}, the modes that are not stable or lie beyond "
            f"alpha; got {order}"
        )
    elif (kept := min(usable, order - unstable)) < order - unstable:
        warn(
            f"{kept + unstable} states describe the system to rounding; order={order} was asked for"
        )
    (right, left), D = split.bases(kept), sys.D
    if method == "matchdc" and min(*D._size, sys.nstates - unstable):
        A, B, C, direct, right = _residualized(split, right, left)
        D = add(D, dense(direct, D.row_shape, D.col_shape))
    else:
        A, B, C = split.projected(right, left)
    if not_stable(A, sys._region).size:
        warn(
            "truncation has made a stable mode unstable: the cut falls between Hankel singular "
            "values that are equal or at the noise level. Choose another order"
        )
    (a, b, c), turn = split.joined(A, B, C)
    data = sys._data._replace(A=a, B=b, C=c, D=D, states=Modes.default("state", a.row_shape))
    reduced = assembled(data, sys.dt, sys.name, None)
    (V, W), shapes = split.modes[:2], (sys.A.row_shape, reduced.state_shape)
    left = left - times(W, adj(V) @ left)
    lift = split.system.outward(beside(V @ turn, right))
    rows = split.system.inward(beside(W @ turn, left))
    return reduced, dense(lift, *shapes), dense(rows, *shapes).H
