"""A basis per axis, and the factored fields that go with it."""

import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from scipy import sparse

import mltisys as mlti
from tests.helpers import always_by_axes, assert_close, draw, matrices, seeds, shapes
from tests.models import CONVECTIVE, DIFFUSIVE, block, fine_block, line, separable_spot, spot


def grid(m):
    return np.linspace(0, 1, m + 2)[1:-1]


def outer(*vectors):
    return reduce(np.multiply.outer, vectors)


def box(sizes, low, high):
    return outer(*((low < grid(m)) & (grid(m) < high) for m in sizes)).astype(float)


def point(sizes, at):
    return outer(*(np.eye(m)[int(at * m)] for m in sizes))


def edge(sizes):
    return outer(np.eye(sizes[0])[0] * sizes[0], *map(np.ones, sizes[1:]))


def heat(sizes, boundary):
    return mlti.laplacian(*map(grid, sizes), boundary=boundary, coefficient=0.05)


def plant(A, heaters, probes):
    return mlti.ss(A, mlti.from_columns(heaters), mlti.from_rows([p / p.sum() for p in probes]))


WIDE, DEEP, FOUR = (44, 6), (36, 4, 2), (28, 2, 2, 2)
PLANTS = {
    "insulated": lambda: plant(
        heat(WIDE, "neumann"), [box(WIDE, 0.2, 0.45)], [spot(WIDE, (0.6, 0.5))]
    ),
    "periodic": lambda: plant(
        heat(DEEP, ["periodic", "dirichlet", "neumann"]), [box(DEEP, 0.1, 0.6)], [point(DEEP, 0.5)]
    ),
    "boundary actuator": lambda: plant(
        heat(WIDE, "dirichlet"), [edge(WIDE), point(WIDE, 0.4)], [box(WIDE, 0.3, 0.6)]
    ),
    "unstable and convective": lambda: plant(
        mlti.kron_sum(line(44, 0.3), line(6, 0.1)) + 1.9 * mlti.eye(WIDE),
        [spot(WIDE, (0.3, 0.4))],
        [spot(WIDE, (0.5, 0.6))],
    ),
    "complex": lambda: plant(
        (1 + 0.5j) * heat(FOUR, "dirichlet"),
        [spot(FOUR, (0.3, 0.4, 0.35, 0.6)) * (1 + 2j)],
        [box(FOUR, 0.3, 0.7)],
    ),
}


@pytest.fixture
def by_axes(structured):
    with always_by_axes():
        yield


@pytest.mark.usefixtures("by_axes")
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("name", PLANTS)
def test_every_call_agrees_with_the_dense_solver(name, dt):
    sys = PLANTS[name]()
    shape = sys.state_shape
    twin = mlti.ss(*matrices(sys), states=shape)
    if dt:
        sys, twin = mlti.c2d(sys, dt), mlti.c2d(twin, dt)
        assert_close(sys.B, twin.B, 1e-9)
    X0, t, Q = box(shape, 0.25, 0.8), 0.05 * np.array([0, 1, 3, 20, 60]), sys.C.H @ sys.C
    verdict, expected = mlti.is_stable(sys), mlti.is_stable(twin)
    assert bool(verdict) == bool(expected) and mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
    if not verdict:
        assert_close(
            sys.A @ verdict.witness, verdict.eigenvalues[0] * verdict.witness + 0 * X0, 1e-9
        )
    for weight in (Q, Q + 0.01 * mlti.eye(shape)):
        ours, expected = mlti.lqr(sys, weight, 0.1), mlti.lqr(twin, weight, 0.1)
        assert ours.method == "modewise" and "Tucker" in repr(ours.K) and ours.K.dtype == sys.dtype
        assert_close(ours.K, expected.K, 1e-7)
        assert_close(ours.S @ X0, expected.S @ X0, 1e-7)
    levels = np.sort(sys._region.excess(expected.poles))[::-1]
    assert_close(sys._region.excess(ours.poles[:6]), levels[:6], 1e-7)
    assert mlti.is_stable(mlti.state_feedback(sys, ours.K))
    runs = [mlti.simulate(s, t, X0, controller=ours.K) for s in (sys, twin)]
    steps = [mlti.step_response(s, t) for s in (sys, twin)]
    for signal in ("states", "outputs", "inputs", "final_state"):
        assert_close(*(getattr(run, signal) for run in runs), 1e-7)
        assert_close(*(getattr(step, signal) for step in steps), 1e-7)
    assert runs[0]._record.frame is not None
    assert_close(*(mlti.frequency_response(s, [0.1, 1, 9]).complex for s in (sys, twin)), 1e-7)
    assert_close(*(mlti.balred(s, 4)(0.5j) for s in (sys, twin)), 1e-7)
    if verdict:
        assert_close(*(mlti.gram(s, "c") for s in (sys, twin)), 1e-7)
        assert mlti.norm(sys) == pytest.approx(mlti.norm(twin), rel=1e-7)
    if name != "insulated":
        assert mlti.linfnorm(sys).peak == pytest.approx(mlti.linfnorm(twin).peak, rel=1e-7)


def test_a_rough_field_takes_another_route(rng):
    sys = block(28)
    rough = mlti.ss(
        mlti.kron_sum(line(150), line(140)), rng.random((21000, 1)), rng.random((1, 21000))
    )
    assert mlti.lqr(sys, sys.C.H @ sys.C, 1).method == "modewise"
    assert mlti.lqr(rough, rough.C.H @ rough.C, 1).method == "lowrank"
    with pytest.raises(ValueError, match="smooth, box-shaped or separable"):
        mlti.lqr(rough, rough.C.H @ rough.C, 1, method="modewise")
    X0, t = rng.random((28, 28, 28)), [0, 0.1]
    exact = mlti.linalg.expm(0.1 * sys.A) @ X0
    assert_close(mlti.initial_response(sys, t, X0).final_state, exact)


def test_modes_that_symmetry_hides_are_named_on_a_fine_grid():
    sys = fine_block(3000, growth=3.2)
    verdict = mlti.is_stabilizable(sys)
    assert not verdict and verdict.eigenvalues[0] == pytest.approx(3.2 - 0.3 * np.pi**2, rel=1e-5)
    assert np.abs(sys.B.H @ verdict.witness).max() < 1e-9 * mlti.linalg.norm(sys.B)
    with pytest.raises(mlti.NoSolutionError, match="not stabilizable"):
        mlti.lqr(sys, sys.C.H @ sys.C, 1)


@pytest.mark.parametrize(
    ("m", "velocity", "expected"),
    [
        (100, DIFFUSIVE, 6.977202),
        (1000, DIFFUSIVE, 6.978062),
        (10_000, DIFFUSIVE, 6.978071),
        (100, CONVECTIVE, 2.929256),
        (1000, CONVECTIVE, 3.012528),
        (10_000, CONVECTIVE, 3.021190),
    ],
)
def test_the_gain_converges_with_the_grid(m, velocity, expected):
    sys = fine_block(m, velocity)
    gain = mlti.lqr(sys, sys.C.H @ sys.C, 1).K
    assert mlti.linalg.norm(gain) * (m + 1) ** 1.5 == pytest.approx(expected, abs=1e-6)


def test_a_trillion_states_are_designed_for_simulated_plotted_and_saved(tmp_path):
    m, t = 10_000, np.array([0, 0.1, 0.3])
    plain, X0 = fine_block(m), separable_spot(m, (0.4, 0.5, 0.5))
    sys = mlti.ss(plain.A, plain.B, plain.C, states=dict.fromkeys("xyz", grid(m)))
    tracemalloc.start()
    design = mlti.lqr(sys, sys.C.H @ sys.C, 1)
    response = mlti.simulate(sys, t, X0, controller=design.K)
    assert tracemalloc.get_traced_memory()[1] < 2**28
    tracemalloc.stop()
    assert mlti.linalg.inner(X0, design.S @ X0) == pytest.approx(0.0162985, rel=1e-5)
    cut = response.states.isel(y=5000, z=4000, time=0)
    assert_close(cut, X0[:, 5000, 4000], 1e-9)
    with pytest.raises(mlti.TooLargeError, match=r"\.sel"):
        _ = response.states.values
    images = response.plot_states(select={"z": 0.5})
    assert images[0].get_array().max() == pytest.approx(1, abs=1e-3)
    assert len(mlti.plot_operator(design.K, sys)) == 2
    first = mlti.simulate(sys, t[:2], X0, controller=design.K, keep_states=False)
    second = mlti.simulate(sys, t[1:], first.final_state, controller=design.K)
    assert_close(second.outputs[:, -1], response.outputs[:, -1], 1e-7)
    loop = mlti.state_feedback(sys, design.K)
    mlti.save(loop, tmp_path / "loop.nc")
    for copy in (mlti.load(tmp_path / "loop.nc"), pickle.loads(pickle.dumps(loop))):
        assert mlti.linalg.norm(copy.A @ X0 - loop.A @ X0) <= 1e-9 * mlti.linalg.norm(loop.A @ X0)


def test_long_sparse_factors_serve_the_other_routes_too(rng):
    long = sparse.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(2100, 2100))
    A = mlti.kron_sum(long, line(3)) - 0.5 * mlti.eye((2100, 3))
    flat = sparse.kronsum(long, line(3)) - 0.5 * sparse.eye_array(6300)
    B = rng.random((6300, 1))
    assert "sparse factors" in repr(A)
    assert_close(*(mlti.lqr(a, B, 1, 1).K.unfold() for a in (A, flat)), 1e-8)
    assert_close(
        (A + mlti.diag(np.ones((2100, 3)))).T @ B[:, 0],
        (flat.T @ B + B).reshape(2100, 3, order="F"),
    )


@given(shapes, seeds)
def test_separable_fields_act_as_their_arrays(shape, seed):
    rng = np.random.default_rng(seed)
    vectors = [[draw(rng, m) for m in shape] for _ in range(2)]
    (f, g), (F, G) = (mlti.separable(*v) for v in vectors), (outer(*v) for v in vectors)
    A, B = mlti.kron_sum(*(draw(rng, m, m) for m in shape)), mlti.from_columns([f, 2 * g - f])
    dense = mlti.from_columns([F, 2 * G - F])
    assert_close(2j * f - g / 3 + 1, 2j * F - G / 3 + 1)
    assert_close(f * G + F, F * G + F)
    assert_close(f[-1], F[-1])
    assert f.sum() == pytest.approx(F.sum()) and mlti.linalg.inner(f, g) == pytest.approx(
        np.vdot(F, G)
    )
    assert isinstance(A @ f, mlti.SeparableField)
    for ours, expected in (
        (A @ f, A @ F),
        (f @ A, F @ A),
        (B, dense),
        (mlti.from_rows([f, G]) @ g, mlti.from_rows([F, G]) @ G),
        (B.T @ G, dense.T @ G),
        (A @ B @ B.H, A @ dense @ dense.H),
        (B.H @ A @ dense, dense.H @ A @ dense),
        (dense @ B.H + B @ dense.H + B @ B.H, 3 * (dense @ dense.H)),
        (mlti.diag(f), mlti.diag(F)),
    ):
        assert_close(ours, expected, 1e-10)
    assert mlti.linalg.norm(B) == pytest.approx(mlti.linalg.norm(dense))


def test_separable_fields_are_checked():
    x, y = xr.DataArray([1, 2], dims="x"), xr.DataArray([3, 4], dims="y")
    sys = mlti.ss(mlti.kron_sum(-np.eye(2), -np.eye(2)), 1, 1, states=["x", "y"])
    assert_close(mlti.initial_response(sys, [0], mlti.separable(x, y)).final_state, np.outer(x, y))
    for vectors in ((y, x), ([1, 2], [1, 2, 3]), (), (np.eye(2), [1, 2])):
        with pytest.raises(mlti.ShapeError):
            mlti.initial_response(sys, [0], mlti.separable(*vectors))
    with pytest.raises(ValueError, match="finite"):
        mlti.separable([1, np.nan])
    with pytest.raises(mlti.TooLargeError):
        np.asarray(separable_spot(10_000, (0.5, 0.5, 0.5)))


@pytest.mark.parametrize(
    "part",
    [lambda X: X, lambda X: X.T, lambda X: X[2:9, [0, 5, 7]]],
    ids=["whole", "transposed", "selected"],
)
def test_a_lazy_state_is_read_only_and_its_copy_can_be_edited(part):
    x, y = grid(160), grid(170)
    B = mlti.from_columns([np.outer(x, 1 - y)])
    plate = mlti.ss(mlti.laplacian(x, y), B, B.H)
    final = mlti.step_response(plate, [0, 0.1]).final_state
    assert not final.variable._in_memory
    state = part(final)
    before = state.values.copy()
    with pytest.raises(ValueError, match="read-only"):
        state.values[0, :] = 5
    with pytest.raises(ValueError, match="read-only"):
        final[1, 1] = 5

    edited, expected = state.copy(), before.copy()
    edited.values[0, :] = expected[0, :] = 5
    edited[1, 1] = expected[1, 1] = 6
    np.testing.assert_array_equal(edited, expected)
    np.testing.assert_array_equal(state, before)
    if edited.shape == final.shape:
        restarted = mlti.initial_response(plate, [0, 1e-3], edited).outputs[0]
        assert_close(restarted.values, np.sum(np.outer(x, 1 - y) * expected), 1e-6)
