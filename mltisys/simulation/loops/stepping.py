"""A plant under a controller, limits and a disturbance, stepped in whatever coordinates it has."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.errors import NoSolutionError
from mltisys.projection.growth import rounding_error
from mltisys.projection.routes import for_repeated_use
from mltisys.simulation.integrate import integrate_law
from mltisys.simulation.legs import Leg, Settings
from mltisys.simulation.loops.law import (
    Bounds,
    Dynamics,
    applied_input,
    limited,
    next_state,
    on,
    wanted_input,
)
from mltisys.simulation.signals import Pieces, Piecewise, Signal
from mltisys.simulation.stepper import stepper_for
from mltisys.simulation.stretches import Law
from mltisys.simulation.timegrid import step_lengths
from mltisys.systems.connections.interconnect import algebraic_loop
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import eye
from mltisys.tensors.forms.block_diagonal import block_diagonal, side_by_side, stacked
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add


class Loop(NamedTuple):
    """The controller is fed ``reference - Y``, and at its `extra` input what the limits cut off.

    The plant's `extra` input is the disturbance. A `law` takes the controller's place. The `noise`
    is added to Y, and is no concern of the loop under a law.
    """

    plant: Dynamics
    controller: Dynamics
    law: Law | None
    reference: Signal
    noise: Signal | None
    disturbance: Piecewise
    limits: Bounds


class Instant(NamedTuple):
    """The two states and the plant's input, and the relative error of the stepping so far."""

    plant: Array
    controller: Array
    input: Array
    error: float


class _Signals:
    """The algebra of the loop at one time."""

    def __init__(self, loop: Loop, immediate: bool) -> None:
        self.loop, self.through = loop, None
        # A held input reaches the outputs only after the sample has been taken.
        gain = multiply(loop.controller.D, loop.plant.D)
        self.is_direct = not is_zero(loop.plant.D)
        self.immediate = immediate
        if immediate and loop.law is None and not is_zero(gain) and gain._unfolded().any():
            self.through = gain._unfolded()
            self.solved = algebraic_loop(-gain)

    def _settled(self, free: Array, through: Array) -> Array:
        """The u with ``u = limited(free - through u)``, by trying which inputs are at a limit."""
        u = limited(on(self.solved, free), self.loop.limits)
        for _ in range(50):
            wanted = free - through @ u
            target = limited(wanted, self.loop.limits)
            if np.abs(target - u).max() <= 1e-13 * (np.abs(free).max() + np.abs(u).max()):
                return target
            u = u + np.linalg.solve(
                np.eye(len(u)) + (target == wanted)[:, None] * through, target - u
            )
        raise NoSolutionError("the limits and the feedthrough leave the loop without a solution")

    def at(self, time: float, x: Array, xc: Array, held: Array) -> tuple[Array, Array, Array]:
        """The plant's input, the controller's input, and what the limits cut off."""
        loop = self.loop
        if loop.law is not None:
            u = limited(loop.law(time, x), loop.limits)
            return u, u[:0], u[:0]
        error = loop.reference.at(time)[0] - on(loop.plant.C, x)
        if loop.noise is not None:
            error = error - loop.noise.at(time)[0]
        if self.is_direct and not self.immediate:
            error = error - on(loop.plant.D, held)
        if self.through is not None:
            settled = self._settled(wanted_input(loop.controller, xc, error), self.through)
            error = error - on(loop.plant.D, settled)
        u, cut = applied_input(loop.controller, xc, error, loop.limits)
        if self.is_direct and self.immediate and self.through is None:
            error = error - on(loop.plant.D, u)
        return u, error, cut


def _merged(*grids: Array) -> Array:
    return np.unique(np.concatenate(grids))


def _together(first: Array, second: Array) -> Array:
    """Two inputs as (steps, powers, entries), as one with the axes of `Pieces.coefficients`."""
    (steps, own, split), (_, other, rest) = first.shape, second.shape
    joint = np.zeros((steps, max(own, other), 1, split + rest), np.result_type(first, second))
    joint[:, :own, 0, :split], joint[:, :other, 0, split:] = first, second
    return joint


def _joint(loop: Loop) -> tuple[PairedTensor, PairedTensor]:
    """A and B of plant and controller side by side, for their two inputs each."""
    parts = loop.plant, loop.controller
    inputs = [side_by_side([part.B, part.extra]) for part in parts]
    return block_diagonal([part.A for part in parts]), block_diagonal(inputs)


def _linear(loop: Loop, grid: Array, rtol: float) -> tuple[PairedTensor, PairedTensor, Pieces]:
    """Without limits the loop is one system, driven by reference, noise and disturbance."""
    plant, controller, (A, B) = loop.plant, loop.controller, _joint(loop)
    (n, m), (k, p), d = plant.B._size, controller.B._size, plant.extra._size[1]
    solved = algebraic_loop(-multiply(controller.D, plant.D))

    def driving(free: PairedTensor, own: PairedTensor, weights: PairedTensor) -> PairedTensor:
        u = multiply(solved, add(own, multiply(controller.D, free)))
        return multiply(B, stacked([u, weights, add(free, -multiply(plant.D, u))]))

    def placed(tensor: PairedTensor, before: int, after: int) -> PairedTensor:
        rows = tensor._size[:1]
        return side_by_side([zeros(rows, (before,)), tensor, zeros(rows, (after,))])

    A = add(A, driving(placed(-plant.C, 0, k), placed(controller.C, n, 0), zeros((d,), (n + k,))))
    B = driving(placed(eye(p), 0, d), zeros((m,), (p + d,)), placed(eye(d), p, 0))
    reference = loop.reference.polynomials(rtol)
    if loop.noise is not None:
        reference = reference.minus(loop.noise.polynomials(rtol))
    grid = _merged(grid, reference.grid)
    inputs = _together(reference.on(grid), loop.disturbance.on(grid))
    return A, B, Pieces(step_lengths(grid), inputs, np.isin(grid[1:], loop.reference.times))


def continuous(loop: Loop, times: Array, how: Settings) -> Iterator[Instant]:
    """Step a continuous plant and controller together: exactly if the loop is linear."""
    signals, n, (A, B) = _Signals(loop, True), len(loop.plant.start), _joint(loop)
    grid, none = _merged(times, loop.disturbance.grid.clip(max=times[-1])), np.zeros(0)

    def inputs(time: float, state: Array) -> Array:
        u, error, cut = signals.at(time, state[:n], state[n:], none)
        return np.concatenate([u, loop.disturbance.at(time), error, cut])

    state = np.concatenate([loop.plant.start, loop.controller.start])
    ends = [inputs(time, state) for time in times[[0, -1]]]
    state = state.astype(np.result_type(state, A.dtype, B.dtype, *ends))
    legs: Iterable[Leg]
    if not state.size or len(times) < 2:
        legs = [Leg(np.zeros((len(times) - 1, 1, state.size)))]
    elif how.method == "auto" and loop.law is None and loop.limits is None:
        A, B, pieces = _linear(loop, grid, how.rtol)
        legs = stepper_for(A, B, how).legs(state[None], pieces)
    else:
        if how.method == "auto":
            how = replace(how, method=stepper_for(A, B, how).nonlinear_method)
        legs = integrate_law(A, for_repeated_use(B, A), grid, how, state, inputs)
        legs = compress(legs, np.isin(grid[1:], times))
    rounding, clock = rounding_error(A, len(grid), times[-1] - times[0]), iter(times)
    for leg in chain([Leg(state[None, None])], legs):
        for index in range(len(leg.coordinates)):
            (z,) = leg.states(index)
            u = signals.at(next(clock), z[:n], z[n:], none)[0]
            yield Instant(z[:n], z[n:], u, leg.error + rounding)


def sampled(
    loop: Loop, times: Array, samples: Array, how: Settings, discrete: bool
) -> Iterator[Instant]:
    """Call the controller at each of the `samples`, and hold its output until the next.

    A `discrete` plant steps from sample to sample, and a continuous one also to all other `times`.
    """
    plant, controller, signals = loop.plant, loop.controller, _Signals(loop, discrete)
    grid, error = samples, rounding_error(plant.A, len(samples))
    if not discrete:
        grid = _merged(times, samples, loop.disturbance.grid.clip(max=times[-1]))
        stepper = stepper_for(plant.A, side_by_side([plant.B, plant.extra]), how)
        lengths, weights = step_lengths(grid), loop.disturbance.on(grid)
        error = rounding_error(plant.A, len(grid), grid[-1] - grid[0])
        error += len(lengths) * stepper.step_error
    x, following, u = plant.start, controller.start, np.zeros(plant.B._size[1])
    xc = following
    for index, (time, is_sample, is_reported) in enumerate(
        zip(grid, np.isin(grid, samples), np.isin(grid, times))
    ):
        if is_sample:
            xc = following
            u, fed, cut = signals.at(time, x, xc, u)
            following = next_state(controller, xc, fed, cut)
        if is_reported:
            yield Instant(x, xc, u, error)
        if index + 1 == len(grid):
            return
        if discrete:
            x = on(plant.A, x) + on(plant.B, u) + on(plant.extra, loop.disturbance.at(time))
        else:
            (inputs,) = _together(u[None, None], weights[index, None])
            x = stepper.step(x[None], lengths[index], inputs)[0]
