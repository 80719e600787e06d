"""Any part with shifted solves, on the rational Krylov space of its few fields."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside
from mltisys.projection.dynamics import InScale
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.rational import Space
from mltisys.projection.reduction import Leak, Need, Reduction, snapped
from mltisys.projection.scaling import Rates, Scaled, scaled_for
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.sum import add
from mltisys.tensors.thin import MAX_RANK

#: How often a space is widened at its false unstable poles before it is given up.
_REFUTATIONS = 10


def _stable_space(system: Scaled, ports: Array, modes: Array, tol: float, need: Need) -> Space:
    """The space for the `ports` that holds the `modes`, and on which `system` is still stable."""
    space = Space(InScale(system), beside(modes, ports))
    space.reach(ports := space.alike(ports), tol, maxiter=need.maxiter)
    if space.grade():
        space.reach(ports, tol, maxiter=need.maxiter)
    for _ in range(_REFUTATIONS):
        if not space.refute():
            return space
        space.grade()
    raise ConvergenceError("the projection keeps unstable modes that the plant does not have")


def _fading(system: Scaled, shift: float) -> Scaled:
    """The `system` with all its poles moved left, for motions that may fade after their horizon."""
    shape, rates = system.A.row_shape, Rates(shift, max(system.rates.fast, shift) + shift)
    return replace(system, A=add(system.A, Identity(shape, shape, -shift)), known_rates=rates)


def krylov(
    A: PairedTensor,
    region: Region,
    need: Need,
    widen: Callable[[Space, Scaled, Array], None] = lambda *_: None,
) -> Reduction | None:
    """Project on what the fields of one side reach; None for both sides, or many fields.

    Without a horizon, `widen` may add to the space. It is given the scaling and the scaled fields.
    """
    is_one_sided = (need.forward is None) != (need.backward is None)
    if not (is_one_sided and holds_states(A._size[0])) or need.modes:
        return None
    if (sides := need.fields()) is None:
        return None
    dual = need.forward is None
    fields = [field.expanded() for field in sides[dual]] or [np.zeros((A._size[0], 1))]
    if sum(field.shape[1] for field in fields) > MAX_RANK:
        return None
    # The first fields, the inputs, reach all groups alike; others may be in any proportion.
    system = scaled_for(A.H if dual else A, dense(fields[0]), region)
    shape, slow = A.row_shape, system.rates.slow
    modes, growing, noise, margin = unstable_subspace(system)
    # The space is built for a stable system, in which the modes that are set aside decay.
    change = (0.0 if region.discrete else -slow) * np.eye(len(growing)) - growing
    stable = system.with_dynamics(add(system.A, LowRank(shape, shape, modes, change, modes)))
    # With its left vector in the space too, a mode that grows takes up no error.
    kept = beside(modes, unstable_subspace(system.H).basis) if modes.size else modes
    columns = system.inward(beside(*fields))
    if math.isfinite(need.horizon) and not region.discrete:
        shift = 2 / need.horizon
        # The space's measure is for the worst of all inputs; the defect judges those that occur.
        space = _stable_space(_fading(stable, shift), columns, kept, 30 * need.tol, need)
        small, leak = space.A + shift * np.eye(len(space.A)), space.leak(False)
    else:
        space = _stable_space(stable, columns, kept, need.smoothing * need.tol, need)
        widen(space, system, columns)
        small, leak = space.A, space.resonance(min(margin, slow)) * space.leak(False)
    moved = space.basis.overlaps(modes)
    small = small - moved @ change @ adj(moved)
    small = snapped(small, region, min(noise, 1e-9 * slow)) if modes.size else small
    V, W = dense(system.outward(space.V), shape), dense(system.inward(space.V), shape)
    small, V, W = (adj(small), W, V) if dual else (small, V, W)
    leaks = (Leak(slice(0, len(small)), lambda _: leak),)
    return Reduction("projection", dense(small), V, W, leaks, system.rates, margin=margin)
