"""`estimate` against the textbook's time-varying Kalman filter."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import mltisys as mlti
from tests.measurement.plants import KINDS, bumps, plant_of, points


def textbook(A, B, C, D, W, R, y, u, x=0):
    P = linalg.solve_discrete_are(A.conj().T, C.conj().T, (W + W.conj().T) / 2, R)
    # A step of Newton's method mends the last digits.
    L = np.linalg.solve(C @ P @ C.conj().T + R, C @ P @ A.conj().T).conj().T
    P = linalg.solve_discrete_lyapunov(A - L @ C, W + L @ R @ L.conj().T)
    x, states, std = x + np.zeros(len(A)), [], []
    for frame, inputs in zip(y.T, u.T):
        seen = ~np.isnan(frame)
        c = C[seen]
        gain = np.linalg.solve(c @ P @ c.conj().T + R[seen][:, seen], c @ P).conj().T
        x, P = x + gain @ ((frame - D @ inputs)[seen] - c @ x), P - gain @ c @ P
        states.append(x)
        std.append(np.sqrt(np.abs(P.diagonal())))
        x, P = A @ x + B @ inputs, A @ (P + P.conj().T) / 2 @ A.conj().T + W
    return np.array(states).T, np.array(std).T


def with_gaps(y, rng):
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    y[..., 5:9] = y[0, ..., 12:] = np.nan
    return y


def mismatch(result, expected):
    actual = (a.values.reshape(expected[0].shape, order="F") for a in (result.states, result.std))
    return max(np.abs(a - e).max() / np.abs(e).max() for a, e in zip(actual, expected))


def random_case(seed, n, p, is_complex=False, is_correlated=False):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    A, G, root = draw(n, n), draw(n, 2), draw(p, p)
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    R = np.diag(rng.uniform(0.1, 2, p)) + (root @ root.conj().T if is_correlated else 0)
    return A, draw(n, 2), draw(p, n), draw(p, 2), G, R, with_gaps(draw(p, 25), rng), draw(2, 25)


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 9), st.booleans(), st.booleans())
def test_a_small_plant_agrees_with_the_textbook(seed, n, p, is_complex, is_correlated):
    A, B, C, D, G, R, y, u = random_case(seed, n, p, is_complex, is_correlated)
    start = np.arange(n)
    result = mlti.estimate(mlti.ss(A, B, C, D, 1), y, u, G=G, QN=2, RN=R, initial_state=start)
    assert mismatch(result, textbook(A, B, C, D, 2 * G @ G.conj().T, R, y, u, start)) < 1e-8


@pytest.mark.parametrize("p", [3, 12])
def test_units_do_not_matter(p):
    A, B, C, D, G, R, y, u = random_case(1, 5, p)
    s, t = np.logspace(-8, 8, 5)[:, None], np.logspace(6, -6, p)[:, None]
    plain = mlti.estimate(mlti.ss(A, B, C, D, 1), y, u, G=G, QN=1, RN=R)
    sys = mlti.ss(s * A / s.T, s * B, t * C / s.T, t * D, 1)
    scaled = mlti.estimate(sys, t * y, u, G=s * G, QN=1, RN=t * R * t.T)
    np.testing.assert_allclose(scaled.states / s, plain.states, 1e-7, 1e-9)
    np.testing.assert_allclose(scaled.std / s, plain.std, 1e-7)


def test_a_camera_needs_no_array_of_its_pixels_squared(rng):
    A, B, C, D, G, _, y, u = random_case(2, 4, 300)
    with mlti.options(max_bytes=8 * 300 * 50):
        result = mlti.estimate(mlti.ss(A, B, C, D, 1), y, u, G=G, QN=1, RN=0.5)
    assert mismatch(result, textbook(A, B, C, D, G @ G.T, 0.5 * np.eye(300), y, u)) < 1e-9


def check_against_the_unfolding(plant, G, rng, is_sampled):
    (A, B, C, D), n, step = (
        (t.unfold() for t in (plant.A, plant.B, plant.C, plant.D)),
        plant.nstates,
        0.01,
    )
    both = linalg.expm(step * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))
    A, hold = both[:n, :n], both[:n, n:]
    into = np.eye(n) if np.isscalar(G) else G.unfold()
    into = into if is_sampled else hold @ into
    y, u = with_gaps(0.1 * rng.standard_normal((len(C), 30)), rng), rng.random((B.shape[1], 30))
    sys = mlti.c2d(plant, step) if is_sampled else plant
    result = mlti.estimate(sys, y, u, G=G, QN=0.5, RN=1e-3, timepts=step * np.arange(30))
    expected = textbook(A, hold @ B, C, D, 0.5 * into @ into.T, 1e-3 * np.eye(len(C)), y, u)
    assert mismatch(result, expected) < min(1e-6, 10 * result.error + 1e-10)


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_noise_through_a_few_fields_of_a_large_plant(kind, is_sampled, structured, rng):
    plant = plant_of(kind)
    check_against_the_unfolding(plant, plant.B, rng, is_sampled)


@pytest.mark.parametrize(
    ("kind", "is_sampled"),
    [
        ("uniform", False),
        ("unstable", False),
        ("insulated", True),
        ("graded", True),
        ("flow", True),
    ],
)
def test_noise_in_every_cell_of_a_large_plant(kind, is_sampled, structured, monkeypatch, rng):
    monkeypatch.setattr("mltisys.equations.linear.on_demand.require_fit", None)
    check_against_the_unfolding(plant_of(kind), 1, rng, is_sampled)


def test_a_camera_on_a_large_plant(structured, rng):
    plate = plant_of("flow")
    check_against_the_unfolding(mlti.ss(plate.A, plate.B, 1), plate.B, rng, False)


@pytest.mark.parametrize("in_every_cell", [False, True])
def test_the_errors_of_a_noisy_run_match_the_std_at_100_by_100(in_every_cell, rng):
    x, count = np.arange(1, 101) / 101, 300
    B, C = bumps(x, x), points((100, 100))
    plant = mlti.c2d(mlti.ss(mlti.laplacian(x, x), B, C, states={"x": x, "y": x}), 0.01)
    G = 1 if in_every_cell else plant.B
    state, u, truth = np.zeros((100, 100)), rng.random((2, count)), []
    for inputs in u.T:
        truth.append(state)
        noise = rng.standard_normal((100, 100)) if in_every_cell else G @ rng.standard_normal(2)
        state = plant.A @ state + plant.B @ inputs + noise
    y = np.array([C @ state for state in truth]).T + 1e-3 * rng.standard_normal((3, count))
    y[:, np.arange(count) % 50 > 44] = np.nan
    with mlti.options(max_bytes=2**26):
        result = mlti.estimate(plant, y, u, G=G, QN=1, RN=1e-6)
    assert result.std.dims == ("x", "y", "time")
    scores = (result.states.values - np.stack(truth, axis=-1)) / result.std.values
    for chosen in (scores, (C.unfold() @ scores.reshape(-1, count, order="F"))):
        assert np.std(chosen[..., 10:]) == pytest.approx(1, abs=0.1)


def test_noise_by_part(rng):
    tank = mlti.ss(0.9, 1, 1, dt=1, name="tank", states={"level": 1})
    sys = mlti.series(mlti.ss(0.5, 1, 1, dt=1, name="lag"), tank)
    y = with_gaps(rng.standard_normal((1, 12)), rng)
    result = mlti.estimate(sys, y, G={"tank": 1}, QN=1, RN=1)
    alone = mlti.estimate(tank, y, QN=1, RN=1)
    xr.testing.assert_allclose(result.states_of("tank"), alone.states)
    xr.testing.assert_allclose(result.std_of("tank"), alone.std)
    assert result.std_of("lag").values.max() < 1e-12


def test_a_labelled_log_is_matched_by_name_and_results_are_immutable():
    A, B, C, D, _, _, y, u = random_case(3, 4, 3)
    sys = mlti.ss(A, B, C, D, 0.5, outputs={"probe": list("abc")}, inputs={"heater": 2})
    time, before = 7 + 0.5 * np.arange(25), y.copy()
    log = xr.DataArray(y, {"probe": list("abc"), "time": time})
    inputs = xr.DataArray(u.T, {"time": time}, ["time", "heater"])
    result = pickle.loads(pickle.dumps(mlti.estimate(sys, log[::-1].T, inputs, QN=1, RN=1)))
    masked = mlti.estimate(sys, np.ma.masked_invalid(y), u, QN=1, RN=1)
    np.testing.assert_allclose(result.states, masked.states)
    np.testing.assert_array_equal(result.std["time"], time)
    np.testing.assert_array_equal(y, before)
    with pytest.raises(ValueError, match="read-only"):
        result.states.values[0] = 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, np.inf, 2]}, "y must be finite"),
        ({"y": np.ones((3, 2))}, "and then time"),
        ({"u": [1, np.nan, 2]}, "u must be finite"),
        ({"timepts": [0, 1, 3]}, "increase evenly"),
        ({"timepts": [0, 2, 4]}, "dt=1"),
        ({"sys": mlti.ss(-1, 1, 1)}, "timepts"),
        ({"sys": mlti.ss(2, 1, 0, dt=1)}, "detect"),
        ({"RN": 0}, "RN must be positive definite"),
        ({"QN": -1}, "QN must be positive semidefinite"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"sys": mlti.ss(0.5, 1, 1, dt=1), "y": [1, 2, 3], "QN": 1, "RN": 1}
    with pytest.raises(ValueError, match=message):
        mlti.estimate(**given | change)


def test_noise_in_every_cell_of_a_solid_is_dense_or_refused_by_name(structured, rng):
    solid = plant_of("solid")
    check_against_the_unfolding(solid, 1, rng, False)
    with mlti.options(max_bytes=2**16), pytest.raises(mlti.TooLargeError, match="every cell"):
        mlti.estimate(solid, np.ones((3, 2)), G=1, QN=1, RN=1, timepts=[0, 1])


def test_a_gap_in_which_an_unstable_plant_outgrows_all_digits_is_reported():
    sys = mlti.ss(2, 1, 1, dt=1)
    with pytest.warns(mlti.MLTIWarning, match="gap is very long"):
        mlti.estimate(sys, [1, *[np.nan] * 60, 1], QN=1, RN=1)
    with pytest.raises(OverflowError, match="gap is too long"):
        mlti.estimate(sys, [np.nan] * 600, QN=1, RN=1)
