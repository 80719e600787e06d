"""Handing a system to python-control. The way back is `from_control`."""

from itertools import product
from typing import Any

import numpy as np

from mltisys.systems.modes import ROLES, Modes
from mltisys.systems.system import MLTISystem, on_independent_states


def _signal_names(modes: Modes, role: str) -> list[str] | None:
    """One name per entry, in unfolding order; python-control forbids dots in them."""
    if modes.is_default(role) or not modes.size:
        return None
    labels = [range(n) if c is None else c.tolist() for n, c in zip(modes.shape, modes.coords)]
    if len(labels) == 1 and isinstance(labels[0][0], str):
        names = [str(label) for label in labels[0]]
    else:
        entries = (zip(modes.names, reversed(index)) for index in product(*reversed(labels)))
        names = [",".join(f"{name}[{label}]" for name, label in entry) for entry in entries]
    names = [name.replace(".", "_") for name in names]
    if len(set(names)) < len(names):
        names = [f"{name}[{k}]" for k, name in enumerate(names)]
    return names


def to_control(sys: MLTISystem) -> Any:
    """The unfolded system as a ``control.StateSpace``."""
    remedy = "python-control stores dense matrices; reduce the system with balred first."
    sys = on_independent_states(sys, "to_control", remedy)
    matrices = [tensor._unfolded("to_control", remedy) for tensor in sys._data[:4]]
    if sys.dtype.kind == "c" and any(matrix.imag.any() for matrix in matrices):
        raise ValueError(
            "python-control cannot hold complex data and would drop the imaginary parts; "
            "sys.to_real().to_control() gives the equivalent real system of twice the size"
        )
    import control

    names: dict[str, Any] = {f"{r}s": _signal_names(m, r) for r, m in zip(ROLES, sys._data[4:])}
    names["name"] = sys.name and sys.name.replace(".", "_")
    given = {key: value for key, value in names.items() if value}
    A, B, C, D = (matrix.real.copy() for matrix in matrices)
    if sys.ninputs:
        return control.StateSpace(A, B, C, D, sys.dt, remove_useless_states=False, **given)
    # Its constructor reads a matrix of one row and no columns as one without rows.
    spare = [np.zeros((len(matrix), 1)) for matrix in (B, D)]
    result = control.StateSpace(
        A, spare[0], C, spare[1], sys.dt, remove_useless_states=False, **given
    )
    result.B, result.D = B, D
    result.set_inputs(0)
    return result
