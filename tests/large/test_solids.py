"""Solids and meshes: multigrid, and the one basis that all calls on a plant share."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg, sparse

import mltisys as mlti
from mltisys.kernels import multigrid, sparse_pencil
from mltisys.kernels.lu import Orderings
from mltisys.projection.rational import Space
from tests import meshes
from tests.helpers import always_by_axes, assert_close
from tests.models import module

KINDS = ("materials", "graded", "flow", "air", "elements", "insulated", "growing")


@pytest.fixture
def solid(structured, monkeypatch):
    """Treat a small sparse plant as a large solid is: by multigrid, on a shared basis."""
    monkeypatch.setattr(sparse_pencil, "_FEW_UNKNOWNS", 0)
    monkeypatch.setattr(sparse_pencil, "_MULTIGRID_WORK", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 60)
    with always_by_axes():
        yield


@pytest.fixture
def calls(monkeypatch):
    """Count the factorizations, the multigrid hierarchies and the vectors that are solved for."""
    counts = {"lu": 0, "multigrid": 0, "steps": 0}

    def count(owner, name, key):
        original = getattr(owner, name)

        def counted(*args):
            counts[key] += 1
            return original(*args)

        monkeypatch.setattr(owner, name, counted)

    count(sparse_pencil, "sparse_lu", "lu")
    count(multigrid.Hierarchy, "__init__", "multigrid")
    count(Space, "_mend", "steps")
    return counts


def block(kind, seed=0, shape=(7, 6, 5)):
    """A, B, C and E of a part with boxes of random materials."""
    if kind == "elements":
        E, A, B, C = meshes.plate(14, grading=30)
        return A, B, C, E
    rng, n = np.random.default_rng(seed), np.prod(shape)
    grading = 30 if kind == "graded" else 1
    axes = [1e-2 * np.cumsum(np.geomspace(1, grading, m)) / grading for m in shape]
    k, c = np.full(shape, 2.0), np.full(shape, 2e6)
    for material in ((180, 2.4e6), (0.15, 1e6), (0.03, 1.2e3) if kind == "air" else (20, 4e6)):
        starts = [rng.integers(m - 2) for m in shape]
        box = tuple(slice(start, start + 3) for start in starts)
        k[box], c[box] = material
    boundary = "neumann" if kind == "insulated" else [50.0, "neumann", (500.0, 5.0)]
    A = sparse.csr_array(
        mlti.diffusion(*axes, conductivity=k, capacity=c, boundary=boundary).unfold()
    )
    if kind in ("flow", "air"):
        upwind = sparse.eye_array(shape[0], k=-1) - sparse.eye_array(shape[0])
        channel = sparse.diags_array(1.0 * (np.arange(n // shape[0]) % 7 == 3))
        A = A + (0.3 if kind == "flow" else 5) * sparse.kron(channel, upwind)
    if kind == "growing":
        A = A - 1.5 * linalg.eigvals(A.toarray()).real.max() * sparse.eye_array(n)
    B, C = (1.0 * (rng.random((n, 2)) < 0.1) * [1, 1e3] for _ in range(2))
    return sparse.csr_array(A), B / c.reshape(-1, 1, order="F"), C.T / 20, None


def systems(kind, seed=0):
    """The plant with its sparse matrices, and its dense twin."""
    A, B, C, E = block(kind, seed)
    return mlti.ss(A, B, C, E=E), mlti.ss(A.toarray(), B, C, E=None if E is None else E.toarray())


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("shift", [0, 1e-3, 50, 1e-2j, 1e-3 + 1e-3j])
@pytest.mark.parametrize("adjoint", [False, True])
def test_multigrid_solves_to_rounding_without_any_factors(kind, shift, adjoint, solid, calls, rng):
    A = block(kind, shape=(11, 10, 9))[0]
    A, columns = A.T.tocsr() if adjoint else A, rng.standard_normal((A.shape[0], 2))
    solved = sparse_pencil.SparsePencil(A).solver(shift)(columns)
    assert_close(solved, np.linalg.solve(A.toarray() - shift * np.eye(len(columns)), columns), 1e-9)
    assert calls["multigrid"] == 1 and not calls["lu"]


def waves(m=14):
    """A matrix with a positive diagonal that is far from definite, as Helmholtz's equation has."""
    line = sparse.diags_array([-1.0, 1.05, -1], offsets=[-1, 0, 1], shape=(m, m))
    return sparse.csr_array(sparse.kronsum(sparse.kronsum(line, 1.1 * line), 0.9 * line))


def test_where_multigrid_fails_lu_takes_over_or_the_error_says_why(solid, calls, rng):
    A = waves()
    columns = rng.standard_normal((A.shape[0], 1))
    assert_close(A @ sparse_pencil.SparsePencil(A).solver(0.0)(columns), columns, 1e-9)
    assert calls["lu"] == 1
    with (
        mlti.options(max_bytes=3e6),
        pytest.raises(mlti.TooLargeError, match=r"sparse LU.*Multigrid did not converge"),
    ):
        sparse_pencil.SparsePencil(A).solver(0.0)(columns)


@pytest.mark.parametrize("seed", range(4))
def test_conjugate_gradients_tell_a_definite_matrix_from_one_that_just_is_not(seed, solid, calls):
    A = block("graded", seed, (9, 8, 7))[0].toarray()
    symmetric = -np.sign(A) * np.sqrt(A * A.T)
    least = linalg.eigvalsh(symmetric)[0]
    for share, is_definite in ((0.99, True), (1.01, False), (30, False)):
        matrix = sparse.csr_array(symmetric - share * least * np.eye(len(A)))
        assert sparse_pencil.has_definite_part(matrix, Orderings()) == is_definite
    assert calls["multigrid"] >= 2


@pytest.mark.parametrize("kind", KINDS)
def test_every_call_agrees_with_the_dense_twin(kind, solid, rng):
    sys, twin = systems(kind)
    slow = np.sort(np.abs(twin.poles()))[1]
    size = np.abs(twin(1j * slow).unfold())
    R, RN = np.diag(size.max(axis=0) ** 2) / 100, np.diag(size.max(axis=1) ** 2) / 100
    assert bool(mlti.is_stable(sys)) == (kind not in ("insulated", "growing"))
    found, expected = (mlti.lqr(own, own.C.H @ own.C, R) for own in (sys, twin))
    assert found.method == ("lowrank" if kind in ("insulated", "growing") else "projection")
    assert found.error < 1e-7
    assert_close(found.K, expected.K, 10 * max(found.error, 1e-10))
    assert_close(mlti.lqe(sys, 1, RN).L, mlti.lqe(twin, 1, RN).L, 1e-6)
    times, start = np.array([0, 0.01, 0.3, 2]) / slow, rng.random(sys.state_shape)
    runs = [mlti.forced_response(own, times, 1, start) for own in (sys, twin)]
    assert_close(runs[0].states.values, runs[1].states.values, 10 * max(runs[0].error, 1e-10))
    omega = slow * np.array([0.1, 1, 3, 10])
    assert_close(*(mlti.frequency_response(own, omega).complex.values for own in (sys, twin)), 1e-7)
    if kind not in ("insulated", "growing"):
        assert_close(mlti.hinfnorm(sys).peak, mlti.hinfnorm(twin).peak, 1e-7)
        assert_close(mlti.hsvd(sys)[:3], mlti.hsvd(twin)[:3], 1e-7)
        assert_close(mlti.lqr(sys, 1, R).K, mlti.lqr(twin, 1, R).K, 1e-6)


@pytest.mark.parametrize("kind", ["materials", "flow", "elements"])
def test_loops_near_their_edge_get_the_right_verdict(kind, solid):
    sys, twin = (
        mlti.ss(own.A, own.B.unfold()[:, :1], own.C.unfold()[:1]) for own in systems(kind, 1)
    )
    slow, gain = np.abs(twin.poles()).min(), twin(0).unfold().item()
    controller = mlti.tf(slow / gain, [1, 0]) * mlti.tf(1, [1 / slow, 1])
    margin = mlti.margin(twin * controller)[0]
    assert_close(mlti.margin(sys * controller)[0], margin, 1e-6)
    for share in (0.999, 1.001):
        assert bool(mlti.is_stable(mlti.feedback(share * margin * sys * controller))) == (share < 1)


def test_integral_action_holds_a_solid_and_refuses_probes_that_cannot_be_held(solid):
    sys, twin = systems("materials")
    weights = (
        np.diag([1e-6, 1]),
        np.diag([1, 1e-6]),
        np.diag([1e-10, 1e-4]),
        np.diag([1e-12, 1e-18]),
    )
    controllers = [mlti.lqg(own, own.C.H @ own.C * 1e-6, *weights) for own in (sys, twin)]
    assert_close(*(own(1e-3j) for own in controllers), 1e-6)
    same = mlti.ss(sys.A, sys.B.unfold()[:, [0, 0]], sys.C)
    with pytest.raises(mlti.NoSolutionError, match="cannot all be held"):
        mlti.lqg(same, 1, 1, 1, 1, QI=1)


def test_a_plant_is_reduced_once(solid, calls):
    sys = module(12)
    controller = mlti.lqg(sys, sys.C.H @ sys.C, 1e-3, 1, 1e-2, QI=1e-5)
    design = dict(calls)
    mlti.lqr(sys, 2 * sys.C.H @ sys.C, 1e-2)
    mlti.disk_margins(mlti.series(controller, sys))
    mlti.frequency_response(sys)
    mlti.balred(sys, 8)
    mlti.step_response(sys, np.linspace(0, 1e4, 11), rtol=1e-5)
    assert calls["steps"] - design["steps"] <= design["steps"] / 4
    assert calls["multigrid"] == design["multigrid"] and not calls["lu"]


def test_the_basis_and_the_factors_go_with_the_plant_and_within_the_limit(solid, monkeypatch):
    made, original = [], multigrid.Hierarchy.__init__
    monkeypatch.setattr(
        multigrid.Hierarchy,
        "__init__",
        lambda self, *args: (made.append(weakref.ref(self)), original(self, *args))[1],
    )

    def alive():
        return sum(own().nbytes for own in made if own() is not None)

    sys = module(12)
    with mlti.options(max_bytes=5e6):
        gain = mlti.lqr(sys, sys.C.H @ sys.C, 1e-3).K
    assert 0 < alive() < 2.5e6
    del sys
    gc.collect()
    assert not alive() and np.isfinite(gain.unfold()).all()


def test_threads_share_a_solid(solid):
    sys, twin = systems("flow")

    def job(own, k):
        if k % 2:
            return mlti.lqe(own, 1, 1e-3 * k).L.unfold()
        return mlti.lqr(own, own.C.H @ own.C, 1e-3 * (k + 1)).K.unfold()

    with ThreadPoolExecutor(4) as pool:
        for k, gain in enumerate(pool.map(lambda k: job(sys, k), range(4))):
            assert_close(gain, job(twin, k), 1e-6)


def test_a_response_that_has_died_out_is_not_passed_off_as_right(solid):
    sys = module(12)
    response = mlti.frequency_response(sys)
    A, B, C = (M.unfold() for M in (sys.A, sys.B, sys.C))
    last = C @ np.linalg.solve(1j * response.omega[-1] * np.eye(len(A)) - A, B)
    assert np.allclose(response.complex.values[:, :, -1], last, rtol=1e-2, atol=0)
    with pytest.warns(mlti.MLTIWarning, match="too faint"):
        mlti.frequency_response(sys, [1e-4, 1e-3, 1e3])
