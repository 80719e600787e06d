"""Sampled dynamics, which share their bases with the continuous ones that they come from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mltisys._checks import EPS
from mltisys.projection.reduction import Need, Reduction
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import Generator, PairedTensor
from mltisys.tensors.forms.dense import dense


def sampled(
    generator: Generator,
    need: Need,
    reduce: Callable[[Region, PairedTensor, Need], Reduction | None],
) -> Reduction | None:
    """Reduce the continuous dynamics, and sample the small ones."""
    if (small := reduce(LEFT_HALF_PLANE, generator.A, replace(need, horizon=np.inf))) is None:
        return None
    slow, fast = np.abs(1 - generator.on_values(-np.array(small.rates)))
    A = dense(generator.on_matrix(small.A._unfolded()))
    # The period is how much smaller the slow rate has become.
    noise = small.noise * slow / small.rates[0] + 20 * EPS
    edges = generator.on_values(-np.array([min(small.margin, small.rates[1]), small.rates[1]]))
    margin = float(1 - np.abs(edges).max())
    return replace(small, A=A, rates=(slow, fast), noise=noise, margin=margin)
