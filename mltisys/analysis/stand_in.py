"""A small stand-in for a connection, in which each large part is truncated by itself.

A part alone has quick shifted solves, and serves every loop that is closed round it. Its error is
carried along as a perturbation, so the small gain theorem says what holds for the full system.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.analysis.peak import peak_gain
from mltisys.analysis.truncation import Truncation, truncated
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError
from mltisys.kernels.blas import adj
from mltisys.kernels.exponential import matrix_exponential
from mltisys.projection.poles import unstable_poles
from mltisys.projection.routes import by_size
from mltisys.projection.structures.verdicts import Undecided
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import eigenvalues, on_boundary
from mltisys.systems.connections.interconnect import feedback
from mltisys.systems.connections.selection import channels
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.sum import split_low_rank
from mltisys.tensors.thin import has_few_columns

#: Columns that differ by less than this, entry by entry, are one port that rounding has blurred.
_SAME_PORT = 1e-13


class StandIn(NamedTuple):
    """A small system with further inputs and outputs, after those of the full one.

    Some stable system of gain at most 1, fed back between them, makes it the full system.
    """

    exposed: MLTISystem
    noutputs: int
    ninputs: int
    #: How far the projection may have moved a pole.
    drift: float

    @property
    def small(self) -> MLTISystem:
        """The stand-in without the further signals."""
        return channels(self.exposed, np.arange(self.noutputs), np.arange(self.ninputs))

    def closed(self, factor: float = 1.0) -> "StandIn":
        """The stand-in for the loop under negative feedback by this `factor`."""
        gain = np.zeros(self.exposed.D._size[::-1])
        gain[: self.ninputs, : self.noutputs] = factor * np.eye(self.ninputs)
        return self._replace(exposed=feedback(self.exposed, gain))

    def error(self) -> float:
        """A bound on the error at every frequency.

        If it is finite, the full system has as many unstable poles, and none on the boundary.
        """
        sys = self.exposed
        A, region = sys.A._unfolded(), sys._region
        nearest = np.abs(region.excess(eigenvalues(A))).min(initial=math.inf)
        if nearest <= self.drift or on_boundary(A, region).size:
            return math.inf
        outputs, sensed = np.split(np.arange(sys.noutputs), [self.noutputs])
        inputs, injected = np.split(np.arange(sys.ninputs), [self.ninputs])
        paths = (sensed, injected), (outputs, injected), (sensed, inputs)
        around, after, before = (peak_gain(channels(sys, *path))[0] for path in paths)
        # The theorem needs a gain below 1; the rest is room for the error of the bounds themselves.
        return after * before / (1 - around) if around < 0.1 else math.inf


def _evenly_scaled(columns: Array) -> tuple[Array, Array]:
    """`columns` with rows and columns of like size, whatever the units, and the columns' sizes."""
    sizes = np.abs(columns).max(axis=0)
    sizes[sizes == 0] = 1
    even = columns / sizes
    # Entries near underflow have few digits, and must not pass for a difference.
    return even / (np.abs(even).max(axis=1, keepdims=True) + 1e-150), sizes


def _distinct(columns: Array) -> Array:
    """As few of `columns` as span them all, each of length 1."""
    R, order = linalg.qr(_evenly_scaled(columns)[0], mode="r", pivoting=True)
    pivots = np.abs(np.diagonal(R))
    ports = columns[:, order[: np.count_nonzero(pivots > _SAME_PORT * pivots[0])]]
    ports = ports / np.abs(ports).max(axis=0)
    return ports / np.linalg.norm(ports, axis=0)


def _in_terms_of(ports: Array, columns: Array) -> Array | None:
    """The X with ``ports @ X = columns``, if there is one."""
    even, sizes = _evenly_scaled(np.hstack([ports, columns]))
    count = ports.shape[1]
    X = np.linalg.lstsq(even[:, :count], even[:, count:], rcond=EPS)[0]
    missed = np.linalg.norm(even[:, :count] @ X - even[:, count:])
    is_spanned = missed <= 10 * _SAME_PORT * np.linalg.norm(even)
    return X / sizes[:count, None] * sizes[count:] if is_spanned else None


class _Part(NamedTuple):
    """A diagonal block between all signals of the connection, and where its error enters them."""

    A: Array
    B: Array
    C: Array
    sensed: Array
    injected: Array
    drift: float = 0.0


def _truncated_part(A: PairedTensor, B: Array, C: Array, dt: float | bool) -> Truncation:
    """An exponential, each product with which is an iteration, is truncated by its exponent."""
    source = A._generator() if dt else None
    rows = dense(C, (len(C),), A.col_shape)
    if source is None or source[1] is not np.exp:
        return truncated(MLTISystem(A, dense(B, A.row_shape), rows, 0, dt))
    # The first sample is kept exactly, in a delay. After it no fast mode is left to alias.
    later, error, drift = truncated(MLTISystem(source[0], dense(A._apply(B), A.row_shape), rows))
    a, b, c = (tensor._unfolded() for tensor in later._data[:3])
    count = B.shape[1]
    step = np.block([[matrix_exponential(a), b], [np.zeros((count, len(a) + count))]])
    entry = np.eye(len(step), count, -len(a))
    small = MLTISystem(dense(step), dense(entry), dense(np.hstack([c, C @ B])), 0, dt)
    # Sampling folds each band of frequencies that the exponent's model reaches onto the first.
    bands = 1 + np.abs(np.linalg.eigvals(a)).max(initial=0) / np.pi
    return Truncation(small, bands * error, drift)


def _between(B: Array, C: Array, inputs: Array, outputs: Array, known: Truncation) -> _Part | None:
    """The part for B and C, if a truncation between the columns `inputs` and `outputs` has it."""
    before, after = _in_terms_of(inputs, B), _in_terms_of(outputs, adj(C))
    if before is None or after is None:
        return None
    a, b, c = (tensor._unfolded() for tensor in known.small._data[:3])
    root = math.sqrt(known.error)
    return _Part(a, b @ before, adj(after) @ c, root * before, root * adj(after), known.drift)


@dataclass
class _Truncations:
    """A part's last truncation in each time base, after the columns that it lies between."""

    by_clock: dict[bool, tuple[Array, Array, Truncation]] = field(default_factory=dict)


def _whole_part(A: PairedTensor, B: Array, C: Array, dt: float | bool) -> _Part | None:
    return _Part(A._unfolded(), B, C, B[:0], C[:, :0])


def _small_part(A: PairedTensor, B: Array, C: Array, dt: float | bool) -> _Part | None:
    # A part that decouples has exact methods of its own, also where it is too resonant to truncate.
    if A._modal() is not None or not (B.any() and C.any()):
        return None
    kept = A._memo(_Truncations).by_clock
    if bool(dt) in kept and (part := _between(B, C, *kept[bool(dt)])) is not None:
        return part
    inputs, outputs = _distinct(B), _distinct(adj(C))
    kept[bool(dt)] = known = inputs, outputs, _truncated_part(A, inputs, adj(outputs), dt)
    return _between(B, C, *known)


def _joined(parts: list[_Part], links: int, sys: MLTISystem) -> StandIn:
    """Feed the first `links` outputs of the parts back to their first inputs."""
    A = linalg.block_diag(*(part.A for part in parts))
    B, sensed = np.vstack([p.B for p in parts]), np.vstack([p.sensed for p in parts])
    C, injected = np.hstack([p.C for p in parts]), np.hstack([p.injected for p in parts])
    direct = linalg.block_diag(np.zeros((links, links)), sys.D._unfolded())
    B = np.hstack([B, np.zeros((len(A), injected.shape[1]))])
    C = np.vstack([C, np.zeros((len(sensed), len(A)))])
    D = np.block([[direct, injected], [sensed, np.zeros((len(sensed), injected.shape[1]))]])
    inner, outer = slice(links), slice(links, None)
    exposed = MLTISystem(
        dense(A + B[:, inner] @ C[inner]),
        dense(B[:, outer] + B[:, inner] @ D[inner, outer]),
        dense(C[outer] + D[outer, inner] @ C[inner]),
        dense(D[outer, outer] + D[outer, inner] @ D[inner, outer]),
        sys.dt,
    )
    return StandIn(exposed, sys.noutputs, sys.ninputs, max(part.drift for part in parts))


def stand_in(sys: MLTISystem) -> StandIn | None:
    """The stand-in for large parts that few signals join; None if one cannot be truncated."""
    base, thin = split_low_rank(sys.A)
    if base is None or len(base._summands()) > 1:
        return None
    blocks = base._diagonal_blocks() or [base]
    ways = [by_size(block, lambda: _small_part, lambda: _whole_part) for block in blocks]
    if _small_part not in ways:
        return None
    factors = list(filter(None, (term._factored() for term in thin)))
    links = sum(right.shape[1] for _, _, right in factors)
    ports = zeros(base.row_shape, (links + max(sys.D._size),))
    if len(factors) < len(thin) or not has_few_columns(ports):
        return None
    edges = np.cumsum([block._size[0] for block in blocks])[:-1]
    try:
        B = np.hstack([*(left @ core for left, core, _ in factors), sys.B._unfolded()])
        C = np.vstack([*(adj(right) for _, _, right in factors), sys.C._unfolded()])
        pieces = zip(blocks, np.vsplit(B, edges), np.hsplit(C, edges))
        found = [way(*piece, sys.dt) for way, piece in zip(ways, pieces)]
    except (ConvergenceError, NoSolutionError, TooLargeError):
        return None
    parts = [part for part in found if part is not None]
    return _joined(parts, links, sys) if len(parts) == len(blocks) else None


def proven_stand_in(sys: MLTISystem) -> Truncation | None:
    """A small system that provably has as many unstable poles, and the bound on its error.

    A search for the unstable modes of a large loop is slow, and strong convection defeats it.
    """
    if (found := stand_in(sys)) is None:
        return None
    error = found.error()
    return Truncation(found.small, error, found.drift) if error < math.inf else None


def unstable_poles_by_any_means(A: PairedTensor, region: Region) -> Array:
    """`unstable_poles`, or where the search for them fails, those of a proven stand-in."""
    try:
        return unstable_poles(A, region)
    except Undecided:
        raise
    except ConvergenceError:
        no_inputs = zeros(A.row_shape, (0,))
        proven = proven_stand_in(MLTISystem(A, no_inputs, no_inputs.H, 0, region.discrete))
        if proven is None:
            raise
    return unstable_poles(proven.small.A, region)
