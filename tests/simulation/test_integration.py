import gc
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.signal import lsim

import mltisys as mlti
from tests.helpers import assert_close

LAG = mlti.ss(-1, 1, 1)
every_method = pytest.mark.parametrize("method", ["RK45", "DOP853", "Radau", "BDF", "LSODA"])


def pulse_response(t, on, off, rate):
    """The response of ``1 / (s + rate)`` to a unit pulse."""
    rise, fall = (np.exp(-rate * np.maximum(t - edge, 0)) for edge in (on, off))
    return (fall - rise) / rate


@every_method
@pytest.mark.parametrize(("on", "off"), [(1.05, 2), (1.096, 1.104)], ids=["long", "brief"])
@pytest.mark.parametrize(("height", "unit"), [(1, 1), (1e-18, 1e9), (1e12, 1e-9)])
def test_a_law_may_switch_on_while_the_state_is_zero(on, off, height, unit, method):
    def law(t, X):
        return height * (on <= t / unit < off) - X

    t = np.linspace(0, 3, 31 if off == 2 else 401)
    sys = mlti.ss(-1 / unit, 1 / unit, 1)
    y = mlti.simulate(sys, t * unit, 0, controller=law, method=method).outputs
    assert_close(y / height, pulse_response(t, on, off, 2), 1e-5)


def test_a_law_may_jump_late_in_a_stiff_plant():
    t, sys = 1e4 + np.arange(4), mlti.ss([[-1e8, 0], [1, -1]], [1e8, 0], [0, 1])
    y = mlti.simulate(sys, t, 0, controller=lambda t, X: float(t > 10001.5)).outputs
    assert_close(y, pulse_response(t, 10001.5, np.inf, 1), 1e-6)


@every_method
def test_a_pulse_between_two_time_points_is_found(method):
    t = np.array([0, 10])
    forced = mlti.forced_response(LAG, t, lambda t: float(4 < t < 6), method=method)
    ruled = mlti.simulate(LAG, t, controller=lambda t, X: float(4 < t < 6), method=method)
    for response in (forced, ruled):
        assert_close(response.outputs, pulse_response(t, 4, 6, 1), 1e-6)


@every_method
@pytest.mark.parametrize("t", [[0, 1, np.nextafter(1, 2), 2], [1, np.nextafter(1, 2)], [0, 1e-300]])
def test_time_points_may_be_one_rounding_apart(t, method):
    y = mlti.simulate(LAG, t, 1, controller=lambda t, X: -X, method=method).outputs
    assert_close(y, np.exp(-2 * (np.array(t) - t[0])), 1e-6)


@pytest.mark.parametrize(("method", "size"), [("RK45", 60), ("LSODA", 12)])
@pytest.mark.parametrize("has_law", [True, False])
def test_memory_does_not_grow_with_the_time_points(method, size, has_law):
    A = mlti.kron_sum(-np.eye(size), -np.eye(size + 1))
    sys = mlti.ss(A, np.ones((size**2 + size, 1)), np.ones((1, size**2 + size)))

    def peak(count):
        t, options = np.linspace(0, 1, count), {"method": method, "keep_states": False}
        gc.disable()
        tracemalloc.start()
        try:
            if has_law:
                mlti.simulate(sys, t, 1, controller=lambda t, X: -X[0, 0], **options)
            else:
                mlti.forced_response(sys, t, t, 1, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()

    assert peak(60) < 2 * peak(2)


@pytest.mark.filterwarnings("ignore:lsoda")
@pytest.mark.parametrize("method", ["auto", "RK45", "Radau"])
@pytest.mark.parametrize(
    ("start", "relay"), [(1, lambda X: -np.sign(X)), (0, lambda X: 1.0 * (X < 0.5))]
)
def test_a_law_that_chatters_is_named_after_few_calls(start, relay, method):
    calls = []

    def law(t, X):
        calls.append(t)
        return relay(X)

    with pytest.raises(mlti.ConvergenceError, match=r"stuck at t = 0.69.*controller.*tanh.*c2d"):
        mlti.simulate(LAG, np.linspace(0, 5, 11), start, controller=law, method=method)
    assert len(calls) < 15_000


def test_a_relay_that_is_smoothed_or_sampled_slides():
    t = np.linspace(0, 5, 11)
    sliding = np.minimum(1 - np.exp(-t), 0.5)
    smoothed = mlti.simulate(LAG, t, controller=lambda t, X: (1 + np.tanh((0.5 - X) / 1e-4)) / 2)
    sampled = mlti.simulate(mlti.c2d(LAG, 1e-3), t, controller=lambda t, X: 1.0 * (X < 0.5))
    assert smoothed.y[0] == pytest.approx(sliding, abs=1e-6)
    assert sampled.y[0] == pytest.approx(sliding, abs=1e-3)


def test_a_relay_that_switches_often_without_sliding_is_followed():
    # Under u = -sign(x) a mass from x = 1/2 swings with the period 4.
    mass = mlti.ss([[0, 1], [0, 0]], [0, 1], [1, 0])
    run = mlti.simulate(mass, [0, 40, 42], [0.5, 0], controller=lambda t, X: -np.sign(X[0]))
    assert run.y[0] == pytest.approx([0.5, 0.5, -0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "controller"),
    [(name, c) for name in ("disturbance", "reference", "noise") for c in (mlti.tf(1, [1, 0]), 2)],
)
def test_noise_is_named_after_few_calls(name, controller, rng):
    calls = []

    def noise(t):
        calls.append(t)
        return rng.standard_normal()

    with pytest.raises(mlti.ConvergenceError, match=rf"^{name}\(t\).*as samples"):
        mlti.simulate(LAG, np.linspace(0, 5, 11), controller=controller, **{name: noise})
    assert len(calls) < 2000


def test_noise_may_be_drawn_beforehand_and_interpolated(rng):
    t, samples = np.linspace(0, 5, 11), rng.standard_normal((2, 11))
    A, noise = np.array([[-2.0, -1], [1, 0]]), make_interp_spline(t, samples, k=1, axis=-1)
    run = mlti.simulate(mlti.ss(A, [1, 0], [0, 1]), t, controller=[[0, 3]], disturbance=noise)
    closed = A - [[0, 3], [0, 0]], np.eye(2), [[0, 1]], [[0, 0]]
    assert_close(run.y[0], lsim(closed, samples.T, t)[1], 1e-7)


@pytest.mark.parametrize("limits", [(np.inf, np.inf), (-np.inf, -np.inf), (np.inf, None)])
def test_limits_must_leave_a_finite_input(limits):
    with pytest.raises(ValueError, match="limits leave no finite input"):
        mlti.simulate(LAG, [0, 1], controller=1, limits=limits)


@pytest.mark.parametrize("start", [1, 1 + 2j])
def test_a_stiff_method_follows_a_law_by_shifted_solves(start, structured):
    # With a mass matrix, A has no sparse matrix. Its states decay at these rates.
    rates, t = np.geomspace(1, 1e6, 12), np.linspace(0, 2, 201)
    E = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(12, 12), format="csr")
    sys = mlti.ss(-E @ sparse.diags_array(rates), E @ np.ones(12), np.ones(12), E=E)
    run = mlti.simulate(sys, t, start, controller=lambda t, X: np.cos(t), method="Radau")
    r = rates[:, None]
    steady = (r * np.cos(t) + np.sin(t)) / (r**2 + 1)
    assert_close(run.states, steady + (start - steady[:, :1]) * np.exp(-r * t), 1e-7)


@pytest.mark.parametrize("method", ["RK45", "LSODA"])
def test_a_state_in_tiny_units_keeps_its_digits(method):
    sys = mlti.ss([[0, 0, 0], [0, 0, 20], [0, -20, 0]], np.ones(3), [0, 1, 0])
    t = np.linspace(0, 3, 4)
    y = mlti.simulate(sys, t, [1e8, 1e-8, 0], controller=lambda t, X: 0, method=method).outputs
    assert_close(y, 1e-8 * np.cos(20 * t), 1e-5)
