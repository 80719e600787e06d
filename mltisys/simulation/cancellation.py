"""Responses of small systems in which a growing mode cancels, as in ``L / (1 + L)``.

Rounding errors excite such a mode and let it into the outputs, which it swamps in the end.
"""

from dataclasses import replace

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.analysis.minimal import without_hidden_instability
from mltisys.analysis.structural import is_stabilizable
from mltisys.errors import warn
from mltisys.simulation.experiments import Experiment
from mltisys.simulation.legs import Settings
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


def _noise(sys: MLTISystem, record: Record) -> float:
    """The worst error of an output that is the small difference of large states, by its peak."""
    if sys.noutputs > _FEW_STATES or record.frame is not None:
        return 0.0
    with np.errstate(all="ignore"):
        noise = EPS * np.abs(record.final) @ np.abs(sys.C._unfolded()).T
        # One that is exactly zero throughout has cancelled without any rounding.
        peaks = np.abs(record.outputs).max(axis=0)
        return float(np.max(noise / peaks, initial=0, where=peaks > 0))


def without_cancelled_growth(
    sys: MLTISystem, initial: PairedTensor, how: Settings, experiment: Experiment, record: Record
) -> Record:
    """`record` with the outputs of the minimal system, or a warning where those cannot be had.

    The `experiment` can be repeated on that system only if the `initial` state is zero.
    """
    if not time_scales(sys).is_complete:
        return record
    times, noise = record.times, _noise(sys, record)
    foldings = _foldings(sys, times) if noise > _DROWNED or sys.nstates <= _FEW_STATES else 0.0
    if foldings <= _HARMLESS:
        return record
    is_from_rest = experiment.is_driven and not initial._unfolded().any()
    if is_from_rest and (minimal := without_hidden_instability(sys)) is not sys:
        if record.states is not None and foldings > _VISIBLE and not is_stabilizable(sys):
            warn(
                "rounding errors excite a growing mode that the inputs do not reach. The outputs "
                "are free of it, but the states are not; minreal removes it"
            )
        clean = replace(experiment, timepts=times)(minimal, np.zeros((1, minimal.nstates)), how)
        record = record._replace(outputs=clean.outputs)
        noise = _noise(minimal, clean) if _foldings(minimal, times) > _HARMLESS else 0.0
    if noise > _DROWNED:
        warn(
            "a growing mode cancels in some output, which its rounding errors swamp by the last "
            "time. Take that channel alone and remove the mode with minreal, or end earlier"
        )
    return record._replace(error=max(record.error, noise))
