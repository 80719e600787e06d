"""A river: convection so strong that the eigenvalues say little, behind pumps and controllers."""

import numpy as np
import pytest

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
