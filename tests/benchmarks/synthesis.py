"""H-infinity and H2 synthesis against Slycot: the levels reached, and the time."""

import control as ct
import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import multiple, seconds, table, timed, versus
from tests.design.test_synthesis import h2_cost, slycot_level, strictly_proper
from tests.models import cantilever, generalized_plant


def levels(seed):
    P, *ports = generalized_plant(seed)
    gamma = mlti.hinfsyn(P, *ports).gamma
    # Where the disturbance can be cancelled exactly, both costs are rounding errors.
    ratio, P = gamma / max(slycot_level(P, *ports, gamma), 1e-5), strictly_proper(P, *ports)
    theirs = h2_cost(P, ct.h2syn(P.to_control(), *ports))
    return ratio, abs(h2_cost(P, mlti.h2syn(P, *ports)) - theirs) / max(theirs, 1e-5)


def seeded_plants():
    ratios, errors = np.array([levels(seed) for seed in range(200)]).T
    header = "Our gamma over Slycot's, at most", "Lower by over 1% on", "H2 costs differ by at most"
    row = f"{ratios.max():.4f} (target 1.01)", (ratios < 0.99).sum(), f"{errors.max():.0e}"
    table("Synthesis, 200 seeded plants", header, [row])


def against_slycot():
    P, *ports = generalized_plant(1, 100)
    ours, found = timed(lambda: mlti.hinfsyn(P, *ports))
    theirs, expected = timed(lambda: ct.hinfsyn(P.to_control(), *ports))
    row = seconds(ours), versus(ours, theirs, 2), f"{found.gamma / expected[2]:.4f}"
    table("Synthesis, 100 states", ("`hinfsyn`", "Slycot", "Our gamma over Slycot's"), [row])


def stiff_beam(elements=87):
    def regulator():
        plant = cantilever(elements)
        return tuple(mlti.lqr(plant, plant.C.H @ plant.C, 1))

    weight = mlti.tf([0.5, 3], [1, 0.03])
    base, _ = timed(regulator)
    ours, found = timed(lambda: mlti.mixsyn(cantilever(elements), weight, 0.01))
    row = seconds(base), multiple(ours, base, 12), f"{found.gamma:.4f}"
    table(f"Synthesis, a beam of {4 * elements} states", ("`lqr`", "`mixsyn`", "gamma"), [row])
