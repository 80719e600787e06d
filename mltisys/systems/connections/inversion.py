"""The inverse and the powers of a system."""

from functools import reduce
from numbers import Integral
from typing import Any

from mltisys.errors import NoSolutionError, ShapeError
from mltisys.linalg import inv
from mltisys.systems.connections.fractional import in_role
from mltisys.systems.connections.interconnect import as_system, feedback, series
from mltisys.systems.improper import Improper, apart
from mltisys.systems.operands import as_factor, tf
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add


def _square(value: Any, purpose: str) -> MLTISystem:
    sys = as_system(apart(value)[0], "the divisor")
    if sys.ninputs != sys.noutputs:
        raise ShapeError(
            f"a system needs as many inputs as outputs to have {purpose}, got {sys.ninputs} and "
            f"{sys.noutputs}"
        )
    return sys


def _reciprocal(value: Improper) -> MLTISystem:
    """``1 / (P + G)``, as the loop of ``1 / P`` and G."""
    proper, polynomial = apart(value)
    if not proper.issiso():
        raise ShapeError("an improper system needs one input and one output to have an inverse")
    coefficients = [own._unfolded().item() for own in (*polynomial[::-1], proper.D)]
    return feedback(tf(1, coefficients, proper.dt), derived(proper, D=0 * proper.D))


def inverse(value: Any) -> MLTISystem:
    """The system that recovers the input from the output."""
    if isinstance(value := as_factor(value), Improper):
        return _reciprocal(value)
    A, B, C, D, _, u, y = (sys := _square(value, "an inverse"))._data
    try:
        D = inv(D._reshaped(D._size[:1], D._size[1:]))
    except NoSolutionError:
        raise NoSolutionError(
            "the inverse of a system is improper unless its D is invertible; for a loop, use "
            "feedback, and for a quotient of transfer functions, python-control's"
        ) from None
    B = multiply(B, D)
    A, C = add(A, -multiply(B, C)), -multiply(D, C)
    return derived(
        sys, A=A, B=B, C=C, D=D, inputs=in_role(y, "input"), outputs=in_role(u, "output")
    )


def power(value: MLTISystem, exponent: int) -> MLTISystem:
    """So many copies in series."""
    if not isinstance(exponent, Integral) or abs(exponent) > 1000:
        raise ValueError(f"the exponent must be an integer from -1000 to 1000, got {exponent!r}")
    sys = inverse(value) if exponent < 0 else _square(value, "powers")
    if not exponent:
        return derived(as_system(1, u=sys._data.inputs, y=sys._data.outputs), sys.dt)
    return reduce(series, [sys if exponent < 0 else value] * abs(exponent))
