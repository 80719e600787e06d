"""Noise and sampled disturbances in `simulate`, against closed forms and plain loops."""

import control
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline
from scipy.signal import lsim

import mltisys as mlti
from tests.helpers import assert_close, flat, matrices
from tests.simulation.test_loops import (
    HIGH,
    LOW,
    TIMES,
    assert_agrees,
    field_loop,
    small_loop,
    stepped_continuous,
    stepped_sampled,
    sway,
)

LAG, PI = mlti.ss(-1, 1, 1), mlti.ss(0, 1, 2, 4)


def lines(samples, times=TIMES):
    return make_interp_spline(times, flat(samples, len(times)), k=1, axis=-1)


def compare(plant, controller, noise, load, limits, L):
    loop = {"controller": controller, "reference": sway, "noise": noise, "disturbance": load}
    run = mlti.simulate(plant, TIMES, **loop, limits=limits, antiwindup=bool(limits) and L)
    stepped = stepped_sampled if controller.dt else stepped_continuous
    start, error = np.zeros(plant.nstates + controller.nstates), lines(noise)
    signals = lambda t: sway(t) - error(t), lines(load), limits or (-np.inf, np.inf)
    assert_agrees(run, stepped(plant, controller, TIMES, start, *signals, L))
    assert_close(run.y, plant.C.unfold() @ flat(run.x, len(TIMES)) + plant.D.unfold() @ run.u, 1e-8)


@pytest.mark.parametrize("period", [0, 0.07])
@pytest.mark.parametrize("limits", [None, (LOW, HIGH)], ids=["linear", "limited"])
def test_samples_are_joined_by_lines_and_the_outputs_stay_true(rng, period, limits):
    plant, controller, _, L = small_loop(3, direct=0.2 * bool(period))
    controller = mlti.c2d(controller, period) if period else controller
    noise, load = rng.standard_normal((2, 9)), rng.standard_normal((3, 2, 9))
    compare(plant, controller, noise, load, limits, L)


@pytest.mark.parametrize(("period", "limits"), [(0, None), (0, (LOW, HIGH)), (0.07, (LOW, HIGH))])
def test_a_large_loop_takes_samples(structured, rng, period, limits):
    plant, controller, field = field_loop("convective")
    controller = mlti.c2d(controller, period) if period else controller
    load = np.c_[field, np.roll(field, 1)] @ rng.standard_normal((2, 9))
    compare(plant, controller, rng.standard_normal((2, 9)), load, limits, (period or 1) * np.eye(2))


def test_a_large_plant_takes_a_new_field_at_each_sample(structured, rng):
    plant, t = field_loop("convective")[0], np.linspace(0, 0.3, 60)
    (A, B, C, _), load = matrices(plant), rng.standard_normal((150, 60))
    run = mlti.simulate(plant, t, controller=plant.C, disturbance=load)
    closed = A - B @ C, np.eye(150), C, np.zeros((2, 150))
    assert_close(flat(run.x, 60), lsim(closed, load.T, t)[2].T, 1e-6)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(["gain", "law"]), st.sampled_from([1e-9, 1, 1e9]))
def test_a_gain_or_a_law_sees_a_noisy_state_in_any_unit(seed, kind, unit):
    rng, plant = np.random.default_rng(seed), mlti.c2d(small_loop(seed)[0], 0.1)
    (A, B, *_), K = matrices(plant), rng.standard_normal((2, 6))
    noise, load = unit * rng.standard_normal((2, 3, 2, 15))
    controller = K if kind == "gain" else lambda t, X: -K @ flat(X)
    loop = {"controller": controller, "noise": noise, "disturbance": load, "limits": (-unit, unit)}
    run = mlti.simulate(plant, 0.1 * np.arange(15), **loop)
    x = np.zeros(6)
    for k in range(15):
        u = np.clip(-K @ (x + flat(noise[..., k])), -unit, unit)
        assert_close(np.r_[flat(run.x[..., k]), run.u[:, k]], np.r_[x, u], 1e-10)
        x = A @ x + B @ u + flat(load[..., k])


@pytest.mark.parametrize("controller", [2, lambda t, X: -2 * X, mlti.ss([], [], [], 2)])
@pytest.mark.parametrize("noise", [lambda t: 3j * t, [0, 1.5j, 6j]], ids=["function", "samples"])
def test_a_complex_drift_in_continuous_time(controller, noise):
    t = np.array([0, 0.5, 2])
    run = mlti.simulate(LAG, t, controller=controller, noise=noise)
    expected = -2j * (t - (1 - np.exp(-3 * t)) / 3)
    assert_close(run.outputs.values, expected, 1e-6)
    assert_close(run.inputs.values, -2 * (expected + 3j * t), 1e-6)


def test_noise_reaches_the_output_as_python_control_says(rng):
    t = np.linspace(0, 4, 81)
    noise, loop = rng.standard_normal(81), control.feedback(LAG.to_control() * PI.to_control())
    run = mlti.simulate(LAG, t, controller=PI, noise=noise)
    assert_close(run.outputs.values, control.forced_response(loop, t, -noise).outputs, 1e-10)


@pytest.mark.parametrize("plant", [LAG, mlti.ss(3, 1, 1), mlti.c2d(LAG, 0.1)])
def test_a_sampled_loop_draws_once_per_sample(rng, plant):
    calls, values, t = [], rng.standard_normal(51), 0.1 * np.arange(51)

    def draw(time):
        calls.append(time)
        return values[len(calls) - 1]

    loop = {"controller": mlti.c2d(PI, 0.1)}
    run = mlti.simulate(plant, [0, 5], noise=draw, **loop)
    assert_close(calls, t)
    assert_close(run.y, mlti.simulate(plant, t, noise=values, **loop).y[:, [0, -1]], 1e-9)


@pytest.mark.parametrize("controller", [PI, lambda t, X: -X])
def test_a_continuous_loop_refuses_a_function_that_draws(rng, controller):
    with pytest.raises(mlti.ConvergenceError, match=r"^noise\(t\) gave two.*as samples"):
        mlti.simulate(LAG, 1, controller=controller, limits=(-1, 1), noise=lambda t: rng.normal())


def test_a_discrete_plant_reads_the_lines_between_time_points():
    run = mlti.simulate(mlti.ss(1, 1, 1, dt=1), [0, 4], controller=0, disturbance=[0, 8])
    assert_close(run.outputs.values, [0, 0 + 2 + 4 + 6])


def test_labelled_samples_are_matched_by_name_and_bring_their_times(rng):
    zones = {"zone": ["left", "right"]}
    plant = mlti.ss(-np.diag([1, 2]), 1, 1, states=zones, inputs=zones, outputs=zones)
    values = rng.standard_normal((2, 9))
    labelled = xr.DataArray(values, {**zones, "time": TIMES}).T[:, ::-1]
    for name in ("noise", "disturbance", "reference"):
        for controller in (2, plant):
            run = mlti.simulate(plant, controller=controller, **{name: labelled})
            assert_close(
                run.y,
                mlti.simulate(plant, TIMES, controller=controller, **{name: lines(values)}).y,
                1e-7,
            )
        with pytest.raises(mlti.ShapeError, match=f"{name} along 'time'"):
            mlti.simulate(plant, 2 * TIMES, controller=2, **{name: labelled})


def test_an_array_of_the_shape_of_the_state_is_a_constant():
    plant = mlti.ss(0 * mlti.eye((2, 3)), 1, 1)
    field = np.arange(6.0).reshape(2, 3)
    run = mlti.simulate(plant, [0, 1, 2], controller=0, disturbance=field)
    assert_close(run.final_state.values, 2 * field)
    once = mlti.simulate(
        plant, [0], controller=1, disturbance=field[..., None], noise=field[..., None]
    )
    assert_close(once.u[..., 0], -field)


def test_samples_may_name_a_part():
    plant = mlti.series(mlti.ss(-5, 1, 1, name="valve"), mlti.ss(-1, 1, 1, name="room"))
    run = mlti.simulate(plant, [0, 1], controller=0, disturbance={"room": [0, 1]})
    assert run.final_state.values == pytest.approx([0, np.exp(-1)])
    run = mlti.simulate(plant, [0, 1], controller=[1, 10], noise={"room": [2, 0], "valve": 3})
    assert run.u[0, 0] == pytest.approx(-23)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": np.ones((9, 2))}, r"noise must have shape \(2, 9\) for samples"),
        ({"noise": np.ones(9)}, r"or \(2,\) for a constant"),
        ({"noise": np.full((2, 9), np.nan)}, "noise must be finite"),
        ({"noise": lambda t: [1, 2, 3]}, r"noise\(t\)"),
        ({"noise": 1j, "limits": (0, 1)}, "limits need real"),
        ({"noise": np.ones((2, 9)), "controller": np.ones((2, 6))}, r"\(3, 2, 9\)"),
        ({"disturbance": np.ones((3, 2, 8))}, r"disturbance must have shape \(3, 2, 9\)"),
    ],
)
def test_a_bad_signal_is_named(options, message):
    plant, controller, *_ = small_loop(0)
    with pytest.raises(ValueError, match=message):
        mlti.simulate(plant, TIMES, **{"controller": controller} | options)
