"""A history of states that stays in a basis per axis, and is computed only where it is read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mltisys._checks import Array, Shape
from mltisys.errors import TooLargeError
from mltisys.systems.modes import Modes
from mltisys.tensors.factored import Factored
from mltisys.tensors.labels import shape_of
from mltisys.tensors.separable import SeparableField, entries


class _History(BackendArray):
    """The fields `columns`, with the axes of the state first and then those of `trailing`."""

    def __init__(self, columns: Factored, trailing: Shape) -> None:
        self.columns, self.trailing = columns, trailing
        self.shape = (*map(len, columns.bases), *trailing)
        self.dtype = np.dtype(complex if columns.is_complex else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        order = len(self.columns.bases)
        numbers = np.arange(self.columns.core.shape[1]).reshape(self.trailing, order="F")
        for axis, index in reversed(list(enumerate(key[order:]))):
            numbers = numbers[(slice(None),) * axis + (index, ...)]
        chosen = self.columns._replace(core=self.columns.core[:, numbers.ravel(order="F")])
        try:
            values = entries(chosen, key[:order])
        except TooLargeError as error:
            raise TooLargeError(f"{error} Select a slice or some times with .sel first.") from None
        return values.reshape(values.shape[:-1] + numbers.shape, order="F")


def lazily_labelled(columns: Factored, axes: Sequence[Modes], name: str) -> xr.DataArray:
    """As `labelled`, where the first of `axes` is the state and the others count the columns."""
    dims = [dim for modes in axes for dim in modes.names]
    coords = {n: c for modes in axes for n, c in zip(modes.names, modes.coords) if c is not None}
    history = _History(columns, tuple(size for modes in axes[1:] for size in modes.shape))
    return xr.DataArray(xr.Variable(dims, indexing.LazilyIndexedArray(history)), coords, name=name)


def unread_field(value: Any) -> SeparableField | None:
    """The factors behind a lazy array that is one whole field, such as a final state."""
    data = getattr(getattr(value, "variable", None), "_data", None)
    if not (isinstance(data, indexing.LazilyIndexedArray) and isinstance(data.array, _History)):
        return None
    whole = all(isinstance(k, slice) and k.step in (None, 1) for k in data.key.tuple)
    if not whole or data.array.trailing or data.shape != data.array.shape:
        return None
    return SeparableField(shape_of(value, value.dims), data.array.columns)
