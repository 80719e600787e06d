"""Reported errors against true ones, on the catalogue: ``python -m tests.invariance.honesty``.

Every plant is designed for by every large method that applies, and its peak gain is found on both
large sides. The dense solvers give the truth.
"""

import sys
from functools import cache
from itertools import product

import numpy as np

import mltisys as mlti
from tests.invariance.calls.registry import unfolded
from tests.invariance.changes import CHANGES, Changed
from tests.invariance.grid import on_side
from tests.invariance.plants import PLANTS

#: How far the dense answers can be trusted on the stiffest plants.
REFERENCE = 1e-11
METHODS = {
    "auto": ("large", "auto"),
    "auto with trains": ("modewise", "auto"),
    "lowrank": ("large", "lowrank"),
    "projection": ("large", "projection"),
    "modewise": ("large", "modewise"),
}
QUESTIONS = ("outputs", "identity", "peak")
CASES = [
    (plant, question, method)
    for plant, question, method in product(PLANTS, QUESTIONS, METHODS)
    if method.startswith("auto") or question != "peak"
    if method != "lowrank" or (question == "outputs" and plant.endswith("continuous"))
]


def _answer(plant, question, method):
    sys = Changed(PLANTS[plant](), CHANGES["none"]).sys
    if question == "peak":
        return mlti.linfnorm(sys)
    Q, R = (sys.C.H @ sys.C, 1e-2) if question == "outputs" else (1, 1)
    return mlti.lqr(sys, Q, R, method=method)


@cache
def _truth(plant, question):
    return _answer(plant, question, "auto")


def _apart(got, expected):
    got, expected = unfolded(got), unfolded(expected)
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


def understatement(plant, question, method):
    """The true error over the reported one; 0 if a method that was named refuses."""
    truth, (side, name) = _truth(plant, question), METHODS[method]
    try:
        with on_side(side):
            found = _answer(plant, question, name)
    except (ValueError, mlti.ConvergenceError):
        if name == "auto":
            raise
        return 0.0
    if question == "peak":
        if np.isinf(truth.peak):
            return 0.0 if np.isinf(found.peak) else np.inf
        return abs(found.peak - truth.peak) / (found.error + truth.error)
    errors = [_apart(found.K, truth.K)]
    if "on demand" not in repr(found.S):
        errors.append(_apart(found.S, truth.S))
    return max(errors) / max(found.error, REFERENCE)


def main():
    worst, failures = 0.0, 0
    for case in CASES:
        if all(word in " ".join(case) for word in sys.argv[1:]):
            try:
                ratio = understatement(*case)
            except (mlti.MLTIError, mlti.MLTIWarning) as error:
                ratio = np.inf
                print(*case, "refused:", str(error)[:120], flush=True)
            if 10 < ratio < np.inf:
                print(*case, f"{ratio:.3g}", flush=True)
            worst, failures = max(worst, ratio), failures + (not ratio <= 10)
    print(f"{failures} of {len(CASES)} cases fail; the worst ratio is {worst:.3g}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
