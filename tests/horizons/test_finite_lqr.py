"""`finite_lqr` against closed forms, plain recursions and integrators, and `lqr`."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson, solve_ivp

import mltisys as mlti
from tests.helpers import assert_close, draw, flat, matrices, system
from tests.models import line, spot


def recursion(A, B, Q, R, N, S, steps):
    """The costs and the gains of the difference equation, from the first sample on."""
    costs, gains = [S], []
    for _ in range(steps):
        gains.insert(0, np.linalg.solve(R + B.conj().T @ S @ B, B.conj().T @ S @ A + N.conj().T))
        S = Q + A.conj().T @ S @ A - (A.conj().T @ S @ B + N) @ gains[0]
        costs.insert(0, S)
    return costs, gains


def integrated(A, B, Q, R, N, S, duration):
    def gain(S):
        return np.linalg.solve(R, B.conj().T @ S + N.conj().T)

    def slope(_, entries):
        S = entries.reshape(A.shape)
        return (A.conj().T @ S + S @ A - gain(S).conj().T @ R @ gain(S) + Q).ravel()

    start = S.astype(np.result_type(A, S)).ravel()
    run = solve_ivp(slope, [0, duration], start, "DOP853", rtol=1e-12, atol=1e-14 * abs(Q).max())
    return (S := run.y[:, -1].reshape(A.shape)), gain(S)


def weights(rng, n, m, is_complex):
    root, last = (draw(rng, size, size, is_complex=is_complex) for size in (n + m, n))
    joint = root @ root.conj().T + 0.1 * np.eye(n + m)
    return joint[:n, :n], joint[n:, n:], joint[:n, n:], last @ last.conj().T


def scalar_solution(a, b, q, f, left):
    """For R = 1, written so that nothing cancels if a is large and negative."""
    root = np.sqrt(a**2 + b**2 * q)
    tanh = np.tanh(root * left) / root
    return (f + (q + a * f) * tanh) / (1 + (b**2 * f - a) * tanh)


@pytest.mark.parametrize("left", [1e-9, 1e-4, 0.37, 5.0, 300.0])
def test_modes_of_any_speed_and_sign_follow_their_closed_form(left):
    a, b = np.array([-1e9, -1e3, -1e-2, 0, 2]), np.array([1, 3, 1e-2, 1, 0.5])
    q, f = np.array([1, 2, 3, 4, 5.0]), np.array([0, 1e-3, 1, 1e6, 0])
    turn = np.eye(5)[[3, 0, 4, 1, 2]]
    A, B, Q, Qf = (turn @ np.diag(own) @ turn.T for own in (a, b, q, f))
    design = mlti.finite_lqr(mlti.ss(A, B, 1), [-300, 0], Q, 1, Qf)
    S = turn.T @ design.S(-left).unfold() @ turn
    np.testing.assert_allclose(np.diagonal(S), scalar_solution(a, b, q, f, left), rtol=1e-9)


def test_a_final_weight_alone_gives_the_closed_form_even_where_the_plant_grows_for_long():
    for a, left in ((3.0, 400.0), (3.0, 0.5), (-2.0, 20.0)):
        expected = 1 / (np.exp(-2 * a * left) / 7 - np.expm1(-2 * a * left) / (2 * a))
        found = mlti.finite_lqr(mlti.ss(a, 1, 1), left, 0, 1, 7).S(0).unfold()
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_mode_that_no_input_reaches_may_grow_until_the_cost_overflows():
    plant = mlti.ss(np.diag([1.0, -1]), [[0], [1]], 1)
    assert_close(mlti.finite_lqr(plant, 3, 1, 1).S(0).unfold()[0, 0], np.expm1(6) / 2)
    with pytest.raises(OverflowError, match="shorten the horizon"):
        mlti.finite_lqr(plant, 1000, 1, 1)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_random_plants_with_cross_terms_match_the_plain_equation_in_any_units(
    seed, discrete, is_complex
):
    rng = np.random.default_rng(seed)
    sys = system(rng, dt=0.5 * discrete, is_complex=is_complex, margin=-0.2)
    A, B, _, _ = matrices(sys)
    Q, R, N, Qf = weights(rng, *B.shape, is_complex)
    if discrete:
        S, K = (own[1] for own in recursion(A, B, Q, R, N, Qf, 6))
    else:
        S, K = integrated(A, B, Q, R, N, Qf, 2.5)
    x, u = (10 ** rng.uniform(-6, 6, size) for size in B.shape)
    other = mlti.ss(A * x / x[:, None], B * u / x[:, None], 1, dt=sys.dt)
    Q, R, N, Qf = Q * np.outer(x, x), R * np.outer(u, u), N * np.outer(x, u), Qf * np.outer(x, x)
    design = mlti.finite_lqr(other, np.arange(1, 4.1, 0.5), Q, R, Qf, N)
    assert_close(design.S(1.5).unfold() / np.outer(x, x), S, 1e-8)
    assert_close(design.K(1.5).unfold() * u[:, None] / x, K, 1e-8)


def test_sampled_inputs_may_be_free():
    design = mlti.finite_lqr(mlti.ss(2, 1, 1, dt=True), range(4), 1, 0)
    assert [design.K(t).unfold().item() for t in (0, 1, 1.5, 2, 3)] == pytest.approx(
        [2, 2, 2, 0, 0]
    )


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_long_horizon_tends_to_lqr(rng, dt):
    sys = system(rng, dt=dt, margin=-0.3)
    Q, R, N, Qf = weights(rng, sys.nstates, sys.ninputs, False)
    design, steady = mlti.finite_lqr(sys, [0, 1e5], Q, R, Qf, N), mlti.lqr(sys, Q, R, N)
    assert_close(design.K(0), steady.K, 1e-9)
    assert_close(design.S(17), steady.S, 1e-9)
    assert_close(design.S(1e5), Qf)


def plate(sizes, velocity=0.0, growth=0.0):
    A = mlti.kron_sum(line(sizes[0], velocity), line(sizes[1])) + growth * mlti.eye(sizes)
    B = mlti.from_columns([spot(sizes, centre) for centre in ((0.3, 0.4), (0.7, 0.6))])
    C = mlti.from_rows([spot(sizes, centre) for centre in ((0.5, 0.3), (0.6, 0.7))])
    return mlti.ss(A, B, C / np.prod(sizes), states=["x", "y"], name="plate")


def state_weight(kind, sys):
    mask = mlti.diag(spot(sys.state_shape, (0.5, 0.5)) > 0.2)
    weights = {"outputs": sys.C.H @ sys.C * 1e4, "identity": 0.1, "mask": mask, "none": 0}
    return weights.get(kind, mlti.diag(0.1 + spot(sys.state_shape, (0.5, 0.5))))


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize(
    ("Q", "Qf", "shape"),
    [
        ("outputs", "outputs", {"growth": 1.5}),
        ("identity", "identity", {"velocity": 0.5}),
        ("mask", "none", {"growth": 1.5}),
        ("outputs", "varying", {"velocity": 0.5, "growth": 3.0}),
    ],
)
def test_a_reduction_gives_the_gain_and_the_cost_of_the_whole_plant(Q, Qf, shape, dt):
    sys = plate((17, 13), **shape)
    sys = mlti.c2d(sys, dt) if dt else sys
    Q, Qf = state_weight(Q, sys), state_weight(Qf, sys)
    design = pickle.loads(pickle.dumps(mlti.finite_lqr(sys, [0, 1], Q, 0.1, Qf)))
    assert design.method != "dense"
    (A, B, _, _), unit = matrices(sys), mlti.eye((17, 13))
    data = A, B, (Q * unit if np.isscalar(Q) else Q).unfold(), 0.1 * np.eye(2), 0 * B
    final, X = (Qf * unit if np.isscalar(Qf) else Qf).unfold(), spot((17, 13), (0.2, 0.8))
    for t in (0.5, 0.95):
        if dt:
            S, K = (own[0] for own in recursion(*data, final, round((1 - t) / dt)))
        else:
            S, K = integrated(*data, final, 1 - t)
        assert_close(design.K(t), K, 1e-7)
    assert_close(flat(design.S(t) @ X), S @ flat(X), 1e-7)


@pytest.mark.parametrize(("growth", "Q"), [(0, "outputs"), (1.5, "outputs"), (1.5, "identity")])
def test_a_stiff_plate_of_100_by_100_needs_no_unfolding(growth, Q):
    sys, X0 = plate((100, 100), growth=growth), spot((100, 100), (0.4, 0.5))
    Q, t = state_weight(Q, sys), np.linspace(0, 1, 801) ** 2
    with mlti.options(max_bytes=2**26):
        assert_close(mlti.finite_lqr(sys, 200, Q, 1).K(0), mlti.lqr(sys, Q, 1).K, 1e-7)
        design = mlti.finite_lqr(sys, t, Q, 1, Qf=Q)
        run = mlti.simulate(sys, t, X0, controller=design)
        promised = np.vdot(X0, design.S(0) @ X0)
    X, U = flat(run.x, len(t)), run.u
    paid = np.einsum("it,it->t", X, Q * X if np.isscalar(Q) else Q._apply(X))
    assert simpson(paid + (U**2).sum(axis=0), x=t) + paid[-1] == pytest.approx(promised, rel=1e-7)


def test_a_plate_that_one_input_drives_in_one_mode_follows_the_scalar_closed_form():
    wave = np.sin(np.pi * np.arange(1, 101) / 101)
    mode, rate = np.outer(wave, wave) / (wave @ wave), wave @ line(100) @ wave / (wave @ wave)
    A = mlti.kron_sum(line(100), line(100)) + 2 * mlti.eye((100, 100))
    with mlti.options(max_bytes=2**26):
        design = mlti.finite_lqr(mlti.ss(A, mlti.from_columns([mode]), 1), 3, 2, 1, 5)
        for t in (0, 2.9):
            expected = scalar_solution(2 * rate + 2, 1, 2, 5, 3 - t) * flat(mode)
            assert_close(design.K(t).unfold()[0], expected, 1e-9)


@pytest.mark.parametrize("is_plant_sampled", [True, False])
def test_simulate_applies_the_sampled_gains_with_a_reference_and_limits(rng, is_plant_sampled):
    sys, t = system(rng, margin=-0.1), 2 + 0.25 * np.arange(9)
    sampled, wanted = mlti.c2d(sys, 0.25), rng.standard_normal(sys.state_shape)
    design, (A, B, _, _) = mlti.finite_lqr(sampled, t, 1, 1, 3), matrices(sampled)
    plant = sampled if is_plant_sampled else sys
    run = mlti.simulate(plant, t, 1, controller=design, reference=wanted, limits=(-0.4, None))
    x = np.ones(sys.nstates)
    for k, time in enumerate(t):
        u = np.maximum(design.K(time).unfold() @ (flat(wanted) - x), -0.4)
        np.testing.assert_allclose(flat(run.u[..., k]), u, atol=1e-10)
        x = A @ x + B @ u
    assert run.u.min() == -0.4


def test_bad_arguments_are_named():
    plant = mlti.ss(0, 1, 1)
    design = mlti.finite_lqr(plant, [1, 2], 1, 1)
    for call, message in (
        (lambda: design.K(2.1), "t must lie within the horizon.* 1 to 2"),
        (lambda: mlti.simulate(plant, [1, 3], controller=design), "timepts must lie within"),
        (lambda: mlti.finite_lqr(plant, [1], 1, 1), "at least two"),
        (lambda: mlti.finite_lqr(plant, 1, 1, 0), "R must be positive definite"),
        (lambda: mlti.finite_lqr(plant, 1, 1, 1, -1), "Qf must be positive semi"),
        (lambda: mlti.finite_lqr(plant, 1, 1, 1, N=2), r"N.H, R\]\] must be positive semi"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
