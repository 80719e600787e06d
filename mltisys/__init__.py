"""Simulation and control design for linear systems whose state is a tensor.

The public interface is what this module and `mltisys.linalg` list in ``__all__``.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from mltisys import linalg
from mltisys._options import options
from mltisys.analysis.balanced import hsvd
from mltisys.analysis.bounded_real import BoundedRealVerdict, bounded_real
from mltisys.analysis.damping import damp
from mltisys.analysis.frequency import FrequencyResponse, dcgain, frequency_response
from mltisys.analysis.gramians import gram
from mltisys.analysis.margins.classical import margin
from mltisys.analysis.margins.disk import disk_margins
from mltisys.analysis.margins.stability import stability_margins
from mltisys.analysis.minimal import minreal
from mltisys.analysis.natural_modes import modes
from mltisys.analysis.norms import hinfnorm, linfnorm, norm
from mltisys.analysis.small_gain import SmallGainVerdict, small_gain
from mltisys.analysis.structural import (
    ctrb,
    is_controllable,
    is_detectable,
    is_observable,
    is_stabilizable,
    is_stable,
    obsv,
    poles,
)
from mltisys.analysis.verdict import Verdict
from mltisys.analysis.zeros import zeros
from mltisys.design.estimator import LQEResult, dlqe, lqe, lqg
from mltisys.design.modal_reduction import modal_reduction
from mltisys.design.placement import place
from mltisys.design.reduction import balred
from mltisys.design.regulator import LQRResult, dlqr, lqr
from mltisys.design.synthesis.designs import HinfResult, MixsynResult, h2syn, hinfsyn, mixsyn
from mltisys.equations.linear.choice import dlyap, lyap, sylvester
from mltisys.equations.riccati.choice import arte, care, dare
from mltisys.equations.riccati.results import ARTEResult, RiccatiResult
from mltisys.equations.sensitivity import ARTECondition, arte_condition
from mltisys.errors import (
    ConvergenceError,
    MLTIError,
    MLTIWarning,
    NoSolutionError,
    ShapeError,
    TooLargeError,
)
from mltisys.horizons.optimal import optimal_response
from mltisys.horizons.predictive import MPCController, mpc
from mltisys.horizons.regulator import FiniteLQRResult, finite_lqr
from mltisys.interop import absent as _absent
from mltisys.interop.market import load_market
from mltisys.interop.matlab import load_mat, save_mat
from mltisys.interop.netcdf import load, save
from mltisys.interop.sweep import sweep
from mltisys.measurement.estimation import Estimate, estimate
from mltisys.measurement.identification import identify
from mltisys.measurement.identified import Identification
from mltisys.measurement.sensors import SensorPlacement, place_sensors
from mltisys.plotting.diagnostics import plot_convergence, plot_poles
from mltisys.plotting.fields import animate, plot_states
from mltisys.plotting.frequency import bode_plot, plot_bode, plot_singular_values
from mltisys.plotting.mode_shapes import plot_modes
from mltisys.plotting.nyquist import plot_nyquist
from mltisys.plotting.operators import plot_operator
from mltisys.plotting.responses import plot_responses
from mltisys.simulation.arguments import consistent_state
from mltisys.simulation.loops.realtime import RealtimeController, RealtimeMPC, realtime
from mltisys.simulation.loops.simulate import simulate
from mltisys.simulation.responses import (
    forced_response,
    impulse_response,
    initial_response,
    step_response,
)
from mltisys.simulation.result import TimeResponse
from mltisys.simulation.step_info import step_info
from mltisys.systems.connections.fractional import augw, lft
from mltisys.systems.connections.interconnect import (
    append,
    feedback,
    parallel,
    series,
    state_feedback,
)
from mltisys.systems.models.compression import compress
from mltisys.systems.models.delays import delay, pade
from mltisys.systems.models.diffusion import cell_volumes, diffusion
from mltisys.systems.models.grids import laplacian
from mltisys.systems.models.pid import pid
from mltisys.systems.models.roots import zpk
from mltisys.systems.models.second_order import second_order
from mltisys.systems.operands import from_control, ssdata, tf
from mltisys.systems.sampling import c2d
from mltisys.systems.system import MLTISystem, StateSpace, ss
from mltisys.systems.unsampling import d2c
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import (
    cp,
    eye,
    fold,
    kron_sum,
    outer,
    paired,
)
from mltisys.tensors.fields import diag, from_columns, from_rows
from mltisys.tensors.separable import SeparableField, separable

__version__ = "0.1.0"

__all__ = [
    "ARTECondition",
    "ARTEResult",
    "BoundedRealVerdict",
    "ConvergenceError",
    "Estimate",
    "FiniteLQRResult",
    "FrequencyResponse",
    "HinfResult",
    "Identification",
    "LQEResult",
    "LQRResult",
    "MLTIError",
    "MLTISystem",
    "MLTIWarning",
    "MPCController",
    "MixsynResult",
    "NoSolutionError",
    "PairedTensor",
    "RealtimeController",
    "RealtimeMPC",
    "RiccatiResult",
    "SensorPlacement",
    "SeparableField",
    "ShapeError",
    "SmallGainVerdict",
    "StateSpace",
    "TimeResponse",
    "TooLargeError",
    "Verdict",
    "animate",
    "append",
    "arte",
    "arte_condition",
    "augw",
    "balred",
    "bode_plot",
    "bounded_real",
    "c2d",
    "care",
    "cell_volumes",
    "compress",
    "consistent_state",
    "cp",
    "ctrb",
    "d2c",
    "damp",
    "dare",
    "dcgain",
    "delay",
    "diag",
    "diffusion",
    "disk_margins",
    "dlqe",
    "dlqr",
    "dlyap",
    "estimate",
    "eye",
    "feedback",
    "finite_lqr",
    "fold",
    "forced_response",
    "frequency_response",
    "from_columns",
    "from_control",
    "from_rows",
    "gram",
    "h2syn",
    "hinfnorm",
    "hinfsyn",
    "hsvd",
    "identify",
    "impulse_response",
    "initial_response",
    "is_controllable",
    "is_detectable",
    "is_observable",
    "is_stabilizable",
    "is_stable",
    "kron_sum",
    "laplacian",
    "lft",
    "linalg",
    "linfnorm",
    "load",
    "load_market",
    "load_mat",
    "lqe",
    "lqg",
    "lqr",
    "lyap",
    "margin",
    "minreal",
    "mixsyn",
    "modal_reduction",
    "modes",
    "mpc",
    "norm",
    "obsv",
    "optimal_response",
    "options",
    "outer",
    "pade",
    "paired",
    "parallel",
    "pid",
    "place",
    "place_sensors",
    "plot_bode",
    "plot_convergence",
    "plot_modes",
    "plot_nyquist",
    "plot_operator",
    "plot_poles",
    "plot_responses",
    "plot_singular_values",
    "plot_states",
    "poles",
    "realtime",
    "save",
    "save_mat",
    "second_order",
    "separable",
    "series",
    "simulate",
    "small_gain",
    "ss",
    "ssdata",
    "stability_margins",
    "state_feedback",
    "step_info",
    "step_response",
    "sweep",
    "sylvester",
    "tf",
    "zeros",
    "zpk",
]


if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        raise _absent.no_such_name(name)


def __dir__() -> list[str]:
    # The layers are attributes of the package, but not part of its interface.
    return [*__all__, "__version__"]
