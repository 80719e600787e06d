"""Hankel singular values, and the bases that balance a system."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.analysis.gramians import FEW_PORTS
from mltisys.equations.linear.adi import lyapunov_factor
from mltisys.equations.linear.hammarling import dense_gramian_factor
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro, times, triangle
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.rational import reach_of
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import Scaled, scaled_for
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable
from mltisys.spectra.subspaces import Subspace
from mltisys.systems.by_axes import through_axes
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.product import applied
from mltisys.tensors.forms.sum import add


def _least_stable(matrix: Array, region: Region, count: int) -> Array:
    """An orthonormal basis for the `count` least stable modes."""
    levels = np.sort(region.excess(linalg.eigvals(matrix)))[::-1]
    edge = (levels[count - 1] + levels[count]) / 2 if count < len(levels) else -np.inf
    return linalg.schur(matrix, sort=lambda re, im=0: region.excess(re + 1j * im) > edge)[1][
        :, :count
    ]


def _unstable_bases(system: Scaled) -> tuple[Array, Array, float]:
    """V and W that span the right and left modes that are not stable, with ``W^H V = I``.

    With them comes the distance of the other modes from the boundary, if it was found.
    """
    A, region = system.A, system.region

    def within(subspace: Subspace, count: int) -> Array:
        return subspace.basis @ _least_stable(subspace.small, region, count)

    def structured() -> tuple[Array, Array, float]:
        right = unstable_subspace(system)
        if not (count := not_stable(right.small, region, right.error).size):
            return right.basis[:, :0], right.basis[:, :0], right.margin
        return within(right, count), within(unstable_subspace(system.H), count), right.margin

    def unfolded() -> tuple[Array, Array, float]:
        matrix, scale = balance(A._unfolded("separating the unstable modes"), region.discrete)
        with dense_work("separating the unstable modes", A, 60):
            if not (count := not_stable(matrix, region).size):
                return matrix[:, :0], matrix[:, :0], 0.0
            right, left = (_least_stable(m, region, count) for m in (matrix, adj(matrix)))
        return right * scale[:, None], left / scale[:, None], 0.0

    V, W, margin = by_size(A, structured, unfolded)
    return V, W @ np.linalg.inv(adj(V) @ W), margin


class Balancing(NamedTuple):
    """The modes that are not stable, and the stable part in the coordinates of its Gramians."""

    #: The coordinates of everything below.
    system: Scaled
    #: Bases V and W of the modes that are not stable, and that part's A, B and C.
    modes: tuple[Array, Array]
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

    def bounds(self) -> Array:
        """The error bound of the truncation to each order, from 0."""
        return 2 * np.cumsum(np.append(self.values, 0)[::-1])[::-1] + self.missed

    def truncated(self, tolerance: float) -> tuple[Array, Array, Array, float]:
        """A, B and C of the stable part to within a relative `tolerance`, and the error bound."""
        bounds = self.bounds()
        order = int(np.count_nonzero(bounds - self.missed > tolerance * self.values.max(initial=0)))
        A, B, C = self.projected(*self.bases(order))
        # The last states are near the Gramians' noise, and may be unstable for no other reason.
        while not_stable(A[:order, :order], self.system.region).size:
            order -= 1
        return A[:order, :order], B[:order], C[:, :order], bounds[order]


def _one_sided(
    system: Scaled, B: PairedTensor, C: PairedTensor, margin: float
) -> tuple[Array, Array, float]:
    """Both Gramians' factors within the reach of few inputs, and the gain that this misses."""
    columns, discrete = B._unfolded(), system.region.discrete
    space, residual = reach_of(system, columns, 1e-11)
    seen = triangle(applied(C, space.V))
    Lc = dense_gramian_factor(space.A, space.restricted(columns), discrete)
    Lo = dense_gramian_factor(adj(space.A), adj(seen), discrete)
    missed = 3 * residual * fro(columns) * C._magnitude / margin
    return times(space.V, Lc), times(space.V, Lo), missed


def _factors(
    system: Scaled, B: PairedTensor, C: PairedTensor, margin: float
) -> tuple[Array, Array, float]:
    A, region, (m, p) = system.A, system.region, (B._size[1], C._size[0])

    def structured() -> tuple[Array, Array, float] | None:
        if min(m, p) > MAX_RANK or not margin:
            return None
        if p > MAX_RANK:
            return _one_sided(system, B, C, margin)
        if m > MAX_RANK:
            dual = scaled_for(A.H, C.H, region)
            Lo, Lc, missed = _one_sided(dual, *dual.ports(C.H, B.H), margin)
            return dual.inward(Lc), dual.outward(Lo), missed
        Lc, unreached = lyapunov_factor(A, B.unfold(), region, margin, C)
        Lo, unseen = lyapunov_factor(A.H, C.H.unfold(), region, margin, B.H)
        # The transfer tensor that the two factors miss has the two residuals as its B and C.
        return Lc, Lo, (1 + region.discrete) * fro(unreached) * fro(unseen) / margin

    def unfolded() -> tuple[Array, Array, float]:
        a, b, c = (tensor._unfolded("the dense Gramian", FEW_PORTS) for tensor in (A, B, C))
        with dense_work("the dense Gramians", A, 120, data=B):
            Lc = dense_gramian_factor(a, b, region.discrete)
            return Lc, dense_gramian_factor(adj(a), adj(c), region.discrete), 0.0

    return by_size(A, structured, unfolded)


def balancing(sys: MLTISystem) -> Balancing:
    """Split off the modes that are not stable, and apply the square-root method to the rest."""
    region, shape = sys._region, sys.state_shape
    system = scaled_for(sys.A, sys.B, region)
    A, (B, C) = system.A, system.ports(sys.B, sys.C)
    V, W, margin = _unstable_bases(system)
    unstable, rest = (adj(W) @ A._apply(V), adj(applied(B.H, W)), applied(C, V)), system
    if count := V.shape[1]:
        rate = np.abs(np.linalg.eigvals(unstable[0])).max() + system.rates.slow
        moved, minus = 0.0 if region.discrete else -rate, -np.eye(count)
        A = add(A, LowRank(shape, shape, V, moved * np.eye(count) - unstable[0], W))
        B = add(B, LowRank(B.row_shape, B.col_shape, V, minus, adj(unstable[1])))
        C = add(C, LowRank(C.row_shape, C.col_shape, unstable[2], minus, W))
        rest, margin = system.with_dynamics(A), min(margin, 1.0 if region.discrete else rate)
    Lc, Lo, missed = _factors(rest, B, C, margin)
    U, values, Vh = np.linalg.svd(adj(Lo) @ Lc, full_matrices=False)
    values = values[: sys.nstates - count]
    return Balancing(system, (V, W), unstable, (A, B, C), values, (Lc, adj(Vh)), (Lo, U), missed)


def hsvd(sys: SystemLike) -> Array:
    """Compute the Hankel singular values, in descending order.

    Each mode that is not stable counts as ``inf``. A large system gives only the
    leading values that its low-rank Gramians resolve, down to about 1e-10 of the largest.

    Examples
    --------
    >>> mlti.hsvd(mlti.ss(np.diag([-1.0, 3.0]), [[2], [1]], [[1, 1]])).round(10)
    array([inf,  1.])
    """
    sys = require_system(sys)
    if (found := through_axes(sys, lambda small, *_: hsvd(small))) is not None:
        return found
    split = balancing(sys)
    values = np.concatenate([np.full(len(split.unstable[0]), np.inf), split.values])
    return (
        values if sys.ninputs and sys.noutputs else np.pad(values, (0, sys.nstates - len(values)))
    )
