import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mltisys as mlti
from tests.models import block

s = ct.tf("s")
CONDITIONAL = 20 * (s + 1) ** 2 / s**3 / (0.01 * s + 1) ** 2
RESONANT = 1 / s / (s + 1) * 25 / (s**2 + 0.05 * s + 25)


@pytest.mark.parametrize(
    "L", [2 / (s + 1) ** 3, CONDITIONAL, RESONANT, ct.c2d(2 / (s + 1) ** 3, 0.5)]
)
@pytest.mark.parametrize("returnall", [False, True])
def test_the_margins_are_python_controls(L, returnall):
    expected = ct.stability_margins(L, returnall, method="poly")
    found = mlti.stability_margins(L, returnall)
    for name, actual, wanted in zip(found._fields, found, expected, strict=True):
        # python-control leaves out the Nyquist frequency.
        own = np.atleast_1d(actual)[: np.size(wanted)] if L.dt else actual
        assert_allclose(own, wanted, rtol=1e-6, err_msg=name)


def test_the_delay_margin_is_the_dead_time_that_destabilizes():
    L = mlti.tf(3, [2, 1])
    found = mlti.stability_margins(L)
    assert_allclose(found.delay_margin, (np.pi - np.arctan(np.sqrt(8))) / np.sqrt(2))
    for share, verdict in ((0.99, True), (1.01, False)):
        loop = mlti.feedback(L * mlti.delay(share * found.delay_margin, 8))
        assert bool(mlti.is_stable(loop)) == verdict
    assert pickle.loads(pickle.dumps(found)).delay_margin == found.delay_margin
    assert "delay_margin=1.35" in repr(found)


def test_the_delay_margin_counts_every_crossover():
    L = 0.5 / (s + 1) + 3 * s / (s**2 + 0.5 * s + 400) + 0.2 / s
    every, least = mlti.stability_margins(L, returnall=True), mlti.stability_margins(L)
    assert len(every.wgc) == 3
    assert_allclose(L(1j * every.wgc) * np.exp(-1j * every.wgc * every.delay_margin), -1, atol=1e-9)
    assert least.delay_margin == every.delay_margin[2] < every.delay_margin[:2].min()


def test_loops_that_take_no_delay_or_any():
    assert mlti.stability_margins(20 / (s + 1) ** 3).delay_margin == 0
    assert mlti.stability_margins(2 * (s + 2) / (s + 1)).delay_margin == 0
    quiet = mlti.stability_margins(0.5 / (s + 1))
    assert (quiet.delay_margin, quiet.sm, quiet.wms) == (np.inf, 1, np.inf)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.booleans())
@pytest.mark.filterwarnings("ignore:the closed loop is not stable")
def test_the_least_margins_are_those_of_margin_and_of_the_sensitivity(seed, dt, is_complex):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((5, 5)) + (1j * rng.standard_normal((5, 5)) if is_complex else 0)
    L = mlti.ss(A - np.eye(5), 3 * rng.standard_normal((5, 1)), rng.standard_normal((1, 5)))
    L = mlti.c2d(L, dt) if dt else L
    gm, pm, sm, wpc, wgc, _ = mlti.stability_margins(L)
    assert_allclose((gm, pm, wpc, wgc), mlti.margin(L), rtol=1e-9)
    assert_allclose(sm, 1 / mlti.linfnorm(mlti.feedback(1, L)).peak, rtol=1e-7)


def test_samples_and_a_lowest_frequency():
    omega = np.geomspace(0.1, 1000, 2000)
    values = CONDITIONAL(1j * omega)
    found = mlti.stability_margins((np.abs(values), np.angle(values, deg=True), omega), True)
    for actual, expected in zip(found, ct.stability_margins(CONDITIONAL, True)):
        assert_allclose(actual, expected, rtol=1e-3)
    assert mlti.stability_margins(CONDITIONAL, True, epsw=5).wpc == pytest.approx(
        found.wpc[1:], 1e-3
    )


def test_several_loops_are_labelled():
    loops = 2 / (s + 1) ** 3, 1 / s / (s + 1)
    L = mlti.append(*loops, outputs={"zone": ["a", "b"]}, inputs={"zone": ["a", "b"]})
    found = mlti.stability_margins(L)
    assert_allclose(found.sm.sel(zone="a"), 0.6)
    assert_allclose(found.delay_margin, [mlti.stability_margins(one).delay_margin for one in loops])
    with pytest.raises(mlti.ShapeError, match="one loop"):
        mlti.stability_margins(L, returnall=True)


def test_a_large_loop_has_the_margins_of_its_own_response():
    L = block(60)[0, 0] * mlti.pid(0, 5)
    found = mlti.stability_margins(L, returnall=True)
    assert min(map(len, found)) > 0

    def at(omega):
        return np.array([complex(L(1j * w)) for w in omega])

    assert_allclose(at(found.wpc) * found.gm, -1, rtol=1e-5)
    assert_allclose(np.abs(1 + at(found.wms)), found.sm, rtol=1e-7)
    assert_allclose(at(found.wgc), -np.exp(1j * np.radians(found.pm)), rtol=1e-7)
