"""A block of three materials, against sparse LU and a BDF2 loop, and at a million states."""

import contextlib
import io
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import mltisys as mlti
from tests.benchmarks.harness import (
    error,
    isolated,
    multiple,
    once,
    peak_memory,
    seconds,
    table,
    versus,
)
from tests.models import module

CELLS, END, STEPS, LIMITS, TARGET = 41, 12_000, 400, (0, 8), 20


def controller_for(plant):
    return mlti.lqg(plant, plant.C.H @ plant.C, 0.1, 1, 1e-2, QI=1e-6)


def by_bdf2(plant, controller, factors):
    """The outputs of the saturated loop: implicit in conduction, and extrapolated in the rest."""
    A, n, h = plant.A._sparse(), plant.nstates, END / STEPS
    B, C, drive, law = (M.unfold() for M in (plant.B, plant.C, controller.B, controller.C))

    def couplings(state):
        x, own = state[:n], state[n:]
        slope = controller.A._apply(own[:, None])[:, 0] + drive @ (TARGET - C @ x)
        slope[:n] -= A @ own[:n]
        return np.concatenate([B @ np.clip(law @ own, *LIMITS), slope])

    state = np.zeros(n + controller.nstates)
    slope, outputs = couplings(state), [C @ state[:n]]
    # The state before the start follows from its first derivative.
    before = state - h * slope
    earlier = couplings(before)
    for _ in range(STEPS):
        known = 2 * state - before / 2 + h * (2 * slope - earlier)
        fields = factors.solve(known[: 2 * n].reshape(2, n).T)
        before, state = state, np.concatenate([fields.ravel("F"), known[2 * n :] / 1.5])
        earlier, slope = slope, couplings(state)
        outputs.append(C @ state[:n])
    return np.array(outputs).T


def whole_example():
    matplotlib.use("Agg")
    script = str(Path(__file__).parents[2] / "examples" / "battery_module.py")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "argv", [script, str(CELLS)]),
    ):
        return once(lambda: runpy.run_path(script) and None)[0]


def against_lu():
    plant = module(CELLS)
    matrix = sparse.csc_array(
        1.5 * sparse.eye_array(plant.nstates) - END / STEPS * plant.A._sparse()
    )
    lu, factors = once(lambda: splu(matrix))
    design, controller = once(lambda: controller_for(plant))
    stepping, outputs = once(lambda: by_bdf2(plant, controller, factors))
    times, loop = np.linspace(0, END, STEPS + 1), {"reference": TARGET, "limits": LIMITS}

    def simulated(rtol):
        run = mlti.simulate(plant, times, controller=controller, rtol=rtol, **loop)
        return run.outputs.values

    (ours, rough), fine = once(lambda: simulated(1e-5)), simulated(1e-8)
    header = ("`splu`", "`lqg` with integral action", "The whole example", "`simulate`", "BDF2")
    row = seconds(lu), multiple(design, lu, 3), multiple(isolated(whole_example)[0], lu, 8)
    row += (f"{seconds(ours)}, error {error(rough, fine):.0e}",)
    row += (f"{versus(ours, lu + stepping, 5)}, error {error(outputs, fine):.0e}",)
    table(f"A solid of {plant.nstates:,} states", header, [row])


def regulator(cells, is_checked=False):
    """The time of `lqr`, the peak memory up to its end, and the error of its cost."""
    plant = module(cells)
    taken, design = once(lambda: mlti.lqr(plant, plant.C.H @ plant.C, 1e-3))
    return taken, peak_memory(), cost_error(module(cells), design) if is_checked else None


def cost_error(plant, design):
    """The relative difference between the predicted and the simulated cost, from a warm start."""
    # Gauss's rule in the root of time.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    t = END * np.r_[0, (nodes + 1) / 2, 1] ** 2
    start = mlti.linalg.solve(-plant.A, plant.B @ [5, 0, 0, 0])
    # The outputs are far more accurate than the states, to which rtol refers.
    run = mlti.simulate(plant, t, start, controller=design.K, keep_states=False, rtol=1e-3)
    power = (run.outputs**2).values.sum(0) + 1e-3 * (run.inputs**2).values.sum(0)
    rest = run.final_state.values
    cost = END / 2 * (weights * (nodes + 1)) @ power[1:-1] + np.vdot(rest, design.S @ rest)
    return abs(cost / np.vdot(start, design.S @ start) - 1)


def million():
    small = isolated(regulator, CELLS)[0][0]
    large, peak, mismatch = isolated(regulator, 100, True)[0]
    header = (f"`lqr` at {CELLS**3:,} states", "At 10^6", "Its peak memory (target: under 4)")
    row = seconds(small), multiple(large, small, 25), f"{peak / 2**30:.2f} GiB"
    row += (f"{mismatch:.0e}",)
    table("A solid of a million states", (*header, "Its cost error (target: 1e-5)"), [row])
