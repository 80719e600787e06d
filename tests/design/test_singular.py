"""Singular H-infinity problems, against levels that interpolation conditions give."""

import control as ct
import numpy as np
import pytest

import mltisys as mlti
from tests.helpers import matrices
from tests.models import block

s = ct.tf("s")
WEIGHT = (s / 2 + 1) / (s + 0.01)
NOISELESS = mlti.ss(
    np.diag([-2, -3]), np.eye(2), [[1, 1], [0, 0], [1, 1]], [[0, 0], [0, 1], [0, 0]]
)


def regularized(P, message, ports=(1, 1), **options):
    """The level, after checking that one warning says how, and that it is measured on `P`."""
    with pytest.warns(mlti.MLTIWarning, match=f"singular.*{message}") as caught:
        K, loop, gamma, _ = mlti.hinfsyn(P, *ports, **options)
    assert len(caught) == 1
    assert (loop.noutputs, loop.ninputs) == (P.noutputs - ports[0], P.ninputs - ports[1])
    assert gamma == pytest.approx(mlti.hinfnorm(mlti.lft(P, K)).peak, 1e-6)
    return gamma


def in_other_units(P):
    A, B, C, D = matrices(P)
    x = 1e4 ** (-1.0) ** np.arange(len(A))
    u, y = np.r_[np.ones(P.ninputs - 1), 1e-7], np.r_[np.ones(P.noutputs - 1), 1e5][:, None]
    return mlti.ss(1e6 * A * x / x[:, None], 1e6 * B * u / x[:, None], y * C * x, y * D * u)


def shifted(P):
    A, B, C, D = matrices(P)
    return mlti.ss(A + 2j * np.eye(len(A)), 1j * B, C, 1j * D)


@pytest.mark.parametrize(
    "change", [lambda P: P, in_other_units, shifted, lambda P: mlti.c2d(P, 0.1, "tustin")]
)
@pytest.mark.parametrize(
    ("P", "least", "message"),
    [
        # At rest the best control leaves 1/2 / sqrt(1 + 1/9).
        (lambda: NOISELESS, 1.5 / np.sqrt(10), "D21.*a noise of"),
        # S is 1 at the zero at 1.
        (lambda: mlti.augw((1 - s) / (s + 2) / (s + 3), WEIGHT), 1.5 / 1.01, "D12.*the controls"),
        # S is 1 at the zero at 2j.
        (lambda: mlti.augw((s**2 + 4) / (s + 1) ** 2, 1), 1, "has a zero.*the controls"),
        # S + T = 1, and the integrator makes T 1 at rest.
        (lambda: mlti.augw((s + 1) / s, 0.5, None, 2), 2, "has a zero.*a disturbance of"),
    ],
)
def test_the_least_level_is_approached(P, least, message, change):
    assert 0.999999 * least < regularized(change(P()), message) < 1.015 * least


def test_a_double_integrator_without_a_weight_on_the_input():
    # S is 1 at infinite frequency.
    with pytest.warns(mlti.MLTIWarning, match="on the controls and a disturbance"):
        found = mlti.mixsyn(1 / s**2, WEIGHT, None, 0.1)
    assert 0.5 <= found.gamma < 0.51


def test_one_of_two_controls_is_free():
    g = mlti.tf([[[-1, 1], [0]], [[0], [1]]], [[[1, 5, 6], [1]], [[1], [1, 1]]])
    P = mlti.augw(g, WEIGHT, np.diag([0, 0.01]))
    assert regularized(P, "D12", (2, 2)) == pytest.approx(1.5 / 1.01, 0.015)


def test_a_level_that_tends_to_zero_says_so():
    assert regularized(mlti.augw(1 / (s + 1), 1 / (s + 1)), "would lower gamma further") < 1e-3


def test_a_given_level_is_reached_or_refused():
    assert regularized(NOISELESS, "a noise of 0.029", gamma=0.48) <= 0.48
    with pytest.raises(mlti.NoSolutionError, match=r"least level is about 0\.47"):
        mlti.hinfsyn(NOISELESS, 1, 1, gamma=0.47)


@pytest.mark.parametrize(("dt", "unit"), [(0, 1e6), (0, 1e-6), (0.1, 1)])
def test_a_large_plant(dt, unit, structured):
    cube = block((4, 3, 3), (0.5, 0.0, 0.0), ports=1)
    g = mlti.series(mlti.ss((1 - s) / (1 + s) * unit), cube)
    P = mlti.augw(g, WEIGHT)
    P = mlti.c2d(P, dt, "tustin") if dt else P
    assert regularized(P, "D12") == pytest.approx(1.5 / 1.01, 0.02)
