"""`step_info` against closed forms, and against python-control on fine grids."""

import control as ct
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq

import mltisys as mlti
from tests import models
from tests.helpers import matrices, system

LAG = mlti.ss(-1, 1, 1)


def oscillator(damping, omega=1.0, gain=1.0):
    return mlti.ss(omega * np.array([[0, 1], [-1, -2 * damping]]), [[0], [omega]], [[gain, 0]])


def figures(*args, **options):
    return {key: float(value) for key, value in mlti.step_info(*args, **options).items()}


@settings(max_examples=12)
@given(st.floats(0.05, 0.75), st.integers(-6, 6), st.sampled_from([1e-9, -3.0, 1e9]))
def test_an_oscillator_in_any_units(damping, decade, gain):
    omega, turn = 10.0**decade, np.sqrt(1 - damping**2)
    info, over = figures(oscillator(damping, omega, gain)), np.exp(-np.pi * damping / turn)

    def error(t):
        return np.exp(-damping * t) * (np.cos(turn * t) + damping / turn * np.sin(turn * t))

    low, high = (brentq(lambda t, e=e: error(t) - e, 0, np.pi / turn) for e in (0.9, 0.1))
    last = np.pi / turn * np.floor(np.log(0.02) / np.log(over))
    settled = brentq(lambda t: error(t) - 0.02 * np.sign(error(last)), last, last + np.pi / turn)
    assert info["Overshoot"] == approx(100 * over, rel=1e-6)
    assert info["Peak"] / abs(gain) == approx(1 + over, rel=1e-7)
    assert info["PeakTime"] * omega == approx(np.pi / turn, rel=1e-6)
    assert info["RiseTime"] * omega == approx(high - low, rel=1e-7)
    assert info["SettlingTime"] * omega == approx(settled, rel=1e-6)
    assert info["Undershoot"] == 0


def test_a_lag_only_approaches_its_peak():
    expected = [np.log(4), np.log(20), 0.8, 1, 0, 0, 1, np.inf, 1]
    info = figures(LAG, SettlingTimeThreshold=0.05, RiseTimeLimits=(0.2, 0.8))
    assert list(info.values()) == approx(expected, rel=1e-8)
    assert figures(LAG, SettlingTimeThreshold=1e-9)["SettlingTime"] == approx(np.log(1e9), rel=1e-5)
    early = figures(LAG, T=2.0)
    assert np.isnan([early["RiseTime"], early["SettlingTime"]]).all()
    assert (early["Peak"], early["PeakTime"]) == approx((1 - np.exp(-2), 2))


def test_time_scales_far_apart():
    info = figures(oscillator(0.5, 1e6, 0.95) + mlti.ss(-1e-3, 1e-3, 0.05))
    assert info["PeakTime"] * 1e6 == approx(np.pi / np.sqrt(0.75), rel=1e-6)
    assert info["SettlingTime"] == approx(1e3 * np.log(2.5), rel=1e-6)


@pytest.mark.parametrize(
    "ratio", [([-1, 1], [1, 1, 1]), ([2, -3], [1, 2, 3, 1]), ([0.5, 0, 2], [1, 1, 2])], ids=str
)
@pytest.mark.parametrize("dt", [0, 0.3])
def test_python_control_agrees(ratio, dt):
    sys = ct.ss(ct.tf(*ratio))
    sys, times = (sys.sample(dt), dt * np.arange(101)) if dt else (sys, np.linspace(0, 30, 10001))
    expected = ct.step_info(sys, times)
    assert figures(sys, times) == approx(expected, abs=1e-9 if dt else 4e-3)
    assert list(figures(sys)) == list(expected)
    coarse = mlti.step_response(sys, times if dt else times[::50])
    assert figures(coarse, yfinal=sys.dcgain()) == approx(figures(sys, times), rel=1e-4, abs=1e-5)


def test_a_finely_sampled_plant():
    sys = mlti.ss(-np.diag([1, 2]), [[1, 0, 2], [0, 2, 2]], 1)
    info = mlti.step_info(mlti.c2d(sys, 1e-3))
    assert info.SettlingTime.values == approx(np.array([[3.913, 0, 3.913], [0, 1.957, 1.957]]))
    assert figures(mlti.ss(-3, 1, 1, dt=1), 1e4)["Peak"] == np.inf


def test_channels_keep_their_labels(rng):
    labels = {"inputs": {"valve": ["a", "b"]}, "outputs": {"x": [0.5, 1.5, 2.5], "y": 2}}
    sys = system(rng, ((2, 2), (2,), (3, 2)), **labels)
    A, B, C, D = matrices(sys)
    info = mlti.step_info(sys)
    assert info.Peak.dims == ("x", "y", "valve_in")
    one = info.sel(x=1.5, y=1, valve_in="b")
    assert {k: float(v) for k, v in one.items()} == approx(
        figures(mlti.ss(A, B[:, 1], C[4], D[4, 1])), rel=1e-5
    )
    response = mlti.step_response(sys, np.linspace(0, 60, 601))
    for final in (info.SteadyStateValue.T, mlti.dcgain(sys).unfold(), mlti.dcgain(sys)):
        xr.testing.assert_allclose(
            mlti.step_info(response, yfinal=final).SettlingTime, info.SettlingTime, 1e-4
        )


def test_channels_that_do_not_settle_or_do_not_move():
    motor = mlti.step_info(mlti.ss([[0, 1], [0, -1]], [[0], [1]], 1)).squeeze()
    assert motor.RiseTime.values == approx([np.nan, np.log(9)], nan_ok=True)
    assert motor.Peak.values == approx([np.inf, 1])
    for unstable in (mlti.ss(1, 1, 1), mlti.ss(-3, 1, 1, dt=1), oscillator(-0.1)):
        info = figures(unstable)
        assert info.pop("Peak") == info.pop("PeakTime") == np.inf
        assert np.isnan(list(info.values())).all()
    undamped = figures(oscillator(0))
    assert (undamped["Peak"], undamped["PeakTime"]) == approx((2, np.pi))
    assert np.isnan(undamped["SettlingTime"])
    washout = figures(mlti.ss(-1, 1, -1, 1))
    assert (washout["SettlingTime"], washout["Peak"]) == approx((np.log(50), 1))
    assert np.isnan(washout["Overshoot"])
    cancelled = figures(mlti.ss(-np.eye(2), [[0.1], [0.3]], [[3, -1]]))
    assert cancelled["Peak"] == cancelled["SettlingTime"] == cancelled["SteadyStateValue"] == 0
    assert list(figures(mlti.ss([], [], [], 2)).values()) == [0, 0, 2, 2, 0, 0, 2, 0, 2]
    delay = figures(mlti.ss(np.eye(30, k=-1), np.eye(30, 1), np.eye(1, 30, 29), dt=0.5))
    assert (delay["RiseTime"], delay["SettlingTime"], delay["PeakTime"]) == (0, 15, 15)


def test_an_unstable_pole_that_cancels_plays_no_part():
    s = ct.tf("s")
    L = (60 * s + 30) / (s * (s - 3) * (s + 14))
    info = figures(L / (1 + L))
    assert (info["Peak"], info["SteadyStateValue"]) == approx((2.609332, 1))
    assert info["SettlingTime"] == approx(5.8422, abs=1e-4)
    assert mlti.step_response(L / (1 + L)).time[-1] > 5.8422
    L = (40 * s + 20) / (s * (s - 3) * (s + 13))
    assert figures(L / (1 + L)) == approx(figures(mlti.ss(1, 1, 1)), nan_ok=True)


@pytest.mark.parametrize(("damping", "omega"), [(2.5e-5, 2), (8e-5, 7), (1e-6, 1e3)])
def test_a_barely_damped_oscillator(damping, omega):
    info, over = figures(oscillator(damping, omega)), np.exp(-np.pi * damping)
    assert (info["Overshoot"], info["SettlingMin"]) == approx((100 * over, 1 - over**2), abs=1e-9)
    assert info["PeakTime"] * omega == approx(np.pi)
    assert info["RiseTime"] * omega == approx(np.arccos(0.1) - np.arccos(0.9), rel=1e-4)
    # The last swing out of the band comes within half a period of the envelope's end.
    assert 0 <= np.log(50) / damping - info["SettlingTime"] * omega <= np.pi


def test_a_single_run_steps_from_its_first_output():
    sys, times = oscillator(0.3), 7 + np.linspace(0, 60, 301)
    unit, run = figures(sys), mlti.forced_response(sys, times, 20, [25, 0])
    for info in (figures(run), figures(run.outputs, yfinal=20)):
        for key in ("RiseTime", "SettlingTime", "Overshoot", "PeakTime"):
            assert info[key] == approx(unit[key], rel=1e-4)
        assert info["SettlingMin"] == approx(25 - 5 * unit["Peak"])


def test_corners_and_jumps_do_not_ring():
    times = np.arange(30.0)
    ramp = figures(np.clip((times - 5) / 12, 0, 1), times)
    assert (ramp["RiseTime"], ramp["Overshoot"], ramp["Undershoot"]) == approx((9.6, 0, 0))
    jump = figures((times > 9) * (1 + np.exp(-(times - 10) / 4)), times, yfinal=1)
    assert jump["Peak"] == approx(2, rel=1e-2)


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("projected", [True, False])
def test_a_large_plant_agrees_with_its_unfolding(request, monkeypatch, dt, projected):
    sizes = (12, 9)
    A = mlti.kron_sum(models.line(12, 0.4), models.line(9))
    B = mlti.from_columns([models.spot(sizes, (0.3, 0.4))])
    C = mlti.from_rows([models.spot(sizes, c) for c in [(0.3, 0.4), (0.7, 0.6)]])
    sys = mlti.feedback(mlti.ss(A, B, C), [[0, 30]])
    sys = mlti.c2d(sys, dt) if dt else sys
    expected = mlti.step_info(mlti.ss(*matrices(sys), dt))
    request.getfixturevalue("structured")
    if not projected:
        monkeypatch.setattr("mltisys.simulation.resolved_step.solve_reduced", lambda *args: None)
    assert expected.Overshoot.min() > 1
    xr.testing.assert_allclose(mlti.step_info(sys), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("message", "arguments", "options"),
    [
        ("to_real", [mlti.ss(-1 + 1j, 1, 1)], {}),
        ("share below 1", [LAG], {"SettlingTimeThreshold": 2}),
        ("two increasing", [LAG], {"RiseTimeLimits": (0.9, 0.1)}),
        ("fit the channels", [LAG], {"yfinal": [1, 2]}),
        ("fit the channels", [LAG], {"yfinal": xr.DataArray([1, 2], dims="x")}),
        ("same argument", [LAG, 1], {"T": 1}),
        ("with their timepts", [[0, 1]], {}),
        ("axis of 3 times", [[0, 1], [0, 1, 2]], {}),
        ("leave out timepts", [mlti.step_response(LAG, 1), 1], {}),
    ],
)
def test_bad_arguments_are_named(message, arguments, options):
    with pytest.raises((ValueError, TypeError), match=message):
        mlti.step_info(*arguments, **options)
