"""What may stand in for a system: python-control's systems, and transfer functions."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from numpy.typing import ArrayLike

from mltisys.systems.improper import Improper, with_polynomial
from mltisys.systems.models.transfer_functions import Polynomials, as_polynomials, divided, realize
from mltisys.systems.realization import read_timebase
from mltisys.systems.system import ForeignSystem, Labels, MLTISystem, SystemLike, assembled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense

_Function = TypeVar("_Function", bound=Callable[..., Any])


def is_foreign(value: Any) -> bool:
    """Whether `value` is a system of python-control, judged without importing that."""
    return any(
        kind.__name__ == "InputOutputSystem" and kind.__module__.startswith("control.")
        for kind in type(value).__mro__
    )


def is_system(value: Any) -> bool:
    """Whether `value` is a system of this package or of python-control."""
    return isinstance(value, MLTISystem) or is_foreign(value)


def require_system(value: Any, name: str = "sys") -> MLTISystem:
    """Return `value` as an `MLTISystem`."""
    if isinstance(value := as_factor(value), Improper):
        raise value._refusal(name)
    if isinstance(value, MLTISystem):
        return value
    if is_foreign(value):
        return from_control(value)
    raise TypeError(f"{name} must be a system, as made by mlti.ss, got {type(value).__name__}")


def as_factor(value: Any) -> Any:
    """An operand of a connection, in which an improper transfer function has become ours."""
    if not (is_foreign(value) and hasattr(value, "den")):
        return value
    remainders, polynomial = divided(value.num, value.den)
    if not polynomial:
        return value
    proper = _converted(value, realize(remainders, value.den, bool(value.dt)), None, None, None)
    return with_polynomial(proper, list(map(dense, polynomial)))


def require_transfer(value: Any, name: str = "sys") -> MLTISystem:
    """Return `value` as an `MLTISystem`, which may be improper."""
    factor = as_factor(value)
    return factor if isinstance(factor, Improper) else require_system(factor, name)


def for_each_system(function: _Function) -> _Function:
    """Let a function take a list of systems, as python-control's do, and return a list."""

    @wraps(function)
    def mapped(sys: Any, *args: Any, **options: Any) -> Any:
        if isinstance(sys, list | tuple) and sys and all(map(is_system, sys)):
            return [function(each, *args, **options) for each in sys]
        return function(sys, *args, **options)

    return cast(_Function, mapped)


def relabelled(
    sys: MLTISystem, states: Labels, inputs: Labels, outputs: Labels, name: str | None
) -> MLTISystem:
    """`sys` with those labels and the name that are given; a state of one part takes the name."""
    if states is None and inputs is None and outputs is None and name is None:
        return sys
    if isinstance(sys, Improper):
        proper = relabelled(sys._proper, states, inputs, outputs, name)
        return with_polynomial(proper, sys._polynomial)
    data, given = sys._data, (states, inputs, outputs)
    # Modes with sizes of their own fold the unfolding anew.
    x, u, y = (
        (modes.size,) if isinstance(spec, Mapping | int) else tuple(modes.shape)
        for spec, modes in zip(given, data[4:])
    )
    x = tuple(data.states.shape) if len(data.states.shape) > 1 else x
    A, B, C, D = (t._reshaped(*ends) for t, ends in zip(data[:4], ((x, x), (x, u), (y, x), (y, u))))
    specs: dict[str, Any] = {
        f"{role}s": modes if spec is None else spec
        for role, spec, modes in zip(("state", "input", "output"), given, data[4:])
    }
    new = MLTISystem(A, B, C, D, sys.dt, name=sys.name if name is None else name, **specs)
    keeps_parts = states is None and (len(sys._parts) > 1 or name is None)
    return assembled(new._data, sys.dt, new.name, sys._parts if keeps_parts else None)


def _signal_labels(names: Sequence[str], role: str, count: int) -> Labels:
    generic = all(re.fullmatch(r"[xuy]\[\d+\]", name) for name in names)
    return None if generic or len(set(names)) != count else {f"{role}_0": list(names)}


def _converted(
    sys: Any, matrices: Sequence[Any], states: Labels, inputs: Labels, outputs: Labels
) -> MLTISystem:
    """The system of these `matrices`, with the time base and the names of the foreign `sys`."""
    if inputs is None:
        inputs = _signal_labels(sys.input_labels, "input", sys.ninputs)
    if outputs is None:
        outputs = _signal_labels(sys.output_labels, "output", sys.noutputs)
    name = None if re.fullmatch(r"sys\[\d+\].*", sys.name) else sys.name
    (A, B, C, D), dt = matrices, sys.dt or 0
    return MLTISystem(A, B, C, D, dt, states=states, inputs=inputs, outputs=outputs, name=name)


def from_control(
    sys: ForeignSystem, *, states: Labels = None, inputs: Labels = None, outputs: Labels = None
) -> MLTISystem:
    """Convert a python-control state-space system or transfer function.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        An unspecified time base (``dt=None``) is read as continuous time. A transfer function
        must be proper. It keeps every pole, even one that a zero cancels; entries with equal
        denominators share their states within a column, or within a row.
    states, inputs, outputs : mapping, optional
        The modes to fold to, as for `MLTISystem`. Without them there is one mode, whose
        coordinates are the signal names if any were set.

    See Also
    --------
    ss, tf

    Examples
    --------
    >>> import control
    >>> flat = control.ss(-np.eye(6), np.ones((6, 1)), np.ones((1, 6)), 0)
    >>> mlti.from_control(flat, states={"x": 2, "y": 3}).state_shape
    (2, 3)
    """
    import control

    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"sys must be a control.StateSpace or TransferFunction, got {type(sys).__name__}"
        )
    if isinstance(sys, control.TransferFunction):
        return _converted(sys, realize(sys.num, sys.den, bool(sys.dt)), states, inputs, outputs)
    if states is None:
        states = _signal_labels(sys.state_labels, "state", sys.nstates)
    return _converted(sys, (sys.A, sys.B, sys.C, sys.D), states, inputs, outputs)


def tf(
    num: ArrayLike | Polynomials | SystemLike,
    den: ArrayLike | Polynomials | None = None,
    dt: float | bool = 0,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Realize a transfer function. No pole is cancelled.

    An improper one has no state-space form, and serves only as a factor; see `series`.

    Parameters
    ----------
    num, den : array_like
        Coefficients, highest power first. For several channels, nested lists in which
        ``num[i][j]`` belongs to output i and input j; one `den` may serve them all.
        ``tf(sys)`` converts a system. ``tf("s")`` and ``tf("z", dt=period)`` are the variables,
        for formulas.
    dt, inputs, outputs, name
        As for `MLTISystem`.

    See Also
    --------
    zpk, pid, from_control

    Examples
    --------
    >>> round(mlti.tf([1, 6], [1, 3, 2]).dcgain(), 10)
    3.0
    >>> mlti.tf([[[1], [2, 0]]], [1, 1]).ninputs
    2
    >>> s = mlti.tf("s")
    >>> (2 / (s + 4)).dcgain()
    0.5
    """
    if is_system(num) and den is None and not dt:
        return relabelled(require_transfer(num), None, inputs, outputs, name)
    if isinstance(num, str):
        if den is not None or num not in ("s", "z") or (num == "s" and dt):
            raise ValueError(f'a variable is tf("s"), tf("z") or tf("z", dt=period), got {num!r}')
        num, den, dt = [1, 0], 1, dt or num == "z"
    if den is None or is_system(num):
        raise TypeError("tf takes a numerator and a denominator, or else one system")
    top, bottom = as_polynomials(num, "num"), as_polynomials(den, "den")
    if [len(row) for row in bottom] == [1]:
        bottom = [[bottom[0][0]] * len(row) for row in top]
    top, polynomial = divided(top, bottom)
    matrices = realize(top, bottom, bool(read_timebase(dt)))
    proper = MLTISystem(*matrices, dt, inputs=inputs, outputs=outputs, name=name)
    return with_polynomial(proper, list(map(dense, polynomial)))


def made_proper(sys: MLTISystem) -> MLTISystem:
    """`sys` over the least power of s that makes it proper, which adds no corner frequency."""
    if not isinstance(sys, Improper):
        return sys
    return sys * tf(1, [1] + [0] * len(sys._polynomial), sys.dt)


def ssdata(sys: SystemLike) -> tuple[PairedTensor, PairedTensor, PairedTensor, PairedTensor]:
    """Return A, B, C and D.

    See Also
    --------
    ss

    Examples
    --------
    >>> A, B, C, D = mlti.ssdata(mlti.ss(-1, 2, 3))
    >>> print(C @ B)
    [[6.]]
    """
    return require_system(sys)._data[:4]
