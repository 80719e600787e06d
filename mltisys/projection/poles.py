"""The choice of route for poles and for the stability test."""

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits
from mltisys.projection.cascade import cascade_parts
from mltisys.projection.decoupling import block_verdicts
from mltisys.projection.known import Stability, known
from mltisys.projection.least_stable import (
    leading_eigenvalues,
    least_stable,
    margin_of,
    searched_stability,
    stability_by_parts,
)
from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduced_modes import reduced_poles, reduced_stability
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.resonant import not_stable_among, resonant_poles
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import Rates, evened
from mltisys.spectra.constraints import independent
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.stability import eigenvalues, not_stable
from mltisys.spectra.subspaces import (
    beyond_rounding,
    snapped_spectra,
)
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, plain
from mltisys.tensors.solvers import inverse_iteration

#: How many poles a large system reports when they do not all come from its factors.
LEADING_POLES = 6


def poles_of(A: PairedTensor, region: Region, count: int | None = None) -> Array:
    """Eigenvalues as complex numbers: the `count` least stable, or all that come cheaply."""
    wanted = count or LEADING_POLES
    are_few = 4 * wanted + 20 < A._size[0]

    def ordered(values: Array) -> Array:
        values = values.astype(complex)
        return values if count is None else worst_first(values, region)[:count]

    def structured() -> Array | None:
        if (found := resonant_poles(A, region)) is not None:
            return ordered(found[0])
        if parts := cascade_parts(A):
            values = np.concatenate([poles_of(part, region, count) for part in parts])
            is_complete = count is not None or len(values) == A._size[0]
            return ordered(values) if is_complete else least_stable(values, region, wanted)
        return leading_eigenvalues(A, region, wanted) if are_few else None

    def unfolded() -> Array:
        matrix = A._unfolded("computing all poles", "poles(count) finds the few least stable.")
        has_many = not (A._unfolds_cheaply or are_few)
        advice = "So many take the unfolding; a smaller count does not." if has_many else ""
        with dense_work("computing all poles", A, 30, advice):
            free = independent(A, "computing all poles")
            values = eigenvalues(matrix if free is None else free.A)
        # After a failed search, the answer has the form that the search's would have had.
        is_fallback = are_few and not A._unfolds_cheaply
        return least_stable(values, region, wanted) if is_fallback else ordered(values)

    # All poles of a Kronecker sum are cheap as long as there is room for them.
    listed = A._factorwise() is not None and fits((A._size[0], 2), complex)
    if are_few and not listed and (values := reduced_poles(A, region, wanted)) is not None:
        return values
    values = A._eigvals()
    return by_size(A, structured, unfolded) if values is None else ordered(values)


def stability(A: PairedTensor, region: Region) -> tuple[Array, float]:
    """A large tensor's poles that are not stable, and the others' distance from the boundary."""
    verdicts = known(A).stability
    if region not in verdicts:
        verdicts[region] = reduced_stability(A, region) or Stability(*_stability(A, region))
    return verdicts[region].values.copy(), verdicts[region].margin


def worst_mode(A: PairedTensor, region: Region, value: complex) -> Factored:
    """An eigenvector for `value`, the first of the `unstable_poles`."""
    verdict = known(A).stability.get(region)
    if verdict is not None and verdict.mode is not None:
        return verdict.mode
    start = np.random.default_rng(0).standard_normal((A._size[0], 1))
    return plain(inverse_iteration(A, value, start))


def _stability(A: PairedTensor, region: Region) -> tuple[Array, float]:
    if (structure := A._factorwise()) is not None:
        values = structure.combine(snapped_spectra(structure, region)[0])
        return beyond_rounding(values, region), margin_of(values, region)
    if (modal := A._modal()) is not None:
        values, suspect = block_verdicts(modal, region)
        margin = -region.excess(values[~suspect]).max(initial=-np.inf)
        return worst_first(values[suspect], region), float(margin)
    if (spectrum := A._eigvals()) is not None:
        # A barely stable eigenvalue may be a defective one that rounding has scattered.
        found = beyond_rounding(spectrum, region)
        near = region.excess(spectrum) >= -1e-7 * np.abs(spectrum).max()
        if found.size or not near.any() or A._scalar() is not None:
            return found, margin_of(spectrum, region)
    if (found_in_parts := stability_by_parts(A, region)) is not None:
        return found_in_parts
    if (loop := resonant_poles(A, region)) is not None:
        return not_stable_among(*loop, region)
    return searched_stability(A, region)


def unstable_poles(A: PairedTensor, region: Region) -> Array:
    """The eigenvalues that are outside the region or on its boundary, the least stable first."""

    def unfolded() -> Array:
        matrix = A._unfolded("the stability test")
        with dense_work("the stability test", A, 30):
            return not_stable(matrix, region)

    return by_size(A, lambda: stability(A, region)[0], unfolded)


def excess_of_false_poles(small: Reduction, A: PairedTensor, region: Region) -> float:
    """For `solve_reduced`: an excess that fails a reduction with unstable poles that `A` lacks.

    Such a pole can hide from every frequency that is checked, and still make a norm infinite.
    """
    count = len(not_stable(small.A._unfolded(), region))
    return 10.0 if count and count > len(unstable_poles(A, region)) else 0.0


def time_scales_of(A: PairedTensor, region: Region) -> Rates:
    """Roughly the slowest and the fastest rate of a large tensor, at any size."""
    # Nothing is asked of this reduction, so it costs next to nothing.
    found = solve_reduced(A, region, Need(0.1), lambda small: (Rates(*small.rates), 0.0))
    return found or evened(A, region).rates
