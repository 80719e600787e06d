"""Trains of many modes, connections of huge parts, and a kind of reduction from outside."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from mltisys.projection import plan
from mltisys.projection.reduction import Reduction
from tests.helpers import assert_close, matrices
from tests.invariance.grid import on_side
from tests.models import block, chain, fine_block, line, spot


@pytest.mark.parametrize(
    ("modes", "trace"),
    [(3, 177.955996475), (6, 162.378933257), (12, 130.140596169), (24, 78.675934733)],
)
def test_the_regulator_of_a_chain_of_many_modes(modes, trace):
    sys = chain(modes)
    assert mlti.is_stable(sys) and mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
    design = mlti.lqr(sys, sys.C.H @ sys.C, 1e-4)
    assert np.trace((design.K @ sys.B).unfold()) == pytest.approx(trace, rel=1e-9)


def test_the_simulated_cost_of_twelve_modes_is_the_predicted_one():
    sys, (nodes, weights) = chain(12), np.polynomial.legendre.leggauss(60)
    design, start = mlti.lqr(sys, sys.C.H @ sys.C, 1e-4), sys.B @ [1, 0.5]
    times = 2 * np.append(0, (nodes + 1) / 2) ** 2
    run = mlti.simulate(sys, times, start, controller=design.K)
    power = (run.outputs.values**2).sum(axis=0) + 1e-4 * (run.inputs.values**2).sum(axis=0)
    cost = (weights * (nodes + 1)) @ power[1:]
    assert cost == pytest.approx(mlti.linalg.inner(start, design.S @ start), rel=1e-6)


SPECIES = {
    "a stiff reaction": [[-1000, 0, 0], [1000, -2, 1], [0, 2, -1.5]],
    "an oscillator": [[0, 1], [-400, -0.5]],
    "a parameter": np.diag([0, -0.3, -0.7]),
    "no dynamics": np.zeros((2, 2)),
}


@pytest.mark.parametrize("name", SPECIES)
def test_a_further_axis_of_any_kind(name):
    factor, sizes = np.array(SPECIES[name], float), (16, 7)
    first, last = np.eye(len(factor))[[0, -1]]
    B = mlti.from_columns([np.multiply.outer(spot(sizes, (0.3, 0.4)), first + 0.1 * last)])
    C = mlti.from_rows([np.multiply.outer(spot(sizes, (0.5, 0.5)), last)])
    sys = mlti.ss(mlti.kron_sum(line(16, 0.2), line(7), factor), B, C)
    twin, times = mlti.ss(*matrices(sys), states=sys.state_shape), [0, 1e-3, 0.1, 1, 5]
    expected = mlti.lqr(twin, C.H @ C, 1e-3).K, mlti.step_response(twin, times).states
    with on_side("modewise"):
        design, run = mlti.lqr(sys, C.H @ C, 1e-3), mlti.step_response(sys, times)
    assert design.method == "modewise" and run._record.frame is not None
    assert_close(design.K, expected[0], 1e-7)
    assert_close(run.states, expected[1], 1e-7)


def loop_of(plant):
    lagged = mlti.series(mlti.tf(1, [0.1, 1], name="lag"), plant)
    return lagged, mlti.feedback(lagged * mlti.tf([1, 2], [1, 0], name="pi"))


def test_a_connection_without_room_for_its_state_gives_what_one_with_room_does():
    times, results = [0, 0.1, 1, 4], []
    for max_bytes in (2**30, 7e6):
        with mlti.options(max_bytes=max_bytes):
            lagged, loop = loop_of(fine_block(40, ports=1))
            method = "auto" if max_bytes < 2**30 else "lowrank"
            design = mlti.lqr(lagged, lagged.C.H @ lagged.C, 1e-2, method=method)
            controller = mlti.lqg(lagged, lagged.C.H @ lagged.C, 1e-2, 1, 1e-2, QI=1)
            run = mlti.step_response(mlti.feedback(lagged * controller), times)
            signals = run.outputs.values, run.final_state_of("plant").values
            results.append((design.K.unfold(), *signals, mlti.poles(loop, 2)))
    assert "Tucker" in repr(lagged.C) and "Tucker" in repr(design.K)
    for roomy, tight in zip(*results):
        assert_close(tight, roomy, 1e-7)


def test_a_billion_states_behind_a_lag():
    tracemalloc.start()
    lagged, loop = loop_of(fine_block(1000, ports=1))
    design = mlti.lqr(lagged, lagged.C.H @ lagged.C, 1)
    run = mlti.step_response(loop, [0, 1, 40])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27 and mlti.is_stable(loop)
    assert run.outputs.values[-1] == pytest.approx(1, abs=1e-7)
    # Kalman's identity for the return difference, which only the optimal gain meets.
    difference = 1 + mlti.ss(lagged.A, lagged.B, design.K)(2j).unfold().item()
    assert abs(difference) ** 2 == pytest.approx(1 + abs(lagged(2j).unfold().item()) ** 2, rel=1e-8)
    assert 0 < run.final_state_of("plant")[500, 500, 500] < 1


def test_a_mode_that_symmetry_hides_is_found_behind_a_lag():
    plant = block((9, 8, 7), growth=3.2, ports=1)
    centred = mlti.from_columns([spot((9, 8, 7), (0.5, 0.5, 0.5))])
    sys = mlti.ss(plant.A, centred, plant.C)
    with on_side("modewise"), mlti.options(max_bytes=60_000):
        assert not mlti.is_stabilizable(mlti.series(mlti.tf(1, [0.1, 1]), sys))


def test_the_reduction_on_the_architecture_page_serves_every_call(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    monkeypatch.setattr(plan, "KINDS", list(plan.KINDS))
    exec(re.search(r"```py\n(.*?)```", page, re.S)[1], {})
    # Nothing may be solved at full size.
    monkeypatch.setattr("mltisys.tensors.forms.sparse.Sparse._shifted_solver", None)

    rod, rest = line(20, 0.3), sparse.diags_array(-np.linspace(1, 2, 5000))
    B, C = np.zeros((5020, 1)), np.zeros((1, 5020))
    B[4], C[0, 12] = 1, 30
    sys, small = mlti.ss(sparse.block_diag([rod, rest]), B, C), mlti.ss(rod, B[:20], C[:, :20])
    design, expected = (mlti.lqr(s, s.C.H @ s.C, 0.01) for s in (sys, small))
    assert design.method == "islands"
    assert_close(design.K.unfold()[:, :20], expected.K)
    assert mlti.hinfnorm(sys).peak == pytest.approx(mlti.hinfnorm(small).peak, rel=1e-10)
    assert_close(*(mlti.balred(s, 4)(1j) for s in (sys, small)), 1e-9)
    loop = {"controller": mlti.tf([1, 1], [1, 0]), "reference": 1, "limits": (0, 0.5)}
    assert_close(*(mlti.simulate(s, [0, 1, 3], **loop).outputs for s in (sys, small)), 1e-6)
    lagged = (mlti.series(mlti.tf(1, [1, 1]), s) for s in (sys, small))
    assert_close(*(mlti.step_response(s, [0, 1, 3]).outputs for s in lagged))


def test_a_false_unstable_pole_of_a_reduction_does_not_make_a_norm_infinite(monkeypatch):
    rod, rest = line(20, 0.3), sparse.diags_array(-np.linspace(1, 2, 5000))
    B, C = np.eye(5020, 1, -4), np.eye(1, 5020, 12)
    sys, small = mlti.ss(sparse.block_diag([rod, rest]), B, C), mlti.ss(rod, B[:20], C[:, :20])
    asked = []

    def with_false_pole(A, region, need):
        if not (need.forward and need.backward):
            return None
        asked.append(need.tol)
        # The last state is neither driven nor seen, so the transfer function is exact.
        basis = mlti.paired(np.eye(5020, 21))
        matrix = sparse.block_diag([rod, [[1.0]]]).toarray()
        return Reduction("false", mlti.paired(matrix), basis, basis)

    monkeypatch.setattr(plan, "KINDS", [plan.Kind(with_false_pole), *plan.KINDS])
    assert mlti.norm(sys) == pytest.approx(mlti.norm(small), rel=1e-8)
    assert mlti.hsvd(sys)[:3] == pytest.approx(mlti.hsvd(small)[:3], rel=1e-7)
    assert asked
