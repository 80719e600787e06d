"""The parts of a connection without a loop through its large parts, whose poles are theirs."""

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from mltisys._options import is_small, require_fit
from mltisys.kernels.balancing import components
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.sum import is_link, split_low_rank
from mltisys.tensors.thin import some_columns


def cascade_parts(A: PairedTensor) -> list[PairedTensor] | None:
    """The diagonal blocks of a block triangular `A`, or None if it is not known to be one."""
    base, terms = split_low_rank(A, is_link)
    if base is None or (blocks := base._diagonal_blocks()) is None:
        return None
    if not terms:
        return list(blocks)
    require_fit((A._size[0], 2), A.dtype, "tracing the links between the parts")
    edges = np.cumsum([0, *(block._size[0] for block in blocks)])
    spans = [slice(*ends) for ends in pairwise(edges)]
    # A random state in one block shows every block that it drives.
    links, parts = np.zeros((len(blocks),) * 2, bool), []
    couplings = list(filter(None, (term._link() for term in terms)))
    for source, span in enumerate(spans):
        state = np.zeros((edges[-1], 1))
        state[span] = np.random.default_rng(0).standard_normal((span.stop - span.start, 1))
        for drive, read in couplings:
            image = drive._apply(read._apply(state))
            links[:, source] |= [image[target].any() for target in spans]
    for group in components(links):
        if len(group) == 1 and not links[group[0], group[0]]:
            parts.append(blocks[group[0]])
            continue
        own = np.concatenate([np.arange(edges[k], edges[k + 1]) for k in group])
        if not is_small(len(own)):
            return None
        matrix = block_diag(*(blocks[k]._unfolded() for k in group))
        for drive, read in couplings:
            matrix = matrix + some_columns(drive.H, own).conj().T @ some_columns(read, own)
        parts.append(dense(matrix))
    return parts


def has_loop(A: PairedTensor) -> bool:
    """Whether terms of low rank may feed a large part back."""
    return bool(split_low_rank(A)[1]) and cascade_parts(A) is None


def small_parts(A: PairedTensor) -> list[PairedTensor]:
    """Tensors whose unfoldings are cheap, and whose eigenvalues are among those of `A`."""
    return [part for part in cascade_parts(A) or [A] if part._unfolds_cheaply]
