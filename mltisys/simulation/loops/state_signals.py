"""Signals with the shape of the state, read as constants, samples or functions of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mltisys._checks import Array, as_array, is_scalar
from mltisys._options import require_fit
from mltisys.simulation.arguments import read_field, read_state
from mltisys.simulation.signals import Signal, constant, read_inputs
from mltisys.systems.modes import Modes
from mltisys.systems.parts import entries_by_part
from mltisys.systems.system import MLTISystem
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.labels import is_labelled
from mltisys.tensors.separable import SeparableField


def _is_one_field(value: Any, name: str, modes: Modes) -> bool:
    """Samples have more entries than one field, so no array can be read as both."""
    if is_labelled(value):
        return "time" not in value.dims
    if is_scalar(value) or isinstance(value, SeparableField):
        return True
    return fits_shape(as_array(value, name).shape, modes.shape)


def state_samples(value: Any, name: str, sys: MLTISystem, times: Array) -> Array | None:
    """Samples of a field, whole or by parts, as (times, entries). None if `value` is one field."""
    entries: list[tuple[Any, str, Modes]] = [(value, name, sys._data.states)]
    if isinstance(value, Mapping):
        entries = list(entries_by_part(value, name, sys).values())
    if all(_is_one_field(*entry) for entry in entries):
        return None
    parts = [read_inputs(own, times, modes, where).samples[:, 0] for own, where, modes in entries]
    require_fit((len(times), sys.nstates), np.result_type(*parts), f"the samples of {name}")
    return np.hstack(parts)


def read_state_signal(
    value: Any, name: str, sys: MLTISystem, times: Array, gain: PairedTensor | None = None
) -> Signal:
    """Read a field, its samples or a function of time; given a `gain`, that times the field."""

    def seen(given: Any) -> Array:
        if isinstance(given, Mapping):
            field = read_state(given, name, sys)
        else:
            field = read_field(given, name, sys._data.states)
        return (field if gain is None else multiply(gain, field))._unfolded(name)[:, 0]

    if callable(value):
        flat = Modes.default("input", (sys.nstates if gain is None else gain._size[0],))
        return read_inputs(lambda time: seen(value(time)), times, flat, name)
    samples = state_samples(value, name, sys, times)
    if samples is None:
        return constant(times, seen(value)[None])
    return Signal(times, (samples if gain is None else applied(gain, samples.T).T)[:, None])
