"""Systems and equations with a mass matrix, against dense solves and published values."""

import numpy as np
import pytest
import scipy.io
from scipy import linalg, sparse

import mltisys as mlti
from mltisys.kernels import lu
from mltisys.tensors.solvers import Resolvent
from tests.helpers import draw
from tests.meshes import line_elements, plate
from tests.models import DATA


def close(actual, expected, tol=1e-7):
    actual = actual.unfold() if isinstance(actual, mlti.PairedTensor) else np.asarray(actual)
    assert np.linalg.norm(actual - expected) <= tol * np.linalg.norm(expected)


def twins(m=12, **options):
    """A plate with its mass matrix, the same plate divided by hand, and the mass matrix."""
    E, A, B, C = plate(m, **options)
    divided = (np.linalg.solve(E.toarray(), M) for M in (A.toarray(), B))
    return mlti.ss(A, B, C, E=E), mlti.ss(*divided, C), E


MASSES = {
    "scalar": lambda rng: (2 - 1j) * mlti.eye((4, 3)),
    "diagonal": lambda rng: mlti.diag(1 + rng.random((4, 3))),
    "dense": lambda rng: mlti.fold(draw(rng, 12, 12, is_complex=True), (4, 3), (4, 3)),
    "sparse": lambda rng: mlti.fold(sparse.csr_array(np.eye(12) + np.eye(12, k=2)), (4, 3), (4, 3)),
    "no diagonal": lambda rng: mlti.fold(sparse.csr_array(np.eye(12)[::-1]), (4, 3), (4, 3)),
    "rank one": lambda rng: mlti.outer(*(draw(rng, m, m, is_complex=True) for m in (4, 3))),
    "kron sum": lambda rng: mlti.kron_sum(*(2 * np.eye(m) + rng.random((m, m)) for m in (4, 3))),
}


@pytest.mark.parametrize("mass", MASSES)
@pytest.mark.parametrize("form", ["dense", "sparse", "structured", "loop", "scalar"])
def test_any_mass_divides_any_dynamics(mass, form, rng):
    E, A = MASSES[mass](rng), mlti.kron_sum(*(draw(rng, m, m, is_complex=True) for m in (4, 3)))
    B = mlti.from_columns([rng.random((4, 3))])
    A = {
        "dense": mlti.paired(np.asarray(A)),
        "sparse": mlti.fold(sparse.csr_array(A.unfold()), (4, 3), (4, 3)),
        "structured": A,
        "loop": A - B @ B.H,
        "scalar": -2 * mlti.eye((4, 3)),
    }[form]
    sys, (a, b, e) = mlti.ss(A, B, B.H, E=E), (T.unfold() for T in (A, B, E))
    assert sys.state_shape == (4, 3)
    close(sys.A, np.linalg.solve(e, a), 1e-12)
    close(sys.B, np.linalg.solve(e, b), 1e-12)
    close(sys(0.3j), b.T @ np.linalg.solve(0.3j * e - a, b), 1e-11)


def test_a_singular_mass_is_refused_by_the_equations_in_any_units():
    E, A, B, C = plate(12, cooling=0)
    units = sparse.diags_array(np.geomspace(1e-9, 1e9, 144))
    gap, thin = np.arange(144.0), mlti.fold(B, 144, 2)
    for bad in (0, A, units @ A, A.toarray(), sparse.diags_array(gap), thin @ thin.H, 0 * E):
        with pytest.raises(ValueError, match="E must be invertible"):
            mlti.lyap(A, 1, E=bad)
    for bad in (mlti.outer(np.ones((2, 2)), np.eye(3)), mlti.kron_sum(np.eye(2), -np.eye(3))):
        with pytest.raises(ValueError, match="E must be invertible"):
            mlti.lyap(-mlti.eye((2, 3)), 1, E=bad)
    with pytest.raises(mlti.ShapeError, match="E must"):
        mlti.ss(A, B, C, E=np.eye(3))
    close(mlti.ss(units @ A, B, C, E=units @ E).A, mlti.ss(A, B, C, E=E).A.unfold(), 1e-12)


def test_tensor_product_elements_give_a_kronecker_sum():
    (Kx, Mx), (Ky, My) = line_elements(7), line_elements(5)
    A, E = -0.3 * (mlti.outer(Kx, My) + mlti.outer(Mx, Ky)), 7.1 * mlti.outer(Mx, My)
    sys = mlti.ss(A, 1, 1, E=E)
    assert "Kronecker sum" in repr(sys.A)
    close(np.sort(sys.poles().real), linalg.eigvalsh(A.unfold(), E.unfold()), 1e-12)


@pytest.mark.parametrize("large", [False, True])
def test_the_generalized_equations_hold(large, request):
    if large:
        request.getfixturevalue("structured")
    E, A, B, C = plate(7, velocity=0.3)
    E = E + 0.1j * sparse.triu(E)
    a, e, R, S, step = A.toarray(), E.toarray(), np.diag([1.0, 2]), 0.1 * C[:2].T, E + 0.005 * A
    d, H = step.toarray(), e.conj().T
    for Q in (mlti.paired(C.T) @ mlti.paired(C), mlti.fold(E + E.conj().T, 49, 49) + C.T @ C):
        q = Q.unfold()
        X, poles, K = mlti.care(A, B, Q, R, S, E)
        X, K = X.unfold(), K.unfold()
        close(K, np.linalg.solve(R, B.T @ X @ e + S.T))
        close(K.conj().T @ R @ K - a.T @ X @ e - H @ X @ a, q)
        close(poles.real.max(), linalg.eigvals(a - B @ K, e).real.max())
        assert poles.real.max() < 0
        X, poles, K = mlti.dare(step, B / 100, Q, R, E=E)
        X, K = X.unfold(), K.unfold()
        close(H @ X @ e - d.conj().T @ X @ (d - B @ K / 100), q)
        close((R + B.T @ X @ B / 1e4) @ K, B.T @ X @ d / 100)
        assert np.abs(poles).max() < 1
        X = mlti.lyap(A, Q, E=E).unfold()
        close(a @ X @ H + e @ X @ a.T, -q)
        X = mlti.dlyap(step, Q, E=E).unfold()
        close(d @ X @ d.conj().T - e @ X @ H, -q)


@pytest.mark.parametrize(
    "options", [{"grading": 300}, {"velocity": 0.5}, {"cooling": -0.2}], ids=str
)
def test_a_large_plate_agrees_with_its_dense_twin(options, structured):
    sys, twin, E = twins(**options)
    assert bool(mlti.is_stable(sys)) == ("cooling" not in options)
    assert mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
    close(sys.poles(3)[:3].real, twin.poles(3).real)
    for Q in (sys.C.H @ sys.C, E):
        close(mlti.lqr(sys, Q, 0.01).K, mlti.lqr(twin, Q, 0.01).K.unfold())
    close(mlti.lqe(sys, 1, 0.1).L, mlti.lqe(twin, 1, 0.1).L.unfold())
    t, results = np.linspace(0, 1, 5), []
    for plant in (sys, twin):
        loop = mlti.feedback(plant, mlti.lqg(plant, E, 0.01, 1, 0.1))
        gain = mlti.dlqr(mlti.c2d(plant, 0.1), E, 0.01).K.unfold()
        results.append([mlti.step_response(loop, t).outputs.values, gain])
    for actual, expected in zip(*results):
        close(actual, expected, 1e-6)


def test_gramians_and_reduction(structured):
    sys, twin, _ = twins(grading=30)
    for kind in "co":
        close(mlti.gram(sys, kind), mlti.gram(twin, kind).unfold())
    close(mlti.balred(sys, 4)(1j), mlti.balred(twin, 4)(1j).unfold())


@pytest.mark.parametrize(("method", "start"), [("BDF", 1), ("Radau", 1), ("BDF", 1j)])
def test_a_stiff_method_needs_no_full_jacobian(method, start):
    sys, twin, _ = twins(grading=30)
    t, x = [0, 0.5], start * np.cos(np.arange(144) / 50)
    with mlti.options(max_bytes=1e5):
        run = mlti.initial_response(sys, t, x, method=method, rtol=1e-6)
    close(run.final_state, linalg.expm(0.5 * twin.A.unfold()) @ x, 1e-5)


def test_files_keep_the_mass_matrix(tmp_path, structured):
    sys, twin, E = twins()
    mlti.save(sys, tmp_path / "plate.nc")
    mlti.save_mat(sys, tmp_path / "plate.mat")
    assert (scipy.io.loadmat(tmp_path / "plate.mat")["E"] != E).nnz == 0
    for loaded in (mlti.load(tmp_path / "plate.nc"), mlti.load_mat(tmp_path / "plate.mat")):
        assert repr(loaded) == repr(sys)
        close(loaded(2j), twin(2j).unfold(), 1e-12)


@pytest.mark.parametrize("with_mass", [True, False])
def test_a_design_shares_its_factorizations(with_mass, monkeypatch):
    E, A, B, C = plate(40)
    sys, calls, splu = mlti.ss(A, B, C, E=E if with_mass else E.sum() / 1600), [], lu.splu
    monkeypatch.setattr(lu, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    design = mlti.lqr(sys, sys.C.H @ sys.C, 1)
    assert design.residual < 1e-9 and len(calls) < len(design.history)


def test_a_resolvent_keeps_the_factors_that_fit_through_updates(rng, monkeypatch):
    E, A, B, C = plate(40)
    sys, calls, splu = mlti.ss(A, B, C, E=E), [], lu.splu
    loop, target = sys.A - sys.B @ sys.B.H, rng.standard_normal((1600, 1))
    monkeypatch.setattr(lu, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    resolvent = Resolvent(sys.A)
    resolvent.at(2.0)
    solution = resolvent.of(loop).at(2.0)(target)
    assert len(calls) == 1
    close(loop @ solution[:, 0] - 2 * solution[:, 0], target[:, 0], 1e-8)
    assert [resolvent.cheapest_shift(shift) for shift in (3.0, 30.0)] == [2.0, 30.0]
    assert Resolvent(sys.A).cheapest_shift(3.0) == 3.0
    with mlti.options(max_bytes=100_000):
        resolvent.at(5.0)
    assert resolvent.cheapest_shift(3.0) == 3.0


@pytest.mark.parametrize("cooling", [1e-3, 0, -1e-3])
def test_pivots_prove_stability_only_where_it_holds(cooling, structured):
    E, A, B, C = plate(12, cooling=cooling)
    assert bool(mlti.is_stable(mlti.ss(A, B, C, E=E))) == (cooling > 0)
    assert bool(mlti.is_stable(A)) == (cooling > 0)
    # A definite stiffness proves nothing if the mass is indefinite.
    E, A = plate(4)[:2]
    signs = sparse.block_array([[E, 2 * E], [2 * E, E]])
    assert not mlti.is_stable(mlti.ss(sparse.block_diag([A, A]), 0, 0, E=signs))


def test_second_order_takes_sparse_matrices(structured):
    M, A, B, C = plate(11, grading=10)
    D, K = 2 * M - 0.2 * A, -A
    with mlti.options(max_bytes=8 * 241**2):
        sys = mlti.second_order(M, D, K, B, C, 0.5 * C)
        value = sys(2j)
    assert "^-1" in repr(sys.A) and sys.state_shape == (121, 2)
    close(value, (1 + 1j) * C @ np.linalg.solve((-4 * M + 2j * D + K).toarray(), B), 1e-11)
    twin = mlti.second_order(M.toarray(), D.toarray(), K.toarray(), B, C, 0.5 * C)
    a, b, c = (T.unfold() for T in (twin.A, twin.B, twin.C))
    close(mlti.lqr(sys, c.T @ c, 1).K, b.T @ linalg.solve_continuous_are(a, b, c.T @ c, np.eye(2)))
    assert mlti.is_stable(sys)


#: The slowest pole, the two norms, and the norms of the gains for Q = C^T C and Q = E.
RAILS = {
    371: (-1.0625847e-5, 0.4871868984, 0.003374179292, 0.05362754401, 0.005411853175),
    1357: (-1.0631865e-5, 0.4872853152, 0.003683181884, 0.03461388923, 0.002820002712),
}


@pytest.mark.parametrize("n", RAILS)
def test_the_steel_rail(n):
    if not (path := DATA / "models" / f"rail_{n}.mat").exists():
        pytest.skip("the rail models are absent")
    with mlti.options(max_bytes=8 * 1356**2):
        sys, E = mlti.load_mat(path), scipy.io.loadmat(path)["E"]
        gains = (mlti.lqr(sys, Q, 1).K.unfold() for Q in (sys.C.H @ sys.C, E))
        found = sys.poles(1)[0], mlti.norm(sys, "inf"), mlti.norm(sys), *map(np.linalg.norm, gains)
    np.testing.assert_allclose(found, RAILS[n], rtol=1e-6)
