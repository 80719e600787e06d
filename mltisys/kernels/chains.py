"""The matrices of one axis, whose cells may be graded or very thin.

Such a matrix is symmetric only in the cells' own weights, and its slow rates are what is left when
far larger entries cancel. These routines keep the digits of those rates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys.kernels.extended_precision import sparse_product
from mltisys.kernels.units import similar

#: The widest scaling that is used. Its range is what a change of coordinates can cost in digits.
_WIDEST_SCALE = 1e4
#: Units may be further apart, as long as their squares stay within float64.
_WIDEST_UNITS = 1e100
#: A matrix with up to this many entries in a row, on average, is a stencil.
_STENCIL = 8
#: Beside the fastest rate, one below this share has lost three digits in an eigendecomposition.
_SLOW = 1e-3


def stencil(matrix: Any) -> Any:
    """A real `matrix` with few entries in each row as a sparse one; None for any other."""
    entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if np.iscomplexobj(matrix) or not 0 < entries <= _STENCIL * matrix.shape[0]:
        return None
    return sparse.csr_array(matrix)


def neighbour_scale(matrix: Any, widest: float = _WIDEST_SCALE) -> Array | None:
    """The divisors of the states with which neighbours drive each other alike, if moderate."""
    below, above = matrix.diagonal(-1), matrix.diagonal(1)
    if not (below.all() and above.all()):
        return None
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        scale = np.cumprod(np.append(1, np.sqrt(np.abs(below / above))))
    if not scale.max() / widest <= scale.min():
        return None
    return scale / scale.max()


def is_self_adjoint(matrix: Any) -> bool:
    """Whether a dense or sparse matrix is Hermitian but for the rounding of its entries."""
    return bool(abs(matrix - matrix.conj().T).max() <= 32 * EPS * abs(matrix).max())


def growth_bounds(matrix: Any) -> tuple[float, float]:
    """How far Gershgorin's discs reach to the right, by rows and by columns."""
    sizes, diagonal = abs(matrix), matrix.diagonal()
    rows, columns = (np.max(sizes.sum(axis) - np.abs(diagonal) + diagonal.real) for axis in (1, 0))
    return float(rows), float(columns)


def creeping_units(matrix: Any) -> Array | None:
    """The divisors that undo units which grow from cell to cell; None if there are no such.

    The matrix then looks like a flow. But a flow only moves its state, and this amplifies it.
    """
    scale = neighbour_scale(matrix, _WIDEST_UNITS) if matrix.shape[0] > 2 else None
    if scale is None or scale.min() > 0.1:
        return None
    # A sampled axis has a positive diagonal, and is at rest at 1.
    rest = float(matrix.diagonal().real.min() > 0)
    evened = similar(matrix, scale)
    given, coupling = min(growth_bounds(matrix)), np.abs(evened.diagonal(1)).max()
    gained = given - min(growth_bounds(evened))
    # A gentler creep could also be a flow with a source, whose states share one unit.
    return scale if gained > coupling and given - rest > 0.8 * gained else None


class Modes(NamedTuple):
    """Eigenvalues, the greatest first, with the orthonormal eigenvectors of the scaled matrix."""

    values: Array
    vectors: Array


def modes_within(matrix: Any, scale: Array, basis: Array | None = None) -> Modes:
    """The modes of a `matrix` that `scale` makes Hermitian, or of its projection on `basis`.

    The slow modes are solved for once more, among themselves and from exact products.
    """
    scaled = similar(matrix, scale)
    if basis is not None:
        scaled = basis.conj().T @ (scaled @ basis)
    values, vectors = np.linalg.eigh(scaled.toarray() if sparse.issparse(scaled) else scaled)
    vectors = vectors if basis is None else basis @ vectors
    exact = stencil(matrix) if np.isrealobj(vectors) else None
    level = _SLOW * abs(matrix).max()
    while exact is not None and (slow := np.flatnonzero(np.abs(values) < level)).size:
        own = vectors[:, slow]
        image = sparse_product(exact, scale[:, None] * own) / scale[:, None]
        values[slow], turn = np.linalg.eigh(own.T @ image)
        vectors[:, slow] = own @ turn
        level = _SLOW * min(level, np.abs(values[slow]).max())
    order = np.argsort(-values, kind="stable")
    return Modes(values[order], vectors[:, order])


def chain_schur(matrix: Array) -> tuple[Array, Array] | None:
    """A Schur form with exact slow rates, for a stencil that a scaling makes symmetric."""
    if (exact := stencil(matrix)) is None or (scale := neighbour_scale(matrix)) is None:
        return None
    if not is_self_adjoint(similar(exact, scale)):
        return None
    values, vectors = modes_within(exact, scale)
    if np.all(scale == 1):
        return np.diag(values), vectors
    U, R = np.linalg.qr(scale[:, None] * vectors)
    T = np.triu(R * values @ np.linalg.inv(R), 1)
    return T + np.diag(values), U


def conserving_multiple(matrix: Any, factor: complex) -> Any:
    """``factor * matrix``, in which a cell's balance that was exactly zero still is.

    Rounded entry by entry, each thin cell would get a source as large as the slow rates.
    """
    scaled = factor * matrix
    if np.iscomplexobj(scaled) or matrix.shape[0] < 3:
        return scaled

    def balances(entries: Any) -> Array:
        below, above = entries.diagonal(-1)[:-1], entries.diagonal(1)[1:]
        larger, smaller = np.where(leans_up, (above, below), (below, above))
        return (entries.diagonal()[1:-1] + larger) + smaller

    leans_up = np.abs(matrix.diagonal(1)[1:]) > np.abs(matrix.diagonal(-1)[:-1])
    excess = np.where(balances(matrix) == 0, balances(scaled), 0)
    if not (np.isfinite(excess).all() and excess.any()):
        return scaled
    cells = np.arange(1, matrix.shape[0] - 1)
    smaller_neighbours = np.where(leans_up, cells - 1, cells + 1)
    return scaled - sparse.csr_array((excess, (cells, smaller_neighbours)), matrix.shape)
