"""Arguments that are given part by part, as a mapping from the names in a joint state."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from mltisys._options import is_small
from mltisys.systems.alignment import read_operator
from mltisys.systems.modes import Modes
from mltisys.systems.system import MLTISystem, named_parts
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import block_diagonal, stacked, thin_diagonal
from mltisys.tensors.forms.low_rank import is_low_rank, low_rank_sum, zeros
from mltisys.tensors.forms.sum import add, split_low_rank
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.thin import has_few_rows

#: An operator on the state, or a mapping from the names of parts of a joint state to theirs.
TensorByPart: TypeAlias = TensorLike | Mapping[str, TensorLike]


class Entry(NamedTuple):
    """What a mapping gives for one part, what messages call it, and the part's modes."""

    value: Any
    name: str
    modes: Modes


def entries_by_part(given: Mapping[str, Any], name: str, sys: MLTISystem) -> dict[str, Entry]:
    """An entry for each part of the state, in their order. One that is left out is 0."""
    parts = dict(named_parts(sys._parts))
    if unknown := [part for part in given if part not in parts]:
        raise ValueError(f"{name} names {unknown}, but the state's parts are {list(parts)}")
    return {
        part: Entry(given.get(part, 0), f"{name}[{part!r}]", modes) for part, modes in parts.items()
    }


def _split(weight: PairedTensor) -> tuple[PairedTensor, PairedTensor]:
    """A part's weight as the sum of a term of low rank and the rest."""
    nothing = zeros(weight.row_shape, weight.col_shape)
    if is_low_rank(weight) or has_few_rows(weight):
        return weight, nothing
    rest, thin = split_low_rank(weight)
    return low_rank_sum([nothing, *thin]), nothing if rest is None else rest


def joint_weight(weights: Sequence[PairedTensor], states: Modes) -> PairedTensor:
    """The weight with one block for each part.

    The large solvers look for one term of low rank, so all that is thin is gathered into one.
    """
    if not weights:
        joint: PairedTensor = zeros(states.shape, states.shape)
    elif len(weights) == 1 or is_small(states.size):
        joint = block_diagonal(weights)
    else:
        thin, rest = zip(*map(_split, weights))
        joint = add(block_diagonal(rest), thin_diagonal(thin))
    return joint._reshaped(states.tensor_shape, states.tensor_shape)


def read_weight(value: Any, name: str, sys: MLTISystem) -> PairedTensor:
    """Read a weight on the state, whole or by parts."""
    states = sys._data.states
    if not isinstance(value, Mapping):
        return read_operator(value, name, states, states)
    weights = [
        as_hermitian(read_operator(own, where, modes, modes), where)
        for own, where, modes in entries_by_part(value, name, sys).values()
    ]
    return joint_weight(weights, states)


def read_cross_weight(value: Any, name: str, sys: MLTISystem) -> PairedTensor:
    """Read an operator of the shape of B, whole or by the rows of each part."""
    states, inputs = sys._data.states, sys._data.inputs
    if not isinstance(value, Mapping):
        return read_operator(value, name, states, inputs)
    rows = [read_operator(*entry, inputs) for entry in entries_by_part(value, name, sys).values()]
    joint = stacked([zeros((0,), inputs.shape), *rows])
    return joint._reshaped(states.tensor_shape, inputs.tensor_shape)
