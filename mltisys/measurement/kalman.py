"""The time-varying Kalman filter, as the steady one and a correction of low rank.

A gap can only add to the steady covariance, so what it adds is ``Z Z^H`` for some columns Z. Each
missing reading brings one more, and a column is dropped once the filter has forgotten it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.design.estimator import dlqe
from mltisys.equations.linear.diagonal import TOLERANCE
from mltisys.errors import NoSolutionError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, triangle
from mltisys.measurement.gaps import Sensors, View
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import hermitian_product
from mltisys.tensors.forms.sum import add

#: A column below this share of each state's deviation adds only its square to the variance.
_FORGOTTEN = 1e-7
#: So many patterns of gaps are remembered: the dead pixels, a dropped frame and a few more.
_PATTERNS = 8


class Steady(NamedTuple):
    """The filter for frames without gaps."""

    #: Makes the innovations independent and of variance 1.
    normalizer: Array
    #: Takes those to the correction of the state.
    gain: Array
    #: The covariance of the error after that correction, and its diagonal.
    covariance: PairedTensor
    variance: Array
    #: The relative error of the gain and of the deviations.
    error: float


def steady_filter(A: PairedTensor, noise: PairedTensor, rows: Array) -> Steady:
    """Design the filter for the covariance `noise` on the state, and `rows` with unit noise."""
    design = dlqe(A, 1, dense(rows, None, A.row_shape), noise, 1)
    P, error = design.P, design.error
    spread = P._apply(adj(rows))
    innovation = hermitian_part(rows @ spread) + np.eye(len(rows))
    sizes = np.sqrt(np.abs(innovation.diagonal()))
    values, vectors = np.linalg.eigh(innovation / sizes / sizes[:, None])
    if values[0] <= EPS * values[-1]:
        raise NoSolutionError("RN is lost in rounding beside the variance of the outputs; raise it")
    normalizer = adj(vectors / np.sqrt(values)) / sizes
    gain = spread @ adj(normalizer)
    error += EPS * values[-1] / values[0]
    if P._unfolds_cheaply:
        # Joseph's form is a sum of squares, in which nothing cancels.
        M = gain @ normalizer
        kept = np.eye(len(M)) - M @ rows
        filtered = dense(hermitian_part(kept @ P._unfolded() @ adj(kept) + M @ adj(M)))
        return Steady(normalizer, gain, filtered, filtered._diagonal().real.clip(0), error)
    predicted = P._diagonal().real
    variance = (predicted - squared_rows(gain)).clip(0)
    # At a precise sensor the variance is a small difference, and its root magnifies the error.
    doubt = max(error, TOLERANCE) * predicted.max()
    slip = np.sqrt(variance.min() + doubt) - np.sqrt(variance.min())
    error = max(error, slip / (np.sqrt(variance.max()) or 1.0))
    filtered_large = add(P, -hermitian_product(gain, P.row_shape))
    return Steady(normalizer, gain, filtered_large, variance, error)


def squared_rows(columns: Array) -> Array:
    """The diagonal of ``columns @ columns^H``."""
    return np.einsum("ij,ij->i", columns, columns.conj()).real


def _remembered(columns: Array, deviations: Array) -> Array:
    """As few columns as make the same covariance, with each state measured by its own deviation."""
    scale = np.maximum(deviations, _FORGOTTEN * np.abs(columns).max(axis=1))
    scaled = columns / np.where(scale > 0, scale, 1)[:, None]
    _, values, turn = np.linalg.svd(triangle(scaled), full_matrices=False)
    return columns @ adj(turn[values > _FORGOTTEN])


def _corrected(
    steady: Steady, rows: Array, excess: Array, view: View, innovation: Array, hints: Array
) -> tuple[Array, Array]:
    """What to add to the steady filter's correction, and the excess that is left after it.

    The weights of the `excess` columns and the errors of the `view` are found by least squares.
    """
    count = excess.shape[1]
    seen = steady.normalizer @ np.hstack([rows @ excess, view.unknown])
    prior = np.diag(np.append(np.ones(count), view.trust))
    basis, root = np.linalg.qr(np.vstack([seen, prior]))
    effects = beside(excess, np.zeros((len(excess), len(hints)))) - steady.gain @ seen
    excess = effects @ np.linalg.inv(root)
    return excess @ (adj(basis) @ np.concatenate([innovation, np.zeros(count), hints])), excess


def filtered(
    A: PairedTensor,
    B: PairedTensor,
    sensors: Sensors,
    steady: Steady,
    start: Array,
    samples: Iterator[tuple[Array, Array, Array]],
) -> Iterator[tuple[Array, Array]]:
    """The estimate and its excess Z for each sample: a frame, its gaps and the inputs."""

    @lru_cache(_PATTERNS)
    def view_of(pattern: bytes) -> View:
        return sensors.view(np.frombuffer(pattern, bool))

    state, excess, deviations = start, np.zeros((len(start), 0)), np.sqrt(steady.variance)
    for frame, missing, inputs in samples:
        view = view_of(missing.tobytes())
        frame = sensors.whitening(frame[:, None])[:, 0]
        readings = frame if view.reader is None else view.reader @ frame
        innovation = steady.normalizer @ (readings - sensors.rows @ state)
        state = state + steady.gain @ innovation
        if excess.size or view.trust.size:
            hints = view.hints @ frame
            change, excess = _corrected(steady, sensors.rows, excess, view, innovation, hints)
            state, excess = state + change, _remembered(excess, deviations)
        yield state, excess
        moved = A._apply(beside(state[:, None], excess))
        state, excess = moved[:, 0] + B._apply(inputs[:, None])[:, 0], moved[:, 1:]
        if np.abs(moved).max() > np.sqrt(np.finfo(float).max) * EPS:
            raise OverflowError("the estimate or its variance overflows; a gap is too long")
