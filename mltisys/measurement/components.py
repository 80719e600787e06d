"""Compressing the frames of a log to the few principal components that stand above its noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.measurement.runs import Log

#: The most components that are looked for. No more outputs than this need no search.
_WIDTH = 48
#: Among more outputs than this, the others can stand in for one that is missing from a frame.
_REDUNDANT = 12
#: A few outputs do without their incomplete frames if this share of the frames remains.
_ENOUGH_FRAMES = 0.9
#: A pixel that misses more than this share of the frames has no say in the components.
_PATCHY = 0.2
#: Each round of filling shrinks the error of the filled entries by about their share.
_FILLS = 3
#: The noise's variance is a difference of sums of squares, so less than this share is rounding.
_LEAST_VARIANCE = 1e-12
#: Components this much weaker than the first are taken for rounding.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Survey:
    """What a first pass shows: where the gaps are, and the level and range of each output."""

    mean: Array
    #: Zero for an output that never changes, or never reports.
    span: Array
    #: The number of values of each output, and of each sample.
    per_output: Array
    per_sample: Array

    def scaled(self, log: Log) -> Iterator[tuple[Array, Array]]:
        """One pass over the outputs, free of their levels and units. Gaps stay NaN."""
        span = np.where(self.span > 0, self.span, 1)
        for samples, frames in log.frames():
            frames -= self.mean
            frames *= 1 / span
            yield samples, frames


def survey(log: Log) -> Survey:
    """Read the log once."""
    size = log.output_modes.size
    require_fit((size, min(size, _WIDTH)), log.dtype, "the basis of the frames")
    total, per_output = np.zeros(size, log.dtype), np.zeros(size, int)
    per_sample = np.zeros(len(log.inputs), int)
    low, high = np.full((2, size), np.inf), np.full((2, size), -np.inf)
    for samples, frames in log.frames():
        if np.isinf(frames).any():
            raise ValueError("y must be finite, or NaN where a value is missing; got infinity")
        missing = np.isnan(frames)
        per_output += len(frames) - missing.sum(axis=0)
        per_sample[samples] = size - missing.sum(axis=1)
        for k, part in enumerate([frames.real, frames.imag] if log.dtype == complex else [frames]):
            part[missing] = np.nan
            low[k] = np.fmin(low[k], np.fmin.reduce(part))
            high[k] = np.fmax(high[k], np.fmax.reduce(part))
        frames[missing] = 0
        total += frames.sum(axis=0)
    span = np.maximum(high - low, 0).max(axis=0)
    if not span.any():
        raise ValueError("y never changes, or is all NaN, so it shows no dynamics")
    return Survey(total / np.maximum(per_output, 1), span, per_output, per_sample)


def squares(values: Array) -> Array:
    """The sum of squared magnitudes of each column."""
    return np.einsum("ij,ij->j", values.conj(), values).real


def _all_outputs(log: Log, seen: Survey, kept: Array) -> Array:
    """The components of a few outputs, each scaled by its deviation."""
    require_fit((len(kept), int(np.count_nonzero(seen.span))), log.dtype, "the outputs")
    values = np.zeros((len(kept), np.count_nonzero(seen.span)), log.dtype)
    for samples, frames in seen.scaled(log):
        values[samples] = frames[:, seen.span > 0]
    values[~kept] = 0
    values /= np.sqrt(np.maximum(squares(values), _LEAST_VARIANCE))
    left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return (left * sizes)[:, sizes >= _ROUNDING * sizes[0]]


@dataclass(frozen=True, eq=False)
class _Frames:
    """The scaled frames as a matrix that is only multiplied, with a guess in each gap."""

    log: Log
    seen: Survey
    kept: Array
    #: The two factors of the guess; without them it is the mean.
    guess: tuple[Array, Array] | None = None

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        for samples, frames in self.seen.scaled(self.log):
            fill = 0 if self.guess is None else self.guess[0][samples] @ self.guess[1]
            np.copyto(frames, fill, where=np.isnan(frames))
            frames[~self.kept[samples]] = 0
            yield samples, frames

    def times(self, basis: Array) -> Array:
        product = np.zeros((len(self.kept), basis.shape[1]), self.log.dtype)
        for samples, frames in self._chunks():
            product[samples] = frames @ basis
        return product

    def along(self, courses: Array) -> tuple[Array, Array]:
        """Each pixel's products with some courses over time, and its sum of squares."""
        products = np.zeros((courses.shape[1], len(self.seen.span)), self.log.dtype)
        energy = np.zeros(len(self.seen.span))
        for samples, frames in self._chunks():
            products += courses[samples].conj().T @ frames
            energy += squares(frames)
        return products, energy


def _directions(products: Array, weights: Array) -> tuple[Array, Array]:
    """The singular values of weighted pixels, and the map from a frame to its components."""
    right, sizes, _ = np.linalg.svd((products * weights).conj().T, full_matrices=False)
    return sizes, weights[:, None] * right


def _leading(log: Log, seen: Survey, kept: Array) -> Array:
    """The components of many pixels, by subspace iteration with each scaled by its own noise."""
    count = int(kept.sum())
    used = seen.span > 0
    steady = used & (seen.per_output >= (1 - _PATCHY) * count)
    used = steady if 2 * steady.sum() >= used.sum() else used
    pixels = int(used.sum())
    # The noise is what the components leave, so they must leave most directions.
    width = max(1, min(_WIDTH, pixels // 3, count // 3))
    require_fit((len(kept), width), log.dtype, "the compressed log")

    def inverse_root(variance: Array) -> Array:
        return used / np.sqrt(np.where(used & (variance > 0), variance, 1))

    matrix = _Frames(log, seen, kept)
    products, energy = matrix.along(np.random.default_rng(0).standard_normal((len(kept), width)))
    components = matrix.times(_directions(products, inverse_root(energy))[1])
    has_holes = (seen.per_sample[kept] < seen.per_sample.max()).any()
    has_holes = has_holes or (seen.per_output[used] < count).any()
    freedom = max(count - width, 1) * max(1 - width / pixels, 0.5)
    for _ in range(2 + _FILLS * bool(has_holes)):
        courses = np.linalg.qr(components)[0]
        products, energy = matrix.along(courses)
        noise = np.maximum(energy - squares(products), _LEAST_VARIANCE * energy) / freedom
        sizes, directions = _directions(products, inverse_root(noise))
        components = matrix.times(directions)
        rank = max(1, int((sizes > np.sqrt(pixels) + np.sqrt(count)).sum()))
        if has_holes:
            strong = np.linalg.qr(components[:, :rank])[0]
            matrix = _Frames(log, seen, kept, (strong, strong.conj().T @ courses @ products))
    return components[:, :rank]


def principal_components(log: Log, seen: Survey) -> tuple[Array, Array]:
    """The components at each sample, strongest first, and which samples have them."""
    varying, live = np.count_nonzero(seen.span), np.count_nonzero(seen.per_output)
    complete, mostly = seen.per_sample == live, 2 * seen.per_sample > seen.per_sample.max()
    is_whole = complete.sum() >= _ENOUGH_FRAMES * mostly.sum()
    if varying <= _REDUNDANT or (varying <= _WIDTH and is_whole):
        return _all_outputs(log, seen, complete), complete
    return _leading(log, seen, mostly), mostly
