"""Plants a step away from the uniform plate: thin, graded, insulated, or growing far away."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import sparse

import mltisys as mlti
from mltisys.kernels.krylov import Krylov
from tests.helpers import assert_close, seeds
from tests.invariance.families import grid, outer
from tests.invariance.grid import on_side


def interior(m):
    return np.arange(1, m + 1) / (m + 1)


def second_difference(m):
    return np.eye(m, k=-1) - 2 * np.eye(m) + np.eye(m, k=1)


def plant(A, heater, probe):
    return mlti.ss(A, mlti.from_columns([heater]), mlti.from_rows([probe]))


def coated(depth, x, heater, probe):
    A = mlti.laplacian(depth, x, x, boundary=["neumann", "dirichlet", "dirichlet"])
    return plant(A, outer(heater), outer(probe))


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_the_step_response_of_a_thin_graded_layer(rtol):
    depth, x = 1e-4 * np.linspace(0.2, 1, 20) ** 2, interior(40)
    wave = np.sin(np.pi * x)
    heater, probe = np.exp(-3e4 * depth), 1e4 * np.gradient(depth)
    sys = coated(depth, x, (heater, wave, wave), (probe, wave, wave))
    response = mlti.step_response(sys, [0, 0.5], rtol=rtol)
    assert response.outputs.values[-1] == pytest.approx(6.173019, rel=max(rtol, 1e-7))


def test_an_insulated_graded_plate_keeps_its_heat():
    x, y = np.geomspace(0.01, 1, 120), np.linspace(0, 1, 200)
    volumes = np.outer(np.gradient(x), np.gradient(y))
    sys = plant(mlti.laplacian(x, y, boundary="neumann"), volumes, volumes)
    start = np.outer(np.exp(-((x - 0.3) ** 2) / 0.02), 1 + y)
    heat = mlti.initial_response(sys, [0, 10, 1e4], start, rtol=1e-6).outputs.values
    assert heat == pytest.approx(0.377277, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "lowrank", "projection"])
def test_the_gain_of_a_thin_layer_is_as_good_as_it_reports(method):
    depth, x = 2e-4 * 1.08 ** np.arange(-29, 1), interior(30)
    wave = np.sin(np.pi * x)
    sys = coated(depth, x, (np.ones(30), wave, wave), (np.exp(-2e4 * depth) / 30, x, 1 - x))
    design = mlti.lqr(sys, sys.C.H @ sys.C, 1, method=method)
    assert design.error < 1e-6
    assert (design.K @ sys.B).unfold().item() == pytest.approx(14.96344, rel=1e-7)


def smouldering(m, n, rate=1.0):
    """A strip that heats itself in its last tenth, and a field at the other end."""
    sources = np.where(np.arange(m) >= 0.9 * m, 1, -1)
    A = mlti.kron_sum(rate * second_difference(m) + np.diag(sources), second_difference(n))
    field = np.outer(np.arange(m) < 5, np.ones(n))
    return plant(A, field, np.ones((m, n))), field


def test_a_region_that_the_start_barely_touches_grows():
    sys, start = smouldering(100, 210)
    total = mlti.initial_response(sys, [0, 150], start).outputs.values[-1]
    assert total == pytest.approx(8.2205e13, rel=1e-5)


def test_growth_from_rounding_errors_is_announced():
    x = interior(120)
    A = mlti.laplacian(x, x) + 60 * mlti.eye((120, 120))
    # Only the rounding of the field excites the three modes that grow.
    fine = np.outer(np.sin(9 * np.pi * x), np.sin(9 * np.pi * x))
    with pytest.warns(mlti.MLTIWarning, match="barely touches the modes that grow"):
        mlti.step_response(plant(A, fine, fine), [0, 1, 2])


def test_every_term_of_low_rank_moves_the_poles_of_a_membrane():
    x, y = interior(18), interior(30)
    ports = mlti.from_columns([np.outer(x, y)]), mlti.from_rows([np.outer(x, y)])
    drum = mlti.second_order(1, 0.1, -mlti.laplacian(x, y), *ports)
    push = mlti.from_columns([mlti.separable(1 - x, y**2, [0, 1.0])])
    sys = mlti.ss(drum.A - 0.01 * drum.B @ drum.B.H + 0.05 * push @ push.H, drum.B, drum.C)
    assert not mlti.is_stable(sys)
    assert mlti.poles(sys).real.max() == pytest.approx(0.150971, abs=1e-6)


def test_a_matrix_serves_with_and_without_a_mass():
    line, unit = sparse.csr_array(second_difference(1500)), sparse.eye_array(1500)
    sys = mlti.ss(line - unit, np.eye(1500, 2), np.ones((1, 1500)))
    mlti.ss(sys.A, sys.B, sys.C, E=line + 6 * unit)(1j)
    assert_close(sys(1j), [[0.40867701 - 0.27512526j, 0.50115629 - 0.41669877j]], 1e-8)


def test_a_call_inside_an_input_function_is_as_it_is_outside():
    rod = mlti.ss(sparse.csr_array(second_difference(100)), np.ones((100, 1)), np.ones((1, 100)))
    methods = {mlti.lqr(rod, rod.C.H @ rod.C, 1).method}
    x = interior(160)
    bump = np.outer(np.sin(np.pi * x), x)

    def heating(time):
        # Between the time points it is called by the stepper.
        if 0.4 < time < 0.6:
            methods.add(mlti.lqr(rod, rod.C.H @ rod.C, 1).method)
        return time

    mlti.forced_response(plant(mlti.laplacian(x, x), bump, bump), [0, 1], heating)
    assert len(methods) == 1


def test_many_time_points_are_all_right():
    case = grid(np.random.default_rng(0), "graded", False)
    times = np.linspace(0, case.horizon, 5000)
    with on_side("large"):
        outputs = mlti.step_response(case.system(), times).outputs.values
    expected = [np.sum(outer(case.c) * case.step(time)) for time in times[::37]]
    assert_close(outputs[::37], expected, 1e-8)


def test_ten_times_the_time_points_take_at_most_three_times_the_solves(monkeypatch):
    grow, solves = Krylov.grow, []
    monkeypatch.setattr(Krylov, "grow", lambda *args: solves.append(grow(*args)))
    x, counts = np.linspace(0, 1, 50), []
    bump = np.exp(-((x[:, None] - 0.4) ** 2 + (x - 0.6) ** 2) / 0.02)
    for points in (2000, 20_000):
        sys = plant(mlti.laplacian(x, x, coefficient=0.05) + 1.5 * mlti.eye((50, 50)), bump, bump)
        mlti.step_response(sys, np.linspace(0, 5, points), keep_states=False)
        counts.append(len(solves) - sum(counts))
    assert 0 < counts[1] <= 3 * counts[0]


# Laws that need no reference.

few = settings(max_examples=8)
sides = pytest.mark.parametrize("side", ["large", "modewise"])


@sides
@few
@given(seeds)
def test_heat_is_conserved(side, seed):
    case = grid(np.random.default_rng(seed), "insulated", False)
    volumes, start = outer([chain.volumes for chain in case.chains]), outer(case.start)
    sys = plant(0.3 * case.system().A, outer(case.b), volumes)
    times = case.horizon * np.array([0, 0.01, 1])
    with on_side(side):
        heat = mlti.forced_response(sys, times, 1, start).outputs.values
    assert_close(heat, np.sum(volumes * start) + times * np.sum(volumes * outer(case.b)), 1e-7)


@sides
@pytest.mark.parametrize("family", ["graded", "thin", "insulated", "growing"])
def test_a_tighter_tolerance_is_never_much_worse(side, family, rng):
    case = grid(rng, family, False)
    times = case.horizon * np.array([0, 0.1, 1])
    with on_side(side):
        *runs, best = (
            mlti.step_response(case.system(), times, rtol=rtol).final_state.values
            for rtol in (1e-3, 1e-5, 1e-7, 1e-9)
        )
    for run, rtol in zip(runs, (1e-3, 1e-5, 1e-7)):
        assert_close(run, best, 10 * rtol)


@few
@given(seeds)
def test_a_passive_structure_is_stable(seed):
    rng = np.random.default_rng(seed)
    x, y = interior(rng.integers(10, 14)), interior(rng.integers(14, 17))
    ports = mlti.from_columns([np.outer(x, y)]), mlti.from_rows([np.outer(x, y)])
    drum = mlti.second_order(1, 10 ** rng.uniform(-3, -1), -mlti.laplacian(x, y), *ports)
    A = drum.A
    for build in (outer, lambda vectors: mlti.separable(*vectors)):
        damper = mlti.from_columns([build([rng.random(len(x)), rng.random(len(y)), [0, 1.0]])])
        A = A - 10 ** rng.uniform(-3, 0) * damper @ damper.H
    with on_side("large"):
        assert mlti.is_stable(mlti.ss(A, drum.B, drum.C))


@pytest.mark.parametrize("method", ["lowrank", "projection", "modewise"])
@pytest.mark.parametrize("family", ["graded", "thin", "insulated"])
def test_a_reported_error_bounds_the_true_one(family, method, rng):
    sys = grid(rng, family, False).system()
    weights = sys.C.H @ sys.C, abs(sys(3j).unfold().item()) ** 2 / 10
    expected = mlti.lqr(sys, *weights).K
    for tol in (1e-5, None):
        with on_side("large"):
            found = mlti.care(sys.A, sys.B, *weights, method=method, tol=tol)
        assert_close(found.gain, expected, 10 * max(found.error, 1e-12))
