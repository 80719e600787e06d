"""`optimal_response` against OSQP on the full model, and against closed forms."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import assert_close, flat, matrices, system
from tests.recipes import by_osqp, held_steps, recipe, wafer

LIMITS = {"limits": (0, 110), "rate_limits": (-45, 30), "state_limits": (None, 60.5)}
TIMES = np.arange(0, 181, 10.0)


def replayed(sys, times, inputs, start=0):
    """The states that held inputs cause on the full plant."""
    states = [np.broadcast_to(flat(start), sys.nstates)]
    for (A, B), u in zip(held_steps(sys, times), flat(inputs, len(times)).T):
        states.append(A @ states[-1] + B @ u)
    return np.transpose(states)


def assert_optimal(sys, times, reference, **problem):
    pytest.importorskip("osqp")
    best = mlti.optimal_response(sys, times, reference, **problem)
    inputs, states, cost = by_osqp(sys, times, reference, **problem)
    assert_close(flat(best.u, len(times)), inputs, 1e-5)
    assert_close(flat(best.x, len(times)), states, 1e-5)
    assert best.cost == pytest.approx(cost, rel=1e-5)
    return best


@pytest.mark.parametrize("kinds", [[], *([kind] for kind in LIMITS), list(LIMITS)], ids=str)
def test_a_reduced_wafer_matches_the_full_model_with_each_kind_of_limit_active(kinds, structured):
    sys, limits = wafer(8, zones=2), {kind: LIMITS[kind] for kind in kinds}
    limits |= {"limits": (0, 190)} if "limits" in kinds else {}
    best = assert_optimal(sys, TIMES, recipe(TIMES), R=1e-4, Rd=1e-3, **limits)
    signals = best.u, np.diff(best.u, prepend=0), best.x
    for kind, signal in zip(LIMITS, signals):
        if kind in kinds:
            assert signal.max() == pytest.approx(limits[kind][1], rel=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.5]))
def test_random_unstable_plants_with_feedthrough_and_uneven_times_in_any_units(seed, dt):
    rng = np.random.default_rng(seed)
    sys = system(rng, ((2, 2), (2,), (3,)), dt=dt, margin=-0.05)
    times = 0.5 * np.cumsum(rng.integers(1, 3, 7))
    reference, start = 3 * rng.standard_normal((3, 7)), 0.1 * rng.standard_normal(4)
    high = 0.05 + np.abs(replayed(sys, times, np.zeros((2, 7)), start)).max(axis=1)
    Q, R, Rd, most, step = np.diag([1, 2, 0.0]), 0.1 * np.eye(2), np.diag([0.3, 0]), [0.5, 1], 0.4
    best = assert_optimal(
        sys, times, reference, Q=Q, R=R, Rd=Rd, initial_state=start, initial_input=0.2,
        limits=(-0.6, most), rate_limits=(-step, step), state_limits=(-2 * high, high),
    )  # fmt: skip
    (A, B, C, D), (x, u, y) = matrices(sys), (10 ** rng.uniform(-6, 6, n) for n in (4, 2, 3))
    cost = 10 ** rng.uniform(-9, 9)
    other = mlti.optimal_response(
        mlti.ss(x[:, None] * A / x, x[:, None] * B / u, y[:, None] * C / x, y[:, None] * D / u, dt),
        times,
        y[:, None] * reference,
        *(cost * W / np.outer(unit, unit) for W, unit in ((Q, y), (R, u), (Rd, u))),
        initial_state=x * start,
        initial_input=0.2 * u,
        limits=(-0.6 * u, most * u),
        rate_limits=(-step * u, step * u),
        state_limits=(-2 * high * x, high * x),
    )
    assert_close(other.u / u[:, None], best.u, 1e-5)


def test_without_weights_on_the_inputs_a_reference_is_met_exactly_and_the_last_input_stays():
    sys, wanted = wafer(20), recipe(TIMES)
    best = mlti.optimal_response(sys, TIMES, wanted)
    assert np.abs(best.y - wanted).max() < 1e-5
    assert_close(best.u[..., -1], best.u[..., -2], 1e-6)


def test_a_plant_that_grows_by_1e52_over_the_horizon_keeps_its_digits():
    plant, times = mlti.ss(1.5, 1, 1, dt=1), np.arange(300)
    best = mlti.optimal_response(plant, times, 0, R=1, initial_state=1.5, limits=(-1, 1))
    gain, x = mlti.lqr(plant, 1, 1).K.unfold().item(), best.outputs.values
    # For one state the clipped regulator is optimal.
    np.testing.assert_allclose(best.u[0, :-30], np.clip(-gain * x, -1, 1)[:-30], atol=1e-10)
    np.testing.assert_allclose(x[1:], 1.5 * x[:-1] + best.u[0, :-1], atol=1e-12)
    assert best.u[0, 1] == pytest.approx(-1)


@pytest.mark.parametrize("front", ["lag", "delay"])
def test_a_connection_keeps_the_limits_of_its_named_part_from_a_start_that_no_input_reaches(front):
    plate, start = wafer(16, zones=2), np.random.default_rng(0).uniform(0, 20, (16, 16))
    if front == "lag":
        sys = mlti.series(mlti.ss(-np.eye(4) / 5, 1e-6 / 5, 1e6), mlti.ss(plate, inputs=4))
    else:
        sys = mlti.series(mlti.delay(np.full(4, 20), dt=10), mlti.ss(mlti.c2d(plate, 10), inputs=4))
    best = mlti.optimal_response(
        sys, TIMES, recipe, Rd=1e-3, initial_state={"wafer": start}, limits=(0, 300),
        state_limits={"wafer": (None, 61)},
    )  # fmt: skip
    states = replayed(sys, TIMES, best.u, best.x[..., 0])
    assert_close(flat(best.x, len(TIMES)), states, 1e-6)
    assert_close(best.states_of("wafer").values[..., 0], start, 1e-7)
    assert states[-256:].max() == pytest.approx(61, rel=1e-6)


def test_labelled_references_and_limits_are_matched_by_name_and_spread():
    sys = mlti.ss(wafer(10, 2), inputs={"column": ["w", "e"], "row": 2})
    x = sys.state_labels["x"]
    most = xr.DataArray([[150, 170], [160, 0]], {"column": ["e", "w"]}, ("row", "column"))
    bound = xr.DataArray(np.where(x < 0.1, 50, np.inf) * np.ones((10, 1)), dims=("y", "x"))
    curve = xr.DataArray(recipe(TIMES), {"time": TIMES})
    best = mlti.optimal_response(
        sys, None, curve, Rd=1e-3, limits=(0, most), state_limits=(None, bound)
    )
    plain = {"limits": (0, [[170, 0], [150, 160]]), "state_limits": (None, bound.values.T)}
    for reference in (recipe, recipe(TIMES), np.ones((2, 2, 1)) * recipe(TIMES)):
        assert_close(mlti.optimal_response(sys, TIMES, reference, Rd=1e-3, **plain).u, best.u, 1e-8)
    assert not best.u[0, 1].any()
    assert best.x[x < 0.1].max() == pytest.approx(50) and best.x.max() > 55
    assert not best.violation.any()


def test_limits_that_cannot_be_met_say_when_and_where():
    rooms = mlti.ss(np.eye(2), [[0], [1]], 1, dt=1, states={"room": ["hall", "attic"]})
    with pytest.raises(
        mlti.NoSolutionError, match=r"from t = 3; .* by 1.5 at t = 4 and room=attic"
    ):
        mlti.optimal_response(rooms, range(5), limits=(1, 2), state_limits=(None, 2.5))
    with pytest.raises(mlti.NoSolutionError, match=r"initial_state .* t = 0 and room=hall"):
        mlti.optimal_response(rooms, range(5), initial_state=[-1, 0], state_limits=(0, None))
    with pytest.raises(mlti.NoSolutionError, match=r"t = 180 and x=0\.\d+, y=0\.\d+"):
        mlti.optimal_response(wafer(16), TIMES, 50, Rd=1, limits=(90, 99), state_limits=(0, 60))


def test_a_limit_that_is_dear_to_keep_is_kept():
    weak = mlti.ss(np.diag([0.5, 1.1]), [[1, 0], [0, 1e-5]], np.eye(2), dt=1)
    problem = {"R": 1, "initial_state": 1, "state_limits": (None, 1), "Q": np.diag([1, 0])}
    best = mlti.optimal_response(weak, range(9), **problem)
    assert best.u[1, 0] < -1e4 and best.x[1, -1] == pytest.approx(1)


def test_a_state_and_an_input_may_rest_at_a_limit_of_zero():
    tank = mlti.ss(-1, 1, 1)
    for limits in ({"limits": (0, None)}, {"state_limits": (0, None)}):
        assert np.abs(mlti.optimal_response(tank, range(9), -1, R=1, **limits).y).max() < 1e-7
        controller = mlti.mpc(mlti.c2d(tank, 1), 5, R=1, **limits)
        assert np.abs(mlti.simulate(tank, 9, controller=controller, reference=-1).y).max() < 1e-7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limits": (2, 3), "rate_limits": (-1, 1)}, "contradict.*initial_input"),
        ({"rate_limits": (0.1, 1)}, "rate_limits must let an input stay"),
        ({"rate_limits": 1}, "rate_limits must be a pair"),
        ({"state_limits": (1, 0)}, "state_limits must be real, with no low above"),
        ({"state_limits": {"oven": (0, 1)}}, "state_limits names"),
        ({"Rd": -1}, "Rd must be positive semidefinite"),
        ({"reference": 1j}, "reference must be real"),
        ({"reference": [1, 2]}, "reference must have shape"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mlti.optimal_response(mlti.ss(-1, 1, 1), range(4), **arguments)
