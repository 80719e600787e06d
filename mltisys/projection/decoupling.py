"""Stability and hidden modes of a tensor that decouples, from its blocks."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mltisys._checks import EPS, Array
from mltisys.kernels.batches import peaks
from mltisys.kernels.columns import fro, real_span
from mltisys.spectra.hidden_modes import HiddenMode, unobserved_modes
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import DOUBT, classify
from mltisys.spectra.subspaces import MAX_MODES, too_many
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.modal import Modal, decouple
from mltisys.tensors.thin import has_few_rows


def block_verdicts(A: Modal, region: Region) -> tuple[Array, Array]:
    """Each block's eigenvalues, the marginal ones put on the boundary, and which are not stable."""
    blocks, values = A._balanced[0], A._spectra.astype(complex)
    distance, sizes = np.abs(region.excess(values)), peaks(blocks)
    marginal = distance <= 20 * EPS * np.abs(values)
    # A defective eigenvalue may be far from where it belongs; its block is then nearly singular.
    near, which = np.nonzero(~marginal & (distance <= DOUBT * sizes[:, None]))
    points = region.nearest(values[near, which])[:, None, None]
    least = np.linalg.svd(blocks[near] - points * np.eye(blocks.shape[1]), compute_uv=False)[:, -1]
    for k in np.unique(near[least <= 1e3 * EPS * sizes[near]]):
        values[k], marginal[k] = classify(A._blocks[k], region)
    values = np.where(marginal, region.nearest(values), values)
    return values, marginal | (region.excess(values) > 0)


def unstable_blocks(A: Modal, region: Region) -> Array:
    """An orthonormal basis of the blocks that are not stable; real for a real tensor."""
    suspect = block_verdicts(A, region)[1]
    if (count := np.count_nonzero(suspect)) > MAX_MODES:
        raise too_many(str(count))
    which, size = np.flatnonzero(suspect.any(axis=1)), suspect.shape[1]
    stack = np.zeros((*suspect.shape, len(which) * size))
    stack[which] = np.eye(stack.shape[2]).reshape(len(which), size, stack.shape[2])
    basis = A._outward(stack)
    if A._real and np.iscomplexobj(basis):
        return real_span(basis, basis.shape[1]) if count else basis.real
    return basis


def clusters(values: Array, radius: float) -> Array:
    """Label complex numbers so that those within about `radius` of each other share a label."""
    cells, owner = np.unique(np.round(values.astype(complex) / radius), return_inverse=True)
    pairs = KDTree(np.column_stack([cells.real, cells.imag])).query_pairs(
        1.5, output_type="ndarray"
    )
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(cells),) * 2)
    return connected_components(graph, directed=False)[1][owner]


def _lifted(A: Modal, found: list[tuple[Array, HiddenMode]], region: Region) -> list[HiddenMode]:
    """Modes of some blocks, the least stable first; only that one gets its vector."""
    found.sort(key=lambda pair: -float(region.excess(np.array(pair[1].value))))
    modes = [mode._replace(vector=np.zeros(0)) for _, mode in found]
    for which, mode in found[:1]:
        stack = np.zeros((*A._blocks.shape[:2], 1), complex)
        stack[which] = mode.vector.reshape(len(which), -1, 1)
        vector = A._outward(stack)[:, 0]
        modes[0] = mode._replace(vector=vector / fro(vector))
    return modes


def _hidden_per_block(A: Modal, C: Modal, region: Region | None) -> list[HiddenMode]:
    """Each block has outputs of its own, so a rank test on all at once clears nearly all."""
    blocks, scale = A._balanced
    values, suspect = A._spectra, np.ones(A._spectra.shape, bool)
    if region is not None:
        values, suspect = block_verdicts(A, region)
    owner, rows = np.nonzero(suspect)[0], C._blocks * scale[:, None, :]
    shifted = blocks[owner] - values[suspect][:, None, None] * np.eye(blocks.shape[1])
    shifted /= np.maximum(peaks(blocks)[owner], 1e-300)[:, None, None]
    rows = rows / np.maximum(np.abs(rows).max(axis=2, keepdims=True), 1e-300)
    least = np.linalg.svd(np.hstack([shifted, rows[owner]]), compute_uv=False)[:, -1]
    found = [
        (np.array([k]), mode)
        for k in np.unique(owner[least < DOUBT])
        for mode in unobserved_modes(A._blocks[k], C._blocks[k], region)
    ]
    return _lifted(A, found, region or Region(False))


def _hidden_per_cluster(A: Modal, C: PairedTensor, region: Region) -> list[HiddenMode] | None:
    """With few outputs, blocks that share an eigenvalue can hide each other."""
    values, suspect = block_verdicts(A, region)
    if np.count_nonzero(suspect) <= MAX_MODES:
        return None
    (blocks, scale), owner = A._balanced, np.nonzero(suspect)[0]
    labels = clusters(values[suspect], 1e-9 * np.abs(values).max() or 1.0)
    links = sparse.csr_array((np.ones(len(owner)), (owner, labels)))
    groups = connected_components(links @ links.T, directed=False)[1]
    if np.bincount(groups).max() * blocks.shape[1] > 5 * MAX_MODES:
        return None
    seen, found = A._inward(C.H._unfolded()).conj(), []
    # The transform leaves in each entry the noise of the whole field that it comes from.
    noise = 100 * EPS * np.linalg.norm(seen, axis=0)
    for group in np.unique(groups[owner]):
        which = np.flatnonzero(groups == group)
        small, units = block_diag(*blocks[which]), scale[which][:, :, None]
        level = np.maximum((noise * units).max(axis=(0, 1)), 1e-300)
        rows = (seen[which] * units / level).reshape(len(small), -1).T
        for mode in unobserved_modes(small, rows, region, (100 * EPS * fro(small), 1.0)):
            found.append((which, mode._replace(vector=mode.vector * units.ravel())))
    return _lifted(A, found, region)


def hidden_in_blocks(
    A: PairedTensor, C: PairedTensor, region: Region | None
) -> list[HiddenMode] | None:
    """The unobservable modes, if C decouples too or the unstable modes are too many to gather."""
    if (pair := decouple(A, C)) is not None:
        return _hidden_per_block(pair[0], pair[1], region)
    if region is None or not has_few_rows(C) or (modal := A._modal()) is None:
        return None
    return _hidden_per_cluster(modal, C, region)
