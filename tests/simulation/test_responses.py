import control
import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import mltisys as mlti
from mltisys.simulation import integrate
from tests.helpers import (
    SIGNATURES,
    assert_close,
    both_clocks,
    both_fields,
    draw,
    flat,
    matrices,
    system,
)

LAG = mlti.ss(-1, 1, 1)


@both_clocks
@pytest.mark.parametrize("signature", SIGNATURES, ids=str)
@pytest.mark.filterwarnings("ignore:.*feedthrough")
def test_responses_agree_with_python_control(signature, dt, rng):
    sys, t = system(rng, signature, dt), 0.1 * np.arange(30)
    reference, m = sys.to_control(), sys.ninputs
    X0, U = rng.standard_normal(sys.state_shape), rng.standard_normal((*sys.input_shape, 30))
    runs = [
        (mlti.initial_response(sys, t, X0), control.initial_response(reference, t, flat(X0)), ()),
        (
            mlti.forced_response(sys, T=t, U=U, X0=X0),
            control.forced_response(reference, t, flat(U, 30), flat(X0)),
            (),
        ),
        (mlti.step_response(sys, t), control.step_response(reference, t), (m,)),
        (mlti.impulse_response(sys, t), control.impulse_response(reference, t), (m,)),
    ]
    for ours, theirs, traces in runs:
        assert_close(flat(ours.outputs, *traces, 30), theirs.outputs, 1e-10)
        assert_close(flat(ours.states, *traces, 30), theirs.states, 1e-10)


@both_fields
@pytest.mark.parametrize("method", ["auto", "RK45", "DOP853", "Radau", "BDF", "LSODA"])
def test_every_method_matches_a_closed_form_on_a_late_uneven_grid(method, is_complex, rng):
    sys, t = system(rng, is_complex=is_complex), 5 + np.array([0, 0.1, 0.35, 1, 2.5])
    (A, B, C, D), X0, slope = matrices(sys), draw(rng, 3, 2, is_complex=False), draw(rng, 2)
    # The input slope * (t - 5) has the particular solution p (t - 5) + A^-1 p.
    p = -np.linalg.solve(A, B @ slope)
    offset = np.linalg.solve(A, p)
    states = np.array([linalg.expm(A * s) @ (flat(X0) - offset) + p * s + offset for s in t - 5]).T
    for inputs in (np.outer(slope, t - 5), lambda time: slope * (time - 5)):
        response = mlti.forced_response(sys, t, inputs, X0, method=method)
        expected = C @ states + D @ np.outer(slope, t - 5)
        assert_close(flat(response.outputs, 5), expected, 1e-11 if method == "auto" else 1e-6)


def test_a_function_is_followed_between_the_time_points():
    t = np.array([0, 3.0, 10])
    expected = (np.sin(7 * t) - 7 * np.cos(7 * t) + 7 * np.exp(-t)) / 50
    assert_close(mlti.forced_response(LAG, t, lambda s: np.sin(7 * s)).outputs, expected, 1e-8)
    jump = mlti.forced_response(LAG, t, lambda s: float(s > 1.234)).outputs
    assert_close(jump, np.maximum(1 - np.exp(1.234 - t), 0), 1e-8)


def test_stiff_methods_get_a_jacobian(monkeypatch):
    seen, original = [], integrate.solvers.BDF
    monkeypatch.setattr(
        integrate.solvers, "BDF", lambda *a, **k: seen.append(k) or original(*a, **k)
    )
    mlti.simulate(LAG, [0, 1], 1, controller=lambda t, X: -1e6 * X, method="BDF")
    assert seen[0]["jac"](0, np.ones(1)) == pytest.approx(-1 - 1e6)


@both_clocks
@both_fields
def test_a_law_and_the_same_gain_agree(dt, is_complex, rng):
    sys, t = system(rng, dt=dt, is_complex=is_complex, margin=-0.1), 0.2 * np.arange(15)
    K, X0 = mlti.lqr(sys, 1, 1).K, rng.standard_normal((3, 2))
    exact = mlti.simulate(sys, t, X0, controller=K)
    stepped = mlti.simulate(sys, t, X0, controller=lambda time, X: -(K @ X))
    assert_close(exact.inputs, -K.unfold() @ flat(exact.states, 15))
    assert_close(exact.outputs, mlti.initial_response(mlti.state_feedback(sys, K), t, X0).outputs)
    for name in ("outputs", "inputs", "states"):
        assert_close(getattr(stepped, name), getattr(exact, name), 1e-6)


def test_saturation_has_its_closed_form():
    t = np.linspace(0, 4, 9)
    response = mlti.simulate(mlti.ss(0, 1, 1), t, 3, controller=lambda _, X: np.clip(-X, -1, 1))
    assert_close(response.outputs, np.where(t < 2, 3 - t, np.exp(2 - t)), 1e-7)


def test_discrete_time_points_may_skip_samples(rng):
    sys, picked = system(rng, dt=0.1), [0, 3, 4, 9]
    for function in (mlti.step_response, mlti.impulse_response):
        every = function(sys, 0.1 * np.arange(10)).outputs
        assert_close(function(sys, 2 + 0.1 * np.array(picked)).outputs, every[..., picked])
    with pytest.raises(ValueError, match="multiples of dt"):
        mlti.step_response(sys, [0, 0.15])


def test_results_are_labelled_and_can_continue_a_run(rng):
    sys = system(rng, states={"x": [0.0, 0.5, 1.0], "y": 2}, inputs={"heater": ["l", "r"]})
    U = xr.DataArray(rng.random((3, 2)), {"time": [0.0, 1, 2], "heater": ["r", "l"]})
    whole = mlti.forced_response(sys, inputs=U)
    assert_close(whole.inputs.sel(heater="r"), U[:, 0])
    assert set(whole.to_xarray()) == {"outputs", "states", "inputs", "final_state"}
    first = mlti.forced_response(sys, [0, 1], U[:2], keep_states=False)
    assert first.states is None
    assert_close(
        mlti.forced_response(sys, [1, 2], U[1:], first.final_state).final_state, whole.final_state
    )
    assert mlti.step_response(LAG, [0, 1]).outputs.dims == ("time",)
    assert mlti.step_response(LAG, [0, 1], squeeze=False).outputs.shape == (1, 1, 2)


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
def test_default_horizons_show_settling_and_growth(rate):
    t, y = mlti.step_response(mlti.ss(-rate, rate, 1))
    assert 5 < t[-1] * rate < 12 and y[-1] == pytest.approx(1, abs=1e-2)
    assert 10 < mlti.initial_response(mlti.ss(rate, 1, 1), initial_state=1).outputs[-1] < 1e3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"timepts": [0, 2, 1]}, ValueError, r"timepts.*sorted.*\[2\]"),
        ({"timepts": [0, np.nan]}, ValueError, "timepts must be finite"),
        ({"inputs": np.ones(4)}, mlti.ShapeError, "inputs must have shape"),
        ({"inputs": lambda t: [1, 2]}, mlti.ShapeError, r"inputs\(t\)"),
        ({"initial_state": [1, 2]}, mlti.ShapeError, "initial_state"),
        ({"method": "euler"}, ValueError, "method"),
        ({"T": [0, 1]}, TypeError, "timepts and T"),
        ({"keep_state": False}, TypeError, "keep_state"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        mlti.forced_response(LAG, **{"timepts": [0, 1, 2], **options})


@pytest.mark.parametrize("method", ["auto", "RK45"])
def test_an_overflow_is_an_error(method):
    with pytest.raises((OverflowError, mlti.ConvergenceError)):
        mlti.initial_response(mlti.ss(100, 1, 1), [0, 5, 10], 1, method=method, rtol=1e-3)


def test_default_horizons_ignore_integrators_and_keep_slow_poles():
    chain = mlti.ss([[2, 2, -2], [5, 1, -3], [1, 5, -3]], [1, 0, 0], [1, 0, 0])
    assert mlti.step_response(chain).time[-1] == 10
    assert mlti.step_response(mlti.ss(np.diag([-0.01, -1e6]), [1, 1], [1, 1])).time[
        -1
    ] == pytest.approx(800)


@pytest.mark.parametrize("method", ["auto", "RK45"])
def test_a_small_state_is_integrated_accurately_beside_a_large_one(method):
    sys = mlti.ss([[0, 0, 0], [0, 0, 20], [0, -20, -0.1]], np.ones(3), [0, 1, 0])
    start, t = [1e5, 1e-3, 0], np.arange(4)
    run = mlti.simulate(sys, t, start, controller=lambda t, X: 0, method=method)
    assert_close(run.outputs, mlti.initial_response(sys, t, start).outputs, 1e-4)


def cancelling_loop():
    """``L / (1 + L)`` with the pole of L at 3 above and below, and the same without it."""
    L = control.tf([60, 30], [1, 11, -42, 0])
    return mlti.from_control(L / (1 + L)), control.feedback(L)


@pytest.mark.parametrize("period", [0, 0.1])
@pytest.mark.parametrize("name", ["step_response", "impulse_response", "forced_response"])
def test_a_growing_mode_that_cancels_stays_out_of_long_runs(name, period):
    (sys, clean), times = cancelling_loop(), np.linspace(0, 40, 401)
    if period:
        sys, clean = mlti.c2d(sys, period), control.c2d(control.ss(clean), period)
    inputs = [np.sin(times)] if name == "forced_response" else []
    found = getattr(mlti, name)(sys, times, *inputs, keep_states=False)
    assert_close(found.outputs.values, getattr(control, name)(clean, times, *inputs).outputs, 1e-8)


def test_growth_that_only_rounding_starts_or_shows_warns(rng):
    turn, times = np.linalg.qr(rng.standard_normal((2, 2)))[0], np.linspace(0, 40, 41)
    A, both, stable = turn @ np.diag([2.0, -1.0]) @ turn.T, turn.sum(axis=1), turn[:, 1]
    with pytest.warns(mlti.MLTIWarning, match="the states are not"):
        found = mlti.step_response(mlti.ss(A, stable[:, None], both[None]), times)
    assert_close(found.outputs.values, 1 - np.exp(-times), 1e-10)
    with pytest.warns(mlti.MLTIWarning, match="cancels in some output"):
        mlti.initial_response(mlti.ss(A, both[:, None], stable[None]), times, both)
    with pytest.warns(mlti.MLTIWarning, match="cancels in some output"):
        mlti.step_response(mlti.ss(A, both[:, None], turn.T), times)
