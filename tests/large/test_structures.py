"""Lightly damped structures on a mesh, at about 3,000 states and with no room for the unfolding.

The references are sums over all modes from LAPACK, and sparse direct solves.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import mltisys as mlti
from tests.structures import ELBOW, MIDDLE, TIP, bracket, by_sparse_solves, dense_modes, unfolded

pytest.importorskip("skfem")

CELLS, ALPHA, BETA = 9, 42.0, 1.5e-7
PART = bracket(CELLS)
M, K = PART.M, PART.K
D = ALPHA * M + BETA * K
#: Where the force acts, where the sensor is, and whether it reads a velocity.
PAIRS = {
    "collocated": (TIP, TIP, False),
    "apart": (ELBOW, TIP, False),
    "collocated velocity": (MIDDLE, MIDDLE, True),
    "velocity apart": (TIP, ELBOW, True),
}


@pytest.fixture(autouse=True)
def no_room():
    with mlti.options(max_bytes=0.7 * 8 * (2 * M.shape[0]) ** 2):
        yield


@cache
def plant(pair):
    force, sensor, is_velocity = PAIRS[pair]
    row = PART.at(sensor).T
    return mlti.second_order(M, D, K, PART.at(force), row * (not is_velocity), row * is_velocity)


def modal_sum(pair):
    """The transfer function of a pair, from all modes."""
    force, sensor, is_velocity = PAIRS[pair]
    squares, shapes = dense_modes(CELLS)
    residues = (PART.at(force, sensor).T @ shapes).prod(axis=0)

    def G(s):
        s = np.asarray(s)[..., None]
        terms = residues / (s * s + ALPHA * s + (1 + BETA * s) * squares)
        return (terms * s**is_velocity).sum(axis=-1)

    return G


OMEGA = np.geomspace(1e2, 1e9, 9001)


@cache
def sampled_gain(pair):
    G = modal_sum(pair)
    return np.concatenate([G(1j * part) for part in np.array_split(OMEGA, 20)])


def peak_of(function, samples):
    best = np.argsort(-np.abs(samples))[:6]
    bounds = (OMEGA[[k - 1, k + 1]] for k in best)
    search = {"method": "bounded", "options": {"xatol": 1e-7}}
    found = (
        optimize.minimize_scalar(lambda w: -abs(function(1j * w)), bounds=b, **search)
        for b in bounds
    )
    return max(-one.fun for one in found)


def crossings(pair, controller):
    """The gains at which poles cross the axis, rising; where; and by how many the count changes."""
    G, samples = modal_sum(pair), sampled_gain(pair) * controller(1j * OMEGA)
    signs = np.sign(samples.imag)
    steps = np.flatnonzero((signs[1:] != signs[:-1]) & (samples.real[1:] + samples.real[:-1] < 0))
    static = (G(0.0) * controller(0.0)).real
    found = [(-1 / static, 0.0, 1 if signs[0] > 0 else -1)] if static < 0 else []
    for k in steps[np.argsort(-np.abs(samples[steps]))[:8]]:
        w = optimize.brentq(lambda w: (G(1j * w) * controller(1j * w)).imag, *OMEGA[k : k + 2])
        found.append((-1 / (G(1j * w) * controller(1j * w)).real, w, int(2 * signs[k + 1])))
    return sorted(found)


def random_controller(rng):
    """A stable filter of the second order with a zero, as a function and as polynomials."""
    corner, zero = 10 ** rng.uniform(3.3, 5.5, 2)
    num = rng.choice([-1, 1]) * np.array([1 / zero, rng.choice([0, 1])])
    den = [corner**-2, 2 * rng.uniform(0.2, 1) / corner, 1]
    return lambda s: np.polyval(num, s) / np.polyval(den, s), num, den


@pytest.mark.parametrize("pair", PAIRS)
def test_no_loop_near_the_edge_gets_a_wrong_verdict(pair):
    """Each of the four pairs has 25 loops, with gains within 1e-5 to 1e-1 of the critical one."""
    rng, G, verdicts = np.random.default_rng(list(PAIRS).index(pair)), modal_sum(pair), []
    while len(verdicts) < 25:
        controller, num, den = random_controller(rng)
        if not (edges := crossings(pair, controller)):
            continue
        gain = edges[0][0] * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1))
        count = sum(change for edge, _, change in edges if edge < gain)
        verdict = mlti.is_stable(mlti.feedback(plant(pair), mlti.tf(gain * num, den)))
        assert len(verdict.eigenvalues) == count
        assert bool(verdict) == (count == 0)
        for pole in verdict.eigenvalues:
            root = optimize.newton(
                lambda s, g=gain, c=controller: 1 + g * G(s) * c(s),
                pole,
                x1=pole * (1 + 1e-7),
                tol=1e-7,
            )
            assert abs(root - pole) < 1e-6 * abs(pole) + 1e-6
        verdicts.append(bool(verdict))
    assert 5 < sum(verdicts) < 20


def test_an_unstable_verdict_names_the_mode_and_gives_its_shape():
    sys, frequencies = plant("velocity apart"), np.sqrt(dense_modes(CELLS)[0])
    controller = mlti.tf([1], [1e-5, 1])
    gain, omega, _ = crossings("velocity apart", lambda s: 1 / (1e-5 * s + 1))[0]
    loop = mlti.feedback(sys, 1.2 * gain * controller)
    verdict, number = mlti.is_stable(loop), 1 + np.abs(frequencies - omega).argmin()
    assert f"belongs to mode {number} of the structure" in str(verdict)
    image = loop.A @ verdict.witness
    np.testing.assert_allclose(
        image, verdict.eigenvalues[0] * verdict.witness, atol=1e-6 * abs(image).max()
    )


def test_frequencies_and_shapes():
    squares, shapes = dense_modes(CELLS)
    found = mlti.modes(plant("apart"), 30)
    np.testing.assert_allclose(found["frequency"], np.sqrt(squares[:30]), rtol=1e-9)
    ratios = (ALPHA + BETA * squares[:30]) / (2 * np.sqrt(squares[:30]))
    np.testing.assert_allclose(found["damping"], ratios, rtol=1e-8)
    peaks = shapes[np.abs(shapes[:, :30]).argmax(axis=0), np.arange(30)]
    np.testing.assert_allclose(found["shape"], shapes[:, :30] / peaks, atol=1e-7)
    band = mlti.modes(plant("apart"), band=(1e5, 5e5))
    expected = 1 + np.flatnonzero((squares > 1e10) & (squares < 25e10))
    np.testing.assert_array_equal(band["mode"], expected)


@pytest.mark.parametrize("pair", ["apart", "collocated velocity"])
def test_the_response_and_the_norms(pair):
    sys, samples = plant(pair), sampled_gain(pair)
    response = mlti.frequency_response(sys, OMEGA[:4500:9]).complex
    np.testing.assert_allclose(response, samples[:4500:9], rtol=1e-6)
    assert mlti.hinfnorm(sys).peak == pytest.approx(peak_of(modal_sum(pair), samples), rel=1e-6)


def modal_poles_and_residues(pair):
    force, sensor, is_velocity = PAIRS[pair]
    squares, shapes = dense_modes(CELLS)
    half = (ALPHA + BETA * squares) / 2
    fast = -half - np.sqrt(half**2 - squares + 0j)
    poles = np.array([fast, squares / fast])
    residues = (PART.at(force, sensor).T @ shapes).prod(axis=0) / (poles - poles[::-1])
    return poles.ravel(), (residues * poles**is_velocity).ravel()


def test_the_h2_norm_and_a_step_response():
    poles, residues = modal_poles_and_residues("apart")
    square = sum(r * (residues / -(p + poles)).sum() for p, r in zip(poles, residues)).real
    assert mlti.norm(plant("apart")) == pytest.approx(np.sqrt(square), rel=1e-6)
    times = np.linspace(0, 0.02, 101)
    expected = (np.expm1(np.outer(times, poles)) @ (residues / poles)).real
    run = mlti.step_response(plant("apart"), times, keep_states=False)
    np.testing.assert_allclose(run.outputs, expected, atol=1e-6 * abs(expected).max())


def test_a_design_on_a_balanced_model_has_the_margins_and_the_peak_of_all_modes():
    sys, G, samples = plant("apart"), modal_sum("apart"), sampled_gain("apart")
    small = mlti.balred(sys, 10)
    error = np.abs(mlti.frequency_response(small, OMEGA).complex.values - samples).max()
    dropped = mlti.hsvd(sys)[10:]
    assert dropped[0] <= 1.01 * error <= 2 * dropped.sum()
    controller = mlti.lqg(small, small.C.H @ small.C, 1e-12, 1, 1e-14)
    a, b, c = (tensor.unfold() for tensor in (controller.A, controller.B, controller.C))
    poles, vectors = np.linalg.eig(a)
    residues = (c @ vectors)[0] * np.linalg.solve(vectors, b)[:, 0]

    def C(s):
        return (residues / (np.asarray(s)[..., None] - poles)).sum(axis=-1)

    loop = mlti.feedback(sys, controller)
    expected = peak_of(lambda s: G(s) / (1 + G(s) * C(s)), samples / (1 + samples * C(1j * OMEGA)))
    assert mlti.hinfnorm(loop).peak == pytest.approx(expected, rel=1e-6)
    gains = [gain for gain, _, _ in crossings("apart", C)]
    nearest = min(gains, key=lambda gain: abs(np.log(gain)))
    assert mlti.margin(controller * sys).gm == pytest.approx(nearest, rel=1e-6)


@pytest.mark.parametrize("is_lumped", [False, True])
def test_a_free_part_with_dampers_behind_an_amplifier(is_lumped):
    part = bracket(CELLS, clamped=False)
    mass = sparse.diags_array(part.M.sum(axis=1), format="csr") if is_lumped else part.M
    strut = sparse.csr_array(part.at(TIP) - part.at(MIDDLE))
    damping = BETA * part.K + 300 * strut @ strut.T
    B, C, Cv = part.at(ELBOW), part.at(TIP).T, 1e-5 * part.at(MIDDLE).T
    sys = mlti.second_order(mass, damping, part.K, B, C, Cv) * mlti.tf([1], [1e-5, 1])
    s = 1j * np.geomspace(2e3, 2e5, 12)
    expected = by_sparse_solves(mass, damping, part.K, B, C, Cv, s)[0, 0] / (1e-5 * s + 1)
    np.testing.assert_allclose(mlti.frequency_response(sys, s.imag).complex, expected, rtol=1e-6)
    verdict = mlti.is_stable(sys)
    # The strut resists the rotation, but neither translation.
    np.testing.assert_allclose(verdict.eigenvalues, np.zeros(5), atol=1e-6)
    assert "rigid" in str(verdict)


def test_an_undamped_part_has_its_response_and_is_never_called_stable():
    B = PART.at(TIP)
    sys, s = mlti.second_order(M, 0, K, B, 0, B.T), 1j * np.geomspace(1e3, 3e5, 30)
    expected = by_sparse_solves(M, 0 * M, K, B, 0 * B.T, B.T, s)[0, 0]
    np.testing.assert_allclose(mlti.frequency_response(sys, s.imag).complex, expected, rtol=1e-6)
    assert not mlti.is_stable(sys)
    assert mlti.is_stable(mlti.feedback(sys, -1.0)).eigenvalues[0].real > 0
    with pytest.raises(mlti.ConvergenceError, match=r"cannot tell .* no damping of their own"):
        mlti.is_stable(mlti.feedback(sys, 1.0))


def test_the_poles_on_the_axis_that_a_verdict_lists_are_accurate():
    B, spring = PART.at(TIP, ELBOW, MIDDLE), 1e11
    verdict = mlti.is_stable(mlti.feedback(mlti.second_order(M, 0, K, B, B.T), spring * np.eye(3)))
    inverses = linalg.eigh(M.toarray(), K.toarray() + spring * B @ B.T, eigvals_only=True)
    errors = np.abs(np.outer(np.abs(verdict.eigenvalues), np.sqrt(inverses)) - 1).min(axis=1)
    assert errors.size
    assert errors.max() < 1e-8


def test_a_structure_driven_by_a_large_part_of_another_kind():
    x = np.linspace(0, 1, 152)[1:-1]
    spots = [np.exp(-((x[:, None] - a) ** 2 + (x - a) ** 2) / 0.01) for a in (0.4, 0.5)]
    heater, sensor = mlti.from_columns(spots[:1]), mlti.from_rows(spots[1:])
    heat = mlti.ss(100 * mlti.laplacian(x, x), heater, sensor)
    omega, sys = np.geomspace(1e2, 1e4, 40), plant("apart") * heat
    expected = modal_sum("apart")(1j * omega) * mlti.frequency_response(heat, omega).complex.values
    np.testing.assert_allclose(mlti.frequency_response(sys, omega).complex, expected, rtol=1e-6)
    peak = mlti.hinfnorm(sys)
    there = modal_sum("apart")(1j * peak.frequency) * heat(1j * peak.frequency).unfold().item()
    assert peak.peak == pytest.approx(abs(there), rel=1e-6)
    assert peak.peak >= np.abs(expected).max()
    assert mlti.is_stable(mlti.feedback(sys, 0.9 / peak.peak))
    assert sys.poles(2).real == pytest.approx(modal_poles_and_residues("apart")[0].real.max())


def test_a_sampled_loop_is_judged_with_all_its_aliases():
    period, (poles, residues) = 5e-5, modal_poles_and_residues("apart")
    held = residues * np.expm1(poles * period) / poles

    def G(z):
        return (held / (z - np.exp(poles * period))).sum()

    angles = np.linspace(1e-3, np.pi - 1e-3, 6001)
    values = np.array([G(np.exp(1j * angle)) for angle in angles])
    steps = np.flatnonzero((np.diff(np.sign(values.imag)) != 0) & (values.real[1:] < 0))
    roots = [optimize.brentq(lambda w: G(np.exp(1j * w)).imag, *angles[k : k + 2]) for k in steps]
    critical = 1 / max(abs(G(np.exp(1j * w))) for w in roots)
    sampled = mlti.c2d(plant("apart"), period)
    assert mlti.is_stable(mlti.feedback(sampled, 0.999 * critical))
    pole = mlti.is_stable(mlti.feedback(sampled, 1.001 * critical)).eigenvalues[0]
    assert abs(pole) > 1
    assert 1.001 * critical * G(pole) == pytest.approx(-1, rel=1e-5)


def test_a_saved_plant_is_still_a_structure_and_threads_share_it(tmp_path):
    mlti.save(plant("apart"), tmp_path / "bracket.nc")
    sys = pickle.loads(pickle.dumps(mlti.load(tmp_path / "bracket.nc")))
    expected = peak_of(modal_sum("apart"), sampled_gain("apart"))
    with ThreadPoolExecutor(3) as pool:
        peaks = list(pool.map(lambda gain: mlti.hinfnorm(gain * sys).peak / gain, [1, 2, 3]))
    np.testing.assert_allclose(peaks, expected, rtol=1e-6)


def test_a_regulator_and_a_filter_for_the_whole_plant(structured):
    part = bracket(2)
    ports = part.at(ELBOW), part.at(TIP).T
    sys = mlti.second_order(part.M, ALPHA * part.M + BETA * part.K, part.K, *ports)
    whole, s = unfolded(sys), 4000j
    assert mlti.lqr(sys, sys.C.H @ sys.C, 1e-12).method == "modal"
    ours, theirs = (mlti.lqg(own, own.C.H @ own.C, 1e-12, 1, 1e-14) for own in (sys, whole))
    np.testing.assert_allclose(ours(s).unfold(), theirs(s).unfold(), rtol=1e-6)
    assert mlti.is_stable(mlti.feedback(sys, ours))


@pytest.mark.parametrize("variant", ["plain", "amplifier", "sampled"])
def test_the_error_of_a_design_covers_its_entries(variant, structured):
    part = bracket(4)
    ports = part.at(ELBOW), part.at(TIP).T
    sys = mlti.second_order(part.M, ALPHA * part.M + BETA * part.K, part.K, *ports)
    if variant == "amplifier":
        sys = sys * mlti.tf([1], [1e-5, 1])
    if variant == "sampled":
        sys = mlti.c2d(sys, 5e-5)
    whole = unfolded(sys)
    found = mlti.lqr(sys, sys.C.H @ sys.C, 1e-13)
    expected = mlti.lqr(whole, whole.C.H @ whole.C, 1e-13, method="doubling")
    assert found.method == "modal"
    for ours, theirs in zip(found[:2], expected[:2]):
        error = np.linalg.norm(ours.unfold() - theirs.unfold()) / np.linalg.norm(theirs.unfold())
        assert error <= 10 * found.error < 1e-2


def test_a_membrane_behind_an_amplifier():
    x = np.linspace(0, 1, 42)[1:-1]
    spots = [
        np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / 0.01) for a, b in [(0.4, 0.3), (0.6, 0.55)]
    ]
    B, C = mlti.from_columns(spots[:1]), mlti.from_rows(spots[1:]) / 41**2
    drum, amplifier = mlti.second_order(1, 0.1, -mlti.laplacian(x, x), B, C), mlti.tf([1], [0.1, 1])
    squares, shapes = np.linalg.eigh(-mlti.laplacian(x).unfold())
    residues = np.prod([shapes.T @ spot @ shapes for spot in spots], axis=0) / 41**2

    def G(s):
        return (residues / (s * s + 0.1 * s + squares[:, None] + squares)).sum() / (0.1 * s + 1)

    peak, omega = mlti.hinfnorm(drum * amplifier)
    assert peak == pytest.approx(abs(G(1j * omega)), rel=1e-6)
    assert peak >= max(abs(G(1j * w)) for w in np.linspace(0, 30, 3001))
    assert mlti.is_stable(mlti.feedback(drum * amplifier, 0.9 / peak))
    pole = mlti.is_stable(mlti.feedback(drum * amplifier, 10 / peak)).eigenvalues[0]
    assert pole.real > 0
    assert 10 / peak * G(pole) == pytest.approx(-1, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_loops_round_dampers_have_the_unstable_poles_of_the_unfolding(seed, structured):
    rng, part = np.random.default_rng(seed), bracket(3, clamped=bool(seed % 2))
    damper = sparse.csr_array(part.at(MIDDLE))
    damping = ALPHA * part.M + BETA * part.K + 10 ** rng.uniform(1, 3) * damper @ damper.T
    sensors = part.at(TIP, ELBOW, MIDDLE).T
    sys = mlti.second_order(part.M, damping, part.K, sensors.T, sensors, 1e-5 * sensors[::-1])
    loop = mlti.feedback(sys * mlti.tf([1], [1e-5, 1]), 3e6 * rng.standard_normal((3, 3)))
    poles = np.linalg.eigvals(loop.A.unfold())
    expected = np.sort_complex(poles[poles.real > 1e-3])
    found = mlti.is_stable(loop).eigenvalues
    assert expected.size
    np.testing.assert_allclose(np.sort_complex(found[found.real > 1e-3]), expected, rtol=1e-6)
