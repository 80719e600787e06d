"""`separable`: fields that are given by one vector per axis, and never expanded."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, Shape, as_array, as_scalar, as_shape, is_scalar
from mltisys.errors import ShapeError
from mltisys.tensors.factored import Factored, separable_columns, summed
from mltisys.tensors.labels import NamedShape, is_labelled, require_same_labels, shape_of
from mltisys.tensors.shapes import same_shape, trim


@dataclass(frozen=True, eq=False, repr=False)
class SeparableField:
    """A field kept as factors, as `separable` makes it.

    Sums and multiples stay factored, and so does ``A @ field`` where A allows it. Indexing
    computes only the entries that are asked for, and ``np.asarray`` all of them.

    Attributes
    ----------
    shape : tuple of int

    Examples
    --------
    >>> field = mlti.separable([1, 2], [1, 10, 100])
    >>> (field + 2 * field)[1].round(10)
    array([  6.,  60., 600.])
    """

    shape: Shape
    _columns: Factored

    __array_ufunc__: ClassVar[None] = None

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or complex128."""
        return np.dtype(complex if self._columns.is_complex else float)

    def sum(self) -> Any:
        """The sum of all entries."""
        return separable(*map(np.ones, self.shape))._columns.gram(self._columns).item()

    def conj(self) -> SeparableField:
        """The complex conjugate."""
        return SeparableField(self.shape, self._columns.conj())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a separable field cannot become an array without a copy")
        return np.asarray(self._columns.expanded().reshape(self.shape, order="F"), dtype)

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(k, int | np.integer | slice) for k in key) or len(key) > self.ndim:
            return np.asarray(self)[key]
        return self._columns.entries((*key, *[slice(None)] * (self.ndim - len(key))))[..., 0][()]

    def __add__(self, other: Any) -> Any:
        if is_scalar(other):
            other = separable(*map(np.ones, self.shape)) * other
        if not isinstance(other, SeparableField):
            return np.asarray(self) + other
        columns = [self._columns, fitted(other, "the other term", self.shape)]
        return SeparableField(self.shape, summed(columns))

    __radd__ = __add__

    def __mul__(self, other: Any) -> Any:
        if not is_scalar(other):
            return np.asarray(self) * np.asarray(other)
        return SeparableField(
            self.shape, self._columns.times(np.array([[as_scalar(other, "the factor")]]))
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __repr__(self) -> str:
        return f"<SeparableField {self.shape}, {self.dtype}, ranks {self._columns.ranks}>"


def fitted(field: SeparableField, name: str, shape: Shape) -> Factored:
    """The factors of an argument that must have this `shape` and its labels."""
    if not (same_shape(field.shape, shape) or trim(shape) == (field.size,)):
        raise ShapeError(f"{name} must have shape {shape}, got shape {field.shape}")
    require_same_labels(field.shape, shape, name)
    return field._columns


def separable(*vectors: ArrayLike) -> SeparableField:
    """Make the field ``v1[i] * v2[j] * ...`` from one vector per axis, without expanding it.

    It is accepted wherever a field is. With a Kronecker sum for A, a whole design then costs what
    its axes do, however many states there are.

    Parameters
    ----------
    *vectors : array_like
        One-dimensional. If all are `DataArray`s, the field has their labels.

    See Also
    --------
    from_columns, outer

    Examples
    --------
    >>> x = np.linspace(0, 1, 10_000)
    >>> heater = mlti.separable(np.exp(-x), x < 0.5, 1 - x)
    >>> mlti.from_columns([heater, 2 * heater])
    <PairedTensor (10000, 10000, 10000) <- (2,), float64, Tucker train, low rank (2)>
    """
    if not vectors:
        raise ShapeError("separable needs one vector per axis, and got none")
    factors = [as_array(vector, f"vector {k}") for k, vector in enumerate(vectors)]
    for k, factor in enumerate(factors):
        if factor.ndim != 1 or not factor.size:
            raise ShapeError(
                f"vector {k} must be one-dimensional and not empty, got shape {factor.shape}"
            )
    shape = as_shape([len(factor) for factor in factors], "the field")
    if len(own := [shape_of(v, v.dims) for v in vectors if is_labelled(v)]) == len(factors):
        shape = NamedShape(shape, [s.names[0] for s in own], [s.coords[0] for s in own], True)
    return SeparableField(shape, separable_columns([factor[:, None] for factor in factors]))
