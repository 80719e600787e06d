"""Small systems on which a fast formula, or a tolerance in the wrong units, loses every digit."""

from fractions import Fraction

import numpy as np
import pytest

import mltisys as mlti

#: A mixed-sensitivity controller, with a pole at -5e8, for 200 / (10 s + 1) / (0.05 s + 1)^2.
CONTROLLER = (
    [
        [-0.001, 0, 0, 0],
        [-628390643.386866, -527091200.17102116, 3107695329.2927804, -6867569116.603102],
        [0, -10, 0, 0],
        [0, 0, -10, 0],
    ],
    np.eye(4, 1),
    [[628390643.386866, 527091160.07102114, -3107695288.8927803, 6867569116.203102]],
)
PLANT = (
    [[-40.09999999999999, 40.39999999999999, -0.3999999999999986], [-10, 0, 0], [0, -10, 0]],
    -np.eye(3, 1),
    [[0, 0, -79.99999999999999]],
)


@pytest.fixture
def loop():
    return mlti.series(mlti.ss(*CONTROLLER), mlti.ss(*PLANT))


def exact_dcgain(A, B, C):
    """Eliminate the states from the system matrix in rational arithmetic."""
    M = np.vectorize(Fraction)(np.block([[A, B], [C, np.zeros((1, 1))]]))
    for k in range(len(A)):
        pivot = k + np.flatnonzero(M[k:-1, k])[0]
        M[[k, pivot]] = M[[pivot, k]]
        M[k + 1 :] -= np.outer(M[k + 1 :, k] / M[k, k], M[k])
    return float(M[-1, -1])


def test_response_of_a_stiff_controller(loop):
    gain = exact_dcgain(loop.A.unfold(), loop.B.unfold(), loop.C.unfold())
    assert gain == pytest.approx(7320.09, rel=1e-6)
    assert mlti.dcgain(loop) == pytest.approx(gain, rel=1e-10)
    assert mlti.hinfnorm(loop).peak == pytest.approx(gain, rel=1e-10)
    assert mlti.frequency_response(loop, [1.0])[0] == pytest.approx([7.318], rel=1e-4)


def test_a_stiff_loop_is_stable(loop):
    closed = mlti.feedback(loop)
    assert mlti.is_stable(closed)
    assert closed.poles().real.max() == pytest.approx(-0.1, rel=1e-5)


@pytest.mark.parametrize("n", [20, 160])
@pytest.mark.parametrize("dual", [False, True])
def test_the_far_end_of_a_rod(n, dual):
    I, omega = np.eye(n), np.array([0.01, 10, 30])
    A, B, C = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * I, I[:, :1], I[[-1, 0]]
    sys = mlti.ss(A, C.T, B.T) if dual else mlti.ss(A, B, C)
    poles = -4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    expected = np.prod(1 / (1j * omega[:, None] - poles), axis=1)
    found = mlti.frequency_response(sys, omega).complex.values[0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_verdict_says_when_rounding_leaves_it_open():
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    verdict = mlti.is_stable(turn @ [[0, 1, 0], [0, 0, 1], [0, 0, -1]] @ turn.T)
    assert not verdict
    assert "rounding leaves it open" in verdict.reason
    assert "rounding" not in mlti.is_stable(mlti.ss(0, 1, 1)).reason


@pytest.mark.parametrize(("order", "tau", "Ts"), [(4, 1e4, 1), (5, 1e3, 0.1), (6, 1e4, 0.1)])
def test_finely_sampled_lags(order, tau, Ts):
    def lags(tau):
        d = np.poly(-np.arange(1, order + 1) / tau)
        A = np.vstack([-d[1:], np.eye(order - 1, order)])
        return mlti.ss(A, np.eye(order, 1), d[-1] * np.eye(1, order, order - 1))

    sys, plain = mlti.c2d(lags(tau), Ts), lags(1)
    assert mlti.is_stable(sys)
    assert mlti.is_controllable(sys)
    assert mlti.is_observable(sys)
    assert mlti.dcgain(sys) == pytest.approx(1, rel=1e-9)
    assert mlti.hinfnorm(sys).peak == pytest.approx(1, rel=1e-9)
    # Sampled this finely, it is the continuous system in another unit of time.
    assert mlti.norm(sys) == pytest.approx(mlti.norm(plain) * np.sqrt(Ts / tau), rel=1e-6)
    np.testing.assert_allclose(mlti.hsvd(sys), mlti.hsvd(plain), rtol=1e-2)
    rate = (mlti.lqr(plain, plain.C.H @ plain.C, 1).K @ plain.B).unfold()
    found = (mlti.dlqr(sys, sys.C.H @ sys.C, 1).K @ sys.B).unfold()
    np.testing.assert_allclose(found, rate * Ts / tau, rtol=1e-3)


@pytest.mark.parametrize("n", [7, 8, 9, 12])
def test_a_weakly_reached_chain(n):
    A = np.eye(n) + 0.01 * np.eye(n, k=1)
    K = mlti.lqr(A, np.eye(n)[:, -1:], 1, 1).K.unfold()
    # The gain at 7 states is from high precision; each further state multiplies it by 2 / 0.01.
    assert np.abs(K).max() == pytest.approx(1.545113e14 * 200.0 ** (n - 7), rel=1e-6)


def test_an_integrator_keeps_its_sign():
    assert mlti.dcgain(mlti.ss(0, 1, -1)) == -np.inf
    assert mlti.dcgain(mlti.ss([[0, 1], [0, 0]], [[0], [1]], [[1, -5]])) == np.inf


def test_default_frequencies_cover_zeros():
    assert mlti.frequency_response(mlti.ss(-1, 1, 999, 1)).omega.max() >= 3e3
    assert mlti.frequency_response(mlti.ss(-1, 1, -0.999, 1)).omega.min() <= 3e-4


def test_default_frequencies_ignore_a_rounded_double_integrator():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [0.3, -0.3, 0, 0]]
    omega = mlti.frequency_response(mlti.ss(A, np.eye(4)[2], np.eye(4)[1])).omega
    assert 1e-3 < omega.min() < 0.5


def test_small_gain_fails_for_some_perturbation():
    assert "fails for some stable Delta" in mlti.small_gain(mlti.ss(-1, 1, 2)).reason


def chain_of_parts(dt, units=(1, 1, 1, 1), integrator=0.0):
    """A PI law, a fast actuator, a convective rod and a fast sensor, each in its own units."""
    rod = 81 * (4 * np.eye(8, k=-1) - 5 * np.eye(8) + np.eye(8, k=1))
    sys = mlti.series(
        mlti.ss(integrator, 1, 1e3, 10),
        mlti.ss([[0, 1], [-1e12, -1.4e6]], [[0], [1e12]], [[1, 0]]),
        mlti.ss(rod, np.eye(8)[1], np.eye(8)[5]),
        mlti.ss(-1e5, 1, 1e5),
    )
    sys, d = mlti.c2d(sys, dt) if dt else sys, np.repeat(units, [1, 2, 8, 1])
    A, B, C = sys.A.unfold() * d / d[:, None], sys.B.unfold() / d[:, None], sys.C.unfold() * d
    return mlti.ss(A, B, C, 0, dt)


UNITS = [(1, 1e-8, 1, 1), (1e8, 1e8, 1e-8, 1e8), (1e-8, 1, 1e8, 1), (1e8, 1, 1, 1e-8)]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("dt", [0, 1e-3])
def test_an_integrator_is_reached_and_seen_in_any_units(dt, units):
    sys = chain_of_parts(dt, units)
    assert mlti.is_stabilizable(sys)
    assert mlti.is_detectable(sys)
    assert mlti.dcgain(sys) == np.inf


@pytest.mark.parametrize("units", UNITS)
def test_states_that_die_out_in_one_sample(units):
    sys = chain_of_parts(1e-3, units, integrator=-100.0)
    A, x, C = sys.A.unfold(), sys.B.unfold(), sys.C.unfold()
    pulses = []
    for _ in range(1000):
        pulses.append((C @ x).item())
        x = A @ x
    energy = np.sum(np.square(pulses))
    assert mlti.norm(sys) ** 2 == pytest.approx(energy, rel=1e-8)
    assert (sys.C @ mlti.gram(sys, "c") @ sys.C.H).unfold() == pytest.approx(energy, rel=1e-8)
    assert mlti.hinfnorm(sys).peak == pytest.approx(sum(pulses), rel=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("solver", [mlti.care, mlti.dare])
def test_an_equation_that_overflows_raises_our_error(solver):
    with pytest.raises(mlti.MLTIError):
        solver([[1e200, 1e200], [0, 2e200]], [[0], [1e200]], 1e200 * np.eye(2), 1e-200)


@pytest.mark.parametrize("units", UNITS)
def test_a_filter_for_states_that_die_out_in_one_sample(units):
    sys, plain = (chain_of_parts(1e-3, u, integrator=-100.0) for u in (units, (1, 1, 1, 1)))
    A, B, C, P = plain.A.unfold(), plain.B.unfold(), plain.C.unfold(), np.zeros((12, 12))
    for _ in range(1000):
        gain = A @ P @ C.T / (C @ P @ C.T + 1e-3)
        P = (A - gain @ C) @ P @ A.T + B @ B.T
    found = (sys.C @ mlti.dlqe(sys, 1, 1e-3).L).unfold()
    np.testing.assert_allclose(found, C @ gain, rtol=1e-8)
