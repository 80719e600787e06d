"""The modes of a dense pair (A, C) that C does not see.

This is the PBH test on Schur subspaces. Eigenvalues that rounding cannot tell apart form a
cluster. Each cluster's invariant subspace is split by a staircase of orthogonal rank decisions,
with tolerances estimated from how far rounding errors move that subspace.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import EPS, Array
from mltisys.kernels.balancing import balance, components, symmetrizing_exponents
from mltisys.kernels.columns import fro, unit_rows
from mltisys.kernels.schur import triangular_schur
from mltisys.kernels.staircase import unseen_subspace
from mltisys.kernels.units import coupled_states
from mltisys.spectra.regions import Region

#: An output that sees a mode this strongly sees it, however sensitive the mode is.
_CERTAIN = 1e-6
#: A scaling may span so many powers of two, and products of a few such still fit in float64.
_WIDEST = 200
#: A change per sample that is smaller than this has lost half its digits.
_SLOWEST = 1e-8


class HiddenMode(NamedTuple):
    """An eigenvalue, known to within `uncertainty`, and an eigenvector that C annihilates."""

    value: complex
    uncertainty: float
    #: An array, or on a very large grid a factored field.
    vector: Any
    #: The vectors of this kind span the hidden subspace, which defective eigenvectors do not.
    schur_vector: Any = None


def _balanced_by_parts(A: Array) -> tuple[Array, Array]:
    """`balance`, first within each part of tightly coupled states and then between the parts.

    Balanced all at once, a slow field takes on the shape of its links to a fast actuator, which
    can leave its modes too ill-conditioned to be told apart.
    """
    labels = coupled_states(A) if len(A) > 2 else np.zeros(1, int)
    count, scale = labels.max() + 1, np.ones(len(A))
    if count in (1, len(A)):
        return balance(A)
    for part in (np.flatnonzero(labels == label) for label in range(count)):
        block = A[np.ix_(part, part)]
        # Balancing hardly notices units that change by degrees along a chain of states.
        exponents = symmetrizing_exponents(block) if len(part) > 2 else None
        if exponents is None or np.ptp(exponents) > _WIDEST:
            scale[part] = balance(block)[1]
        else:
            scale[part] = np.exp2(np.round(exponents))
    links = np.zeros((count, count))
    np.maximum.at(links, (labels[:, None], labels), np.abs(A * scale / scale[:, None]))
    np.fill_diagonal(links, 0)
    scale *= balance(links)[1][labels]
    return A * scale / scale[:, None], scale


def state_scaling(A: Array, C: Array) -> Array:
    """Powers of two that undo a bad choice of units for the states.

    Balancing settles each strongly connected group of states. The groups are then scaled so that
    each one's strongest path to an output has gain 1, unless that path is rounding noise.
    """
    groups, scale = components(A), np.ones(len(A))
    owner, size, drift = np.empty(len(A), int), 0.0, 0.0
    for number, group in enumerate(groups):
        part, scale[group] = _balanced_by_parts(A[np.ix_(group, group)])
        owner[group], size = number, max(size, np.abs(part).max())
        drift = max(drift, np.abs(part - np.eye(len(part))).max())
    if len(groups) < 2:
        return scale
    links = np.abs(A * scale / scale[:, None]) / (size or np.abs(A).max() or 1.0)
    # Only a computed Schur or modal form has rounding noise beside exact zeros.
    noise = 8 * EPS if max(map(len, groups)) <= 2 else 0.0
    links[(links < noise) | (owner[:, None] == owner)] = 0
    if 0 < drift < size / 10:
        # Under fast sampling the rates are the distances from 1. Links much larger than those
        # would make all modes look alike.
        links *= size / max(drift, _SLOWEST)
    seen = np.abs(unit_rows(C * scale)).max(axis=0, initial=0)
    seen[seen < noise] = 0
    gain = np.zeros(len(A))
    for group in groups:
        strongest = max(seen[group].max(), (gain[:, None] * links[:, group]).max())
        gain[group] = np.clip(strongest, 1e-100, 1e100) if strongest else 0.0
    # A group that no output sees must not swamp the others by the links that drive it.
    for group in reversed(groups):
        if not gain[group[0]]:
            drive = links[group] / np.where(gain > 0, gain, np.inf)
            gain[group] = 1 / np.clip(drive.max(), 1, 1e100)
    return scale / np.exp2(np.round(np.log2(gain)))


def _clusters(values: Array, radii: Array, floor: float) -> Array:
    """Label the groups of eigenvalues whose error discs overlap."""
    distance = np.abs(values[:, None] - values)
    neighbour = np.where(np.eye(len(values), dtype=bool), np.inf, distance).min(axis=1)
    linked = distance <= np.minimum(radii[:, None], radii) + floor
    linked |= distance <= np.minimum(radii, 3 * neighbour)[:, None]
    return connected_components(sparse.csr_array(linked), directed=False)[1]


def _modes_of(T: Array, noise: float) -> tuple[Array, Array]:
    """Eigenpairs, with a defective eigenvalue that rounding has scattered put back together."""
    values, vectors = np.linalg.eig(T)
    k, mean = len(T), np.trace(T) / len(T)
    centred = T - mean * np.eye(k)
    size = fro(centred)
    if 1 < k <= 8 and np.abs(values - mean).max() <= size * (noise / (size or 1)) ** (1 / k):
        _, sizes, rows = np.linalg.svd(centred)
        if sizes[-1] <= noise:
            return np.full(k, mean), np.tile(rows[-1].conj()[:, None], k)
    return values, vectors


def _examine(
    T: Array, U: Array, C: Array, members: Array, error_A: float, error_C: float
) -> list[HiddenMode]:
    """The hidden modes in one cluster; `C` is in the Schur basis `U`."""
    n, k = len(T), np.count_nonzero(members)
    trsen, trsyl = linalg.get_lapack_funcs(("trsen", "trsyl"), (T,))
    T, turn, *_ = trsen(members, T, np.eye(n, dtype=T.dtype), job="N")
    C, noise_T, noise_C = C @ turn, error_A, error_C
    if k < n:
        random = np.random.default_rng(0).standard_normal((2, n - k, k))
        push = error_A * (random[0] + 1j * random[1])
        tilt, shrink, _ = trsyl(T[k:, k:], T[:k, :k], push, isgn=-1)
        noise_T += min(fro(T[:k, k:] @ tilt) / shrink, 1e-8 * fro(T))
        noise_C += min(fro(C[:, k:] @ tilt) / shrink, _CERTAIN)
    basis = unseen_subspace(T[:k, :k], C[:, :k], noise_T, noise_C)
    if not basis.shape[1]:
        return []
    values, vectors = _modes_of(basis.conj().T @ T[:k, :k] @ basis, noise_T)
    basis = U @ (turn[:, :k] @ basis)
    return [HiddenMode(z, noise_T, x, q) for z, x, q in zip(values, (basis @ vectors).T, basis.T)]


def unobserved_modes(
    A: Array, C: Array, region: Region | None = None, errors: tuple[float, float] | None = None
) -> list[HiddenMode]:
    """The unobservable modes; with a `region`, only those that are not stable in it.

    `errors` are the absolute errors of A and C if they are projections of a larger pair, whose
    scaling is then left alone.
    """
    n = len(A)
    if not n:
        return []
    scale = np.ones(n)
    if errors is None:
        scale = state_scaling(A, C)
        A, C, errors = A * scale / scale[:, None], unit_rows(C * scale), (0.0, 0.0)
    error_A = max(errors[0], 10 * EPS * fro(A))
    error_C = max(errors[1], 10 * EPS * np.sqrt(n * len(C)))
    T, U = (part.astype(complex) for part in triangular_schur(A))
    C, diagonal = C @ U, np.diagonal(T)
    values, left, right = linalg.eig(T, left=True, check_finite=False)
    order = np.argsort(values)[np.argsort(np.argsort(diagonal))]
    conditions = 1 / np.maximum(np.abs(np.sum(left.conj() * right, axis=0))[order], EPS)
    strengths = np.linalg.norm(C @ right, axis=0)[order]
    labels = _clusters(diagonal, 10 * error_A * conditions, max(1e-9 * fro(A), 10 * error_A))
    hidden = []
    for label in range(labels.max() + 1):
        members = labels == label
        reach = error_A * min(conditions[members].max(), 1e8)
        if region is not None and region.excess(diagonal[members]).max() < -10 * reach:
            continue
        if np.count_nonzero(members) == 1:
            gaps = np.abs(diagonal[~members] - diagonal[members])
            doubt = 10 * error_A * np.sum((conditions * strengths)[~members] / gaps)
            if strengths[members][0] > error_C + min(doubt, _CERTAIN):
                continue
        hidden += _examine(T, U, C, members, error_A, error_C)
    return [
        mode._replace(
            vector=scale * mode.vector / fro(scale * mode.vector),
            schur_vector=scale * mode.schur_vector,
        )
        for mode in hidden
        if region is None or region.excess(np.array(mode.value)) >= -mode.uncertainty
    ]


def unreached_modes(A: Array, B: Array, region: Region | None = None) -> list[HiddenMode]:
    """The uncontrollable modes, with left eigenvectors: ``y^H A = value y^H`` and ``y^H B = 0``."""
    return conjugated(unobserved_modes(A.conj().T, B.conj().T, region))


def conjugated(modes: list[HiddenMode]) -> list[HiddenMode]:
    """Turn modes of the adjoint into modes of the tensor itself."""
    return [mode._replace(value=mode.value.conjugate()) for mode in modes]


def values_of(modes: list[HiddenMode]) -> Array:
    """The eigenvalues, without real or imaginary parts that are below their uncertainty."""
    values = np.array([mode.value for mode in modes], dtype=complex)
    noise = np.array([mode.uncertainty for mode in modes])
    real, imag = (np.where(np.abs(part) > noise, part, 0.0) for part in (values.real, values.imag))
    return real + 1j * imag
