"""A system's four matrices, scaled so that rank decisions do not depend on its units."""

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.columns import fro
from mltisys.spectra.hidden_modes import state_scaling
from mltisys.systems.system import MLTISystem, on_independent_states


class UnitFree(NamedTuple):
    """Matrices with entries up to about 1, whose transfer function is G in other units.

    ``G(s) = outputs * (C inv(s / rate - A) B + D) * inputs``, with the outputs as a column.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    rate: float
    inputs: Array
    outputs: Array


def unfoldings(sys: MLTISystem, what: str, remedy: str) -> list[Array]:
    """A, B, C and D, if there is room for dense work on all of them together."""
    side = sys.nstates + max(sys.ninputs, sys.noutputs)
    require_fit((2 * side, 2 * side), complex, what, remedy)
    ordinary = on_independent_states(sys, what, remedy)
    return [tensor._unfolded().astype(sys.dtype) for tensor in ordinary._data[:4]]


def _power_of_two(sizes: Array | float) -> Array:
    return np.exp2(np.round(np.log2(np.where(sizes, sizes, 1.0))))


def _peaks(*blocks: Array) -> Array:
    return np.abs(np.hstack(blocks)).max(axis=1, initial=0)


def port_scaling(A: Array, B: Array, C: Array) -> Array:
    """Divisors for the states, halfway between those that suit the outputs and the inputs."""
    return _power_of_two(np.sqrt(state_scaling(A, C)) / np.sqrt(state_scaling(A.T, B.T)))


def unit_free(A: Array, B: Array, C: Array, D: Array) -> UnitFree:
    """Scale the states, the signals and time by powers of two."""
    for _ in range(2):
        scale = port_scaling(A, B, C)
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    return _with_unit_signals(A, B, C, D, float(_power_of_two(fro(A))))


def _with_unit_signals(A: Array, B: Array, C: Array, D: Array, rate: float) -> UnitFree:
    """Scale time by `rate`, and the signals by powers of two."""
    inputs, outputs = _power_of_two(_peaks(B.T) / rate), _power_of_two(_peaks(C))[:, None]
    A, B, C, D = A / rate, B / rate / inputs, C / outputs, D / outputs / inputs
    # D may outweigh the dynamics, or be all that some signal has.
    for _ in range(10):
        cols = _power_of_two(np.sqrt(_peaks(B.T, D.T)))
        rows = _power_of_two(np.sqrt(_peaks(C, D)))[:, None]
        B, C, D = B / cols, C / rows, D / rows / cols
        inputs, outputs = inputs * cols, outputs * rows
    return UnitFree(A, B, C, D, rate, inputs, outputs)


def _strongest_paths(links: Array, ports: Array) -> Array:
    """For each state and each column of `ports`, the largest product of `links` between them."""
    gains = np.abs(ports)
    for column in gains.T:
        fresh = column > 0
        while fresh.any():
            onward = (links[:, fresh] * column[fresh]).max(axis=1)
            fresh = onward > column
            column[fresh] = onward[fresh]
    return gains


def at_rate(system: UnitFree, rate: float) -> UnitFree:
    """The system scaled for what happens at a `rate` that may be far above that of its poles.

    There each state passes on only a small share, so the response lies far below the rounding level
    of a system that is scaled for its poles. Here the strongest path from the inputs to each output
    has links of size 1, and what lies off those paths keeps its scale.
    """
    A, B, C, D = system[:4]
    A, B = system.rate / rate * A, system.rate / rate * B
    links = np.minimum(np.abs(A), 1)
    reached, seen = _strongest_paths(links, B), _strongest_paths(links.T, C.T)
    gains = np.abs(C) @ reached + np.abs(D)
    # The strongest input gets size 1, and then every other signal a gain of 1.
    level = _power_of_two(_peaks(B.T).max(initial=0))
    outputs = _power_of_two(_peaks(gains) / level)
    inputs = _power_of_two(_peaks(gains.T / outputs))
    lowest, highest = _peaks(reached / inputs), 1 / np.maximum(_peaks(seen / outputs), 1e-100)
    scale = _power_of_two(np.clip(np.clip(1, lowest, highest), 1e-100, 1e100))
    scaled = _with_unit_signals(A * scale / scale[:, None], B / scale[:, None], C * scale, D, 1.0)
    return scaled._replace(
        rate=rate, inputs=system.inputs * scaled.inputs, outputs=system.outputs * scaled.outputs
    )
