"""`h2syn`, `hinfsyn` and `mixsyn`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array, as_positive
from mltisys._options import require_fit
from mltisys.analysis.norms import norm
from mltisys.design.synthesis.assumptions import (
    require_full_rank,
    require_reachable,
    require_regular,
)
from mltisys.design.synthesis.large import Design, by_reduction
from mltisys.design.synthesis.levels import closed, least_peak
from mltisys.design.synthesis.plant import Matrices, Plant, net
from mltisys.equations.riccati.choice import solve_riccati
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import ConvergenceError, NoSolutionError, ShapeError, warn
from mltisys.kernels.blas import adj
from mltisys.projection.routes import dense_work, is_large
from mltisys.spectra.regions import Region
from mltisys.systems.connections.fractional import augw, cut, in_role
from mltisys.systems.connections.interconnect import SystemOrGain
from mltisys.systems.connections.selection import channels
from mltisys.systems.modes import Modes, declared_modes
from mltisys.systems.operands import require_system
from mltisys.systems.system import Labels, MLTISystem, SystemLike, derived
from mltisys.tensors.forms.dense import dense


class HinfResult(NamedTuple):
    """The result of `hinfsyn`. It unpacks as ``K, CL, gamma, rcond``.

    Examples
    --------
    >>> mlti.hinfsyn(mlti.augw(mlti.ss(-1, 1, 1), 1, 1), 1, 1, gamma=2).gamma < 2
    True
    """

    #: The controller, for ``u = K y``.
    K: MLTISystem
    #: The closed loop, ``lft(P, K)``.
    CL: MLTISystem
    #: Its measured H-infinity norm.
    gamma: float
    #: The reciprocal condition numbers of D12 and D21, and for both Riccati equations the distance
    #: of their poles from the axis, relative to the largest.
    rcond: Array


class MixsynResult(NamedTuple):
    """The result of `mixsyn`. It unpacks as ``K, CL, (gamma, rcond)``; see `HinfResult`.

    Examples
    --------
    >>> mlti.mixsyn(mlti.ss(-1, 1, 1), 1, 1).K.nstates
    1
    """

    K: MLTISystem
    CL: MLTISystem
    info: tuple[float, Array]

    @property
    def gamma(self) -> float:
        """The measured H-infinity norm of the closed loop."""
        return self.info[0]


def _end(value: Any, name: str, modes: Modes, role: str) -> Modes:
    """The modes of the last signals of the plant, with its labels unless others are given."""
    declared = None if isinstance(value, bool) else declared_modes(value, name, name)
    if declared is None:
        raise TypeError(f"{name} must be a count, a shape or a mapping of labels, got {value!r}")
    if not 0 < declared.size < modes.size:
        raise ShapeError(
            f"{name} must count at least one of the {modes.size} {role}s of P, and leave at least "
            f"one; got {declared.size}"
        )
    if not declared.is_default(name):
        return declared
    own = cut(modes, modes.size - declared.size, modes.size, role)
    fits = len(declared.shape) == 1 or declared.shape == own.shape
    return own if fits else Modes.default(role, declared.shape)


def _synthesized(
    P: MLTISystem,
    nmeas: Any,
    ncon: Any,
    design: Callable[[MLTISystem, int, int], Design],
    measure: Callable[[MLTISystem], float],
    bound: float | None = None,
) -> Design:
    require_fit(P.D._size, P.dtype, "the feedthrough", "Fewer inputs and outputs would fit.")
    y = _end(nmeas, "nmeas", P._data.outputs, "output")
    u = _end(ncon, "ncon", P._data.inputs, "input")
    (p, m), rows, cols = (y.size, u.size), np.arange(P.noutputs), np.arange(P.ninputs)
    if design is _h2 and not P.dt:
        D = P.D._unfolded("the feedthrough")
        require_full_rank(D[:-p, -m:], D[-p:, :-m], False)
    require_reachable(channels(P, rows[-p:], cols[-m:]))
    if is_large(P.A):
        found = by_reduction(P, p, m, lambda small: design(small, p, m), measure, bound)
    else:
        with dense_work("the synthesis", P.A, 3000, "Reduce the plant with balred first."):
            found = design(P, p, m)
    for remark in found.remarks:
        warn(remark)
    labels = {"inputs": in_role(y, "input"), "outputs": in_role(u, "output")}
    return found._replace(K=derived(found.K, found.K.dt, **labels))


def hinfsyn(
    P: SystemLike, nmeas: Labels, ncon: Labels, *, gamma: float | None = None
) -> HinfResult:
    """Design a controller that stabilizes `P` with the least H-infinity norm from w to z.

    The design is made 0.5 to 0.8% above the least level, at which a pole of the controller would
    go to infinity. It has the order of `P`. For a large `P` it has the least order whose level, on
    a plant reduced that far, holds on the full one within 1%.

    A singular problem is regularized: small weights or noises are added where a control costs
    nothing, a measurement has no noise or a zero lies on the stability boundary. A warning says
    which, and how large they are.

    Parameters
    ----------
    P : MLTISystem
        With inputs (w, u) and outputs (z, y), in the order of the unfolding.
    nmeas, ncon : int, shape or mapping
        The size, the shape or the labels of the measurement y and of the control u.
    gamma : float, optional
        Design for this level instead.

    Returns
    -------
    HinfResult
        Its `gamma` is measured on the closed loop with `P` itself, which is stable.

    Raises
    ------
    NoSolutionError
        If `gamma` cannot be reached, or no controller stabilizes `P`. It says what to change.

    See Also
    --------
    mixsyn, h2syn, lft

    References
    ----------
    Glover and Doyle, "State-space formulae for all stabilizing controllers that satisfy an
    H-infinity norm bound and relations to risk sensitivity", Systems & Control Letters 11 (1988).

    Examples
    --------
    >>> P = mlti.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, gamma, _ = mlti.hinfsyn(P, 1, 1)
    >>> 2**0.5 < gamma < 1.01 * 2**0.5
    True
    """
    level = None if gamma is None else as_positive(gamma, "gamma")
    design = partial(least_peak, gamma=level)
    found = _synthesized(require_system(P, "P"), nmeas, ncon, design, partial(norm, p="inf"), level)
    return HinfResult(found.K, found.loop, found.level, found.rcond)


def mixsyn(
    g: SystemLike,
    w1: SystemOrGain | None = None,
    w2: SystemOrGain | None = None,
    w3: SystemOrGain | None = None,
    *,
    gamma: float | None = None,
) -> MixsynResult:
    """Design for mixed sensitivity: the least H-infinity norm of ``[w1 S; w2 K S; w3 T]``.

    This is `hinfsyn` of ``augw(g, w1, w2, w3)``. The controller has the labels of `g`, and is fed
    ``reference - Y``, as in ``feedback(g * K)`` and `simulate`.

    See Also
    --------
    augw, hinfsyn

    References
    ----------
    Skogestad and Postlethwaite, "Multivariable Feedback Control", second edition, Wiley (2005).

    Examples
    --------
    >>> K, CL, (gamma, _) = mlti.mixsyn(mlti.ss(-1, 1, 1), mlti.ss(-0.01, 1, 1), 0.1)
    >>> round(gamma, 1), bool(mlti.is_stable(CL))
    (0.3, True)
    """
    P, (u, y) = augw(g, w1, w2, w3), require_system(g, "g")._data[-2:]
    K, loop, level, rcond = hinfsyn(P, y.size, u.size, gamma=gamma)
    K = derived(K, inputs=in_role(y, "input"), outputs=in_role(u, "output"))
    return MixsynResult(K, loop, (level, rcond))


def _regulator(plant: Plant, region: Region) -> tuple[Array, Array]:
    """X and the state feedback that minimize the energy of z."""
    if region.discrete:
        C, D = plant.C1, plant.D12
        A, B, Q, R, S = map(dense, (plant.A, plant.B2, adj(C) @ C, adj(D) @ D, adj(C) @ D))
        found = solve_riccati(Problem(A, B, Q, region, R, S))
        return found.X._unfolded(), -found.gain._unfolded()
    # Without a cross term, a cost that the controls can cancel is exactly zero.
    even, mix, _ = plant.normalized()
    moved, C, first = even.cancelled()
    A, B, Q, R = map(dense, (moved, even.B2, adj(C) @ C, np.eye(len(mix))))
    found = solve_riccati(Problem(A, B, Q, region, R))
    return found.X._unfolded(), mix @ (first - found.gain._unfolded())


def _h2(P: MLTISystem, nmeas: int, ncon: int) -> Design:
    plant = Plant.of(P, nmeas, ncon)
    require_regular(plant.continuous()[0] if P.dt else plant, bool(P.dt))
    A, B1, B2, _, C2, D11, D12, D21, D22 = plant
    (X, F), (Y, L) = _regulator(plant, P._region), _regulator(plant.H, P._region)
    if P.dt:
        cost, noise = adj(D12) @ D12 + adj(B2) @ X @ B2, D21 @ adj(D21) + C2 @ Y @ adj(C2)
        ahead = -np.linalg.solve(cost, adj(B2) @ X @ B1 + adj(D12) @ D11)
        direct = adj(np.linalg.solve(noise, adj(F @ Y @ adj(C2) + ahead @ adj(D21))))
    else:
        left, right = (np.linalg.solve(adj(D) @ D, adj(D)) for D in (D12, adj(D21)))
        direct = -left @ D11 @ adj(right)
        if np.linalg.norm(net(D11, D12, direct @ D21)) > 1e-12 * np.linalg.norm(D11):
            raise NoSolutionError(
                "every controller leaves a feedthrough D11 from w to z, so the H2 norm is "
                "infinite. Make the weights strictly proper"
            )
    B, C = B2 @ direct - adj(L), F - direct @ C2
    best = Matrices(A + B2 @ F - B @ C2, B, C, direct)
    if best.is_ill_posed_with(-D22):
        raise NoSolutionError(
            "the best loop is ill-posed: with the feedthrough D22 from u to y, the least H2 norm "
            "would take a controller of infinite gain. Give the sensor or the actuator a lag, so "
            "that D22 is zero"
        )
    K, loop = closed(P, best.fed_back(-D22))
    if (level := _h2_level(loop)) == np.inf:
        raise ConvergenceError("rounding errors leave the optimal loop unstable", K, [])
    return Design(K, loop, level, np.zeros(0))


def _h2_level(loop: MLTISystem) -> float:
    """The H2 norm, without a feedthrough that only rounding has left."""
    return norm(loop if loop.dt else derived(loop, D=0 * loop.D))


def h2syn(P: SystemLike, nmeas: Labels, ncon: Labels) -> MLTISystem:
    """Design the controller ``u = K y`` that stabilizes `P` with the least H2 norm from w to z.

    The arguments, the errors and the treatment of a large plant are those of `hinfsyn`, but a
    singular problem is refused. In discrete time the controller uses the current measurement.

    See Also
    --------
    hinfsyn, lqg, lft

    References
    ----------
    Doyle, Glover, Khargonekar and Francis, "State-space solutions to standard H2 and H-infinity
    control problems", IEEE Transactions on Automatic Control 34 (1989).

    Examples
    --------
    >>> P = mlti.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> round(mlti.norm(mlti.lft(P, mlti.h2syn(P, 1, 1))) ** 2, 10)
    2.0
    """
    return _synthesized(require_system(P, "P"), nmeas, ncon, _h2, _h2_level).K
