import control as ct
import numpy as np
import pytest
from hypothesis import given

import mltisys as mlti
from tests.helpers import assert_close, both_clocks, seeds, system, transfer
from tests.models import block

POINT = 0.3 + 1.1j


@given(seeds)
def test_the_star_product_is_python_controls(seed):
    rng = np.random.default_rng(seed)
    P, K = system(rng, ((3,), (4,), (5,))), system(rng, ((2,), (3,), (3,)))
    nu, ny = map(int, rng.choice([-1, 1, 2, 3], 2))
    expected = P.to_control().lft(K.to_control(), nu, ny)
    assert_close(transfer(mlti.lft(P, K, nu, ny), POINT), expected(POINT, squeeze=False), 1e-8)


@both_clocks
def test_the_loop_of_the_augmented_plant_stacks_the_weighted_sensitivities(rng, dt):
    g, K = system(rng, ((3,), (2,), (3,)), dt, True), system(rng, ((2,), (3,), (2,)), dt)
    w1, w3 = system(rng, ((2,), (1,), (1,)), dt), system(rng, ((1,), (3,), (2,)), dt)
    G, k, W1, W3 = (transfer(sys, POINT) for sys in (g, K, w1, w3))
    S = np.linalg.inv(np.eye(3) + G @ k)
    loop = mlti.lft(mlti.augw(g, w1, 0.5, w3), K)
    assert_close(transfer(loop, POINT), np.vstack([W1 * S, 0.5 * k @ S, W3 @ G @ k @ S]))
    assert loop.dt == dt


@pytest.mark.filterwarnings("ignore:connect")
def test_the_augmented_plant_is_python_controls():
    g, weight = ct.ss(-1, 1, 2, 0.1), ct.tf([1, 2], [1, 0.1])
    assert_close(transfer(mlti.augw(g, w3=weight), POINT), ct.augw(g, w3=weight)(POINT))


def test_signals_and_parts_are_labelled_and_structure_is_kept():
    plain = block(30)
    names = {"inputs": {"heater": ["a", "b"]}, "outputs": {"probe": ["c", "d"]}, "name": "cube"}
    with mlti.options(max_bytes=1e7):
        P = mlti.augw(mlti.ss(plain.A, plain.B, plain.C, **names), mlti.ss(-1, 1, 1), 1)
        loop = mlti.lft(P, np.eye(2))
    assert loop.parts == {"cube": (30, 30, 30), "w1": (2,)}
    response = mlti.frequency_response(loop, [1.0]).complex
    assert list(response.output_0.values) == ["z1[c]", "z1[d]", "z2[a]", "z2[b]"]
    assert list(response.input_0_in.values) == ["r[c]", "r[d]"]


def test_bad_operands_are_refused():
    g = mlti.ss(-np.eye(2), 1, 1, 1)
    with pytest.raises(mlti.ShapeError, match="nu must be at most 1"):
        mlti.lft(g, 1, nu=2)
    with pytest.raises(mlti.NoSolutionError, match="ill-posed"):
        mlti.lft(g, 1)
    with pytest.raises(ValueError, match="time base"):
        mlti.augw(g, mlti.ss(0.5, 1, 1, dt=1))
    with pytest.raises(ValueError, match="at least one"):
        mlti.augw(g)
    with pytest.raises(mlti.ShapeError, match="w2"):
        mlti.augw(g, 1, mlti.ss(-np.eye(3), 1, 1))
    with pytest.raises(ValueError, match="w1"):
        mlti.augw(g, np.nan)


def test_an_empty_list_is_no_controller():
    with pytest.raises(ValueError, match="K must be a system or a gain"):
        mlti.lft(mlti.augw(mlti.ss(-1, 1, 1), 1, 1), [])
