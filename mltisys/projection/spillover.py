"""What the modes that a reduction omits can do to a loop, by the small gain theorem.

A part's true transfer matrix is that of its reduction plus an error, which is stable and has a
known bound at each frequency. The rest of the system closes a loop round that error. If its gain is
below 1 all along the boundary, the full system has as many unstable poles as the small one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys.kernels.batches import inverses
from mltisys.kernels.blas import adj
from mltisys.kernels.resolvent import substituted
from mltisys.kernels.triangular import SchurForm
from mltisys.projection.resonant import fractions, outers
from mltisys.spectra.regions import Region

#: Frequencies are this share of their distance from any pole apart. A gain between two of them is
#: then less than twice the larger, so that a sampled loop gain below `SAFE_GAIN` is below 1.
_SPACING, SAFE_GAIN = 0.5, 0.3
#: A pole this near to the boundary, beside the slowest rate, is passed at that distance.
_DETOUR = 1e-7
#: So many aliases on each side are bounded one by one, and the others by their largest sum.
_NEAR_ALIASES = 2
#: Eigenvectors that are worse conditioned than this lose too many digits in a sum.
_DEFECTIVE = 1e5

REMEDY = "Damping in proportion to the stiffness, or a filter that rolls off, would help"


class Tail(NamedTuple):
    """The modes that are omitted from the coordinates `span` of a lightly damped part."""

    span: slice
    #: The part's own dynamics. All else in its rows and columns passes through its ports.
    A: Array
    #: Independent columns that span where it is driven, and the adjoints of where it is read.
    inputs: Array
    outputs: Array
    #: From points outside the region: a bound on the error, as (points, outputs, inputs).
    bound: Callable[[Array], Array]
    #: The poles near which that bound changes quickly.
    poles: Array
    #: The frequency of each coordinate's shape, and the one below which all shapes are modes.
    frequencies: Array
    band: float
    #: Names the mode of a coordinate, for a verdict.
    name: Callable[[int], str]

    def moved(self, start: int) -> Tail:
        return self._replace(span=slice(start + self.span.start, start + self.span.stop))


def resolving_frequencies(poles: Array, dt: float, is_real: bool, fraction: float) -> Array:
    """Intervals of frequency, each within this `fraction` of its distance from the poles."""
    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    top = np.pi / dt if dt else 1e10 * np.abs(poles).max()
    edges = np.array([0, top] if is_real else [-top, 0, top])
    while True:
        middles = (edges[1:] + edges[:-1]) / 2
        points = np.exp(1j * middles * dt) if dt else 1j * middles
        distance = tree.query(np.column_stack([points.real, points.imag]))[0] / (dt or 1.0)
        wide = np.diff(edges) > np.maximum(fraction * distance, 8 * EPS * np.abs(middles))
        if not wide.any():
            return edges
        edges = np.sort(np.concatenate([edges, middles[wide]]))


def aliased(tail: Tail, exponential: Array) -> Tail:
    """The `tail` after sampling, whose error at each frequency is the sum over its aliases."""

    @cache
    def far_aliases() -> Array:
        if tail.poles.real.max(initial=-1) >= 0:
            return np.array(np.inf)
        omega = resolving_frequencies(np.append(tail.poles, -np.pi), 0, True, _SPACING)
        omega = omega[np.append(omega[1:] > 2 * np.pi * _NEAR_ALIASES, True)]
        omega = omega[omega < 1e4 * np.abs(tail.poles).max(initial=np.pi)]
        sizes = tail.bound(1j * omega)
        sizes = np.maximum(sizes[1:], sizes[:-1])
        # Each stretch of length pi holds one alias, and a long interval many such stretches.
        stretches = np.floor(omega / np.pi)
        firsts = np.unique(stretches[:-1], return_index=True)[1]
        crossed = np.einsum("k,kij->ij", np.diff(stretches), sizes)
        return np.maximum.reduceat(sizes, firsts).sum(axis=0) + crossed

    def bound(points: Array) -> Array:
        turns = 2j * np.pi * np.arange(-_NEAR_ALIASES, _NEAR_ALIASES + 1)
        near = tail.bound((np.log(points + 0j)[:, None] + turns).ravel())
        total = near.reshape(len(points), len(turns), *near.shape[1:]).sum(axis=1) + far_aliases()
        return total / np.abs(points)[:, None, None]

    return tail._replace(A=exponential, bound=bound, poles=np.exp(tail.poles))


class Bounds(NamedTuple):
    """At each point: a transfer matrix, a bound on each entry's error, and the loop gain."""

    values: Array
    errors: Array
    loop_gains: Array


@dataclass(frozen=True, eq=False)
class Spillover:
    """The small dynamics `A` of a whole system, with the `tails` of its parts."""

    A: Array
    tails: Sequence[Tail]
    #: The slowest rate.
    slow: float

    @cached_property
    def schur(self) -> SchurForm:
        return SchurForm(self.A, triangular=True)

    @cached_property
    def _diagonal(self) -> tuple[Array, Array, Array] | None:
        """The poles, the Schur form's eigenvectors and their inverse, unless it is defective."""
        poles, vectors = linalg.eig(self.schur.T, check_finite=False)
        with np.errstate(all="ignore"):
            inverse = inverses(vectors[None])[0]
        return (poles, vectors, inverse) if np.abs(inverse).max() < _DEFECTIVE else None

    def resolvents(self, B: Array, points: Array, C: Array) -> Array:
        """``C (s I - A)^-1 B`` as (points, rows, columns)."""
        form, values = self.schur, np.empty((len(points), len(C), B.shape[1]), complex)
        if not values.size:
            return values
        columns, rows = form.to_basis(B).astype(complex), C * form.scale @ form.U
        if len(points) * B.shape[1] > 10 * len(B) and self._diagonal is not None:
            poles, vectors, inverse = self._diagonal
            return fractions(points, poles, outers((rows @ vectors).T, inverse @ columns))
        for own in np.array_split(np.arange(len(points)), 1 + len(points) * B.size // 2**20):
            states = substituted(form.T, np.repeat(columns, len(own), axis=1), points[own])
            values[own] = (rows @ states).reshape(len(C), -1, len(own)).transpose(2, 0, 1)
        return values

    def contour(self, region: Region, level: float = 0.0) -> Array:
        """Points along the boundary, or `level` beyond it, that resolve every resonance."""
        poles = np.concatenate([self.schur.eigenvalues, *(tail.poles for tail in self.tails)])
        clearance = _DETOUR * self.slow
        if np.abs(region.excess(poles) - level).min() < clearance / 10:
            level += clearance
        poles = poles / (1 + level) if region.discrete else poles - level
        omega = resolving_frequencies(poles, region.discrete, np.isrealobj(self.A), _SPACING)
        if region.discrete:
            return (1 + level) * np.exp(1j * omega)
        # Beyond all poles, errors only fall.
        return level + 1j * omega[np.abs(omega) < 100 * np.abs(poles).max()]

    @cached_property
    def _ports(self) -> tuple[Array, Array, Array, Array]:
        """Maps from errors to states and to their rates, and from states and rates to the ports."""
        n, links = len(self.A), self.A.copy()
        shifts: list[Array] = []
        drives: list[Array] = []
        for tail in self.tails:
            links[tail.span, tail.span] -= tail.A
            for found, ports in ((shifts, tail.outputs), (drives, tail.inputs)):
                found.append(np.zeros((ports.shape[1], n)))
                lengths = np.linalg.norm(ports, axis=0)
                found[-1][:, tail.span] = np.linalg.pinv(ports / lengths, 0) / lengths[:, None]
        shift, drive = adj(np.vstack(shifts)), np.vstack(drives)
        return shift, links @ shift, drive @ links, drive

    def _tail_bounds(self, points: Array) -> Array:
        shift, _, _, drive = self._ports
        bounds = np.zeros((len(points), shift.shape[1], len(drive)))
        row = col = 0
        for tail in self.tails:
            rows, cols = tail.outputs.shape[1], tail.inputs.shape[1]
            bounds[:, row : row + rows, col : col + cols] = tail.bound(points)
            row, col = row + rows, col + cols
        return bounds

    def bounds(self, B: Array, C: Array, points: Array) -> Bounds:
        """For the transfer matrix from the small `B` to the small `C`, which must be ports."""
        shift, pushes, pulls, drive = self._ports
        p, m, columns = len(C), B.shape[1], np.hstack([B, pushes])
        paths = self.resolvents(columns, points, np.vstack([C, pulls]))
        paths[:, :p, m:] += C @ shift
        paths[:, p:] += drive @ columns
        sizes, tails = np.abs(paths), self._tail_bounds(points)
        is_bounded = np.isfinite(tails).all(axis=(1, 2)) & np.isfinite(sizes).all(axis=(1, 2))
        sizes[~is_bounded], tails[~is_bounded] = 0, 0
        around = tails @ sizes[:, p:, m:]
        # The Perron root bounds the loop gain for the best units of the ports.
        gains = np.abs(np.linalg.eigvals(around)).max(axis=1, initial=0)
        gains[~is_bounded] = np.inf
        around[gains >= SAFE_GAIN] = 0
        fed = np.linalg.solve(np.eye(around.shape[1]) - around, tails @ sizes[:, p:, :m])
        errors = np.abs(sizes[:, :p, m:] @ fed)
        errors[gains >= SAFE_GAIN] = np.inf
        return Bounds(paths[:, :p, :m], errors, gains)

    def loop_gain(self, region: Region, level: float = 0.0) -> tuple[float, complex]:
        """The largest gain round the errors on the `contour`, and the point where it is."""
        points, none = self.contour(region, level), np.zeros((len(self.A), 0))
        gains = self.bounds(none, none.T, points).loop_gains
        return float(gains.max()), complex(points[gains.argmax()])

    def vectors(self, pole: complex) -> tuple[Array, Array]:
        """The right and the left eigenvector of a simple `pole`, as a column and a row."""
        form = self.schur
        k = int(np.abs(form.eigenvalues - pole).argmin())
        # The copies of a repeated pole stay out of each other's way.
        point = form.eigenvalues[k : k + 1] + 8 * EPS * max(abs(pole), self.slow)
        unit = np.eye(len(form.T), dtype=complex)[:, [k]]
        right = substituted(form.T, unit.copy(), point)
        left = substituted(form.T.T[::-1, ::-1], unit[::-1].copy(), point)[::-1]
        return form.scale[:, None] * (form.U @ right), left.T @ adj(form.U) / form.scale

    def pole_error(self, pole: complex) -> float:
        """How far the omitted modes can move a `pole`, to first order."""
        right, left = self.vectors(pole)
        _, pushes, pulls, _ = self._ports
        reach = np.abs(left @ pushes).T * np.abs(pulls @ right).T
        with np.errstate(all="ignore"):
            moves = np.where(reach > 0, reach * self._tail_bounds(np.array([pole]))[0], 0)
            return float(np.nan_to_num(moves.sum() / abs(left @ right).item(), nan=math.inf))

    def origin(self, pole: complex) -> str:
        """The mode with the most energy at a `pole`; empty if that is the rest of the loop's."""
        right, left = self.vectors(pole)
        shares = np.abs(right[:, 0] * left[0])
        tail = max(self.tails, key=lambda tail: shares[tail.span].sum())
        # A controller that is tuned to a mode shares its pole about equally.
        if not shares[tail.span].sum() > 0.2 * shares.sum():
            return ""
        # By participation a mode that the controller knows would be blamed for one that it lacks.
        return tail.name(int(np.abs(right[tail.span, 0]).argmax()))
