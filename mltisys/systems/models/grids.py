"""Differential operators on grids, from their coordinates."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import EPS, Array, as_array, as_real_vector, as_scalar, is_scalar
from mltisys.errors import ShapeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import kron_sum
from mltisys.tensors.labels import NamedShape, is_labelled, shape_of

#: The condition at one end of an axis: its name, or a Robin coefficient.
Edge: TypeAlias = str | complex
#: One condition for all ends, or for each axis one condition or a pair.
Boundary: TypeAlias = Edge | Sequence[Edge | Sequence[Edge]]

_NAMES = ("dirichlet", "neumann", "periodic")


def laplacian(
    *axes: ArrayLike, boundary: Boundary = "dirichlet", coefficient: ArrayLike = 1
) -> PairedTensor:
    """Make the Laplacian on a grid, as a Kronecker sum of three-point stencils.

    The state has one entry per coordinate, and the edges lie outside them. The error is of
    second order in the spacing, if that varies smoothly. An evenly spaced axis gives an exactly
    symmetric factor, which is circulant if the axis is periodic.

    Parameters
    ----------
    *axes : array_like
        The coordinates along each mode, at least two, ascending or descending. If all are
        `DataArray` objects, they label the result.
    boundary : str, number or sequence
        One condition for every edge, or one entry per axis: a condition, or a pair for the
        axis's first and last coordinate. With a single axis the pair may stand alone.

        - ``"dirichlet"``: u is zero one spacing beyond the end. For the unit interval, give
          ``np.linspace(0, 1, m + 2)[1:-1]``.
        - ``"neumann"``: nothing flows through a wall half a spacing beyond the end. For the
          unit interval, give the cell centres ``(np.arange(m) + 0.5) / m``.
        - A number a: ``du/dn + a u = 0`` at that same wall, with n pointing outward.
        - ``"periodic"``: the first point follows the last, after the mean of the two end
          spacings. For period 1, give ``np.linspace(0, 1, m, endpoint=False)``.
    coefficient : number or sequence of numbers
        Multiplies the second derivative: a diffusivity, or one for each axis.

    Examples
    --------
    >>> mlti.laplacian([0, 1, 2], boundary=("dirichlet", "neumann")).unfold()
    array([[-2.,  1.,  0.],
           [ 1., -2.,  1.],
           [ 0.,  1., -1.]])
    >>> x, angle = np.linspace(0, 1, 32)[1:-1], np.linspace(0, 2 * np.pi, 40, endpoint=False)
    >>> mlti.laplacian(x, angle, boundary=["dirichlet", "periodic"], coefficient=0.05)
    <PairedTensor (30, 40) <- (30, 40), float64, Kronecker sum>
    """
    if not axes:
        raise ShapeError("laplacian needs the coordinates of at least one axis")
    spacings = [_spacings(axis, f"axis {mode}") for mode, axis in enumerate(axes)]
    weights = as_array(coefficient, "coefficient")
    if weights.shape not in ((), (len(axes),)):
        raise ShapeError(
            f"coefficient must be one number, or one for each of the {len(axes)} axes, got shape "
            f"{weights.shape}. A diffusivity k that varies in space belongs between the two "
            "derivatives, as in div(k grad u): assemble that as a sparse matrix, and use mlti.fold"
        )
    modes = zip(spacings, _ends(boundary, len(axes)), np.broadcast_to(weights, len(axes)))
    result = kron_sum(*(_stencil(*mode, f"axis {n}") for n, mode in enumerate(modes)))
    shape = _labels(axes)
    return result if shape is None else result._reshaped(shape, shape)


def _spacings(axis: Any, name: str) -> Array:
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


def _ends(boundary: Any, count: int) -> list[list[Edge]]:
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


def _leak(edge: Edge, gap: float, name: str) -> complex:
    """The flux through an edge, as a part of what a zero one spacing away would draw."""
    if isinstance(edge, str):
        return float(edge == "dirichlet")
    if (edge * gap).real <= -2:
        raise ValueError(
            f"the Robin coefficient of {name} must be above -2 / spacing = {-2 / gap:.6g}, got "
            f"{edge}; refine the grid at that end"
        )
    return edge * gap / (1 + edge * gap / 2)


def _stencil(gaps: Array, ends: list[Edge], weight: complex, name: str) -> Any:
    """The balance of fluxes over each point's cell, as a sparse matrix."""
    periodic = ends[0] == "periodic"
    outer = [(gaps[0] + gaps[-1]) / 2] * 2 if periodic else [gaps[0], gaps[-1]]
    before, after = np.r_[outer[0], gaps], np.r_[gaps, outer[1]]
    width = (before + after) / 2
    with np.errstate(all="ignore"):
        lower, upper = weight / (before * width), weight / (after * width)
        total = lower + upper
    if not np.isfinite(total).all() or (weight and not total.all()):
        raise ValueError(f"coefficient / spacing^2 is out of range along {name}; change its unit")
    # The smaller one takes the rounding of the sum, so that a row adds up to exactly zero.
    wider = before > after
    lower, upper = np.where(wider, total - upper, lower), np.where(wider, upper, total - lower)
    index = np.arange(len(width))
    if not periodic:
        first, last = (_leak(edge, gap, name) for edge, gap in zip(ends, outer))
        total = np.r_[first * lower[0] + upper[0], total[1:-1], lower[-1] + last * upper[-1]]
        lower[0] = upper[-1] = 0
    columns = np.r_[np.roll(index, 1), index, np.roll(index, -1)]
    matrix = sparse.csr_array((np.r_[lower, -total, upper], (np.tile(index, 3), columns)))
    matrix.eliminate_zeros()
    return matrix


def _labels(axes: Sequence[Any]) -> NamedShape | None:
    if not all(map(is_labelled, axes)):
        return None
    shapes = [shape_of(axis, axis.dims) for axis in axes]
    names = [shape.names[0] for shape in shapes]
    if len(set(names)) < len(names):
        raise ValueError(f"the axes must have distinct dimensions, got {names}; rename them")
    coords = [np.array(a) if s.coords[0] is None else s.coords[0] for a, s in zip(axes, shapes)]
    return NamedShape(tuple(map(len, axes)), names, coords, binding=True)
