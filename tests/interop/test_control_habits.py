"""python-control's options, methods and names, with python-control as the reference."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import mltisys as mlti

TIMES = np.linspace(0, 2, 9)


def plant(outputs=2, inputs=3, dt=0):
    random = np.random.default_rng(5)
    A, B, C = (random.normal(size=shape) for shape in [(4, 4), (4, inputs), (outputs, 4)])
    return ct.ss(0.2 * A - (not dt) * np.eye(4), B, C, 0, dt)


@pytest.mark.parametrize("name", ["step_response", "impulse_response"])
@pytest.mark.parametrize("size", [(1, 1), (2, 1), (1, 2), (2, 3)])
@pytest.mark.parametrize("squeeze", [None, True, False])
@pytest.mark.parametrize("options", [{}, {"transpose": True}, {"input": 0}, {"output": 0}])
def test_responses_have_its_shapes(name, size, squeeze, options):
    ours, theirs = (
        getattr(package, name)(plant(*size), TIMES, squeeze=squeeze, return_x=True, **options)
        for package in (mlti, ct)
    )
    pairs = [(ours.t, theirs.t), (ours.y, theirs.y), (ours.x, theirs.x)]
    for got, wanted in [*zip(ours, theirs, strict=True), *pairs]:
        assert got.shape == wanted.shape
        assert_allclose(got, wanted, atol=1e-12)


def test_times_by_their_number_or_from_the_input():
    assert_allclose(mlti.step_response(plant(), 3, T_num=7).time, np.linspace(0, 3, 7))
    assert len(mlti.initial_response(plant(), X0=1, timepts_num=11).time) == 11
    sampled, samples = plant(dt=0.5), np.random.default_rng(0).normal(size=(3, 6))
    for options in ({}, {"T": np.arange(6.0), "interpolate": True}):
        ours, theirs = (p.forced_response(sampled, U=samples, **options) for p in (mlti, ct))
        assert_allclose(ours.t, theirs.t)
        assert_allclose(ours.y, theirs.y, atol=1e-12)
    turned = mlti.forced_response(sampled, U=samples.T, transpose=True)
    assert_allclose(turned(transpose=False).outputs, ct.forced_response(sampled, U=samples).y)
    assert_allclose(turned.u, samples)
    assert turned.outputs.dims[0] == "time"
    with pytest.raises(TypeError, match="same argument"):
        mlti.step_response(sampled, input=0, input_indices=1)
    with pytest.raises(ValueError, match="keep_states"):
        mlti.step_response(sampled, return_x=True, keep_states=False)


def test_an_initial_state_of_a_transfer_function_warns():
    with pytest.warns(mlti.MLTIWarning, match="our realization"):
        mlti.initial_response(ct.tf(1, [1, 2, 3]), 1, [1, 0])


def test_lists_of_systems_and_frequency_grids():
    first, second = mlti.frequency_response([plant(), plant(2, 1)], None, [1, 100], 3, squeeze=True)
    assert_allclose(first.frequency, [1, 10, 100])
    assert_allclose(second.complex, plant(2, 1)(1j * first.omega)[:, 0])
    assert len(mlti.frequency_response(plant(), omega_num=17).omega) == 17
    assert len(mlti.step_response([plant(), plant()], 1)) == 2


def test_channels_by_position_and_by_label():
    flat = plant(6, 3)
    sys = mlti.ss(
        flat, inputs={"u": ["a", "b", "c"]}, outputs={"x": [0.1, 0.2], "side": ["l", "m", "r"]}
    )
    for ours, rows, cols in [
        (sys[1, -1], [1], [2]),
        (sys[::2, ["c", "a"]], [0, 2, 4], [2, 0]),
        (sys["r", "b"], [4, 5], [1]),
        (sys[{"x": 0.2, "side": ["r", "l"]}, :], [5, 1], [0, 1, 2]),
        (mlti.ss(flat)["y[3]", "u[0]"], [3], [0]),
    ]:
        assert_allclose(ours(1j).unfold(), flat(1j)[np.ix_(rows, cols)])
    assert sys["r", ["c", "a"]].input_labels["u"].tolist() == ["c", "a"]
    for key, error in [
        ((6, 0), IndexError),
        (0, IndexError),
        ((0, "d"), ValueError),
        (({"x": 0.15}, 0), ValueError),
        ((0.5, 0), TypeError),
    ]:
        with pytest.raises(error):
            sys[key]


def test_transfer_functions_their_methods_and_their_quotients():
    L, theirs = (p.tf([2, 1], [1, 3, 2]) for p in (mlti, ct))
    for formula in (
        "1 / (1 + L)",
        "L / (1 + L)",
        "L**2",
        "(L + 2)**-1",
        "L.feedback(2)",
        "L.sample(0.1)",
    ):
        assert_allclose(complex(eval(formula, {"L": L})(0.5j)), eval(formula, {"L": theirs})(0.5j))
    assert L.dcgain() == pytest.approx(0.5) and L.zeros() == pytest.approx([-0.5])
    assert (L - L).minreal().nstates == 0 and sorted(L.damp()[0]) == pytest.approx([1, 2])
    assert isinstance(L, mlti.StateSpace) and L.issiso() and L.isctime() and not L.isdtime()
    num, den = [[[1], [1, 2]], [[3], [0]]], [[[1, 1], [1, 2, 3]], [[1], [1]]]
    assert_allclose(mlti.tf(num, den, 0.1)(2), ct.tf(num, den, 0.1)(2))
    assert_allclose(mlti.ssdata(plant())[1], plant().B)
    assert_allclose(mlti.ss(plant()).lft(0.1)(1), plant().lft(ct.ss([], [], [], 0.1))(1))
    with pytest.raises(mlti.NoSolutionError, match="improper"):
        1 / mlti.append(L, L)
    with pytest.raises(AttributeError, match=r"control\.tf\(sys\.to_control\(\)\)\.num"):
        _ = L.num
    with pytest.raises(TypeError, match="A, B and C"):
        mlti.ss(-1, 1)


def test_a_vector_takes_a_name_for_each_entry():
    names = {"states": ["angle", "time"], "inputs": ["a", "b", "c"], "outputs": ["p", "q"]}
    G = mlti.ss(-np.eye(2), [[1, 2, 3], [4, 5, 6]], np.eye(2), **names)
    assert G["q", "c"].dcgain() == pytest.approx(6)
    assert G.to_control().state_labels == names["states"]
    assert mlti.series(G, 2, outputs=["r", "s"])["r", "b"].dcgain() == pytest.approx(4)
    with pytest.raises(ValueError, match="distinct"):
        mlti.ss(G, outputs=["p", "p"])


def test_a_list_is_the_row_of_a_single_state():
    assert_allclose(mlti.ss(-2, [2, 8], 3).dcgain(), [[3, 12]])


def test_a_value_of_one_channel_is_a_number_in_formulas():
    L, value = mlti.tf(2, [1, 1])(1j), 1 - 1j
    for formula in ("1 / (1 + L)", "L / (1 + L)", "L * L", "L**2", "np.ones((1, 1)) / L"):
        found, expected = (eval(formula, {"L": own, "np": np}) for own in (L, value))
        assert_allclose(found, expected)
    for formula in ("1 / K", "K / K", "K * K", "K**2", "K * L"):
        with pytest.raises(TypeError, match="unfold"):
            eval(formula, {"K": mlti.eye(2), "L": L})


def test_results_take_names_and_labels():
    both = mlti.series(
        mlti.ss(-1, 1, 1, name="a"), plant(2, 1), outputs={"y": ["p", "q"]}, name="c"
    )
    assert both.name == "c" and list(both.parts) == ["a", "sys2"] and both["q", :].noutputs == 1
    assert mlti.c2d(both, 0.1, name="d").name == "d"
    assert mlti.c2d(both, True, copy_names=False).output_labels == {"output_0": 2}


@pytest.mark.parametrize(
    ("num", "den"),
    [([-3], [1, 1]), ([1, 2, 5], [1, 3, 4, 9]), ([1, -2], [3, 4, 5]), ([2, 1], [1, 7]), ([2], [1])],
)
def test_matched_sampling(num, den):
    theirs = ct.c2d(ct.tf(num, den), 0.3, "matched")
    assert_allclose(complex(mlti.c2d(mlti.tf(num, den), 0.3, "matched")(0.4j)), theirs(0.4j))


def test_matched_sampling_keeps_integrators_and_slow_poles():
    assert_allclose(complex(mlti.c2d(mlti.tf(2, [1, 0, 0]), 0.1, "matched")(3)), 2 * 0.01 / 4)
    slow = mlti.c2d(mlti.tf(1, np.poly(-np.arange(1, 7))), 1e-4, "matched")
    assert slow.dcgain() == pytest.approx(1 / 720, rel=1e-9)
    turning = mlti.ss(-1 + 2j, 1j, 1)
    assert mlti.c2d(turning, 0.1, "matched").dcgain() == pytest.approx(turning.dcgain())
    with pytest.raises(mlti.ShapeError, match="one input"):
        mlti.c2d(plant(), 0.1, "matched")


@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
def test_sylvester_forms_of_the_lyapunov_calls(unit, rng):
    A, Q, C = (unit * rng.normal(size=shape) for shape in [(3, 3), (4, 4), (3, 4)])
    X = mlti.lyap(A, Q, C, method="slycot").unfold()
    assert_allclose(A @ X + X @ Q, -C)
    X = mlti.dlyap(A, Q, C).unfold()
    assert_allclose(A @ X @ Q.conj().T - X, -C)
    with pytest.raises(mlti.NoSolutionError, match="inverse"):
        mlti.dlyap(2, 0.5, 1)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_solution_that_does_not_stabilize(discrete, rng):
    A, B, S = (rng.normal(size=(3, n)) + 1j * rng.normal(size=(3, n)) for n in (3, 2, 2))
    Q, solve = 20 * np.eye(3), mlti.dare if discrete else mlti.care
    X, poles, K = map(np.asarray, solve(A, B, Q, 1, S, stabilizing=False, method="scipy"))
    a, b = A.conj().T, B.conj().T
    L = (a @ X if discrete else X) @ B + S
    assert_allclose(K, np.linalg.solve(np.eye(2) + discrete * b @ X @ B, L.conj().T))
    assert_allclose((a @ X @ A - X if discrete else a @ X + X @ A) + Q, L @ K)
    assert np.all(np.abs(poles) > 1 if discrete else poles.real > 0)


def test_cholesky_factors_and_lists_of_orders():
    sys = plant()
    gramian = linalg.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    assert_allclose(mlti.gram(sys, "cf"), linalg.cholesky(gramian), atol=1e-12)
    factor = mlti.gram(sys, "of")
    assert_allclose(factor.H @ factor, mlti.gram(sys, "o"))
    small, larger = mlti.balred(sys, orders=[1, 3])
    assert small.nstates == 1
    assert_allclose(larger(1j), mlti.balred(sys, 3)(1j))


def test_its_other_names_say_where_to_go():
    with pytest.raises(AttributeError, match=r"control\.root_locus.*to_control"):
        _ = mlti.root_locus
    with pytest.raises(AttributeError, match=r"mlti\.c2d"):
        _ = mlti.sample_system
    with pytest.raises(AttributeError, match=r"'nothing'$"):
        _ = mlti.nothing


@pytest.mark.parametrize("size", [1, 2])
def test_a_system_without_inputs_converts(size):
    free = mlti.ss(-np.eye(size), [], np.ones((1, size))).to_control()
    assert (free.ninputs, free.B.shape, free.D.shape) == (0, (size, 0), (1, 0))
    assert_allclose(free.poles(), -1)


def test_an_unspecified_period_can_be_written(tmp_path):
    data = mlti.ss(0.5, 1, 1, dt=True).to_xarray()
    data.to_netcdf(tmp_path / "plant.nc", engine="h5netcdf")
    assert data.attrs == {"dt": 1, "period": "unspecified"}


def test_a_transposed_response_plots_the_same():
    plain, turned = (mlti.step_response(plant(2, 1), TIMES, transpose=t) for t in (False, True))
    for first, second in zip(
        *(np.ravel(response.plot()) for response in (plain, turned)), strict=True
    ):
        assert_allclose(first.get_xydata(), second.get_xydata())
