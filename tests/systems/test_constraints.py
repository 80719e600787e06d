"""Systems with a singular E."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, linalg, signal, sparse

import mltisys as mlti
from tests.descriptors import (
    by_elimination,
    channel,
    cylinder,
    full,
    network,
    on_null_space,
    scrambled,
    system,
    transfer,
    weierstrass,
    with_pressure,
)
from tests.helpers import assert_close, assert_same_set, both_fields, needs_data, seeds
from tests.models import DATA

TIMES = np.linspace(0, 1, 6)
LAG = mlti.ss(-5 * np.eye(2), 5 * np.eye(2), np.eye(2))
chains = st.lists(st.integers(1, 4), min_size=1, max_size=3)


@pytest.fixture(params=["small", "large"])
def any_size(request):
    if request.param == "large":
        request.getfixturevalue("structured")


def assert_same_response(sys, model, tol=1e-9):
    for s in (0, 0.4 + 2j, 300j):
        assert_close(sys(s), transfer(*model, s), tol)


def test_one_algebraic_equation():
    sys = mlti.ss([[-1, 1], [1, -3]], [[0], [1]], [[1, 0]], E=np.diag([1, 0]))
    assert sys.nstates == 1
    for s in (0, 1j, 7):
        assert_close(sys(s), [[1 / (3 * s + 2)]])


@given(seeds, st.integers(0, 6), chains, st.booleans(), st.floats(-9, 9))
def test_a_dense_pencil_of_any_index_in_any_units(seed, finite, lengths, is_complex, decades):
    rng, rate = np.random.default_rng(seed), 10**decades
    model, poles = weierstrass(rng, finite, lengths, is_complex)
    E, A, B, C = scrambled(*model, rng)
    sys = system(E / rate, A, B, C)
    assert sys.nstates == finite
    assert_close(sys(1j * rate), transfer(*model, 1j), 1e-9)
    if finite:
        assert_same_set(sys.poles() / rate, poles, 1e-7)


@given(seeds, st.integers(0, 6), chains)
def test_an_improper_system_is_refused(seed, finite, lengths):
    rng = np.random.default_rng(seed)
    model = weierstrass(rng, finite, [2, *lengths], is_proper=False)[0]
    with pytest.raises(ValueError, match="improper"):
        system(*scrambled(*model, rng))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_a_floating_capacitor_in_si_units(layout):
    """A source drives node 0 through 50 ohm, and 1 pF couples it to a load of 1 kiloohm."""
    E, A = 1e-12 * np.array([[1, -1], [-1, 1]]), -np.diag([1 / 50, 1e-3])
    sys = mlti.ss(layout(A), [[1 / 50], [0]], [[0, 1]], E=layout(E))
    assert_close(sys.poles(), [-1 / 1050e-12])
    assert_close(sys(1e9j), [[1j / (1 + 1.05j)]])
    assert_close(sys.D, [[1000 / 1050]])
    # The state is the voltage across the capacitor, from the node that it is named after.
    (node,) = sys.state_labels["unknown"]
    assert_close(mlti.step_response(sys, [0, 1e-7]).states[0, -1], (-1.0) ** node)


@pytest.mark.parametrize("seed", range(20))
def test_a_loop_of_capacitors_is_found_among_unknowns_in_other_units(seed):
    rng = np.random.default_rng(seed)
    ring = np.eye(3) - np.roll(np.eye(3), 1, axis=0)
    E = linalg.block_diag(ring @ np.diag(rng.uniform(1, 3, 3)) @ ring.T, np.eye(5))
    A = rng.standard_normal((8, 8)) - 6 * np.eye(8)
    model = E, A, np.ones((8, 1)), np.ones((1, 8))
    sys = system(*scrambled(*model, rng))
    assert sys.nstates == 7
    assert_same_response(sys, model)


@pytest.mark.parametrize("layout", [full, sparse.csr_array])
def test_a_stiff_mass_stays_regular(layout, rng):
    E = linalg.block_diag([[1, 1], [1, 1 + 1e-9]], 1e-20, 1)
    model = E, -np.eye(4), np.ones((4, 1)), np.ones((1, 4))
    for _ in range(10):
        E, A, B, C = scrambled(*model, rng)
        sys = system(layout(E), layout(A), B, C)
        assert sys.nstates == 4
        assert_close(sys(1j), transfer(*model, 1j), 1e-5)


@pytest.mark.parametrize("floating", [False, True])
def test_index_1_in_any_order_and_units(floating, rng, structured):
    model = network(60, rng, floating)
    sys = system(*scrambled(*model, rng))
    assert sys.nstates == 30
    assert "index 1" in repr(sys)
    assert_same_response(sys, model)
    poles = linalg.eigvals(full(model[1]), full(model[0]))
    assert_close(sys.poles(1)[0].real, poles[np.abs(poles) < 1e6].real.max(), 1e-7)


def test_nothing_dense_is_formed_for_a_large_model(rng):
    model = E, A, B, _ = network(20_000, rng)
    with mlti.options(max_bytes=2**23):
        sys = system(*model)
        assert sys.nstates == 10_000
        assert_same_response(sys, model)
        assert mlti.is_stable(sys)
        unknowns = mlti.step_response(mlti.ss(A, B[:, :1], 1, E=E), [0, 500]).outputs
    assert_close(unknowns.values[:, 0, -1], -sparse.linalg.spsolve(A, B[:, 0]), 1e-7)


def test_a_model_without_any_mass_is_a_gain(rng, any_size):
    E, A, B, C = network(30, rng)
    sys = system(0 * E, A, B, C)
    assert sys.nstates == 0
    assert_close(sys.D, transfer(E, A, B, C, 0))


def test_the_labels_tell_which_unknowns_are_the_state():
    x, y, inside = np.linspace(0, 1, 5), np.linspace(0, 2, 4), np.zeros((5, 4))
    inside[1:-1, 1:] = 1
    A = mlti.laplacian(x, y)
    grid = mlti.ss(A, 1, 1, E=mlti.diag(inside), states={"x": x, "y": y})
    assert_close(grid.state_labels["x"], x[1:-1])
    assert_close(grid.state_labels["y"], y[1:])
    assert grid.input_shape == grid.output_shape == (5, 4)
    inside[2, 2] = 0
    labels = mlti.ss(A, 1, 1, E=mlti.diag(inside)).state_labels
    assert list(labels["unknown"]) == list(np.flatnonzero(inside.ravel(order="F")))
    named = mlti.ss(-np.eye(3), 1, 1, E=np.diag([1, 0, 2]), states={"node": list("abc")})
    assert list(named.state_labels["node"]) == ["a", "c"]


def flow(is_complex=False, size=(4, 3), growth=2.0):
    M, A, G, B, C = channel(*size, growth)
    if is_complex:
        A, G = A + 1j * M @ M, sparse.diags_array(np.exp(1j * np.arange(len(B)))) @ G
    return M, A, G, B, C


def regulator(sys):
    return mlti.lqr(sys, sys.C.H @ sys.C, 1e-2)


#: Results that list poles, or count them.
SPECTRA = {
    "poles": lambda sys: sys.poles(),
    "regulator": lambda sys: regulator(sys).poles,
    "loop": lambda sys: mlti.state_feedback(sys, regulator(sys).K).poles(),
    "filter": lambda sys: mlti.lqe(sys, 1, 1e-2).poles,
    "integral": lambda sys: mlti.lqr(sys, 0, 1, integral_action=sys[0, :].C, QI=1).poles,
    "series": lambda sys: (sys * LAG).poles(),
    "controller": lambda sys: mlti.lqg(sys, sys.C.H @ sys.C, 1, 1, 1).poles(),
    "zoh": lambda sys: mlti.c2d(sys, 0.1).poles(),
    "euler": lambda sys: mlti.c2d(sys, 0.1, "euler").poles(),
    "sampled regulator": lambda sys: regulator(mlti.c2d(sys, 0.1, "tustin")).poles,
    "zeros": lambda sys: mlti.zeros(sys[:2, :]),
    "hankel": lambda sys: np.nan_to_num(mlti.hsvd(sys), posinf=-1),
    "python-control": lambda sys: sys.to_real().to_control().poles(),
    "minimal": lambda sys: mlti.minreal(sys, verbose=False).poles(),
}


@both_fields
@pytest.mark.parametrize("name", SPECTRA)
def test_only_the_finite_poles_of_a_flow_are_ever_shown(name, is_complex, rng):
    model = flow(is_complex)
    sys, ordinary = system(*scrambled(*with_pressure(*model), rng)), on_null_space(*model)
    assert sys.nstates == 20
    assert_same_set(SPECTRA[name](sys), SPECTRA[name](mlti.ss(*ordinary[:3])), 1e-6)


def test_verdicts_and_placement_concern_the_admissible_states():
    M, A, G, B, C = flow(size=(2, 3))
    sys = system(*with_pressure(M, A, G, B, C))
    assert mlti.is_controllable(sys)
    assert mlti.is_observable(sys)
    wanted = -np.arange(1.0, 5)
    assert_same_set(mlti.state_feedback(sys, mlti.place(sys.A, sys.B, wanted)).poles(), wanted)
    blind = mlti.is_observable(system(*with_pressure(M, A, G, B, 0 * C)))
    assert not blind
    assert np.abs(G.T @ blind.witness).max() < 1e-12
    # Euler's rule is stable for these poles, and would not be for a faster one.
    calm = system(*with_pressure(M, -M, G, B, C))
    assert mlti.is_stable(mlti.c2d(calm, 1.9, "euler"))


@pytest.mark.parametrize("weight", ["outputs", "identity"])
@pytest.mark.parametrize("decades", [0, 12])
def test_a_large_flow_is_stabilized_as_on_the_null_space(weight, decades, rng, structured):
    model = _, _, G, _, C = flow(size=(8, 6), growth=1.5)
    a, b, c, basis = on_null_space(*model)
    E, A, B, whole_C = with_pressure(*model)
    units, equations = 10 ** rng.uniform(-decades, decades, (2, len(B)))
    left = sparse.diags_array(equations, format="csr")[rng.permutation(len(B))]
    right, units = sparse.diags_array(units), units[: len(basis)]
    sys = system(left @ E @ right, left @ A @ right, left @ B, whole_C @ right)
    unstable = np.linalg.eigvals(a)
    assert_same_set(mlti.is_stable(sys).eigenvalues, unstable[unstable.real > 0])
    Q = sys.C.H @ sys.C if weight == "outputs" else mlti.diag(units**2)
    q = c.T @ c if weight == "outputs" else np.eye(len(a))
    K, gain = mlti.lqr(sys, Q, 1).K, b.T @ linalg.solve_continuous_are(a, b, q, np.eye(2))
    assert_close(K.unfold() / units @ basis, gain, 1e-7)
    start = rng.standard_normal(len(a))
    run = mlti.simulate(sys, TIMES, basis @ start / units, controller=K)
    states = units[:, None] * run.states.values
    assert np.abs(G.T @ states).max() < 1e-10 * np.abs(states).max()
    assert_close(states[:, -1], basis @ linalg.expm(a - b @ gain) @ start, 1e-6)
    assert_close(run.outputs, C @ states, 1e-9)


CALLS = {
    "step": lambda sys: mlti.step_response(sys * LAG, TIMES).outputs,
    "sampled": lambda sys: mlti.step_response(mlti.c2d(sys, 0.2), TIMES).outputs,
    "tustin": lambda sys: np.abs(mlti.c2d(sys, 1, "tustin").poles(1)).max(),
    "hankel": lambda sys: np.nan_to_num(mlti.hsvd(sys)[:6], posinf=0),
    "balred": lambda sys: mlti.balred(sys, 8)(1j),
    "lqg": lambda sys: mlti.lqg(sys, sys.C.H @ sys.C, 1e-2, 1, 1e-2)(1j),
    "pickle": lambda sys: pickle.loads(pickle.dumps(sys))(1j),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("index", [1, 2])
def test_other_calls_gain_a_large_model(name, index, rng, structured):
    model = network(60, rng) if index == 1 else with_pressure(*flow(size=(8, 6), growth=1.5))
    ordinary = by_elimination(*model) if index == 1 else on_null_space(*flow(0, (8, 6), 1.5))[:3]
    assert_close(CALLS[name](system(*model)), CALLS[name](mlti.ss(*ordinary)), 1e-6)


@both_fields
def test_solves_and_adjoints_hold_across_the_constraints_too(is_complex, rng, structured):
    sys, columns = system(*with_pressure(*flow(is_complex))), rng.standard_normal((20, 2))
    for A in (sys.A, mlti.c2d(sys, 0.1, "tustin").A):
        matrix = A.unfold()
        for tensor, own in ((A, matrix), (A.H, matrix.conj().T), (2 * A, 2 * matrix)):
            assert_close(tensor, own)
            expected = np.linalg.solve(own - (3 + 1j) * np.eye(20), columns)
            assert_close(tensor._shifted_solver(3 + 1j)(columns), expected)


def test_threads_may_share_a_model(structured):
    model = with_pressure(*flow())
    sys, points = system(*model), 1j * np.arange(1, 9)
    with ThreadPoolExecutor(4) as pool:
        for s, value in zip(points, pool.map(sys, points)):
            assert_close(value, transfer(*model, s), 1e-9)


def test_an_initial_state_is_checked_and_can_be_mended(rng, any_size):
    model = M, _, G, _, _ = flow()
    sys, guess = mlti.ss(system(*with_pressure(*model)), name="flow"), rng.standard_normal(20)
    for other in (sys, mlti.c2d(sys, 0.2), mlti.state_feedback(sys, np.ones((2, 20)))):
        with pytest.raises(ValueError, match="initial_state violates.*consistent_state"):
            mlti.initial_response(other, TIMES, guess)
    with pytest.raises(ValueError, match="initial_state violates"):
        mlti.initial_response(sys * LAG, TIMES, {"flow": guess})
    with pytest.raises(ValueError, match="initial_state violates"):
        mlti.simulate(sys, TIMES, guess, controller=np.ones((2, 20)), limits=(-1, 1))
    basis, start = on_null_space(*model)[3], mlti.consistent_state(sys, guess)
    assert_close(start, basis @ np.linalg.solve(basis.T @ M @ basis, basis.T @ M @ guess))
    states = mlti.initial_response(sys, TIMES, start.astype(np.float32)).states.values
    assert np.abs(G.T @ states).max() < 1e-10
    assert_close(mlti.consistent_state(LAG, [1, 2]), [1, 2])


def test_the_constraints_take_up_what_would_break_them(rng, any_size):
    M, A, G, B, C = flow()
    sys, push = system(*with_pressure(M, A, G, B, C)), rng.standard_normal(20)
    forced = system(*with_pressure(M, A, G, M @ push[:, None], C))
    expected = mlti.step_response(forced, TIMES).states.values.reshape(20, -1)
    disturbed = mlti.simulate(sys, TIMES, controller=np.zeros((2, 20)), disturbance=push)
    assert_close(disturbed.states, expected, 1e-7)
    assert_close(mlti.ss(sys.A, push[:, None], C)(1j), forced(1j), 1e-9)
    assert np.abs(G.T @ mlti.lqe(sys, 1, 1, G=1).L.unfold()).max() < 1e-8


def test_pressures_are_outputs_and_inputs_may_enter_the_constraint(rng, any_size):
    E, A, B, C = with_pressure(*flow())
    sources, probes = rng.standard_normal(B.shape), rng.standard_normal(C.shape)
    for model in ((E, A, B, probes), (E, A, sources, C), (E, A, B, np.eye(32))):
        assert_same_response(system(*scrambled(*model, rng)), model)
    with pytest.raises(ValueError, match="improper"):
        system(*scrambled(E, A, sources, probes, rng))


def test_a_flow_with_prescribed_velocities(rng, any_size):
    """Rows for boundary values make a mix of index 1 and 2."""
    E, A, B, C = (full(matrix) for matrix in with_pressure(*flow()))
    fixed = [0, 4, 13]
    E[fixed] = E[:, fixed] = A[fixed] = B[fixed] = 0
    A[fixed, fixed], B[0, 0] = -1, 1
    model = sparse.csr_array(E), sparse.csr_array(A), B, C
    sys = system(*scrambled(*model, rng))
    assert sys.nstates == 17
    assert_same_response(sys, model)


def test_an_enclosed_flow_needs_a_reference_pressure(rng, any_size):
    M, A, G, B, C = flow()
    G = sparse.csr_array(G.multiply(G.sum(axis=1)[:, None] == 0))
    E, A, B, C = with_pressure(M, A, G * 0.7, B, C)
    for _ in range(5):
        with pytest.raises(ValueError, match="singular pencil"):
            system(*scrambled(E, A, B, C, rng))
    A = full(A)
    A[-1] = np.eye(32)[-1]
    pinned = E, sparse.csr_array(A), B, C
    assert_same_response(system(*scrambled(*pinned, rng)), pinned)


def test_a_discrete_model(any_size):
    M, A, G, B, C = flow(growth=0)
    model = with_pressure(M, M + 0.1 * A, G, B, C)
    sys = system(*model, dt=0.1)
    assert_close(sys(1j), transfer(*model, 1j))
    poles = np.linalg.eigvals(on_null_space(M, M + 0.1 * A, G, B, C)[0])
    assert mlti.is_stable(sys)
    assert_same_set(sys.poles(), poles)


def test_a_state_that_the_constraints_fix_has_no_pole():
    A = sparse.csr_array([[-1.0, 1], [1, 0]])
    sys = mlti.ss(A, [[1], [0]], [[0, 1]], E=sparse.diags_array([1.0, 0]))
    assert sys.poles().size == mlti.zeros(sys).size == mlti.hsvd(sys).size == 0
    assert_close(sys(3j), [[-1]])


def test_a_large_chain_with_a_rigid_link_is_refused_by_name():
    n = 2000
    unit, link = sparse.eye_array(n), sparse.csr_array(np.eye(1, n) - np.eye(1, n, n - 1))
    A = sparse.bmat([[None, unit, None], [-unit, -unit, link.T], [link, None, None]])
    E = sparse.diags_array(np.append(np.ones(2 * n), 0))
    with pytest.raises(ValueError, match="higher index"):
        mlti.ss(A, np.eye(2 * n + 1, 1, -n), np.eye(1, 2 * n + 1), E=E)


@pytest.mark.parametrize("index", [1, 2])
def test_both_formats_keep_a_model(index, rng, tmp_path, structured):
    model = scrambled(*(network(30, rng) if index == 1 else with_pressure(*flow(True))), rng)
    sys = system(*model, inputs={"jet": ["top", "bottom"]}, name="rig")
    loop = mlti.state_feedback(sys, mlti.lqr(sys, sys.C.H @ sys.C, 1).K)
    everything = mlti.ss(model[1], model[2], 1, E=model[0])
    for save, load in ((mlti.save, mlti.load), (mlti.save_mat, mlti.load_mat)):
        for own in (sys, loop, mlti.c2d(sys, 0.1), everything):
            save(own, tmp_path / "model")
            again = load(tmp_path / "model")
            assert_close(again(1j), own(1j), 1e-8)
            assert (again.name, again.dt, again.input_shape) == (own.name, own.dt, own.input_shape)
            assert len(again.poles()) == len(own.poles())
        save(sys, tmp_path / "model")
        again = load(tmp_path / "model")
        assert repr(again) == repr(sys)
        assert list(again.state_labels["unknown"]) == list(sys.state_labels["unknown"])
    file = io.loadmat(tmp_path / "model", appendmat=False)
    assert sparse.issparse(file["E"])
    written = transfer(file["E"], file["A"], file["B"], full(file["C"]), 1j) + full(file["D"])
    assert_close(written, sys(1j), 1e-8)


@needs_data
def test_the_power_system_agrees_with_dense_elimination():
    path = DATA / "constrained" / "bips98_606.mat"
    sys, file = mlti.load_mat(path), io.loadmat(path)
    E, A = (sparse.csr_array(file[name]) for name in "EA")
    a, b, c, d = by_elimination(E, A, full(file["b"]), full(file["c"]))
    assert sys.nstates == 606
    assert np.linalg.norm(sys(1j).unfold()) == pytest.approx(19.10285544, rel=1e-9)
    poles, verdict = np.linalg.eigvals(a), mlti.is_stable(sys)
    assert not verdict
    assert verdict.eigenvalues == pytest.approx([0.002945], abs=5e-7)
    assert_close(verdict.eigenvalues, poles[poles.real > 0], 1e-6)
    ordinary = mlti.ss(a, b, c, d)
    # The optimal gain is the one that a step of Kleinman's iteration leaves as it is.
    K = mlti.lqr(sys, sys.C.H @ sys.C, 1).K.unfold()
    loop, (scale, _) = linalg.matrix_balance(a - b @ K, permute=False, separate=True)
    rows = np.vstack([c, K]) * scale
    assert np.linalg.eigvals(loop).real.max() < 0
    cost = linalg.solve_continuous_lyapunov(loop.T, -rows.T @ rows)
    assert_close(K, b.T / scale @ cost / scale, 1e-6)
    assert_close(*(mlti.balred(own, 40)(1j) for own in (sys, ordinary)), 1e-6)
    times = np.linspace(0, 10, 51)
    expected = signal.lsim((a, b[:, :1], c, d[:, :1]), np.ones(51), times)[1]
    assert_close(mlti.step_response(sys, times, input=0).outputs[:, 0], expected.T, 1e-6)
    with mlti.options(max_bytes=2**21):
        sparse_route = mlti.load_mat(path)
        assert "index 1" in repr(sparse_route)
        assert_close(sparse_route(1j), sys(1j), 1e-9)


@needs_data
def test_the_wake_of_a_cylinder_is_stabilized_in_little_memory():
    M, A, G, B, C = cylinder()
    with mlti.options(max_bytes=50 * 2**20):
        sys = mlti.load_market(DATA / "constrained" / "NSE_RE_300_lvl1_G.mtx.gz")
        assert np.linalg.norm(sys(1j).unfold()) == pytest.approx(4.950688463, rel=1e-9)
        unstable = 0.14456859 + 4.38968707j * np.array([1, -1])
        assert_same_set(mlti.is_stable(sys).eigenvalues, unstable, 1e-8)
        design = mlti.lqr(sys, sys.C.H @ sys.C, 1)
        start = mlti.consistent_state(sys, B[:, 0])
        states = mlti.simulate(sys, [0, 0.05, 0.1], start, controller=design.K).states.values
    assert np.abs(G.T @ states).max() < 1e-8 * np.abs(G).max() * np.abs(states).max()
    # The Riccati equation between admissible states, from the files' own matrices.
    saddle = sparse.linalg.splu(sparse.bmat([[M, G], [G.T, None]], format="csc"))

    def rates(forces):
        return saddle.solve(np.pad(forces, ((0, 453), (0, 0))))[:3142]

    X = rates(np.random.default_rng(0).standard_normal((3142, 5)))
    SX, KX = np.column_stack([design.S @ x for x in X.T]), design.K.unfold() @ X
    # Of all its solutions, the stabilizing one alone is semidefinite.
    assert mlti.linalg.is_positive_semidefinite(design.S)
    assert_close(KX, rates(B).T @ SX, 1e-9)
    drift = rates(A @ X).T @ SX
    assert_close(KX.T @ KX - drift - drift.T, (C @ X).T @ (C @ X), 1e-8)


@needs_data
def test_the_published_models_that_are_refused():
    folder = DATA / "constrained"
    with pytest.raises(ValueError, match="g600.mat: .*higher index"):
        mlti.load_mat(folder / "g600.mat")
    with pytest.raises(ValueError, match="names=.*transpose of B"):
        mlti.load_mat(folder / "mna1.mat")
    with pytest.raises(ValueError, match="mna1.mat: .*improper"):
        mlti.load_mat(folder / "mna1.mat", names={"C": "B'"})


def test_modes_are_those_of_the_admissible_states():
    M, A, G, B, C = channel(4, 3)
    sys, free = system(*with_pressure(M, A, G, B, C)), on_null_space(M, A, G, B, C)
    found, expected = (mlti.modes(own, band=(0, 1e9)) for own in (sys, mlti.ss(*free[:3])))
    assert_close(found["frequency"].values, expected["frequency"].values, 1e-9)
    assert np.abs(G.T @ found["shape"].values).max() < 1e-9
    assert_close(mlti.modal_reduction(sys, 3)(1j), mlti.modal_reduction(mlti.ss(*free[:3]), 3)(1j))


@pytest.mark.parametrize("method", ["zoh", "tustin", "backward_diff"])
def test_d2c_keeps_the_constraints(method, any_size):
    model = with_pressure(*channel(4, 3))
    sys = system(*model)
    back = mlti.d2c(mlti.c2d(sys, 0.05, method), method)
    assert_same_response(back, model, 1e-8)
    assert_same_set(back.poles(), sys.poles())
    with pytest.raises(ValueError, match="constraints"):
        mlti.initial_response(back, TIMES, 1)
