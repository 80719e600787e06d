"""Units per axis: scalings that keep a sum of outer products in its form."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.chains import creeping_units
from mltisys.kernels.units import Units, units_of

#: An axis this short holds different quantities, such as position and velocity, not a grid.
_SHORT = 8


def _spread(vectors: Sequence[Array]) -> Array:
    require_fit(tuple(map(len, vectors)), float, "the scaling of the states")
    return reduce(np.multiply.outer, reversed(vectors)).ravel()


def axis_units(matrices: Sequence[Array]) -> Units:
    """The units of a tensor, given for each axis the sizes of the couplings along it."""
    shortest = min((len(matrix) for matrix in matrices if len(matrix) > 1), default=0)
    scales, groups = [], None
    for mode, matrix in enumerate(matrices):
        scale, labels = units_of(
            matrix, grouped=groups is None and len(matrix) == shortest <= _SHORT
        )
        if (creeping := creeping_units(matrix)) is not None:
            # Powers of two round nothing.
            scale, labels = np.exp2(np.round(np.log2(creeping))), None
        scales.append(np.ones(len(matrix)) if scale is None else scale)
        if labels is not None:
            ones = [np.ones(len(other), int) for other in matrices]
            groups = _spread([*ones[:mode], labels, *ones[mode + 1 :]])
    return Units(None if all(np.all(s == 1) for s in scales) else _spread(scales), groups)


def axis_scales(scale: Array, sizes: Sequence[int]) -> list[Array] | None:
    """One vector per axis whose outer product is a multiple of `scale`, if there are such."""
    strides = np.cumprod([1, *sizes[:-1]])
    vectors = [scale[: size * stride : stride] / scale[0] for size, stride in zip(sizes, strides)]
    return vectors if np.allclose(_spread(vectors) * scale[0], scale, 1e-9, 0) else None
