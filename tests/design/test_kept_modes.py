import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mltisys as mlti
from tests.models import block, dense


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_alpha_gives_slicots_model(method):
    pytest.importorskip("slycot")
    full = mlti.ss(*dense(16, shift=1.0, ports=2)[:3])
    ours, theirs = mlti.balred(full, 9, method, -0.5), ct.balred(full.to_control(), 9, method, -0.5)
    assert_allclose(ours(0.7j).unfold(), theirs(0.7j), rtol=1e-9)


@pytest.mark.parametrize("period", [0, 0.1])
def test_a_faint_slow_mode_and_an_integrator_are_kept(period):
    full = mlti.ss(np.diag([0, -0.01, -1, -2, -3]), np.ones((5, 1)), [[1, 1e-9, 1, 1, 1]])
    full = mlti.c2d(full, period) if period else full
    mapped = (lambda rate: np.exp(rate * period)) if period else float
    for alpha, is_kept in ((None, False), (mapped(-0.1), True)):
        poles = mlti.balred(full, 3, alpha=alpha).poles()
        assert (np.abs(poles - mapped(-0.01)).min() < 1e-12) == is_kept
        assert mapped(0) in poles
    with pytest.raises(ValueError, match="at least 2.*alpha"):
        mlti.balred(full, 1, alpha=mapped(-0.1))
    with pytest.raises(ValueError, match="alpha must be"):
        mlti.balred(full, 3, alpha=2)


@pytest.mark.parametrize("points", [12, 30])
def test_a_large_plant_keeps_its_slowest_mode(points):
    full = block(points)
    slowest = full.poles(1)[0].real
    poles = mlti.balred(full, 4, alpha=1.2 * slowest).poles()
    assert_allclose(poles.real.max(), slowest, rtol=1e-6)
