"""Gramians, and Hankel singular values with the bases that balance a system."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import Array, as_choice
from mltisys.equations.linear.adi import stable_lyapunov_factor
from mltisys.equations.linear.choice import dlyap, lyap
from mltisys.equations.linear.hammarling import dense_gramian_factor
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.projection.poles import unstable_poles, unstable_subspace
from mltisys.projection.routes import by_size
from mltisys.projection.scaling import scaled, scaled_for
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable
from mltisys.spectra.subspaces import Subspace
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank

_REMEDY = f"At this size the system must be continuous, with at most {MAX_RANK} inputs and outputs."


def gram(sys: SystemLike, type: Literal["c", "o"]) -> PairedTensor:
    """Compute the controllability (``"c"``) or observability (``"o"``) Gramian.

    That of a large continuous system comes back factored.

    Raises
    ------
    NoSolutionError
        If the system is not stable.

    Examples
    --------
    >>> mlti.gram(mlti.ss(-1, 2, 1), "c").unfold()
    array([[2.]])
    """
    sys = require_system(sys)
    A, B = (sys.A, sys.B) if as_choice(type, "type", ("c", "o")) == "c" else (sys.A.H, sys.C.H)
    if (values := unstable_poles(sys.A, sys._region)).size:
        message = f"sys must be stable to have a Gramian, but has poles at {listing(values)}"
        raise NoSolutionError(message, values)
    return (dlyap if sys.dt else lyap)(A, B @ B.H)


def gramian_factor(A: PairedTensor, B: PairedTensor, C: PairedTensor, region: Region) -> Array:
    """L such that ``L L^H`` is the controllability Gramian of a system known to be stable."""

    def low_rank() -> Array | None:
        few = B._size[1] <= MAX_RANK and not region.discrete
        return stable_lyapunov_factor(A, B.unfold(), C) if few else None

    def unfolded() -> Array:
        a, b = (tensor._unfolded("the dense Gramian", _REMEDY) for tensor in (A, B))
        return dense_gramian_factor(a, b, region.discrete)

    return by_size(A, low_rank, unfolded)


def _least_stable(matrix: Array, region: Region, count: int) -> Array:
    """An orthonormal basis for the `count` least stable modes."""
    levels = np.sort(region.excess(linalg.eigvals(matrix)))[::-1]
    edge = (levels[count - 1] + levels[count]) / 2 if count < len(levels) else -np.inf
    return linalg.schur(matrix, sort=lambda re, im=0: region.excess(re + 1j * im) > edge)[1][
        :, :count
    ]


def _unstable_bases(A: PairedTensor, region: Region) -> tuple[Array, Array]:
    """V and W that span the right and left modes that are not stable, with ``W^H V = I``."""

    def within(subspace: Subspace, count: int) -> Array:
        return subspace.basis @ _least_stable(subspace.small, region, count)

    def structured() -> tuple[Array, Array]:
        system = scaled(A, region)
        right = unstable_subspace(system)
        if not (count := not_stable(right.small, region, right.error).size):
            return right.basis[:, :0], right.basis[:, :0]
        left = within(unstable_subspace(system.H), count)
        return system.outward(within(right, count)), system.inward(left)

    def unfolded() -> tuple[Array, Array]:
        matrix, scale = balance(A._unfolded("separating the unstable modes"), region.discrete)
        if not (count := not_stable(matrix, region).size):
            return matrix[:, :0], matrix[:, :0]
        right, left = (_least_stable(m, region, count) for m in (matrix, adj(matrix)))
        return right * scale[:, None], left / scale[:, None]

    V, W = by_size(A, structured, unfolded)
    return V, W @ np.linalg.inv(adj(V) @ W)


class Balancing(NamedTuple):
    """The modes that are not stable, and the stable part in the coordinates of its Gramians."""

    #: A, B and C of the part that is not stable.
    unstable: tuple[Array, Array, Array]
    #: A, B and C of the rest, at full size: the other modes are made stable and unreachable.
    stable: tuple[PairedTensor, PairedTensor, PairedTensor]
    #: The stable part's Hankel singular values, and the SVD ``Lo^H Lc = U diag(values) Vh``.
    values: Array
    controllable: tuple[Array, Array]
    observable: tuple[Array, Array]


def balancing(sys: MLTISystem) -> Balancing:
    """Split off the modes that are not stable, and apply the square-root method to the rest."""
    region, shape = sys._region, sys.state_shape
    system = scaled_for(sys.A, sys.B, region)
    A, (B, C) = system.A, system.ports(sys.B, sys.C)
    V, W = _unstable_bases(A, region)
    unstable = adj(W) @ A._apply(V), adj(B.H._apply(W)), C._apply(V)
    if count := V.shape[1]:
        rate = np.abs(np.linalg.eigvals(unstable[0])).max() + system.rates.slow
        moved = 0.0 if region.discrete else -rate
        A = A + LowRank(shape, shape, V, moved * np.eye(count) - unstable[0], W)
        B = dense(B._unfolded("the stable part", _REMEDY) - V @ unstable[1])
        C = dense(C._unfolded("the stable part", _REMEDY) - unstable[2] @ adj(W))
    Lc, Lo = gramian_factor(A, B, C, region), gramian_factor(A.H, C.H, B.H, region)
    U, values, Vh = np.linalg.svd(adj(Lo) @ Lc, full_matrices=False)
    return Balancing(unstable, (A, B, C), values[: sys.nstates - count], (Lc, adj(Vh)), (Lo, U))


def hsvd(sys: SystemLike) -> Array:
    """Compute the Hankel singular values, in descending order.

    Each mode that is not stable counts as ``inf``. A large continuous system gives only the
    leading values that its low-rank Gramians resolve, down to about 1e-10 of the largest.

    Examples
    --------
    >>> mlti.hsvd(mlti.ss(np.diag([-1.0, 3.0]), [[2], [1]], [[1, 1]])).round(10)
    array([inf,  1.])
    """
    sys = require_system(sys)
    split = balancing(sys)
    values = np.concatenate([np.full(len(split.unstable[0]), np.inf), split.values])
    return (
        values if sys.ninputs and sys.noutputs else np.pad(values, (0, sys.nstates - len(values)))
    )
