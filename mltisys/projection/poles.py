"""Poles and unstable modes, from the unfolding, the factors or a search."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError, TooLargeError, warn
from mltisys.projection.mode_search import Search
from mltisys.projection.routes import by_size, has_dense_fallback, is_large
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.stability import not_stable
from mltisys.spectra.subspaces import Subspace, subspace_of, too_many, unstable_basis
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.solvers import on_vectors

#: How many poles a large system reports when they do not all come from its factors.
LEADING_POLES = 6


def _nearest_modes(search: Search, centre: float, count: int) -> Array:
    """Eigenvectors near a point by shift-and-invert Arnoldi: as many as converge."""
    n, solve = search.A._size[0], search.solver(complex(centre))
    inverse = LinearOperator((n, n), on_vectors(solve), dtype=search.A.dtype)
    start = search.random.standard_normal(n)
    try:
        return eigs(inverse, count + 4, v0=start, ncv=4 * count + 20, tol=1e-12, maxiter=30)[1]
    except ArpackNoConvergence as partial:
        return partial.eigenvectors


def leading_eigenvalues(A: PairedTensor, region: Region, count: int) -> Array:
    """The `count` least stable eigenvalues, or a few more where that would split a tie."""
    n = A._size[0]
    require_fit((n, 4 * count + 20), A.dtype, "the search for the leading poles")
    search = Search(A, region, np.zeros((n, 0)))
    offset = 1e-5 * (A._magnitude or 1.0)
    centres = (1 + offset, -1 - offset) if region.discrete else (offset,)
    vectors = np.hstack([_nearest_modes(search, centre, count) for centre in centres])
    if not vectors.shape[1]:
        raise ConvergenceError("the Arnoldi iteration found no pole of this large system")
    basis = linalg.orth(vectors if A._is_complex else np.hstack([vectors.real, vectors.imag]), 1e-7)
    values = worst_first(np.linalg.eigvals(subspace_of(A, basis).small), region)
    # Arnoldi finds the poles near one point, and may skip repeated ones: search beyond a cut.
    levels = region.excess(values)
    last = levels[min(count, len(levels)) - 1]
    below = levels[levels < last - 1e-6 * max(abs(last), abs(levels[-1]))]
    cut = (last + below[0]) / 2 if below.size else last - 1e-3 * abs(last)
    moved = A / (1 + cut) if region.discrete else A - Identity(A.row_shape, A.col_shape, float(cut))
    try:
        basis = Search(moved, region, basis).run()
    except (ConvergenceError, TooLargeError):
        if has_dense_fallback(A):
            raise
        warn("these poles are the ones nearest to zero frequency; others may be less stable")
    return _leading(np.linalg.eigvals(subspace_of(A, basis).small), region, count)


def _leading(values: Array, region: Region, count: int) -> Array:
    values = worst_first(values.astype(complex), region)
    levels = region.excess(values)
    edge = levels[min(count, len(levels)) - 1]
    return values[levels >= edge - 1e-8 * abs(edge)]


def poles_of(A: PairedTensor, region: Region, count: int | None = None) -> Array:
    """Eigenvalues as complex numbers: the `count` least stable, or all that come cheaply."""
    wanted = count or LEADING_POLES

    def unfolded() -> Array:
        return np.linalg.eigvals(A._unfolded("computing all poles"))

    if (values := A._eigvals()) is None:
        if is_large(A) and 4 * wanted + 20 < A._size[0]:
            return by_size(
                A,
                lambda: leading_eigenvalues(A, region, wanted),
                lambda: _leading(unfolded(), region, wanted),
            )
        values = unfolded()
    values = values.astype(complex)
    return values if count is None else worst_first(values, region)[:count]


def unstable_subspace(A: PairedTensor, region: Region) -> Subspace:
    """An invariant subspace that holds every mode that is not stable, and few others."""
    n = A._size[0]
    require_fit((n, 4), A.dtype, "the search for unstable modes")
    if (structure := A._factorwise()) is not None:
        return subspace_of(A, unstable_basis(A, structure, region))
    if (values := A._eigvals()) is not None:
        count = np.count_nonzero(region.excess(values) >= -100 * EPS * np.abs(values).max())
        if count > MAX_RANK:
            raise too_many(str(count))
        if not count:
            return subspace_of(A, np.zeros((n, 0)))
    return subspace_of(A, Search(A, region, np.zeros((n, 0))).run())


def unstable_poles(A: PairedTensor, region: Region) -> Array:
    """The eigenvalues that are outside the region or on its boundary, the least stable first."""

    def structured() -> Array:
        if (values := A._eigvals()) is None:
            _, small, error = unstable_subspace(A, region)
            return not_stable(small, region, error)
        level = 20 * EPS * np.abs(values).max()
        values = values[region.excess(values) >= -level].astype(complex)
        return worst_first(
            np.where(region.excess(values) > level, values, region.nearest(values)), region
        )

    return by_size(A, structured, lambda: not_stable(A._unfolded("the stability test"), region))
