"""A plant under a controller, limits and a disturbance, stepped in whatever coordinates it has."""

from collections.abc import Iterator
from itertools import chain, compress, repeat
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from mltisys._checks import Array
from mltisys.errors import NoSolutionError
from mltisys.projection.routes import for_repeated_use
from mltisys.simulation.integrate import integrate
from mltisys.simulation.loops.disturbance import Disturbance
from mltisys.simulation.signals import Pieces, Signal, constant
from mltisys.simulation.stepper import Leg, Settings, stepper_for
from mltisys.simulation.stretches import Law
from mltisys.simulation.timegrid import step_lengths
from mltisys.systems.connections.interconnect import algebraic_loop
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import eye
from mltisys.tensors.forms.block_diagonal import block_diagonal, side_by_side, stacked
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add


class Dynamics(NamedTuple):
    """A plant or a controller with its initial state. `extra` is a second input operator."""

    A: PairedTensor
    B: PairedTensor
    C: PairedTensor
    D: PairedTensor
    extra: PairedTensor
    start: Array


class Loop(NamedTuple):
    """The controller is fed ``reference - Y``, and at its `extra` input what the limits cut off.

    The plant's `extra` input is the disturbance. A `law` takes the controller's place.
    """

    plant: Dynamics
    controller: Dynamics
    law: Law | None
    reference: Signal
    disturbance: Disturbance
    limits: tuple[Array, Array] | None


class Instant(NamedTuple):
    """The two states and the plant's input."""

    plant: Array
    controller: Array
    input: Array


def _on(tensor: PairedTensor, vector: Array) -> Array:
    return tensor._apply(vector[:, None])[:, 0]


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

    def reference(self, time: float) -> Array:
        signal = self.loop.reference
        if len(signal.times) < 2:
            return signal.samples[0, 0]
        interval = int(signal.times.searchsorted(time, "right")) - 1
        return signal.at(time, min(max(interval, 0), len(signal.times) - 2))[0]

    def limited(self, wanted: Array) -> Array:
        limits = self.loop.limits
        return wanted if limits is None else np.minimum(np.maximum(wanted, limits[0]), limits[1])

    def _settled(self, free: Array, through: Array) -> Array:
        """The u with ``u = limited(free - through u)``, by trying which inputs are at a limit."""
        u = self.limited(_on(self.solved, free))
        for _ in range(50):
            wanted = free - through @ u
            target = self.limited(wanted)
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
            u = self.limited(loop.law(time, x))
            return u, u[:0], u[:0]
        error = self.reference(time) - _on(loop.plant.C, x)
        if self.is_direct and not self.immediate:
            error = error - _on(loop.plant.D, held)
        wanted = _on(loop.controller.C, xc) + _on(loop.controller.D, error)
        if self.through is not None:
            wanted = wanted - self.through @ self._settled(wanted, self.through)
        u = self.limited(wanted)
        if self.is_direct and self.immediate:
            error = error - _on(loop.plant.D, u)
        return u, error, (u - wanted)[: loop.controller.extra._size[1]]


def _merged(*grids: Array) -> Array:
    return np.unique(np.concatenate(grids))


def _pieces(grid: Array, own: Array, weights: Array) -> Array:
    """Polynomials on the steps of their `own` grid, as polynomials on those of a finer one."""
    k = np.clip(own.searchsorted(grid[:-1], "right") - 1, 0, len(weights) - 1)
    starts, shares = (grid[:-1] - own[k]) / np.diff(own)[k], np.diff(grid) / np.diff(own)[k]
    j = np.arange(weights.shape[1])
    maps = comb(j, j[:, None]) * starts[:, None, None] ** np.maximum(j - j[:, None], 0)
    return (maps * shares[:, None, None] ** j[:, None]) @ weights[k]


def _joint(loop: Loop) -> tuple[PairedTensor, PairedTensor]:
    """A and B of plant and controller side by side, for their two inputs each."""
    parts = loop.plant, loop.controller
    inputs = [side_by_side([part.B, part.extra]) for part in parts]
    return block_diagonal([part.A for part in parts]), block_diagonal(inputs)


def _linear(loop: Loop, state: Array, grid: Array, how: Settings) -> Iterator[Array]:
    """Without limits the loop is one system, driven by the reference and the disturbance."""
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
    reference = loop.reference.polynomials(how.rtol)
    grid = _merged(grid, reference[0])
    weights = [_pieces(grid, *reference), _pieces(grid, *loop.disturbance[1:])]
    terms = max(w.shape[1] for w in weights)
    values = np.concatenate(
        [np.pad(w, ((0, 0), (0, terms - w.shape[1]), (0, 0))) for w in weights], axis=2
    )
    pieces = Pieces(step_lengths(grid), values[:, :, None], np.isin(grid[1:], loop.reference.times))
    return chain.from_iterable(map(Leg.states, stepper_for(A, B).legs(state[None], pieces, how)))


def continuous(loop: Loop, times: Array, how: Settings) -> Iterator[Instant]:
    """Step a continuous plant and controller together: exactly if the loop is linear."""
    signals, n, (A, B) = _Signals(loop, True), len(loop.plant.start), _joint(loop)
    grid, none = _merged(times, loop.disturbance.grid.clip(max=times[-1])), np.zeros(0)

    def inputs(time: float, state: Array) -> Array:
        u, error, cut = signals.at(time, state[:n], state[n:], none)
        return np.concatenate([u, loop.disturbance.at(time), error, cut])

    state = np.concatenate([loop.plant.start, loop.controller.start])
    state = state.astype(np.result_type(state, A.dtype, B.dtype, inputs(times[0], state)))
    later: Iterator[Array] = repeat(state)
    if state.size and len(times) > 1:
        if how.method == "auto" and loop.law is None and loop.limits is None:
            later = _linear(loop, state, grid, how)
        else:
            method = stepper_for(A, B).nonlinear_method if how.method == "auto" else how.method
            B, silence = for_repeated_use(B, A), constant(grid, np.zeros((1, 0)))
            later = integrate(A, B, state, silence, inputs, method, how.rtol, how.atol)
            later = compress(later, np.isin(grid[1:], times))
    for time, z in zip(times, chain([state], later)):
        yield Instant(z[:n], z[n:], signals.at(time, z[:n], z[n:], none)[0])


def _held(u: Array, weights: Array) -> Array:
    """A constant input beside the disturbance's `weights`, as (powers, 1, entries)."""
    values = np.zeros((len(weights), 1, len(u) + weights.shape[1]), np.result_type(u, weights))
    values[0, 0, : len(u)], values[:, 0, len(u) :] = u, weights
    return values


def sampled(
    loop: Loop, times: Array, samples: Array, how: Settings, discrete: bool
) -> Iterator[Instant]:
    """Call the controller at each of the `samples`, and hold its output until the next.

    A `discrete` plant steps from sample to sample, and a continuous one also to all other `times`.
    """
    plant, controller, signals = loop.plant, loop.controller, _Signals(loop, discrete)
    grid = (
        samples if discrete else _merged(times, samples, loop.disturbance.grid.clip(max=times[-1]))
    )
    if not discrete:
        stepper = stepper_for(plant.A, side_by_side([plant.B, plant.extra]))
        lengths, weights = step_lengths(grid), _pieces(grid, *loop.disturbance[1:])
    x, following, u = plant.start, controller.start, np.zeros(plant.B._size[1])
    xc = following
    for index, (time, is_sample, is_reported) in enumerate(
        zip(grid, np.isin(grid, samples), np.isin(grid, times))
    ):
        if is_sample:
            xc = following
            u, error, cut = signals.at(time, x, xc, u)
            following = (
                _on(controller.A, xc) + _on(controller.B, error) + _on(controller.extra, cut)
            )
        if is_reported:
            yield Instant(x, xc, u)
        if index + 1 == len(grid):
            return
        if discrete:
            x = _on(plant.A, x) + _on(plant.B, u) + _on(plant.extra, loop.disturbance.at(time))
        else:
            x = stepper.step(x, lengths[index], _held(u, weights[index]), how)
