"""A tensor stands where a script expects its array."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import mltisys as mlti

A, B = np.array([[0.0, 1], [2, -1]]), np.array([[0.0], [1]])
K, S, _ = mlti.lqr(A, B, 1, 1)
k, s = K.unfold(), S.unfold()


def assert_same(got, wanted):
    assert (np.shape(got), got.dtype) == (wanted.shape, wanted.dtype)
    np.testing.assert_allclose(got, wanted, atol=1e-13)


def forms():
    random = np.random.default_rng(1)
    a, b = (random.normal(size=(n, n)) + 1j * random.normal(size=(n, n)) for n in (3, 4))
    field = random.normal(size=(3, 4))
    columns = mlti.from_columns([field, field**2])
    return [
        mlti.kron_sum(a, b),
        mlti.outer(a[:2], b),
        mlti.diag(field),
        columns,
        mlti.kron_sum(a, b) - columns @ columns.H,
        mlti.from_rows([mlti.separable(a[0], b[0])]),
        mlti.eye((3, 4)),
    ]


def test_a_column_stays_a_column():
    x = np.array([[1.0], [2.0]])
    assert_same(x + 0.1 * (B @ (-K @ x)), x - 0.1 * B @ k @ x)
    assert_same(S @ B, s @ B)
    assert_same(x.T @ S @ x, x.T @ s @ x)
    assert (K @ x[:, 0]).shape == (1,)
    assert (np.ones((1, 1)) @ K).shape == (1, 2)


def test_kalman_matrices_have_their_rank():
    assert np.linalg.matrix_rank(mlti.ctrb(A, B)) == 2
    assert np.linalg.matrix_rank(mlti.obsv(A, B.T)) == 2
    np.testing.assert_array_equal(mlti.ctrb(A, np.eye(2)), np.hstack([np.eye(2), A]))
    np.testing.assert_array_equal(mlti.obsv(A, np.eye(2), t=1), np.eye(2))


def test_comparisons_are_entrywise_and_containers_still_work():
    sys = mlti.ss(A, B, np.eye(2))
    assert np.all(sys.D == 0) and np.all(S == S.T) and np.sum(sys.A == 0) == 1
    assert np.any(sys.A != 0) and np.all(np.equal(A, sys.A)) and np.sum(sys.A > 0) == 2
    assert K == K and K in [S, K] and S not in [K, sys.A, None, "S", np.ones(5)]
    assert {K: 1, S: 2}[S] == 2 and sys.A != S
    with pytest.raises(ValueError, match="ambiguous"):
        bool(~(sys.A == 0))
    large = mlti.eye((1000, 1000))
    assert [2 * large, large].index(large) == 1
    with pytest.raises(mlti.TooLargeError):
        np.all(large == 0)


def test_numpy_sees_the_entries():
    assert np.max(K) == k.max() and float(K @ K.T) == pytest.approx(np.sum(k**2))
    assert np.trace(S) == S.trace() == s.trace() and np.isfinite(K).all()
    assert f"{K @ K.T:.2f}" == f"{np.sum(k**2):.2f}"
    for got, wanted in [
        (abs(-K), abs(k)),
        (K.dot([1, 2]), k @ [1, 2]),
        (list(S), s),
        (K.ravel(), k[0]),
    ]:
        np.testing.assert_allclose(got, wanted)
    total = np.ones((2, 2))
    total -= S
    np.testing.assert_allclose(total, 1 - s)
    assert isinstance(np.float64(2) * K, mlti.PairedTensor)


@pytest.mark.parametrize(
    "code", ["K**2", "1 / K", "K * k", "k / K", "K + 1", "K.cumsum()", "K.__setitem__(0, 1)"]
)
def test_what_cannot_work_names_the_way_out(code):
    with pytest.raises((TypeError, AttributeError), match=r"unfold\(\)") as error:
        eval(code)
    assert "Dense" not in str(error.value)


def test_small_things_print_their_numbers():
    assert str(K) == str(k)
    assert "unfolded:\n[[1. 0. 0. 0. 0. 0.]" in str(mlti.eye((2, 3)))
    assert str(mlti.eye((30, 30))) == repr(mlti.eye((30, 30)))
    assert "A = [[ 0.  1.]\n     [ 2. -1.]]" in str(mlti.ss(A, B, B.T))
    assert "A =" not in str(mlti.ss(mlti.eye((30, 30)), 1, 1))


@given(st.sampled_from(forms()), st.data())
def test_indexing_is_that_of_the_paired_array(tensor, data):
    shape = tensor.shape
    keys = st.one_of(
        arrays.basic_indices(shape, allow_newaxis=True),
        arrays.integer_array_indices(shape),
        arrays.arrays(bool, shape[:2]),
        st.just((0, slice(None), [-1, 0])),
    )
    key = data.draw(keys)
    assert_same(tensor[key], np.asarray(tensor)[key])


@pytest.mark.parametrize("key", [5, (0, 0, 0), "x", 0.5, [True, False, True]])
def test_a_bad_index_is_an_index_error(key):
    with pytest.raises(IndexError):
        S[key]


@pytest.mark.parametrize("size", [100, 10_000])
def test_a_large_tensor_is_indexed_without_being_expanded(size):
    x = np.arange(size)
    plate = mlti.laplacian(x, x, x)
    np.testing.assert_allclose(plate[5, 4:8, 7, 7, 9, 9], [1, -6, 1, 0], atol=1e-13)
    heater = mlti.from_columns([mlti.separable(x, x, x)])
    assert heater[-1, 0, -2, 0, -3, 0] == pytest.approx((size - 1) * (size - 2) * (size - 3))
    with pytest.raises(mlti.TooLargeError, match="fewer"):
        plate[0]


@pytest.mark.parametrize("labels", [None, {"x": [0.1, 0.2], "y": 3}])
def test_a_gain_applies_to_a_history(labels, rng):
    plant = mlti.ss(mlti.kron_sum(A, -2 * np.eye(3)), rng.normal(size=(6, 2)), 1, states=labels)
    gain = mlti.lqr(plant, 1, 1).K
    run = mlti.simulate(plant, np.linspace(0, 1, 4), rng.normal(size=(2, 3)), controller=gain)
    applied = -gain @ run.states
    np.testing.assert_allclose(applied, run.inputs)
    np.testing.assert_array_equal(applied.time, run.time)
    steps = mlti.step_response(plant, 1)
    np.testing.assert_allclose(plant.C @ steps.states, steps.outputs)


def test_coordinates_match_across_precisions_and_as_bins():
    x = np.linspace(0.1, 1, 10)
    field = xr.DataArray(x**2, {"x": x})
    single = field.assign_coords(x=x.astype(np.float32))
    np.testing.assert_allclose(mlti.diag(field) @ single, x**4)
    with pytest.raises(mlti.ShapeError):
        mlti.diag(field) @ single.assign_coords(x=single.x + np.float32(1e-4))
    binned = field.groupby_bins("x", 3).mean()
    xr.testing.assert_allclose(mlti.diag(binned) @ binned[::-1], binned**2)
    plant = mlti.ss(-mlti.diag(binned), 1, 1)
    np.testing.assert_allclose(mlti.initial_response(plant, 1, binned).x[:, 0], binned)
