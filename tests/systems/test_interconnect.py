import control
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import (
    assert_close,
    both_clocks,
    both_fields,
    draw,
    matrices,
    seeds,
    shapes,
    system,
    transfer,
)


def assert_same_realization(sys, expected):
    assert sys.dt == expected.dt
    for actual, reference in zip(matrices(sys), control.ssdata(expected)):
        assert_close(actual, reference)


@both_clocks
@pytest.mark.parametrize("states", [((3, 2), (2, 2, 5)), ((3, 2), (3, 4)), ((4,), (2, 3))], ids=str)
def test_connections_have_python_controls_matrices(dt, states, rng):
    G = system(rng, (states[0], (2,), (3, 2)), dt)
    H, F = system(rng, (states[1], (3, 2), (2,)), dt), system(rng, (states[1], (2,), (3, 2)), dt)
    g, h, f = (sys.to_control() for sys in (G, H, F))
    assert_same_realization(mlti.feedback(G, H), control.feedback(g, h))
    assert_same_realization(mlti.feedback(G, h, sign=1), control.feedback(g, h, sign=1))
    assert_same_realization(mlti.series(G, H, F), control.series(g, h, f))
    assert_same_realization(h * G, h * g)
    assert_same_realization(G - f, g - f)
    assert_same_realization(mlti.parallel(G, F), control.parallel(g, f))
    assert_same_realization(mlti.append(G, H), control.append(g, h))


@given(shapes, shapes, shapes, shapes, st.booleans(), seeds)
def test_connections_act_on_transfer_tensors(x1, x2, u, y, is_complex, seed):
    rng, s = np.random.default_rng(seed), 0.3 + 2j
    G, H = system(rng, (x1, u, y), 0, is_complex), system(rng, (x2, y, u), 0, is_complex)
    g, h = transfer(G, s), transfer(H, s)
    assert_close((H * G)(s), h @ g)
    assert_close((2j * G - G / 4)(s), (2j - 0.25) * g)
    assert_close((H.D * G)(s), H.D.unfold() @ g)
    assert_close(mlti.feedback(G, H)(s), np.linalg.solve(np.eye(len(g)) + g @ h, g), 1e-8)
    assert_close((1 - H * G)(s), np.eye(len(h)) - h @ g)


def test_parts_keep_their_names_shapes_and_labels(rng):
    plant = system(rng, ((3, 2), (2,), (2,)), states={"x": [1, 2, 3], "y": 2}, name="plant")
    controller = system(rng, ((2, 2, 5), (2,), (2,)), name="controller")
    loop, start = mlti.feedback(plant, controller), draw(rng, 3, 2, is_complex=False)
    assert loop.state_shape == (26,)
    assert (loop * plant).parts == {"plant": (3, 2), "plant_2": (3, 2), "controller": (2, 2, 5)}
    response = mlti.initial_response(loop, [0, 1], {"plant": start})
    assert_close(response.states_of("plant").isel(time=0), start)
    assert list(response.states_of("plant").x) == [1, 2, 3]
    assert_close(response.final_state_of("controller").values.ravel("F"), response.final_state[6:])
    assert (plant + plant).state_shape == (3, 4)
    with pytest.raises(ValueError, match="plnat"):
        mlti.initial_response(loop, [0, 1], {"plnat": start})


def test_a_name_that_would_be_ambiguous_is_renamed(rng):
    G = system(rng, ((2,), (2,), (3,)), inputs={"ch": ["a", "b"]})
    H = system(rng, ((2,), (3,), (4,)), outputs={"ch": list("wxyz")})
    assert (list((H * G).input_labels), list((H * G).output_labels)) == (["ch"], ["ch_output"])


def test_what_does_not_fit_is_an_error(rng):
    G = system(rng, ((2,), (2,), (2,)), outputs={"ch": ["a", "b"]})
    with pytest.raises(mlti.NoSolutionError, match="ill-posed"):
        mlti.feedback(G, -np.linalg.inv(G.D.unfold()))
    with pytest.raises(ValueError, match="time base"):
        G * mlti.c2d(G, 0.1)
    with pytest.raises(ValueError, match="time base"):
        mlti.c2d(G, 0.2) + mlti.c2d(G, 0.1)
    with pytest.raises(mlti.ShapeError, match="one shape"):
        mlti.series(G, np.ones((2, 3)))
    with pytest.raises(mlti.ShapeError, match="'ch'"):
        mlti.series(G, system(rng, ((2,), (2,), (2,)), inputs={"ch": ["b", "a"]}))
    assert (mlti.ss(0.5, 1, 1, dt=True) * mlti.ss(0.5, 1, 1, dt=0.1)).dt == 0.1


def test_state_feedback_also_changes_the_output(rng):
    sys, K = system(rng), draw(rng, 2, 6)
    A, B, C, D = matrices(sys)
    for actual, expected in zip(
        matrices(mlti.state_feedback(sys, K)), (A - B @ K, B, C - D @ K, D)
    ):
        assert_close(actual, expected)


@pytest.mark.parametrize(
    ("method", "options"),
    [("zoh", {}), ("foh", {}), ("tustin", {}), ("tustin", {"prewarp_frequency": 4.0})],
)
def test_sampling_agrees_with_python_control(method, options, rng):
    sys = system(rng)
    expected = control.c2d(sys.to_control(), 0.3, method, **options)
    assert_same_realization(mlti.c2d(sys, 0.3, method, **options), expected)


@both_fields
def test_prewarping_matches_at_its_frequency(is_complex, rng):
    sys = system(rng, is_complex=is_complex)
    assert_close(mlti.c2d(sys, 0.3, "tustin", prewarp_frequency=4)(np.exp(1.2j)), sys(4j))


def test_labelled_gains_are_matched_by_name(rng):
    G = system(rng, ((3,), (2,), (2,)), inputs={"u": ["l", "r"]}, outputs={"p": [1, 2]})
    K = xr.DataArray(rng.random((2, 2)), {"u": ["l", "r"], "p": [1, 2]})
    mixed = K.isel(u=[1, 0], p=[1, 0]).T
    for gain in (mixed, mixed.rename(p="p_in")):
        assert_close(mlti.feedback(G, gain)(1), mlti.feedback(G, K.values)(1))
    assert_close(mlti.series(G, mixed.sortby("u"))(1), K.values @ G(1).unfold())
    with pytest.raises(mlti.ShapeError, match="dimensions"):
        mlti.feedback(G, K.rename(u="v"))


def test_signal_names_in_another_order_are_not_added_by_position():
    first, second = (
        control.ss(-np.eye(2), np.eye(2), np.eye(2), 0, outputs=list(n)) for n in ("ab", "ba")
    )
    with pytest.raises(mlti.ShapeError, match="coordinates"):
        mlti.parallel(first, second)
