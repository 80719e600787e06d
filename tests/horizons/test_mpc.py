"""`mpc` in `simulate` and `realtime`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import mltisys as mlti
from tests.helpers import assert_close, flat, system
from tests.recipes import by_osqp, recipe, wafer

TIMES = np.arange(0, 161, 5.0)
LIMITS = {"limits": (0, 120), "rate_limits": (-30, 30)}
FILTER = {"QN": 1, "RN": 0.01}


@pytest.mark.parametrize("size", ["small", "reduced"])
def test_without_limits_a_long_horizon_is_the_regulator(rng, size):
    if size == "small":
        sys, R = system(rng, dt=0.1, margin=-0.4), 0.3
    else:
        plate = wafer(40)
        sys, R = mlti.c2d(mlti.ss(plate.A + 0.02 * mlti.eye((40, 40)), plate.B, plate.C), 5), 1e-3
    C, D, X = sys.C, sys.D, rng.standard_normal(sys.state_shape)
    K = mlti.lqr(sys, C.H @ C, R * mlti.eye(sys.input_shape) + D.H @ D, C.H @ D).K
    assert_close(mlti.realtime(mlti.mpc(sys, 300, R=R)).step(X), -(K @ X), 1e-7)


@pytest.mark.parametrize("bound", [None, 30])
def test_a_step_from_a_state_that_no_input_reaches_is_that_of_the_full_model(bound, structured):
    pytest.importorskip("osqp")
    sys, start = mlti.c2d(wafer(9, zones=1), 10), np.random.default_rng(1).uniform(0, 25, (9, 9))
    problem = {"Rd": 1e-3, "limits": (0, 400), "state_limits": (None, bound)}
    # Without R and with a free last change, the last input of the full problem does nothing.
    inputs, states, _ = by_osqp(sys, 10.0 * np.arange(7), 40, initial_state=start, **problem)
    controller = mlti.mpc(sys, 6, **problem)
    assert controller._planner.program.n < sys.nstates
    assert bound is None or states[:, 1].max() == pytest.approx(bound)
    assert_close(flat(mlti.realtime(controller).step(start, 40)), inputs[:, 0], 1e-5)


@pytest.mark.parametrize("noises", [{}, FILTER], ids=["state", "outputs"])
def test_a_hot_spot_bound_holds_on_the_full_plant_also_between_samples(noises):
    plant, fine = wafer(50), np.arange(0, 160.1, 1.25)
    sampled = mlti.c2d(plant, 5)
    controller = mlti.mpc(sampled, 12, Rd=1e-3, **LIMITS, state_limits=(None, 62), **noises)
    run = mlti.simulate(sampled, TIMES, controller=controller, reference=recipe)
    assert run.x.max() == pytest.approx(62, rel=1e-6) and not run.violation.any()
    assert run.u.min() == 0 and run.u.max() == 120
    assert np.abs(np.diff(run.u, prepend=0)).max() == pytest.approx(30, abs=1e-12)
    step, X, peak = mlti.c2d(plant, fine[1]), np.zeros((50, 50)), 0
    for k in range(len(fine) - 1):
        X = step.A @ X + step.B @ run.u[..., k // 4]
        peak = max(peak, X.max())
    assert 61.99 < peak < 62 * 1.005


def test_a_gain_error_and_a_load_leave_no_offset():
    model, t = wafer(30), np.arange(0, 1501, 5.0)
    load = -0.1 * np.exp(-np.add.outer(np.arange(30) / 9, np.arange(30) / 20))
    plant = mlti.ss(model.A, 1.2 * model.B, model.C)
    loop = {"reference": 50, "disturbance": load, "keep_states": False}
    offsets = []
    for noises in (FILTER, {}):
        controller = mlti.mpc(mlti.c2d(model, 5), 10, R=1e-3, Rd=1e-3, **LIMITS, **noises)
        offsets.append(
            np.abs(mlti.simulate(plant, t, controller=controller, **loop).y[..., -1] - 50)
        )
    assert offsets[0].max() < 1e-6 < 0.1 < offsets[1].max()


@pytest.mark.parametrize(
    ("A", "B", "C", "D", "Q"),
    [
        (1, 1, 1, 0, 1),
        (1.2, 1e-6, 1e6, 0, 1),
        (0.5, 1, 1, 0.4, 1),
        (np.diag([0.5, 0.8]), [[1, 0.2], [0, 1]], [[1, 1]], 0, 1),
        (np.diag([0.5, 0.8]), [[1], [1]], [[1, 1], [1, -2]], 0, np.diag([1, 0])),
    ],
    ids=["integrator", "unstable", "feedthrough", "two inputs", "two outputs"],
)
def test_no_kind_of_plant_is_left_with_an_offset(A, B, C, D, Q):
    model = mlti.ss(A, B, C, D, dt=1)
    plant = mlti.ss(model.A, 1.2 * model.B, model.C, model.D, dt=1)
    # The cheaper of two inputs has to stop at its limit.
    limits = (None, [5, 0.01]) if model.ninputs == 2 else None
    controller = mlti.mpc(model, 15, Q, R=1, limits=limits, QN=0.1, RN=1)
    load = 0.05 * model.B.unfold()[:, 0]
    run = mlti.simulate(plant, range(400), controller=controller, reference=1, disturbance=load)
    assert run.y[0, -1] == pytest.approx(1, abs=1e-7)


def test_a_bound_that_cannot_be_met_is_passed_as_little_as_possible_and_reported():
    tank = mlti.ss(1, 1, 1, dt=1, states={"tank": ["main"]})
    controller = mlti.mpc(tank, 8, Rd=50, limits=(-1, 1), state_limits=(None, 2))
    with pytest.warns(mlti.MLTIWarning, match="by 3.5 at t = 0 and tank=main"):
        run = mlti.simulate(tank, range(7), 5.5, controller=controller, reference=9)
    np.testing.assert_allclose(run.violation, [3.5, 2.5, 1.5, 0.5, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(run.y[0, 4], 2, atol=1e-5)
    live = mlti.realtime(controller)
    with pytest.warns(mlti.MLTIWarning, match="by 3.5") as caught:
        assert [live.step(x, 9) for x in (5.5, 4.5)] == pytest.approx([-1, -1])
    assert len(caught) == 1 and live.violation == 2.5


def test_a_hot_wafer_is_left_to_cool_and_then_held_at_its_bound():
    plant, t = mlti.c2d(wafer(20), 5), np.arange(0, 121, 5.0)
    controller = mlti.mpc(plant, 10, Rd=1e-3, **LIMITS, state_limits=(None, 62))
    with pytest.warns(mlti.MLTIWarning, match="by 18 at t = 0"):
        run = mlti.simulate(plant, t, 80, controller=controller, reference=70)
    left_alone = 80 * np.exp(-t * 60 / (2700 * 900 * 0.004))
    np.testing.assert_allclose(run.violation, np.maximum(left_alone - 62, 0), atol=1e-3)
    assert run.x[..., -1].max() == pytest.approx(62)


def test_input_limits_hold_while_an_unstable_plant_runs_away():
    plant = mlti.ss(2, 1, 1, dt=1)
    controller = mlti.mpc(plant, 60, R=1, limits=(-1, 1))
    with pytest.warns(mlti.MLTIWarning, match="too tight to hold an unstable plant"):
        run = mlti.simulate(plant, range(20), 3, controller=controller)
    np.testing.assert_allclose(run.u, -1, atol=1e-6)
    with pytest.warns(mlti.MLTIWarning, match="leaves the poles 1.98.* unstable"):
        mlti.mpc(plant, 1, R=100)


@pytest.mark.parametrize("bound", [None, 62])
@pytest.mark.parametrize("noises", [{}, FILTER], ids=["state", "outputs"])
def test_realtime_gives_the_inputs_of_simulate_from_any_form_of_reference(noises, bound, rng):
    plant, t, start = wafer(16), TIMES[:20], rng.uniform(0, 10, (16, 16))
    problem = {"Rd": 1e-3, "state_limits": (None, bound), **LIMITS, **noises}
    controller = mlti.mpc(mlti.c2d(plant, 5), 6, **problem)
    noise = 1e-3 * rng.standard_normal((*(plant.output_shape if noises else (16, 16)), len(t)))
    starts = {"wafer": start} | ({"controller": start} if noises else {})
    run = mlti.simulate(plant, t, starts, controller=controller, reference=recipe, noise=noise)
    measured = (run.outputs if noises else run.states) + noise
    live = mlti.realtime(pickle.loads(pickle.dumps(controller)))
    live.reset(start)
    for k, time in enumerate(t):
        ahead = time + 5 * np.arange(8)
        forms = recipe(ahead), xr.DataArray(recipe(ahead), {"time": ahead}), recipe
        for reference, own in zip(forms, (copy.copy(live), pickle.loads(pickle.dumps(live)), live)):
            u = own.step(measured.isel(time=k, drop=True), reference)
            np.testing.assert_allclose(u, run.u[..., k], atol=1e-3)
    assert u.dims == ("column", "row")
    if noises:
        assert_close(live.state, run.x[..., -1], 1e-3)


def test_runs_and_threads_share_a_controller():
    plant = mlti.c2d(wafer(10), 5)

    def run(controller, scale):
        return mlti.simulate(plant, TIMES, controller=controller, reference=scale * recipe(TIMES)).u

    def fresh():
        return mlti.mpc(plant, 8, Rd=1e-3, **LIMITS, state_limits=(None, 55), **FILTER)

    shared, scales = fresh(), (1, 0.9, 1.1, 1)
    with ThreadPoolExecutor(4) as pool:
        for scale, inputs in zip(scales, pool.map(run, [shared] * 4, scales)):
            assert_close(inputs, run(fresh(), scale), 1e-6)


def test_a_million_states_run_without_a_history():
    plant = wafer(1000, zones=2)
    with mlti.options(max_bytes=2**27):
        controller = mlti.mpc(mlti.c2d(plant, 5), 10, Rd=1e-3, limits=(0, 200))
        run = mlti.simulate(
            plant, TIMES, controller=controller, reference=recipe, keep_states=False
        )
    coarse = wafer(100, zones=2)
    controller = mlti.mpc(mlti.c2d(coarse, 5), 10, Rd=1e-3, limits=(0, 200))
    assert_close(
        run.u, mlti.simulate(coarse, TIMES, controller=controller, reference=recipe).u, 1e-3
    )
    assert run.states is None


def test_bad_arguments_are_named_and_a_failed_step_changes_nothing():
    model = mlti.ss(0.5 * np.eye(3), 1, 1, dt=1)
    controller = mlti.mpc(model, 5, Rd=1, **FILTER)
    live = mlti.realtime(controller)
    for call, message in (
        (lambda: mlti.mpc(mlti.ss(-1, 1, 1), 5), "c2d"),
        (lambda: mlti.mpc(model, 0), "horizon must be at least 1"),
        (lambda: mlti.mpc(model, 5, QN=1), "QN and RN go together"),
        (lambda: mlti.mpc(model, 5, QN=0, RN=1), "QN must be positive definite"),
        (lambda: mlti.simulate(model, 3, controller=controller, antiwindup=True), "do not wind"),
        (
            lambda: mlti.simulate(mlti.ss(0.5, 1, 1, dt=1), 3, controller=controller),
            "inputs of sys",
        ),
        (
            lambda: mlti.simulate(mlti.ss(np.eye(3), 1, 1, dt=2), 4, controller=controller),
            "time base",
        ),
        (lambda: live.step([0, 0, 0], [1, 2]), "one curve of at least 5"),
        (lambda: live.step([0, np.nan, 0]), "has not moved"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert_close(live.step([1, 2, 3], 1), mlti.realtime(controller).step([1, 2, 3], 1))
