import control
import numpy as np
import pytest
from scipy import io, linalg, optimize

import mltisys as mlti
from mltisys.analysis.peak import squared_eigenvalues
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_clocks,
    both_fields,
    flat,
    matrices,
    needs_data,
    system,
    transfer,
)
from tests.models import DATA, dense

PUBLISHED = {
    "building": (0.00527633376157, 0.00453006051792),
    "pde": (10.8358244876, 120.074080370),
    "CDplayer": (2319820.96914, 1102128.90695),
    "heat-cont": (0.0561042218427, 0.0112630442326),
}


def varied_system(seed):
    """Non-square, with or without D, lightly damped or not, continuous or discrete."""
    rng = np.random.default_rng(seed)
    pairs, m, p = rng.integers(1, 7), rng.integers(1, 4), rng.integers(1, 4)
    damping = 10.0 ** rng.uniform(-5 if seed % 3 == 0 else -1, 0, pairs)
    blocks = [
        w * np.array([[-z, 1], [-1, -z]])
        for z, w in zip(damping, 10.0 ** rng.uniform(-1, 1, pairs))
    ]
    T = np.eye(2 * pairs) + 0.3 * rng.standard_normal((2 * pairs,) * 2) / np.sqrt(pairs)
    A, dt = T @ linalg.block_diag(*blocks) @ np.linalg.inv(T), 0.25 * (seed % 2)
    B, C = rng.standard_normal((2 * pairs, m)), rng.standard_normal((p, 2 * pairs))
    D = rng.standard_normal((p, m)) * rng.choice([0, 1, 10])
    return mlti.ss(linalg.expm(A * dt) if dt else A, B, C, D, dt, states=(2, pairs))


@pytest.mark.parametrize("batch", range(8))
def test_norms_agree_with_slycot(batch):
    slycot = pytest.importorskip("slycot")
    for seed in range(50 * batch, 50 * batch + 50):
        sys = varied_system(seed)
        flat_system = sys.to_control()
        peak, frequency = mlti.hinfnorm(sys)
        assert peak == pytest.approx(control.linfnorm(flat_system, 1e-12)[0], rel=1e-8), seed
        if np.isfinite(frequency):
            gains = mlti.frequency_response(sys, [frequency]).singular_values
            assert gains.max() == pytest.approx(peak, rel=1e-9)
        expected, sizes = np.inf, (sys.nstates, sys.ninputs, sys.noutputs)
        if sys.dt or not flat_system.D.any():
            expected = slycot.ab13bd("D" if sys.dt else "C", "H", *sizes, *matrices(sys))
        assert mlti.norm(sys, 2) == pytest.approx(expected, rel=1e-8), seed


@needs_data
@pytest.mark.parametrize("name", PUBLISHED)
def test_benchmark_models_load_and_give_their_published_figures(name):
    path = DATA / "models" / f"{name}.mat"
    sys, data = mlti.load_mat(path), io.loadmat(path)
    assert (mlti.norm(sys, "inf"), mlti.norm(sys, 2)) == pytest.approx(PUBLISHED[name], rel=1e-8)
    published = np.sort(data["hsv"].ravel())[::-1]
    assert_close(mlti.hsvd(sys), published, 1e-9)
    leading = published > 1e-8 * published[0]
    assert mlti.hsvd(sys)[leading] == pytest.approx(published[leading], rel=1e-5, abs=0)
    mag = flat(mlti.frequency_response(sys, data["w"].ravel()).magnitude, data["w"].size)
    assert np.abs(mag.T - data["mag"]).max() < 1e-8 * data["mag"].max()


@both_clocks
@pytest.mark.parametrize("seed", range(6))
def test_complex_norms_agree_with_a_refined_sweep(dt, seed):
    sys = system(np.random.default_rng(seed), dt=dt, is_complex=True, margin=0.05)

    def loss(omega):
        return -np.linalg.norm(transfer(sys, np.exp(1j * omega * dt) if dt else 1j * omega), 2)

    grid = np.linspace(-1, 1, 801) * (np.pi / dt if dt else 5)
    best, step = min(grid, key=loss), grid[1] - grid[0]
    found = optimize.minimize_scalar(
        loss, bounds=(best - step, best + step), options={"xatol": 1e-10}
    )
    assert mlti.hinfnorm(sys) == pytest.approx((-found.fun, found.x), rel=1e-5)
    assert mlti.norm(sys, np.inf) == pytest.approx(-found.fun, rel=1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_peak_ignores_units(scale, rng):
    sys, d = system(rng, margin=0.01), np.logspace(-6, 6, 6)
    A, B, C, D = matrices(sys)
    scaled = mlti.ss(scale * A * d[:, None] / d, scale * B * d[:, None], scale * C / d, scale * D)
    assert mlti.hinfnorm(scaled).peak == pytest.approx(
        scale * mlti.hinfnorm(sys).peak, rel=1e-9, abs=0
    )


def test_peaks_at_the_ends_and_on_the_boundary():
    assert mlti.hinfnorm(mlti.ss(-1, 1, -1, 2)) == (2, np.inf)
    assert mlti.hinfnorm(mlti.ss(-0.5, 1, 1, dt=0.5)) == pytest.approx((2, 2 * np.pi))
    assert mlti.hinfnorm(mlti.ss(-1, 1, -2, 1)).peak == pytest.approx(1)
    assert mlti.hinfnorm(mlti.ss(-1, 1, 0)).peak == 0
    assert mlti.linfnorm(mlti.ss([[0, 2], [-2, 0]], [[0], [1]], [[1, 0]])) == pytest.approx(
        (np.inf, 2)
    )
    assert mlti.norm(mlti.ss(-1, 1, 1, 1), 2) == mlti.norm(mlti.ss(1, 1, 1), 2) == np.inf
    sys = varied_system(4)
    assert mlti.norm(sys - sys, "inf") < 1e-12


@both_clocks
@both_fields
def test_gramians_and_hankel_values_agree_with_scipy(dt, is_complex, rng):
    sys = system(rng, dt=dt, is_complex=is_complex)
    A, B, C, _ = matrices(sys)

    def gramian(A, B):
        Q = B @ B.conj().T
        return (
            linalg.solve_discrete_lyapunov(A, Q) if dt else linalg.solve_continuous_lyapunov(A, -Q)
        )

    P, Q = gramian(A, B), gramian(A.conj().T, C.conj().T)
    assert_close(mlti.gram(sys, "c"), P)
    assert_close(mlti.gram(sys, "o"), Q)
    assert_close(mlti.hsvd(sys), np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1]))
    strict = mlti.ss(sys.A, sys.B, sys.C, dt=dt)
    assert mlti.norm(strict) ** 2 == pytest.approx(np.trace(C @ P @ C.conj().T).real)
    with pytest.raises(mlti.NoSolutionError, match="stable"):
        mlti.gram(system(rng, dt=dt, margin=-0.1), "c")


@pytest.mark.parametrize("copies", [1, 5])
def test_the_squared_hamiltonian_has_the_squares_of_the_eigenvalues(copies, rng):
    A, G, K = (
        np.kron(np.eye(copies), M) for M in rng.standard_normal((3, 40 // copies, 40 // copies))
    )
    H = np.block([[A, G + G.T], [K + K.T, -A.T]])
    assert_same_set(np.repeat(squared_eigenvalues(H), 2), np.linalg.eigvals(H) ** 2)


def test_a_peak_between_the_first_guesses_is_found_in_a_system_of_many_states(rng, monkeypatch):
    A, B, C, _ = dense(81, shift=1.2, ports=3)
    sys = mlti.ss(A, B, C) * mlti.ss(-3 * np.eye(3), 1, -3, 1)
    expected = mlti.frequency_response(sys, np.linspace(0, 5, 20001)).singular_values.max()
    monkeypatch.setattr("mltisys.analysis.peak.frequency_grid", lambda *args: np.array([1e-3]))
    assert mlti.hinfnorm(sys).peak == pytest.approx(expected.item(), rel=1e-7)
