"""The least stable modes of a large tensor, from its factors or by a search."""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError, TooLargeError, warn
from mltisys.kernels.balancing import symmetrizing_exponents
from mltisys.projection.cascade import cascade_parts
from mltisys.projection.decoupling import unstable_blocks
from mltisys.projection.mode_search import Search
from mltisys.projection.routes import by_size, has_dense_fallback
from mltisys.projection.scaling import Scaled, scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region, worst_first
from mltisys.spectra.stability import DOUBT, eigenvalues, not_stable
from mltisys.spectra.subspaces import (
    MAX_MODES,
    Subspace,
    beyond_rounding,
    subspace_of,
    too_many,
    unstable_by_factors,
)
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.hermitian import is_self_adjoint
from mltisys.tensors.solvers import Resolvent


def for_eigenvalues(A: PairedTensor, region: Region) -> Scaled:
    """`A` scaled, and made symmetric if a scaling can: convection blurs eigenvalues otherwise."""
    if A._band is not None and not is_self_adjoint(A):
        exponents = symmetrizing_exponents(A._band[0])
        if exponents is not None and np.ptp(exponents) < 900:
            return Scaled(
                A._similar(np.exp2(exponents - exponents.max() / 2 - exponents.min() / 2)), region
            )
    return scaled(A, region)


def leading_eigenvalues(A: PairedTensor, region: Region, count: int) -> Array:
    """The `count` least stable eigenvalues, or a few more where that would split a tie."""
    if region.discrete and (source := A._generator()) is not None and source[1] is np.exp:
        return np.exp(leading_eigenvalues(source[0], LEFT_HALF_PLANE, count))
    system = for_eigenvalues(A, region)
    search, offset = Search(system), 0.3 * system.rates.slow
    search.collect(region.discrete + offset, count + 2)
    if region.discrete:
        found = np.linalg.eigvals(subspace_of(system.A, search.basis).small)
        search.collect(-1 - offset, count + 2, 0.8 * np.abs(found).min(initial=1) - 1)
    if not (basis := search.basis).shape[1]:
        raise ConvergenceError("the Arnoldi iteration found no pole of this large system")
    values = worst_first(np.linalg.eigvals(subspace_of(system.A, basis).small), region)
    # Arnoldi finds the poles near one point, and may skip repeated ones: search beyond a cut.
    levels = region.excess(values)
    last = levels[min(count, len(levels)) - 1]
    below = levels[levels < last - 1e-6 * max(abs(last), abs(levels[-1]))]
    cut = float((last + below[0]) / 2 if below.size else last - 1e-3 * abs(last))
    shape = A.row_shape
    moved = system.A / (1 + cut) if region.discrete else system.A - Identity(shape, shape, cut)
    try:
        basis = Search(system.with_dynamics(moved), basis).run()
    except (ConvergenceError, TooLargeError):
        if has_dense_fallback(A):
            raise
        warn("these poles are the ones nearest to zero frequency; others may be less stable")
    return least_stable(np.linalg.eigvals(subspace_of(system.A, basis).small), region, count)


def least_stable(values: Array, region: Region, count: int) -> Array:
    """The first `count` of `values` from the least stable, and any that tie with the last."""
    values = worst_first(values.astype(complex), region)
    levels = region.excess(values)
    edge = levels[min(count, len(levels)) - 1]
    return values[levels >= edge - 1e-8 * abs(edge)]


def margin_of(values: Array, region: Region) -> float:
    """The distance from the boundary of the least damped of those `values` that are stable."""
    levels = -region.excess(values)
    return float(levels[levels > 20 * EPS * np.abs(values).max(initial=0)].min(initial=np.inf))


def verdict_on(matrix: Array, region: Region, noise: float = 0.0) -> tuple[Array, float]:
    """The eigenvalues that are not stable, and the others' distance from the boundary."""
    values = not_stable(matrix, region, noise)
    return values, margin_of(worst_first(eigenvalues(matrix), region)[len(values) :], region)


def searched_stability(A: PairedTensor, region: Region) -> tuple[Array, float]:
    """The same for a large tensor, from its `unstable_subspace`."""
    _, small, error, margin = unstable_subspace(for_eigenvalues(A, region))
    return not_stable(small, region, error), margin


def _stability_of_part(A: PairedTensor, region: Region) -> tuple[Array, float]:
    return by_size(
        A, lambda: searched_stability(A, region), lambda: verdict_on(A._unfolded(), region)
    )


def stability_by_parts(A: PairedTensor, region: Region) -> tuple[Array, float] | None:
    """The poles of a cascade that are not stable, and the others' distance from the boundary."""
    if not (parts := cascade_parts(A)):
        return None
    found, margins = zip(*(_stability_of_part(part, region) for part in parts))
    return worst_first(np.concatenate(found), region), min(margins)


def _at_known_poles(system: Scaled) -> Subspace | None:
    """The modes of a cascade, whose parts tell where to look: convection would mislead a search."""
    if (known := stability_by_parts(system.A, system.region)) is None:
        return None
    (values, margin), search = known, Search(system)
    if len(values) > MAX_MODES:
        raise too_many(str(len(values)))
    for value in values:
        if search.basis.shape[1] < len(values):
            start = search.deflate(search.random.standard_normal((system.A._size[0], 1)))
            if search.converge(complex(value), start, is_exact=True) is None:
                return None
    found = subspace_of(system.A, search.basis)
    complete = len(not_stable(found.small, system.region, found.error)) == len(values)
    return found._replace(margin=min(margin, system.rates.slow)) if complete else None


def unstable_subspace(system: Scaled, resolvent: Resolvent | None = None) -> Subspace:
    """An invariant subspace that holds every mode that is not stable, and few others.

    A search leaves its factors in the `resolvent` of the scaled dynamics, if one is given.
    """
    A, region, n = system.A, system.region, system.A._size[0]
    require_fit((n, 4), A.dtype, "the search for unstable modes")
    if (structure := A._factorwise()) is not None:
        # Schur forms that are plainly stable spare the more accurate eigenvalues.
        rough = structure.eigenvalues()
        if (margin := -float(region.excess(rough).max())) > DOUBT * np.abs(rough).max():
            return Subspace(np.zeros((n, 0)), np.zeros((0, 0)), 0.0, margin)
    if (values := A._eigvals()) is not None:
        margin = margin_of(values, region)
        if structure is not None:
            return unstable_by_factors(A, structure, region)._replace(margin=margin)
        if (modal := A._modal()) is not None:
            return subspace_of(A, unstable_blocks(modal, region))._replace(margin=margin)
        if region.excess(values).max() < -1e-7 * np.abs(values).max():
            return subspace_of(A, np.zeros((n, 0)))._replace(margin=margin)
        if (count := len(beyond_rounding(values, region))) > MAX_MODES:
            raise too_many(str(count))
    if region.discrete and (source := A._generator()) is not None:
        continuous = Scaled(source[0], LEFT_HALF_PLANE, system.scale, system.groups)
        found = unstable_subspace(continuous)
        edges = source[1](-np.array([found.margin, continuous.rates.fast]).clip(-1e300))
        return subspace_of(A, found.basis)._replace(margin=float(1 - np.abs(edges).max()))
    if (in_parts := _at_known_poles(system)) is not None:
        return in_parts
    # One factorization can spare the many of a search.
    margin = system.rates.slow / 2
    if not region.discrete and margin > 1e-11 * system.rates.fast and A._decays_at(margin):
        return Subspace(np.zeros((n, 0)), np.zeros((0, 0)), 0.0, margin)
    search = Search(system, resolvent=resolvent)
    found = subspace_of(A, search.run())
    margin = verdict_on(found.small, region, found.error)[1]
    return found._replace(margin=min(margin, 1 / (search.duration or 1e-300)))
