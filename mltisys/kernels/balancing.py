"""Diagonal scalings and permutations that undo a bad choice of units."""

from graphlib import TopologicalSorter

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from mltisys._checks import Array


def balance(matrix: Array, discrete: bool = False) -> tuple[Array, Array]:
    """``D^-1 matrix D`` and the diagonal of D, powers of two that even out rows and columns.

    LAPACK leaves alone whatever is small beside the diagonal. In a sampled system that would be
    all of the dynamics, so a diagonal entry near 1 counts only by its distance from 1. If it is
    known to be `discrete` they all do, or the states that die out in one step would be scaled
    without bound.
    """
    if not (matrix.size and np.isfinite(matrix).all()):
        return matrix, np.ones(len(matrix))
    gebal, diagonal = linalg.get_lapack_funcs("gebal", (matrix,)), np.diagonal(matrix)
    shifted = np.array(matrix, dtype=gebal.dtype, order="F")
    distance = np.maximum(np.abs(diagonal - 1), 1e-8)
    np.fill_diagonal(shifted, distance if discrete else np.minimum(np.abs(diagonal), distance))
    balanced, _, _, scale, _ = gebal(shifted, scale=1, overwrite_a=1)
    np.fill_diagonal(balanced, diagonal)
    return balanced, scale


def components(matrix: Array) -> list[Array]:
    """The index sets of the diagonal blocks, in an order that is block upper triangular."""
    if matrix.all():
        return [np.arange(len(matrix))] if len(matrix) else []
    links = sparse.csr_array(matrix != 0)
    count, labels = connected_components(links, connection="strong")
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    rows, columns = (labels[ends] for ends in links.nonzero())
    # SciPy numbers the components in this order or its reverse, but does not promise to.
    if (rows <= columns).all():
        return groups
    if (rows >= columns).all():
        return groups[::-1]
    before = {k: set(rows[columns == k]) - {k} for k in range(count)}
    return [groups[k] for k in TopologicalSorter(before).static_order()]


def symmetrizing_exponents(matrix: Array | sparse.sparray | sparse.spmatrix) -> Array | None:
    """The log2 of a diagonal D for which ``|D^-1 matrix D|`` is symmetric, if there is one.

    The exponents are not whole numbers, and may be beyond the range of float64.
    """
    sizes = abs(sparse.csr_array(matrix)).astype(float)
    sizes.eliminate_zeros()
    sizes.sort_indices()
    n, mirror = sizes.shape[0], sparse.csr_array(sizes.T)
    if not np.array_equal(sizes.indptr, mirror.indptr) or (sizes.indices != mirror.indices).any():
        return None
    steps = (np.log2(mirror.data) - np.log2(sizes.data)) / 2
    if not steps.any():
        return np.zeros(n)
    rows, columns = np.repeat(np.arange(n), np.diff(sizes.indptr)), sizes.indices
    labels = connected_components(sizes, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]
    # One more node, joined to every component, lets one search span them all.
    ends = np.append(rows, np.full(len(roots), n)), np.append(columns, roots)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n + 1, n + 1))
    parent = np.append(breadth_first_order(graph, n)[1][:n], n)
    exponents, in_tree = np.zeros(n + 1), parent[columns] == rows
    exponents[columns[in_tree]] = steps[in_tree]
    while (parent != n).any():
        exponents, parent = exponents + exponents[parent], parent[parent]
    if not np.abs(exponents[columns] - exponents[rows] - steps).max() <= 1e-8:
        return None
    return exponents[:n] - (np.bincount(labels, exponents[:n]) / np.bincount(labels))[labels]


def doubled(values: Array, exponents: Array) -> Array:
    """``values * 2**exponents``, where the power alone might overflow."""
    real = np.ldexp(values.real, exponents)
    return real + 1j * np.ldexp(values.imag, exponents) if np.iscomplexobj(values) else real


def _least_norm_exponents(matrix: Array) -> Array:
    """Minimize the Frobenius norm over diagonal similarities, by Newton's method.

    LAPACK's sweeps stop once each row matches its column, which along a chain of states can be
    arbitrarily far from the minimum. The Hessian is the Laplacian of the squared entries.
    """
    with np.errstate(divide="ignore"):
        logs = 2 * np.log2(np.abs(matrix))
    np.fill_diagonal(logs, -np.inf)
    logs -= logs.max()
    exponents, squares = np.zeros(len(matrix)), np.exp2(logs)
    for _ in range(50):
        rows, columns = squares.sum(axis=1), squares.sum(axis=0)
        hessian = np.diag((rows + columns) * (1 + 1e-10) + 1e-30) - squares - squares.T
        step = linalg.lapack.dposv(hessian, rows - columns)[1] / np.log(4)
        if not np.ptp(step) > 0.5:
            break
        for trial in exponents + step / 4.0 ** np.arange(4)[:, None]:
            with np.errstate(over="ignore"):
                moved = np.exp2(logs + 2 * (trial - trial[:, None]))
            if moved.sum() < rows.sum():
                break
        else:
            break
        exponents, squares = trial, moved
    return exponents


def most_normal(block: Array) -> Array:
    """The diagonal similarity of an irreducible matrix that is about the nearest to normal.

    It suits eigenvalues only: the scaling can be too wide to carry vectors back.
    """
    if len(block) < 2:
        return block
    exponents: Array | None
    if len(block) == 2 and block[0, 1] and block[1, 0]:
        # A structure has hundreds of such blocks, and the general method takes a millisecond.
        exponents = np.log2(np.abs([block[0, 1], block[1, 0]])) / 2
    elif (exponents := symmetrizing_exponents(block)) is None:
        block = balance(block)[0]
        exponents = _least_norm_exponents(block)
    whole = np.round(exponents).astype(int)
    return doubled(block, whole - whole[:, None])
