"""Reading the initial state, under either of its names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import EPS, Array, as_scalar, is_scalar, one_of
from mltisys._options import holds_states
from mltisys.kernels.units import group_norms
from mltisys.projection.scaling import evened
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.parts import entries_by_part
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import FieldLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import stacked
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored, is_zero, zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.lazy import unread_field
from mltisys.tensors.separable import SeparableField, fitted, separable

#: A state, or a mapping from the names of parts of a joint state to theirs.
StateLike: TypeAlias = FieldLike | Mapping[str, FieldLike]


#: A constant, samples with time as the last axis, or a function of time.
SignalLike: TypeAlias = FieldLike | Callable[[float], FieldLike]


#: A feedback law ``f(t, X)``.
LawLike: TypeAlias = Callable[[float, Array], FieldLike]

#: An initial state may miss the constraints by this share, as one in single precision does.
_CONSISTENT = 1e-6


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
    """The initial state as a column. It must satisfy the system's constraints, if there are any."""
    state = read_state(either(value, "initial_state", alias, "X0"), "initial_state", sys)
    if is_zero(state) or (constraint := sys.A._constraint()) is None:
        return state
    given, own = state._unfolded(), evened(sys.A, sys._region)
    admissible = constraint.projector._apply(given)
    errors, sizes = (group_norms(own.inward(x), own.groups) for x in (given - admissible, given))
    if np.any(errors > _CONSISTENT * sizes + EPS * sizes.max()):
        raise ValueError(
            f"initial_state violates the system's constraints, by {errors.max() / sizes.max():.1e} "
            "of its size. mlti.consistent_state(sys, initial_state) gives the state that they allow"
        )
    return dense(admissible, state.row_shape)


def consistent_state(sys: SystemLike, state: StateLike) -> Array:
    """Make a state satisfy the constraints of a system with a singular E.

    This is the jump that the forces of constraint would cause at once. For a flow it is the
    divergence-free velocity that is nearest in kinetic energy. Any other system allows all states.

    Parameters
    ----------
    sys : MLTISystem
    state : scalar, array_like, DataArray or mapping
        As `initial_state` is given to `forced_response`.

    Returns
    -------
    ndarray
        Of the shape ``sys.state_shape``.

    See Also
    --------
    MLTISystem : Takes a singular E.

    Examples
    --------
    >>> from scipy import sparse
    >>> A = sparse.csr_array([[-1.0, 0, 1], [0, -2, -1], [1, -1, 0]])  # both speeds are equal
    >>> carts = mlti.ss(A, np.eye(3, 1), np.eye(1, 3), E=sparse.diags_array([1.0, 3, 0]))
    >>> mlti.consistent_state(carts, [4, 0])
    array([1., 1.])
    """
    sys = require_system(sys)
    column = admissible_part(read_state(state, "state", sys), sys)._unfolded()
    return column.reshape(sys.state_shape, order="F").copy()


def admissible_part(columns: PairedTensor, sys: MLTISystem) -> PairedTensor:
    """What the constraints leave of states, or of pushes on them."""
    if (constraint := sys.A._constraint()) is None:
        return columns
    return multiply(constraint.projector, columns)._reshaped(columns.row_shape, columns.col_shape)
