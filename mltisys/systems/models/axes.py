"""The axes of a grid: their spacings, labels and boundaries, and the stencil along one."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array, as_real_vector, as_scalar, is_scalar
from mltisys.errors import ShapeError
from mltisys.tensors.labels import NamedShape, is_labelled, shape_of

#: The condition at one end of an axis: its name, or a Robin coefficient.
Edge: TypeAlias = str | complex
#: One condition for all ends, or for each axis one condition or a pair.
Boundary: TypeAlias = Edge | Sequence[Edge | Sequence[Edge]]

_NAMES = ("dirichlet", "neumann", "periodic")


def spacings_of(axis: Any, name: str) -> Array:
    """The distances between neighbours, made equal if they differ by rounding alone."""
    points = as_real_vector(axis, name)
    if len(points) < 2:
        raise ShapeError(
            f"{name} must hold at least two coordinates, got {len(points)}; give an array for each "
            "axis, such as np.linspace(0, 1, m + 2)[1:-1]"
        )
    gaps = np.diff(points) * np.sign(points[1] - points[0])
    if (gaps <= 0).any():
        at = int(np.argmax(gaps <= 0))
        raise ValueError(
            f"{name} must be strictly ascending or descending, but {points[at]} is followed by "
            f"{points[at + 1]} at index {at + 1}"
        )
    eps = np.finfo(np.float32).eps if np.asarray(axis).dtype == np.float32 else EPS
    mean = abs(points[-1] - points[0]) / len(gaps)
    even = np.ptp(gaps) <= min(8 * float(eps) * np.abs(points).max(), 0.01 * mean)
    return np.full(len(gaps), mean) if even else gaps


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _edge(value: Any) -> Edge:
    if isinstance(value, str) and value in _NAMES:
        return value
    if isinstance(value, str | bool | np.bool_) or not is_scalar(value):
        raise ValueError(
            f"a boundary must be {', '.join(map(repr, _NAMES))} or a Robin coefficient, and "
            f"several go in a list; got {value!r}"
        )
    return as_scalar(value, "a Robin coefficient in boundary")


def ends_of(boundary: Any, count: int) -> list[list[Edge]]:
    """The conditions at the first and the last point of each axis."""
    entries = boundary if _is_list(boundary) else [boundary] * count
    if count == 1 and len(entries) == 2:
        entries = [entries]
    if len(entries) != count:
        raise ShapeError(
            f"boundary must be one condition, or one entry for each of the {count} axes, got "
            f"{len(entries)} entries; write the two ends of an axis as a pair"
        )
    result = []
    for mode, entry in enumerate(entries):
        pair = entry if _is_list(entry) else (entry, entry)
        if len(pair) != 2:
            raise ShapeError(f"the boundary of axis {mode} must have two ends, got {len(pair)}")
        result.append([_edge(end) for end in pair])
        if result[-1].count("periodic") == 1:
            raise ValueError(f"axis {mode} must be periodic at both ends or neither, got {entry!r}")
    return result


def chain(lower: Array, upper: Array, leaks: Sequence[complex] | None) -> Any:
    """The sparse matrix of cells that exchange with their neighbours at these rates.

    The first of `lower` and the last of `upper` lead outside, and count by their share in `leaks`.
    Without `leaks` the two ends are joined.
    """
    total = lower + upper
    # The smaller one takes the rounding of the sum, so that a row adds up to exactly zero.
    leans_up = np.abs(upper) > np.abs(lower)
    lower, upper = np.where(leans_up, (total - upper, upper), (lower, total - lower))
    index = np.arange(len(total))
    if leaks is not None:
        first, last = leaks[0] * lower[0] + upper[0], lower[-1] + leaks[1] * upper[-1]
        total = np.r_[first, total[1:-1], last]
        lower[0] = upper[-1] = 0
    columns = np.r_[np.roll(index, 1), index, np.roll(index, -1)]
    matrix = sparse.csr_array((np.r_[lower, -total, upper], (np.tile(index, 3), columns)))
    matrix.eliminate_zeros()
    return matrix


def labels_of(axes: Sequence[Any]) -> NamedShape | None:
    if not all(map(is_labelled, axes)):
        return None
    shapes = [shape_of(axis, axis.dims) for axis in axes]
    names = [shape.names[0] for shape in shapes]
    if len(set(names)) < len(names):
        raise ValueError(f"the axes must have distinct dimensions, got {names}; rename them")
    coords = [np.array(a) if s.coords[0] is None else s.coords[0] for a, s in zip(axes, shapes)]
    return NamedShape(tuple(map(len, axes)), names, coords, binding=True)
