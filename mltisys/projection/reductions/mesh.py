"""A sparse plant that only loses energy, on one basis that all calls share.

Heat conduction is such a plant, with or without a flow. Its projection in the inner product of the
energy is stable whatever the basis, and one basis serves the plant and its adjoint. The basis and
the factors stay with the plant's matrix, so a later call only adds what it lacks.
"""

from __future__ import annotations

import math
import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.kernels.columns import beside
from mltisys.projection.energy import Mesh, dissipative
from mltisys.projection.rational import Space
from mltisys.projection.reduction import Leak, Need, Reduction
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.sparse import Sparse, origin_of

#: With more ports, the dense solvers take longer on the basis than the methods at full size.
_MOST_PORTS = 30
#: Once the basis has this many vectors, most of them serve earlier calls alone, and it is dropped.
_CROWDED = 600
#: The basis is built for this multiple of the tolerance: for states, whose measure is for the worst
#: of all inputs; and for gains and transfer tensors, which have about the square of its error. No
#: work is lost if more is needed.
_FOR_STATES, _FOR_GAINS = 30, 500
_COARSEST = 1e-3
#: A run shorter than this share of the slowest time needs a far smaller space than one for ever.
_BRIEF = 0.02


@dataclass
class _Shared:
    """A mesh and its basis so far. Whoever solves with it or grows the basis holds the lock."""

    mesh: Mesh
    space: Space | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def holds(self, ports: Array) -> bool:
        return self.space is not None and bool(self.space.basis.holds(ports).all())

    def grown(self, sides: dict[bool, Array], need: Need) -> Space:
        """The basis, grown for the ports of the plant and of its adjoint."""
        space, self.space = self.space, None
        if space is not None and len(space.A) < _CROWDED:
            # The room that earlier calls have taken may be what this one lacks.
            with suppress(ConvergenceError, TooLargeError):
                return self._keep(space, sides, need)
        del space
        return self._keep(Space(self.mesh, np.zeros((self.mesh.mass.shape[0], 0))), sides, need)

    def _keep(self, space: Space, sides: dict[bool, Array], need: Need) -> Space:
        for dual, ports in sides.items():
            _grow(space, space.alike(ports, dual), dual, need)
        # The factors make room for the basis, and for the copy of it that a result may hold.
        self.space, self.mesh.kept.reserved = space, 2 * space.V.nbytes
        self.mesh.kept.trim()
        return space

    def leak(self, space: Space, size: int, factor: float, is_adjoint: bool, dual: bool) -> Array:
        """The leak of the first vectors of a `space` that may have grown since."""
        with self.lock:
            return factor * space.leak(dual != is_adjoint, size)


def _grow(space: Space, ports: Array, dual: bool, need: Need) -> None:
    """Grow the `space` for the `ports`.

    A gain or a transfer tensor has only the square of the error of a Krylov space that is its
    ports' own. Corrections to other ports' vectors do not do that, so new ports start afresh.
    """
    tol = min(need.tol * (_FOR_STATES if need.backward is None else _FOR_GAINS), _COARSEST)
    limits = dual, need.maxiter, need.tol / 10
    is_new = ~space.basis.holds(ports)
    if need.failures:
        # Earlier calls may have left the basis finer than was asked, and still not fine enough.
        tol = min(tol, space.reach(ports, math.inf, dual) / 10)
        is_new |= need.forward is None
    if len(space.A) and is_new.any():
        own = space.sibling()
        own.reach(ports[:, is_new], tol, *limits)
        space.add(own.V)
    space.reach(ports, tol, *limits)


@dataclass
class _Meshes:
    """What a sparse tensor keeps for each mass that it has met; None if energy is not lost."""

    by_mass: dict[PairedTensor | None, _Shared | None] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


def _located(A: PairedTensor) -> tuple[_Shared, bool, bool] | None:
    """The mesh of which `A` is ``M^-1 K``; and whether K is adjoint, and M is on the other side."""
    stiffness, mass, is_mass_first = A._quotient()
    if stiffness._sparse() is None or (mass is not None and mass._sparse() is None):
        return None
    stiffness, is_adjoint = origin_of(stiffness)
    mass = None if mass is None else origin_of(mass)[0]
    known = stiffness._memo(_Meshes)
    with known.lock:
        if mass not in known.by_mass:
            found = dissipative(stiffness, mass)
            known.by_mass[mass] = None if found is None else _Shared(found)
    if (shared := known.by_mass[mass]) is None:
        return None
    return shared, is_adjoint, is_adjoint if mass is None else is_mass_first


def mesh(
    A: PairedTensor, region: Region, need: Need, only_if_cheap: bool = False
) -> Reduction | None:
    """Project on the plant's shared basis; None unless it is sparse and only loses energy.

    A motion from new fields is not cheap where LU serves: it takes a dozen factorizations for the
    basis, and one for stepping at full size.
    """
    n, shape = A._size[0], A.row_shape
    if region.discrete or need.modes or need.weighs_all or not holds_states(n):
        return None
    fields = need.fields()
    if fields is None or any(sum(own.count for own in side) > _MOST_PORTS for side in fields):
        return None
    if (located := _located(A)) is None:
        return None
    shared, is_adjoint, is_mass_first = located
    dynamics = shared.mesh
    if need.horizon * dynamics.rates.slow < _BRIEF:
        return None
    none = dense(np.zeros((n, 0)), shape)
    small = Reduction("projection", dense(np.zeros((0, 0))), none, none, (), dynamics.rates)
    small = replace(small, margin=dynamics.margin, has_costly_solves=not dynamics.has_cheap_solves)
    if not any(fields):
        return small
    with shared.lock:
        sides: dict[bool, Array] = {}
        for dual, side in enumerate(fields):
            if side:
                ports = beside(*(own.expanded() for own in side))
                are_loads = dual != is_mass_first
                ports = dynamics.unweighed(ports) if are_loads else ports
                which = dual != is_adjoint and not dynamics.is_hermitian
                sides[which] = beside(sides.get(which, ports[:, :0]), ports)
        is_motion = need.backward is None and dynamics.has_cheap_solves
        if only_if_cheap and is_motion and not shared.holds(*sides.values()):
            return None
        space = shared.grown(sides, need)
        matrix, factor = space.projection(is_adjoint), space.resonance(dynamics.margin)
        states = dense(space.V, shape)
    loads = Product(shape, states.col_shape, Sparse(shape, shape, dynamics.mass), states)
    V, W = (loads, states) if is_mass_first else (states, loads)
    leak = partial(shared.leak, space, len(matrix), factor, is_adjoint)
    return replace(small, A=dense(matrix), V=V, W=W, leaks=(Leak(slice(0, len(matrix)), leak),))
