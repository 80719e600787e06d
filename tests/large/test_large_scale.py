"""The methods for large systems, checked against the dense ones on small systems."""

import io
import sys as interpreter

import numpy as np
import pytest
from scipy import linalg, sparse

import mltisys as mlti
from mltisys import _progress
from tests.catalogue import FORMS, build
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_fields,
    draw,
    flat,
    matrices,
    tensor,
    unitary,
)
from tests.models import CONVECTIVE, DIFFUSIVE, block, line

SHAPE = (4, 5, 2)
pytestmark = pytest.mark.usefixtures("structured")


def plant(form, is_complex, stable, rng):
    """A system in the given form whose least stable pole is at -0.5 or 0.02, and its dense twin."""
    A, M = build(form, rng, is_complex, SHAPE)
    edge = np.linalg.eigvals(M).real.max() + (0.5 if stable else -0.02)
    B, C = tensor(rng, SHAPE, (3,), is_complex) / 4, tensor(rng, (2, 2), SHAPE, is_complex) / 4
    sys = mlti.ss(A - edge * mlti.eye(SHAPE), B, C)
    return sys, dense_twin(sys)


def dense_twin(sys):
    return mlti.ss(*matrices(sys), sys.dt, states=sys.state_shape, outputs=sys.output_shape)


# Shifted to instability, these have one eigenvalue many times over, which few inputs cannot move.
DEGENERATE = ("identity", "low rank", "defective kron sum", "modal")
plants = pytest.mark.parametrize(
    ("form", "stable"),
    [(f, s) for f in FORMS[1:] for s in (True, False) if s or f not in DEGENERATE],
)


@plants
@both_fields
def test_design_agrees_with_the_dense_path(form, stable, is_complex, rng):
    sys, twin = plant(form, is_complex, stable, rng)
    verdict = mlti.is_stable(sys)
    assert verdict == stable and mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
    if not stable:
        assert_same_set(verdict.eigenvalues, mlti.is_stable(twin).eigenvalues)
    result, expected = mlti.lqr(sys, sys.C.H @ sys.C, 0.5), mlti.lqr(twin, sys.C.H @ sys.C, 0.5)
    assert (result.method, expected.method) == ("lowrank", "doubling")
    assert result.S.dtype == result.K.dtype == sys.dtype
    assert_close(result.K, expected.K, 1e-7)
    assert_close(result.S, expected.S, 1e-7)
    assert_close(mlti.lqe(sys, 1, 2).L, mlti.lqe(twin, 1, 2).L, 1e-7)
    assert_close(mlti.balred(sys, tol=1e-3)(1j), mlti.balred(twin, tol=1e-3)(1j), 1e-6)


@plants
@both_fields
def test_analysis_and_simulation_agree_with_the_dense_path(form, stable, is_complex, rng):
    sys, twin = plant(form, is_complex, stable, rng)
    omega, t = [0, 0.7, -3], np.array([1, 1.01, 1.5, 2, 4])
    assert_close(
        mlti.frequency_response(sys, omega).complex,
        mlti.frequency_response(twin, omega).complex,
        1e-9,
    )
    assert mlti.norm(sys) == pytest.approx(mlti.norm(twin), rel=1e-8)
    if stable:
        assert_close(mlti.gram(sys, "o"), mlti.gram(twin, "o"), 1e-9)
    X0, U = draw(rng, *SHAPE, is_complex=is_complex), rng.standard_normal((3, 5))
    K = tensor(rng, (3,), SHAPE, is_complex) / 9
    for run in (
        lambda s: mlti.initial_response(s, t, X0),
        lambda s: mlti.forced_response(s, t, U, X0),
        lambda s: mlti.step_response(s, t),
        lambda s: mlti.impulse_response(s, t),
        lambda s: mlti.simulate(s, t, X0, controller=K),
    ):
        ours, expected = run(sys), run(twin)
        for name in ("outputs", "states", "inputs", "final_state"):
            assert_close(getattr(ours, name), getattr(expected, name), 1e-7)


@pytest.mark.parametrize(
    ("velocity", "growth"), [(DIFFUSIVE, 0), (CONVECTIVE, 0), (DIFFUSIVE, 3.2)]
)
def test_a_stiff_closed_loop_agrees_with_the_dense_one(velocity, growth, rng):
    sys = block(7, velocity, growth, ports=4)
    result = mlti.lqr(sys, sys.C.H @ sys.C, 1)
    loop = mlti.state_feedback(sys, result.K)
    twin, t, X0 = dense_twin(loop), np.linspace(0, 5, 201), rng.random((7, 7, 7))
    assert mlti.is_stable(loop)
    assert 6 <= len(result.poles) < 12
    assert_same_set(result.poles.real, twin.poles(len(result.poles)).real, 1e-6)
    assert_close(
        mlti.initial_response(loop, t, X0).states, mlti.initial_response(twin, t, X0).states, 1e-8
    )
    wave = [
        mlti.forced_response(s, t[::20], lambda t: np.sin(t * np.arange(4))).outputs
        for s in (loop, twin)
    ]
    assert_close(*wave, 1e-7)
    assert_close(
        mlti.initial_response(loop, t[:9], X0, method="BDF").states,
        mlti.initial_response(twin, t[:9], X0).states,
        1e-6,
    )


def test_two_heaters_cannot_move_a_triple_unstable_mode():
    sys = block(20, growth=3.2)
    verdict = mlti.is_stabilizable(sys)
    assert not verdict and not mlti.is_detectable(sys)
    assert np.abs(sys.B.H @ verdict.witness).max() < 1e-10
    assert_close(sys.A.H @ verdict.witness, verdict.eigenvalues[0] * verdict.witness, 1e-9)
    with pytest.raises(mlti.NoSolutionError, match="not stabilizable"):
        mlti.lqr(sys, sys.C.H @ sys.C, 1)
    assert len(mlti.is_stable(mlti.state_feedback(sys, 1e-6 * sys.B.H)).eigenvalues) == 4


def test_an_insulated_plate_has_its_marginal_mode_moved_or_blamed(rng):
    def insulated(m):
        return line(m) - np.diag(line(m).sum(axis=1))

    A, field = mlti.kron_sum(insulated(9), insulated(7)), rng.random((9, 7))
    sys = mlti.ss(A, mlti.from_columns([field]), mlti.from_rows([field**2]))
    Q, blind = sys.C.H @ sys.C, mlti.from_rows([field - field.mean()])
    assert not mlti.is_stable(sys)
    assert_close(mlti.lqr(sys, Q, 1).K, mlti.lqr(dense_twin(sys), Q, 1).K, 1e-7)
    with pytest.raises(mlti.NoSolutionError, match="unobserved"):
        mlti.lqr(sys, blind.H @ blind, 1)


def test_an_oscillating_system_is_simulated_by_restarting(rng):
    skew = 30 * (np.eye(20, k=1) - np.eye(20, k=-1))
    sys = mlti.ss(
        mlti.kron_sum(skew, 0.7 * skew[:15, :15]), rng.random((300, 1)), rng.random((1, 300))
    )
    t, X0 = [0, 0.1, 2, 2.5], rng.random((20, 15))
    expected = mlti.forced_response(dense_twin(sys), t, [0, 1, 3, 2], X0)
    assert_close(mlti.forced_response(sys, t, [0, 1, 3, 2], X0).states, expected.states, 1e-7)


def test_a_cross_term_keeps_the_low_rank_path(rng):
    sys, twin = plant("kron sum", True, False, rng)
    D = tensor(rng, (2, 2), (3,))
    costs = sys.C.H @ sys.C, D.H @ D, sys.C.H @ D
    result = mlti.lqr(sys, *costs)
    assert result.method == "lowrank"
    assert_close(result.K, mlti.lqr(twin, *costs).K, 1e-7)


@both_fields
@pytest.mark.parametrize("build_A", [mlti.kron_sum, mlti.outer])
def test_distributed_control_has_a_closed_form(build_A, is_complex, rng):
    A = build_A(*(unitary(rng, m, is_complex) - 0.2 * np.eye(m) for m in SHAPE))
    b = 2 - 1j if is_complex else 2
    sys = mlti.ss(A, b, 1)
    K, S, poles = result = mlti.lqr(sys, 3, 0.5, 0.2)
    expected = mlti.lqr(dense_twin(sys), 3, 0.5, 0.2)
    assert result.method == "modal" and K.dtype == sys.dtype
    assert_close(K, expected.K)
    assert_close(S, expected.S)
    assert_same_set(poles, expected.poles)
    loop, X0 = mlti.state_feedback(sys, K), rng.random(SHAPE)
    assert "modal" in repr(loop)
    final = linalg.expm(loop.A.unfold()) @ flat(X0)
    assert_close(flat(mlti.simulate(sys, [0, 1], X0, controller=K).final_state), final)
    assert mlti.norm(loop) == pytest.approx(mlti.norm(dense_twin(loop)))
    U, t = rng.random((*SHAPE, 14)), np.arange(14) / 9
    twin = mlti.ss(*matrices(loop), states=SHAPE, inputs=SHAPE)
    assert_close(
        mlti.forced_response(loop, t, U).states, mlti.forced_response(twin, t, U).states, 1e-7
    )


def test_a_large_plant_runs_in_a_loop_with_a_small_controller(rng):
    sys = block((7, 6, 5), growth=2)
    integrator = mlti.ss(np.zeros((2, 2)), 1, 0.01, 0.02)
    for controller in (mlti.lqg(mlti.balred(sys, 6), 1, 1, 1, 1), integrator):
        loop, twin = mlti.feedback(sys, controller), mlti.feedback(dense_twin(sys), controller)
        assert "Kronecker sum" in repr(loop)
        assert bool(mlti.is_stable(loop)) == bool(mlti.is_stable(twin))
        responses = [mlti.frequency_response(s, [0, 1]).complex for s in (loop, twin)]
        assert_close(*responses, 1e-8)
        assert_close(
            mlti.step_response(loop, [0, 1, 2]).outputs,
            mlti.step_response(twin, [0, 1, 2]).outputs,
            1e-7,
        )


@pytest.mark.parametrize("form", ["rank one", "sparse", "kron sum + low rank"])
def test_discrete_verdicts_agree_with_the_dense_path(form, rng):
    A, M = build(form, rng, False, SHAPE)
    radius, B = np.abs(np.linalg.eigvals(M)).max(), tensor(rng, SHAPE, (2,), False)
    assert mlti.is_stable(A * (0.8 / radius), dt=1)
    verdict = mlti.is_stable(A * (1.02 / radius), dt=1)
    assert_same_set(verdict.eigenvalues, mlti.is_stable(M * (1.02 / radius), dt=1).eigenvalues)
    assert mlti.is_stabilizable(A * (1.02 / radius), B, dt=1)


def test_the_gain_has_the_reference_norm():
    sys = block(20)
    assert mlti.linalg.norm(mlti.lqr(sys, sys.C.H @ sys.C, 1).K) == pytest.approx(
        0.0723001, abs=1e-7
    )


def test_what_cannot_be_done_at_a_million_states_is_refused():
    sys, rough = block(100), np.random.default_rng(0).random((100, 100, 100))
    for call, remedy in (
        (lambda: mlti.lqr(sys.A, mlti.diag(1 + rough), 1, 1), "100 inputs"),
        (lambda: mlti.hinfnorm(mlti.ss(sys.A + 0.1 * sys.B @ sys.C, 1, 1)), "100 inputs"),
        (lambda: mlti.is_controllable(sys), "Stabilizability"),
        (sys.to_control, "balred"),
        (lambda: mlti.initial_response(sys, np.arange(1000), rough), "keep_states=False"),
    ):
        with pytest.raises(mlti.TooLargeError, match=remedy):
            call()


@pytest.mark.parametrize(
    ("setting", "terminal", "delay", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", False, 0, False),
        ("auto", True, 1e3, False),
        (False, True, 0, False),
        (True, False, 0, True),
    ],
)
def test_bars_show_only_for_long_work_that_is_watched(setting, terminal, delay, shown, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(interpreter, "stderr", stream := Stream())
    monkeypatch.setattr(_progress, "_DELAY", delay)
    with mlti.options(progress=setting):
        mlti.step_response(block(4), [0, 1])
    assert ("simulation" in stream.getvalue()) == shown


def plate(sizes=(13, 12)):
    return mlti.kron_sum(*(line(m, diffusivity=1) for m in sizes)), np.eye(np.prod(sizes))


def test_the_h2_norm_and_hankel_values_resolve_a_weak_coupling():
    A, units = plate()
    sys = mlti.ss(A - 300 * mlti.eye((13, 12)), units[0], units[-1])
    assert mlti.norm(sys) == pytest.approx(mlti.norm(dense_twin(sys)), rel=1e-4, abs=0)
    assert_close(mlti.hsvd(sys)[:2], mlti.hsvd(dense_twin(sys))[:2], 1e-4)


def test_a_weak_fast_resonance_is_resolved_in_the_output(rng):
    A, units = plate((23, 22))
    slow = mlti.ss(A / 50, *rng.standard_normal((2, len(units))) / 30)
    sys, t = (
        mlti.series(slow, mlti.ss([[0, 500], [-500, -0.01]], [0, 1], [1, 0])),
        np.linspace(0, 5, 11),
    )
    assert_close(
        mlti.step_response(sys, t).outputs, mlti.step_response(dense_twin(sys), t).outputs, 1e-5
    )


def test_the_leading_discrete_pole_is_found_on_the_negative_axis(rng):
    A, units = plate()
    sys = mlti.ss(-1.2 * mlti.linalg.expm(A / 200), *rng.standard_normal((2, len(units))), dt=0.1)
    loop = mlti.state_feedback(sys, sys.C / 1e3)
    assert loop.poles()[0] == pytest.approx(dense_twin(loop).poles(1)[0])


@pytest.mark.parametrize("store", [lambda A: A, lambda A: sparse.csr_array(A.unfold())])
def test_an_insulated_plate_has_an_infinite_dc_gain(store):
    A = mlti.kron_sum(*(line(m) - np.diag(line(m).sum(axis=1)) for m in (13, 12)))
    first, second = np.eye(156)[:2]
    assert mlti.dcgain(mlti.ss(store(0.37 * A), first, second)) == np.inf


@pytest.mark.parametrize("sizes", [(14, 12), (9, 10, 9)], ids=["sparse LU", "GMRES"])
def test_a_coefficient_may_vary_in_space(sizes, rng):
    field = rng.random(sizes)
    A = mlti.kron_sum(*map(line, sizes)) + mlti.diag(field)
    assert_close(mlti.diag(field) @ field, field**2)
    sys = mlti.ss(A, mlti.from_columns([field]), mlti.from_rows([field]))
    assert_close(sys(2j), dense_twin(sys)(2j))
    assert_close(
        mlti.lqr(sys, sys.C.H @ sys.C, 1).K, mlti.lqr(dense_twin(sys), sys.C.H @ sys.C, 1).K, 1e-7
    )


@pytest.mark.parametrize("store", ["cpd", "sparse"])
def test_low_rank_weights_are_found_in_other_forms(store, rng):
    sizes = (12, 11)
    A, factors = plate(sizes)[0], [np.eye(m)[[2, 5]] * rng.random(m) for m in sizes]
    C = mlti.outer(*factors)
    Q = C.H @ C if store == "cpd" else sparse.csr_array((C.H @ C).unfold())
    result, dense = (mlti.lqr(a, C.H, Q, 1e-3) for a in (A, mlti.paired(np.asarray(A))))
    assert result.method == "lowrank"
    assert_close(result.K, dense.K, 1e-7)


def test_the_closed_forms_name_the_modes_to_blame():
    A = mlti.kron_sum(np.diag([0, -1, -2, -3]), np.diag([0, -1, -5]))
    for call, words in (
        (lambda: mlti.lqr(A, 1, 0, 1), "at 0 .*unobserved"),
        (lambda: mlti.arte(A + mlti.eye((4, 3)), 0, 1), "at 1, 0, 0 .*not stabilizable"),
        (lambda: mlti.arte(A - mlti.eye((4, 3)), 1, -2), "outweighs the modes at -1"),
        (lambda: mlti.lyap(A, 1), "share the eigenvalue 0"),
        (lambda: mlti.lyap(A, mlti.diag(np.ones((4, 3)))), "share the eigenvalue 0"),
    ):
        with pytest.raises(mlti.NoSolutionError, match=words):
            call()


@pytest.mark.parametrize("store", [lambda A: A, lambda A: sparse.csr_array(A.unfold())])
def test_two_large_systems_with_many_channels_connect(store, rng):
    G, H = (
        mlti.ss(store(plate(sizes)[0] / 9), 2, 1, inputs=132, outputs=132)
        for sizes in ((12, 11), (11, 12))
    )
    g, h = dense_twin(G), dense_twin(H)
    for connect in (mlti.series, mlti.parallel, mlti.feedback, mlti.append):
        ours, expected = connect(G, H), connect(g, h)
        assert "dense" not in repr(ours)
        assert_close(ours.A.T, expected.A.T)
        U = rng.random(ours.input_shape)
        assert_close(
            *(mlti.forced_response(s, [0, 0.1, 1], U).outputs for s in (ours, expected)), 1e-7
        )
    assert_same_set((G + H).poles(3), (g + h).poles(len((G + H).poles(3))))


@pytest.mark.parametrize(
    "core",
    [[[0.1, 1], [0, 0.1]], [[0, 1], [0, 0]], [[0.1, 0], [0, 0.1]], [[0.1, 2], [-2, 0.1]]],
    ids=str,
)
def test_defective_and_repeated_modes_are_found_without_factors(core, rng):
    lines = [line(m, diffusivity=1) for m in (14, 13)]
    factored = mlti.kron_sum(*(d - np.linalg.eigvalsh(d)[-1] * np.eye(len(d)) for d in lines), core)
    sys = mlti.ss(sparse.csr_array(factored.unfold()), rng.random((364, 2)), rng.random((2, 364)))
    assert_same_set(mlti.is_stable(sys).eigenvalues, np.linalg.eigvals(core), 1e-5)
    assert_same_set(sys.poles()[:2], np.linalg.eigvals(core), 1e-5)
    Q = sys.C.H @ sys.C
    assert_close(mlti.lqr(sys, Q, 1).K, mlti.lqr(dense_twin(sys), Q, 1).K, 1e-6)
    if not core[0][0]:
        assert mlti.dcgain(mlti.ss(factored, np.ones(364), np.ones(364))) == np.inf


def test_a_sparse_cube_that_suits_neither_lu_nor_multigrid_is_refused():
    edge = sparse.csr_array(line(80))
    A = sparse.kronsum(sparse.kronsum(edge, edge), edge)
    with pytest.raises(mlti.TooLargeError, match="kron_sum"):
        mlti.ss(1j * A, np.ones(80**3), np.ones(80**3))(0)
