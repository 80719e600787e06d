"""Saturated and sampled loops of a million states, against the linear one."""

import numpy as np

import mltisys as mlti
from tests.benchmarks.any_weight import rough_block
from tests.benchmarks.harness import multiple, seconds, table, timed
from tests.benchmarks.structured import MODELS
from tests.models import block, spot


def row(name, rough):
    sys = rough_block(name) if rough else block(100, *MODELS[name])
    K, t = mlti.lqr(sys, sys.C.H @ sys.C, 1).K, np.linspace(0, 5, 201)
    X0, identity = spot(sys.state_shape, (0.4, 0.5, 0.5)), np.eye(sys.ninputs)
    pi = mlti.c2d(mlti.ss(0 * identity, 1, 0.1, 0.1), 0.04)

    def run(**loop):
        # New tensors each time: those that have been used remember their factors.
        plant = mlti.ss(1.0 * sys.A, 1.0 * sys.B, 1.0 * sys.C)
        return mlti.simulate(plant, t, X0, keep_states=False, **loop)

    linear, response = timed(lambda: run(controller=K))
    limit = float(np.abs(response.inputs).max()) / 2
    saturated = timed(lambda: run(controller=K, limits=(-limit, limit)))[0]
    sampled = timed(lambda: run(controller=pi, reference=1))[0]
    ratios = (multiple(time, linear, 5) for time in (saturated, sampled))
    return name + ", rough fields" * rough, seconds(linear), *ratios


def million():
    cases = [(name, False) for name in MODELS] + [("convective", True)]
    header = ("Model", "Linear, with a gain", "Saturated", "Sampled PI controller")
    table("Loops of a million states", header, (row(*case) for case in cases))
