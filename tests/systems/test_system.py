import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import assert_close, both_fields, draw, matrices, seeds, system, transfer

X, Y = np.array([0.1, 0.2, 0.4]), ["a", "b", "c"]
LABELS = {"states": {"x": X, "y": Y}, "inputs": {"heater": ["l", "r"]}, "outputs": {"probe": 2}}


def plate(rng, **options):
    return system(rng, ((3, 3), (2,), (2,)), **LABELS, **options)


def test_matrices_are_folded_to_the_labelled_shapes(rng):
    sys = plate(rng)
    again = mlti.ss(*matrices(sys), **LABELS)
    assert (again.state_shape, again.input_shape, again.output_shape) == ((3, 3), (2,), (2,))
    assert_close(np.asarray(again.A), np.asarray(sys.A))
    assert again.to_xarray().B.dims == ("x", "y", "heater_in")


def test_padding_modes_never_show(rng):
    sys = mlti.ss(draw(rng, 3, 3, 2, 2), draw(rng, 3, 4, 2, 1), draw(rng, 1, 3, 1, 2))
    assert (sys.input_shape, sys.output_shape) == ((4,), (1,))
    dims = mlti.step_response(sys, [0, 1]).outputs.dims
    assert dims == ("output_0", "input_0_in", "time")


def test_the_mode_product_form_is_the_rank_one_case(rng):
    A1, A2, X0 = draw(rng, 3, 3), draw(rng, 2, 2), draw(rng, 3, 2)
    response = mlti.initial_response(mlti.ss(mlti.outer(A1, A2), 0, 1, dt=True), [0, 1], X0)
    assert_close(response.final_state, A1 @ X0 @ A2.T)


@both_fields
def test_the_real_system_carries_both_parts(is_complex, rng):
    sys = plate(rng, is_complex=is_complex)
    G, real = transfer(sys, 0.7), sys.to_real()
    assert real.dtype == float and real.state_shape == (3, 3, 2)
    assert_close(real(0.7), np.block([[G.real, -G.imag], [G.imag, G.real]]))


@given(st.permutations(range(4)), st.permutations(range(3)), seeds)
def test_data_arrays_are_matched_by_name_and_coordinate(axes, order, seed):
    rng = np.random.default_rng(seed)
    sys = plate(rng)
    data = sys.to_xarray().isel(x=list(order), y_in=list(order))
    A = data.A.transpose(*(data.A.dims[axis] for axis in axes))
    again = mlti.ss(A, data.B.T, data.C, data.D, **LABELS)
    assert_close(again(1j), sys(1j))
    assert_close(again.A, sys.A)
    field = xr.DataArray(draw(rng, 3, 3), {"x": X, "y": Y})
    start = mlti.initial_response(sys, [0], field.isel(y=list(order)).T).final_state
    assert_close(start, field.values)


def test_labels_are_taken_from_labelled_operators(rng):
    data = plate(rng).to_xarray()
    xr.testing.assert_identical(mlti.ss(data.A, data.B, data.C, data.D).to_xarray(), data)


def test_labelled_fields_in_another_order_are_not_read_by_position(rng):
    field = xr.DataArray(draw(rng, 3, 3), {"x": X, "y": Y})
    states = LABELS["states"]
    assert mlti.ss(-1, mlti.from_columns([field]), 1, states=states).ninputs == 1
    with pytest.raises(mlti.ShapeError, match="transpose"):
        mlti.ss(-1, 1, 2 * mlti.from_rows([field.T]), states=states)


@pytest.mark.parametrize(
    "field",
    [
        xr.DataArray(np.ones((3, 3))),
        xr.DataArray(np.ones((3, 3)), {"x": X + 0.01, "y": Y}),
        xr.DataArray(np.ones((3, 3)), {"x": X, "y": ["a", "b", "b"]}),
        xr.DataArray(np.ones((3, 3)), {"x": Y, "y": X}),
        xr.DataArray(np.ones((2, 3)), dims=("x", "y")),
    ],
)
def test_mismatched_labels_are_an_error(field, rng):
    with pytest.raises(mlti.ShapeError, match="initial_state"):
        mlti.initial_response(plate(rng), [0, 1], field)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"A": np.ones((3, 2, 3, 2))}, mlti.ShapeError, "A must be square.*blocked"),
        ({"B": np.ones((5, 1))}, mlti.ShapeError, r"B must have row shape \(3, 2\)"),
        ({"B": np.ones((3, 2, 4, 1))}, mlti.ShapeError, "B must.*blocked"),
        ({"C": np.full((1, 6), np.inf)}, ValueError, "C must be finite"),
        ({"D": 2}, mlti.ShapeError, "D must.*scalar"),
        ({"dt": -1}, ValueError, "dt"),
        ({"states": {"x": 2, "y": 3}}, mlti.ShapeError, "A must"),
        ({"states": ["x"]}, mlti.ShapeError, "states must name each mode"),
        ({"inputs": ["left", "middle", "right"]}, mlti.ShapeError, "mapping"),
        ({"states": ["x", "time"]}, ValueError, "time"),
        ({"inputs": {"u": ["a", "a"]}}, ValueError, "distinct"),
        ({"states": ["x", "y"], "inputs": "x"}, mlti.ShapeError, "'x' means different"),
        ({"state": ["x", "y"]}, TypeError, "state"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    given = {"A": np.ones((3, 3, 2, 2)), "B": np.ones((6, 2)), "C": np.ones((1, 6))}
    with pytest.raises(error, match=words):
        mlti.ss(**{**given, **changes})


def test_a_system_is_immutable_and_has_short_reprs():
    sys = mlti.ss(-1, 1, 1, states={"<b>": 100, "$x_": 10_000}, name="<i>")
    with pytest.raises(AttributeError, match="immutable"):
        sys.dt = 1
    assert "<b>: 100 x $x_: 10000" in repr(sys) == repr(pickle.loads(pickle.dumps(sys)))
    page = sys._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page and len(page) < 1000


def test_the_transfer_tensor_at_a_pole_is_an_error():
    with pytest.raises(mlti.NoSolutionError, match="pole"):
        mlti.ss(-1, 1, 1)(-1)


def test_labelled_operators_are_read_by_name_without_a_system(rng):
    sys = plate(rng)
    data = sys.to_xarray()
    A, B = (
        data.A.transpose("x", "y_in", "y", "x_in").isel(x_in=[2, 0, 1]),
        data.B.T.isel(y=[1, 2, 0]),
    )
    assert_close(mlti.paired(A), sys.A)
    assert_close(mlti.lqr(A, B, 1, 1).K, mlti.lqr(sys, 1, 1).K)
    assert_close(sys.C @ B, sys.C @ sys.B)
    with pytest.raises(mlti.ShapeError, match="_in"):
        mlti.is_stable(xr.DataArray(np.ones((3,) * 4)))


def test_tensors_remember_the_labels_that_they_came_with(rng):
    sys, field = plate(rng), xr.DataArray(draw(rng, 3, 3), {"x": X, "y": Y})
    K = pickle.loads(pickle.dumps(mlti.lqr(sys, 1, 1).K))
    assert_close(K @ field.T, K @ field.values)
    assert_close(mlti.linalg.solve(sys.A, field.T), mlti.linalg.solve(sys.A, field.values))
    assert_close(mlti.from_columns([field, field.T]) @ [1, -1], np.zeros((3, 3)))
    assert mlti.linalg.inner(field, field.T) == pytest.approx(np.linalg.norm(field) ** 2)
    turned = mlti.from_rows([field.T])
    for call in (
        lambda: mlti.lqr(sys, turned.H @ turned, 1),
        lambda: turned @ sys.A,
        lambda: K @ field.rename(x="z"),
    ):
        with pytest.raises(mlti.ShapeError):
            call()
    assert list(mlti.ss(sys.A, 1, 1, states={"x": 2 * X, "z": 3}).state_labels) == ["x", "z"]


def test_labelled_arguments_are_compared_with_each_other_through_plain_ones(rng):
    field, A = xr.DataArray(rng.random((3, 3)), {"x": X, "y": Y}), -mlti.eye((3, 3))
    B, C, turned = mlti.from_columns([field]), mlti.from_rows([field]), mlti.diag(field.T)
    assert list(mlti.ss(A, B, C).state_labels) == ["x", "y"]
    for tensor in (A + B @ C, B @ C @ A, A @ B @ C, mlti.lyap(A, B @ C)):
        assert_close((tensor @ field.T).transpose("x", "y"), tensor @ field.values)
    for call in (
        lambda: mlti.ss(A, B, C @ turned),
        lambda: mlti.ss(A, B, mlti.from_rows([field.T])),
        lambda: mlti.ss(A, B, 1, states={"X": 3, "Y": 3}),
        lambda: mlti.lqr(A, B, turned, 1),
        lambda: mlti.arte(A, B @ B.H, turned),
        lambda: mlti.lqe(A, B, turned, 1, 1),
        lambda: mlti.from_rows([field.assign_coords(x=2 * X)]) @ plate(rng).B,
    ):
        with pytest.raises(mlti.ShapeError):
            call()


def test_labelled_factors_and_gains_keep_their_meaning(rng):
    factors = [xr.DataArray(rng.random((3, 3)), dims=(dim, f"{dim}_in")) for dim in "xy"]
    A = mlti.kron_sum(factors[0].T, factors[1])
    assert_close(A, mlti.kron_sum(*(factor.values for factor in factors)))
    assert list(mlti.ss(A, 1, 1).state_labels) == ["x", "y"]
    sys, u = plate(rng), xr.DataArray([1.0, 2], {"heater": ["r", "l"]})
    assert_close(mlti.dcgain(sys) @ u, sys(0) @ [2, 1])
    assert_close(sys.A @ mlti.linalg.solve(sys.A, sys.to_xarray().B), sys.B)
