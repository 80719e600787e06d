"""Some of a system's channels, picked by position or by label."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mltisys._checks import Array, read_only
from mltisys.errors import abridged
from mltisys.systems.modes import Modes
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.labels import same_coordinates
from mltisys.tensors.protocols.indexing import flat_positions
from mltisys.tensors.thin import has_few_columns, has_few_rows

#: Entries of a signal: positions in its unfolding, text labels, or coordinates by mode.
Channels: TypeAlias = int | slice | str | Sequence[int] | Sequence[str] | Mapping[str, Any] | Array


def links(rows: Array, cols: Array, size: tuple[int, int]) -> PairedTensor:
    """The matrix with a 1 at each of these places."""
    tensor = Sparse(size[:1], size[1:], sparse.csr_array((np.ones(len(rows)), (rows, cols)), size))
    return dense(tensor._expand()) if has_few_rows(tensor) and has_few_columns(tensor) else tensor


def _positions(key: Any, size: int, what: str) -> Array:
    if isinstance(key, slice):
        return np.arange(*key.indices(size))
    picks = np.atleast_1d(key)
    if picks.dtype == bool and picks.shape == (size,):
        return np.flatnonzero(picks)
    if picks.ndim > 1 or (picks.dtype.kind not in "iu" and picks.size):
        raise TypeError(
            f"{what} is picked by integers, a slice, text labels, or a mapping from modes to "
            f"coordinates; got {key!r}"
        )
    if np.any((picks < -size) | (picks >= size)):
        raise IndexError(f"{what} has {size} entries, so it has no position {key}")
    return picks.astype(int) % max(size, 1)


def _along(modes: Modes, name: str, wanted: Any, role: str) -> Array:
    if name not in modes.names:
        raise ValueError(f"the {role} has no mode {name!r}; its modes are {modes.names}")
    mode = modes.names.index(name)
    if (coords := modes.coords[mode]) is None:
        return _positions(wanted, modes.shape[mode], f"the mode {name!r}")
    found = []
    for label in np.atleast_1d(wanted):
        numeric = label.dtype.kind in "iuf" and coords.dtype.kind in "iuf"
        place = np.argmin(np.abs(coords - float(label))) if numeric else np.argmax(coords == label)
        candidate = coords.astype(float if numeric else object)
        candidate[place] = label
        if not same_coordinates(coords, candidate):
            raise ValueError(
                f"the {role} has no {name}={label.item()!r}; it has {abridged(coords)}"
            )
        found.append(place)
    return np.array(found, int)


def _by_text(labels: Sequence[str], modes: Modes, role: str) -> Any:
    """The key that text stands for: coordinates of one mode, or python-control's ``y[0]``."""
    holders = [
        name
        for name, coords in zip(modes.names, modes.coords)
        if coords is not None and set(labels) <= set(coords.tolist())
    ]
    if len(holders) == 1:
        return {holders[0]: list(labels)}
    if holders:
        raise ValueError(f"the modes {holders} both have {labels}; say which, as a mapping")
    if [*labels] == [*modes.names] and len(labels) == 1:
        return slice(None)
    letter = "u" if role == "input" else "y"
    if all(re.fullmatch(rf"{letter}\[\d+\]", label) for label in labels):
        return [int(label[2:-1]) for label in labels]
    known = abridged(modes.labels())
    raise ValueError(f"no mode of the {role} has the labels {labels}; see {known}")


def _subset(modes: Modes, picks: Sequence[Array]) -> Modes:
    coords = (
        None if c is None or len(np.unique(pick)) < len(pick) else read_only(c[pick])
        for c, pick in zip(modes.coords, picks)
    )
    return Modes(modes.names, tuple(map(len, picks)), tuple(coords))


def _picked(modes: Modes, key: Any, role: str) -> tuple[Array | None, Modes]:
    """The positions in the unfolding, None for all of them, and the modes that they make."""
    texts = [key] if isinstance(key, str) else key
    if isinstance(texts, list | tuple | np.ndarray) and np.asarray(texts).dtype.kind == "U":
        key = _by_text(np.ravel(texts).tolist(), modes, role)
    if key is None or (isinstance(key, slice) and key == slice(None)):
        return None, modes
    if isinstance(key, Mapping):
        found = {name: _along(modes, name, wanted, role) for name, wanted in key.items()}
        picks = [found.get(name, np.arange(size)) for name, size in zip(modes.names, modes.shape)]
        return flat_positions(picks, modes.shape), _subset(modes, picks)
    positions = _positions(key, modes.size, f"the {role}")
    if len(modes.shape) == 1:
        return positions, _subset(modes, [positions])
    return positions, Modes.default(role, positions.shape)


def channels(sys: MLTISystem, outputs: Channels | None, inputs: Channels | None) -> MLTISystem:
    """The system from some of its inputs to some of its outputs; None stands for all."""
    _, B, C, D, _, u, y = sys._data
    (rows, y), (cols, u) = _picked(y, outputs, "output"), _picked(u, inputs, "input")
    if rows is not None:
        left = links(np.arange(len(rows)), rows, (len(rows), sys.noutputs))
        C, D = multiply(left, C), multiply(left, D)
    if cols is not None:
        right = links(cols, np.arange(len(cols)), (sys.ninputs, len(cols)))
        B, D = multiply(B, right), multiply(D, right)
    return (
        sys if rows is None and cols is None else derived(sys, B=B, C=C, D=D, inputs=u, outputs=y)
    )
