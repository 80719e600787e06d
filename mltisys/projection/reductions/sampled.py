"""Sampled dynamics, which share their bases with the continuous ones that they come from."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.kernels.columns import beside, independent
from mltisys.projection.cascade import has_loop
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.spillover import Tail, aliased
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import Generator, PairedTensor
from mltisys.tensors.forms.dense import dense

#: Beside the slowest rate, a pole this small is an integrator that rounding has moved.
_AT_REST = 1e-6


def _as_one_part(small: Reduction, need: Need) -> Tail | None:
    """The error of a whole connection between the ports of the `need`, if that error is stable."""
    spillover, fields = small.spillover, need.fields()
    poles = spillover.schur.eigenvalues
    if fields is None or poles.real.max() > _AT_REST * small.rates[0] or small.A._is_complex:
        return None
    ports = []
    for dual, side in enumerate(fields):
        columns = beside(
            np.zeros((small.size, 0)), *(small.coordinates(f, bool(dual)) for f in side)
        )
        columns = beside(columns.real, columns.imag) if np.iscomplexobj(columns) else columns
        ports.append(columns[:, independent(columns)])
    frequencies = np.full(small.size, np.nan)
    for tail in small.tails:
        frequencies[tail.span] = tail.frequencies

    def bound(points: Array) -> Array:
        return spillover.bounds(ports[0], ports[1].T, points).errors

    def name(index: int) -> str:
        owners = (tail for tail in small.tails if tail.span.start <= index < tail.span.stop)
        return next((tail.name(index - tail.span.start) for tail in owners), "")

    poles = np.concatenate(
        [poles[abs(poles) > _AT_REST * small.rates[0]], *(tail.poles for tail in small.tails)]
    )
    band = min(tail.band for tail in small.tails)
    return Tail(
        slice(0, small.size), spillover.A, ports[0], ports[1], bound, poles, frequencies, band, name
    )


def sampled(
    generator: Generator,
    need: Need,
    reduce: Callable[[Region, PairedTensor, Need], Reduction | None],
) -> Reduction | None:
    """Reduce the continuous dynamics, and sample the small ones."""
    if (
        small := reduce(LEFT_HALF_PLANE, generator.A, replace(need, horizon=np.inf, band=np.inf))
    ) is None:
        return None
    slow, fast = np.abs(1 - generator.on_values(-np.array(small.rates)))
    A = dense(generator.on_matrix(small.A._unfolded()))
    # The period is how much smaller the slow rate has become.
    noise = small.noise * slow / small.rates[0] + 20 * EPS
    edges = generator.on_values(-np.array([min(small.margin, small.rates[1]), small.rates[1]]))
    margin = float(1 - np.abs(edges).max())
    if small.tails:
        is_held = generator.on_values is np.exp and not has_loop(generator.A)
        if not is_held or (tail := _as_one_part(small, need)) is None:
            return None
        # The samples of a fast resonance can be anywhere on the circle.
        margin, rates = -math.expm1(-small.margin), (min(slow, 1), np.pi)
        return replace(
            small, A=A, rates=rates, margin=margin, tails=(aliased(tail, A._unfolded()),)
        )
    return replace(small, A=A, rates=(slow, fast), noise=noise, margin=margin)
