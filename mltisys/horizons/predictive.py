"""`mpc`: at each sample, the best plan over a horizon, of which the first input is applied."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array, as_count
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError, listing, warn
from mltisys.horizons.arguments import (
    AllLimits,
    Weights,
    read_all_limits,
    read_initial_input,
    read_plant,
    read_semidefinite,
    read_weights,
    require_real,
)
from mltisys.horizons.offsets import Estimator, Rests, Targets
from mltisys.horizons.planning import Limit, Plan, Planner, Situation
from mltisys.horizons.program import Program, Stage
from mltisys.horizons.small import reduction_for
from mltisys.kernels.blas import is_regular
from mltisys.simulation.loops.law import Bounds, Limits, limited, on
from mltisys.simulation.loops.scheme import Scheme
from mltisys.simulation.loops.state_limits import Breach, StateLimitsLike
from mltisys.systems.system import MLTISystem, SystemLike, named_parts
from mltisys.tensors.aliases import FieldLike, TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.thin import has_few_rows

#: What a state has beyond the small model is dropped below this share, which is the model's error.
_NEGLIGIBLE = 1e-7
#: A pole further than this outside the unit circle is no integrator that rounding has moved.
_GROWING = 1e-6


class _Memory(NamedTuple):
    """What a run carries from one sample to the next."""

    previous: Array
    #: The limits that shaped the last plan, a step earlier.
    guess: tuple[Limit, ...] = ()
    #: With an estimator, its prediction and what the plant's state has beyond that.
    estimate: Any = None
    rest: Array | None = None
    #: The small state and the rest at the last sample.
    believed: tuple[Array, Array | None] | None = None
    #: The largest size so far of each group of states that has limits.
    sizes: Array | float = 0.0


class MPCController(Scheme):
    """A predictive controller, as `mpc` makes it, for `simulate` and `realtime`.

    It never changes, so any number of runs and threads may share it.

    Examples
    --------
    >>> mlti.mpc(mlti.ss(0.5, 1, 1, dt=0.1), 20, limits=(0, 1))
    <MPCController: dt=0.1, horizon 20, from the state, on a model of 1 states>
    """

    def __init__(
        self,
        sys: MLTISystem,
        horizon: int,
        weights: Weights,
        limits: AllLimits,
        previous: Array,
        noises: tuple[Array, Array] | None,
    ) -> None:
        self._model, self._preview, self._previous = sys, horizon, previous
        self._limits, self._state_limits = limits.inputs, limits.states
        # What the outputs see predicts them from any state. A field or a filter needs what the
        # inputs reach.
        self._is_dual = noises is None and limits.states is None and has_few_rows(sys.C)
        small, _ = reduction_for(sys, [sys.C.H if self._is_dual else sys.B], self._is_dual)
        A, B, C = (own._unfolded() for own in (small.A, small.columns(sys.B), small.rows(sys.C)))
        D, self._W = sys.D._unfolded(), small.W
        require_fit((horizon, max(len(C), len(A))), float, "the signals over the horizon")
        program = Program([Stage(A, B)] * horizon, C, D, weights, counts_end=True)
        self._planner = Planner(program, small, limits)
        self._estimator, self._targets, self._sensor = None, None, None
        if noises is None:
            shape = sys.A.row_shape
            self._sensor = small.W.H if self._is_dual else Identity(shape, shape)
        else:
            rests = Rests.of(program, C, D)
            self._estimator = Estimator(A, B, C, D, rests, *noises)
            if weights.R.any():
                self._targets = Targets(rests, weights.Q._unfolded(), weights.R, limits.inputs)
        _warn_if_unstable(program)

    @property
    def dt(self) -> float | bool:
        """The sampling period."""
        return self._model.dt

    @property
    def horizon(self) -> int:
        """The number of inputs in each plan."""
        return len(self._planner.program)

    def __repr__(self) -> str:
        source = "outputs" if self._sensor is None else "state"
        return (
            f"<MPCController: dt={self.dt}, horizon {self.horizon}, from the {source}, on a model "
            f"of {self._planner.program.n} states>"
        )

    def _split(self, state: Array, beside: Array | None = None) -> tuple[Array, Array | None]:
        """A state's coordinates, and the rest if that matters when the small `beside` is added."""
        coordinates = on(self._W.H, state)
        rest, start, matters = state - on(self._planner.V, coordinates), 0, False
        whole = state if beside is None else state + on(self._planner.V, beside)
        for _, modes in named_parts(self._model._parts):
            part = slice(start, start := start + modes.size)
            matters |= np.abs(rest[part]).max() > _NEGLIGIBLE * np.abs(whole[part]).max()
        return coordinates, rest if matters else None

    def _drift(self, x: Array, rest: Array) -> Array:
        """What the free motion of the full plant has beyond the small one's, now and at each step.

        That of `x` counts too, since the small model is right only for states that inputs produce.
        """
        require_fit((self.horizon + 1, len(rest)), float, "the free motion over the horizon")
        states = np.empty((self.horizon + 1, len(rest)))
        states[0], V = rest, self._planner.V
        whole = on(V, x) + rest
        for k, stage in enumerate(self._planner.program.stages, 1):
            x, whole = stage.A @ x, on(self._model.A, whole)
            states[k] = whole - on(V, x)
        return states

    def _begin(self, estimate: PairedTensor) -> _Memory:
        if self._estimator is None:
            return _Memory(self._previous)
        start, rest = np.zeros(len(self._estimator.A)), None
        if not is_zero(require_real(estimate, "the controller's state")):
            start[: self._planner.program.n], rest = self._split(estimate._unfolded()[:, 0])
        return _Memory(self._previous, (), start, rest)

    def _planned(self, now: Situation, guess: tuple[Limit, ...]) -> Plan:
        """The best plan. If rounding defeats that, one whose later steps are free of limits."""
        reach = self.horizon
        while True:
            try:
                plan = self._planner.plan(now._replace(reach=reach), guess)
                break
            except ConvergenceError:
                if reach == 1:
                    raise
                reach, guess = reach // 2, ()
        if reach < self.horizon:
            warn(
                "mpc found no plan within the limits over its whole horizon, and keeps them for "
                "the nearer samples only. Either they are too tight to hold an unstable plant, or "
                "R and Rd are too small beside Q"
            )
        return plan

    def _decide(
        self, memory: _Memory, time: float, seen: Array, references: Array, limits: Bounds
    ) -> tuple[Array, _Memory]:
        planner, estimator, sys = self._planner, self._estimator, self._model
        program, previous = planner.program, memory.previous
        require_real(seen, "the measurement")
        require_real(references, "reference")
        load, rest, estimate, targets = 0 * previous, memory.rest, None, None
        if estimator is not None:
            seen = seen if rest is None else seen - on(sys.C, rest)
            estimate = estimator.corrected(memory.estimate, seen, previous)
            x, load = estimate[: program.n], estimator.loads @ estimate
            references = references - estimator.biases @ estimate
        else:
            x, rest = (seen, None) if self._is_dual else self._split(seen)
        drift = None
        if rest is not None:
            drift = self._drift(x, rest)
            references, drift = references - sys.C._apply(drift.T).T, drift[1:]
        if self._targets is not None:
            targets = self._targets(references[1:], load) + load
        # Further limits may have left the last input beyond the reach of this controller's own.
        (low, high), (fall, rise) = planner.limits.inputs, planner.limits.rates
        previous = np.clip(previous, low - rise, high - fall)
        start = np.append(x, previous + load)
        now = Situation(start, program.feedforward(references, targets), load, drift)
        plan = self._planned(now, memory.guess)
        wanted = planner.limits.clipped(plan.states[0, program.inputs] - load, previous)
        u = limited(wanted, limits)

        last = len(program) - 1
        guess = [Limit(step - 1, *which) for step, *which in plan.active if step]
        guess += [own for own in plan.active if own.step == last]
        sizes = np.maximum(memory.sizes, plan.sizes)
        following = _Memory(u, tuple(guess), believed=(x, rest), sizes=sizes)
        if estimator is None:
            return u, following
        estimate = estimator.A @ estimate + estimator.B @ u
        if drift is not None:
            moved, rest = self._split(drift[0], estimate[: program.n])
            estimate[: program.n] += moved
        return u, following._replace(estimate=estimate, rest=rest)

    def _breach(self, memory: _Memory, state: Array) -> Breach:
        assert self._state_limits is not None
        return self._state_limits.breach(state, memory.sizes)

    def _believed(self, memory: _Memory) -> Array | None:
        if memory.believed is None or self._is_dual:
            return None
        x, rest = memory.believed
        return on(self._planner.V, x) + (0 if rest is None else rest)


def _warn_if_unstable(program: Program) -> None:
    A, B = program.with_memory(0)
    poles = np.linalg.eigvals(A - B @ program.K[0])
    if (growing := poles[np.abs(poles) > 1 + _GROWING]).size:
        warn(
            f"even within its limits this controller leaves the poles {listing(growing)} unstable; "
            "lengthen the horizon, or let Q weigh those modes"
        )


def _read_noises(sys: MLTISystem, QN: Any, RN: Any) -> tuple[Array, Array] | None:
    if (QN is None) != (RN is None):
        raise TypeError("QN and RN go together: give both to work from the outputs, or neither")
    if QN is None:
        return None
    found = []
    for value, name, modes in ((QN, "QN", sys._data.inputs), (RN, "RN", sys._data.outputs)):
        matrix = read_semidefinite(value, name, modes)._unfolded(name)
        if not is_regular(matrix):
            raise ValueError(f"{name} must be positive definite, but has a zero eigenvalue")
        found.append(matrix)
    return found[0], found[1]


def mpc(
    sys: SystemLike,
    horizon: int,
    Q: TensorLike = 1,
    R: TensorLike = 0,
    Rd: TensorLike = 0,
    *,
    limits: Limits | None = None,
    rate_limits: Limits | None = None,
    state_limits: StateLimitsLike | None = None,
    QN: TensorLike | None = None,
    RN: TensorLike | None = None,
    initial_input: FieldLike = 0,
) -> MPCController:
    """Design a model predictive controller, for `simulate` and `realtime`.

    At each sample it solves the problem of `optimal_response` for the next `horizon` inputs, with
    the reference up to the sample after the last of them, and applies the first.

    Parameters
    ----------
    sys : MLTISystem
        The real, discrete model. The controller also runs on the continuous plant.
    horizon : int
        The number of samples that it looks ahead.
    Q, R, Rd, initial_input
        As for `optimal_response`.
    limits, rate_limits : (low, high), optional
        Bounds on U and on its change per sample. They always hold.
    state_limits : (low, high) or mapping, optional
        Bounds on every entry of the state. Where they cannot be met, they are passed as little as
        possible; a run then warns, and has the amount as its `violation`.
    QN, RN : PairedTensor or scalar, optional
        Without these the controller reads the whole state. With them it reads the outputs, whose
        noise has the covariance RN, and estimates the state and a load on the inputs, whose change
        in one sample has the covariance QN. R then weighs the distance of U from the input that
        holds the reference, so that constant loads and model errors leave no offset.

    Returns
    -------
    MPCController

    See Also
    --------
    optimal_response : One plan for the whole recipe.

    References
    ----------
    D. Arnström, A. Bemporad and D. Axehill, "A dual active-set solver for embedded quadratic
    programming using recursive LDL^T updates", IEEE Trans. Automatic Control 67 (2022).

    G. Pannocchia and J. B. Rawlings, "Disturbance models for offset-free model-predictive
    control", AIChE Journal 49 (2003).

    Examples
    --------
    The plant is 20% stronger than its model, and the controller sees the step coming:

    >>> model = mlti.ss(0.5, 1, 1, dt=1)
    >>> controller = mlti.mpc(model, 10, Rd=0.1, limits=(0, 0.6), QN=1, RN=1)
    >>> recipe = np.arange(40) >= 5
    >>> run = mlti.simulate(1.2 * model, range(40), controller=controller, reference=recipe)
    >>> bool(run.outputs[4] > 0), run.outputs.values[-1].round(4).item()
    (True, 1.0)
    """
    sys, horizon = read_plant(sys), as_count(horizon, "horizon", 1)
    if not sys.dt:
        raise ValueError(
            "sys must be discrete for mpc, but is continuous; sample it at the period of your "
            "loop with mlti.c2d(sys, Ts)"
        )
    weights, noises = read_weights(sys, Q, R, Rd), _read_noises(sys, QN, RN)
    bounds = read_all_limits(sys, limits, rate_limits, state_limits)
    previous = read_initial_input(initial_input, sys, bounds)
    return MPCController(sys, horizon, weights, bounds, previous, noises)
