"""H2 and H-infinity synthesis, against Slycot, closed forms and the conditions of optimality."""

from contextlib import suppress

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.io import loadmat

import mltisys as mlti
from mltisys.design.synthesis import levels
from tests.helpers import both_clocks, both_fields, draw, matrices, needs_data, seeds
from tests.invariance.grid import Case, disagreements
from tests.models import DATA, block, cantilever, generalized_plant

INTEGRATOR = mlti.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
s = ct.tf("s")


def slycot_level(P, nmeas, ncon, ours):
    """The least norm that a controller of Slycot's reaches: its optimal one, or one near `ours`.

    The level that it reports is often too low, and its optimal controller spoilt by rounding.
    """
    slycot = pytest.importorskip("slycot")
    sizes, found = (P.nstates, P.ninputs, P.noutputs, ncon, nmeas), []
    if P.nstates < 20:
        found.append(ct.hinfsyn(P.to_control(), nmeas, ncon)[0])
    for factor in (0.9, 0.98, 0.99, 1, 1.02, 1.2):
        with suppress(slycot.exceptions.SlycotError):
            found.append(mlti.ss(*slycot.sb10fd(*sizes, factor * ours, *matrices(P))[:4]))
    level = min(mlti.hinfnorm(mlti.lft(P, K)).peak for K in found)
    assert np.isfinite(level)
    return level


def strictly_proper(P, nmeas, ncon):
    A, B, C, D = matrices(P)
    D = D.copy()
    D[:-nmeas, :-ncon] = 0
    return mlti.ss(A, B, C, D, P.dt)


def h2_cost(P, K):
    return mlti.norm(mlti.lft(P, K))


def test_the_integrator_has_its_known_levels():
    K, CL, gamma, rcond = mlti.hinfsyn(INTEGRATOR, 1, 1)
    assert np.sqrt(2) < gamma < 1.01 * np.sqrt(2)
    assert gamma == mlti.hinfnorm(CL).peak == mlti.hinfnorm(mlti.lft(INTEGRATOR, K)).peak
    assert rcond.shape == (4,)
    assert h2_cost(INTEGRATOR, mlti.h2syn(INTEGRATOR, 1, 1)) == pytest.approx(np.sqrt(2), 1e-12)


def test_a_given_level_gets_the_central_controller_or_an_error():
    # X = Y = 2 / sqrt(3) at the level 2.
    K, x = mlti.hinfsyn(INTEGRATOR, 1, 1, gamma=2).K, 2 / np.sqrt(3)
    assert K.poles()[0] == pytest.approx(x / 4 - x - 1.5 * x)
    with pytest.raises(mlti.NoSolutionError, match=r"least level is about 1\.41"):
        mlti.hinfsyn(INTEGRATOR, 1, 1, gamma=1.4)


@pytest.mark.parametrize("seed", range(12))
def test_seeded_plants_agree_with_slycot(seed):
    P, nmeas, ncon = generalized_plant(seed)
    gamma = mlti.hinfsyn(P, nmeas, ncon).gamma
    assert gamma <= 1.01 * slycot_level(P, nmeas, ncon, gamma)
    P = strictly_proper(P, nmeas, ncon)
    expected = h2_cost(P, ct.h2syn(P.to_control(), nmeas, ncon))
    assert h2_cost(P, mlti.h2syn(P, nmeas, ncon)) == pytest.approx(expected, 1e-7)


@needs_data
@pytest.mark.parametrize("name", ["building", "CDplayer"])
def test_published_models_agree_with_slycot(name):
    data = loadmat(DATA / "models" / f"{name}.mat")
    g = mlti.ss(*(data[key].astype(float) for key in "ABC"))
    g = mlti.ss(g.A.unfold(), g.B.unfold(), g.C.unfold() * 10 / mlti.hinfnorm(g).peak)
    P, ports = mlti.augw(g, mlti.ss(-0.1, 1, 1), 0.1), (g.noutputs, g.ninputs)
    gamma = mlti.hinfsyn(P, *ports).gamma
    assert gamma <= 1.01 * slycot_level(P, *ports, gamma)
    expected = h2_cost(P, ct.h2syn(P.to_control(), *ports))
    assert h2_cost(P, mlti.h2syn(P, *ports)) == pytest.approx(expected, 1e-7)


def test_the_textbook_mixed_sensitivity_problem_has_no_needlessly_fast_pole():
    g = 200 / (10 * s + 1) / (0.05 * s + 1) ** 2
    K, _, (gamma, _) = mlti.mixsyn(g, (s / 1.5 + 10) / (s + 1e-3), 1)
    assert gamma == pytest.approx(1.366, 0.01)
    assert np.abs(K.poles()).max() < 1e6


@settings(max_examples=6)
@given(seeds)
def test_the_level_survives_sampling_a_complex_shift_and_other_units(seed):
    P, nmeas, ncon = generalized_plant(seed)
    (A, B, C, D), rng = matrices(P), np.random.default_rng(seed)
    x = 10.0 ** rng.integers(-6, 7, len(A))
    u = np.r_[np.full(P.ninputs - ncon, 1e3), 10.0 ** rng.integers(-6, 7, ncon)]
    y = np.r_[np.full(P.noutputs - nmeas, 1e-3), 10.0 ** rng.integers(-6, 7, nmeas)][:, None]
    expected = mlti.hinfsyn(P, nmeas, ncon).gamma
    for other in (
        mlti.c2d(P, 0.3, "tustin"),
        mlti.ss(A + 2j * np.eye(len(A)), 1j * B, C, 1j * D),
        mlti.ss(1e5 * A * x / x[:, None], 1e5 * B * u / x[:, None], y * C * x, y * D * u),
    ):
        assert mlti.hinfsyn(other, nmeas, ncon).gamma == pytest.approx(expected, 0.01)


@both_clocks
@both_fields
def test_no_nearby_controller_has_a_lower_h2_cost(dt, is_complex, rng):
    shapes = (4, 4), (4, 5), (5, 4), (5, 5)
    A, B, C, D = (draw(rng, *shape, is_complex=is_complex) for shape in shapes)
    if not dt:
        # A feedthrough that the controller can cancel.
        D[:3, :3] = D[:3, 3:] @ draw(rng, 2, 2, is_complex=is_complex) @ D[3:, :3]
    P = mlti.ss(A / 2, B, C, D, dt)
    K = mlti.h2syn(P, 2, 2)

    def cost(controller):
        loop = mlti.lft(P, controller)
        assert dt or mlti.linalg.norm(loop.D) < 1e-10
        return mlti.norm(mlti.ss(loop.A, loop.B, loop.C, loop.D if dt else 0, dt))

    for _ in range(4):
        steps = [1e-5 * draw(rng, *M.shape, is_complex=is_complex) for M in matrices(K)]
        steps[3] *= bool(dt)
        up, down = (
            cost(mlti.ss(*(M + sign * step for M, step in zip(matrices(K), steps)), dt)) - cost(K)
            for sign in (1, -1)
        )
        assert up > 0
        assert up == pytest.approx(down, 0.1)


@pytest.mark.parametrize("pole", [-1, 1, 0, 2])
def test_a_discrete_plant_may_have_any_pole(pole):
    # The problems for a and -a are the same, with every other sample negated.
    D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    P, mirrored = (mlti.ss(a, [[1, 0, 1]], [[1], [0], [1]], D, 1) for a in (pole, -pole))
    assert mlti.hinfsyn(P, 1, 1).gamma == pytest.approx(mlti.hinfsyn(mirrored, 1, 1).gamma, 0.01)
    assert (
        mlti.hinfsyn(P, 1, 1).gamma <= mlti.hinfnorm(mlti.lft(P, mlti.h2syn(P, 1, 1))).peak * 1.01
    )


def test_a_delay_needs_no_weight_on_the_input():
    # The error after one step cannot be helped, and all later ones can.
    g, weight = mlti.ss(0, 1, 1, dt=1), mlti.ss(0.5, 1, 0.5, 1, dt=1)
    assert 1 <= mlti.mixsyn(g, weight).gamma < 1.01


def test_a_plant_without_states_meets_parrotts_bound():
    P = mlti.ss([], [], [], [[1, 2, 0], [3, 4, 1], [0, 1, 0]])
    assert mlti.hinfsyn(P, 1, 1).gamma == pytest.approx(np.sqrt(10), 0.01)


LAG = 1 / (s + 1)


@pytest.mark.parametrize("design", [mlti.hinfsyn, mlti.h2syn])
@pytest.mark.parametrize(
    ("P", "message"),
    [
        (lambda: mlti.augw(LAG, 1 / s, 1), "integrator in a weight"),
        (lambda: mlti.augw(LAG, 1 / (s - 1), 1), "Weights must be stable"),
        (lambda: mlti.ss(1, [[1, 0]], [[1], [1]], [[0, 1], [1, 0]]), "not stabilizable"),
    ],
)
def test_a_failed_assumption_is_named_with_its_remedy(design, P, message):
    with pytest.raises(mlti.NoSolutionError, match=message):
        design(P(), 1, 1)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        (lambda: mlti.augw(LAG, LAG), "D12.*Add a weight on the inputs"),
        (lambda: mlti.ss(-1, [[1, 1]], [[1], [1]], [[0, 1], [0, 0]]), "D21.*Add a noise"),
        (lambda: mlti.augw(1 / s, LAG, 1), "disturbances to the measurements has a zero.*at 0"),
        (lambda: mlti.augw((s**2 + 4) / (s + 1) ** 2, 1), "controls to the weighted.*2j"),
        (lambda: mlti.c2d(mlti.augw(LAG, LAG), 0.1, "tustin"), "Nyquist"),
        (lambda: mlti.c2d(mlti.augw(1 / s, LAG, 1), 0.1), "has a zero.*at 1"),
    ],
)
def test_a_singular_h2_problem_is_named_with_its_remedy(P, message):
    with pytest.raises(mlti.NoSolutionError, match=message):
        mlti.h2syn(P(), 1, 1)


def test_bad_arguments_are_refused():
    with pytest.raises(mlti.NoSolutionError, match="strictly proper"):
        mlti.h2syn(mlti.augw(LAG, 1, 1), 1, 1)
    for nmeas, ncon in [(0, 1), (3, 1), (1, (2, 2))]:
        with pytest.raises(mlti.ShapeError, match="must count"):
            mlti.hinfsyn(INTEGRATOR, nmeas, ncon)
    with pytest.raises(TypeError, match="nmeas"):
        mlti.hinfsyn(INTEGRATOR, None, 1)
    for gamma in (0, -1, np.nan):
        with pytest.raises(ValueError, match="gamma"):
            mlti.hinfsyn(INTEGRATOR, 1, 1, gamma=gamma)
    with pytest.raises(mlti.TooLargeError), mlti.options(max_bytes=20_000):
        mlti.mixsyn(mlti.ss(-np.eye(45), np.ones((45, 1)), np.ones((1, 45))), LAG, 1)


def test_tensor_signals_keep_their_labels():
    zones = {"row": ["a", "b"], "column": 2}
    g = mlti.ss(mlti.kron_sum(-np.eye(2), np.diag([0.0, -2])), 1, 1, inputs=zones, outputs=zones)
    for K in (mlti.mixsyn(g, LAG, 0.1).K, mlti.hinfsyn(mlti.augw(g, LAG, 0.1), (2, 2), 4).K):
        response = mlti.step_response(K, [0, 1]).outputs
        assert response.dims == ("row", "column", "row_in", "column_in", "time")
        assert list(response.row.values) == ["a", "b"]
        assert mlti.is_stable(mlti.feedback(g * K))


@pytest.mark.parametrize(("dt", "unit"), [(0, 1e6), (0.1, 1e-6)])
def test_a_large_plant_gets_a_small_controller_that_is_as_good(dt, unit, request):
    def augmented():
        parts = mlti.ss(-30 * np.eye(2), 30, 1 / unit), block((6, 5, 4), (0.5, 0.0, 0.0), 3.2)
        *parts, w1 = (mlti.c2d(G, dt) if dt else G for G in (*parts, mlti.ss(-0.01, 1, 0.5)))
        return mlti.augw(mlti.series(*parts), w1, 0.1 / unit)

    P = augmented()
    assert not mlti.is_stable(P)
    expected, cost = mlti.hinfsyn(P, 2, 2).gamma, h2_cost(P, mlti.h2syn(P, 2, 2))
    request.getfixturevalue("structured")
    P = augmented()
    K, CL, gamma, _ = mlti.hinfsyn(P, 2, 2)
    assert K.nstates < 30 < 120 < CL.nstates
    assert gamma == pytest.approx(expected, 0.01)
    assert gamma == pytest.approx(mlti.hinfnorm(mlti.ss(*matrices(CL), dt)).peak, 1e-7)
    assert h2_cost(P, mlti.h2syn(P, 2, 2)) == pytest.approx(cost, 0.01)


def test_an_actuator_that_settles_within_one_sample():
    assert not disagreements(Case("downstream-actuator-sampled", "reordered", "hinfsyn", "dense"))


@pytest.mark.parametrize("unit", [1, 0.3, 7e5])
def test_a_best_loop_that_is_ill_posed(unit):
    P = mlti.ss(-1, [[1, unit]], [[1], [1]], [[2, unit], [1, 0.5 * unit]])
    with pytest.raises(mlti.NoSolutionError, match="ill-posed.*D22"):
        mlti.h2syn(P, 1, 1)
    # D22 does not change which levels can be approached.
    P = mlti.ss(-1, [[1, 0, unit]], [[1], [1], [1]], [[0, 0, 0], [0, 2, unit], [0, 1, 0.5 * unit]])
    without = mlti.ss(P.A, P.B, P.C, P.D.unfold() * [[1, 1, 1], [1, 1, 1], [1, 1, 0]])
    assert mlti.hinfsyn(P, 1, 1).gamma == pytest.approx(mlti.hinfsyn(without, 1, 1).gamma, 0.01)


def test_bad_counts_and_empty_weights_are_named():
    for counts, name in (((-1, 1), "nmeas"), ((1, 0.5), "ncon"), (({}, 1), "nmeas")):
        with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
            mlti.hinfsyn(INTEGRATOR, *counts)
    for empty in ([], np.zeros((0, 0)), np.zeros((0, 1))):
        with pytest.raises(ValueError, match="w1 is empty.*None"):
            mlti.mixsyn(mlti.tf(1, [1, 2, 1]), empty, 0.1)


@pytest.mark.parametrize("factor", [1, 0.9, 1.1])
def test_a_guessed_level_is_used_only_if_the_plant_bears_it_out(factor, monkeypatch):
    g, weight = cantilever(6), (s / 2 + 3) / (s + 0.03)
    expected = mlti.mixsyn(g, weight, 0.01).gamma
    guess, guesses = levels._guess, []

    def spoilt(plant):
        guesses.append(guess(plant))
        return factor * guesses[-1]

    monkeypatch.setattr(levels, "_GUESS_FROM", 10)
    monkeypatch.setattr(levels, "_SHARE", 2.2)
    monkeypatch.setattr(levels, "_guess", spoilt)
    K, _, (gamma, _) = mlti.mixsyn(g, weight, 0.01)
    assert guesses == [pytest.approx(expected / 1.008, 0.005)]
    assert gamma == pytest.approx(expected, 0.005)
    assert K.nstates == g.nstates + 1


def test_the_peak_of_a_stiff_loop_is_that_of_direct_solves():
    _, loop, (gamma, _) = mlti.mixsyn(cantilever(13), (s / 2 + 3) / (s + 0.03), 0.01)
    A, B, C, D = matrices(loop)
    omega = np.append(np.geomspace(1e-3, 1e4, 100), mlti.hinfnorm(loop).frequency)
    gains = [np.linalg.norm(D + C @ np.linalg.solve(1j * w * np.eye(106) - A, B), 2) for w in omega]
    assert gamma == pytest.approx(max(gains), 1e-8)
