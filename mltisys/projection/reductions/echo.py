"""Any plant under weights of full rank: what its fields reach, and what the weights send back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import beside, times
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.rational import Space
from mltisys.projection.reduction import Leak, Need, Reduction
from mltisys.projection.reductions.krylov import krylov
from mltisys.projection.reductions.sampled import sampled
from mltisys.projection.scaling import Scaled
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor

#: Rates above all of the plant's, as multiples of its fastest.
_BEYOND = np.array([3.0, 30.0, 1e4])


def _motions(space: Space, columns: Array, tol: float) -> Array:
    """States that span the motion from `columns`, each as long as it matters."""
    starts, (slow, fast) = space.basis.overlaps(space.alike(columns)), space.dynamics.rates
    rates, states = space.responses(starts)
    states = states * np.sqrt(slow * (slow + np.abs(rates)))[:, None, None]
    # Near the end of a horizon only the first moments of a motion count.
    quick = _BEYOND * (fast + space.dynamics.region.discrete)
    early = resolvents(space.A, starts, quick) * quick[:, None, None]
    states = np.hstack([*states, *early])
    if np.isrealobj(space.A):
        states = np.hstack([states.real, states.imag])
    vectors, sizes, _ = np.linalg.svd(states, full_matrices=False)
    matter = sizes > tol * sizes[0]
    return times(space.V, vectors[:, matter] * (sizes[matter] / sizes[0]))


def echoed(
    A: PairedTensor, region: Region, weights: Sequence[PairedTensor], need: Need
) -> Reduction | None:
    """One Krylov space for the plant from the forward fields, and for its adjoint.

    That starts from the backward fields, and from the `weights` times every state on the way.
    """
    if region.discrete and (generator := A._generator()) is not None:
        return sampled(generator, need, lambda own, part, same: echoed(part, own, weights, same))
    if (fields := need.fields()) is None:
        return None
    leaks: list[Array] = []

    def widen(space: Space, system: Scaled, columns: Array) -> None:
        states = _motions(space, columns, need.tol)
        ports = [space.alike(system.outward(own.expanded()), True) for own in fields[1]]
        for weight in weights:
            sent = system.inward_weight(weight, states)
            ports.append(sent / (np.linalg.norm(sent, axis=0).max() or 1.0))
        space.reach(beside(*ports), need.tol, dual=True)
        space.grade()
        leaks.extend(space.leak(dual) for dual in (False, True))

    if (small := krylov(A, region, replace(need, backward=None), widen)) is None:
        return None
    return replace(small, leaks=(Leak(slice(0, small.size), leaks.__getitem__),))
