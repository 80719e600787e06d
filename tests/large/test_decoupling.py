"""Plants that fall into blocks, against closed forms and the dense solvers."""

import pickle
from functools import reduce

import numpy as np
import pytest
from scipy import linalg, sparse

import mltisys as mlti
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_clocks,
    both_fields,
    draw,
    flat,
    matrices,
    transfer,
)
from tests.invariance.grid import Case, disagreements
from tests.invariance.plants import PLANTS, RESONANT
from tests.models import coupling, image_model, membrane, platoon

pytestmark = pytest.mark.usefixtures("structured")

#: The couplings along the modes; a number is a mode of that size which stays in the blocks.
LAYOUTS = {
    "neumann": [("neumann", 7), 2],
    "block first": [3, ("periodic", 6)],
    "circulant": [("shift", 5), 2, ("neumann", 4)],
    "four modes": [("periodic", 4), 2, ("shift", 3), 2],
    "scalar blocks": [("periodic", 4), ("shift", 5)],
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)


def twin(sys):
    shapes = {"states": sys.state_shape, "inputs": sys.input_shape, "outputs": sys.output_shape}
    return mlti.ss(*matrices(sys), sys.dt, **shapes)


def polynomial(rng, layout, is_complex, rows=None, cols=None, terms=3):
    """A CPD whose long factors are polynomials in the couplings."""

    def factor(mode):
        if isinstance(mode, int):
            return draw(rng, rows or mode, cols or mode, is_complex=is_complex)
        kind, n = mode
        L = np.roll(np.eye(n), 1, axis=0) if kind == "shift" else coupling(n, kind) / 4
        c = draw(rng, 3, is_complex=is_complex) / 2
        return (1 + c[0]) * np.eye(n) + c[1] * L + c[2] * L @ L

    return mlti.cp([[factor(mode) for mode in LAYOUTS[layout]] for _ in range(terms)])


def distributed(rng, layout, is_complex, dt, stable=False):
    A = polynomial(rng, layout, is_complex)
    values = np.linalg.eigvals(A.unfold())
    A = A * ((0.9 if stable else 1.3) / np.abs(values).max())
    if not dt:
        edge = np.linalg.eigvals(A.unfold()).real.max()
        A = A - (edge + (0.1 if stable else -0.2)) * mlti.eye(A.row_shape)
    B, C = (polynomial(rng, layout, is_complex, terms=2, **{side: 1}) for side in ("cols", "rows"))
    return mlti.ss(A, B, C, 0, dt)


@layouts
@both_fields
@both_clocks
def test_distributed_design_is_the_dense_one_and_stays_in_blocks(layout, is_complex, dt, rng):
    sys = distributed(rng, layout, is_complex, dt)
    A = sys.A.unfold()
    assert_same_set(sys.poles(), np.linalg.eigvals(A))
    assert not mlti.is_stable(sys) and mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
    D = polynomial(rng, layout, is_complex, 1, 1, terms=1)
    costs = (
        sys.C.H @ sys.C + mlti.eye(sys.state_shape),
        D.H @ D + mlti.eye(D.col_shape),
        sys.C.H @ D,
    )
    result, expected = mlti.lqr(sys, *costs), mlti.lqr(twin(sys), *costs)
    assert result.method == "modal" and result.residual < 1e-12 and result.K.dtype == sys.dtype
    assert_close(result.K, expected.K, 1e-9)
    assert_close(result.S, expected.S, 1e-9)
    assert_same_set(result.poles, expected.poles, 1e-7)
    loop = mlti.state_feedback(sys, result.K)
    assert loop.A._form.startswith("modal") and "+" not in loop.A._form and mlti.is_stable(loop)
    controller = mlti.lqg(sys, 1, 2, 3, 4)
    assert "+" not in controller.A._form
    for ours, theirs in zip(matrices(controller), matrices(mlti.lqg(twin(sys), 1, 2, 3, 4))):
        assert_close(ours, theirs, 1e-8)


@layouts
@both_fields
@both_clocks
def test_norms_gramians_and_responses_come_from_the_blocks(layout, is_complex, dt, rng):
    sys = distributed(rng, layout, is_complex, dt, stable=True)
    other, t = twin(sys), 0.1 * np.array([0, 1, 2, 4, 9, 10, 30])
    assert mlti.norm(sys) == pytest.approx(mlti.norm(other), 1e-10)
    assert_close(mlti.gram(sys, "o"), mlti.gram(other, "o"))
    assert "modal" in repr(mlti.gram(sys, "c"))
    for D in (0, 3):
        system = mlti.ss(sys.A, sys.B, sys.C, D, dt)
        peak, omega = mlti.hinfnorm(system)
        assert peak == pytest.approx(mlti.hinfnorm(twin(system)).peak, 1e-9)
        if omega < np.inf:
            value = transfer(system, np.exp(1j * omega * dt) if dt else 1j * omega)
            assert np.linalg.norm(value, 2) == pytest.approx(peak, 1e-9)
    assert_close(sys(0.3 + 2j), transfer(sys, 0.3 + 2j))
    U, X0 = rng.random((*sys.input_shape, len(t))), rng.random(sys.state_shape)
    runs = [mlti.forced_response(system, t, U, X0) for system in (sys, other)]
    assert_close(runs[0].states, runs[1].states)
    assert_close(runs[0].outputs, runs[1].outputs)


@layouts
@both_fields
def test_connections_of_distributed_systems_are_right_and_stay_in_blocks(layout, is_complex, rng):
    sys = distributed(rng, layout, is_complex, 0)
    controller = mlti.lqg(sys, 1, 2, 3, 4)
    for connect in (mlti.series, mlti.parallel, mlti.feedback):
        joint, expected = connect(sys, controller), connect(twin(sys), twin(controller))
        for ours, theirs in zip(matrices(joint), matrices(expected)):
            assert_close(ours, theirs, 1e-9)
        assert joint.A._modal() is not None
    assert mlti.is_stable(joint)
    assert mlti.hinfnorm(joint).peak == pytest.approx(mlti.hinfnorm(expected).peak, 1e-7)


@both_fields
@pytest.mark.parametrize("method", ["zoh", "foh", "impulse", "tustin", "backward_diff", "euler"])
def test_sampling_keeps_the_blocks(method, is_complex, rng):
    sys = distributed(rng, "circulant", is_complex, 0)
    sampled, expected = (mlti.c2d(system, 0.3, method) for system in (sys, twin(sys)))
    for ours, theirs in zip(matrices(sampled), matrices(expected)):
        assert_close(ours, theirs)
    result = mlti.dlqr(sampled, 1, 1)
    assert result.method == "modal"
    assert_close(result.K, mlti.dlqr(expected, 1, 1).K, 1e-9)


def test_a_kronecker_sum_with_one_convective_mode_decouples_along_the_other():
    A = mlti.kron_sum(np.eye(9, k=-1) * 3 - coupling(9, "dirichlet"), -coupling(6, "neumann"))
    sys = mlti.ss(A, mlti.outer(np.eye(9, 1), np.eye(6)), mlti.outer(np.eye(9)[-1:], np.eye(6)))
    for system in (sys, mlti.c2d(sys, 0.1)):
        weight = mlti.diag(np.outer(np.arange(1, 10), np.ones(6)))
        result = mlti.lqr(system, weight, 1)
        assert result.method == "modal"
        assert_close(result.K, mlti.lqr(twin(system), weight, 1).K, 1e-9)


@pytest.mark.parametrize("length, time", [(1, 1), (1e-9, 1e6), (1e7, 1e-5)])
def test_double_integrators_get_the_closed_form_in_any_units(length, time):
    n, L = 12, coupling(12, "periodic")
    A = mlti.outer(np.eye(n), [[0, time * length], [0, 0]])
    B = mlti.outer(np.eye(n), [[0], [time]])
    Q = mlti.outer(np.eye(n) + L, np.diag([length**-2.0, 0]))
    root = linalg.sqrtm(np.eye(n) + L)
    K = mlti.lqr(A, B, Q, 1).K.unfold()
    assert_close(K[:, :n] * length, root)
    assert_close(K[:, n:], linalg.sqrtm(2 * root))


@pytest.mark.parametrize("stiffness", [1, 1e12])
@both_clocks
def test_a_rigid_body_mode_is_marginal_and_must_be_weighted_and_seen(stiffness, dt):
    L = stiffness * coupling(15, "neumann")
    sys = mlti.second_order(1, mlti.outer(L / np.sqrt(stiffness)), mlti.outer(L), 1, mlti.outer(L))
    sys = mlti.c2d(sys, dt / np.sqrt(stiffness)) if dt else sys
    verdict = mlti.is_stable(sys)
    assert not verdict and np.array_equal(verdict.eigenvalues, [bool(dt)] * 2)
    assert mlti.is_stabilizable(sys) and mlti.is_controllable(sys)
    verdict = mlti.is_detectable(sys)
    assert not verdict
    assert_close(np.abs(verdict.witness), np.outer(np.ones(15), [15**-0.5, 0]), 1e-7)
    with pytest.raises(mlti.NoSolutionError, match="give them weight"):
        mlti.lqr(sys, sys.C.H @ sys.C, 1)
    with pytest.raises(mlti.NoSolutionError, match="not detectable"):
        mlti.lqe(sys, 1, 1)
    with pytest.raises(mlti.NoSolutionError):
        sys(float(bool(dt)))


def test_unweighted_unstable_modes_are_mirrored_and_r_may_be_singular(rng):
    sys = distributed(rng, "neumann", False, 0)
    assert_close(mlti.lqr(sys, 0, 1).K, mlti.lqr(twin(sys), 0, 1).K, 1e-9)
    sys = distributed(rng, "neumann", False, 1)
    assert_close(mlti.dlqr(sys, 1, 0).K, mlti.dlqr(twin(sys), 1, 0).K, 1e-9)


def test_factors_that_nearly_commute_are_not_decoupled(rng):
    L, noise = coupling(8, "neumann"), rng.standard_normal((8, 8))
    A = mlti.cp([[L, -np.eye(2)], [L + 1e-9 * (noise + noise.T), [[0, 1], [-2, 0]]]])
    with pytest.raises(ValueError, match="does not apply"):
        mlti.care(A, 1, 1, method="modal")
    assert_close(mlti.ss(A, 1, 1)(1j), transfer(mlti.ss(A, 1, 1), 1j), 1e-12)


def test_the_benchmark_models_agree_with_the_dense_solver():
    sys = platoon(20)
    weight = sys.C.H @ sys.C + 0.1 * mlti.eye(sys.state_shape)
    assert_close(mlti.lqr(sys, weight, 1).K, mlti.lqr(twin(sys), weight, 1).K)
    sys = image_model(5)
    assert_close(mlti.dlqr(sys, 1, 1).K, mlti.dlqr(twin(sys), 1, 1).K)
    assert_close(mlti.dlqe(sys, 1, 1).L, mlti.dlqe(twin(sys), 1, 1).L)


def test_blocks_survive_a_file_and_a_pickle(tmp_path, rng):
    sys = mlti.c2d(distributed(rng, "circulant", False, 0), 0.1)
    mlti.save(sys, tmp_path / "blocks.nc")
    for copy in (mlti.load(tmp_path / "blocks.nc"), pickle.loads(pickle.dumps(sys))):
        assert copy.B._form == sys.B._form == "modal, 20 blocks of 2 x 1"
        assert all(map(np.array_equal, matrices(copy), matrices(sys)))


@pytest.fixture
def few_kept(monkeypatch):
    """Leave most modes of a small membrane to the corrections."""
    monkeypatch.setattr("mltisys.equations.riccati.resonant._KEPT", (50,))


@pytest.mark.usefixtures("few_kept")
@pytest.mark.parametrize("weight", ["outputs", "identity", "mask"])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "periodic", "complex", "sampled"])
def test_few_actuators_on_a_lightly_damped_membrane(kind, weight, rng):
    sys = membrane(7, kind if kind in ("neumann", "periodic") else "dirichlet")
    if kind == "complex":
        sys = mlti.ss(sys.A + 0.3j * mlti.eye(sys.state_shape), sys.B * (1 + 1j), sys.C)
    sys = mlti.c2d(sys, 0.05) if kind == "sampled" else sys
    Q = {
        "outputs": 100 * sys.C.H @ sys.C,
        "identity": 0.02,
        "mask": mlti.diag(0.03 * rng.random(sys.state_shape)),
    }[weight]
    result, expected = mlti.lqr(sys, Q, 1), mlti.lqr(twin(sys), Q, 1)
    assert result.method == "modal" and result.K.dtype == sys.dtype and result.residual < 1e-7
    assert_close(result.K, expected.K, 1e-7)
    assert_same_set(result.poles, expected.poles, 1e-7)
    if weight == "outputs":
        loop = mlti.state_feedback(sys, result.K)
        assert mlti.is_stable(loop)
        assert mlti.hinfnorm(loop).peak == pytest.approx(mlti.hinfnorm(twin(loop)).peak, 1e-8)
        assert mlti.norm(loop) == pytest.approx(mlti.norm(twin(loop)), 1e-8)
        assert_close(mlti.lqe(sys, 1, 0.01).L, mlti.lqe(twin(sys), 1, 0.01).L, 1e-7)


@pytest.mark.parametrize(
    "call, change",
    [
        ("poles", "states-apart"),
        ("is_stabilizable", "time-slow"),
        ("frequency_response", "dual"),
        ("h2_norm", "time-fast"),
        ("h2_norm", "signals-down"),
        ("hinfnorm", "time-slow"),
        ("hinfnorm", "states-up"),
        ("c2d", "states-apart"),
        ("lqr", "time-fast"),
        ("lqr", "states-apart"),
        ("lqr_identity", "signals-up"),
        ("lqr_mask_and_cross_term", "time-slow"),
        ("lqe", "states-down"),
        ("c2d_and_dlqr", "time-fast"),
        ("forced_response", "time-slow"),
    ],
)
def test_a_lightly_damped_plant_gives_the_same_in_any_units(call, change, monkeypatch):
    monkeypatch.setitem(PLANTS, "resonant-bare-continuous", RESONANT)
    assert not disagreements(Case("resonant-bare-continuous", change, call, "large"), 1e-7)


def test_spillover_shows_in_the_verdict(rng):
    sys = membrane(8)
    loop = mlti.state_feedback(sys, mlti.fold(rng.standard_normal((4, 128)), 4, sys.state_shape))
    values = np.linalg.eigvals(loop.A.unfold())
    assert_same_set(loop.poles(), values, 1e-11)
    assert_same_set(mlti.is_stable(loop).eigenvalues, values[values.real > 0], 1e-11)


def test_one_actuator_cannot_reach_the_repeated_modes_of_an_undamped_square(rng):
    def undamped(stretch):
        K = mlti.kron_sum(coupling(8, "dirichlet"), stretch * coupling(8, "dirichlet"))
        return mlti.second_order(1, 0, K, mlti.from_columns([rng.random((8, 8))]), 1)

    assert mlti.is_stabilizable(undamped(np.sqrt(2)))
    verdict = mlti.is_stabilizable(sys := undamped(1))
    assert len(verdict.eigenvalues) == len(mlti.is_stabilizable(twin(sys)).eigenvalues) > 0
    W = flat(verdict.witness)
    assert np.abs(sys.B.H.unfold() @ W).max() < 1e-10
    assert_close(sys.A.H.unfold() @ W, verdict.eigenvalues[0].conjugate() * W, 1e-9)


def test_a_well_damped_membrane_keeps_the_krylov_route():
    sys = membrane(7, damping=20)
    assert mlti.lqr(sys, sys.C.H @ sys.C, 1).method != "modal"


@pytest.mark.parametrize("mass", ["scalar", "rank one", "diagonal", "dense"])
@pytest.mark.parametrize("form", ["kron sum", "sparse", "dense", "low rank update"])
def test_second_order_is_the_companion_form(mass, form, rng):
    shape, n = (12, 9), 108
    M = {
        "scalar": 3 * mlti.eye(shape),
        "rank one": mlti.outer(*(np.eye(m) + 0.1 * rng.random((m, m)) for m in shape)),
        "diagonal": mlti.diag(1 + rng.random(shape)),
        "dense": mlti.fold(np.eye(n) + 0.01 * rng.random((n, n)), shape, shape),
    }[mass]
    K = mlti.kron_sum(*(draw(rng, m, m) for m in shape))
    B = mlti.from_columns(rng.random((2, *shape)))
    K = {
        "kron sum": K,
        "sparse": mlti.fold(sparse.csr_array(K.unfold()), shape, shape),
        "dense": mlti.fold(K.unfold(), shape, shape),
        "low rank update": K + B @ B.H,
    }[form]
    sys = mlti.second_order(M, 0.3, K, B, B.H, 2 * B.H, states=["x", "y"], inputs={"force": 2})
    assert list(sys.state_labels) == ["x", "y", "motion"] and sys.input_labels == {"force": 2}
    assert ("CPD" in sys.A._form) == (form == "kron sum" and mass in ("scalar", "rank one"))
    s, b = 0.2 + 1j, B.unfold()
    pencil = reduce(np.add, [s * s * M.unfold(), 0.3 * s * np.eye(n), K.unfold()])
    assert_close(transfer(sys, s), (1 + 2 * s) * b.T @ np.linalg.solve(pencil, b), 1e-9)


def test_second_order_refuses_masses_that_it_cannot_invert():
    K = mlti.kron_sum(coupling(4, "neumann"), coupling(5, "neumann"))
    for M in (0, mlti.diag(np.eye(4, 5)), mlti.outer(np.ones((4, 4)), np.eye(5))):
        with pytest.raises(ValueError, match="M must be invertible"):
            mlti.second_order(M, 0, K, 1, 1)
    M = mlti.eye((4, 5)) - K
    value = mlti.second_order(M, 0, K, 1, 1)(2j).unfold()
    assert np.allclose(value @ (K - 4 * M).unfold(), np.eye(20), rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="motion"):
        mlti.second_order(1, 0, K, 1, 1, states=["x", "motion"])


def test_false_unstable_modes_of_a_projection_do_not_refuse_a_stable_membrane():
    x = np.linspace(0, 1, 42)[1:-1]
    A = mlti.laplacian(x, x)
    B = mlti.from_columns([np.exp(-((x[:, None] - 0.3) ** 2 + (x - 0.4) ** 2) / 0.02)])
    plant = mlti.second_order(1, -0.02 * A, -A, B, B.H)
    with mlti.options(max_bytes=2**26):
        design = mlti.lqr(plant, 1, 1)
        # Only the optimal gain is reproduced by its own cost.
        assert_close(design.K, (design.S @ plant.B).H.unfold(), 1e-7)
