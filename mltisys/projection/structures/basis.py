"""The modes of a band, and corrections that stand in for the others at some ports.

The corrections are the static responses to the ports, and a rational Krylov space of these. With
``T = N^-1 M``, what leaves such a space lies in no more directions than there are ports, so the
residual of any motion is cheap to measure. All norms are those of the energy, with N for K.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.kernels.columns import beside, times
from mltisys.projection.structures.matrices import Structure
from mltisys.projection.structures.spectrum import Modes, Spectrum

#: Of a new vector, at least this share must lie outside the basis; less is rounding.
_NEW = 1e-11
#: So many more directions are probed than there are ports, to show what rounding has added.
_OVERSAMPLING = 4
#: Beside the largest direction of the residual, one below this is rounding.
_SPURIOUS = 1e-8
#: A direction of the residual that is this small beside the largest is left for later.
_MINOR = 0.05
#: One factorization costs as much as some tens of solves, so it gives at least so many vectors.
_PER_FACTORIZATION = 12
#: A relative error that further corrections do not lower.
_ROUNDING = 1e-13


class Ports(NamedTuple):
    """States, a column each: their positions and their velocities."""

    positions: Array
    velocities: Array


def _least_size(start: Array, slope: Array, length: float) -> Array:
    """The least ``abs(start + slope t)`` for t between 0 and `length`."""
    with np.errstate(all="ignore"):
        nearest = np.clip(np.nan_to_num(-(start / slope).real), 0, length)
        sizes = np.abs(start + slope * nearest)
    # Along the real axis the sum can only be zero within rounding.
    return np.where(sizes > EPS * np.abs(start), sizes, 0.0)


@dataclass(frozen=True, eq=False)
class Projection:
    """A structure without its dampers, on shapes ``X = vectors @ turn``, the exact modes first.

    The shapes have unit mass. For ``q = X z`` the coordinates are ``weights * z`` and ``z'``,
    whose squares are energies.
    """

    structure: Structure
    shift: float
    vectors: Array
    turn: Array
    squares: Array
    #: How many of the shapes are exact modes, and the squared frequency that no other is below.
    exact: int
    cut: float
    #: The residuals ``N^-1 (K X - M X squares) / weights`` of the others, in an orthonormal basis.
    residuals: Array

    @property
    def weights(self) -> Array:
        return np.sqrt(self.squares + self.shift)

    def overlaps(self, loads: Array) -> Array:
        """``X^T loads``."""
        return self.turn.T @ (self.vectors.T @ loads)

    def coordinates(self, states: Ports, N: Any) -> Ports:
        """The coordinates of some `states`."""
        positions = self.overlaps(N @ states.positions) / self.weights[:, None]
        return Ports(positions, self.overlaps(self.structure.M @ states.velocities))

    def poles(self, squares: Array) -> Array:
        """Both poles of each mode with one of these squared frequencies."""
        half = self.structure.damping(squares) / 2
        fast = -half - np.sqrt(half**2 - squares + 0j)
        return np.append(fast, squares / np.where(fast == 0, 1, fast))

    def flexibilities(self, points: Array) -> Array:
        """The most that an omitted mode yields at the `points`, times its weight to 0, 1 and 2.

        A mode's stiffness there is linear in its squared frequency, so its least size is the
        distance of a segment from the origin.
        """
        if self.cut == math.inf:
            return np.zeros((3, len(points)))
        inertia = points * (points + self.structure.alpha)
        spring = 1 + self.structure.beta * points
        plain = _least_size(inertia + spring * self.cut, spring, math.inf)
        static = _least_size(spring, inertia - spring * self.shift, 1 / (self.cut + self.shift))
        with np.errstate(divide="ignore"):
            return 1 / np.array([plain, np.sqrt(plain * static), static])

    def _motions(self, ports: Ports, points: Array, dual: bool) -> Ports:
        """The response of the corrections, or of their adjoint, as (points, shapes, ports)."""
        own, s = slice(self.exact, None), points[:, None, None]
        squares, weights = self.squares[own, None], self.weights[own, None]
        damping = self.structure.damping(squares)
        forth, back = (-squares / weights, weights) if dual else (weights, -squares / weights)
        first, second = ports.positions[own], ports.velocities[own]
        stiffness = s * (s + damping) + squares
        positions = ((s + damping) * first + forth * second) / stiffness
        return Ports(positions, (back * first + s * second) / stiffness)

    def residual_sizes(self, ports: Ports, points: Array, dual: bool) -> Array:
        """The loads that the projection leaves unbalanced, as (points, directions, ports)."""
        weights, beta = self.weights[self.exact :, None], self.structure.beta
        with np.errstate(all="ignore"):
            first, second = self._motions(ports, points, dual)
            if dual:
                loads = points[:, None, None] * (first - beta * weights * second)
                loads -= self.shift * second / weights
            else:
                loads = first + beta * weights * second
            return self.residuals @ loads

    def _tail_bound(self, seen: Ports, driven: Ports, points: Array) -> Array:
        """What all omitted modes can do together, as if each were at its worst at once."""
        own, s = slice(self.exact, None), np.abs(points)[:, None, None]
        yields = self.flexibilities(points)[:, :, None, None]

        def sizes(ports: Ports) -> list[Array]:
            static = ports.velocities[own] / self.weights[own, None]
            parts = ports.positions[own], ports.velocities[own], static
            return [np.linalg.norm(part, axis=0) for part in parts]

        def pairs(*terms: tuple[Array, Array, Array]) -> Array:
            """The least of some bounds, in which a port that is absent counts for nothing."""
            bounds = [(size, np.outer(left, right)) for size, left, right in terms]
            return np.min([np.where(both > 0, size * both, 0) for size, both in bounds], axis=0)

        (cq, cv, cs), (bq, bv, bs) = sizes(seen), sizes(driven)
        drag = (s + self.structure.alpha) * yields[0] + self.structure.beta * yields[2]
        total = pairs((drag, cq, bq))
        total += pairs((yields[1], cq, bv), (yields[2], cq, bs))
        total += pairs((yields[1], cv, bq), (yields[2], cs, bq))
        return total + s * pairs((yields[0], cv, bv), (yields[2], cs, bs))

    def error_bound(self, seen: Ports, driven: Ports, points: Array) -> Array:
        """A bound on the error of the transfer matrix between ports, as (points, seen, driven).

        The error is the product of both residuals through the omitted modes. Where the
        corrections ring too, it is better bounded by the sum of their part and that of those modes.
        """
        bounds = np.empty((len(points), seen.positions.shape[1], driven.positions.shape[1]))
        for own in np.array_split(np.arange(len(points)), 1 + len(points) // 256):
            left, right = (
                np.linalg.norm(self.residual_sizes(ports, points[own], dual), axis=1)
                for ports, dual in ((seen, True), (driven, False))
            )
            with np.errstate(invalid="ignore"):
                through = self.flexibilities(points[own])[2, :, None, None]
                product = through * left[:, :, None] * right[:, None, :]
                bounds[own] = np.fmin(product, 2 * self._tail_bound(seen, driven, points[own]))
        return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)


class Corrections:
    """A growing space for the `ports`, orthogonal to the `modes` and orthonormal in N."""

    def __init__(self, spectrum: Spectrum, modes: Modes, ports: Ports, room: int) -> None:
        self.spectrum, self.modes, self.ports = spectrum, modes, ports
        #: The number of vectors, with the modes.
        self.size = len(modes.squares)
        # All projections share these columns, which take no memory until they are written.
        shape = spectrum.size, max(room, self.size + 2 * ports.positions.shape[1])
        require_fit(shape, float, "the basis")
        self._columns = np.empty(shape, order="F")
        self._columns[:, : self.size] = modes.shapes
        self._masses = np.zeros((0, 0))
        moving = ports.velocities[:, ports.velocities.any(axis=0)]
        starts = beside(ports.positions[:, ports.positions.any(axis=0)], moving)
        self._rank = starts.shape[1]
        self._extend(beside(starts, self._static(self._outside_modes(moving))))

    @property
    def _vectors(self) -> Array:
        return self._columns[:, len(self.modes.squares) : self.size]

    def _static(self, states: Array) -> Array:
        return self.spectrum.static(self.spectrum.structure.M @ states)

    def _outside_modes(self, states: Array) -> Array:
        shapes = self.modes.shapes
        return states - times(shapes, shapes.T @ (self.spectrum.structure.M @ states))

    def _outside(self, states: Array) -> Array:
        states = self._outside_modes(states)
        return states - times(self._vectors, self._vectors.T @ (self.spectrum.N @ states))

    def _lengths(self, states: Array) -> Array:
        return np.sqrt(np.abs(np.einsum("ij,ij->j", states, self.spectrum.N @ states)))

    def _orthonormal(self, states: Array, floors: Array) -> Array:
        """Gram-Schmidt, which drops the columns of which no more than their `floors` is left."""
        found, loads = np.zeros((2, states.shape[1], len(states)))
        count = 0
        for state, floor in zip(states.T, floors):
            for _ in range(2):
                state = state - (loads[:count] @ state) @ found[:count]
            load = self.spectrum.N @ state
            if (length := math.sqrt(abs(state @ load))) > floor:
                found[count], loads[count] = state / length, load / length
                count += 1
        return found[:count].T

    def _new(self, states: Array, share: float) -> Array:
        """An orthonormal basis of what the `states` add to the space."""
        rough = self._orthonormal(self._outside(states), share * self._lengths(states))
        # What shrinks in the second pass too was rounding errors in the first.
        return self._orthonormal(self._outside(rough), np.full(rough.shape[1], 0.3))

    def _extend(self, states: Array) -> Array:
        new = self._new(states, _NEW)
        if self.size + new.shape[1] > self._columns.shape[1]:
            return new[:, :0]
        self._columns[:, self.size : self.size + new.shape[1]] = new
        self.size += new.shape[1]
        masses = self._vectors.T @ (self.spectrum.structure.M @ new)
        self._masses = np.block([[self._masses, masses[: len(self._masses)]], [masses.T]])
        return new

    def _escapes(self) -> tuple[Array, Array]:
        """An orthonormal basis of what T takes out of the space, and how much of each vector."""
        count = self._vectors.shape[1]
        while True:
            probes = np.random.default_rng(0).standard_normal((count, self._rank + _OVERSAMPLING))
            directions = self._new(self._static(times(self._vectors, probes)), EPS)
            escapes = (self.spectrum.structure.M @ directions).T @ self._vectors
            sizes = np.linalg.svd(escapes, compute_uv=False)
            # Probes to spare show that no direction has been missed.
            if np.count_nonzero(sizes > _SPURIOUS * sizes.max(initial=0)) <= self._rank + 1:
                return directions, escapes
            self._rank += _OVERSAMPLING

    def _diagonalized(self) -> tuple[Projection, Array]:
        """The projection on the space so far, and the basis of its residuals."""
        spectrum, modes, count = self.spectrum, self.modes, len(self._masses)
        inverses, turn = linalg.eigh(-self._masses) if count else (np.zeros(0), self._masses)
        inverses = np.maximum(-inverses, -EPS * inverses.min(initial=0))
        directions, escapes = self._escapes()
        residuals = escapes @ turn / inverses
        squares = np.append(modes.squares, 1 / inverses - spectrum.shift)
        turn = linalg.block_diag(np.eye(len(modes.squares)), turn / np.sqrt(inverses))
        vectors, exact = self._columns[:, : self.size], len(modes.squares)
        small = Projection(
            spectrum.structure, spectrum.shift, vectors, turn, squares, exact, modes.cut, residuals
        )
        return small, directions

    def _frequencies(self, small: Projection, top: float) -> Array:
        """Where the error may peak: at the resonances of the corrections, and between them."""
        edge = math.sqrt(small.cut)
        resonances = np.sqrt(np.abs(small.squares[small.exact :]))
        # Beyond its resonances, damping still shapes the response of the stiffest modes.
        end = max(resonances.max(initial=edge), self.spectrum.fastest)
        end = max(end, small.structure.damping(end**2))
        spread = np.geomspace(edge / 10, 3 * end, 20 + int(8 * math.log10(30 * end / edge)))
        omega = np.concatenate([spread, resonances, (resonances[1:] + resonances[:-1]) / 2])
        return np.append(omega[omega < top], [top] if top < math.inf else [])

    def grown(self, size: int, top: float) -> tuple[Projection, float]:
        """The projection of about this `size`, and its relative error below the frequency `top`."""
        structure = self.spectrum.structure
        with progress("corrections to the modes", size - self.size) as bar:
            while True:
                small, directions = self._diagonalized()
                if small.cut == math.inf or not directions.size:
                    return small, 0.0
                points = 1j * self._frequencies(small, top)
                ports = small.coordinates(self.ports, self.spectrum.N)
                errors = _relative_errors(small, ports, points)
                sizes = np.linalg.norm(errors, axis=(1, 2))
                error, before = float(sizes.max()), self.size
                if error <= _ROUNDING or self.size >= size:
                    return small, error
                left, values, _ = np.linalg.svd(errors[sizes.argmax()], full_matrices=False)
                s = points[sizes.argmax()]
                square = -s * (s + structure.alpha) / (1 + structure.beta * s)
                self._follow(times(directions, left[:, values > _MINOR * values[0]]), square)
                bar.update(self.size - before)
                if self.size == before:
                    return small, error

    def _follow(self, residuals: Array, square: complex) -> None:
        """Add a few Krylov steps from some `residuals`, at the squared frequency `square`."""
        solve, loads = self.spectrum.solver(square), self.spectrum.N @ residuals
        wanted = self.size + max(_PER_FACTORIZATION, self._vectors.shape[1] // 12)
        while self.size < wanted:
            states = solve(loads)
            if not (new := self._extend(beside(states.real, states.imag))).size:
                return
            # The next step must start within the space, or the residual gains directions.
            overlaps = np.linalg.qr(times((self.spectrum.N @ new).T, states))[0]
            loads = self.spectrum.structure.M @ times(new, overlaps)


def _relative_errors(small: Projection, ports: Ports, points: Array) -> Array:
    """The residuals of the `ports`, scaled to the error that they cause beside the peak motion."""
    is_elastic = small.squares > 0
    frequencies = np.sqrt(small.squares[is_elastic, None])
    # An undamped resonance would make every error seem small.
    widths = np.maximum(small.structure.damping(frequencies**2), 1e-3 * frequencies)
    peaks = (np.hypot(*ports)[is_elastic] / widths).max(axis=0, initial=0)
    yields = small.flexibilities(points)
    gains = (yields[2] + np.abs(points) * yields[1])[:, None, None]
    return gains * small.residual_sizes(ports, points, False) / np.where(peaks > 0, peaks, np.inf)
