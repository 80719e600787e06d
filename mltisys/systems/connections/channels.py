"""Copies of a system with one input and one output, one for each channel of a signal."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._options import fits, is_small, require_fit
from mltisys.systems.modes import Modes, disambiguated, joined
from mltisys.systems.realization import Realization
from mltisys.systems.system import MLTISystem, Parts, assembled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.block_diagonal import block_diagonal
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.thin import MAX_RANK


def compactly(matrix: Any) -> PairedTensor:
    """A sparse matrix as a tensor, which is dense if it is small or thin."""
    is_thin = min(matrix.shape) <= MAX_RANK and fits(matrix.shape, matrix.dtype)
    if is_thin or is_small(max(matrix.shape)):
        return dense(matrix.toarray())
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return read_tensor(matrix, "the system")


def _with_channels(own: Modes, channels: Modes) -> Modes:
    """The modes of one part's copies: its own, and then those of the channels."""
    shape = (*own.shape, *channels.shape)
    if channels.is_default("input") or channels.is_default("output"):
        channels = Modes.default("channel", channels.shape)
        if own.is_default("state"):
            return Modes.default("state", shape)
    channels = disambiguated(channels, "channel", [own])
    if set(own.names) & set(channels.names):
        return Modes.default("state", shape)
    return Modes((*own.names, *channels.names), shape, (*own.coords, *channels.coords))


def _merged_copies(sys: MLTISystem, channels: Modes) -> tuple[list[PairedTensor], Parts]:
    """A, B and C in which the copies of each part lie together, so that it stays one part."""
    matrices = [
        sparse.csr_array(tensor._unfolded()) if tensor._sparse() is None else tensor._sparse()
        for tensor in (sys.A, sys.B, sys.C)
    ]
    entries = max(sys.nstates, *(matrix.nnz for matrix in matrices))
    require_fit((channels.size, entries), sys.dtype, "a copy of the system for each channel")
    unit = sparse.eye_array(channels.size)
    A, B, C = (sparse.csr_array(sparse.kron(unit, matrix)) for matrix in matrices)
    places = np.arange(channels.size * sys.nstates).reshape(channels.size, sys.nstates)
    edges = accumulate((modes.size for _, modes in sys._parts), initial=0)
    order = np.concatenate([places[:, start:stop].ravel() for start, stop in pairwise(edges)])
    parts = tuple((name, _with_channels(modes, channels)) for name, modes in sys._parts)
    return [compactly(matrix) for matrix in (A[order][:, order], B[order], C[:, order])], parts


def on_each_channel(sys: MLTISystem, channels: Modes) -> MLTISystem:
    """The system that applies `sys`, which has one input and one output, to each channel."""
    D = Identity(channels.shape, channels.shape, sys.D._unfolded().item())
    parts: Parts = ()
    if not sys.nstates:
        none = zeros((0,), channels.shape)
        tensors: list[PairedTensor] = [sys.A, none, none.H]
    elif is_small(sys.nstates) or sys.A._sparse() is not None:
        tensors, parts = _merged_copies(sys, channels)
    else:
        # Each copy of a large system keeps its structure, and is a part of its own.
        require_fit((channels.size, channels.size), float, "a copy of the system for each channel")
        tensors = [block_diagonal([tensor] * channels.size) for tensor in (sys.A, sys.B, sys.C)]
        parts = sys._parts * channels.size
    A, B, C = tensors
    states = joined([modes for _, modes in parts], "state") if parts else sys._data.states
    return assembled(Realization(A, B, C, D, states, channels, channels), sys.dt, sys.name, parts)
