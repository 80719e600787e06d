"""Matching `DataArray` arguments to modes, by name and coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_array, as_scalar, is_scalar
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.modes import COLUMN, Modes, declared_modes, same_coordinates
from mltisys.tensors.arguments import as_operator, as_state
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.dense import dense


def is_labelled(value: Any) -> bool:
    """Whether `value` has dimensions to be matched by name."""
    return isinstance(value, xr.DataArray) and value.ndim > 0


def _order(given: Array, wanted: Array | None, name: str, dim: str) -> Array | None:
    """The positions in `given` of the `wanted` coordinates; None to leave the axis as it is."""
    if wanted is None:
        counts = given.dtype.kind in "iu" and np.array_equal(np.sort(given), np.arange(len(given)))
        return np.argsort(given) if counts else None
    if given.dtype == object:
        given = given.astype(str)
    order = np.argsort(given)[np.argsort(np.argsort(wanted))]
    if not same_coordinates(wanted, given[order]):
        with np.printoptions(threshold=6):
            raise ShapeError(
                f"the coordinates of {name} along {dim!r} must be {wanted}, got {given}; "
                "select or interpolate it onto them first"
            )
    return order


def aligned(value: xr.DataArray, name: str, axes: Sequence[Modes]) -> Array:
    """The values, with one axis per entry of `axes`, each an unfolded tensor."""
    modes = [mode for group in axes for mode in zip(group.names, group.shape, group.coords)]
    dims = [dim for dim, _, _ in modes]
    # A mode of size 1 cannot be mixed up with another, so it may be left out.
    value = value.expand_dims([d for d, size, _ in modes if size == 1 and d not in value.dims])
    if len(value.dims) != len(dims) or set(value.dims) != set(dims):
        raise ShapeError(
            f"{name} must have the dimensions {tuple(dims)}, in any order, got {value.dims}; a "
            "DataArray is matched by name, so rename it, or pass .values to match by position"
        )
    array = as_array(value.transpose(*dims).values, name)
    for position, (dim, size, coords) in enumerate(modes):
        if value.sizes[dim] != size:
            raise ShapeError(f"{name} must have size {size} along {dim!r}, got {value.sizes[dim]}")
        if (
            dim in value.coords
            and (order := _order(value[dim].values, coords, name, dim)) is not None
        ):
            array = array.take(order, axis=position)
    return array.reshape([group.size for group in axes], order="F")


def read_signal(value: Any, name: str, modes: Modes) -> Array:
    """Read one state or input as a flat vector; a number fills it."""
    if is_scalar(value):
        require_fit(modes.shape, float, name)
        return np.full(modes.size, as_scalar(value, name))
    return (
        aligned(value, name, [modes]) if is_labelled(value) else as_state(value, name, modes.shape)
    )


def _check_fields(tensor: PairedTensor, name: str, sides: Sequence[Modes]) -> None:
    """Fields are stacked by position, so their labels must already be in the system's order."""
    labels = getattr(tensor, "_field_labels", ())
    if not labels or any(side.is_default("state") for side in sides):
        return
    for side in sides:
        if side.names == tuple(dim for dim, _ in labels) and all(
            given is None or own is None or same_coordinates(own, given)
            for (_, given), own in zip(labels, side.coords)
        ):
            return
    raise ShapeError(
        f"{name} was made from fields with the dimensions {tuple(dim for dim, _ in labels)}, whose "
        f"order or coordinates differ from the system's ({' and '.join(map(str, sides))}); "
        "transpose or reindex the fields first"
    )


def read_operator(value: Any, name: str, rows: Modes, cols: Modes) -> PairedTensor:
    """Read an operator between labelled spaces. Column modes need their suffix if ambiguous."""
    if not is_labelled(value):
        tensor = as_operator(value, name, rows.shape, cols.shape)
        _check_fields(tensor, name, (rows, cols))
        return tensor
    bare = [n for n in cols.names if n in value.dims and n not in rows.names]
    value = value.rename({n: n + COLUMN for n in bare if n + COLUMN not in value.dims})
    return dense(aligned(value, name, [rows, cols.as_columns()]), rows.shape, cols.shape)


def modes_of(value: Any, role: str, columns: bool, other: Modes | None = None) -> Modes | None:
    """The row or column modes that a labelled operator declares, given its `other` side."""
    if not is_labelled(value):
        return None
    dims = [str(dim) for dim in value.dims]
    if other is None:
        own = [dim for dim in dims if dim.endswith(COLUMN) == columns]
    elif columns:
        own = [dim for dim in dims if dim not in other.names]
    else:
        taken = {name + COLUMN if name + COLUMN in dims else name for name in other.names}
        own = [dim for dim in dims if dim not in taken]
    spec = {
        dim.removesuffix(COLUMN) if columns else dim: value[dim].values
        if dim in value.coords
        else value.sizes[dim]
        for dim in own
    }
    return declared_modes(spec or 1, role)
