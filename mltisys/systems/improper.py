"""Factors that differentiate their input, such as an ideal PID controller."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from mltisys._checks import Array, as_scalar
from mltisys.systems.realization import Realization
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.forms.sum import add

#: The coefficients of s, s^2 and so on; in discrete time, those of z.
Polynomial = tuple[PairedTensor, ...]


class Improper(MLTISystem):
    """A proper system plus a polynomial. It has no state-space form, and serves in connections."""

    _proper: MLTISystem
    _polynomial: Polynomial

    def __init__(self, proper: MLTISystem, polynomial: Polynomial) -> None:
        vars(self).update(_proper=proper, _polynomial=polynomial, _dt=proper.dt, _name=proper.name)

    @property
    def _data(self) -> Realization:  # type: ignore[override]
        raise self._refusal("the system")

    @property
    def _parts(self) -> Any:  # type: ignore[override]
        raise self._refusal("the system")

    def _refusal(self, name: str) -> ValueError:
        excess = len(self._polynomial)
        remedy = "a delay" if self.dt else "a fast lag 1 / (Tf s + 1), as pid does if given Tf"
        return ValueError(
            f"{name} is improper, so it has no state-space form: it has {excess} more "
            f"zero{'s' * (excess > 1)} than poles. For each, multiply it by {remedy}; or use it "
            "as a factor of a product that is proper"
        )

    @property
    def ninputs(self) -> int:
        return self._proper.ninputs

    @property
    def noutputs(self) -> int:
        return self._proper.noutputs

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self._proper.dtype, *(own.dtype for own in self._polynomial))

    def poles(self, count: int | None = None) -> Array:
        """The finite poles."""
        return self._proper.poles(count)

    def __call__(self, s: complex) -> PairedTensor:
        value = self._proper(s)
        for power, coefficient in enumerate(self._polynomial, 1):
            value = add(value, coefficient * as_scalar(s, "s") ** power)
        return value

    def __neg__(self) -> MLTISystem:
        return Improper(-self._proper, tuple(-coefficient for coefficient in self._polynomial))

    def __repr__(self) -> str:
        return f"<improper: a polynomial of degree {len(self._polynomial)} plus {self._proper!r}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return f"<pre><code>{html.escape(repr(self))}</code></pre>"


def with_polynomial(proper: MLTISystem, polynomial: Sequence[PairedTensor]) -> MLTISystem:
    """The sum of the two, which is `proper` itself if all coefficients are zero."""
    degree = max((k for k, own in enumerate(polynomial, 1) if not _vanishes(own)), default=0)
    shapes = proper.D.row_shape, proper.D.col_shape
    coefficients = tuple(own._reshaped(*shapes) for own in polynomial[:degree])
    return Improper(proper, coefficients) if coefficients else proper


def _vanishes(tensor: PairedTensor) -> bool:
    return is_zero(tensor) or tensor._scalar() == 0 or not tensor._unfolded().any()


def apart(operand: Any) -> tuple[Any, Polynomial]:
    """The proper part of an operand of a connection, and its polynomial."""
    if isinstance(operand, Improper):
        return operand._proper, operand._polynomial
    return operand, ()
