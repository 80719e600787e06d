"""Reading the initial state, under either of its names."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import Array, as_scalar, is_scalar, one_of
from mltisys._options import holds_states
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes
from mltisys.systems.parts import entries_by_part
from mltisys.systems.system import MLTISystem
from mltisys.tensors.aliases import FieldLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import stacked
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored, zeros
from mltisys.tensors.lazy import unread_field
from mltisys.tensors.separable import SeparableField, fitted, separable

#: A state, or a mapping from the names of parts of a joint state to theirs.
StateLike: TypeAlias = FieldLike | Mapping[str, FieldLike]


#: A constant, samples with time as the last axis, or a function of time.
SignalLike: TypeAlias = FieldLike | Callable[[float], FieldLike]


#: A feedback law ``f(t, X)``.
LawLike: TypeAlias = Callable[[float, Array], FieldLike]


def either(value: Any, name: str, alias: Any, alias_name: str) -> Any:
    """As `one_of`, for an argument whose default is 0."""
    if alias is None:
        return value
    return one_of(**{name: None if is_scalar(value) and value == 0 else value, alias_name: alias})


def read_field(value: Any, name: str, modes: Modes) -> PairedTensor:
    """One state as a column; it stays factored if it came so, or is a number on a large grid."""
    if is_scalar(value) and not as_scalar(value, name):
        return zeros(modes.shape, (1,))
    if is_scalar(value) and not holds_states(modes.size):
        value = as_scalar(value, name) * separable(*map(np.ones, modes.shape))
    field = value if isinstance(value, SeparableField) else unread_field(value)
    if field is not None and (field is value or getattr(field.shape, "names", ()) == modes.names):
        return from_factored(fitted(field, name, modes.named), modes.shape)
    return dense(read_signal(value, name, modes)[:, None], modes.shape)


def read_state(value: Any, name: str, sys: MLTISystem) -> PairedTensor:
    """As `read_field`, where a mapping gives some parts of a joint state and leaves the rest 0."""
    states = sys._data.states
    if is_scalar(value) and len(sys.parts) > 1:
        value = dict.fromkeys(sys.parts, value)
    if not isinstance(value, Mapping):
        return read_field(value, name, states)
    pieces = [read_field(*entry) for entry in entries_by_part(value, name, sys).values()]
    return stacked([zeros((0,), (1,)), *pieces])._reshaped(states.shape, (1,))


def read_initial(sys: MLTISystem, value: Any, alias: Any = None) -> PairedTensor:
    """The initial state as a column."""
    return read_state(either(value, "initial_state", alias, "X0"), "initial_state", sys)
