import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mltisys as mlti
from tests.models import fine_block

s = ct.tf("s")
POINTS = (0.3 + 1.1j, -0.7 + 4j)


def assert_values(sys, function, rtol=1e-10):
    for point in POINTS:
        expected = np.atleast_2d(function(point))
        assert_allclose(sys(point).unfold(), expected, atol=rtol * np.abs(expected).max())


def plant(outputs=2, inputs=3, seed=0):
    rng = np.random.default_rng(seed)
    A, B, C = (
        rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
        for shape in ((4, 4), (4, inputs), (outputs, 4))
    )
    return mlti.ss(A, B, C)


@pytest.mark.parametrize(
    "factor", [s + 4, mlti.tf([1, 4], 1), mlti.pid(4, kd=1), mlti.zpk([-4], [], 1)]
)
def test_an_ideal_pd_controller_closes_the_loop(factor):
    G = mlti.tf(2, [1, 1, 0])
    loops = mlti.feedback(G * factor), mlti.feedback(factor * G), mlti.feedback(G, factor)
    for loop in loops:
        assert_allclose(np.sort(loop.poles()), [-1.5 - 2.397916j, -1.5 + 2.397916j], atol=1e-6)
    assert_values(loops[2], lambda z: 2 / (z**2 + 3 * z + 8))


@pytest.mark.parametrize("Tf", [0, 0.05])
def test_pid_is_its_formula_on_every_channel(Tf):
    G, K = plant(), mlti.pid(2, 3, 0.5, Tf)
    assert_values(K, law := lambda z: 2 + 3 / z + 0.5 * z / (1 + Tf * z))
    for product, channels in ((G * K, 3), (K * G, 2)):
        assert_values(product, lambda z: law(z) * G(z).unfold())
        assert product.nstates == 4 + channels * (1 + bool(Tf))


def test_pid_has_only_the_states_that_it_needs_in_one_part():
    assert [mlti.pid(*gains).nstates for gains in ((1,), (1, 1), (1, 0, 1, 1))] == [0, 1, 1]
    assert mlti.pid(1, 1, 1, 0.1, name="pid").parts == {"pid": (2,)}


def test_pid_takes_matrices_as_gains():
    G, (kp, ki, kd) = plant(), np.random.default_rng(1).standard_normal((3, 3, 2))

    def law(z):
        return kp + ki / z + kd * z

    K = mlti.pid(kp, ki, kd)
    assert_values(G * K, lambda z: G(z).unfold() @ law(z))
    assert_values(K * G, lambda z: law(z) @ G(z).unfold())
    assert_values(
        mlti.feedback(G, K, sign=1),
        lambda z: G(z).unfold() @ np.linalg.inv(np.eye(3) - law(z) @ G(z).unfold()),
    )
    assert_values(mlti.pid(2, kp[:2]), lambda z: 2 * np.eye(2) + kp[:2] / z)


def test_a_matrix_of_improper_transfer_functions_is_a_factor():
    K = ct.tf([[[1, 2, 3], [1]], [[2, 0], [1, 1]]], [[[1, 0], [1, 1]], [[1], [1, 5]]])
    assert_values(plant(3, 2) * K, lambda z: plant(3, 2)(z).unfold() @ K(z))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_any_order_of_factors_gives_the_product(seed, first, second):
    rng = np.random.default_rng(seed)
    fractions = [
        (rng.uniform(1, 2, top + 1), rng.uniform(1, 2, bottom + 1))
        for top, bottom in ((first + 1, 1), (second, 0), (1, 1 + first + second))
    ]
    product = mlti.series(*(mlti.tf(*fractions[k]) for k in rng.permutation(3)))
    assert product.nstates == 2 + first + second
    assert_values(
        product, lambda z: np.prod([np.polyval(n, z) / np.polyval(d, z) for n, d in fractions])
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_fast_roll_off_is_seen_in_any_coordinates(unit):
    G = mlti.tf(3, [1, 2, 3, 4])
    T = np.random.default_rng(2).standard_normal((3, 3)) * [[unit], [1], [1 / unit]]
    A, B, C, _ = (tensor.unfold() for tensor in mlti.ssdata(G))
    turned = mlti.ss(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T))
    assert_values(turned * (s + 1) ** 3, lambda z: complex(G(z)) * (z + 1) ** 3)
    with pytest.raises(ValueError, match="improper.*1 more zero than"):
        mlti.step_response(turned * (s + 1) ** 4)


def test_improper_systems_have_arithmetic():
    K = mlti.pid(1, 2, 3)
    assert_values(-K + 2 * K**2 - s, lambda z: -(k := 1 + 2 / z + 3 * z) + 2 * k**2 - z)
    assert_values(1 / K, lambda z: 1 / (1 + 2 / z + 3 * z))
    assert_values(mlti.tf(1, [1, 1]) / (s + 2), lambda z: 1 / (z + 1) / (z + 2))
    assert (K - 3 * s).nstates == 1
    assert_values(pickle.loads(pickle.dumps(K)), lambda z: 1 + 2 / z + 3 * z)
    assert "improper" in repr(K)
    assert "<script>" not in mlti.pid(1, 2, 3, name="<script>")._repr_html_()


@pytest.mark.parametrize(
    "use",
    [
        mlti.ss,
        mlti.feedback,
        mlti.step_response,
        lambda K: K.A,
        lambda K: mlti.zeros(mlti.append(K, 1)),
        lambda K: mlti.c2d(K, 0.1),
        lambda K: mlti.feedback(mlti.tf([1, 1], [1, 2]), K),
        lambda K: mlti.simulate(mlti.tf(1, [1, 1]), [0, 1], controller=K),
    ],
)
def test_an_improper_system_alone_is_refused_by_name(use):
    with pytest.raises(ValueError, match="improper"):
        use(mlti.pid(1, 1, 1))


@pytest.mark.parametrize("K", [mlti.pid(1, 1, 1), 1 + 1 / s + s])
def test_a_refusal_names_the_argument_and_the_filter(K):
    G = mlti.tf(1, [1, 1])
    with pytest.raises(ValueError, match="^controller is improper.*Tf"):
        mlti.simulate(G, [0, 1], controller=K)
    with pytest.raises(ValueError, match="^w2 is improper"):
        mlti.mixsyn(G, 1, K)
    with pytest.raises(ValueError, match=r"^w3 \* g is improper"):
        mlti.mixsyn(G, 1, 1, K**2)


@pytest.mark.parametrize(("name", "dt"), [("s", 0), ("z", 0), ("z", 0.1)])
def test_formulas_in_our_own_variable(name, dt):
    def formula(x):
        return (2 + 1 / x + x) * (3 / (x**2 + x + 4)) / (5 / (x + 2)) / (x + 7)

    G = formula(mlti.tf(name, dt=dt))
    assert_values(G, formula)
    assert G.nstates == 4 and G.dt == (dt or name == "z")


@pytest.mark.parametrize("arguments", [("x",), ("z", 0.1), ("s", None, 0.1)])
def test_another_variable_is_refused(arguments):
    with pytest.raises(ValueError, match="dt=period"):
        mlti.tf(*arguments)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]), st.booleans())
def test_a_channel_that_rolls_off_has_an_improper_inverse(seed, rate, is_complex):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((4, 4), (4, 1), (1, 4)))
    G = mlti.ss(rate * (A + 1j * is_complex * A.T if is_complex else A), B, C, outputs="y")
    inverse, point = 1 / G, rate * (0.2 + 0.9j)
    assert_allclose(complex(inverse(point)) * complex(G(point)), 1, rtol=1e-6)
    assert inverse.dtype == G.dtype and (G * inverse).input_labels == {"y": 1}


def test_an_inverse_that_would_be_wrong_is_refused():
    G = mlti.zpk(-np.arange(1.5, 8), -np.arange(1.0, 9), 1)
    for divisor in (mlti.tf(0, 1), G - G, mlti.c2d(G, 1e-3)):
        with pytest.raises(mlti.NoSolutionError, match="zero, or"):
            1 / divisor


@pytest.mark.parametrize("K", [mlti.pid(1001, 1, 1000), 1001 + 1 / s + 1000 * s])
def test_an_ideal_controller_has_roots_and_a_frequency_response(K):
    assert_allclose(mlti.zeros(K), [-1, -1e-3])
    assert mlti.poles(K).tolist() == [0] and mlti.dcgain(K) == np.inf
    response = mlti.frequency_response(K)
    omega = response.omega
    assert omega[0] < 2e-4 and omega[-1] > 5
    assert_allclose(response.complex, 1001 + 1 / (1j * omega) + 1000j * omega)
    phase = mlti.bode_plot(K, omega_limits=(1e-6, 1e3))[1].get_ydata()
    assert_allclose(phase[[0, -1]], [-90, 90], atol=0.1)


def test_ideal_controllers_stand_side_by_side():
    G, K = plant(), mlti.append(mlti.pid(1, 2, 3), 4, s**2)
    assert_values(G * K, lambda z: G(z).unfold() * [1 + 2 / z + 3 * z, 4, z**2])


def test_the_weight_of_the_output_may_be_improper():
    G = mlti.append(mlti.tf(1, [1, 2, 1]), mlti.tf(2, [1, 1, 3])) * np.array([[1, 2], [0, 1]])
    P = mlti.augw(G, w3=s**2 + 1)
    assert_values(P[:2, 2:], lambda z: (z**2 + 1) * G(z).unfold())
    K, _, (gamma, _) = mlti.mixsyn(G, 1 / (s + 0.01), 0.1, s**2 / 10)
    assert mlti.norm(mlti.feedback(G * K) * s**2 / 10, "inf") <= gamma


def test_saving_an_improper_system_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="improper"):
        mlti.save(mlti.pid(1, 1, 1), tmp_path / "pid.nc")
    assert not list(tmp_path.iterdir())


def test_a_derivative_does_not_pass_for_an_advance():
    sampled = mlti.tf(1, [1, -0.5], 0.1)
    for derivative in (mlti.pid(1, 0, 1), s + 1):
        with pytest.raises(ValueError, match="time base"):
            sampled * derivative
    assert_values(sampled * mlti.tf([1, 2], 1, 0.1), lambda z: (z + 2) / (z - 0.5))


@pytest.mark.parametrize(("method", "alpha"), [("backward_diff", 1), ("tustin", 0.5)])
def test_a_rule_samples_an_ideal_controller(method, alpha):
    def law(z):
        rate = (z - 1) / (0.1 * (alpha * z + 1 - alpha))
        return 1 + 2 / rate + 3 * rate + 4 * rate**2

    assert_values(mlti.c2d(mlti.pid(1, 2, 3) + 4 * s**2, 0.1, method), law)


@pytest.mark.parametrize("points", [20, 1000])
def test_a_large_plant_keeps_its_structure_behind_a_derivative(points):
    G = fine_block(points)
    L = G * mlti.pid(2, 1, 0.1)
    assert_values(L, lambda z: (2 + 1 / z + 0.1 * z) * G(z).unfold(), rtol=1e-7)


def test_zpk_keeps_the_digits_of_fast_sampling():
    zeros, poles = np.exp(1e-4 * np.array([[-3, -1 + 5j, -1 - 5j], [-1, -2, -4]]))
    G = mlti.zpk(zeros, poles.real, 2, 1e-4, name="G")
    z = np.exp(2e-4j)
    assert (G.dtype, G.name, G.dt) == (float, "G", 1e-4)
    assert_allclose(complex(G(z)), 2 * np.prod((z - zeros) / (z - poles)), rtol=1e-7)


def test_zpk_takes_static_and_complex_systems():
    assert mlti.zpk([], [], 3).dcgain() == 3
    assert_values(mlti.zpk(1j, [-2, -1 + 1j], 2j), lambda z: 2j * (z - 1j) / (z + 2) / (z + 1 - 1j))


def test_one_controller_for_several_loops_is_refused_with_a_remedy_that_works():
    G, K = plant(2, 2), mlti.pid(1, 2)
    with pytest.raises(mlti.ShapeError, match=r"mlti\.eye"):
        mlti.feedback(G, K)
    for copies in (K * mlti.eye(2), mlti.pid(mlti.eye(2), 2)):
        assert_values(mlti.feedback(G, copies), mlti.feedback(G, mlti.append(K, K)))
