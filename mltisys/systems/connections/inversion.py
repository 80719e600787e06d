"""The inverse and the powers of a system."""

from contextlib import suppress
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import is_small
from mltisys.errors import NoSolutionError, ShapeError
from mltisys.linalg import inv
from mltisys.systems.connections.fractional import in_role
from mltisys.systems.connections.interconnect import as_system, feedback, series
from mltisys.systems.improper import Improper, apart, with_polynomial
from mltisys.systems.models.roots import zpk
from mltisys.systems.operands import as_factor, tf
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add

#: An inverse that is built from roots is refused unless it undoes the system to this accuracy.
_RESOLVED = 1e-6
#: It is tested beside each root, in a direction and at a distance where roots are unlikely.
_OFF_THE_AXES = 0.31 + 1.07j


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


def _from_roots(sys: MLTISystem) -> MLTISystem:
    """The inverse of a single channel that rolls off: its poles and zeros change places."""
    zeros, poles = sys.zeros(), sys.poles()
    roots = np.concatenate([zeros, poles])
    rates = np.abs(roots - bool(sys.dt))
    rates = np.unique(rates[rates > _RESOLVED * rates.max(initial=0)])
    points = bool(sys.dt) + _OFF_THE_AXES * (rates if rates.size else np.ones(1))
    if sys.dtype.kind != "c":
        zeros, poles = _in_pairs(zeros), _in_pairs(poles)
    values = np.array([complex(sys(point)) for point in points])
    with np.errstate(all="ignore"):
        gain = np.prod(points[0] - zeros) / np.prod(points[0] - poles) / values[0]
        if np.isfinite(gain) and len(poles) == sys.nstates > len(zeros):
            with suppress(ValueError, OverflowError):
                found = zpk(poles, zeros, gain if sys.dtype.kind == "c" else gain.real, sys.dt)
                if np.allclose([complex(found(z)) for z in points] * values, 1, _RESOLVED, 0):
                    return found
    raise NoSolutionError(
        "the divisor is zero, or its inverse is improper and cannot be formed to six digits. For a "
        "loop, use feedback; else reduce the divisor with balred, or divide before sampling"
    )


def _in_pairs(roots: Array) -> Array:
    """The roots of a real polynomial, with exact conjugates."""
    is_real = np.abs(roots.imag) <= 100 * EPS * np.abs(roots)
    upper = roots[~is_real & (roots.imag > 0)]
    return np.concatenate([roots[is_real].real, upper, upper.conj()])


def inverse(value: Any) -> MLTISystem:
    """The system that recovers the input from the output."""
    if isinstance(value := as_factor(value), Improper):
        return _reciprocal(value)
    A, B, C, D, _, u, y = (sys := _square(value, "an inverse"))._data
    ends: dict[str, Any] = {"inputs": in_role(y, "input"), "outputs": in_role(u, "output")}
    try:
        D = inv(D._reshaped(D._size[:1], D._size[1:]))
    except NoSolutionError:
        if sys.issiso() and is_small(sys.nstates):
            proper, polynomial = apart(_from_roots(sys))
            return with_polynomial(derived(proper, **ends), polynomial)
        raise NoSolutionError(
            "the inverse of a system is improper unless its D is invertible, and only a small "
            "system of one input and one output has such an inverse; for a loop, use feedback"
        ) from None
    B = multiply(B, D)
    A, C = add(A, -multiply(B, C)), -multiply(D, C)
    return derived(sys, A=A, B=B, C=C, D=D, **ends)


def power(value: MLTISystem, exponent: int) -> MLTISystem:
    """So many copies in series."""
    if not isinstance(exponent, Integral) or abs(exponent) > 1000:
        raise ValueError(f"the exponent must be an integer from -1000 to 1000, got {exponent!r}")
    sys = inverse(value) if exponent < 0 else _square(value, "powers")
    if not exponent:
        return derived(as_system(1, u=sys._data.inputs, y=sys._data.outputs), sys.dt)
    return reduce(series, [sys if exponent < 0 else value] * abs(exponent))
