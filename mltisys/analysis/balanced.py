"""Hankel singular values, and the bases that balance a system."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import fits
from mltisys.analysis.gramians import dense_factor, low_rank_factor
from mltisys.kernels.balancing import balance, components
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro, times
from mltisys.kernels.staircase import deflated
from mltisys.kernels.units import similar
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import Scaled, scaled_for
from mltisys.spectra.constraints import free_count
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import least_stable_first, multiplicity, not_stable
from mltisys.spectra.subspaces import Subspace
from mltisys.systems.operands import require_system
from mltisys.systems.reduced import on_fewest_states
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.systems.unit_free import port_scaling
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.product import applied
from mltisys.tensors.forms.sum import add


class _Unstable(NamedTuple):
    """V and W that span the right and left modes that are not stable."""

    V: Array
    W: Array
    #: The distance of the other modes from the boundary, or 0 if it was not found.
    margin: float = 0.0
    #: How many of the modes are at rest, if the unfolding has told.
    integrators: int | None = None


def _unstable_bases(system: Scaled) -> _Unstable:
    """The modes that are not stable, with ``W^H V = I``."""
    A, region = system.A, system.region

    def within(subspace: Subspace, count: int) -> Array:
        turn = least_stable_first(subspace.small, region, subspace.error, count)[1]
        return subspace.basis @ turn[:, :count]

    def structured() -> _Unstable:
        right = unstable_subspace(system)
        if not (count := not_stable(right.small, region, right.error).size):
            return _Unstable(right.basis[:, :0], right.basis[:, :0], right.margin)
        left = unstable_subspace(system.H)
        return _Unstable(within(right, count), within(left, count), right.margin)

    def unfolded() -> _Unstable:
        matrix, scale = balance(A._unfolded("separating the unstable modes"), region.discrete)
        with dense_work("separating the unstable modes", A, 60):
            T, U, count = least_stable_first(matrix, region)
            right = left = U[:, :count]
            if 0 < count < len(T):
                # From the same Schur form, or rounding would scatter the two sides differently.
                trsyl, k = linalg.get_lapack_funcs("trsyl", (T,)), count
                coupling, shrink, _ = trsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
                left = right + U[:, k:] @ adj(coupling / shrink)
            integrators = min(multiplicity(matrix, float(region.discrete)), count) if count else 0
        return _Unstable(right * scale[:, None], left / scale[:, None], 0.0, integrators)

    modes = by_size(A, structured, unfolded)
    return modes._replace(W=modes.W @ np.linalg.inv(adj(modes.V) @ modes.W))


def _snapped(
    A: Array, region: Region, level: float, integrators: int | None
) -> tuple[Array, Array]:
    """A Schur form of the unstable part, in which barely moved poles are back on the boundary."""
    if not A.size:
        return A, A
    origin = float(region.discrete)
    # Multiple integrators scatter by far more than `level`, so they are put back first.
    T, U, k = deflated(A - origin * np.eye(len(A)), level, integrators)
    T += origin * np.eye(len(A))
    if k < len(A):
        T[k:, k:], turn = linalg.schur(T[k:, k:])
        T[:k, k:], U[:, k:] = T[:k, k:] @ turn, U[:, k:] @ turn
    for block in components(T):
        part = T[np.ix_(block, block)]
        excess = region.excess(np.linalg.eigvals(part))[0]
        if abs(excess) <= level:
            moved = part / (1 + excess) if region.discrete else part - excess * np.eye(len(part))
            T[np.ix_(block, block)] = moved
    return T, U


class Balancing(NamedTuple):
    """The modes that are not stable, and the stable part in the coordinates of its Gramians."""

    #: The coordinates of everything below.
    system: Scaled
    #: The modes that are not stable, and that part's A, B and C.
    modes: _Unstable
    unstable: tuple[Array, Array, Array]
    #: A, B and C of the rest, at full size: the other modes are made stable and unreachable.
    stable: tuple[PairedTensor, PairedTensor, PairedTensor]
    #: The stable part's Hankel singular values, and the SVD ``Lo^H Lc = U diag(values) Vh``.
    values: Array
    controllable: tuple[Array, Array]
    observable: tuple[Array, Array]
    #: A bound on the peak gain of what the Gramians have missed.
    missed: float

    def bases(self, order: int) -> tuple[Array, Array]:
        """The right and the left basis of the first balanced states."""
        (Lc, V), (Lo, U), weights = self.controllable, self.observable, self.values[:order] ** -0.5
        return times(Lc, V[:, :order] * weights), times(Lo, U[:, :order] * weights)

    def projected(self, right: Array, left: Array) -> tuple[Array, Array, Array]:
        """A, B and C of the stable part in these bases."""
        A, B, C = self.stable
        return adj(left) @ A._apply(right), adj(applied(B.H, left)), applied(C, right)

    def joined(self, A: Array, B: Array, C: Array) -> tuple[list[PairedTensor], Array]:
        """The unstable part before this stable one, and the rotation of the former's states."""
        Au, Bu, Cu = self.unstable
        Au, turn = _snapped(Au, self.system.region, self.drift, self.modes.integrators)
        whole = linalg.block_diag(Au, A), np.vstack([adj(turn) @ Bu, B]), np.hstack([Cu @ turn, C])
        return list(map(dense, whole)), turn

    def bounds(self) -> Array:
        """The error bound of the truncation to each order, from 0."""
        return 2 * np.cumsum(np.append(self.values, 0)[::-1])[::-1] + self.missed

    def order_for(self, tolerance: float) -> int:
        """The fewest states whose dropped values are within a relative `tolerance`."""
        allowed = tolerance * self.values.max(initial=0)
        return int(np.count_nonzero(self.bounds() - self.missed > allowed))

    @property
    def drift(self) -> float:
        """How far the projection may have moved a pole."""
        return 100 * EPS * self.stable[0]._magnitude


def _factors(
    system: Scaled, B: PairedTensor, C: PairedTensor, margin: float
) -> tuple[Array, Array, float]:
    """The factors of both Gramians, and a bound on the peak gain of what they miss."""
    A, region = system.A, system.region

    def structured() -> tuple[Array, Array, float] | None:
        reached = low_rank_factor(A, B, C, region, margin) if margin else None
        seen = None if reached is None else low_rank_factor(A.H, C.H, B.H, region, margin)
        if reached is None or seen is None:
            return None
        (Lc, unreached), (Lo, unseen) = reached, seen
        # The transfer tensor that the two factors miss has the two residuals as its B and C.
        return Lc, Lo, (1 + region.discrete) * fro(unreached) * fro(unseen) / margin

    def unfolded() -> tuple[Array, Array, float]:
        return dense_factor(A, B, region), dense_factor(A.H, C.H, region), 0.0

    return by_size(A, structured, unfolded)


def _scaled(sys: MLTISystem) -> Scaled:
    """The dynamics in units that suit both Gramians.

    Scaled by the inputs' reach, as a large system must be, a chain that is coupled both ways can
    have modes so ill-conditioned that the unstable ones cannot be split off.
    """
    by_reach = partial(scaled_for, sys.A, sys.B, sys._region)

    def by_ports() -> Scaled:
        if not sys.nstates or not fits((sys.nstates, sys.ninputs + sys.noutputs)):
            return by_reach()
        A, B, C = (tensor._unfolded() for tensor in sys._data[:3])
        scale = port_scaling(A, B, C)
        even = dense(similar(A, scale), sys.A.row_shape, sys.A.col_shape)
        return Scaled(even, sys._region, scale)

    return by_size(sys.A, by_reach, by_ports)


def _beyond(system: Scaled, alpha: float) -> _Unstable:
    """The modes whose real part, or in discrete time whose modulus, is `alpha` or more."""
    A, shape = system.A, system.A.row_shape
    moved = A * (1 / alpha) if system.region.discrete else add(A, Identity(shape, shape, -alpha))
    integrators = _unstable_bases(system).integrators
    return _unstable_bases(system.with_dynamics(moved))._replace(integrators=integrators)


def balancing(sys: MLTISystem, alpha: float | None = None) -> Balancing:
    """Split off the modes that are not stable, and apply the square-root method to the rest.

    `alpha` moves the boundary inward.
    """
    region, shape = sys._region, sys.state_shape
    system = _scaled(sys)
    A, (B, C) = system.A, system.ports(sys.B, sys.C)
    modes = _unstable_bases(system) if alpha is None else _beyond(system, alpha)
    V, W, margin, _ = modes
    unstable, rest = (adj(W) @ A._apply(V), adj(applied(B.H, W)), applied(C, V)), system
    if count := V.shape[1]:
        # Well clear of the boundary: the slowest rate alone may be a scattered integrator's.
        middle = np.sqrt(system.rates.slow) * np.sqrt(system.rates.fast)
        rate = np.abs(np.linalg.eigvals(unstable[0])).max() + middle
        moved, minus = 0.0 if region.discrete else -rate, -np.eye(count)
        A = add(A, LowRank(shape, shape, V, moved * np.eye(count) - unstable[0], W))
        B = add(B, LowRank(B.row_shape, B.col_shape, V, minus, adj(unstable[1])))
        C = add(C, LowRank(C.row_shape, C.col_shape, unstable[2], minus, W))
        rest, margin = system.with_dynamics(A), min(margin, 1.0 if region.discrete else rate)
    Lc, Lo, missed = _factors(rest, B, C, margin)
    U, values, Vh = np.linalg.svd(adj(Lo) @ Lc, full_matrices=False)
    values = values[: free_count(sys.A) - count]
    return Balancing(system, modes, unstable, (A, B, C), values, (Lc, adj(Vh)), (Lo, U), missed)


def hsvd(sys: SystemLike) -> Array:
    """Compute the Hankel singular values, in descending order.

    Each mode that is not stable counts as ``inf``. A large system gives only the
    leading values that its low-rank Gramians resolve, down to about 1e-10 of the largest.

    See Also
    --------
    balred, gram

    Examples
    --------
    >>> mlti.hsvd(mlti.ss(np.diag([-1.0, 3.0]), [[2], [1]], [[1, 1]])).round(10)
    array([inf,  1.])
    """
    sys = on_fewest_states(require_system(sys), any_kind=True)
    split = balancing(sys)
    values = np.concatenate([np.full(len(split.unstable[0]), np.inf), split.values])
    if sys.ninputs and sys.noutputs:
        return values
    return np.pad(values, (0, free_count(sys.A) - len(values)))
