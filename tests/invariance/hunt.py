"""A seeded hunt for silent errors on the large routes: ``python -m tests.invariance.hunt``.

Each seed draws a plant from `families`, and compares a few calls with closed forms or with the
dense solvers. A call that raises or warns has refused. One that returns an error of more than ten
times its tolerance, or than ten times the error that it reports, is silently wrong.
"""

import argparse
import sys
import time
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

import mltisys as mlti
from tests.invariance.families import FAMILIES, grid, outer, with_species, with_terms
from tests.invariance.grid import Timeout, on_side, within

#: What the manual promises of a gain, a norm, a pole or a frequency response.
TOLERANCE = 1e-7
#: The closed forms are good to about this, so a smaller reported error cannot be checked.
REFERENCE = 1e-10
#: After so many seconds of processor time a call counts as refused.
TIMEOUT = 20


class Finding(NamedTuple):
    seed: int
    plant: str
    call: str
    #: The error as a multiple of the tolerance; NaN if the call refused.
    excess: float
    remark: str = ""


def _apart(got, expected, floor=0.0):
    return np.linalg.norm(np.ravel(got - expected)) / max(np.linalg.norm(np.ravel(expected)), floor)


def _history_error(response, states, c):
    """States count against their own size, or a hundredth of the largest so far."""
    peaks = np.maximum.accumulate([np.linalg.norm(state.ravel()) for state in states])
    got = np.moveaxis(response.states.values, -1, 0)
    errors = [_apart(*pair, 1e-2 * peak) for *pair, peak in zip(got, states, peaks) if peak]
    outputs = [np.sum(c * state) for state in states]
    return max(*errors, _apart(response.outputs.values, outputs))


def _times(plant):
    return plant.horizon * np.array([0, 0.01, 0.1, 0.5, 1])


def _step(plant, sys, rtol):
    states = [np.zeros(plant.shape), *map(plant.step, _times(plant)[1:])]
    response = mlti.step_response(sys, _times(plant), rtol=rtol)
    return _history_error(response, states, outer(plant.c)) / rtol


def _initial(plant, sys, rtol):
    states = [plant.free(plant.start, time) for time in _times(plant)]
    response = mlti.initial_response(sys, _times(plant), outer(plant.start), rtol=rtol)
    return _history_error(response, states, outer(plant.c)) / rtol


def _limited(plant, sys, rtol):
    """A controller that sits at its limit makes a step."""
    states = [np.zeros(plant.shape), *map(plant.step, _times(plant)[1:])]
    pushing = mlti.c2d(mlti.ss(-1, 1, 0, 1), plant.horizon / 4)
    response = mlti.simulate(
        sys, _times(plant), controller=pushing, reference=1e120, limits=(0, 1), rtol=rtol
    )
    return _history_error(response, states, outer(plant.c)) / rtol


def _sampled(plant, sys, rtol):
    period = plant.horizon / 10
    times = period * np.array([0, 1, 3, 10])
    states = [np.zeros(plant.shape), *map(plant.step, times[1:])]
    response = mlti.step_response(mlti.c2d(sys, period), times, rtol=rtol)
    return _history_error(response, states, outer(plant.c)) / rtol


def _frequency(plant, sys):
    omega = np.array([0.3, 3, 30])
    expected = np.array([plant.transfer(1j * w) for w in omega])
    return _apart(mlti.frequency_response(sys, omega).complex.values, expected) / TOLERANCE


def _poles(plant, sys):
    expected = np.sort(plant.poles.ravel())[::-1][:3]
    if bool(mlti.is_stable(sys)) != (expected[0] < -1e-9):
        return np.inf
    return _apart(mlti.poles(sys, 3), expected) / TOLERANCE


def _norms(plant, sys):
    # All fields are positive, so the gain peaks at frequency zero.
    peak = mlti.hinfnorm(sys)
    allowed = min(TOLERANCE, max(peak.error / peak.peak, REFERENCE))
    by_peak = _apart(peak.peak, plant.transfer(0)) / allowed
    return max(by_peak, _apart(mlti.norm(sys), plant.h2_norm()) / TOLERANCE)


def _regulator(plant, sys, method):
    R = abs(plant.transfer(3j)) ** 2 / 10
    design = mlti.lqr(sys, sys.C.H @ sys.C, R, method=method)
    error = _apart((design.K @ sys.B).unfold().item(), plant.loop_gain(R))
    return error / max(design.error, REFERENCE)


def _grid_calls(rng, family, is_large):
    plant = grid(rng, family, is_large)
    rtol = 10.0 ** -rng.integers(4, 9)
    calls = {f.__name__: partial(f, rtol=rtol) for f in (_step, _initial, _limited, _sampled)}
    calls["_poles"] = _poles
    if family != "growing":
        method = "auto" if is_large else rng.choice(["auto", "lowrank", "projection"])
        calls |= {"_frequency": _frequency, "_regulator": partial(_regulator, method=str(method))}
    if family in ("graded", "thin"):
        calls["_norms"] = _norms
    name = f"{family} {plant.shape}{' sparse' * plant.is_sparse} rtol={rtol:.0e}"
    return name, {key: lambda f=f: f(plant, plant.system()) for key, f in calls.items()}


def _term_calls(rng):
    sys = with_terms(rng)
    A, B = sys.A.unfold(), sys.B.unfold()
    rightmost = linalg.eigvals(A).real.max()

    def poles():
        if bool(mlti.is_stable(sys)) != (rightmost < 0):
            return np.inf
        return _apart(mlti.poles(sys, 2).real.max(), rightmost, 1.0) / TOLERANCE

    def frequency():
        expected = sys.C.unfold() @ np.linalg.solve(2j * np.eye(len(A)) - A, B)
        return _apart(sys(2j).unfold(), expected) / TOLERANCE

    def impulse():
        got = mlti.impulse_response(sys, [0, 0.5]).final_state.values.ravel("F")
        return _apart(got, linalg.expm(A / 2) @ B[:, 0], 1e-2 * np.linalg.norm(B)) / 1e-8

    return f"terms {sys.state_shape}", {f.__name__: f for f in (poles, frequency, impulse)}


def _species_calls(rng):
    sys, times = with_species(rng), [0, 0.01, 0.3, 3]
    weights = sys.C.H @ sys.C, abs(sys(1j).unfold().item()) ** 2 / 10
    outputs, gain, peak = (
        mlti.step_response(sys, times).outputs,
        mlti.lqr(sys, *weights).K,
        mlti.hinfnorm(sys),
    )

    def step():
        return _apart(mlti.step_response(sys, times).outputs.values, outputs.values) / 1e-8

    def regulator():
        design = mlti.lqr(sys, *weights)
        return _apart(design.K.unfold(), gain.unfold()) / max(design.error, REFERENCE)

    def norm():
        found = mlti.hinfnorm(sys)
        return abs(found.peak - peak.peak) / (found.error + peak.error)

    return f"species {sys.state_shape}", {f.__name__: f for f in (step, regulator, norm)}


def findings(seed, only="", timeout=None):
    """The outcome of each call on the plant of this seed. Every fourth plant is truly large."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    by_dense_solvers = {"terms": _term_calls, "species": _species_calls}.get(family)
    turn = seed // len(FAMILIES) % 4
    is_large = turn == 3 and not by_dense_solvers
    name, calls = by_dense_solvers(rng) if by_dense_solvers else _grid_calls(rng, family, is_large)
    side = "dense" if is_large else ("large", "modewise", "modewise", "modewise")[turn]
    for call, excess in calls.items():
        if only not in call:
            continue
        about = seed, f"{name} {'auto' if is_large else side}", call.lstrip("_")
        try:
            with on_side(side), within(timeout):
                found = Finding(*about, float(np.nan_to_num(excess(), nan=np.inf)))
        except (mlti.MLTIError, mlti.MLTIWarning, Timeout) as error:
            found = Finding(*about, np.nan, " ".join(str(error).split())[:120])
        yield found


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.invariance.hunt", description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[0, 300], help="as for range")
    parser.add_argument("--call", default="", help="only the calls whose name contains this")
    args, counts = parser.parse_args(), Counter()
    for seed in range(*args.seeds):
        start = time.process_time()
        for found in findings(seed, args.call, TIMEOUT):
            outcome = "right" if found.excess <= 10 else "refused" if found.remark else "WRONG"
            counts[outcome] += 1
            seconds, start = time.process_time() - start, time.process_time()
            if outcome != "right" or seconds > 5:
                print(outcome, *found[:3], f"{found.excess:.2g} {seconds:.1f} s", found.remark)
    print(f"{len(range(*args.seeds))} plants:", dict(counts))
    return int(counts["WRONG"] > 0 or counts["refused"] > 0.02 * counts.total())


if __name__ == "__main__":
    sys.exit(main())
