"""Shapes that remember their modes' labels, and `DataArray` arguments matched against them.

A shape is passed on by every operation, so a tensor that came from labelled arrays or from a
labelled system can tell a transposed field from a right one, even on a square grid.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, Self, TypeGuard

import numpy as np
import xarray as xr

from mltisys._checks import Array, Shape, as_array
from mltisys.errors import ShapeError, abridged

#: Marks the column modes of a labelled operator or response.
COLUMN = "_in"


class NamedShape(tuple[int, ...]):
    """A shape with a name, and perhaps coordinates, for each mode.

    Labels that were read from data are `binding`. Those of a system are not: its tensors may be
    reused under other labels.
    """

    names: tuple[str, ...]
    coords: tuple[Array | None, ...]
    binding: bool

    def __new__(
        cls,
        sizes: Shape,
        names: Sequence[str] = (),
        coords: Sequence[Any] = (),
        binding: bool = False,
    ) -> Self:
        shape = super().__new__(cls, sizes)
        shape.names, shape.coords, shape.binding = tuple(names), tuple(coords), binding
        return shape

    def as_columns(self) -> "NamedShape":
        return NamedShape(self, [name + COLUMN for name in self.names], self.coords)


def unused(name: str, taken: Collection[Any], suffix: str = "_") -> str:
    """`name`, with as many times the `suffix` as make it none of those that are `taken`."""
    while name in taken:
        name += suffix
    return name


def is_labelled(value: Any) -> TypeGuard[xr.DataArray]:
    """Whether `value` has dimensions to be matched by name."""
    return isinstance(value, xr.DataArray) and value.ndim > 0


def shape_of(value: xr.DataArray, dims: Sequence[Any], suffix: str = "") -> NamedShape:
    """The shape that some dimensions of an array make, with `suffix` taken off their names."""
    coords = [np.array(value[dim].values) if dim in value.coords else None for dim in dims]
    names = [str(dim).removesuffix(suffix) for dim in dims]
    return NamedShape(tuple(value.sizes[dim] for dim in dims) or (1,), names, coords, binding=True)


def same_coordinates(first: Array, second: Array) -> bool:
    """Whether coordinates are equal; numbers may differ by a tiny part of their spacing."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf" and first.size:
        rounding = max(
            [1e-14, *(np.finfo(c.dtype).eps for c in (first, second) if c.dtype.kind == "f")]
        )
        first, second = first.astype(float), second.astype(float)
        spacing = np.diff(np.sort(first)).min() if first.size > 1 else abs(first[0])
        # Coordinates that were computed in single precision carry the error of the largest.
        allowed = min(2 * rounding * np.abs(first).max(), 0.01 * spacing) + 1e-9 * spacing
        return bool(np.all(np.abs(first - second) <= allowed + 1e-14 * np.abs(first)))
    if {first.dtype.kind, second.dtype.kind} == {"O", "U"}:
        first, second = first.astype(str), second.astype(str)
    return first.tolist() == second.tolist()


def is_shuffle(first: Array | None, second: Array | None) -> bool:
    """Whether two sets of coordinates are the same but for their order."""
    if first is None or second is None or same_coordinates(first, second):
        return False
    return same_coordinates(np.sort(first), np.sort(second))


def require_same_labels(got: Shape, wanted: Shape | None, name: str) -> None:
    """Raise if two shapes that meet by position have labels which say that they should not."""
    if not (isinstance(got, NamedShape) and isinstance(wanted, NamedShape)):
        return
    binding = got.binding or wanted.binding
    for mode, (dim, own) in enumerate(zip(got.names, got.coords)):
        if dim in wanted.names:
            other = wanted.coords[place := wanted.names.index(dim)]
            differ = own is not None and other is not None and not same_coordinates(own, other)
            wrong = place != mode or is_shuffle(own, other) or (differ and binding)
        else:
            wrong = binding and got[mode] > 1 and len(got) == len(wanted)
        if wrong:
            raise ShapeError(
                f"{name} has the modes {got.names} where {wanted.names} are expected, and the "
                f"name, position or coordinates of {dim!r} differ; rename, transpose or reindex "
                "the arrays that it was made from"
            )


def named(shape: Shape, *others: Shape) -> Shape:
    """`shape`, with the labels of the first of `others` that has any if it has none itself."""
    return next((s for s in (shape, *others) if isinstance(s, NamedShape) and s == shape), shape)


def data_array(data: Any, axes: Sequence[Any], name: str | None = None) -> xr.DataArray:
    """Label `data` with the names and the coordinates of the modes of all `axes`."""
    dims = [dim for modes in axes for dim in modes.names]
    coords = {n: c for modes in axes for n, c in zip(modes.names, modes.coords) if c is not None}
    return xr.DataArray(xr.Variable(dims, data), coords, name=name)


def like(values: Array, shape: Shape, operand: Any) -> Any:
    """Fold a result, and label it if it has labels and so had the `operand` that it came from."""
    array = values.reshape(shape, order="F")
    has_labels = is_labelled(operand) and isinstance(shape, NamedShape) and shape.names
    return data_array(array, [shape]) if has_labels else array


def is_operator(value: Any) -> bool:
    """Whether `value` is a labelled array with column dimensions."""
    return is_labelled(value) and any(str(dim).endswith(COLUMN) for dim in value.dims)


def _order(given: Array, wanted: Array | None, name: str, dim: str) -> Array | None:
    """The positions in `given` of the `wanted` coordinates; None to leave the axis as it is."""
    if wanted is None:
        counts = given.dtype.kind in "iu" and np.array_equal(np.sort(given), np.arange(len(given)))
        return np.argsort(given) if counts else None
    if object in (given.dtype, wanted.dtype):
        given, wanted = (c.astype(str) if c.dtype == object else c for c in (given, wanted))
    order = np.argsort(given)[np.argsort(np.argsort(wanted))]
    if not same_coordinates(wanted, given[order]):
        raise ShapeError(
            f"the coordinates of {name} along {dim!r} must be {abridged(wanted)}, got "
            f"{abridged(given)}; select or interpolate it onto them first"
        )
    return order


def aligned(value: xr.DataArray, name: str, axes: Sequence[NamedShape]) -> Array:
    """The values, with one axis per entry of `axes`, each an unfolded tensor."""
    modes = [mode for shape in axes for mode in zip(shape.names, shape, shape.coords)]
    dims = [dim for dim, _, _ in modes]
    # A mode of size 1 cannot be mixed up with another, so it may be left out.
    value = value.expand_dims([d for d, size, _ in modes if size == 1 and d not in value.dims])
    if len(value.dims) != len(dims) or set(value.dims) != set(dims):
        remedy = "rename it, or pass .values to match by position"
        if set(value.dims) < set(dims):
            remedy = "add the others with expand_dims, or for a weight per entry use mlti.diag"
        raise ShapeError(
            f"{name} must have the dimensions {tuple(dims)}, in any order, got {value.dims}; a "
            f"DataArray is matched by name, so {remedy}"
        )
    array = as_array(value.transpose(*dims).values, name)
    for position, (dim, size, coords) in enumerate(modes):
        if value.sizes[dim] != size:
            raise ShapeError(f"{name} must have size {size} along {dim!r}, got {value.sizes[dim]}")
        order = _order(value[dim].values, coords, name, dim) if dim in value.coords else None
        if order is not None:
            array = array.take(order, axis=position)
    return array.reshape([math.prod(shape) for shape in axes], order="F")


def sides_of(
    value: xr.DataArray, name: str, rows: Shape | None = None, cols: Shape | None = None
) -> tuple[NamedShape, NamedShape]:
    """The row and column modes of a labelled operator; a side that is named already stays."""
    dims = [str(dim) for dim in value.dims]
    if isinstance(rows, NamedShape):
        if not isinstance(cols, NamedShape):
            cols = shape_of(value, [dim for dim in dims if dim not in rows.names], COLUMN)
    elif isinstance(cols, NamedShape):
        taken = {dim + COLUMN if dim + COLUMN in dims else dim for dim in cols.names}
        rows = shape_of(value, [dim for dim in dims if dim not in taken])
    else:
        columns = [dim for dim in dims if dim.endswith(COLUMN)]
        if not columns and len(dims) > 2:
            raise ShapeError(
                f"the column dimensions of {name} must end in {COLUMN!r}, got {value.dims}; rename "
                "them, or pass .values to read the array in paired layout"
            )
        columns = columns or dims[1:]
        rows = shape_of(value, [dim for dim in dims if dim not in columns])
        cols = shape_of(value, columns, COLUMN)
        square = set(cols.names) == set(rows.names)
        if square and all(value.sizes[dim] == value.sizes[dim + COLUMN] for dim in rows.names):
            cols = rows
    return rows, cols


def labelled_matrix(value: xr.DataArray, name: str, rows: NamedShape, cols: NamedShape) -> Array:
    """The unfolding of a labelled operator. Column modes need their suffix only if ambiguous."""
    bare = [dim for dim in cols.names if dim in value.dims and dim not in rows.names]
    value = value.rename({dim: dim + COLUMN for dim in bare if dim + COLUMN not in value.dims})
    return aligned(value, name, [rows, cols.as_columns()])
