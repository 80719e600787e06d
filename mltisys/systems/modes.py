"""The names, sizes and coordinates of the modes of a state, an input or an output."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, Shape, as_count, as_shape, is_scalar, read_only
from mltisys.errors import ShapeError, TooLargeError
from mltisys.tensors.factored import Factored
from mltisys.tensors.labels import COLUMN, NamedShape, data_array, same_coordinates, unused
from mltisys.tensors.lazy import lazy_array
from mltisys.tensors.shapes import pad, trim

ROLES = ("state", "input", "output")
_RESERVED = ("time", "omega")


@dataclass(frozen=True, eq=False)
class Modes:
    """One name, one size and optionally one array of coordinates per mode."""

    names: tuple[str, ...]
    shape: Shape
    coords: tuple[Array | None, ...]

    @staticmethod
    def default(role: str, shape: Shape) -> Modes:
        """Modes called ``state_0``, ``state_1`` and so on, without coordinates."""
        sizes = trim(shape)
        return Modes(tuple(f"{role}_{n}" for n in range(len(sizes))), sizes, (None,) * len(sizes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def named(self) -> NamedShape:
        return NamedShape(self.shape, self.names, self.coords)

    @property
    def tensor_shape(self) -> Shape:
        """The shape for a system's tensors, which carry only labels that were given."""
        return self.shape if any(map(self.is_default, ROLES)) else self.named

    def is_default(self, role: str) -> bool:
        unnamed = self.names == Modes.default(role, self.shape).names
        return unnamed and all(coords is None for coords in self.coords)

    def as_columns(self) -> Modes:
        return replace(self, names=tuple(name + COLUMN for name in self.names))

    def labels(self) -> dict[str, Any]:
        """The mapping that makes these modes when given as ``states=``."""
        modes = zip(self.names, self.shape, self.coords)
        return {name: size if coords is None else coords.copy() for name, size, coords in modes}

    def agrees(self, mode: int, other: Modes, other_mode: int) -> bool:
        """Whether two modes have one size and, where both have coordinates, the same ones."""
        mine, theirs = self.coords[mode], other.coords[other_mode]
        if self.shape[mode] != other.shape[other_mode]:
            return False
        return mine is None or theirs is None or same_coordinates(mine, theirs)

    def __str__(self) -> str:
        return " x ".join(f"{name}: {size}" for name, size in zip(self.names, self.shape))


def _reads_as_text(entry: Any) -> bool:
    """Whether a coordinate is a string, or an interval such as ``groupby_bins`` makes."""
    return isinstance(entry, str) or hasattr(entry, "closed_left")


def _read_coordinates(value: Any, where: str) -> Array:
    coords = np.array(value)
    if coords.dtype == object and all(map(_reads_as_text, coords.flat)):
        coords = coords.astype(str)
    if coords.ndim != 1 or coords.dtype.kind not in "biufU":
        raise TypeError(
            f"{where} must be a size, or a list of numbers or of strings; got {value!r}"
        )
    if coords.dtype.kind == "f" and not np.isfinite(coords).all():
        raise ValueError(f"{where} must hold finite coordinates (no NaN or infinity)")
    if len(np.unique(coords)) < len(coords):
        raise ValueError(f"{where} must hold distinct coordinates, but some are repeated")
    return read_only(coords)


def _read_names(names: Sequence[Any], argument: str) -> tuple[str, ...]:
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"the mode names in {argument} must be non-empty strings, got {name!r}")
        if name in _RESERVED:
            raise ValueError(
                f"{argument} cannot have a mode called {name!r}: results use that axis"
            )
    if len(set(names)) < len(names):
        raise ValueError(f"the mode names in {argument} must be distinct, got {list(names)}")
    return tuple(map(str, names))


def declared_modes(spec: Any, role: str, argument: str | None = None) -> Modes | None:
    """The modes that `spec` describes in full, or None if it leaves their sizes open.

    Errors name `argument`, which by default is the plural of `role`.
    """
    argument = argument or f"{role}s"
    if spec is None or isinstance(spec, Modes):
        return spec
    if isinstance(spec, Mapping):
        if not spec:
            raise ValueError(f"{argument} must name at least one mode; a mode may have size 0")
        sizes, coords = [], []
        for name, value in spec.items():
            where = f"{argument}[{name!r}]"
            coords.append(None if is_scalar(value) else _read_coordinates(value, where))
            sizes.append(as_count(value, where) if is_scalar(value) else len(value))
        return Modes(_read_names(list(spec), argument), as_shape(sizes, argument), tuple(coords))
    if isinstance(spec, str) or (
        isinstance(spec, Sequence) and any(isinstance(s, str) for s in spec)
    ):
        return None
    return Modes.default(role, as_shape(spec, argument))


def named_modes(spec: str | Sequence[str] | None, role: str, shape: Shape) -> Modes:
    """Give the names in `spec`, or the default ones, to the modes of `shape`.

    A vector takes a name for each entry too, as python-control's signals do.
    """
    if spec is None:
        return Modes.default(role, shape)
    is_text = not isinstance(spec, str) and all(isinstance(name, str) for name in spec)
    if is_text and len(shape) == 1 and len(spec) == shape[0] > 1:
        return Modes((f"{role}_0",), shape, (_read_coordinates(spec, f"{role}s"),))
    names = _read_names([spec] if isinstance(spec, str) else spec, f"{role}s")
    if not len(trim(shape)) <= len(names) <= len(shape):
        raise ShapeError(
            f"{role}s must name each mode of the shape {trim(shape)}, got {len(names)} names. To "
            f"name the entries along a mode, give a mapping such as {{'{role}': {list(names)}}}"
        )
    return Modes(names, pad(shape, len(names)), (None,) * len(names))


def conflict(first: Modes, second: Modes) -> str | None:
    """A name in `second` that would mean something else than it does in `first`."""
    for mode, name in enumerate(second.names):
        if name in first.names and not second.agrees(mode, first, first.names.index(name)):
            return name
        if name + COLUMN in first.names or name in first.as_columns().names:
            return name
    return None


def disambiguated(modes: Modes, role: str, others: Sequence[Modes]) -> Modes:
    """Rename those of `modes` whose names mean something else in `others`."""
    while name := next(filter(None, (conflict(other, modes) for other in others)), None):
        fresh = unused(f"{name}_{role}", modes.names)
        modes = replace(modes, names=tuple(fresh if n == name else n for n in modes.names))
    return modes


def joined(parts: Sequence[Modes], role: str) -> Modes:
    """The modes of ``[x1; x2; ...]``: blocks along the last mode if possible, else flat."""
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    order = max(len(part.shape) for part in parts)
    shapes = [pad(part.shape, order) for part in parts]
    if len({shape[:-1] for shape in shapes}) > 1:
        return Modes.default(role, (sum(part.size for part in parts),))
    first, names, coords = parts[0], [], []
    for mode in range(order):
        own = {part.names[mode] if mode < len(part.names) else None for part in parts}
        name = own.pop() if len(own) == 1 else None
        if mode < order - 1:
            same = name is not None and all(first.agrees(mode, part, mode) for part in parts)
            names.append(name if same else None)
            coords.append(first.coords[mode] if same else None)
        else:
            names.append(name)
            coords.append(_concatenated(parts, mode, same_name=name is not None))
    shape = (*shapes[0][:-1], sum(shape[-1] for shape in shapes))
    final = tuple(name or f"{role}_{mode}" for mode, name in enumerate(names))
    return (
        Modes(final, shape, tuple(coords))
        if len(set(final)) == order
        else Modes.default(role, shape)
    )


def _concatenated(parts: Sequence[Modes], mode: int, same_name: bool) -> Array | None:
    pieces = [c for part in parts for c in part.coords[mode : mode + 1] if c is not None]
    textual = {piece.dtype.kind == "U" for piece in pieces}
    if len(pieces) < len(parts) or len(textual) > 1 or not (same_name or True in textual):
        return None
    coords = np.concatenate(pieces)
    return read_only(coords) if len(np.unique(coords)) == len(coords) else None


def labelled(values: Array, axes: Sequence[Modes], name: str) -> xr.DataArray:
    """Label an array that has one axis per entry of `axes`, each an unfolded tensor."""
    shape = [size for modes in axes for size in modes.shape]
    return data_array(values.reshape(shape, order="F"), axes, name)


def labelled_fields(columns: Factored, axes: Sequence[Modes], name: str) -> xr.DataArray:
    """As `labelled`, where the first of `axes` is the state and the others count the columns.

    A train on the state's own grid stays one.
    """
    if columns.grid == axes[0].shape:
        trailing = tuple(size for modes in axes[1:] for size in modes.shape)
        return data_array(lazy_array(columns, trailing), axes, name)
    try:
        return labelled(read_only(columns.expanded()), axes, name)
    except TooLargeError as error:
        remedy = "states_of and final_state_of give one part of a joint state."
        raise TooLargeError(f"{error} {remedy}") from None


def squeezed(axes: Sequence[Modes], squeeze: bool | None, siso: bool) -> list[Modes]:
    """The signal axes that a response shows, by python-control's rule."""
    drops = siso if squeeze is None else squeeze
    return [modes for modes in axes if not (drops and modes.size == 1)]


def axis(name: str, coords: Array) -> Modes:
    """One mode with these coordinates, such as time."""
    return Modes((name,), (len(coords),), (coords,))


def dataset(arrays: Mapping[str, xr.DataArray], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Gather labelled arrays, whose names must not be those of modes."""
    if clash := {dim for array in arrays.values() for dim in array.dims} & set(arrays):
        raise ValueError(f"a Dataset cannot have both a mode and a variable called {clash.pop()!r}")
    return xr.Dataset(arrays, attrs=attrs)
