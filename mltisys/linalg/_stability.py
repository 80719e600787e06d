"""Stability regions, and which eigenvalues of a dense matrix lie outside them within rounding."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import EPS, Array
from mltisys.linalg._matrices import balance, fro
from mltisys.tensors.factorwise import triangular_schur


@dataclass(frozen=True)
class Region:
    """The open left half-plane, or the open unit disc if `discrete`."""

    discrete: bool

    @property
    def boundary(self) -> str:
        """The boundary, in words."""
        return "the unit circle" if self.discrete else "the imaginary axis"

    def excess(self, values: Array) -> Array:
        """How far each of `values` lies outside the region; negative inside it."""
        return np.abs(values) - 1 if self.discrete else np.real(values)

    def nearest(self, value: Any) -> Any:
        """The point of the boundary that is nearest to `value`."""
        if self.discrete:
            return np.where(value == 0, 1, value / np.where(value == 0, 1, np.abs(value)))
        return 1j * value.imag + 0


LEFT_HALF_PLANE, UNIT_DISC = Region(False), Region(True)
#: Eigenvalues this near to the boundary, relative to the matrix, get a closer look.
DOUBT = 1e-4


def rounding_level(matrix: Array) -> float:
    """The backward error that a Schur decomposition of `matrix` may have."""
    return 4 * EPS * fro(matrix)


def components(matrix: Array) -> list[Array]:
    """The index sets of the diagonal blocks of the block triangular form."""
    if matrix.all():
        return [np.arange(len(matrix))] if len(matrix) else []
    count, labels = connected_components(sparse.csr_array(matrix != 0), connection="strong")
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[: count - 1])


def _balanced_blocks(matrix: Array) -> list[Array]:
    return [balance(matrix[np.ix_(indices, indices)])[0] for indices in components(matrix)]


def _is_nearly_singular(T: Array, point: complex, level: float) -> bool:
    shifted = T - point * np.eye(len(T))
    if np.abs(np.diagonal(shifted)).min() <= level:
        return True
    vector = np.random.default_rng(0).standard_normal(len(T))
    for transpose in ("N", "C"):
        vector = linalg.solve_triangular(
            shifted, vector / fro(vector), transpose, check_finite=False
        )
        if not fro(vector) * level < 1:
            return True
    return False


def classify(matrix: Array, region: Region, level: float = 0.0) -> tuple[Array, Array]:
    """The eigenvalues, and for each whether rounding errors could put it on the boundary.

    Each diagonal block of the block triangular form is balanced and has its own rounding level,
    so neither scaling nor a fast, decoupled part hides a slow stable mode. A projection whose
    entries all have the error `level` is taken as it is.
    """
    spectra, marks = [np.zeros(0, complex)], [np.zeros(0, bool)]
    for part in [matrix][: len(matrix)] if level else _balanced_blocks(matrix):
        values = linalg.eigvals(part, check_finite=False)
        noise = max(level, rounding_level(part))
        distance = np.abs(region.excess(values))
        marginal = distance <= noise
        # An ill-conditioned eigenvalue can be much further from where it belongs.
        doubtful = np.flatnonzero(~marginal & (distance <= DOUBT * fro(part)))
        if doubtful.size:
            T = triangular_schur(part)[0]
            for index in doubtful[np.argsort(distance[doubtful])][:20]:
                point = region.nearest(values[index])
                is_nearest = abs(values[index] - point) <= 2 * np.abs(values - point).min()
                marginal[index] = is_nearest and _is_nearly_singular(T, point, noise)
        spectra.append(values)
        marks.append(marginal)
    return np.concatenate(spectra), np.concatenate(marks)


def on_boundary(matrix: Array, region: Region) -> Array:
    """The eigenvalues that are on the boundary within rounding."""
    values, marginal = classify(matrix, region)
    return region.nearest(values[marginal])


def not_stable(matrix: Array, region: Region, level: float = 0.0) -> Array:
    """The eigenvalues that are outside the region, or on its boundary within rounding."""
    values, marginal = classify(matrix, region, level)
    values = np.where(marginal, region.nearest(values), values)
    return worst_first(values[marginal | (region.excess(values) > 0)], region)


def worst_first(values: Array, region: Region) -> Array:
    """Sort eigenvalues from the least stable to the most."""
    return values[np.lexsort((-values.imag, -region.excess(values)))]


def deflated(matrix: Array, level: float, count: int | None = None) -> tuple[Array, Array, int]:
    """``Q^H matrix Q``, Q and k, where the leading k x k block is nilpotent within `level`.

    Null vectors are rotated to the front until none is left, or until there are `count`. Unlike
    its computed eigenvalues, this sees a defective zero eigenvalue sharply.
    """
    N, Q, k = matrix.copy(), np.eye(len(matrix), dtype=matrix.dtype), 0
    while k < (len(N) if count is None else count):
        _, sizes, rows = np.linalg.svd(N[k:, k:])
        found = int(np.count_nonzero(sizes <= level))
        if not (found := found if count is None else min(max(found, 1), count - k)):
            break
        turn = rows[::-1].conj().T
        N[:, k:], Q[:, k:] = N[:, k:] @ turn, Q[:, k:] @ turn
        N[k:] = turn.conj().T @ N[k:]
        N[k:, k : k + found] = 0
        k, level = k + found, min(30 * level, 1e-10 * fro(matrix))
    return N, Q, k


def multiplicity(matrix: Array, point: complex) -> int:
    """How many eigenvalues lie at `point`, within rounding."""
    blocks = _balanced_blocks(matrix)
    return sum(deflated(b - point * np.eye(len(b)), rounding_level(b))[2] for b in blocks)
