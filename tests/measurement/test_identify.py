"""Models from logs whose plants are known."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mltisys as mlti
from tests.logs import (
    camera_log,
    heated_plate,
    matrices,
    membrane,
    prediction_error,
    random_steps,
    simulated,
)

CAMERA = (40, 25)
PLANTS = {"plate": heated_plate, "membrane": membrane}
SMALL = (
    np.array([[0.9, 0.3, 0, 0], [-0.3, 0.9, 0.2, 0], [0, 0, 0.6, 1], [0, 0, 0, -0.4]]),
    np.array([[1, 0], [0, 0.5], [0, 1], [1, -1]]),
    np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0.5, 0, 0, 2]]),
)
POLES = [0.9 + 0.3j, 0.9 - 0.3j, 0.6, -0.4]


def assert_poles(found, expected, tolerance=1e-8):
    assert found.order == len(expected)
    distances = np.abs(found.system.poles()[:, None] - np.array(expected))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < tolerance


def small_log(rng, length=400, noise=0.0):
    u = rng.standard_normal((2, length))
    y = simulated(*SMALL, u, rng.standard_normal(4)) + np.array([[3], [-5], [40]])
    return y + noise * rng.standard_normal(y.shape), u


def stamped(values, times, dim="probe"):
    return xr.DataArray(values, {"time": times}, (dim, "time"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", PLANTS)
def test_a_noisy_camera_log_with_dropped_frames_predicts_a_fresh_run(name, seed):
    rng, plant = np.random.default_rng(seed), PLANTS[name]()
    found = mlti.identify(*camera_log(plant, CAMERA, 2000, rng))
    assert prediction_error(matrices(found.system), plant, rng) < 0.02
    assert found.system.output_shape == CAMERA
    assert not found.system.D.unfold().any()
    assert found.fit == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("name", PLANTS)
def test_units_change_nothing_even_channel_by_channel(name, rng):
    plant = PLANTS[name]()
    y, u = camera_log(plant, CAMERA, 2000, rng)
    plain = matrices(mlti.identify(y, u).system)
    for decades, common, dt in ((0, 1e-30, 1e-9), (12, 1e20, 1e7)):
        gains = common * 10 ** rng.uniform(-decades, decades, (*CAMERA, 1))
        units = 10 ** rng.uniform(-decades, decades, (len(u), 1)) / common
        found = mlti.identify(gains * y, stamped(units * u, dt * np.arange(2000)))
        A, B, C = matrices(found.system)
        model = A, B * units.T, C / gains.reshape(-1, 1, order="F")
        assert found.system.dt == dt
        assert prediction_error(model, plant, rng) < 0.02
        assert prediction_error(model, plain, rng) < 1e-6


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.lists(st.integers(-40, 40), min_size=5, max_size=5))
def test_without_noise_the_poles_come_back(seed, decades):
    rng, units = np.random.default_rng(seed), 10.0 ** np.array(decades)[:, None]
    y, u = small_log(rng)
    y[:, rng.random(400) < 0.03] = np.nan
    found = mlti.identify(units[:3] * y, units[3:] * u)
    assert_poles(found, POLES)
    np.testing.assert_allclose(found.offset / units[:3, 0], [3, -5, 40], 1e-8)


@pytest.mark.parametrize(
    "A",
    [[[0.999]], [[1, 0.1], [0, 0.8]], [[0.8, 0.6], [-0.6, 0.8]], [[0.5j, 1], [0, 0.9 - 0.2j]]],
    ids=["slow", "integrator", "undamped", "complex"],
)
@pytest.mark.parametrize("outputs", [1, 70])
def test_poles_on_the_circle_and_complex_ones_come_back(A, outputs, rng):
    A, u = np.array(A), rng.standard_normal((1, 400))
    plant = A, np.ones((len(A), 1)), rng.standard_normal((outputs, len(A))) @ A
    found = mlti.identify(simulated(*plant, u, 1) + 7, u)
    assert_poles(found, np.linalg.eigvals(A))
    assert found.system.dtype == A.dtype
    assert prediction_error(matrices(found.system), plant, rng) < 1e-8


def test_a_noisy_complex_camera_with_holes(rng):
    C = rng.standard_normal((90, 2)) + 1j * rng.standard_normal((90, 2))
    plant = np.diag([0.9j, 0.7 + 0.2j]), np.array([[1], [1j]]), C
    u = rng.standard_normal((1, 1000)) + 1j * rng.standard_normal((1, 1000))
    y = simulated(*plant, u) + 2j + 0.2 * rng.standard_normal((90, 1000))
    y[rng.random(y.shape) < 0.02] = np.nan
    found = mlti.identify(y, u)
    assert_poles(found, [0.9j, 0.7 + 0.2j], 1e-3)
    assert prediction_error(matrices(found.system), plant, rng) < 0.01


def test_the_evidence_shows_the_order_the_noise_and_the_start(rng):
    y, u = small_log(rng, 2000, noise=0.1)
    found = mlti.identify(y, u)
    assert found.singular_values[3] > found.threshold > found.singular_values[4]
    assert_poles(found, POLES, 0.01)
    np.testing.assert_allclose(found.noise, 0.1, 0.05)
    again = simulated(*matrices(found.system), u, found.initial_states[0])
    left = np.linalg.norm(y - again - found.offset.values[:, None])
    assert found.fit == pytest.approx(1 - left / np.linalg.norm(y.T - y.mean(axis=1)))


def test_a_feedthrough_is_found_or_forced(rng):
    y, u = small_log(rng)
    D = np.array([[0, 0.3], [0, 0], [-1, 0]])
    np.testing.assert_allclose(mlti.identify(y + D @ u, u).system.D.unfold(), D, atol=1e-9)
    y, u = small_log(rng, noise=0.1)
    assert not mlti.identify(y, u).system.D.unfold().any()
    assert mlti.identify(y, u, feedthrough=True).system.D.unfold().all()


def test_dead_stuck_and_flickering_pixels(rng):
    A, B, C = heated_plate((20, 15))
    y, u = camera_log((A, B, C), (20, 15), 2000, rng)
    y[rng.random(y.shape) < 0.02] = np.nan
    y[3, 4], y[5, 6], y[10, 7, 1000:], y[0, 0, 3:] = np.nan, 255, np.nan, np.nan
    found = mlti.identify(np.ma.masked_invalid(y), u)
    assert np.argwhere(found.dead.values).tolist() == [[0, 0], [3, 4]]
    assert np.isnan(found.offset[3, 4]) and found.offset[5, 6] == pytest.approx(255)
    C[[0, 3 + 4 * 20, 5 + 6 * 20]] = 0
    assert prediction_error(matrices(found.system), (A, B, C), rng) < 0.02
    model, half = matrices(found.system), [10 + 7 * 20]
    assert prediction_error((*model[:2], model[2][half]), (A, B, C[half]), rng) < 0.02


def test_runs_share_a_model_and_are_matched_by_label(rng):
    # Each run moves one input, so that neither would do alone.
    inputs = [rng.standard_normal((2, 150 + k)) * np.eye(2)[k][:, None] for k in range(2)]
    outputs = [simulated(*SMALL, u, rng.standard_normal(4)) + 1 for u in inputs]
    first, second = (xr.DataArray(y, {"p": list("abc")}, ("p", "time")) for y in outputs)
    found = mlti.identify([first, second.T.isel(p=[2, 0, 1])], inputs)
    assert_poles(found, POLES)
    assert prediction_error(matrices(found.system), SMALL, rng) < 1e-8
    assert found.initial_states.shape == (2, 4)


def test_labels_dates_and_frames_that_are_simply_absent(rng):
    plant = SMALL[0], SMALL[1], rng.standard_normal((6, 4))
    u = rng.standard_normal((2, 300))
    dates = np.datetime64("2026-01-01", "ns") + np.arange(300) * np.timedelta64(40, "ms")
    coords = {"$x$": [0.5, 0.1], "side": ["l", "m", "r"], "time": dates}
    y = xr.DataArray(simulated(*plant, u).reshape(2, 3, 300, order="F"), coords)
    y = y.transpose("$x$", "time", "side").drop_isel(time=[0, 17, 18, 200])
    heaters = stamped(u, dates, "heater").assign_coords(heater=["a", "b"]).T
    before = y.copy(deep=True)
    found = pickle.loads(pickle.dumps(mlti.identify(y, heaters)))
    assert y.identical(before)
    assert found.system.dt == 0.04
    assert found.system.output_labels["$x$"].tolist() == [0.5, 0.1]
    assert found.system.input_labels["heater"].tolist() == ["a", "b"]
    assert found.offset.dims == ("$x$", "side")
    assert prediction_error(matrices(found.system), plant, rng) < 1e-8
    for array in (found.offset.values, found.singular_values, found.initial_states):
        assert not array.flags.writeable


def test_a_file_larger_than_the_limit_is_read_in_chunks(rng, tmp_path):
    y, u = camera_log(membrane(), CAMERA, 2000, rng)
    log = xr.DataArray(y.T, dims=("time", "y", "x"), name="frames")
    log.to_netcdf(tmp_path / "log.nc", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "log.nc") as lazy, mlti.options(max_bytes=y.nbytes // 8):
        tracemalloc.start()
        try:
            found = mlti.identify(lazy, u, horizon=4)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < y.nbytes / 2
    expected = mlti.identify(log, u, horizon=4).system
    assert prediction_error(matrices(found.system), matrices(expected), rng) < 1e-8


def test_uneven_sampling_is_named(rng):
    y, u = small_log(rng)
    times, wobble = np.arange(400.0), np.sin(np.arange(400))
    assert_poles(mlti.identify(stamped(y, times + 0.005 * wobble), u), POLES)
    with pytest.warns(mlti.MLTIWarning, match="sampling of y is uneven"):
        mlti.identify(stamped(y, times + 0.1 * wobble), u)
    for uneven in (times + (times > 100), times**1.1):
        with pytest.raises(ValueError, match="sampling of y is uneven"):
            mlti.identify(stamped(y, uneven), u)
    with pytest.raises(ValueError, match="must increase"):
        mlti.identify(stamped(y, -times), u)
    with pytest.raises(ValueError, match="one period"):
        mlti.identify([stamped(y, times), stamped(y, 2 * times)], [u, u])
    with pytest.raises(mlti.ShapeError, match="within those of u"):
        mlti.identify(stamped(y, times + 5), stamped(u, times, "heater"))


def test_too_short_a_log_is_named(rng):
    y, u = small_log(rng)
    for length in (2, 5, 30):
        with pytest.raises(ValueError, match="too short"):
            mlti.identify(y[:, :length], u[:, :length])
    with pytest.raises(ValueError, match="too short.*order 300"):
        mlti.identify(y, u, 300)
    y[:, ::3] = np.nan
    with pytest.raises(ValueError, match="too short.*134 frames are missing"):
        mlti.identify(y, u)


def test_inputs_that_excite_too_little_are_named(rng):
    a, b = rng.standard_normal((2, 400))
    k = np.arange(400)
    for u in ([a, 0 * a + 1], [a, 2 * a + 1], [a, k], [a, np.sin(k)]):
        with pytest.raises(ValueError, match="excite too little"):
            mlti.identify(simulated(*SMALL, np.array(u)), np.array(u))
    u = np.array([a, a + 1e-5 * b])
    with pytest.warns(mlti.MLTIWarning, match="excite too little"):
        mlti.identify(simulated(*SMALL, u), u)
    with pytest.raises(ValueError, match="no dynamics above its noise"):
        mlti.identify(rng.standard_normal((3, 400)), a)


def test_a_model_that_should_not_be_trusted_warns(rng):
    y, u = small_log(rng, 1000, noise=0.1)
    with pytest.warns(mlti.MLTIWarning, match="does not support order=6"):
        assert mlti.identify(y, u, 6).order == 6
    with pytest.warns(mlti.MLTIWarning, match="unexplained"):
        mlti.identify(y + simulated(*SMALL, random_steps(rng, 2, 1000)), u)
    with pytest.warns(mlti.MLTIWarning, match="unstable"):
        found = mlti.identify(simulated([[1.01]], np.ones((1, 2)), np.ones((1, 1)), u), u)
    assert_poles(found, [1.01])


def loop_log(delay, rng):
    state, y, u = 0, rng.standard_normal(2000), rng.standard_normal(2000)
    for k in range(1, 2000):
        y[k] += state
        u[k] -= 0.5 * y[k - delay]
        state = 0.9 * state + u[k]
    return y, u


def test_a_log_taken_under_feedback(rng):
    assert_poles(mlti.identify(*loop_log(0, rng), feedthrough=False), [0.9], 0.02)
    with pytest.warns(mlti.MLTIWarning) as caught:
        mlti.identify(*loop_log(1, rng))
    assert any("inputs react" in str(warning.message) for warning in caught)


def test_bad_arguments_are_named(rng):
    y, u = small_log(rng)
    for arguments, message in [
        ((y.T, u.T), "time last"),
        ((xr.DataArray(y), u), "dimension called 'time'"),
        (([y, y], u), "several runs"),
        (([y, y[:2]], [u, u]), r"y\[1\] must have frames of shape"),
        ((np.where(y > 45, np.inf, y), u), "y must be finite"),
        ((y, np.where(u > 2, np.nan, u)), "u must be finite"),
        ((np.nan * y, u), "all NaN"),
        ((y, u, 0), "order must be at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlti.identify(*arguments)
