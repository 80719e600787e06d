"""A lightly damped sparse structure, on its lowest modes and corrections for the others.

The projection keeps M, D and K symmetric and definite, so it is as stable as the structure. No one
size suits all calls: a verdict may take 30 shapes, and a whole response 500. So the projections
form a ladder of widths, which callers climb until their own bound on the error passes. The modes,
the factors and the latest ladders stay with the plant's matrix.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from mltisys._checks import Array, Shape
from mltisys._options import fits, holds_states, settings
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError
from mltisys.kernels.columns import beside, independent
from mltisys.projection.reduction import Leak, Need, Reduction
from mltisys.projection.routes import is_large
from mltisys.projection.spillover import Tail
from mltisys.projection.structures.basis import Corrections, Ports, Projection
from mltisys.projection.structures.matrices import Structure, structure_in
from mltisys.projection.structures.spectrum import Spectrum
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored
from mltisys.tensors.forms.block_diagonal import BlockDiagonal
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.sparse import Sparse, origin_of
from mltisys.tensors.forms.sum import split_low_rank

#: The number of shapes at each width. The dense solvers take about a minute at the last.
WIDTHS = (32, 56, 90, 140, 210, 300, 420, 560)
_FIRST_MODES, _MOST_PORTS, _LADDERS = 12, 40, 3
#: With a damping ratio above this in all modes, the methods for diffusion serve.
_WELL_DAMPED = 0.1
#: The error of a motion is taken to be at most so many times its static error.
_SHARPEST = 1e4


class _Ladder:
    """Ever wider projections for some ports, each with its relative error."""

    def __init__(self, spectrum: Spectrum, ports: Ports, least_modes: int, band: float) -> None:
        self.spectrum, self.ports, self.least_modes, self.band = spectrum, ports, least_modes, band
        self.rungs: list[tuple[Projection, float]] = []
        self._restart(least_modes)
        # Rigid motions say nothing of the damping, nor of the size of a response.
        while not self.corrections.modes.squares.any():
            self._restart(2 * len(self.corrections.modes.squares))

    def _restart(self, count: int) -> None:
        # The last step may go past the width.
        room = WIDTHS[-1] + self.least_modes + 2 * _MOST_PORTS
        room = min(room, settings.max_bytes // (8 * self.spectrum.size))
        self.corrections = Corrections(self.spectrum, self.spectrum.lowest(count), self.ports, room)

    def serves(self, ports: Ports, least_modes: int, band: float) -> bool:
        """Whether these are the same ports. Vectors for others would crowd out those needed."""
        if least_modes != self.least_modes or not band <= self.band <= 2 * band:
            return False
        both = (beside(own, other) for own, other in zip(self.ports, ports))
        rank = sum(len(independent(columns)) for columns in both)
        counts = (own.positions.shape[1] for own in (self.ports, ports))
        return all(count == rank for count in counts)

    def rung(self, width: int) -> tuple[Projection, float]:
        structure = self.spectrum.structure
        while len(self.rungs) <= width:
            modes = self.corrections.modes
            if self.rungs and not self.rungs[-1][1]:
                return self.rungs[-1]
            size = WIDTHS[len(self.rungs)] + self.least_modes - _FIRST_MODES
            # Where damping grows with frequency, resonances soon merge, and far fewer corrections
            # than modes describe them. Where it does not, each takes its own mode.
            is_endless = structure.beta * self.spectrum.fastest < _WELL_DAMPED
            if is_endless and len(modes.squares) < size // 2 and modes.cut < 2 * self.band**2:
                self._restart(2 * size // 3)
            reach = 0.95 * math.sqrt(self.corrections.modes.cut) if is_endless else math.inf
            small, error = self.corrections.grown(size, min(reach, self.band))
            self.rungs.append((small, error if reach >= self.band else math.inf))
        return self.rungs[width]


@dataclass
class Shared:
    """A structure's spectrum and ladders. Whoever uses either holds the lock."""

    spectrum: Spectrum
    ladders: list[_Ladder] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def projection(self, ports: Ports, need: Need) -> tuple[Projection, float]:
        scope = ports, max(need.modes, _FIRST_MODES), need.band
        ladder = next((own for own in self.ladders if own.serves(*scope)), None)
        others = [own for own in self.ladders if own is not ladder]
        # A ladder that fails half-way is not kept.
        self.ladders = others[: _LADDERS - 1]
        ladder = ladder or _Ladder(self.spectrum, *scope)
        width = min(need.width, len(WIDTHS) - 1)
        while width and not fits((2 * self.spectrum.size, 2 * WIDTHS[width])):
            width -= 1
        found = ladder.rung(width)
        self.ladders.insert(0, ladder)
        return found

    def name(self, frequencies: Array, index: int) -> str:
        """The mode at, or nearest below, the frequency of a coordinate."""
        if not frequencies[index]:
            return "a rigid motion of the structure"
        with self.lock:
            number = self.spectrum.count_below((1 + 1e-6) * frequencies[index] ** 2)
        return f"mode {number} of the structure"


@dataclass
class _Structures:
    """What a tensor keeps for each mass and side that it has met; None if it is no structure."""

    found: dict[tuple[PairedTensor | None, bool], Shared | None] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


def _shared(stiffness: PairedTensor, mass: PairedTensor | None, transposed: bool) -> Shared | None:
    if stiffness._sparse() is None and stiffness._terms() is None:
        return None
    # Positions do not act on their own rates, which turns most other plants away cheaply.
    if stiffness._diagonal()[: stiffness._size[0] // 2].any():
        return None
    if stiffness._band is None or (mass is not None and mass._band is None):
        return None
    A = stiffness._band[0]
    E = mass._band[0] if mass is not None and mass._band else None
    if transposed:
        A = sparse.csr_array(A.T)
        E = None if E is None else sparse.csr_array(E.T)
    try:
        return None if (found := structure_in(A, E)) is None else Shared(Spectrum(found))
    except (ConvergenceError, NoSolutionError, TooLargeError):
        return None


def located(A: PairedTensor) -> tuple[Shared, bool] | None:
    """The structure of which `A` is the dynamics, and whether it is their adjoint."""
    stiffness, mass, is_mass_first = A._quotient()
    if A._is_complex or A._size[0] % 2 or not holds_states(A._size[0]):
        return None
    if A._factorwise() is not None:
        return None
    stiffness, is_flipped = origin_of(stiffness)
    sides = (False, True) if mass is None else (is_mass_first,)
    mass = None if mass is None else origin_of(mass)[0]
    known = stiffness._memo(_Structures)
    with known.lock:
        for is_adjoint in sides:
            if (key := (mass, is_adjoint != is_flipped)) not in known.found:
                known.found[key] = _shared(stiffness, *key)
            if (shared := known.found[key]) is not None:
                return shared, is_adjoint
    return None


def has_structure(A: PairedTensor) -> bool:
    """Whether some large part of `A`, or of the dynamics that it samples, is a structure."""
    if (base := split_low_rank(A)[0]) is None:
        return False
    for block in base._diagonal_blocks() or (base,):
        source = block._generator()
        if is_large(block) and (has_structure(source.A) if source else located(block)):
            return True
    return False


def _halves(fields: list[Factored], n: int) -> list[Array]:
    """Independent real columns that span the positions of the `fields`, and their velocities."""
    columns = beside(np.zeros((2 * n, 0)), *(own.expanded() for own in fields))
    columns = beside(columns.real, columns.imag) if np.iscomplexobj(columns) else columns
    halves = (half[:, half.any(axis=0)] for half in (columns[:n], columns[n:]))
    return [half[:, independent(half)] for half in halves]


def _apart(positions: Array, velocities: Array) -> Ports:
    """States that are either of some `positions` or of some `velocities`."""
    return Ports(beside(positions, 0 * velocities), beside(0 * positions, velocities))


def _is_well_damped(shared: Shared) -> bool:
    spectrum = shared.spectrum
    squares = spectrum.lowest(_FIRST_MODES).squares
    frequencies = np.geomspace(
        math.sqrt(squares[squares > 0].min(initial=squares[-1] or 1)), spectrum.fastest
    )
    return bool(np.all(spectrum.structure.damping(frequencies**2) > 2 * _WELL_DAMPED * frequencies))


def structure(A: PairedTensor, region: Region, need: Need) -> Reduction | None:
    """Project on modes and corrections; None unless `A` is a lightly damped sparse structure."""
    if region.discrete or need.weighs_all or not holds_states(A._size[0]):
        return None
    if (found := located(A)) is None or (fields := need.fields()) is None:
        return None
    shared, is_adjoint = found
    spectrum, n = shared.spectrum, shared.spectrum.size
    dampers = spectrum.structure.dampers
    pushed, read = (_halves(side, n) for side in (fields[::-1] if is_adjoint else fields))
    with shared.lock:
        if _is_well_damped(shared):
            return None
        # What is read is a load, and its port is the state that has that load.
        read = [spectrum.static(read[0]), spectrum.unweighed(read[1])]
        for side in (pushed, read):
            side[1] = beside(side[1], spectrum.unweighed(dampers))
            side[1] = side[1][:, independent(side[1])]
        both = [beside(*halves) for halves in zip(pushed, read)]
        ports = _apart(*(half[:, independent(half)] for half in both))
        if ports.positions.shape[1] > _MOST_PORTS:
            return None
        small, error = shared.projection(ports, need)
    driven, seen = (small.coordinates(_apart(*side), spectrum.N) for side in (pushed, read))
    reduction = _first_order(small, shared, driven, seen, A, is_adjoint)
    return replace(reduction, can_widen=error > need.tol)


def _interleaved(positions: Array, velocities: Array) -> Array:
    """Each shape's two coordinates side by side, the fastest first, as suits the QR algorithm."""
    stacked = np.stack([positions[::-1], velocities[::-1]], axis=1)
    return stacked.reshape(2 * len(positions), *positions.shape[1:])


def _leak(small: Projection, resonance: float, is_adjoint: bool, dual: bool) -> Array:
    """The `Leak`: the static error that a state's residual causes, times the worst `resonance`."""
    residuals = np.pad(small.residuals, ((0, 0), (small.exact, 0))).T
    drag = small.structure.beta * small.weights[:, None] * residuals
    if dual == is_adjoint:
        return resonance * _interleaved(residuals, drag).T
    shifted = _interleaved(
        0 * residuals, math.sqrt(small.shift) / small.weights[:, None] * residuals
    )
    return resonance * np.hstack([_interleaved(residuals, -drag), shifted]).T


def _undisturbed(small: Projection, order: Array) -> Array:
    """The dynamics without the dampers, with their coordinates in this `order`."""
    weights, squares = small.weights, small.squares
    rows = [0 * squares, weights], [-squares / weights, -small.structure.damping(squares)]
    return np.block([[np.diag(entries) for entries in row] for row in rows])[np.ix_(order, order)]


def _bases(
    small: Projection, spectrum: Spectrum, order: Array, shape: Shape
) -> tuple[PairedTensor, PairedTensor]:
    """V and W, as products that share the vectors of the ladder."""
    structure, coordinates = small.structure, (len(order),)
    halves = BlockDiagonal(shape, coordinates, (dense(small.vectors),) * 2)

    def basis(velocity_unit: float) -> PairedTensor:
        turn = linalg.block_diag(small.turn / small.weights, velocity_unit * small.turn)
        return Product(shape, coordinates, halves, dense(turn[:, order]))

    energy = sparse.csr_array(sparse.block_diag([spectrum.N, structure.M]))
    W = Product(shape, coordinates, Sparse(shape, shape, energy), basis(structure.pace))
    return basis(1 / structure.pace), W


def _margin(structure: Structure, edge: Array) -> float:
    """The least decay rate of the omitted modes, the lowest of which has the poles `edge`."""
    at_edge = -edge.real.max(initial=-np.inf)
    # The slow poles of the stiffest modes gather at -1 / beta.
    at_infinity = 1 / structure.beta if structure.beta else np.inf
    return abs(min(at_edge, at_infinity))


def _resonance(small: Projection, fastest: float) -> float:
    """How many times its static response an omitted mode can yield."""
    omitted = np.geomspace(min(math.sqrt(small.cut), fastest), fastest)
    least_loss = np.min(small.structure.damping(omitted**2) / omitted)
    return float(1 + 1 / max(least_loss, 1 / _SHARPEST))


def _first_order(
    small: Projection, shared: Shared, driven: Ports, seen: Ports, A: PairedTensor, is_adjoint: bool
) -> Reduction:
    """The `small` structure as a reduction of `A`, with a bound on its error between ports."""
    structure, squares = small.structure, small.squares
    count = len(squares)
    order = _interleaved(np.arange(count), count + np.arange(count))
    own = _undisturbed(small, order)
    dampers = small.overlaps(structure.dampers)
    dampers = _interleaved(0 * dampers, dampers)
    matrix = own - dampers @ dampers.T
    V, W = _bases(small, shared.spectrum, order, A.row_shape)
    inputs, outputs = _interleaved(*driven), _interleaved(*seen)

    def bound(points: Array) -> Array:
        bounds = small.error_bound(seen, driven, points)
        return bounds.transpose(0, 2, 1) if is_adjoint else bounds

    if is_adjoint:
        own, matrix, V, W, inputs, outputs = own.T, matrix.T, W, V, outputs, inputs
    frequencies, span = np.sqrt(np.abs(_interleaved(squares, squares))), slice(0, 2 * count)
    fastest = max(shared.spectrum.fastest, frequencies[0])
    slow = float(frequencies[frequencies > 0].min())
    rates = slow, max(fastest, structure.damping(fastest**2))
    is_complete = small.cut == math.inf
    edge = small.poles(np.array([] if is_complete else [small.cut]))
    poles = np.append(small.poles(squares[small.exact :]), edge)
    name = partial(shared.name, frequencies)
    tail = Tail(span, own, inputs, outputs, bound, poles, frequencies, math.sqrt(small.cut), name)
    leaks = (Leak(span, partial(_leak, small, _resonance(small, fastest), is_adjoint)),)
    margin = _margin(structure, edge)
    return Reduction("modal", dense(matrix), V, W, leaks, rates, margin=margin, tails=(tail,))
