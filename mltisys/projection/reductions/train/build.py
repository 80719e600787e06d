"""The train itself: link by link, the span of the snapshots and of the modes that must be exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import TooLargeError
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, leading_range, triangle
from mltisys.kernels.krylov import deflate
from mltisys.kernels.schur import reorder_schur, triangular_schur
from mltisys.projection.reduction import Leak, Need, Reduction, as_basis, snapped
from mltisys.projection.reductions.train.axis import Grid, grid_of
from mltisys.projection.reductions.train.lines import Line, long_line, normalized, whole_line
from mltisys.projection.reductions.train.snapshots import Motion, echo, motion, snapshot_times
from mltisys.spectra.regions import Region
from mltisys.spectra.subspaces import MAX_MODES, too_many
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, compressed, void
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.frames import Train, turned

#: Beyond this rank the dense solvers take longer than the methods at full size.
_LARGEST_RANK = 800
#: A mode that decays by less than this share of the gap is held exactly. Any other error is gone
#: in the time that this rate gives.
_LINGERING = 0.15
#: Up to this ratio of the fastest rate to the slowest, defects are as large as what is cut off.
_STIFF = 3e3
#: Echoes take ranks of some hundreds, which pay only from so many states on.
ECHO_STATES = 500_000
#: A field that fills axes of this length or more is noise, and gains nothing from a train.
_NOISY_AXIS = 20


class _Step(NamedTuple):
    """Orthonormal `columns`, the dynamics `A` on them, and the errors that these leave."""

    columns: Array
    A: Array
    errors: Callable[[bool], Array]


def _step(
    grid: Grid, own: Array, before: Array, rest: float, exact: Array, samples: Array, tol: float
) -> _Step:
    """Project one axis with the dynamics `own`, joined to those `before` it.

    The columns hold `exact` to rounding and `samples` to `tol`. The other axes add at most the
    rate `rest`.
    """

    def image(columns: Array, dual: bool) -> Array:
        link = columns.reshape(len(own), len(before), -1)
        first, second = (adj(own), adj(before)) if dual else (own, before)
        if not grid.additive:
            return turned(link, first, second).reshape(columns.shape)
        return (np.tensordot(first, link, 1) + second @ link).reshape(columns.shape)

    if np.isrealobj(samples) and not grid.is_complex:
        exact = np.hstack([exact.real, exact.imag])
    columns = leading_range(exact, 1e-12) if exact.size else exact
    if np.abs(samples := deflate(columns, samples)).max(initial=0) > tol:
        fresh = leading_range(samples, tol, _LARGEST_RANK, guess=2 * len(before) + 100)
        columns = np.hstack(
            [columns, np.linalg.qr(deflate(columns, fresh))[0] if exact.size else fresh]
        )
    if columns.shape[1] > _LARGEST_RANK:
        raise TooLargeError(f"the motion needs a tensor train of a rank above {_LARGEST_RANK}")
    # Turned so that fast and slow directions lie apart, the slow rates keep their digits.
    A = adj(columns) @ image(columns, False)
    columns = columns @ np.linalg.eigh(A + adj(A))[1]
    A = adj(columns) @ image(columns, False)
    A = (A + adj(A)) / 2 if grid.is_hermitian else A

    def errors(dual: bool) -> Array:
        residual = image(columns, dual) - columns @ (adj(A) if dual else A)
        diagonals, floor = (np.diagonal(own).real, np.diagonal(before).real), _LINGERING * grid.gap
        if grid.additive:
            rates = np.maximum(-np.add.outer(*diagonals) - rest, 0) + floor
        else:
            kept = np.abs(np.outer(*diagonals)) * math.exp(rest)
            rates = (np.maximum(1 - kept, 0) - math.expm1(-floor)) * math.exp(-rest)
        return residual / rates.reshape(-1, 1)

    return _Step(columns, A, errors)


def _ordered_modes(line: Line, rate: float, dual: bool) -> tuple[Array, Array]:
    """The rates from `rate` up, and Schur vectors of which every leading few are invariant."""
    if line.axis.is_hermitian:
        T, U = line.A, np.eye(len(line.A))
    else:
        T, U = triangular_schur(adj(line.A) if dual else line.A)
    rates = line.axis.as_rates(np.diagonal(T))
    order = np.argsort(-rates, kind="stable")[: np.count_nonzero(rates >= rate)]
    vectors = U[:, order] if line.axis.is_hermitian else reorder_schur(T, U, order)[1]
    return rates[order], vectors[:, : len(order)]


def _modes(lines: Sequence[Line], cut: float, floors: Sequence[float], dual: bool) -> list[Array]:
    """For each axis, its factor of every mode that grows at the rate `cut` or more."""
    spectra = [_ordered_modes(line, floor, dual) for line, floor in zip(lines, floors)]
    tops = [rates.max(initial=-np.inf) for rates, _ in spectra]
    sums, picks = np.zeros(1), np.zeros((1, 0), int)
    for mode, (rates, _) in enumerate(spectra):
        totals = np.add.outer(sums, rates)
        earlier, own = np.nonzero(totals + sum(tops[mode + 1 :]) >= cut)
        sums, picks = totals[earlier, own], np.column_stack([picks[earlier], own])
        if len(sums) > 2 * MAX_MODES:
            raise too_many(f"over {2 * MAX_MODES}")
    return [vectors[:, own] for (_, vectors), own in zip(spectra, picks.T)]


def _lines(
    grid: Grid, fields: Sequence[Sequence[Factored]], floors: Sequence[float], need: Need
) -> list[Line]:
    lines, decay = [], max(-grid.bound, 2 * _LINGERING * grid.gap)
    profiles = cache(lambda dual: [list(field.profiles()) for field in fields[dual]])
    for mode, (axis, floor) in enumerate(zip(grid.axes, floors)):
        if axis.is_short:
            lines.append(whole_line(axis))
            continue
        none, scale = np.zeros((axis.size, 0)), axis.scale[:, None]
        forward = beside(none, *(normalized(own[mode] / scale) for own in profiles(False)))
        backward = beside(none, *(normalized(own[mode] * scale) for own in profiles(True)))
        sides = (False,) if axis.is_hermitian else (False, True)
        modes = beside(*(axis.modes_above(floor, dual) for dual in sides))
        lines.append(long_line(axis, (forward, backward), modes, decay, need))
    return lines


def _has_echoes(grid: Grid, need: Need) -> bool:
    """Whether the states that are sent back move otherwise than they came."""
    return need.weighs_all and not all(axis.is_plain for axis in grid.axes)


def _simple(field: Factored, grid: Grid, level: float, need: Need) -> Factored | None:
    """The columns of `field` as a train, each of length 1; None if they are rough."""
    if (simple := compressed(field, grid.sizes)) is None:
        return None
    simple = simple.times(np.diag(1 / np.maximum(simple.lengths(), 1e-300))).rounded(level)
    is_noise = all(rank == size >= _NOISY_AXIS for rank, size in zip(simple.ranks, grid.sizes))
    return None if is_noise and not need.at_any_cost else simple


def _motions(
    grid: Grid, lines: Sequence[Line], fields: Sequence[Sequence[Factored]], need: Need
) -> list[Motion]:
    times, growth = snapshot_times(grid, need), 0.0 if need.modes else grid.bound
    motions = [
        motion(lines, field, dual, own, growth)
        for dual in (False, True)
        for field in fields[dual]
        # Alone, the field itself is sampled in full.
        for own in (times[:1], times[1:])
    ]
    if _has_echoes(grid, need):
        motions += [echo(lines, f, snapshot_times(grid, need, 1.5), growth) for f in fields[0]]
    for own in motions:
        own.keep(need.tol)
    return motions


def _linked(
    grid: Grid, lines: Sequence[Line], motions: Sequence[Motion], modes: Sequence[Array], tol: float
) -> list[tuple[_Step, _Step]]:
    """For each axis, its own basis and the link that joins that to the axes before it."""
    steps, neutral = [], np.full((1, 1), 0.0 if grid.additive else 1.0)
    before, earlier = neutral, np.ones((1, modes[0].shape[1]))
    tops = [float(axis.bounds[0]) for axis in grid.axes]
    for mode, (line, factors) in enumerate(zip(lines, modes)):
        fibres = np.hstack([line.A[:, :0], *(own.fibres(mode) for own in motions)])
        axis = _step(grid, line.A, neutral, grid.bound - tops[mode], factors, fibres, tol / 3)
        # This is scipy.linalg.khatri_rao, whose older versions refuse a field without columns.
        along = adj(axis.columns) @ factors
        exact = (along[:, None] * earlier).reshape(len(along) * len(earlier), along.shape[1])
        samples = np.hstack(
            [exact[:, :0].real, *(own.samples(mode, axis.columns) for own in motions)]
        )
        link = _step(grid, axis.A, before, sum(tops[mode + 1 :]), exact, samples, tol)
        for own in motions if mode + 1 < len(lines) else ():
            own.advance(mode, axis.columns, link.columns)
        before, earlier = link.A, adj(link.columns) @ exact
        steps.append((axis, link))
    return steps


def _leak(lines: Sequence[Line], steps: Sequence[tuple[_Step, _Step]], dual: bool) -> Array:
    """The errors of the axes and of the links are orthogonal, so their squares add up.

    Each link is corrected by its own error before the earlier ones are asked for theirs. Otherwise
    they would answer for fast directions that the true state does not have.
    """
    leak = np.zeros((0, 1))
    for line, (axis, link) in zip(lines, steps):
        errors = axis.errors(dual)
        along = triangle(np.vstack([line.leak(dual) @ (axis.columns + errors), errors]))
        errors = link.errors(dual)
        columns = (link.columns + errors).reshape(len(axis.A), leak.shape[1], -1)
        carried = leak @ columns, np.tensordot(along, columns, 1)
        leak = triangle(np.vstack([errors, *(own.reshape(-1, len(link.A)) for own in carried)]))
    return leak


def train(A: PairedTensor, region: Region, need: Need) -> Reduction | None:
    """Reduce a Kronecker sum, or in discrete time a product, if its fields are simple."""
    if (grid := grid_of(A, region, bool(need.modes))) is None or (given := need.fields()) is None:
        return None
    if _has_echoes(grid, need) and A._size[0] < ECHO_STATES and not need.at_any_cost:
        return None
    cut = min(-_LINGERING * grid.gap - grid.noise, grid.rate_of_mode(need.modes))
    floors = grid.floors(cut)
    # A mode that is held exactly may grow far beyond its share in a field.
    level = need.tol / 30 if math.inf in floors or need.modes else 20 * EPS
    fields: list[list[Factored]] = [[], []]
    for side, own in zip(given, fields):
        for field in side:
            if (simple := _simple(field, grid, level, need)) is None:
                return None
            own.append(simple)
    rates = grid.gap, grid.extent if grid.additive else np.pi
    margin = max(-grid.bound, _LINGERING * grid.gap)
    margin = margin if grid.additive else -math.expm1(-margin)
    if not any(fields) and math.inf in floors:
        none = as_basis(void(A._size[0], 0), A.row_shape)
        return Reduction("modewise", dense(np.zeros((0, 0))), none, none, (), rates, 0.0, margin)
    lines = _lines(grid, fields, floors, need)
    # With its left vector in the train too, a mode that grows takes up no error from the fields.
    sides = (False, True) if any(fields) and not grid.is_hermitian else (False,)
    modes = list(map(np.hstack, zip(*(_modes(lines, cut, floors, dual) for dual in sides))))
    # What is cut off shows larger in the defect if the plant is stiff.
    stiffness = min(max(grid.extent / grid.gap / _STIFF, 1) ** (1 / 3), 30)
    tol = max(need.tol / stiffness, 20 * EPS)
    steps = _linked(grid, lines, _motions(grid, lines, fields, need), modes, tol)
    small = snapped(steps[-1][1].A, region, min(grid.noise, 1e-9 * grid.gap))
    ranks = [1, *(len(link.A) for _, link in steps)]
    links = tuple(
        link.columns.reshape(len(axis.A), rank, -1) for (axis, link), rank in zip(steps, ranks)
    )

    def basis(dual: bool) -> PairedTensor:
        bases = tuple(line.vectors(dual) @ axis.columns for line, (axis, _) in zip(lines, steps))
        return as_basis(Factored(Train(bases, links), np.eye(len(small))), A.row_shape)

    leaks = (Leak(slice(0, len(small)), cache(partial(_leak, lines, steps))),)
    return Reduction(
        "modewise", dense(small), basis(False), basis(True), leaks, rates, grid.noise, margin
    )
