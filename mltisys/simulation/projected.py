"""Large stiff systems, by projection on a shift-and-invert Krylov space.

One space, built from the initial state and the input directions, serves every time point. It
grows until the small system's exact response stops changing and its residual bounds the error. If
it is full before that, the time points that pass are accepted and a new space starts from the last.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.columns import fro, unit_rows
from mltisys.kernels.exponential import small_exponential
from mltisys.projection.exponential import empty_space, projections
from mltisys.projection.scaling import Rates, Scaled, evened, scaled
from mltisys.simulation.exact import DenseStepper, all_steps
from mltisys.simulation.legs import Leg
from mltisys.simulation.signals import Pieces
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.solvers import Resolvent

_DIMENSION, _MAX_DIRECTIONS = 80, 8
#: Every trial steps through all times of its window, so one under a varying input has no more.
_LONGEST_WINDOW = 1000
#: Under a constant input the motion is smooth, and a trial looks at twice so many of the times.
_SAMPLES = 100


def _directions(pieces: Pieces) -> tuple[Array, Pieces]:
    """Few input patterns, and the leading pieces that are combinations of them."""
    count, terms, _, m = pieces.coefficients.shape
    if not terms:
        return np.zeros((m, 0)), pieces._replace(coefficients=np.zeros((count, 0, 1, 0)))
    while True:
        values = pieces.coefficients[:count]
        distinct = (values[:1] if values.strides[0] == 0 else values).reshape(-1, m)
        peaks = np.abs(distinct).max(axis=0)
        units = np.where(peaks > 0, peaks, 1)
        _, sizes, rows = np.linalg.svd(distinct / units, full_matrices=False)
        rows = rows[sizes > 1e-13 * sizes[0]]
        if len(rows) <= _MAX_DIRECTIONS or count == 1:
            weights = values @ (rows.conj() / units).T
            return (rows * peaks).T, pieces.between(0, count)._replace(coefficients=weights)
        count //= 2


def _sampled(pieces: Pieces) -> tuple[Pieces, Array]:
    """The steps that trials take, and how many of `pieces` lie up to the end of each."""
    count = len(pieces.steps)
    if count <= 2 * _SAMPLES or not (pieces.is_constant and pieces.reported.all()):
        return pieces, np.arange(1, count + 1)
    spread = np.append(np.geomspace(1, count, _SAMPLES), np.linspace(1, count, _SAMPLES))
    ends = np.unique(spread.round().astype(int))
    steps = np.diff(np.cumsum(pieces.steps)[ends - 1], prepend=0)
    return Pieces(steps, pieces.coefficients[ends - 1], pieces.reported[ends - 1]), ends


def _response(A: Array, starts: Array, pieces: Pieces) -> Array:
    state, B = starts[:, :1].T, starts[:, 1:]
    if pieces.is_constant:
        return all_steps(A, B, state, pieces)[:, 0]
    step, states = DenseStepper(A, B, small_exponential).step, [state]
    for length, inputs, _ in zip(*pieces):
        states.append(step(states[-1], length, inputs))
    return np.vstack(states[1:])


def _error_bound(A: Array, leak: Array, starts: Array, shift: float, pieces: Pieces) -> Array:
    """For each step, the error that the projection's residual causes in a mode of any rate.

    The error obeys ``e' = A e - (A - shift I) r``, where r is what leaves the space. It is solved
    with numbers in the place of A: all rates of decay, and the projection's own oscillations.
    """
    size, values = len(A), np.linalg.eigvals(A)
    rates = [0, *(-shift * np.geomspace(1e-2, 1e3, 8)), max(values.real.max(), 0)]
    lasting = values[np.abs(values.imag) > -values.real]
    if np.isrealobj(A):
        lasting = lasting[lasting.imag > 0]
    lasting = lasting[np.argsort(lasting.imag)][:: 1 + len(lasting) // 6]
    probes = np.repeat(np.concatenate([rates, lasting]) if lasting.size else rates, len(leak))
    count = len(probes) // len(leak)
    inflow = (probes - shift)[:, None] * np.tile(leak, (count, 1))
    joint = np.block([[A, np.zeros((size, len(probes)))], [inflow, np.diag(probes)]])
    states = _response(joint, np.pad(starts, ((0, len(probes)), (0, 0))), pieces)
    errors = np.hstack([states[:, size:], states[:, :size] @ leak.T])
    return np.linalg.norm(errors.reshape(len(states), count + 1, -1), axis=2).max(axis=1)


class Accuracy(NamedTuple):
    """The tolerances on the norm of the state."""

    rtol: float
    atol: float


def _allowed(states: Array, start: float, accuracy: Accuracy) -> tuple[Array, Array]:
    """The error that each state may have, and the largest size so far."""
    sizes = np.linalg.norm(states, axis=1)
    peaks = np.maximum.accumulate(np.maximum(sizes, start))
    # A state that has all but died away need not be resolved further.
    allowed = accuracy.rtol * np.maximum(sizes, 1e-3 * peaks) + accuracy.atol
    return np.where(np.isfinite(sizes), allowed, -1), peaks


def _agree(new: Array, old: Array, seen: Array, start: float, accuracy: Accuracy) -> Array:
    """For each step, whether two approximations agree; `seen` maps them to the outputs."""
    change = new - np.pad(old, ((0, 0), (0, new.shape[1] - old.shape[1])))
    allowed, peaks = _allowed(new, start, accuracy)
    # An output may be a tiny part of the state, such as a fast resonance behind a slow plant.
    levels = np.nan_to_num(np.abs(new @ seen)).max(axis=0)
    by_output = 10 * accuracy.rtol * levels + 1e-4 * accuracy.rtol * peaks[:, None] + accuracy.atol
    outputs_agree = np.abs(change @ seen) <= np.maximum(by_output, 1e-13 * peaks[:, None])
    return (np.linalg.norm(change, axis=1) <= allowed) & outputs_agree.all(axis=1)


def _settled(good: Array, pieces: Pieces) -> int:
    """How many leading steps can be accepted: every time point in them, and their end, is good."""
    wrong = np.flatnonzero(~good & pieces.reported)
    usable = np.flatnonzero(good[: wrong[0] if wrong.size else None])
    return int(usable[-1]) + 1 if usable.size else 0


def _window(
    system: Scaled,
    resolvent: Resolvent | None,
    starts: Array,
    outputs: Array,
    whole: Pieces,
    accuracy: Accuracy,
    age: float,
) -> tuple[Array, Array]:
    """A basis as rows, and the state's coordinates after as many steps as could be settled.

    For the time `age` the input has not changed, so the state holds nothing that is faster.
    """
    # The states of small parts are held to the tolerance one by one, like outputs: the speed of a
    # fast actuator that follows a slow command is a tiny share of any norm.
    A, minor = system.A, system.partition[0]
    pieces, ends = _sampled(whole)
    elapsed = np.cumsum(pieces.steps)
    first = min(max(elapsed[np.argmax(pieces.reported)], age), elapsed[-1])
    # The best single shift lies between the rates of the first step and of the whole span.
    shift = 6.1 / np.sqrt(first * min(elapsed[-1], 1e3 * first))
    try:
        shift = shift if resolvent is None else resolvent.cheapest_shift(shift).real
        solve = A._shifted_solver(shift) if resolvent is None else resolvent.at(shift)
    except NoSolutionError:
        shift *= 1.1
        solve = A._shifted_solver(shift)
    width, dtype = starts.shape[1], np.result_type(A.dtype, starts)
    space = empty_space(starts, 10 + 3 * width, _DIMENSION + 20 * (width - 1), dtype)
    if not space.count:
        return space.rows[:0], np.zeros((len(whole.steps), 0))
    # A fast part may start far above the size that it has at any time point.
    old, best, start = None, np.zeros((0, 0)), 1e-2 * float(np.linalg.norm(starts[:, 0]))
    seen = np.zeros((0, len(outputs) + len(minor)))
    capacity = len(space.rows)
    with progress("Krylov space") as bar:
        for small, leak in projections(space, solve, shift, 8 if capacity > 30 * width else 4, 4):
            own, added = space.starts[: space.done], space.rows[len(seen) : space.done]
            new = _response(small, own, pieces)
            seen = np.vstack([seen, np.hstack([added @ outputs.T, added[:, minor]])])
            bar.update(len(added))
            if space.is_invariant:
                best, chosen = new, small
            elif old is not None:
                good = _agree(new, old, seen, start, accuracy)
                count = _settled(good, pieces)
                is_nearly_full = space.count + 8 * space.band > capacity
                if count == len(elapsed) or (count > len(best) and is_nearly_full):
                    bound = _error_bound(small, leak, own, shift, pieces)
                    count = _settled(good & (bound <= _allowed(new, start, accuracy)[0]), pieces)
                    if count > len(best):
                        best, chosen = new[:count], small
            if len(best) == len(elapsed):
                break
            old = new
    if len(best) and ends[len(best) - 1] > len(best):
        settled = whole.between(0, ends[len(best) - 1])
        best = _response(chosen, space.starts[: len(chosen)], settled)
    return space.rows[: best.shape[1]], best


def _scaled_for(A: PairedTensor, B: PairedTensor, state: Array, pieces: Pieces) -> Scaled:
    """Coordinates in which all parts of the state are of one size during this run."""
    if (system := evened(A, LEFT_HALF_PLANE)).groups is None:
        return system
    values = pieces.coefficients[:1] if pieces.coefficients.strides[0] == 0 else pieces.coefficients
    peaks = np.abs(values).max(axis=(0, 1, 2), initial=0)
    drives = B._apply((peaks * (1.5 + np.cos(np.arange(len(peaks)) ** 2.0)))[:, None])
    elapsed = np.cumsum(pieces.steps)
    window = Rates(1 / elapsed[-1], 1 / elapsed[np.argmax(pieces.reported)])
    return scaled(A, LEFT_HALF_PLANE, state[:, None], drives, window)


def krylov_steps(
    A: PairedTensor,
    B: PairedTensor,
    accuracy: Accuracy,
    state: Array,
    pieces: Pieces,
    C: Array | None = None,
    resolvent: Resolvent | None = None,
) -> Iterator[Leg]:
    """One trace, with a leg for each space. The rows of `C` must meet the tolerances too.

    With a `resolvent` of A, spaces share their shifts where those are close.
    """
    system = _scaled_for(A, B, state, pieces)
    resolvent = resolvent and resolvent.of(system.A)
    outputs = np.zeros((0, len(state))) if C is None else unit_rows(system.outward(C.T).T)
    if system.scale is not None:
        accuracy = accuracy._replace(atol=accuracy.atol / system.scale.max())
    reach, failures, age, is_constant = len(pieces.steps), 0, 0.0, pieces.is_constant
    spaces, peak = 0, 0.0
    while len(pieces.steps):
        reach = reach if is_constant else min(reach, _LONGEST_WINDOW)
        patterns, ahead = _directions(pieces.between(0, reach))
        starts = system.inward(np.concatenate([state[None], B._apply(patterns).T]).T)
        basis, coordinates = _window(
            system, resolvent, starts, outputs, ahead, accuracy, 0.0 if failures else age
        )
        if count := len(coordinates):
            if system.scale is not None:
                basis *= system.scale
            state, failures = coordinates[-1] @ basis, 0
            spaces, peak = (
                spaces + 1,
                max(peak, fro(starts[:, 0]), np.abs(coordinates).max(initial=0)),
            )
            error = spaces * (accuracy.rtol + accuracy.atol / (peak or np.inf))
            yield Leg(coordinates[pieces.reported[:count], None], basis, error)
            age += is_constant * pieces.steps[:count].sum()
            pieces, reach = pieces.between(count), max(4 * count, reach // 2)
        elif (failures := failures + 1) > 30:
            raise ConvergenceError(
                f"the Krylov method cannot reach rtol={accuracy.rtol:.0e} on any step; raise it, "
                'or name a solve_ivp method such as "RK45"',
                state,
            )
        elif reach > 1:
            reach = 1
        else:
            pieces = pieces.with_first_halved()
        del basis
