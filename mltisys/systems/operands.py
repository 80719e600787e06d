"""What may stand in for a system: python-control's systems and, in connections, gains."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from mltisys.systems.system import ForeignSystem, Labels, MLTISystem
from mltisys.systems.transfer_functions import realize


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
    if isinstance(value, MLTISystem):
        return value
    if is_foreign(value):
        return from_control(value)
    raise TypeError(f"{name} must be a system, as made by mlti.ss, got {type(value).__name__}")


def _signal_labels(names: Sequence[str], role: str, count: int) -> Labels:
    generic = all(re.fullmatch(r"[xuy]\[\d+\]", name) for name in names)
    return None if generic or len(set(names)) != count else {f"{role}_0": list(names)}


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
    dt = sys.dt or 0
    if isinstance(sys, control.TransferFunction):
        A, B, C, D = realize(sys.num, sys.den, bool(dt))
    else:
        A, B, C, D = sys.A, sys.B, sys.C, sys.D
        if states is None:
            states = _signal_labels(sys.state_labels, "state", sys.nstates)
    if inputs is None:
        inputs = _signal_labels(sys.input_labels, "input", sys.ninputs)
    if outputs is None:
        outputs = _signal_labels(sys.output_labels, "output", sys.noutputs)
    name = None if re.fullmatch(r"sys\[\d+\].*", sys.name) else sys.name
    return MLTISystem(A, B, C, D, dt, states=states, inputs=inputs, outputs=outputs, name=name)
