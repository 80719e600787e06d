"""Responses of small systems in which a growing mode cancels, as in ``L / (1 + L)``.

Rounding errors excite such a mode and let it into the outputs, which it swamps in the end.
"""

from collections.abc import Callable

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.analysis.minimal import without_hidden_instability
from mltisys.analysis.structural import is_stabilizable
from mltisys.errors import warn
from mltisys.simulation.run import Record
from mltisys.simulation.timegrid import time_scales
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor

#: In so many of its time constants a mode takes a rounding error to 1e-10, and to 1e-5.
_HARMLESS, _VISIBLE = 13, 25
#: Up to this order the poles cost little beside the run. Beyond it, drowned outputs call for them.
_FEW_STATES = 200
#: Outputs are drowned if their rounding errors exceed this share of their peak.
_DROWNED = 1e-6


def _foldings(sys: MLTISystem, times: Array) -> float:
    """How many time constants of the fastest growth the times span."""
    return float(time_scales(sys).rates.real.max(initial=0) * (times[-1] - times[0]))


def _is_drowned(sys: MLTISystem, record: Record) -> bool:
    """Whether some output is the small difference of far larger states at the end."""
    if sys.noutputs > _FEW_STATES or record.frame is not None:
        return False
    with np.errstate(all="ignore"):
        noise = EPS * np.abs(record.final) @ np.abs(sys.C._unfolded()).T
        # One that is exactly zero throughout has cancelled without any rounding.
        peaks = np.abs(record.outputs).max(axis=0)
        return bool(np.any((noise > _DROWNED * peaks) & (peaks > 0)))


def without_cancelled_growth(
    sys: MLTISystem,
    times: Array,
    record: Record,
    initial: PairedTensor,
    from_rest: Callable[[MLTISystem], Record] | None,
) -> Record:
    """`record` with the outputs of the minimal system, or a warning where those cannot be had.

    `from_rest` repeats the run on another system, which serves if the `initial` state is zero.
    """
    if not time_scales(sys).is_complete:
        return record
    is_drowned = _is_drowned(sys, record)
    foldings = _foldings(sys, times) if is_drowned or sys.nstates <= _FEW_STATES else 0.0
    if foldings <= _HARMLESS:
        return record
    is_at_rest = not initial._unfolded().any()
    if from_rest and is_at_rest and (minimal := without_hidden_instability(sys)) is not sys:
        if record.states is not None and foldings > _VISIBLE and not is_stabilizable(sys):
            warn(
                "rounding errors excite a growing mode that the inputs do not reach. The outputs "
                "are free of it, but the states are not; minreal removes it"
            )
        clean = from_rest(minimal)
        record = record._replace(outputs=clean.outputs)
        is_drowned = _is_drowned(minimal, clean) and _foldings(minimal, times) > _HARMLESS
    if is_drowned:
        warn(
            "a growing mode cancels in some output, which its rounding errors swamp by the last "
            "time. Take that channel alone and remove the mode with minreal, or end earlier"
        )
    return record
