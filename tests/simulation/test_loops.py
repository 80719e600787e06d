"""Loops with controllers, set points, loads and limits, against plain step-by-step computations."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mltisys as mlti
from mltisys.simulation.loops import law
from tests.helpers import always_by_axes, assert_close, flat, matrices
from tests.models import block, line, spot

TIMES = np.array([0, 0.03, 0.1, 0.37, 0.4, 0.95, 1.5, 2.02, 3])
LOW, HIGH = np.array([-0.3, -1.0]), np.array([0.8, 0.4])


def flow(rate, start, end, x, method="DOP853", **options):
    return solve_ivp(rate, (start, end), x, method, rtol=1e-12, atol=1e-14, **options).y[:, -1]


def stepped_continuous(plant, controller, times, z, reference, load, limits, L, **options):
    """Rows of plant state, controller state and input. The plant has no feedthrough."""
    (A, B, C, _), (F, G, H, J) = matrices(plant), matrices(controller)
    n, rows = len(A), []

    def signals(t, z):
        error = reference(t) - C @ z[:n]
        wanted = H @ z[n:] + J @ error
        return error, wanted, np.clip(wanted, *limits)

    def rate(t, z):
        error, wanted, u = signals(t, z)
        return np.r_[A @ z[:n] + B @ u + load(t), F @ z[n:] + G @ error + L @ (u - wanted)]

    for start, end in zip(np.r_[times[0], times], times):
        z = flow(rate, start, end, z, **options) if end > start else z
        rows.append(np.r_[z, signals(end, z)[2]])
    return np.array(rows).T


def stepped_sampled(plant, controller, times, z, reference, load, limits, L):
    (A, B, C, D), (F, G, H, J) = matrices(plant), matrices(controller)
    x, following, u, rows, now, k = z[: len(A)], z[len(A) :], np.zeros(B.shape[1]), [], 0.0, 0

    def advance(x, end):
        return flow(lambda t, x: A @ x + B @ u + load(t), now, end, x) if end > now else x

    for time in times:
        while k * controller.dt <= time + 1e-12:
            x, now, k = advance(x, k * controller.dt), k * controller.dt, k + 1
            xc, error = following, reference(now) - C @ x - D @ u
            wanted = H @ xc + J @ error
            u = np.clip(wanted, *limits)
            following = F @ xc + G @ error + L @ (u - wanted)
        x, now = advance(x, time), max(time, now)
        rows.append(np.r_[x, xc, u])
    return np.array(rows).T


def assert_agrees(run, expected, tol=1e-6):
    count = expected.shape[1]
    found = [flat(part, count) for part in (run.states, run.controller_states, run.inputs)]
    for ours, theirs in zip(found, np.split(expected, np.cumsum([len(f) for f in found])[:-1])):
        assert_close(ours, theirs, tol)


def small_loop(seed, direct=0.0):
    rng = np.random.default_rng(seed)
    A = mlti.fold(rng.standard_normal((6, 6)) / 2 - np.eye(6), (3, 2), (3, 2))
    B, C = rng.standard_normal((6, 2)), rng.standard_normal((2, 6))
    plant = mlti.ss(A, B, C, direct * rng.standard_normal((2, 2)))
    F = rng.standard_normal((3, 3)) / 2 - np.eye(3)
    controller = mlti.ss(F, *(rng.standard_normal(s) for s in [(3, 2), (2, 3), (2, 2)]))
    return plant, controller, rng.standard_normal(9), rng.standard_normal((3, 2)) / 4


def sway(t):
    return np.array([np.sin(2 * t), 1.0])


def compare(plant, controller, z, L, limits, load, tol=1e-6, **options):
    n, shape = plant.nstates, plant.state_shape
    run = mlti.simulate(
        plant,
        TIMES,
        {"plant": z[:n].reshape(shape, order="F"), "controller": z[n:]},
        controller=controller,
        reference=sway,
        disturbance=lambda t: load(t).reshape(shape, order="F"),
        limits=limits,
        antiwindup=False if limits is None else L,
    )
    stepped = stepped_sampled if controller.dt else stepped_continuous
    bounds = limits or (-np.inf, np.inf)
    assert_agrees(run, stepped(plant, controller, TIMES, z, sway, load, bounds, L, **options), tol)
    return run


def named(sys):
    return mlti.ss(sys.A, sys.B, sys.C, sys.D, sys.dt, name="plant")


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0, 0.1, 0.07]), st.booleans())
def test_a_small_loop_agrees_with_stepping(seed, period, limited):
    plant, controller, z, L = small_loop(seed, direct=0.2 * bool(period))
    controller = mlti.c2d(controller, period) if period else controller
    limits = (LOW, HIGH) if limited else None
    compare(named(plant), controller, z, L, limits, lambda t: np.cos(t * np.arange(6)))


def field_loop(kind):
    """A plant of 150 states, and a PI controller whose inputs saturate."""
    plant = block((6, 5, 5), (1.0, 0.0, -0.0), 2.0 * (kind == "unstable"))
    if kind == "sparse":
        plant = mlti.ss(sparse.csr_array(plant.A.unfold()), plant.B.unfold(), plant.C.unfold())
    if kind == "actuators":
        plant = mlti.series(mlti.ss(-40 * np.eye(2), 4e7 * np.eye(2), 1e-6 * np.eye(2)), plant)
    plant = mlti.ss(plant.A, plant.B, plant.C, name="plant")
    field = spot((6, 5, 5), (0.5, 0.4, 0.6)).ravel("F")
    field = np.r_[np.zeros(plant.nstates - 150), field]
    return plant, mlti.ss(np.zeros((2, 2)), 1, 0.5, 0.6), field


@pytest.mark.parametrize("kind", ["convective", "unstable", "sparse", "actuators"])
@pytest.mark.parametrize("period", [0, 0.07])
@pytest.mark.parametrize("limits", [None, (LOW, HIGH)], ids=["linear", "limited"])
def test_a_large_loop_agrees_with_stepping(structured, kind, period, limits):
    plant, controller, field = field_loop(kind)
    controller = mlti.c2d(controller, period) if period else controller
    z, L = np.r_[field, 0.1, 0], (period or 1) * np.eye(2)
    run = compare(plant, controller, z, L, limits, lambda t: np.sin(3 * t) * np.roll(field, 1))
    assert limits is None or np.any(run.inputs.values == HIGH[:, None])


def test_a_loop_in_a_basis_per_axis_agrees_with_a_dense_one():
    plant, pi = block((30, 25), (0.0, 1.0)), mlti.c2d(mlti.ss(np.zeros((2, 2)), 1, 2, 3), 0.07)
    loop = {"controller": pi, "reference": [1, 0.5], "limits": (0, 0.7), "antiwindup": True}
    loop["disturbance"] = spot((30, 25), (0.5, 0.5))
    expected = mlti.simulate(plant, TIMES, **loop)
    with always_by_axes(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("mltisys._options.DENSE_STATES", 200)
        run = mlti.simulate(plant, TIMES, **loop)
    for name in ("states", "outputs", "inputs", "controller_states"):
        assert_close(getattr(run, name).values, getattr(expected, name).values, 1e-7)


def test_the_calls_of_a_law_do_not_follow_the_stiffness():
    calls = {}
    for m in (40, 160):
        A = mlti.kron_sum(line(m), line(m))
        heater, log = spot((m, m), (0.4, 0.5)), []

        def law(t, X):
            log.append(t)  # noqa: B023
            return np.tanh(1 - 50 * X.mean())

        plant = mlti.ss(A, mlti.from_columns([heater]), mlti.from_rows([heater / m**2]))
        run = mlti.simulate(plant, np.linspace(0, 2, 5), controller=law, keep_states=False)
        calls[m] = len(log)
        assert run.inputs.values.ravel()[-1] == pytest.approx(law(2, run.final_state.values))
    # An explicit method would need 16 times as many.
    assert calls[160] < 3 * calls[40]


def test_a_step_in_the_load_between_time_points_is_followed():
    run = mlti.simulate(
        mlti.ss(-1, 1, 1), [0, 1, 2], controller=2, disturbance=lambda t: 3.0 * (t > 0.637)
    )
    assert_close(run.outputs.values, np.r_[0, 1 - np.exp(-3 * (np.array([1, 2]) - 0.637))], 1e-7)


def test_a_gain_acts_on_the_distance_from_the_wanted_state():
    plant, _, z, _ = small_loop(1)
    K, target = mlti.lqr(plant, 1, 1).K, z[:6].reshape(3, 2, order="F")
    run = mlti.simulate(plant, [0, 0.7], controller=K, reference=target)
    A, B = matrices(plant)[:2]
    loop = A - B @ K.unfold()
    expected = np.linalg.solve(loop, (expm(0.7 * loop) - np.eye(6)) @ B @ K.unfold() @ z[:6])
    assert_close(flat(run.final_state), expected, 1e-9)
    assert_close(run.inputs.values[:, -1], K.unfold() @ (z[:6] - expected), 1e-9)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_linear_loop_with_feedthrough_is_the_one_that_feedback_builds(dt):
    plant, controller, *_ = small_loop(2, direct=0.2)
    if dt:
        plant, controller = mlti.c2d(plant, dt), mlti.c2d(controller, dt)
    t = 0.1 * np.arange(20)
    run = mlti.simulate(plant, t, controller=controller, reference=[1, 2])
    loop = mlti.feedback(mlti.series(controller, plant))
    expected = mlti.forced_response(loop, t, np.outer([1, 2], np.ones(20)))
    assert_close(run.outputs.values, expected.outputs.values, 1e-9)


def test_limits_with_feedthrough_solve_the_algebraic_loop():
    # u = clip(3 (1 - x - u / 2), 0, 1) is 1 until x = 1/6, and 1.2 (1 - x) from then on.
    plant, gain = mlti.ss(0, 1, 1, 0.5), mlti.ss(-1, 0, 0, 3)
    run = mlti.simulate(plant, [0, 0.1, 1], controller=gain, reference=1, limits=(0, 1))
    assert_close(run.inputs.values, [1, 1, np.exp(-1.2 * 5 / 6)], 1e-7)


@pytest.mark.parametrize("period", [0, 0.05])
def test_antiwindup_for_a_pi_controller_is_back_calculation_and_cuts_the_overshoot(period):
    plant, pi = mlti.ss(-0.1, 1, 1), mlti.ss(0, 1, 2, 4)
    pi = mlti.c2d(pi, period) if period else pi
    loop = {"controller": pi, "reference": 5, "limits": (-1, 1)}
    t = np.linspace(0, 30, 61)
    wound, mended, by_hand = (
        mlti.simulate(plant, t, antiwindup=gain, **loop).outputs.values
        for gain in (False, True, (period or 1) / 4)
    )
    assert wound.max() > 7
    assert mended.max() < 5.3
    assert_close(mended, by_hand, 1e-6)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_antiwindup_keeps_an_lqg_controller_bounded_in_any_unit(unit):
    plant = mlti.ss([[-1, 1], [0, -2]], [[0], [1 / unit]], [[1, 0]])
    controller = mlti.lqg(plant, 1, unit**-2, unit**2, 0.01, QI=10)
    loop = {"controller": controller, "limits": (0, unit), "antiwindup": True}
    run = mlti.simulate(plant, [0, 50, 100], reference=3, **loop)
    states = run.controller_states.values
    assert_close(states[:, 2], states[:, 1], 1e-6)
    assert run.outputs.values[-1] == pytest.approx(0.5)


def test_a_labelled_reference_brings_its_times_and_the_controller_keeps_its_labels():
    zones = {"zone": ["left", "right"]}
    plant = mlti.ss(-np.eye(2), 1, 1, inputs=zones, outputs=zones)
    pi = mlti.ss(np.zeros((2, 2)), 1, 2, 2, states={"sum": ["a", "b"]}, inputs=zones, outputs=zones)
    coords = {"zone": ["right", "left"], "time": [0, 1.0]}
    run = mlti.simulate(plant, controller=pi, reference=xr.DataArray([[1, 1], [0, 0]], coords))
    assert_close(run.outputs.sel(time=1).values, [0, 1 - np.exp(-2)], 1e-9)
    assert run.controller_states.dims == ("sum", "time")
    assert_close(run.final_controller_state.values, run.controller_states.values[:, -1])


def test_a_complex_loop_runs_but_takes_no_limits():
    plant, controller = mlti.ss(-1 + 2j, 1, 1), mlti.ss(0, 1, 1)
    run = mlti.simulate(plant, [0, 1], controller=controller, reference=1j)
    expected = 1j * mlti.step_response(mlti.feedback(controller * plant), [0, 1]).outputs
    assert_close(run.outputs.values, expected.values, 1e-9)
    with pytest.raises(ValueError, match="real"):
        mlti.simulate(plant, [0, 1], controller=controller, limits=(0, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": 3}, "pair"),
        ({"limits": (1, 0)}, "no low above"),
        ({"limits": (np.nan, 1)}, r"limits\[0\]"),
        ({"limits": ([0, 0, 0], 1)}, r"limits\[0\]"),
        ({"antiwindup": True}, "needs limits"),
        ({"antiwindup": np.ones((5, 5)), "limits": (0, 1)}, "antiwindup"),
        ({"reference": np.ones(3)}, "reference"),
        ({"reference": np.inf}, "reference"),
        ({"disturbance": np.ones(4)}, "disturbance"),
        ({"disturbance": lambda t: np.full((3, 2), np.nan)}, "disturbance"),
        ({"controller": mlti.ss(0, 1, 1)}, "inputs of controller"),
        ({"controller": mlti.ss(np.eye(2), 1, 1, dt=True)}, "sampling period"),
        ({"controller": mlti.ss(np.eye(2), 1, 1, dt=1e-12)}, "samples"),
        ({"controller": lambda t, X: [0, 0], "reference": 1}, "no reference"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    plant, controller, *_ = small_loop(0)
    with pytest.raises((ValueError, TypeError), match=message):
        mlti.simulate(plant, TIMES, **{"controller": controller} | options)


@pytest.mark.parametrize("load", [{"room": 3}, lambda t: {"room": 3}])
def test_a_disturbance_may_name_a_part(load):
    plant = mlti.series(mlti.ss(-5, 1, 1, name="valve"), mlti.ss(-1, 1, 1, name="room"))
    run = mlti.simulate(plant, [0, 1], controller=0, disturbance=load)
    assert run.final_state.values == pytest.approx([0, 3 * (1 - np.exp(-1))])


def test_a_state_that_has_swung_is_not_followed_into_its_rounding_errors():
    # A stage in metres, with a resonance at 850 Hz, whose velocities come to rest.
    w, calls = 2 * np.pi * 850, []
    stage = (mlti.tf(3, [1, 0, 0]) - mlti.tf(0.8, [1, 0.02 * w, w**2])) * mlti.tf(2e4, [1, 2e4])
    controller = mlti.lqg(stage, 1e12 * stage.C.H @ stage.C, 1, 1, 1e-14, QI=1e16)
    times = np.linspace(0, 0.3, 31)
    linear = mlti.simulate(stage, times, controller=controller, reference=1e-6)
    with mock.patch.object(law, "limited", lambda wanted, limits: calls.append(None) or wanted):
        run = mlti.simulate(stage, times, controller=controller, reference=1e-6, limits=(-10, 10))
    assert run.y == pytest.approx(linear.y, abs=1e-12)
    assert 0 < len(calls) < 40_000
