"""`realtime` against `simulate`, and both against a NumPy loop on the exported matrices."""

import copy
import pickle

import control
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import assert_close, flat, matrices
from tests.models import block
from tests.simulation.test_loops import HIGH, LOW, small_loop

DT = 0.1
PI = mlti.c2d(mlti.ss(0, 1, 2, 4), DT)


def exported(live, measured, reference):
    A, B, C, D, L = (M.unfold() for M in (live.A, live.B, live.C, live.D, live.L))
    low, high = map(flat, live.limits)
    z, inputs = np.zeros(len(A)), []
    for error in (reference - measured).T:
        wanted = C @ z + D @ error
        inputs.append(np.clip(wanted, low, high))
        z = A @ z + B @ error + L @ (inputs[-1] - wanted)
    return np.transpose(inputs)


def reproduce(plant, controller, limits, antiwindup=True, count=60, size=1.0):
    """Compare the three on a noisy run, whose reference is out of reach for the first half."""
    rng, t = np.random.default_rng(1), DT * np.arange(count)
    reference = size * np.outer(np.ones(plant.noutputs), np.where(t < t[-1] / 2, 5, 0.02))
    noise = 0.01 * size * rng.standard_normal(reference.shape)
    loop = {"limits": limits, "antiwindup": antiwindup}
    run = mlti.simulate(plant, t, controller=controller, reference=reference, noise=noise, **loop)
    live, measured = mlti.realtime(controller, **loop), flat(run.y, count) + noise
    stepped = [flat(live.step(y, r)) for y, r in zip(measured.T, reference.T)]
    assert_close(np.transpose(stepped), flat(run.u, count), 1e-9)
    assert_close(exported(live, measured, reference), flat(run.u, count), 1e-9)
    return run, live


@pytest.mark.parametrize("antiwindup", [False, True, 0.3])
@pytest.mark.parametrize("controller", [PI, mlti.c2d(mlti.ss(0, 1, 1), DT)], ids=["PI", "I"])
def test_a_pi_loop_is_reproduced(controller, antiwindup):
    run, _ = reproduce(mlti.ss(-1, 1, 1), controller, (-1, 2), antiwindup)
    assert run.u.max() == 2


@pytest.mark.parametrize("is_sampled", [False, True])
def test_lqg_with_integral_action_is_reproduced(is_sampled):
    plant = small_loop(4)[0]
    sampled = mlti.c2d(plant, DT)
    controller = mlti.lqg(sampled, 1, 0.1, 1, 0.01, QI=0.05)
    run, live = reproduce(sampled if is_sampled else plant, controller, (LOW, HIGH))
    assert np.any((run.u == HIGH[:, None]) | (run.u == LOW[:, None]))
    assert_close(live.L, run.antiwindup_gain)
    assert np.abs(np.linalg.eigvals((live.A - live.L @ live.C).unfold())).max() < 1


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_a_controller_with_feedthrough_is_reproduced(seed, is_direct):
    plant, controller, *_ = small_loop(seed, direct=0.05 * is_direct)
    plant = mlti.c2d(plant, DT) if is_direct else plant
    reproduce(plant, mlti.c2d(controller, DT), (LOW, HIGH), count=30)


def test_a_large_controller_is_reproduced(structured):
    plant = block((6, 5, 5))
    controller = mlti.lqg(mlti.c2d(plant, DT), plant.C.H @ plant.C, 0.1, 1, 0.01, QI=0.05)
    run, live = reproduce(plant, controller, (0, 0.5), count=20)
    assert run.u.max() == 0.5
    assert not live.A._is_dense


def test_large_signals_are_not_unfolded():
    shape = (300, 200)
    unit, y = mlti.eye(shape), np.ones(shape)
    live = mlti.realtime(mlti.ss(unit, 1, 2, 3, dt=DT), (None, 4), antiwindup=0.5)
    assert_close([live.step(y, 2) for _ in range(2)], [3 * y, 4 * y])
    assert_close(live.state.values, 1.5 * y)
    assert_close(mlti.realtime(2 * unit).step(y), -2 * y)


def test_an_output_that_never_moves_gets_no_gain():
    A, unit = np.diag([1000] + [0.5] * 149), np.eye(150)
    live = mlti.realtime(mlti.ss(A, unit[:, 0], unit[:2], dt=1), (0, 1), antiwindup=True)
    assert live.L.unfold()[0] == pytest.approx([1000, 0], abs=0.01)


def test_too_many_inputs_for_an_automatic_gain_are_named():
    with pytest.raises(mlti.TooLargeError, match="antiwindup=L"):
        mlti.realtime(mlti.ss(mlti.eye((300, 200)), 1, 2, 3, dt=DT), (0, 1), antiwindup=True)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_gain_brings_the_state_of_a_delayed_pi_controller_to_rest(delay):
    controller = mlti.tf(1, [1] + [0] * delay, DT) * PI
    live = mlti.realtime(controller, (0, 1), antiwindup=True)
    poles = np.linalg.eigvals((live.A - live.L @ live.C).unfold())
    # Back-calculation with the integral time 2.
    assert np.abs(poles).max() == pytest.approx(1 - DT / 2, abs=1e-3)


@pytest.mark.parametrize(("u", "y", "z"), [(1e6, 1, 1), (1, 1e-6, 1), (1e-3, 1e5, 1e4)])
def test_the_gain_does_not_depend_on_units(u, y, z):
    controller = mlti.lqg(mlti.c2d(small_loop(4)[0], DT), 1, 0.1, 1, 0.01, QI=0.05)
    A, B, C, _ = matrices(controller)
    z, u = z ** np.linspace(-1, 1, 8)[:, None], np.array([[u], [1]])
    other = mlti.ss(z * A / z.T, z * B / y, u * C / z.T, dt=DT)
    first, second = (mlti.realtime(c, (0, 1), True).L.unfold() for c in (controller, other))
    assert_close(second / z * u.T, first, 1e-6)


def test_a_gain_is_state_feedback_with_labels(rng):
    labels = {"states": {"x": [1, 2, 3], "y": 2}, "inputs": {"valve": ["hot", "cold"]}}
    plant = mlti.c2d(mlti.ss(small_loop(1)[0], **labels), DT)
    K, (start, target) = mlti.lqr(plant, 1, 1).K, rng.standard_normal((2, 3, 2))
    run = mlti.simulate(plant, 1, start, controller=K, reference=target, limits=(LOW, HIGH))
    live = mlti.realtime(K, (LOW, HIGH), antiwindup=True)
    for k in range(len(run.t)):
        u = live.step(run.states.isel(time=k).T, target)
        assert_close(u.sel(valve=["hot", "cold"]).values, run.u[:, k], 1e-9)
    assert live.state.size == 0
    assert live.L.unfold().shape == (0, 2)


def test_plain_gains_and_foreign_systems():
    assert mlti.realtime(2).step(1, 4) == 6
    assert mlti.realtime([1, 2], (-4, None)).step([1, 2]) == [-4]
    assert mlti.realtime(mlti.tf(2, 1)).step(1j) == -2j
    live = mlti.realtime(control.ss(1, 1, 1, 0, True))
    assert [live.step(-1) for _ in range(3)] == [0, 1, 2]
    assert_close(np.isinf(live.limits) * 1.0, np.ones((2, 1)))


def test_complex_tensor_signals_keep_their_shapes(rng):
    shapes = (4, 4), (4, 6), (6, 4), (6, 6)
    A, B, C, D = (rng.standard_normal(s) + 1j * rng.standard_normal(s) for s in shapes)
    labels = {"inputs": {"row": 2, "col": 3}, "outputs": {"i": 3, "j": 2}}
    live, y = mlti.realtime(mlti.ss(A, B, C, D, DT, **labels)), rng.standard_normal((2, 3))
    assert_close(live.step(y), (-D @ flat(y)).reshape(3, 2, order="F"))
    u = live.step(xr.DataArray(y.T, dims=("col", "row")))
    assert u.dims == ("i", "j")
    assert_close(flat(u), -(C @ B + D) @ flat(y))


def test_the_state_can_be_read_set_and_copied():
    controller = mlti.lqg(mlti.c2d(mlti.ss(-1, 1, 1), DT), 1, 1, 1, 1, QI=1)
    live, start = mlti.realtime(controller), np.array([1.0, 2.0])
    live.reset(start)
    start[:] = live.state.values[:] = 0
    twins = [live, copy.copy(live), pickle.loads(pickle.dumps(live))]
    assert_close([twin.step(1) for twin in twins], np.repeat(controller.C.unfold() @ [1, 2], 3))
    live.reset({"controller_integrators": 3})
    assert_close(live.state.values, [0, 3])
    live.reset()
    assert not live.state.values.any()


@pytest.mark.parametrize(
    ("y", "reference", "error", "message"),
    [
        ([1, np.nan], 0, ValueError, r"y must be finite.*index \(1,\).*keep the last U"),
        (np.ma.array([1, 2], mask=[0, 1]), 0, ValueError, "masked"),
        ([1, 2, 3], 0, mlti.ShapeError, "y must have shape"),
        (1, 0, mlti.ShapeError, "single number"),
        (None, 0, TypeError, "y must be numeric"),
        ([1, 2], np.inf, ValueError, "reference"),
        ([1, 2j], 0, ValueError, "limits need real"),
        ([1e308, 0], -1e308, OverflowError, "has not moved"),
    ],
)
def test_a_failed_step_leaves_the_state(y, reference, error, message):
    live = mlti.realtime(mlti.ss(np.eye(2), 1, 1, 1, dt=DT), (0, 1), antiwindup=True)
    live.reset([3, 4])
    with pytest.raises(error, match=message):
        live.step(y, reference)
    assert live.state.values.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((mlti.ss(0, 1, 1),), "c2d"),
        ((lambda t, X: X,), "got a function"),
        ((PI, None, True), "needs limits"),
        ((PI, (1, 0)), "no low above"),
        ((PI, (0, 1), np.eye(2)), "antiwindup"),
        ((1j * PI, (0, 1)), "to_real"),
        ((mlti.ss(2, 1, 0, dt=DT), (0, 1), True), "do not show in its output"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError, mlti.NoSolutionError), match=message):
        mlti.realtime(*arguments)
