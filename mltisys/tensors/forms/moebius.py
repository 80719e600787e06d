"""A Moebius function of a tensor, such as its bilinear transform, applied by shifted solves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.errors import NoSolutionError
from mltisys.kernels.lu import Solver, singular
from mltisys.kernels.units import Units
from mltisys.tensors.base import Axes, Generator, PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.sum import add

Coefficients: TypeAlias = tuple[complex, complex, complex, complex]


@dataclass(frozen=True, eq=False, repr=False)
class Moebius(PairedTensor):
    """``(a A + b I) (c A + d I)^-1`` for the square `_base` A and `_coefficients`, with c not 0."""

    _base: PairedTensor
    _coefficients: Coefficients

    @property
    def _form(self) -> str:
        return f"bilinear transform of ({self._base._form})"

    @property
    def _is_complex(self) -> bool:
        return self._base._is_complex or any(map(np.iscomplexobj, self._coefficients))

    @cached_property
    def _action(self) -> Solver:
        a, b, c, d = self._coefficients
        system = self._base._evened
        base, scale = system[0] or self._base, system[1].scale
        solve = base._shifted_solver(-d / c)
        # Partial fractions cancel if the pole is far beyond the spectrum.
        far = abs(d / c) > 10 * base._magnitude

        def action(columns: Array) -> Array:
            own = columns if scale is None else columns / scale[:, None]
            solved = solve(own)
            if far:
                result = a / c * base._apply(solved) + b / c * solved
            else:
                result = a / c * own + (b - a * d / c) / c * solved
            return result if scale is None else result * scale[:, None]

        return action

    def _apply(self, columns: Array) -> Array:
        return self._action(columns)

    def _conjugated(self) -> Coefficients:
        a, b, c, d = (number.conjugate() for number in self._coefficients)
        return a, b, c, d

    def _adjoint(self) -> PairedTensor:
        return Moebius(self.col_shape, self.row_shape, self._base.H, self._conjugated())

    def _conjugate(self) -> PairedTensor:
        return replace(self, _base=self._base.conj(), _coefficients=self._conjugated())

    def _scaled(self, factor: complex) -> PairedTensor:
        return moebius(self, factor, 0.0, 0.0, 1.0)

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        multiple = other._scalar()
        return None if multiple is None else moebius(self, 1.0, multiple, 0.0, 1.0)

    def _function(self, values: Array) -> Array:
        a, b, c, d = self._coefficients
        return (a * values + b) / (c * values + d)

    def _eigvals(self) -> Array | None:
        values = self._base._eigvals()
        return None if values is None else self._function(values)

    def _generator(self) -> Generator | None:
        a, b, c, d = self._coefficients
        is_tustin = a == -c and b == d and not (a / b).imag and (a / b).real > 0
        return (self._base, self._function) if is_tustin else None

    def _axes(self) -> Axes | None:
        axes = self._base._axes()
        if axes is None or axes.sampling or not axes.additive:
            return None
        return axes._replace(sampling=lambda A: moebius(A, *self._coefficients))

    def _units(self) -> Units:
        return self._base._units()

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _base=self._base._similar(scale))

    def _shifted_solver(self, shift: complex) -> Solver:
        inverse = moebius(self, 0.0, 1.0, 1.0, -shift)
        try:
            return inverse._action if isinstance(inverse, Moebius) else inverse._apply
        except NoSolutionError:
            raise singular(shift) from None


def moebius(A: PairedTensor, a: complex, b: complex, c: complex, d: complex) -> PairedTensor:
    """``(a A + b I) (c A + d I)^-1``, unexpanded."""
    shapes = A.row_shape, A.col_shape
    if isinstance(A, Moebius):
        p, q, r, s = A._coefficients
        A, a, b, c, d = A._base, a * p + b * r, a * q + b * s, c * p + d * r, c * q + d * s
    if not c:
        return add(A._scaled(a / d)._reshaped(*shapes), Identity(*shapes, b / d))
    return Moebius(*shapes, A, (a, b, c, d))
