"""A system's four matrices, scaled so that rank decisions do not depend on its units."""

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.columns import fro
from mltisys.spectra.hidden_modes import state_scaling
from mltisys.systems.system import MLTISystem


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
    return [tensor._unfolded().astype(sys.dtype) for tensor in sys._data[:4]]


def _power_of_two(sizes: Array | float) -> Array:
    return np.exp2(np.round(np.log2(np.where(sizes, sizes, 1.0))))


def _peaks(*blocks: Array) -> Array:
    return np.abs(np.hstack(blocks)).max(axis=1, initial=0)


def unit_free(A: Array, B: Array, C: Array, D: Array) -> UnitFree:
    """Scale the states, the signals and time by powers of two."""
    for _ in range(2):
        # Halfway between the scalings that suit the outputs and the inputs.
        scale = _power_of_two(np.sqrt(state_scaling(A, C)) / np.sqrt(state_scaling(A.T, B.T)))
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    rate = float(_power_of_two(fro(A)))
    inputs, outputs = _power_of_two(_peaks(B.T) / rate), _power_of_two(_peaks(C))[:, None]
    A, B, C, D = A / rate, B / rate / inputs, C / outputs, D / outputs / inputs
    # D may outweigh the dynamics, or be all that some signal has.
    for _ in range(10):
        cols = _power_of_two(np.sqrt(_peaks(B.T, D.T)))
        rows = _power_of_two(np.sqrt(_peaks(C, D)))[:, None]
        B, C, D, inputs, outputs = (
            B / cols,
            C / rows,
            D / rows / cols,
            inputs * cols,
            outputs * rows,
        )
    return UnitFree(A, B, C, D, rate, inputs, outputs)
