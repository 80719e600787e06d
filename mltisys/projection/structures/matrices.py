"""Mass, damping and stiffness, as they are found in first-order dynamics.

They are read from the tensor's own entries, so a plant is still known for a structure after it has
been saved, scaled, sampled or transposed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys.kernels.balancing import symmetrizing_exponents
from mltisys.kernels.columns import selection, unit_columns

#: Entries that differ by less than this share of their diagonals differ by rounding alone.
_SAME = 1e-12
#: A coupling below this share of the diagonals may be all that is left of terms that cancel.
_WEAK = 1e-4
#: Dampers may act on so many unknowns.
MOST_DAMPED = 24


class Structure(NamedTuple):
    """``M q'' + (alpha M + beta K + dampers dampers^T) q' + K q``, with symmetric M and K.

    The state is q followed by ``q' / pace``.
    """

    M: Any
    K: Any
    alpha: float
    beta: float
    dampers: Array
    pace: float

    def damping(self, squares: Any) -> Any:
        """Twice the decay rate, without the dampers, of modes with these squared frequencies."""
        return self.alpha + self.beta * squares


def _excess(difference: Any, diagonal: Array) -> Any:
    """The entries of a `difference` that are more than rounding beside this `diagonal`."""
    entries, roots = sparse.coo_array(difference), np.sqrt(np.abs(diagonal))
    kept = np.abs(entries.data) > _SAME * roots[entries.row] * roots[entries.col]
    where = entries.row[kept], entries.col[kept]
    return sparse.csr_array((entries.data[kept], where), shape=entries.shape)


def _is_symmetric(matrix: Any) -> bool:
    return not _excess(matrix - matrix.T, matrix.diagonal()).nnz


def _lumped_masses(quotient: Any) -> Any:
    """The diagonal M, up to a factor, that may make ``M quotient`` symmetric."""
    roots = sparse.diags_array(1 / np.sqrt(quotient.diagonal()))
    sizes = abs(roots @ quotient @ roots)
    is_strong = sizes.multiply(sizes.T) > _WEAK**2
    exponents = symmetrizing_exponents(sizes.multiply(is_strong))
    if exponents is None or np.ptp(exponents) > 100:
        return None
    return sparse.diags_array(np.exp2(-2 * exponents), format="csr")


def _rayleigh(M: Any, D: Any, K: Any) -> tuple[float, float]:
    """The factors on M and K that give D in all rows but the few that have dampers."""
    probe = np.random.default_rng(0).standard_normal(M.shape[0]) / np.sqrt(K.diagonal())
    sizes = abs(D) @ np.abs(probe)
    spared = min(MOST_DAMPED, len(probe) // 3)
    if np.count_nonzero(sizes) <= spared or not sizes.all():
        return 0.0, 0.0
    terms, lengths = unit_columns(np.column_stack([M @ probe, K @ probe]) / sizes[:, None])
    target = D @ probe / sizes
    rows = np.arange(len(probe))
    factors = np.zeros(2)
    for _ in range(6):
        factors += np.linalg.lstsq(terms[rows], (target - terms @ factors)[rows], rcond=1e-10)[0]
        rows = np.argsort(np.abs(target - terms @ factors))[: len(probe) - spared]
    # A term that changes no entry of D is not there.
    factors[np.abs(factors) * np.abs(terms).mean(axis=0) < EPS] = 0
    alpha, beta = factors / lengths
    return float(alpha), float(beta)


def _dampers(rest: Any) -> Array | None:
    """A factor of the damping that is left, if that is semidefinite and in few rows."""
    rows = np.unique(np.concatenate(rest.nonzero()))
    if len(rows) > MOST_DAMPED:
        return None
    block = rest[rows][:, rows].toarray()
    if not np.all(block.diagonal() > 0):
        return None
    roots = np.sqrt(block.diagonal())
    values, vectors = np.linalg.eigh(block / roots / roots[:, None])
    # The subtraction of the other damping has left errors of up to about this size.
    noise = 1e-9
    if values.min(initial=0) < -noise:
        return None
    factor = vectors[:, values > noise] * np.sqrt(values[values > noise])
    return selection(rest.shape[0], rows) @ (roots[:, None] * factor)


def _quarters(matrix: Any) -> list[Any]:
    n = matrix.shape[0] // 2
    top, bottom = matrix[:n], matrix[n:]
    return [top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:]]


def companion(A: Any, E: Any) -> tuple[Any, Any, Any, float] | None:
    """M, D, K and the pace, if the sparse pencil has the form of ``E^-1 A`` in `second_order`."""
    n = A.shape[0] // 2
    if A.shape[0] % 2 or not n or A.diagonal()[:n].any() or not A.diagonal(n).all():
        return None
    E = sparse.eye_array(2 * n, format="csr") if E is None else E
    (corner, unit, K, D), (weight, upper, lower, M) = _quarters(A), _quarters(E)
    if any(block.count_nonzero() for block in (corner, upper, lower)):
        return None
    if np.iscomplexobj(A) or np.iscomplexobj(E) or not weight.diagonal().all():
        return None
    pace = float(unit[0, 0] / weight[0, 0])
    if pace <= 0 or _excess(unit - pace * weight, unit.diagonal()).nnz:
        return None
    return M, -D, -pace * K, pace


def structure_in(A: Any, E: Any) -> Structure | None:
    """The structure that the sparse ``E^-1 A`` describes; None for any other dynamics."""
    if (found := companion(A, E)) is None:
        return None
    M, D, K, pace = found
    if not (np.all(K.diagonal() > 0) and np.all(M.diagonal() > 0)):
        return None
    if E is None:
        if (M := _lumped_masses(K)) is None:
            return None
        D, K = M @ D, M @ K
    if not all(map(_is_symmetric, (M, D, K))):
        return None
    alpha, beta = _rayleigh(M, D, K)
    if min(alpha, beta) < 0:
        return None
    dampers = _dampers(_excess(D - alpha * M - beta * K, D.diagonal()))
    return None if dampers is None else Structure(M, K, alpha, beta, dampers, pace)
