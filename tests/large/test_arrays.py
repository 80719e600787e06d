"""Designs with hundreds of inputs or outputs, and their loops, against the dense methods."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse

import mltisys as mlti
from mltisys import _options
from tests.models import heater_array

CELLS, HEATERS = (17, 15), (13, 8)
STATES, INPUTS = 17 * 15, 13 * 8


def distance(actual, expected):
    return np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))


def array(sensors=None, **options):
    return heater_array(CELLS, HEATERS, sensors, **options)


def with_dynamics(A, **options):
    return mlti.ss(A, array().B, array().C, **options)


def flat(tensor):
    return mlti.fold(sparse.csr_array(tensor.unfold()), CELLS, CELLS)


def insulated():
    return with_dynamics(mlti.laplacian(*map(np.arange, CELLS), boundary="neumann"))


def graded():
    conductivity = 0.02 * (1 + np.random.default_rng(0).random(CELLS))
    axes = (np.geomspace(0.03, 1, m) for m in CELLS)
    return with_dynamics(mlti.diffusion(*axes, conductivity=conductivity))


def with_mass():
    masses = ((4 * np.eye(m) + np.eye(m, k=1) + np.eye(m, k=-1)) / 6 for m in CELLS)
    return with_dynamics(flat(array(velocity=(0.3, 0)).A), E=flat(mlti.outer(*masses)))


PLANTS = {
    "convective": lambda: array(velocity=(1, 0.5)),
    "unstable": lambda: array(velocity=(0.1, 0), growth=2.2),
    "insulated": insulated,
    "graded": graded,
    "mass": with_mass,
    "complex": lambda: with_dynamics((1 + 0.5j) * array().A + (0.7 + 0.6j) * mlti.eye(CELLS)),
    "behind lags": lambda: mlti.series(mlti.ss(-50, 50, 1), array()),
    "sampled": lambda: mlti.c2d(array(growth=2.2), 0.05),
    "tustin": lambda: mlti.c2d(array(velocity=(1, 0.5)), 0.5, "tustin"),
}


def densely(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_options, "DENSE_STATES", 1000)
        return call()


def require_dense_gain(design, name="K"):
    """Run `design` on both routes. The error must be small, and reported truly."""
    found, expected = design(), densely(design)
    error = distance(getattr(found, name).unfold(), getattr(expected, name).unfold())
    assert (found.method, expected.method in ("doubling", "schur")) == ("wide", True)
    assert error < 1e-7 and error < 10 * found.error + 1e-12
    return found, expected


def test_the_array_of_225_heaters_gives_its_figures_in_a_few_times_the_memory_of_the_gain():
    sys = heater_array((100, 100), (15, 15))
    tracemalloc.start()
    with mlti.options(max_bytes=400 * 2**20):
        K = mlti.lqr(sys, sys.C.H @ sys.C, 1).K
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.trace((K @ sys.B).unfold()) == pytest.approx(1132.116105, rel=1e-8)
    assert mlti.linalg.norm(K) == pytest.approx(0.8237637992, rel=1e-8)
    assert peak < 10 * K.unfold().nbytes


@pytest.mark.parametrize("options", [{"velocity": (1, 0.5)}, {"growth": 2.2}], ids=str)
def test_200_inputs_just_above_the_threshold_need_no_room_for_the_unfolding(options):
    sys = heater_array((39, 26), (20, 10), **options)
    with mlti.options(max_bytes=4 * 2**20):
        K = mlti.lqr(sys, sys.C.H @ sys.C, 1).K.unfold()
    assert distance(K, mlti.lqr(sys, sys.C.H @ sys.C, 1, method="doubling").K.unfold()) < 1e-7


@pytest.mark.parametrize("is_full", [False, True], ids=["outputs", "every cell"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_gain_and_its_cost_are_those_of_the_dense_solver(name, is_full, structured, rng):
    sys = PLANTS[name]()
    Q, R = (1, 1e-3) if is_full else (sys.C.H @ sys.C, 1)
    found, expected = require_dense_gain(lambda: mlti.lqr(sys, Q, R))
    state = rng.standard_normal(sys.state_shape) + 1j
    assert distance(found.S @ state, expected.S @ state) < 1e-8


@settings(max_examples=3)
@given(st.integers(0, 2**32), st.booleans())
def test_any_weights_with_a_cross_term(seed, is_sampled):
    rng = np.random.default_rng(seed)
    sys = array(growth=rng.uniform(-1, 2))
    sys = mlti.c2d(sys, rng.uniform(0.01, 0.3)) if is_sampled else sys
    direct = np.diag(10 ** rng.uniform(-1, 1, INPUTS)) + 0.01 * rng.random((INPUTS, INPUTS))
    D = mlti.fold(direct, HEATERS, HEATERS)
    Q = sys.C.H @ sys.C + mlti.diag(rng.uniform(0.1, 1, CELLS))
    found = mlti.lqr(sys, Q, D.H @ D, sys.C.H @ D, method="wide")
    error = distance(found.K.unfold(), mlti.lqr(sys, Q, D.H @ D, sys.C.H @ D).K.unfold())
    assert error < min(1e-7, 10 * found.error + 1e-12)


def test_units_of_states_inputs_and_time_do_not_matter(structured):
    sys, x, u = array(), np.geomspace(1e-4, 1e4, STATES), np.geomspace(1e3, 1e-3, INPUTS)
    A = sparse.csr_array(1e-5 * x[:, None] * sys.A.unfold() / x)
    B = 1e-5 * x[:, None] * sys.B.unfold() / u
    K = mlti.lqr(A, B, mlti.diag(x**-2), np.diag(u**-2)).K.unfold()
    assert distance(K * x / u[:, None], densely(lambda: mlti.lqr(sys, 1, 1)).K.unfold()) < 1e-7


def test_many_heaters_for_a_few_probes(structured):
    sys = array((2, 3))
    require_dense_gain(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1e-4))


def test_a_start_that_costs_vastly_more_than_the_optimum_is_mended(structured):
    sys = with_dynamics(insulated().A - 1e-6 * mlti.eye(CELLS))
    require_dense_gain(lambda: mlti.lqr(sys, 1, 1e-4))


def test_more_unstable_modes_than_can_be_listed_as_with_an_integrator_for_each_heater(structured):
    sys = array()
    require_dense_gain(lambda: mlti.lqr(sys, 1, 1, integral_action=sys.C, QI=1))


def test_a_damped_membrane(structured):
    plate = array()
    stiffness = -50 * plate.A
    sys = mlti.second_order(1, 2 * mlti.eye(CELLS) + 0.02 * stiffness, stiffness, plate.B, plate.C)
    require_dense_gain(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1e-3))


def test_where_the_check_cannot_finish_only_a_stable_plant_gets_its_gain(structured, monkeypatch):
    monkeypatch.setattr("mltisys.equations.linear.sweep.MAX_STEPS", 2)
    sys, growing = array(), array(growth=1)
    require_dense_gain(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1))
    with pytest.raises(mlti.ConvergenceError, match="well damped"):
        mlti.lqr(growing, sys.C.H @ sys.C, 1)


def test_a_camera_with_noise_in_every_cell(structured):
    sys = mlti.c2d(heater_array(CELLS, (2, 1), HEATERS, growth=0.5), 0.1)
    found, expected = require_dense_gain(lambda: mlti.dlqe(sys, 1, 1e-3, G=1), "L")
    assert distance(found.M.unfold(), densely(lambda: expected.M).unfold()) < 1e-7


def test_the_modes_to_blame_are_named(structured):
    sys = insulated()
    with pytest.raises(mlti.NoSolutionError, match="at 0 lie on the imaginary axis"):
        mlti.lqr(sys, -sys.A, 1)
    # Heaters that only move heat about cannot stop its total from growing.
    growing = mlti.ss(sys.A + 0.01 * mlti.eye(CELLS), sys.A @ sys.B, 1)
    with pytest.raises(mlti.NoSolutionError, match=r"at 1\.001 .* not stabilizable"):
        mlti.lqr(mlti.c2d(growing, 0.1), 1, 1)


def test_a_gain_that_stops_short_is_not_returned(structured):
    with pytest.raises(mlti.ConvergenceError, match="after 2 steps") as caught:
        mlti.lqr(array(), 1, 1, maxiter=2)
    assert caught.value.iterate.unfold().shape == (INPUTS, STATES)


def test_a_design_that_cannot_fit_says_what_would():
    sys = heater_array((1000, 1000), (32, 32))
    with pytest.raises(mlti.TooLargeError, match=r"134 inputs .* or 131,072 states"):
        mlti.lqr(sys, sys.C.H @ sys.C, 1)


@pytest.mark.parametrize("name", ["unstable", "sampled"])
def test_the_loop_with_a_camera_is_that_of_the_dense_matrices(name, structured, tmp_path, rng):
    sys = PLANTS[name]()
    loop = mlti.feedback(sys, mlti.lqg(sys, sys.C.H @ sys.C, 1, 1, 0.1, G=1))
    mlti.save(loop, tmp_path / "loop.nc")
    loop = pickle.loads(pickle.dumps(mlti.load(tmp_path / "loop.nc")))
    A, B, C = (tensor.unfold() for tensor in (loop.A, loop.B, loop.C))
    assert mlti.is_stable(loop) and not mlti.is_stable(mlti.feedback(sys, 1e-3 * sys.C @ sys.B))
    start, times = rng.standard_normal(len(A)), 0.05 * np.arange(9)
    motion = np.linalg.matrix_power(A, 8) if sys.dt else linalg.expm(0.4 * A)
    final = mlti.initial_response(loop, times, start).final_state.values
    assert distance(final.ravel("F"), motion @ start) < 1e-7
    point = np.exp(3j * sys.dt) if sys.dt else 3j
    response = mlti.frequency_response(loop, [3.0]).complex.values.ravel("F")
    expected = C @ np.linalg.solve(point * np.eye(len(A)) - A, B)
    assert distance(response, expected.ravel("F")) < 1e-10


@pytest.mark.parametrize("period", [0, 0.05])
def test_the_norms_of_a_wide_loop_with_a_resonance(period, structured):
    # Each mode turns at 3 rad/s, so the peak lies near there and has no mirror image.
    plate = array((12, 9))
    sys = mlti.ss(plate.A + 3j * mlti.eye(CELLS), plate.B, plate.C)
    sys = mlti.c2d(sys, period) if period else sys
    loop = mlti.state_feedback(sys, 0.01 * array().C.unfold())
    A, B, C = (tensor.unfold() for tensor in (loop.A, loop.B, loop.C))

    def loss(omega):
        point = np.exp(1j * omega * period) if period else 1j * omega
        return -np.linalg.norm(C @ np.linalg.solve(point * np.eye(STATES) - A, B), 2)

    expected, peak = optimize.minimize_scalar(loss, (2, 3, 4)), mlti.hinfnorm(loop)
    assert abs(peak.peak + expected.fun) <= peak.error < 1e-6 * peak.peak
    assert peak.frequency == pytest.approx(expected.x, rel=1e-4)
    solve = linalg.solve_discrete_lyapunov if period else linalg.solve_continuous_lyapunov
    gramian = solve(A, (1 if period else -1) * B @ B.conj().T)
    assert mlti.norm(loop) == pytest.approx(np.sqrt(np.trace(C @ gramian @ C.T).real), rel=1e-9)


def test_the_peak_of_real_resonances(structured):
    spring = mlti.kron_sum([[-0.5, 4], [-4, -0.5]], -np.diag(np.geomspace(0.1, 50, 110)))
    inputs = mlti.outer(np.array([[1.0], [0]]), np.eye(110))
    # The least damped pair has the highest peak, which is 1 / (2 * 0.6).
    expected = 1 / 1.2, np.sqrt(4**2 - 0.6**2)
    outputs = mlti.outer(np.array([[0, 1.0]]), np.eye(110)).unfold()
    peak = mlti.hinfnorm(mlti.ss(spring, inputs.unfold(), outputs))
    assert peak == pytest.approx(expected, rel=1e-5) and abs(peak[0] - expected[0]) <= peak.error


def test_one_actuators_gain_is_drawn_over_the_field(structured):
    sys = mlti.ss(array().A, array().B, 1, inputs={"column": 13, "row": 8})
    K = mlti.lqr(sys, 1, 1).K
    (image,) = mlti.plot_operator(K, sys, select={"column": 9, "row": 2})
    assert image.axes.get_title() == "column=9, row=2"
    expected = K.unfold()[9 + 13 * 2].reshape(CELLS, order="F")
    np.testing.assert_allclose(image.get_array(), expected.T)
