import control
import numpy as np
import pytest

import mltisys as mlti
from tests.helpers import assert_close


def lags(count, rate=1.0):
    A = rate * (np.eye(count, k=-1) - np.eye(count))
    return mlti.ss(A, rate * np.eye(count, 1), np.eye(1, count, count - 1))


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
@pytest.mark.parametrize("count", [10, 100])
def test_a_chain_of_lags_is_followed_until_it_settles(count, rate):
    t, y = mlti.step_response(lags(count, rate))
    assert y[-1] == pytest.approx(1, abs=5e-3) and t[-1] * rate < 3 * count
    start = np.eye(count)[0]
    for _, y in (
        mlti.impulse_response(lags(count, rate)),
        mlti.initial_response(lags(count, rate), initial_state=start),
        mlti.simulate(lags(count, rate), initial_state=start, controller=0),
    ):
        assert y[-1] < 0.01 * y.max()


def test_transport_through_a_large_plant_is_waited_for(structured):
    A = mlti.kron_sum(lags(30).A.unfold(), np.diag([0.0, -1]))
    y = mlti.step_response(mlti.ss(A, np.eye(60, 1), np.eye(1, 60, 29))).outputs
    assert y[-1] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("den", [[1, -0.5] + [0] * 20, [0.5] + [0] * 70])
def test_a_delay_is_waited_for(den):
    t, y = mlti.step_response(control.tf(0.5, den, 1))
    assert y[-1] == pytest.approx(1, abs=5e-3) and len(t) < 2 * len(den)


@pytest.mark.parametrize("zero", [0.5401, 0.5, 5])
def test_a_fast_rise_is_visible_beside_a_slow_pole(zero):
    t, y = mlti.step_response(control.tf([1e4, 1e4 * zero], np.poly([-1e4, -0.54])))
    tail = (zero - 0.54) / 0.54 * 1e4 / (1e4 - 0.54)
    assert_close(
        y,
        zero / 0.54 * (1 - np.exp(-1e4 * t)) - tail * (np.exp(-0.54 * t) - np.exp(-1e4 * t)),
        1e-8,
    )
    assert np.abs(np.diff(y)).max() < 0.3 * y.max()
    assert y[-1] == pytest.approx(zero / 0.54, rel=0.01)
    assert (t[-1] < 5e-3) == (zero == 0.5401)


@pytest.mark.parametrize("dt", [0, 1])
def test_systems_in_which_nothing_moves_get_times_too(dt):
    for sys in (
        mlti.ss([], [], [], 2, dt),
        mlti.ss(-0.5, 0, 1, 0, dt),
        mlti.ss(-0.5, [], 1, dt=dt),
    ):
        assert len(mlti.step_response(sys).time) > 10
