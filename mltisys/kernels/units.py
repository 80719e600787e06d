"""The units of a matrix's states: which states share one, and a scaling that evens them out.

Unlike LAPACK's balancing this takes sparse matrices, and leaves alone what is scaled well enough.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import Array
from mltisys.kernels.columns import Solver, fro

_MAX_GROUPS = 32
#: So many products estimate a norm to within so many binary digits, in the worst of many rows.
_PROBES, _PROBING_NOISE = 8, 3.5
_PROBING_SWEEPS = 30


class Units(NamedTuple):
    """Divisors for the states, and the group of each; None stands for all 1 and for one group.

    Within a group the scaled states are commensurate. Between groups nothing is known.
    """

    scale: Array | None = None
    groups: Array | None = None


def _magnitudes(matrix: Any) -> tuple[Any, Array]:
    """The sizes of the entries off the diagonal, and the rates on it, with 1 as the largest."""
    entries = sparse.coo_array(abs(sparse.csr_array(matrix)))
    diagonal = matrix.diagonal()
    # In a sampled system it is the distance from 1 that is a rate.
    own = np.minimum(np.abs(diagonal), np.abs(diagonal - 1))
    keep = (entries.row != entries.col) & (entries.data > 0)
    unit = max(entries.data[keep].max(initial=0), own.max(initial=0)) or 1.0
    where = entries.row[keep], entries.col[keep]
    return sparse.coo_array((entries.data[keep] / unit, where), matrix.shape), own / unit


def _evened(links: Any, own: Array) -> Array | None:
    """Powers of two that give each row about the norm of its column (Osborne's iteration)."""
    squares, weights = sparse.csr_array(links.power(2)), np.ones(len(own))
    for sweep in range(100):
        rows, cols = squares @ weights / weights + own**2, squares.T @ (1 / weights) * weights
        cols += own**2
        linked = (rows > 0) & (cols > 0)
        ratios = np.divide(rows, cols, out=np.ones(len(own)), where=linked) ** 0.25
        excess = np.maximum(ratios, 1 / ratios)
        if excess.max(initial=0) < (1.25 if sweep else 2):
            break
        # Half a step, since a state's neighbours move at the same time.
        weights = np.clip(weights * np.where(excess > 1.2, ratios, 1), 1e-120, 1e120)
    scale = np.exp2(np.round(np.log2(weights / weights[:1]) / 2))
    return None if np.all(scale == 1) else scale


def _is_even(matrix: Array) -> bool:
    """A quick test that a dense matrix needs no scaling."""
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, np.minimum(np.diagonal(sizes), np.abs(np.diagonal(matrix) - 1)))
    rows, cols = sizes.max(axis=1), sizes.max(axis=0)
    return bool(np.all((rows <= 3 * cols) & (cols <= 3 * rows)))


def _coupled(links: Any, own: Array) -> tuple[Array, Array]:
    """The labels of `coupled_states`, and each state's rate."""
    roots = sparse.csr_array(links.sqrt())
    mutual = sparse.coo_array(roots.multiply(roots.T))
    rates = own.copy()
    np.maximum.at(rates, mutual.row, mutual.data)
    strong = mutual.data >= 1e-2 * np.maximum(rates[mutual.row], rates[mutual.col])
    graph = sparse.coo_array(
        (mutual.data[strong], (mutual.row[strong], mutual.col[strong])), links.shape
    )
    return connected_components(graph, directed=False)[1], rates


def coupled_states(matrix: Array) -> Array:
    """Label states that drive each other at about their own rates, which no scaling changes."""
    return _coupled(*_magnitudes(matrix))[0]


def _groups(links: Any, own: Array) -> Array:
    """The coupled states, in no more than a few groups."""
    labels, rates = _coupled(links, own)
    if (count := labels.max() + 1) <= _MAX_GROUPS:
        return labels
    # So many groups are the cells of a grid: those of one size and of similar rates go together.
    sizes, speeds = np.bincount(labels), np.zeros(count)
    np.maximum.at(speeds, labels, rates)
    order = np.lexsort((speeds, sizes))
    breaks = (np.diff(sizes[order]) > 0) | (speeds[order][1:] > 10 * speeds[order][:-1])
    merged = np.concatenate([[0], np.cumsum(breaks)])[np.argsort(order)]
    return merged[labels] if merged.max() < _MAX_GROUPS else np.zeros_like(labels)


def units_of(matrix: Any, grouped: bool = True) -> Units:
    """The units of a square dense or sparse matrix; unless `grouped`, all states are one group."""
    if matrix.shape[0] < 2 or (isinstance(matrix, np.ndarray) and not grouped and _is_even(matrix)):
        return Units()
    links, own = _magnitudes(matrix)
    labels = _groups(links, own) if grouped else None
    if labels is None or not labels.any():
        return Units(_evened(links, own))
    inside = labels[links.row] == labels[links.col]
    links = sparse.coo_array(
        (links.data[inside], (links.row[inside], links.col[inside])), links.shape
    )
    return Units(_evened(links, own), labels)


def similar(matrix: Any, scale: Array) -> Any:
    """``D^-1 matrix D`` for a dense or sparse matrix, with `scale` on the diagonal of D.

    A stack of dense matrices may have a row of `scale` for each.
    """
    if not sparse.issparse(matrix):
        return matrix * (scale[..., None, :] / scale[..., :, None])
    result = sparse.csr_array(matrix, copy=True)
    result.data *= scale[result.indices] / np.repeat(scale, np.diff(result.indptr))
    return result


def group_norms(columns: Array, groups: Array | None) -> Array:
    """The Frobenius norm of each group's rows."""
    if groups is None:
        return np.array([fro(columns)])
    peak = np.abs(columns).max(initial=0) or 1.0
    return peak * np.sqrt(np.bincount(groups, np.sum(np.abs(columns / peak) ** 2, axis=1)))


def probed_scale(action: Solver, adjoint: Solver, n: int) -> Array:
    """Osborne's scaling of a matrix that can only be applied (Chen and Demmel, 2000).

    Products with random signs estimate the norms of its rows and columns.
    """
    random, scale = np.random.default_rng(0), np.ones((n, 1))
    for _ in range(_PROBING_SWEEPS):
        probes = random.choice([-1.0, 1.0], (n, _PROBES))
        rows = np.abs(action(scale * probes) / scale).mean(axis=1)
        cols = np.abs(adjoint(probes / scale) * scale).mean(axis=1)
        ratios = np.divide(rows, cols, out=np.ones(n), where=(rows > 0) & (cols > 0))
        if np.abs(np.log2(ratios)).max() < _PROBING_NOISE:
            break
        scale *= ratios[:, None] ** 0.4
    return np.exp2(np.round(np.log2(scale[:, 0] / np.median(scale))))
