"""Large plants with any weight, in discrete time, and under the robust tests."""

import pickle

import numpy as np
import pytest
from scipy import signal, sparse
from scipy.integrate import simpson

import mltisys as mlti
from tests.helpers import assert_close, both_clocks, both_fields, draw, flat, matrices, transfer
from tests.models import CONVECTIVE, block, line, spot

pytestmark = pytest.mark.usefixtures("structured")
SIZES = (6, 5, 4)


def dense(sys):
    return mlti.ss(*matrices(sys), sys.dt, states=sys.state_shape)


def plant(dt=0, is_complex=False, growth=0.0, store=lambda A: A):
    sys = block(SIZES, (0.3, 0.2, 0), growth)
    A = sys.A * (1 + 0.3j) if is_complex else sys.A
    sys = mlti.ss(store(A), sys.B, sys.C)
    return mlti.c2d(sys, dt) if dt else sys


def as_sparse(A):
    return mlti.fold(sparse.csr_array(A.unfold()), SIZES, SIZES)


WEIGHTS = {
    "identity": lambda sys: 1,
    "mask": lambda sys: mlti.diag(spot(SIZES, (0.5, 0.5, 0.5)) > 0.01),
    "output and a little": lambda sys: sys.C.H @ sys.C + 1e-6 * mlti.eye(SIZES),
    "stiffness": lambda sys: -mlti.kron_sum(*map(line, SIZES)),
}


@both_clocks
@both_fields
@pytest.mark.parametrize("weight", WEIGHTS)
def test_any_weight_gives_the_dense_gain_and_cost(weight, is_complex, dt, rng):
    sys, X0 = plant(dt, is_complex, growth=2.5), draw(rng, *SIZES)
    Q = WEIGHTS[weight](sys)
    result, expected = mlti.lqr(sys, Q, 0.3, method="projection"), mlti.lqr(dense(sys), Q, 0.3)
    assert result.K.dtype == sys.dtype
    assert_close(result.K, expected.K, 1e-7)
    assert_close(result.S @ X0, expected.S @ X0, 1e-7)
    assert_close((2j * result.S).T @ X0, (2j * expected.S).T @ X0, 1e-7)
    assert_close(result.S, expected.S, 1e-7)
    levels = sys._region.excess
    assert levels(result.poles).max() == pytest.approx(levels(expected.poles).max(), rel=1e-6)


def test_the_papers_equation_takes_a_low_rank_G_with_any_K(rng):
    sys, X0 = plant(growth=2.5), rng.random(SIZES)
    result, expected = (mlti.arte(s.A, sys.B @ sys.B.H, 1) for s in (sys, dense(sys)))
    assert result.method == "projection"
    assert_close(result.E @ X0, expected.E @ X0, 1e-7)


@both_clocks
def test_noise_everywhere_gives_the_dense_controller(dt):
    sys = plant(dt, growth=2.5)
    ours, expected = (mlti.lqg(s, 1, 1, 1, 0.1, G=1) for s in (sys, dense(sys)))
    assert_close(ours(0.3 + 1j), expected(0.3 + 1j), 1e-7)


@both_clocks
def test_faults_of_the_problem_are_named(dt):
    sys = block(7, growth=3.2)
    with pytest.raises(mlti.NoSolutionError, match="not stabilizable"):
        mlti.lqr(mlti.c2d(sys, dt) if dt else sys, 1, 1)
    sys = mlti.series(mlti.series([[1], [0]], plant(), [[1, 0]]), mlti.ss(0, 1, 1))
    unweighted = mlti.diag(np.arange(121) < 120)
    with pytest.raises(mlti.NoSolutionError, match="unobserved"):
        mlti.lqr(mlti.c2d(sys, dt) if dt else sys, unweighted, 1)
    with pytest.warns(mlti.MLTIWarning, match="indefinite"):
        mlti.lqr(plant(dt), mlti.diag(0.5 - spot(SIZES, (0.6, 0.5, 0.4))), 1e3)


def test_a_hopeless_projection_gives_up_early(rng):
    skew = 30 * (np.eye(40, k=1) - np.eye(40, k=-1))
    A = mlti.kron_sum(skew, 0.7 * skew - 1e-3 * np.eye(40))
    with pytest.raises(mlti.ConvergenceError, match="lightly damped") as caught:
        mlti.lqr(A, rng.random((1600, 1)), 1, 1)
    assert len(caught.value.history) < 60


@pytest.mark.parametrize("store", [lambda A: A, as_sparse], ids=["factors", "sparse"])
@pytest.mark.parametrize(
    ("method", "alpha"),
    [(m, None) for m in ("zoh", "foh", "impulse", "bilinear", "euler", "backward_diff")]
    + [("gbt", 0.3)],
)
def test_sampling_agrees_with_scipy_and_keeps_the_structure(method, alpha, store, tmp_path):
    sys = plant(store=store)
    expected = signal.cont2discrete(tuple(matrices(sys)), 0.05, method, alpha)[:4]
    sampled = mlti.c2d(sys, 0.05, method, alpha)
    assert "dense" not in repr(sampled.A)
    if method == "zoh" and store is not as_sparse:
        assert "rank one" in repr(sampled.A)
    mlti.save(sampled, tmp_path / "sampled.nc")
    copies = mlti.load(tmp_path / "sampled.nc"), pickle.loads(pickle.dumps(sampled))
    for ours in (sampled, *copies, mlti.c2d(dense(sys), 0.05, method, alpha)):
        for matrix, wanted in zip(matrices(ours), expected):
            assert_close(matrix, wanted, 1e-10)
        for z in (1, 1.01j, -2.5, 0.9 + 0.2j):
            assert_close(ours(z), transfer(ours, z), 1e-9)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize("period", [1e-4, 0.5])
def test_a_sampled_sparse_plant_is_analysed_and_regulated(method, period):
    sys = mlti.c2d(plant(store=as_sparse), period, method)
    twin = dense(sys)
    assert mlti.is_stable(sys)
    assert_close(mlti.dlqr(sys, 1, 1).K, mlti.dlqr(twin, 1, 1).K, 1e-7)
    assert_close(mlti.gram(sys, "c"), mlti.gram(twin, "c"), 1e-7)
    assert_close(mlti.hsvd(sys)[:5], mlti.hsvd(twin)[:5], 1e-7)
    assert mlti.norm(sys) == pytest.approx(mlti.norm(twin), rel=1e-7)
    assert not mlti.is_stable(mlti.c2d(plant(growth=2.5, store=as_sparse), period, method))


def test_sampling_checks_its_options():
    sys = mlti.ss(-1, 1, 1, 1)
    for arguments in (("gbt",), ("zoh", 0.5), ("gbt", 2), ("impulse",)):
        with pytest.raises(ValueError, match=r"alpha|feedthrough"):
            mlti.c2d(sys, 0.1, *arguments)


@both_clocks
@both_fields
def test_a_lyapunov_equation_of_full_rank_is_solved_on_demand(dt, is_complex, rng, tmp_path):
    sys, X0, solve = plant(dt, is_complex), draw(rng, *SIZES), mlti.dlyap if dt else mlti.lyap
    Q = mlti.diag(draw(rng, *SIZES))
    X, expected = solve(sys.A, Q), solve(dense(sys).A, Q)
    mlti.save(X, tmp_path / "X.nc")
    assert "on demand" in repr(X)
    assert_close(mlti.load(tmp_path / "X.nc") @ X0, expected @ X0, 1e-7)
    assert_close(X.H @ X0, expected.H @ X0, 1e-7)
    assert not (X @ np.zeros(SIZES)).any()


def test_the_discrete_closed_form_agrees_with_the_dense_solver():
    A = mlti.c2d(block(SIZES), 0.1).A
    X = mlti.dlyap(A, 2)
    assert "modal" in repr(X)
    assert_close(X, mlti.dlyap(mlti.paired(np.asarray(A)), 2))


@both_fields
def test_a_sylvester_equation_may_have_one_large_coefficient(is_complex, rng):
    A, B = plant().A, draw(rng, 5, 5, is_complex=is_complex)
    K = mlti.fold(rng.random((120, 5)), SIZES, 5)
    X = mlti.sylvester(A, B, K)
    assert_close(A @ X + X @ B, K)
    assert_close(mlti.sylvester(B.T, A.T, K.T), X.T)
    with pytest.raises(mlti.NoSolutionError):
        mlti.sylvester(A, -mlti.linalg.eigvals(A).max() * np.eye(5), K)


@both_clocks
@pytest.mark.parametrize("strength", [1, 1e-4])
def test_the_peak_gain_finds_a_sharp_resonance_behind_a_plate(dt, strength):
    plate = mlti.series([[1], [0]], block(SIZES), [[1, 0]])
    w = 6.0
    resonance = mlti.ss([[0, w], [-w, -2e-3 * w]], [[0], [w]], [[strength, 0]], 1 - strength)
    sys = mlti.series(plate, resonance)
    sys = mlti.c2d(sys, dt, "tustin") if dt else sys
    found, expected = mlti.hinfnorm(sys), mlti.hinfnorm(dense(sys))
    assert abs(found.peak - expected.peak) <= found.error + expected.error < 1e-7 * found.peak
    assert (found.frequency > 5) == (strength == 1)
    assert pickle.loads(pickle.dumps(found)).error == found.error


@both_clocks
@both_fields
@pytest.mark.parametrize("wide", ["neither", "outputs", "inputs"])
def test_the_robust_tests_agree_with_the_dense_ones(dt, is_complex, wide, rng):
    sys = plant(dt, is_complex)
    ports = {"outputs": (sys.B, 1, 0), "inputs": (1, sys.C, 0)}
    sys = mlti.ss(sys.A, *ports.get(wide, (sys.B, sys.C, 0.01 * rng.random((2, 2)))), dt)
    twin, X0 = dense(sys), rng.random(SIZES)
    peak = mlti.hinfnorm(twin).peak
    verdict, expected = (mlti.bounded_real(s, 1.2 * peak) for s in (sys, twin))
    assert verdict and verdict.norm == pytest.approx(peak, rel=1e-8)
    assert_close(verdict.certificate @ X0, expected.certificate @ X0, 1e-7)
    assert_close(verdict.hamiltonian, expected.hamiltonian, 1e-9)
    assert not mlti.bounded_real(sys, 0.999 * peak)
    close = mlti.bounded_real(sys, verdict.norm * (1 + 1e-11))
    assert not close and "too close to call" in close.reason
    assert "too close to call" in mlti.small_gain(sys * ((1 - 1e-11) / verdict.norm)).reason


@both_clocks
def test_the_destabilizer_of_a_large_resonant_plant_is_small_and_marginal(dt):
    sys = mlti.series(mlti.ss([[0, 3], [-3, -0.1]], [[0], [3]], np.eye(2)), plant())
    sys = mlti.ss(sys.A, sys.B, 1)
    sys = mlti.c2d(sys, dt, "tustin") if dt else sys
    delta = mlti.small_gain(sys).destabilizer
    assert delta.nstates <= 4 and delta.dtype == float
    poles = mlti.feedback(dense(sys), delta, sign=1).poles(1)
    assert abs(sys._region.excess(poles)[0]) < 1e-7


def test_the_peak_gain_of_an_unstable_plant_is_that_over_frequency():
    sys = plant(growth=2.5)
    assert mlti.hinfnorm(sys).peak == np.inf
    assert mlti.linfnorm(sys).peak == pytest.approx(mlti.linfnorm(dense(sys)).peak, rel=1e-8)
    assert mlti.linfnorm(mlti.series(sys, mlti.ss(np.zeros((2, 2)), 1, 1))).peak == np.inf


@both_clocks
@pytest.mark.parametrize("method", ["truncate", "matchdc"])
@pytest.mark.parametrize("store", [lambda sys: sys, dense], ids=["large", "dense"])
def test_the_maps_of_a_reduction_lift_and_restrict_the_state(dt, method, store):
    full = plant(dt, growth=2.5)
    sys = store(mlti.ss(full.A, full.B, 1, 0, dt))
    small, lift, restrict = mlti.balred(sys, 7, method, maps=True)
    assert_close(restrict @ lift, np.eye(7), 1e-9)
    assert_close(small.C, lift, 1e-9)
    bound, s = 2 * mlti.hsvd(sys)[7:].sum(), np.exp(0.3j) if dt else 3j
    assert np.linalg.norm(small(s).unfold() - transfer(sys, s), 2) <= bound
    if method == "matchdc":
        assert_close(small(bool(dt)), transfer(sys, bool(dt)), 1e-10)
    else:
        assert_close(flat(restrict @ (sys.B @ [1, 2])), small.B @ [1, 2], 1e-9)


def test_a_convective_plant_is_regulated_without_room_for_its_unfolding(monkeypatch):
    monkeypatch.undo()
    sys = block((11, 10, 10), CONVECTIVE)
    with mlti.options(max_bytes=8e6):
        result = mlti.lqr(sys, 1, 1)
        X0, t = spot(sys.state_shape, (0.4, 0.5, 0.5)), 5 * np.linspace(0, 1, 401) ** 2
        predicted = mlti.linalg.inner(X0, result.S @ X0)
        run = mlti.simulate(sys, t, X0, controller=result.K)
    power = (run.states**2).values.sum((0, 1, 2)) + (run.inputs**2).values.sum(0)
    assert simpson(power, x=t) == pytest.approx(predicted, rel=1e-6)
