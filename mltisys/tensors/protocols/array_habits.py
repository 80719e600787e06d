"""What lets a tensor stand where NumPy code expects its paired array."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from mltisys._checks import Array, Shape, is_scalar
from mltisys._options import fits
from mltisys.tensors.protocols.indexing import indexed

#: A tensor with up to this many entries prints them.
PRINTED = 400

_ENTRYWISE = frozenset(
    "all any argmax argmin astype copy flatten imag item max mean min nonzero ravel real "  # noqa: SIM905
    "reshape round squeeze sum tolist".split()
)
#: These mean something else for a paired array of more than two axes than for its operator.
_OF_MATRICES = frozenset(("trace", "transpose"))
#: NumPy's functions that keep a tensor a tensor, by the names of their operators.
_OPERATORS = {
    np.matmul: "matmul",
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
    np.equal: "eq",
    np.not_equal: "ne",
}
UNFOLD = "for arithmetic entry by entry, take the matrix with .unfold()"


class _Equal(np.ndarray):
    """Entrywise equality. As a condition it means all entries, so that ``in`` works on lists."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Unequal(_Equal):
    def __bool__(self) -> bool:
        return bool(np.asarray(self).any())


class _Deferred:
    """A comparison of large tensors. As a condition it asks whether they are the same object."""

    def __init__(self, first: Any, second: Any, equal: bool) -> None:
        self.operands, self.equal = (first, second), equal

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return (np.equal if self.equal else np.not_equal)(*map(np.asarray, self.operands))

    def __bool__(self) -> bool:
        first, second = self.operands
        if isinstance(second, ArrayHabits):
            return (first is second) == self.equal
        return bool(self.all() if self.equal else self.any())

    def all(self, *args: Any, **options: Any) -> Any:
        return np.asarray(self).all(*args, **options)

    def any(self, *args: Any, **options: Any) -> Any:
        return np.asarray(self).any(*args, **options)


class ArrayHabits:
    """Indexing, comparison, printing and NumPy's functions, all on the paired array."""

    if TYPE_CHECKING:

        @property
        def shape(self) -> Shape: ...
        def unfold(self) -> Array: ...
        def __matmul__(self, other: Any) -> Any: ...

    else:
        # Hidden from type checkers, which would otherwise accept any attribute.
        def __getattr__(self, name: str) -> Any:
            if name in _ENTRYWISE or (name in _OF_MATRICES and self.ndim == 2):
                return getattr(np.asarray(self), name)
            hint = "; .unfold() gives its matrix as an array" * hasattr(np.ndarray, name)
            raise AttributeError(f"a PairedTensor has no attribute {name!r}{hint}")

    @property
    def ndim(self) -> int:
        """The number of axes of the paired array: 2 for a matrix."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def dot(self, other: Any) -> Any:
        """``self @ other``, or the multiple for a number."""
        return operator.mul(self, other) if is_scalar(other) else self @ other

    def __getitem__(self, key: Any) -> Any:
        return indexed(self, key)  # type: ignore[arg-type]

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise TypeError("a PairedTensor is immutable; change the array that .unfold() gives")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        return True

    def __str__(self) -> str:
        if self.size > PRINTED:
            return repr(self)
        return str(self.unfold()) if self.ndim == 2 else f"{self!r}, unfolded:\n{self.unfold()}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _number(self) -> Any:
        if self.size != 1:
            raise TypeError(f"a tensor of shape {self.shape} is not one number; see .unfold()")
        return self.unfold().item()

    def __float__(self) -> float:
        return float(self._number())

    def __complex__(self) -> complex:
        return complex(self._number())

    def __format__(self, spec: str) -> str:
        return format(self._number(), spec) if spec else str(self)

    def __abs__(self) -> Array:
        return np.abs(np.asarray(self))

    def __pos__(self) -> Self:
        return self

    def __pow__(self, other: Any) -> Any:
        if self.size == 1 and is_scalar(other):
            return np.asarray(self) ** other
        raise TypeError(f"** is ambiguous for a tensor: use @ for its powers, and {UNFOLD}")

    def __rtruediv__(self, other: Any) -> Any:
        if self.size == 1:
            return other / np.asarray(self)
        raise TypeError(f"cannot divide by a tensor: use mlti.linalg.solve, and {UNFOLD}")

    def _compared(self, other: Any, equal: bool) -> Any:
        if not (is_scalar(other) or isinstance(other, list | tuple | np.ndarray | ArrayHabits)):
            return NotImplemented
        if isinstance(other, ArrayHabits) and other.shape != self.shape:
            return not equal
        if self.size > 10**6 or not fits(self.shape, complex):
            return _Deferred(self, other, equal)
        try:
            same = np.equal(np.asarray(self), np.asarray(other))
        except (TypeError, ValueError):
            return not equal
        return same.view(_Equal) if equal else (~same).view(_Unequal)

    def __eq__(self, other: object) -> Any:
        return self._compared(other, equal=True)

    def __ne__(self, other: object) -> Any:
        return self._compared(other, equal=False)

    __hash__ = object.__hash__

    def __lt__(self, other: Any) -> Array:
        return np.less(np.asarray(self), other)

    def __le__(self, other: Any) -> Array:
        return np.less_equal(np.asarray(self), other)

    def __gt__(self, other: Any) -> Array:
        return np.greater(np.asarray(self), other)

    def __ge__(self, other: Any) -> Array:
        return np.greater_equal(np.asarray(self), other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, ArrayHabits) for target in options.get("out", ())):
            self[...] = None
        if method == "__call__" and (name := _OPERATORS.get(ufunc)):
            first, second = inputs
            if isinstance(first, ArrayHabits):
                result = getattr(first, f"__{name}__")(second)
            else:
                result = getattr(second, f"__{'r' * (name not in ('eq', 'ne'))}{name}__")(first)
            if result is NotImplemented or not options:
                return result
            # ``array += tensor`` means what ``array + tensor`` does.
            return np.positive(np.asarray(result), **options)
        arrays = (np.asarray(x) if isinstance(x, ArrayHabits) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)
