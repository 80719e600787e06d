"""The evidence for the order of an identified model."""

from typing import Any

import numpy as np

from mltisys.measurement.identified import Identification
from mltisys.plotting.common import AxesLike, finish_decay, listed, panels

#: So many values beyond the order show where the noise levels off.
_BEYOND = 15


def plot_identification(found: Identification, ax: AxesLike | None) -> list[Any]:
    """Draw the singular values that were kept, the next ones, and the level of the noise."""
    order, values = found.order, found.singular_values[: found.order + _BEYOND]
    numbers, axis = np.arange(1, len(values) + 1), panels(ax, 1, 1, (4.8, 3.6))[0]
    artists = [
        *axis.plot(numbers[:order], values[:order], "o", **listed(f"kept: order {order}")),
        *axis.plot(numbers[order:], values[order:], "o", c="0.5", mfc="none", **listed("left out")),
        axis.axhline(found.threshold, color="C3", ls="--", lw=1, **listed("noise level")),
    ]
    finish_decay(axis, "state", "singular value")
    return artists
