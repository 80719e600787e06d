"""`optimal_response`: the best input for a whole recipe, and what it does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, one_of
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError
from mltisys.horizons.arguments import (
    read_all_limits,
    read_initial_input,
    read_plant,
    read_weights,
    require_real,
)
from mltisys.horizons.planning import Planner, Situation
from mltisys.horizons.program import Program, Stage
from mltisys.horizons.small import reduction_for
from mltisys.simulation.arguments import SignalLike, StateLike, read_initial
from mltisys.simulation.legs import Settings
from mltisys.simulation.loops.law import Limits
from mltisys.simulation.loops.state_limits import KEPT, Breach, StateLimits, StateLimitsLike
from mltisys.simulation.reduced import lifted
from mltisys.simulation.result import Goals, Layout, TimeResponse, as_response
from mltisys.simulation.run import Record
from mltisys.simulation.signals import read_reference, times_of
from mltisys.simulation.timegrid import read_times, sample_numbers, step_lengths
from mltisys.systems.sampling import hold_matrices
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import FieldLike, TensorLike
from mltisys.tensors.forms.product import applied


def _stages(sys: MLTISystem, A: Array, B: Array, times: Array) -> list[Stage]:
    """A step from each time to the next under a held input, and a last one that takes no time."""
    n, m = B.shape

    def stage(length: float) -> Stage:
        if sys.dt:
            joint = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
            return Stage(*np.hsplit(np.linalg.matrix_power(joint, int(length))[:n], [n]))
        transition, (response,) = hold_matrices(A, B, length, 1)
        return Stage(transition, response)

    lengths = np.diff(sample_numbers(times, sys.dt)[0]) if sys.dt else step_lengths(times)
    distinct = set(lengths.tolist())
    require_fit((len(distinct), n, n), float, "the steps", "Evenly spaced times would fit.")
    with np.errstate(over="ignore", invalid="ignore"):
        known = {length: stage(length) for length in distinct}
    if not all(np.isfinite(own.A).all() for own in known.values()):
        raise OverflowError("one step overflows float64; sys is unstable, so give more timepts")
    return [*(known[length] for length in lengths.tolist()), Stage(np.eye(n), 0 * B)]


def _unmet(limits: StateLimits, breaches: list[Breach], times: Array) -> NoSolutionError:
    worst = max(range(len(breaches)), key=lambda k: breaches[k].share)
    first = next((k for k, own in enumerate(breaches) if own.share > 0), worst)
    excess, _, entry, _ = breaches[worst]
    cause = (
        "the input that passes them least does so from" if first else "initial_state passes them at"
    )
    return NoSolutionError(
        f"state_limits cannot be met: {cause} t = {times[first]:.6g}; the worst is by {excess:.4g} "
        f"at t = {times[worst]:.6g} and {limits.place(entry)}. Widen the limits, or use mpc, which "
        "passes them as little as it can"
    )


def optimal_response(
    sys: SystemLike,
    timepts: ArrayLike | None = None,
    reference: SignalLike = 0,
    Q: TensorLike = 1,
    R: TensorLike = 0,
    Rd: TensorLike = 0,
    *,
    initial_state: StateLike = 0,
    initial_input: FieldLike = 0,
    limits: Limits | None = None,
    rate_limits: Limits | None = None,
    state_limits: StateLimitsLike | None = None,
    keep_states: bool = True,
    squeeze: bool | None = None,
    T: ArrayLike | None = None,
    X0: StateLike | None = None,
) -> TimeResponse:
    """Find the input that follows a reference best within limits, and simulate it.

    The input is held from each time point to the next. With ``e = reference - Y`` and dU the change
    of U since the time point before, it minimizes the sum over the time points of
    ``e' Q e + U' R U + dU' Rd dU``.

    Parameters
    ----------
    sys : MLTISystem
        Real, and continuous or discrete.
    timepts : array_like
        The times, at any spacing. By default those of a `reference` that is a `DataArray`.
    reference : scalar, array_like, DataArray or callable
        The wanted outputs, as in `simulate`. One curve over time stands for every output.
    Q, R, Rd : PairedTensor or scalar
        Semidefinite weights. An input that the cost leaves open keeps its last value.
    initial_state : scalar, array_like, DataArray or mapping
    initial_input : scalar, array_like or DataArray
        The input before the first time, from which the first dU counts.
    limits, rate_limits : (low, high), optional
        Bounds on U and on dU, which is a change per time point and not per unit of time. Each is a
        number, one per input, or None.
    state_limits : (low, high) or mapping, optional
        Bounds on every entry of the state at the time points. Each is a number, a field that may be
        infinite in places, or None. A mapping gives such pairs for some parts of a joint state.
    keep_states, squeeze, T, X0
        As for `forced_response`.

    Returns
    -------
    TimeResponse
        With the `cost`. Its `inputs` are the optimal ones.

    Raises
    ------
    NoSolutionError
        If no input keeps the `state_limits`. It says when and where they are passed.

    See Also
    --------
    mpc : The same problem, solved again at each sample as a feedback.

    Examples
    --------
    >>> tank = mlti.ss(0, 1, 1)
    >>> best = mlti.optimal_response(tank, range(5), 2.5, limits=(0, 1))
    >>> best.inputs.values.round(4), best.outputs.values.round(4)
    (array([1. , 1. , 0.5, 0. , 0. ]), array([0. , 1. , 2. , 2.5, 2.5]))
    >>> round(best.cost, 4)
    8.75
    """
    sys, layout, how = read_plant(sys), Layout(squeeze), Settings(keep_states=keep_states)
    timepts = one_of(timepts=timepts, T=T)
    times = read_times(times_of(reference) if timepts is None else timepts, sys)
    wanted = read_reference(reference, times, sys._data.outputs)
    references = require_real(wanted.samples[:, 0], "reference")
    weights = read_weights(sys, Q, R, Rd)
    bounds = read_all_limits(sys, limits, rate_limits, state_limits)
    previous = read_initial_input(initial_input, sys, bounds)
    state = require_real(read_initial(sys, initial_state, X0), "initial_state")
    if bounds.states and (at_start := bounds.states.breach(state._unfolded()[:, 0])).share > 0:
        raise _unmet(bounds.states, [at_start], times)

    small, error = reduction_for(sys, [sys.B, state])
    A, B, C = (own._unfolded() for own in (small.A, small.columns(sys.B), small.rows(sys.C)))
    start, D = small.columns(state)._unfolded()[:, 0], sys.D._unfolded()
    require_fit((max(len(C), len(A)), len(times)), float, "the history of the signals")
    program = Program(_stages(sys, A, B, times), C, D, weights, counts_end=False)
    planner = Planner(program, small, bounds)
    now = Situation(np.append(start, previous), program.feedforward(references), 0 * previous)
    plan = planner.plan(now, insists=True)

    states, breaches = np.vstack([start, plan.states[:-1, : program.n]]), None
    if bounds.states:
        blocks = (fields for _, fields in planner.fields(states))
        breaches = [
            bounds.states.breach(field, plan.sizes) for fields in blocks for field in fields
        ]
        if plan.violation > KEPT:
            raise _unmet(bounds.states, breaches, times)
    held = [previous]
    for u in plan.states[:, program.inputs]:
        held.append(bounds.clipped(u, held[-1]))
    inputs, changes = np.array(held[1:]), np.diff(held, axis=0)
    outputs = states @ C.T + inputs @ D.T
    errors = (references - outputs).T
    cost = np.vdot(errors, applied(weights.Q, errors))
    cost += np.vdot(inputs @ weights.R, inputs) + np.vdot(changes @ weights.Rd, changes)
    # The plan's states are those of its inputs before they were clipped.
    clipped = np.abs(inputs - plan.states[:, program.inputs]).max() / (np.abs(inputs).max() or 1.0)
    error += clipped + 1e-14 * len(times)
    record = Record(times, outputs[:, None], states[:, None], inputs[:, None], states[-1:], error)
    response = as_response(sys, lifted(small, record, how.keep_states), layout)
    goals = Goals.of(references, bounds.inputs, bounds.states, breaches)
    return replace(response, _held=True, _goals=goals, _cost=float(cost))
