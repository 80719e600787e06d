"""Process noise: where it enters the state, and how strong it is."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from mltisys._checks import Shape, is_scalar
from mltisys.systems.modes import Modes
from mltisys.systems.parts import entries_by_part, joint_weight
from mltisys.systems.system import MLTISystem
from mltisys.tensors.arguments import as_operator
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import block_diagonal
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.labels import is_labelled


class Noise(NamedTuple):
    """The covariances of the process noise, as in `lqe`, and what the state sees of them."""

    QN: PairedTensor
    NN: PairedTensor | None
    #: ``G QN G^H``.
    on_state: PairedTensor
    #: ``G NN``.
    cross: PairedTensor | None


def noise_through(G: PairedTensor, QN: Any, NN: Any, outputs: Shape) -> Noise:
    """The noise that enters through `G`."""
    QN = as_hermitian(QN, "QN", G.col_shape)
    NN = None if NN is None else as_operator(NN, "NN", G.col_shape, outputs)
    return Noise(QN, NN, G @ QN @ G.H, None if NN is None else G @ NN)


def _read_input(value: Any, name: str, modes: Modes) -> PairedTensor:
    G = as_operator(value, name, modes.named if is_labelled(value) else modes.tensor_shape)
    return G._reshaped(modes.tensor_shape, G.col_shape)


def _noise_by_part(sys: MLTISystem, G: Mapping[str, Any], QN: Any, NN: Any) -> Noise:
    """Each part that `G` names has noises of its own, and W lists them in the parts' order."""
    states, outputs = sys._data.states, sys.C.row_shape
    inputs = {
        part: _read_input(*entry) if part in G else zeros(entry.modes.shape, (0,))
        for part, entry in entries_by_part(G, "G", sys).items()
    }
    if not G:
        raise ValueError(f"G must name at least one of the state's parts, {list(inputs)}")

    def joint_input() -> PairedTensor:
        joint = block_diagonal(list(inputs.values()))
        noises = inputs[next(iter(G))].col_shape if len(G) == 1 else joint.col_shape
        return joint._reshaped(states.tensor_shape, noises)

    if isinstance(QN, Mapping):
        if set(QN) != set(G):
            raise ValueError(f"QN must name the parts that G does, {list(G)}, got {list(QN)}")
        own = {part: as_hermitian(QN[part], f"QN[{part!r}]", inputs[part].col_shape) for part in G}
    elif is_scalar(QN) or len(G) == 1:
        own = {part: as_hermitian(QN, "QN", inputs[part].col_shape) for part in G}
    else:
        return noise_through(joint_input(), QN, NN, outputs)
    # Formed part by part, the covariance keeps a structure that the joint product would hide.
    blocks = [
        into @ own[part] @ into.H if part in G else zeros(into.row_shape, into.row_shape)
        for part, into in inputs.items()
    ]
    covariances = [own[part] for part in inputs if part in G]
    count = sum(covariance._size[0] for covariance in covariances)
    QN = joint_weight(covariances, Modes.default("input", (count,)))
    on_state = joint_weight(blocks, states)
    if NN is None:
        return Noise(QN, None, on_state, None)
    into = joint_input()
    NN = as_operator(NN, "NN", into.col_shape, outputs)
    return Noise(QN._reshaped(into.col_shape, into.col_shape), NN, on_state, into @ NN)


def read_noise(sys: MLTISystem, G: Any, QN: Any, NN: Any) -> Noise:
    """The noise that enters a system through `G`, which is whole or given by parts."""
    if isinstance(G, Mapping):
        return _noise_by_part(sys, G, QN, NN)
    return noise_through(_read_input(G, "G", sys._data.states), QN, NN, sys.C.row_shape)
