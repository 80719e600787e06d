"""The invariant subspace of the few modes of a large tensor that are not stable."""

import math
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import TooLargeError
from mltisys.kernels.columns import fro, real_span, times, triangle
from mltisys.kernels.schur import is_diagonal, reorder_schur
from mltisys.spectra.hidden_modes import HiddenMode, unobserved_modes
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.stability import DOUBT, classify
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.forms.kron_sum import KronSum
from mltisys.tensors.forms.product import applied
from mltisys.tensors.shapes import apply_outer, kron_all
from mltisys.tensors.thin import has_few_rows

#: At most so many modes of a large tensor are held as vectors, and examined together.
MAX_MODES = 100


class Subspace(NamedTuple):
    """Orthonormal columns with ``A basis = basis small`` up to `error`; real for real A."""

    basis: Array
    small: Array
    error: float
    #: No other mode is nearer to the boundary than about this.
    margin: float = math.inf


def subspace_of(A: PairedTensor, basis: Array) -> Subspace:
    image = A._apply(basis)
    small = basis.conj().T @ image
    return Subspace(basis, small, 10 * max(fro(image - basis @ small), EPS * A._magnitude))


def beyond_rounding(values: Array, region: Region) -> Array:
    """Those of a whole spectrum that are not stable; marginal ones are put on the boundary."""
    level = 20 * EPS * np.abs(values).max(initial=0)
    values = values[region.excess(values) >= -level].astype(complex)
    snapped = np.where(region.excess(values) > level, values, region.nearest(values))
    return worst_first(snapped, region)


def snapped_spectra(structure: Factorwise, region: Region) -> tuple[list[Array], bool]:
    """The factors' eigenvalues, moved where rounding could put the tensor's on the boundary.

    With them comes whether any seem to be a scattered defective eigenvalue.
    """
    spectra, defective = list(structure.spectra), False
    values = structure.combine(spectra)
    if not values.size or np.abs(region.excess(values)).min() > DOUBT * np.abs(values).max():
        return spectra, False
    sizes = [len(own) for own in spectra]
    worst = np.unravel_index(region.excess(values).argmax(), sizes, order="F")
    for mode, factor in enumerate(structure.factors):
        others = [own[k] for own, k in zip(structure.spectra, worst)]
        rest = (
            np.sum(np.delete(others, mode))
            if structure.additive
            else np.prod(np.delete(others, mode))
        )
        rest = rest if rest.imag else rest.real
        if is_diagonal(structure.schur[mode][0]) or not (structure.additive or rest):
            continue
        line = factor + rest * np.eye(len(factor)) if structure.additive else factor * rest
        found, marginal = classify(line, region)
        found = np.where(marginal, region.nearest(found), found)
        spectra[mode] = found - rest if structure.additive else found / rest
        defective |= bool(np.count_nonzero(marginal) > 1)
    return spectra, defective


def unstable_by_factors(A: PairedTensor, structure: Factorwise, region: Region) -> Subspace:
    """The modes of `A` that are not stable, from its factors."""
    values, (spectra, defective) = structure.eigenvalues(), snapped_spectra(structure, region)
    if not (count := len(beyond_rounding(structure.combine(spectra), region))):
        return subspace_of(A, np.zeros((len(values), 0)))
    # The Schur form of a graded factor can put an integrator well inside the region.
    drift = 2 * max(-float(np.partition(region.excess(values), -count)[-count]), 0.0)
    # Rounding scatters a defective eigenvalue; all of it must be taken.
    edge = -max((1e-7 if defective else 100 * EPS) * np.abs(values).max(), drift)
    sizes = [len(factor) for factor in structure.factors]
    chosen = np.flatnonzero(region.excess(values) >= edge)
    leading = [np.unique(index) for index in np.unravel_index(chosen, sizes, order="F")]
    box = tuple(map(len, leading))
    if len(chosen) > MAX_MODES or np.prod(box) > 20 * MAX_MODES:
        raise too_many(str(len(chosen)))
    require_fit((len(values), len(chosen)), values.dtype, "the unstable modes")
    forms = [reorder_schur(T, U, own) for (T, U), own in zip(structure.schur, leading)]
    corners = tuple(T[:k, :k] for (T, _), k in zip(forms, box))
    small = KronSum(box, box, corners)._expand() if structure.additive else kron_all(corners)
    ranked = np.argsort(-region.excess(np.diagonal(small)), kind="stable")[: len(chosen)]
    turn = reorder_schur(small, np.eye(len(small), dtype=small.dtype), np.sort(ranked))[1]
    basis = apply_outer([U[:, :k] for (_, U), k in zip(forms, box)], turn[:, : len(chosen)])
    if np.iscomplexobj(basis) and not A._is_complex:
        basis = real_span(basis, len(chosen))
    found = subspace_of(A, basis)
    return found if defective else found._replace(error=max(found.error, drift))


def unobserved_in(
    subspace: Subspace, C: PairedTensor, region: Region, lengths: Array | None = None
) -> list[HiddenMode]:
    """The modes in `subspace` that are not stable and that `C` does not see.

    If `C` is the projection of few longer rows, these are their `lengths`.
    """
    basis, small, error, _ = subspace
    if not small.size:
        return []
    seen = applied(C, basis)
    if has_few_rows(C):
        lengths = np.linalg.norm(C._unfolded(), axis=1) if lengths is None else lengths
        seen = seen[lengths > 0] / lengths[lengths > 0, None]
    else:
        probes = np.random.default_rng(0).standard_normal((len(basis), 4))
        lengths = np.linalg.norm(applied(C, probes), axis=1)
        seen = triangle(seen[lengths > 0] / lengths[lengths > 0, None])
    # The distance to the other modes is unknown; the size of these modes stands in for it.
    tilt = np.clip(error / (fro(small) or 1.0), 1e-12, 1e-9)
    modes = unobserved_modes(small, seen, region, (error, tilt))
    return [mode._replace(vector=times(basis, mode.vector[:, None])[:, 0]) for mode in modes]


def too_many(count: str) -> TooLargeError:
    return TooLargeError(
        f"A has {count} modes that are unstable or barely stable, and at this size at most "
        f"{MAX_MODES} can be examined. A coarser or better damped model would work."
    )
