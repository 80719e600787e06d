"""Reading A, B, C, D and their labels into one consistent set."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Shape, as_positive, as_scalar, is_scalar
from mltisys.equations.mass import Mass, SingularMass
from mltisys.errors import ShapeError
from mltisys.systems.alignment import modes_of, read_operator
from mltisys.systems.descriptor import admissible_inputs, chosen_modes, eliminated
from mltisys.systems.modes import Modes, conflict, declared_modes, disambiguated, named_modes
from mltisys.tensors.arguments import as_operator, as_square, fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.labels import COLUMN, NamedShape, is_labelled, sides_of
from mltisys.tensors.shapes import trim


class Realization(NamedTuple):
    """Four tensors whose shapes are exactly those of the modes."""

    A: PairedTensor
    B: PairedTensor
    C: PairedTensor
    D: PairedTensor
    states: Modes
    inputs: Modes
    outputs: Modes


def shaped(tensors: Sequence[PairedTensor], x: Modes, u: Modes, y: Modes) -> Realization:
    """A, B, C and D folded to these modes."""
    sides = ((x, x), (x, u), (y, x), (y, u))
    A, B, C, D = (
        t._reshaped(rows.tensor_shape, cols.tensor_shape) for t, (rows, cols) in zip(tensors, sides)
    )
    return Realization(A, B, C, D, x, u, y)


def read_timebase(dt: Any) -> float | bool:
    """0 for continuous time, a period, or True for discrete time of unspecified period."""
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    if dt is None:
        raise TypeError("dt must be 0 (continuous time), a sampling period or True, got None")
    return 0 if as_scalar(dt, "dt") == 0 else as_positive(dt, "dt")


def is_blank(value: Any) -> bool:
    """Whether `value` is ``[]`` as python-control and MATLAB write it: empty, of no shape."""
    if isinstance(value, list | tuple):
        return len(value) == 0
    return isinstance(value, np.ndarray) and value.shape in ((0,), (0, 0))


def _declared(spec: Any, role: str, *sources: Shape | None) -> Modes | None:
    """The modes in `spec`, or else those that the operators bring along."""
    if (modes := declared_modes(spec, role)) is not None:
        return modes
    shapes = (s for s in sources if isinstance(s, NamedShape) and (s.binding or spec is None))
    found = next((modes_of(shape, role) for shape in shapes), None)
    if found is None or spec is None:
        return found
    named = named_modes(spec, role, found.shape)
    names = named.names
    if set(names) != set(found.names):
        raise ShapeError(f"{role}s names the modes {names}, but the arrays have {found.names}")
    if named.coords[0] is not None:
        raise ShapeError(f"{role}s names the entries, but the arrays have labels of their own")
    return declared_modes({name: found.labels()[name] for name in names}, role)


def _side(value: Any, name: str, side: int, **known: Shape) -> Shape | None:
    """The row (0) or column (1) shape of an operator that may have labels."""
    if isinstance(value, PairedTensor):
        return (value.row_shape, value.col_shape)[side]
    return sides_of(value, name, **known)[side] if is_labelled(value) else None


def _state_shape(A: Any, B: Any, C: Any, E: Any) -> Shape:
    if is_blank(A):
        return (0,)
    shape = as_square(A, "A").row_shape
    # A flat A takes its folding from E, B or C, and a scalar A its size too.
    mass = None if E is None or is_scalar(E) else as_square(E, "E")
    for other, side in ((mass, "row_shape"), (B, "row_shape"), (C, "col_shape")):
        if isinstance(other, PairedTensor) and len(trim(shape)) == 1:
            folded = getattr(other, side)
            shape = folded if is_scalar(A) or math.prod(folded) == shape[0] else shape
    return shape


def _signal_shape(value: Any, name: str, D: Any, states: Modes) -> Shape:
    """The input shape that B implies, or the output shape that C does."""
    side = "col_shape" if name == "B" else "row_shape"
    own = None
    if not (is_blank(value) or (is_scalar(value) and as_scalar(value, name) == 0)):
        known = (states.shape, None) if name == "B" else (None, states.shape)
        own = getattr(as_operator(value, name, *known), side)
    if isinstance(D, PairedTensor) or not (own or is_scalar(D) or is_blank(D)):
        folded = getattr(read_tensor(D, "D"), side)
        return folded if own is None or (len(own) == 1 and fits_shape(own, folded)) else own
    return own or ((0,) if is_blank(value) and (states.size or is_blank(D)) else (1,))


def _check_names(*groups: Modes) -> None:
    for first in groups:
        for second in groups:
            if (name := conflict(first, second)) is not None:
                raise ShapeError(
                    f"the mode name {name!r} means different things in states, inputs and outputs: "
                    f"one name has one size and one set of coordinates, and a name ending in "
                    f"{COLUMN!r} is taken by the mode without it. Rename one"
                )


def read_realization(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    states: Any,
    inputs: Any,
    outputs: Any,
    E: Any = None,
    is_discrete: bool = False,
) -> Realization:
    """Check and fold the arguments of `MLTISystem`."""
    if not (is_scalar(A) or is_labelled(A) or is_blank(A)):
        A = read_tensor(A, "A")
    ends = (_side(t, "", side) for t, side in ((B, 0), (C, 1)) if isinstance(t, PairedTensor))
    x = _declared(states, "state", _side(A, "A", 0), _side(E, "E", 0), *ends)
    x = x or named_modes(states, "state", _state_shape(A, B, C, E))
    u = _declared(inputs, "input", _side(B, "B", 1, rows=x.named), _side(D, "D", 1))
    u = u or named_modes(inputs, "input", _signal_shape(B, "B", D, x))
    y = _declared(outputs, "output", _side(C, "C", 0, cols=x.named), _side(D, "D", 0))
    y = y or named_modes(outputs, "output", _signal_shape(C, "C", D, x))
    _check_names(x, u, y)
    tensors = []
    for value, name, rows, cols in ((A, "A", x, x), (B, "B", x, u), (C, "C", y, x), (D, "D", y, u)):
        absent = is_blank(value) and (name == "D" or not rows.size * cols.size)
        tensors.append(read_operator(0 if absent else value, name, rows, cols))
    A, B, C, D = tensors
    if E is None:
        return Realization(A, admissible_inputs(A, B), C, D, x, u, y)
    E = read_operator(E, "E", x, x)
    with suppress(SingularMass):
        mass = Mass(E, x.tensor_shape)
        return Realization(mass.divide(A), mass.divide(B), C, D, x, u, y)
    flat, unknowns = eliminated(E, (A, B, C, D), is_discrete)
    return shaped(flat, disambiguated(chosen_modes(x, unknowns), "state", [u, y]), u, y)
