"""Reading states, inputs and operators against the modes of a system."""

from typing import Any

import numpy as np

from mltisys._checks import Array, as_scalar, is_scalar
from mltisys._options import require_fit
from mltisys.systems.modes import Modes, declared_modes
from mltisys.tensors.arguments import as_operator, as_state
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import NamedShape, is_labelled


def read_signal(value: Any, name: str, modes: Modes) -> Array:
    """Read one state or input as a flat vector; a number fills it."""
    if is_scalar(value):
        require_fit(modes.shape, float, name)
        return np.full(modes.size, as_scalar(value, name))
    return as_state(value, name, modes.named)


def read_operator(value: Any, name: str, rows: Modes, cols: Modes) -> PairedTensor:
    """Read an operator between labelled spaces."""
    shapes = rows.tensor_shape, cols.tensor_shape
    wanted = (rows.named, cols.named) if is_labelled(value) else shapes
    return as_operator(value, name, *wanted)._reshaped(*shapes)


def modes_of(shape: NamedShape, role: str) -> Modes | None:
    """The modes that one side of a labelled operator declares."""
    modes = zip(shape.names, shape, shape.coords)
    return declared_modes({name: size if c is None else c for name, size, c in modes} or 1, role)
