"""Lightly damped plants that decouple, under a feedback of low rank.

Krylov spaces need a vector for every resonance. In the eigenvectors of the blocks the plant is
diagonal instead, and each transfer matrix is a sum of simple fractions. The poles of the loop are
the roots of its return difference, which Aberth's iteration finds all at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.kernels.batches import inverses, peaks, solved
from mltisys.kernels.blas import adj
from mltisys.projection.decoupling import clusters
from mltisys.projection.known import known
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.subspaces import MAX_MODES
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import low_rank_sum
from mltisys.tensors.forms.modal import SMALL_BLOCK, Modal, decouple
from mltisys.tensors.forms.sum import split_low_rank

#: The work grows with the squares of the number of states and of the number of channels.
MAX_STATES, MAX_CHANNELS = 50_000, 16


def reciprocals(points: Array, poles: Array) -> Iterator[tuple[slice, Array]]:
    """``1 / (point - pole)``, for as many points at a time as the cache holds."""
    chunk = max(8, 2**16 // max(len(poles), 1))
    for start in range(0, len(points), chunk):
        own = slice(start, start + chunk)
        gaps = points[own, None] - poles
        yield own, np.divide(1, gaps, out=gaps)


def fractions(points: Array, poles: Array, residues: Array) -> Array:
    """The sum of ``residues[k] / (point - poles[k])`` at each of the `points`."""
    flat = residues.reshape(len(poles), -1)
    values = np.empty((len(points), flat.shape[1]), complex)
    for own, weights in reciprocals(points, poles):
        values[own] = weights @ flat
    return values.reshape(len(points), *residues.shape[1:])


def outers(left: Array, right: Array) -> Array:
    """The outer product of each row of `left` with that of `right`."""
    return left[:, :, None] * right[:, None, :]


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A modal tensor in the coordinates of its eigenvectors, block after block."""

    modal: Modal
    values: Array
    vectors: Array
    inverse: Array

    def inputs(self, columns: Array) -> Array:
        """How the `columns` of a B drive each mode, as (modes, columns)."""
        return (self.inverse @ self.modal._inward(columns)).reshape(len(self.values), -1)

    def outputs(self, columns: Array) -> Array:
        """How the rows of a C, given as the `columns` of its adjoint, see each mode."""
        stack = adj(self.vectors) @ self.modal._inward(columns)
        return stack.conj().reshape(len(self.values), -1)

    def states(self, columns: Array) -> Array:
        """The inverse of `inputs`."""
        return self.modal._outward(self.vectors @ columns.reshape(*self.vectors.shape[:2], -1))

    def rows(self, seen: Array) -> Array:
        """The inverse of `outputs`."""
        stack = seen.conj().reshape(*self.vectors.shape[:2], -1)
        return self.modal._outward(adj(self.inverse) @ stack)


def lightly_damped(A: PairedTensor, region: Region) -> Diagonal | None:
    """`A` made diagonal, if it decouples and has too many resonances for a Krylov space."""
    if A._size[0] > MAX_STATES or (found := decouple(A, largest=SMALL_BLOCK)) is None:
        return None
    (blocks, scale), values = found[0]._balanced, found[0]._spectra.astype(complex)
    rates = np.log(values[values != 0]) if region.discrete else values
    if np.count_nonzero(np.abs(rates.real) < 0.1 * np.abs(rates.imag)) <= min(
        MAX_MODES, values.size / 2
    ):
        return None
    values, vectors = (part.astype(complex) for part in np.linalg.eig(blocks))
    if not peaks(inverse := inverses(vectors)).max() < 1e5:
        return None
    vectors, inverse = vectors * scale[:, :, None], inverse / scale[:, None, :]
    return Diagonal(found[0], values.ravel(), vectors, inverse)


@dataclass(frozen=True, eq=False)
class Loop:
    """``diag(plant.values) + drives @ senses.T``."""

    plant: Diagonal
    drives: Array
    senses: Array


def resonant_loop(A: PairedTensor, region: Region) -> Loop | None:
    """`A` as a lightly damped plant that decouples, plus low rank or nothing."""
    if A._size[0] > MAX_STATES:
        return None
    base, updates = split_low_rank(A)
    if base is None or (plant := lightly_damped(base, region)) is None:
        return None
    if not updates:
        return Loop(plant, *np.zeros((2, len(plant.values), 0)))
    if (factors := low_rank_sum(updates)._factored()) is None:
        return None
    left, core, right = factors
    if len(core) > MAX_CHANNELS:
        return None
    drives, senses = plant.inputs(left), plant.outputs(right @ core.conj().T)
    lengths = np.linalg.norm(drives, axis=0), np.linalg.norm(senses, axis=0)
    used = (lengths[0] > 0) & (lengths[1] > 0)
    even = np.sqrt(lengths[1][used] / lengths[0][used])
    return Loop(plant, drives[:, used] * even, senses[:, used] / even)


def _roots(roots: Array, poles: Array, residues: Array, ranks: Array) -> tuple[Array, Array]:
    """The roots of ``det(I - sum of fractions)`` from a guess at each, and their last steps."""
    m, scale = residues.shape[1], np.abs(roots).max(initial=0)
    flat = np.column_stack([residues.reshape(len(poles), m * m), ranks])
    active, steps = np.arange(len(roots)), np.zeros(len(roots))
    for _ in range(200):
        if not active.size:
            break
        points = roots[active]
        sums, slopes = np.empty((2, len(points), m * m + 1), complex)
        for own, weights in reciprocals(points, poles):
            sums[own] = weights @ flat
            slopes[own] = np.square(weights, out=weights) @ flat
        difference = np.eye(m) - sums[:, :-1].reshape(-1, m, m)
        total = np.einsum("kii->k", solved(difference, slopes[:, :-1].reshape(-1, m, m)))
        total += sums[:, -1]
        nearest = np.empty(len(points))
        for own, weights in reciprocals(points, roots):
            weights[np.arange(len(weights)), active[own]] = 0
            total[own] -= weights.sum(axis=1)
            nearest[own] = np.abs(weights.view(float)).max(axis=1)
        # Only at a root itself is the return difference singular.
        step = np.nan_to_num(1 / total, posinf=0, neginf=0)
        roots[active] -= step
        # Far from the other roots, a step squares the error.
        steps[active] = np.abs(step) * np.fmin(1, 100 * np.abs(step) * nearest)
        active = active[steps[active] > 20 * EPS * scale]
    return roots, steps


def loop_poles(loop: Loop) -> tuple[Array, Array] | None:
    """All the poles and the likely error of each, or None if the iteration fails."""
    values, m = loop.plant.values, loop.drives.shape[1]
    scale = np.abs(values).max()
    labels = clusters(values, 20 * EPS * scale)
    counts = np.bincount(labels)
    poles = values[np.unique(labels, return_index=True)[1]]
    residues = np.zeros((len(poles), m, m), complex)
    np.add.at(residues, labels, outers(loop.senses, loop.drives))
    # Of a repeated pole, only as many copies move as its residue has rank.
    left, sizes, right = np.linalg.svd(residues)
    moving = (sizes > 200 * EPS * scale) & (np.arange(m) < counts[:, None])
    residues, ranks = (left * (sizes * moving)[:, None, :]) @ right, moving.sum(axis=1)
    shifts = np.linalg.eigvals(residues)
    shifts = np.take_along_axis(shifts, np.argsort(-np.abs(shifts), axis=1), axis=1)
    # The guesses must be distinct, and free of the symmetries that the iteration would keep.
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random(sizes.shape))
    guesses = poles[:, None] + shifts + noise * np.maximum(1e-3 * sizes, 40 * EPS * scale)
    with np.errstate(all="ignore"):
        own = ranks > 0
        roots, steps = _roots(guesses[moving], poles[own], residues[own], ranks[own])
    still = np.repeat(poles, counts - ranks)
    found, errors = np.concatenate([roots, still]), np.concatenate([steps, np.zeros(len(still))])
    size, trace = np.abs(found).max(), values.sum() + np.sum(loop.senses * loop.drives)
    if not (errors.max() <= 1e-7 * size and abs(found.sum() - trace) <= 1e-7 * size):
        return None
    return found, 10 * errors + 400 * EPS * size


def resonant_poles(A: PairedTensor, region: Region) -> tuple[Array, Array] | None:
    """`loop_poles` for a tensor, if it is such a loop."""
    found = known(A).resonances
    if region not in found:
        loop = resonant_loop(A, region) if len(A._summands()) > 1 else None
        found[region] = loop_poles(loop) if loop and loop.drives.size else None
    return found[region]


def not_stable_among(values: Array, errors: Array, region: Region) -> tuple[Array, float]:
    """The poles that are not stable within their `errors`, and the others' margin."""
    excess = region.excess(values)
    values = np.where(np.abs(excess) <= errors, region.nearest(values), values)
    margin = -excess[excess < -errors].max(initial=-np.inf)
    return worst_first(values[excess >= -errors], region), float(margin)
