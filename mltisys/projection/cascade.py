"""The parts of a connection without a loop through its large parts, whose poles are theirs."""

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from mltisys._options import is_small
from mltisys.kernels.balancing import components
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import low_rank_sum
from mltisys.tensors.forms.sum import split_low_rank


def cascade_parts(A: PairedTensor) -> list[PairedTensor] | None:
    """The diagonal blocks of a block triangular `A`, or None if it is not known to be one."""
    base, thin = split_low_rank(A)
    if base is None or (blocks := base._diagonal_blocks()) is None:
        return None
    if not thin:
        return list(blocks)
    if (factors := low_rank_sum(thin)._factored()) is None:
        return None
    left, core, right = factors
    left, edges = left @ core, np.cumsum([0, *(block._size[0] for block in blocks)])
    spans = [slice(*ends) for ends in pairwise(edges)]
    fed, read = (np.array([side[span].any(axis=0) for span in spans]) for side in (left, right))
    links, parts = fed @ read.T, []
    for group in components(links):
        if len(group) == 1 and not links[group[0], group[0]]:
            parts.append(blocks[group[0]])
            continue
        own = np.concatenate([np.arange(edges[k], edges[k + 1]) for k in group])
        if not is_small(len(own)):
            return None
        matrix = block_diag(*(blocks[k]._unfolded() for k in group))
        parts.append(dense(matrix + left[own] @ right[own].conj().T))
    return parts


def small_parts(A: PairedTensor) -> list[PairedTensor]:
    """Tensors whose unfoldings are cheap, and whose eigenvalues are among those of `A`."""
    return [part for part in cascade_parts(A) or [A] if part._unfolds_cheaply]
