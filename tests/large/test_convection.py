"""A river: convection so strong that the eigenvalues say little, behind pumps and controllers."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import mltisys as mlti
from tests.helpers import assert_close, assert_same_set, matrices

pytestmark = pytest.mark.usefixtures("structured")
PUMP, PI = mlti.tf(0.0025, [1, 0.08, 0.0025]), mlti.tf([8, 4e-3], [1, 0])


def river(n=200):
    x, y = 10 * (np.arange(n) + 0.5), np.arange(2.0)
    flow = mlti.kron_sum(0.05 * (np.eye(n, k=-1) - np.eye(n)), -1e-4 * np.eye(2))
    A = mlti.laplacian(x, y, boundary="neumann", coefficient=[5, 0.05]) + flow
    source, probe = (np.outer(np.exp(-(((x - at) / 30) ** 2)), [1, 0.5]) / 8 for at in (300, 1500))
    return mlti.ss(A, mlti.from_columns([source]) / 300, mlti.from_rows([probe]))


def test_a_shifted_solve_has_a_residual_at_rounding_level():
    plant = river()
    state = mlti.linalg.solve(plant.A, plant.B)
    assert mlti.linalg.norm(plant.A @ state - plant.B) <= 1e-15 * mlti.linalg.norm(state)


def test_a_cascade_has_the_poles_of_its_parts():
    plant = river()
    chain = mlti.series(PI, PUMP, plant)
    assert_same_set(chain.poles(), np.r_[0, -0.04 + 0.03j, -0.04 - 0.03j, plant.poles()], 1e-10)
    assert mlti.is_stable(chain).eigenvalues.tolist() == [0]
    assert 0 not in mlti.feedback(chain).poles(1)


def test_margins_behind_an_integrator():
    plant = river()
    gm, pm, wcg, wcp = mlti.margin(plant * PI)
    A, B, C, _ = matrices(plant)

    def loop(w):
        return (C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B)).item() * (8 + 4e-3 / (1j * w))

    assert_close([gm * loop(wcg), loop(wcp)], np.array([-1, -np.exp(1j * np.radians(pm))]), 1e-6)


@pytest.mark.parametrize("period", [5, 100])
def test_a_hold_carries_the_input_downstream(period):
    A, B, _, _ = matrices(plant := river(160))
    held = linalg.expm(period * np.block([[A, B], [np.zeros((1, len(A) + 1))]]))[:-1, -1:]
    assert_close(mlti.c2d(plant, period).B.unfold(), held, 1e-10)


def test_a_river_too_long_to_symmetrize_is_stable():
    assert mlti.is_stable(river(6000))


def test_mixed_sensitivity_holds_on_a_long_river():
    plant, weight = river(6000), mlti.tf([0.5, 2e-4], [1, 2e-7])
    K, _, (gamma, _) = mlti.mixsyn(plant, weight, 0.01)
    A, B, C = sparse.csc_array(plant.A._band[0]), plant.B.unfold(), plant.C.unfold()
    s = 1j * np.geomspace(1e-7, 3e-2, 60)
    identity = sparse.eye_array(12_000, format="csc")
    g = np.array([(C @ spsolve(point * identity - A, B)).item() for point in s])
    k = np.array([K(point).unfold().item() for point in s])
    gains = np.hypot(abs((0.5 * s + 2e-4) / (s + 2e-7)), abs(0.01 * k)) / abs(1 + g * k)
    assert gains.max() == pytest.approx(gamma, rel=1e-3)
    # What lies far downstream of the probe does not matter, so a short river has the same loop.
    short = mlti.ss(*matrices(river()))
    assert np.linalg.eigvals(mlti.feedback(short * K).A.unfold()).real.max() < 0
    least = mlti.mixsyn(mlti.balred(short, tol=1e-8), weight, 0.01).gamma
    assert gamma == pytest.approx(least, 1e-2)


def test_a_loop_that_defeats_the_search_for_modes_has_a_verdict_and_a_norm():
    short = mlti.ss(*matrices(river()))
    K = mlti.mixsyn(mlti.balred(short, tol=1e-8), mlti.tf([0.5, 2e-4], [1, 2e-7]), 0.01).K
    loop = mlti.feedback(river(6000) * K)
    assert mlti.is_stable(loop)
    peak, omega = mlti.hinfnorm(loop)
    gains = mlti.frequency_response(mlti.feedback(short * K), omega * np.geomspace(0.1, 10, 41))
    assert peak == pytest.approx(gains.magnitude.values.max(), rel=1e-6)
