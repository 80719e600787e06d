"""A history of states that stays factored, and is computed only where it is read."""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from mltisys._checks import Array, Shape, read_only
from mltisys._options import fits
from mltisys.errors import TooLargeError
from mltisys.tensors.factored import Factored
from mltisys.tensors.labels import shape_of
from mltisys.tensors.separable import SeparableField


class _History(BackendArray):
    """The fields `columns`, with the axes of the state first and then those of `trailing`."""

    def __init__(self, columns: Factored, trailing: Shape) -> None:
        self.columns, self.trailing = columns, trailing
        self.shape = (*columns.grid, *trailing)
        self.dtype = np.dtype(complex if columns.is_complex else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        values = indexing.explicit_indexing_adapter(key, self.shape, support, self._read)
        # Each reading is a new array, so an edit to it would be lost.
        return read_only(np.asarray(values))

    def __setitem__(self, key: indexing.ExplicitIndexer, value: Any) -> None:
        raise ValueError("a result is read-only; edit a .copy() of it, or of a slice that fits")

    def _read(self, key: tuple[Any, ...]) -> Array:
        order = len(self.columns.grid)
        numbers = np.arange(self.columns.core.shape[1]).reshape(self.trailing, order="F")
        for axis, index in reversed(list(enumerate(key[order:]))):
            numbers = numbers[(slice(None),) * axis + (index, ...)]
        chosen = self.columns._replace(core=self.columns.core[:, numbers.ravel(order="F")])
        try:
            values = chosen.entries(key[:order])
        except TooLargeError as error:
            raise TooLargeError(f"{error} Select a slice or some times with .sel first.") from None
        return values.reshape(values.shape[:-1] + numbers.shape, order="F")


def _copy(self: Any, memo: dict[int, Any]) -> Any:
    """A plain array, which can be edited. What is too large for one stays lazy and read-only."""
    return np.array(self.get_duck_array()) if fits(self.shape, self.dtype) else self


class _Scattered(indexing.LazilyVectorizedIndexedArray):
    """Entries of a history in any arrangement, as after a transpose."""

    __slots__ = ()
    __deepcopy__ = _copy


class _Selection(indexing.LazilyIndexedArray):
    """A history, or a part of it that is chosen axis by axis."""

    __slots__ = ()
    __deepcopy__ = _copy

    def transpose(self, order: Any) -> Any:
        return _Scattered(self.array, self.key).transpose(order)

    def _vindex_get(self, indexer: Any) -> Any:
        return _Scattered(self.array, self.key).vindex[indexer]


def lazy_array(columns: Factored, trailing: Shape) -> Any:
    """Data for xarray: a train's fields, with their columns folded to the shape `trailing`."""
    return _Selection(_History(columns, trailing))


def unread_field(value: Any) -> SeparableField | None:
    """The factors behind a lazy array that is one whole field, such as a final state."""
    data = getattr(getattr(value, "variable", None), "_data", None)
    if not (isinstance(data, indexing.LazilyIndexedArray) and isinstance(data.array, _History)):
        return None
    whole = all(isinstance(k, slice) and k.step in (None, 1) for k in data.key.tuple)
    if not whole or data.array.trailing or data.shape != data.array.shape:
        return None
    return SeparableField(shape_of(value, value.dims), data.array.columns)
