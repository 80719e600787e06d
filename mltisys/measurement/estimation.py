"""`estimate`: the state of a plant, and how well it is known, from a log with gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import EPS, Array, read_only
from mltisys._options import DENSE_STATES, require_fit
from mltisys._progress import progress
from mltisys.equations.linear.diagonal import NEEDS, has_closed_form
from mltisys.errors import TooLargeError, warn
from mltisys.kernels.blas import adj
from mltisys.measurement.gaps import Sensors, Whitening
from mltisys.measurement.kalman import Steady, filtered, squared_rows, steady_filter
from mltisys.measurement.process_noise import noise_fields, read_process_noise
from mltisys.measurement.samples import Samples, read_samples
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import by_size, for_repeated_use
from mltisys.systems.alignment import read_operator, read_signal
from mltisys.systems.modes import Modes, axis, labelled
from mltisys.systems.operands import require_system
from mltisys.systems.parts import TensorByPart
from mltisys.systems.sampling import c2d
from mltisys.systems.system import MLTISystem, SystemLike, named_parts, ss
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import hermitian_product, zeros
from mltisys.tensors.forms.modal import SMALL_BLOCK, decouple
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.thin import FEW

#: The relative error that a reduction may leave, and the accuracy that is first asked of it.
_ALLOWED, _AIM = 1e-6, 1e-9
#: Precise sensors have been seen to magnify the defect of a reduction by tens.
_MAGNIFIED = 20
#: An error above this has taken most of the digits.
_POOR = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The result of `estimate`. Its arrays have the state's modes first and time last.

    Attributes
    ----------
    error : float
        An estimate of the numerical error in `states` and in `std`, beside their largest values.

    Examples
    --------
    >>> result = mlti.estimate(mlti.ss(1, 1, 1, dt=1), [3, 3], QN=1, RN=2)
    >>> result.states.values.round(10)
    array([[1.5 , 2.25]])
    """

    error: float
    _times: Array
    _states: Array
    _std: Array
    _modes: Modes
    _parts: tuple[tuple[str, Modes], ...]

    def _labelled(self, values: Array, modes: Modes, name: str) -> xr.DataArray:
        return labelled(read_only(values), [modes, axis("time", self.time)], name)

    def _part(self, values: Array, part: str, name: str) -> xr.DataArray:
        start = 0
        for own, modes in self._parts:
            if own == part:
                return self._labelled(values[start : start + modes.size], modes, name)
            start += modes.size
        raise ValueError(f"the state has no part {part!r}; its parts are {[*dict(self._parts)]}")

    @property
    def time(self) -> Array:
        """The times of the frames."""
        return read_only(self._times)

    @property
    def states(self) -> xr.DataArray:
        """The estimate at each time, from the frames up to and including that one."""
        return self._labelled(self._states, self._modes, "states")

    @property
    def std(self) -> xr.DataArray:
        """The standard deviation of the error of each entry of `states`."""
        return self._labelled(self._std, self._modes, "std")

    def states_of(self, name: str) -> xr.DataArray:
        """Return the estimate of one part of a joint state, in its own shape and labels."""
        return self._part(self._states, name, "states")

    def std_of(self, name: str) -> xr.DataArray:
        """Return the standard deviation for one part of a joint state."""
        return self._part(self._std, name, "std")

    def __repr__(self) -> str:
        span = f"{len(self.time)} times from {self.time[0]:g} to {self.time[-1]:g}"
        return f"<Estimate: {span}, states ({self._modes})>"


class _Model(NamedTuple):
    """A plant, with the covariance of the noise on its state and the mean of its first state."""

    A: PairedTensor
    B: PairedTensor
    C: PairedTensor
    noise: PairedTensor
    start: Array

    def sampled(self, period: float) -> _Model:
        """The discrete plant, with the inputs and the noise held between samples."""
        shape = self.A.row_shape

        def held(B: TensorLike) -> MLTISystem:
            return c2d(ss(self.A, B, zeros((1,), shape)), period)

        if (fields := noise_fields(self.noise)) is None:
            hold = held(1).B
            noise = multiply(multiply(hold, self.noise), hold.H)
        else:
            noise = hermitian_product(held(dense(fields, shape)).B._unfolded(), shape)
        plant = held(self.B)
        return self._replace(A=plant.A, B=plant.B, noise=noise)


class _Run(NamedTuple):
    """The estimates and their deviations, with a column for each time."""

    states: Array
    std: Array
    error: float


@dataclass(frozen=True)
class _Task:
    """A log to filter, on the plant or on a reduction of it."""

    sys: MLTISystem
    log: Samples
    whitening: Whitening

    def prepared(self, model: _Model) -> tuple[_Model, Sensors, Steady]:
        model = model if self.sys.dt else model.sampled(self.log.period)
        sensors = Sensors(model.C._unfolded("C"), self.whitening)
        steady = steady_filter(model.A, model.noise, sensors.rows)
        return model._replace(A=for_repeated_use(model.A, model.A)), sensors, steady

    def run(
        self,
        prepared: tuple[_Model, Sensors, Steady],
        variance: Array,
        lift: Callable[[Array], Array],
    ) -> _Run:
        """Filter the log. `variance` is the plant's steady one, and `lift` leads to its states."""
        (model, sensors, steady), count = prepared, len(self.log.times)
        frames = self.log.frames(self.sys.D)
        steps = filtered(model.A, model.B, sensors, steady, model.start, frames)
        states, std = [], np.empty((len(variance), count), order="F")
        with progress("filtering", count) as bar:
            for k, (state, excess) in enumerate(steps):
                states.append(state)
                added = squared_rows(lift(excess)) if excess.size else 0
                std[:, k] = np.sqrt(variance + added)
                bar.update()
        # What an unstable plant gains in a gap cancels at the next frame, but for rounding.
        growth = std.max() / (np.sqrt(variance.max()) or np.inf)
        return _Run(np.array(states).T, std, steady.error + EPS * (count + growth))

    def on_reduction(self, model: _Model) -> _Run | None:
        """Filter within what the noise, the inputs and the first state reach, if they are few."""
        if (fields := noise_fields(model.noise)) is None or not fields.size:
            return None
        shape, region = model.A.row_shape, self.sys._region
        G, start = dense(fields, shape), dense(model.start[:, None], shape)

        def solve(small: Reduction) -> tuple[_Run, float]:
            def lift(coordinates: Array) -> Array:
                return small.lift(coordinates).expanded()

            noise, first = small.columns(G)._unfolded(), small.columns(start)._unfolded()[:, 0]
            B, C = small.columns(model.B), small.rows(model.C)
            prepared = self.prepared(_Model(small.A, B, C, dense(noise @ adj(noise)), first))
            covariance = prepared[2].covariance
            variance = small.lift_square(covariance, dual=False)._diagonal().real.clip(0)
            run = self.run(prepared, variance, lift)
            defect = max(
                small.square_defect(covariance._unfolded(), dual=False),
                small.response_defect(noise, region),
                small.defect(run.states),
            )
            error = _MAGNIFIED * max(defect, _AIM)
            return _Run(lift(run.states), run.std, run.error + error), error / _ALLOWED

        need = Need(_AIM, forward=[G, model.B, start])
        return solve_reduced(model.A, region, need, solve, Policy(any_kind=True, lenient=True))

    def at_full_size(self, model: _Model) -> _Run:
        if min(model.C._size) > DENSE_STATES:
            raise TooLargeError(
                f"with over {DENSE_STATES:,} of both states and outputs, estimate needs a plant "
                f"that can be reduced: good damping, and {FEW} inputs and noises in G together"
            )
        A, region = model.A, self.sys._region

        def as_it_is() -> _Model | None:
            if noise_fields(model.noise) is not None:
                return model
            if region.discrete:
                return model if has_closed_form(A.H, model.noise, region) else None
            # Held over a period, noise in every cell keeps a structure only in the modes of A.
            return model if decouple(A, model.noise, largest=SMALL_BLOCK) else None

        def unfolded() -> _Model:
            advice = "A continuous plant that does not decouple as a whole must be sampled first."
            remedy = NEEDS if region.discrete else f"{NEEDS} {advice}"
            require_fit((2 * A._size[0],) * 2, A.dtype, "the variance of this estimate", remedy)
            return model._replace(A=dense(A._unfolded(), A.row_shape, A.col_shape))

        prepared = self.prepared(by_size(A, as_it_is, unfolded))
        return self.run(prepared, prepared[2].variance, np.asarray)


def estimate(
    sys: SystemLike,
    y: ArrayLike,
    u: ArrayLike | Callable[[float], Any] = 0,
    *,
    G: TensorByPart | None = None,
    QN: TensorByPart,
    RN: TensorLike,
    initial_state: ArrayLike = 0,
    timepts: ArrayLike | None = None,
) -> Estimate:
    """Filter a log: estimate the state at each time, and say how uncertain that is.

    This is the time-varying Kalman filter for ``X[k + 1] = A X + B U + G W`` and
    ``Y = C X + D U + V``. It starts from the steady predictor's covariance, the P of `dlqe`. So it
    is the steady filter until the first gap, and returns to that afterwards.

    A continuous `sys` is sampled at the log's spacing, with U and W held between samples. `QN` and
    `RN` are still the covariances of the samples; divide the intensities of `lqe` by the spacing.

    Parameters
    ----------
    sys : MLTISystem
    y : array_like or DataArray
        The outputs at evenly spaced times, with time last, or on the dimension ``"time"``. NaN
        marks a gap, in a whole frame or in single sensors.
    u : array_like, DataArray or callable, optional
        The inputs at the same times, as in `forced_response`. They may have no gaps.
    G : PairedTensor, scalar or mapping, optional
        Where the process noise enters, as in `lqe`: by default with the inputs, for 1 at every
        state, and for a mapping in the parts that it names.
    QN, RN : PairedTensor or scalar
        The covariances of W and of V; `RN` positive definite.
    initial_state : array_like, optional
        The estimate before the first frame.
    timepts : array_like, optional
        The times of the frames, if `y` has no such coordinate. A continuous `sys` needs either.

    Returns
    -------
    Estimate
        With the labelled `states` and `std`.

    Raises
    ------
    NoSolutionError
        If there is no steady filter, as when the sensors miss a mode that is not stable.
    TooLargeError
        If the history does not fit, or a large plant lacks the structure that its noise needs.

    See Also
    --------
    dlqe, place_sensors

    Examples
    --------
    A random walk, whose variance grows by `QN` with each frame that is missing:

    >>> walk = mlti.ss(1, 1, 1, dt=1)
    >>> result = mlti.estimate(walk, [4, np.nan, np.nan, 8], QN=1, RN=2)
    >>> result.states.values.round(10)
    array([[2., 2., 2., 6.]])
    >>> (result.std.values**2).round(2)
    array([[1.  , 2.  , 3.  , 1.33]])
    """
    sys = require_system(sys)
    states, outputs = sys._data.states, sys._data.outputs
    if not (states.size and outputs.size):
        raise ValueError("sys must have states to estimate, and outputs to estimate them from")
    log = read_samples(sys, y, u, timepts)
    remedy = "Filter the log in pieces, or a smaller model."
    dtype = np.result_type(sys.A.dtype, log.outputs)
    require_fit((states.size, len(log.times)), dtype, "the history of the estimate", remedy)
    task = _Task(sys, log, Whitening(as_hermitian(read_operator(RN, "RN", outputs, outputs), "RN")))
    B = sys.B if log.inputs.any() else zeros(sys.B.row_shape, sys.B.col_shape)
    start = read_signal(initial_state, "initial_state", states)
    model = _Model(sys.A, B, sys.C, read_process_noise(sys, G, QN), start)
    run = task.on_reduction(model) or task.at_full_size(model)
    if run.error > _POOR:
        warn(
            f"the estimate may have a relative error of {run.error:.0e}: RN is very small, or a "
            "gap is very long for an unstable plant"
        )
    parts = tuple(named_parts(sys._parts))
    return Estimate(float(run.error), log.times, run.states, run.std, states, parts)
