"""Snapshots of the motions that a train must hold.

Under a Kronecker sum each axis of a field moves by itself, so a snapshot is a train with the ranks
of the field, whatever the number of axes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import triangle
from mltisys.kernels.exponential import flow, powers
from mltisys.projection.reduction import Need
from mltisys.projection.reductions.train.axis import Grid
from mltisys.projection.reductions.train.lines import Line
from mltisys.tensors.factored import Factored
from mltisys.tensors.frames import Train

#: Motions are held relative to their own size until they are this much below their peak.
_FADED = 1e-2
#: Beyond this growth, the rest of a snapshot would be lost in its rounding errors.
_OUTGROWN = 1e3
#: Snapshots lie apart by these numbers over ``log(1 / tol)`` in the logarithm of time. A motion
#: that only decays is analytic in a wider sector than one that travels, and needs fewer.
_SPACING_IF_HERMITIAN, _SPACING = 7.0, 3.5


def snapshot_times(grid: Grid, need: Need, sparser: float = 1.0) -> Array:
    """Times from 0 until only the slowest mode is left, which grow in a fixed ratio."""
    digits = math.log(1 / need.tol)
    spacing = _SPACING_IF_HERMITIAN if grid.is_hermitian else _SPACING
    spacing *= sparser / digits / 1.5**need.failures
    first, last = (
        0.05 / grid.extent if grid.additive else 1.0,
        max(digits / grid.gap, 2 * (not grid.additive)),
    )
    count = 2 + math.ceil(abs(math.log(last / first)) / spacing)
    times = np.append(0, np.geomspace(first, last, count))
    # Sample numbers are whole, so the early ones are all taken.
    return times if grid.additive else np.unique(np.append(times.round(), np.arange(digits // 2)))


def _moved(line: Line, starts: Array, times: Array, dual: bool) -> Array:
    """The columns `starts` at each time, as (times, entries, columns), without their top rate."""
    A, top = line.A.conj().T if dual else line.A, float(line.axis.bounds[0])
    A = A - top * np.eye(len(A)) if line.axis.additive else A * math.exp(-top)
    if not times.any():
        return starts[None]
    if not line.axis.is_hermitian:
        return (flow if line.axis.additive else powers)(A, starts.T, times).swapaxes(1, 2)
    rates = np.diagonal(A).real
    if line.axis.additive:
        # Rounding must not leave the top rate of a thin axis at anything but zero.
        return np.exp(np.outer(times, rates - max(rates.max(), 0)))[:, :, None] * starts
    return (rates ** times[:, None])[:, :, None] * starts


class Motion:
    """Snapshots of some fields, as they are fed to a train axis by axis.

    `moved` has each basis of the `field` at each time, and `fading` the logarithm of what that
    leaves out of the size. A snapshot matters as much as its size times any of the `measures`
    does beside the others. All arrays have the snapshots first.
    """

    def __init__(
        self, moved: Sequence[Array], field: Factored, fading: Array, measures: Sequence[Array]
    ) -> None:
        assert isinstance(field.frame, Train)
        count, random, logs = len(fading), np.random.default_rng(0), np.minimum(fading, 0)
        self.links, rest = (
            field.frame.links,
            np.broadcast_to(field.core, (count, *field.core.shape)),
        )
        #: For each axis its snapshots, and columns that stand for all the later axes.
        self.axes: list[tuple[Array, Array]] = []
        for snapshots, link in zip(moved[::-1], self.links[::-1]):
            weighted = _along(snapshots, link @ rest[:, None]).swapaxes(1, 2)
            weighted = weighted.reshape(count, link.shape[1], -1)
            sizes = np.maximum(np.linalg.norm(weighted, axis=(1, 2)), 1e-150)[:, None, None]
            self.axes.insert(0, (snapshots / sizes, rest))
            # Neighbours in time span much the same, so each need give only a few random columns.
            if (share := 4 + 8 * link.shape[1] // count) < link.shape[1]:
                mixtures = random.standard_normal((count, weighted.shape[2], share))
                rest = weighted @ mixtures / (sizes * math.sqrt(share))
            else:
                rest = adj(triangle(adj(weighted))) / sizes
            logs = logs + np.log(sizes.ravel())
        weighed = [logs + np.log(measure + 1e-300) for measure in measures]
        weights = np.exp(np.max([own - own.max() for own in weighed], axis=0)) / _FADED
        # The modes that grow are held apart, and must not drown the rest of a snapshot.
        outgrown = np.exp(np.clip(fading, 0, math.log(_OUTGROWN)))
        #: The coordinates of the earlier axes in the train so far.
        self.before = (np.minimum(weights, 1) * outgrown)[:, None, None]

    def keep(self, tol: float) -> None:
        """Drop the snapshots that are too faint to add anything."""
        matter = self.before[:, 0, 0] > tol / 10
        self.axes = [(snapshots[matter], rest[matter]) for snapshots, rest in self.axes]
        self.before = self.before[matter]

    def fibres(self, mode: int) -> Array:
        """Columns along one axis, each as long as it matters."""
        snapshots, rest = self.axes[mode]
        weights = triangle(self.before)[:, None] @ (self.links[mode] @ rest[:, None])
        weights = weights.reshape(*weights.shape[:2], -1)
        return np.hstack(list(snapshots @ adj(triangle(adj(weights)))))

    def _joined(self, mode: int, basis: Array, link: Array) -> Array:
        joined = _along(basis.conj().T @ self.axes[mode][0], self.before[:, None] @ link)
        return joined.reshape(len(joined), -1, joined.shape[3])

    def samples(self, mode: int, basis: Array) -> Array:
        """Columns in the train so far by the `basis` of this axis, each as long as it matters."""
        return np.hstack(
            list(self._joined(mode, basis, self.links[mode] @ self.axes[mode][1][:, None]))
        )

    def advance(self, mode: int, basis: Array, link: Array) -> None:
        """Take this axis into the train, whose new `link` combines it with the earlier ones."""
        self.before = link.conj().T @ self._joined(mode, basis, self.links[mode])


def _along(snapshots: Array, cores: Array) -> Array:
    """Multiply the second axis of `cores`, which has four, by a matrix for each snapshot."""
    product = snapshots @ cores.reshape(*cores.shape[:2], -1)
    return product.reshape(*snapshots.shape[:2], *cores.shape[2:])


def motion(
    lines: Sequence[Line], field: Factored, dual: bool, times: Array, growth: float
) -> Motion:
    """The free motion from `field`, or that of the adjoint; its `growth` is at most so fast."""
    assert isinstance(field.frame, Train)
    starts = (
        line.vectors(not dual).conj().T @ basis for line, basis in zip(lines, field.frame.bases)
    )
    moved = [_moved(line, start, times, dual) for line, start in zip(lines, starts)]
    # A response feels the size of a snapshot, and a cost its duration too.
    return Motion(moved, field, growth * times, [np.ones(len(times)), times])


def echo(lines: Sequence[Line], field: Factored, times: Array, growth: float) -> Motion:
    """The motion of the adjoint from each state on the way from `field`."""
    assert isinstance(field.frame, Train)
    there, back = np.indices((len(times),) * 2).reshape(2, -1)
    moved = []
    for line, basis in zip(lines, field.frame.bases):
        states = _moved(line, line.vectors(True).conj().T @ basis, times, False)
        weighted = line.vectors(False).conj().T @ line.vectors(False) @ states
        echoes = _moved(line, np.hstack(list(weighted)), times, True)
        moved.append(echoes.reshape(*echoes.shape[:2], len(times), -1)[back, :, there])
    # A snapshot stands for about as long as it is old, and for one sample at least.
    spans = times if lines[0].axis.additive else times + 1
    durations = spans[there] * spans[back]
    return Motion(moved, field, growth * (times[there] + times[back]), [durations])
