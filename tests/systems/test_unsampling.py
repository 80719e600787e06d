import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import mltisys as mlti
from tests.models import block

METHODS = [
    {"method": "zoh"},
    {"method": "foh"},
    {"method": "impulse"},
    {"method": "tustin", "prewarp_frequency": 2.0},
    {"method": "euler"},
    {"method": "backward_diff"},
    {"method": "gbt", "alpha": 0.3},
]


def matrices(sys):
    return [tensor.unfold() for tensor in mlti.ssdata(sys)]


@settings(max_examples=70, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.booleans(), st.integers(0, 3))
def test_d2c_undoes_c2d_in_any_units(seed, options, is_complex, integrators):
    rng = np.random.default_rng(seed)

    def random(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if is_complex else real

    A, turn = (
        linalg.block_diag(np.eye(integrators, k=1), random(3, 3)),
        random(*[3 + integrators] * 2),
    )
    turn = np.linalg.qr(turn)[0]
    A, B, C = turn @ A @ turn.conj().T, random(len(A), 2), random(3, len(A))
    units = 10.0 ** rng.integers(-8, 9, len(A))
    sys = mlti.ss(A * units[:, None] / units, B * units[:, None], C / units)
    a, b, c, d = matrices(mlti.d2c(mlti.c2d(sys, 0.2, **options), **options))
    assert a.dtype == A.dtype
    for actual, expected in (
        (a / units[:, None] * units, A),
        (b / units[:, None], B),
        (c * units, C),
    ):
        assert_allclose(actual, expected, atol=1e-10)
    assert not d.any()


@pytest.mark.parametrize("period", [1e-6, 0.1, 10])
def test_integrators_come_back_exactly(period):
    back = mlti.d2c(mlti.c2d(mlti.tf([2, 1], [1, 1, 0, 0]), period))
    assert np.count_nonzero(back.poles() == 0) == 2
    assert_allclose(complex(back(1j)), (2j + 1) / (-1j - 1), rtol=1e-8)


def test_a_lag_has_its_closed_form_and_its_labels():
    sampled = mlti.ss(0.5, 1, 1, 4, 2.0, inputs={"valve": ["hot"]}, name="tank")
    back = mlti.d2c(sampled)
    assert_allclose(np.ravel(matrices(back)), [-np.log(2) / 2, np.log(2), 1, 4])
    assert (back.dt, back.name, list(back.input_labels)) == (0, "tank", ["valve"])


def test_matched_roots_come_back():
    G = mlti.zpk([-3], [0, -1 + 2j, -1 - 2j], -5)
    back = mlti.d2c(mlti.c2d(G, 0.1, "matched"), "matched")
    assert_allclose(complex(back(1j)), complex(G(1j)), rtol=1e-9)


@pytest.mark.parametrize(
    ("sys", "method", "words"),
    [
        (mlti.tf(1, [1, 0], 0.1), "zoh", "no logarithm.*z = 0.*delay"),
        (mlti.ss([[1, 2], [2, 4]], [[1], [0]], [[1, 1]], 0, 1), "foh", "no logarithm"),
        (mlti.tf(1, [1, 0.5], 0.1), "zoh", "no real logarithm.*-0.5"),
        (mlti.tf(1, [1, 1, 0.25], 0.1), "zoh", "no real logarithm"),
        (mlti.tf(1, [1, 1], 0.1), "tustin", "z = -1 to infinity"),
        (mlti.tf([1, 0.9], [1, -0.5], 0.1), "matched", "zeros at -0.9"),
    ],
)
def test_the_cause_is_named_where_there_is_no_continuous_system(sys, method, words):
    with pytest.raises(mlti.NoSolutionError, match=words):
        mlti.d2c(sys, method)


def test_faint_modes_warn_unless_they_stand_alone():
    rates, turn = np.diag([-1.0, -26.0]), np.array([[0.6, 0.8], [-0.8, 0.6]])
    with pytest.warns(mlti.MLTIWarning, match="die out"):
        mlti.d2c(mlti.c2d(mlti.ss(turn @ rates @ turn.T, [[1], [0]], [[1, 0]]), 1))
    alone = mlti.ss(np.diag([-1.0, -200.0]), [[1], [2]], [[1, 1]])
    assert_allclose(mlti.d2c(mlti.c2d(alone, 1)).A.unfold(), alone.A.unfold(), rtol=1e-10)


def test_the_global_random_numbers_are_left_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    mlti.d2c(mlti.c2d(block(3), 0.01))
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin"])
@pytest.mark.parametrize("form", ["axes", "sparse", "insulated"])
def test_a_large_plant_comes_back_without_its_unfolding(form, method):
    x, y = np.linspace(0, 1, 40), np.linspace(0, 1, 50)
    boundary = "neumann" if form == "insulated" else "dirichlet"
    A = mlti.laplacian(x, y, coefficient=0.01, boundary=boundary)
    if form == "sparse":
        losses = sparse.diags_array(np.random.default_rng(0).uniform(0, 1, 2000))
        A = mlti.fold(sparse.csr_array(A.unfold()) - losses, (40, 50), (40, 50))
    heater = np.exp(-((x[:, None] - 0.3) ** 2 + (y - 0.6) ** 2) / 0.01)
    plant = mlti.ss(A, mlti.from_columns([heater]), mlti.from_rows([heater.T.reshape(40, 50)]))
    with mlti.options(max_bytes=20 * 2**20):
        back = mlti.d2c(mlti.c2d(plant, 0.05, method), method)
        assert_allclose(back.A @ heater, A @ heater, atol=1e-9)
        assert_allclose(back.B.unfold(), plant.B.unfold(), atol=1e-8)
