"""The mesh on which a finite-element field is drawn."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_array
from mltisys.errors import ShapeError


class Mesh(NamedTuple):
    """The mode that lists the nodes, a row of coordinates for each, and in 2-D the triangles."""

    mode: Any
    points: Array
    triangulation: Any


def _read_triangles(triangles: Any, count: int) -> Array:
    corners = as_array(triangles, "triangles")
    if corners.ndim != 2 or 3 not in corners.shape or not corners.size:
        raise ShapeError(f"triangles must have three nodes each, got shape {corners.shape}")
    if not np.isin(corners, np.arange(count)).all():
        raise ValueError(
            f"triangles must hold node numbers from 0 to {count - 1}. If boundary nodes were "
            "eliminated, give all points and label the state with the numbers of the rest"
        )
    return (corners if corners.shape[1] == 3 else corners.T).real.astype(int)


def with_fixed_nodes(array: xr.DataArray, points: Any) -> xr.DataArray:
    """Zeros at the nodes that were eliminated, if a mode's coordinates number the other nodes."""
    count = 0 if points is None else max(as_array(points, "points").shape, default=0)
    if count in array.shape[:-1] or array.ndim < 2:
        return array
    mode = max(array.dims[:-1], key=array.sizes.__getitem__)
    nodes = array[mode].values
    is_numbered = mode in array.coords and nodes.dtype.kind in "iu"
    if not (is_numbered and np.isin(nodes, np.arange(count)).all()):
        return array
    return array.reindex({mode: np.arange(count)}, fill_value=0)


def read_mesh(points: Any, triangles: Any, array: xr.DataArray) -> Mesh | None:
    """Match `points` to a mode of `array`. Nodes and triangles may be rows or columns."""
    from matplotlib.tri import Triangulation

    if points is None:
        if triangles is not None:
            raise ValueError("triangles needs points, the coordinates of the nodes")
        return None
    given = as_array(points, "points")
    places = given[:, None] if given.ndim == 1 else given
    if places.ndim == 2 and places.shape[1] > 2:
        places = places.T
    if places.ndim != 2 or places.shape[1] not in (1, 2) or np.iscomplexobj(places):
        raise ShapeError(
            f"points must hold one or two real coordinates per node, got shape {given.shape}"
        )
    sizes = {dim: array.sizes[dim] for dim in array.dims[:-1]}
    if (mode := next((dim for dim in sizes if sizes[dim] == len(places)), None)) is None:
        raise ShapeError(f"points has {len(places)} nodes, but the field's modes are {sizes}")
    if places.shape[1] == 1:
        if triangles is not None:
            raise ValueError("triangles needs points with two coordinates, got one")
        return Mesh(mode, places, None)
    corners = None if triangles is None else _read_triangles(triangles, len(places))
    try:
        return Mesh(mode, places, Triangulation(places[:, 0], places[:, 1], corners))
    except (RuntimeError, ValueError):
        raise ValueError("points span no area; for a line give one coordinate each") from None
