"""Names for what the public functions accept, so that signatures read well."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from mltisys.tensors.base import PairedTensor


class SparseLike(Protocol):
    """A SciPy sparse array or matrix."""

    def tocsr(self) -> Any: ...


#: An operator: a tensor, a paired array, a dense or sparse unfolding, a `DataArray` with column
#: dimensions, or a scalar that stands for that multiple of the identity.
TensorLike: TypeAlias = PairedTensor | SparseLike | ArrayLike
#: A state or a signal: an array of its shape, its flat unfolding, a `DataArray` or a
#: separable field.
FieldLike: TypeAlias = ArrayLike
