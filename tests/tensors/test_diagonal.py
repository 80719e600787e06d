"""`PairedTensor.diagonal` against the unfolding, for every form and every large design."""

import numpy as np
import pytest
import xarray as xr

import mltisys as mlti
from tests.catalogue import FORMS, SHAPE, build
from tests.measurement.plants import KINDS, bumps, plant_of, points


def assert_diagonal(tensor, matrix, tol=1e-12):
    actual = np.ravel(tensor.diagonal(), order="F")
    np.testing.assert_allclose(actual, matrix.diagonal(), 0, tol * np.abs(matrix).max())


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form(form, is_complex, rng, structured):
    tensor, matrix = build(form, rng, is_complex)
    assert tensor.diagonal().shape == SHAPE
    assert tensor.diagonal().dtype == tensor.dtype
    assert_diagonal(tensor, matrix)
    assert_diagonal(tensor.H, matrix.conj().T)
    joint = mlti.append(*[mlti.ss(tensor, 1, 1)] * 2).to_real().A
    assert_diagonal(joint, joint.unfold())


def test_a_matrix_keeps_the_habits_of_numpy():
    matrix = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(mlti.paired(matrix).diagonal(1), [1, 5])
    rod = mlti.ss(np.diag([1, 2]), 1, 1, states={"x": [0.1, 0.2]})
    assert type(rod.A.diagonal()) is np.ndarray
    tensor = mlti.outer(matrix, matrix)
    np.testing.assert_array_equal(np.diagonal(tensor), np.diagonal(np.asarray(tensor)))
    with pytest.raises(mlti.ShapeError, match="square"):
        tensor.diagonal()
    with pytest.raises(ValueError, match="one mode"):
        mlti.eye((2, 3)).diagonal(1)


def test_labels_are_kept(rng):
    field = xr.DataArray(rng.random((2, 3)), {"x": [1, 2], "y": list("abc")})
    xr.testing.assert_identical(mlti.diag(field).diagonal(), field)


@pytest.mark.parametrize(
    ("kind", "method", "dt"),
    [(kind, method, 0) for kind in KINDS for method in ("auto", "projection")]
    + [("flow", "auto", 0.01), ("unstable", "auto", 0.01)],
)
def test_the_variance_for_noise_through_a_few_fields(kind, method, dt, structured):
    plant = mlti.c2d(plant_of(kind), dt) if dt else plant_of(kind)
    P = mlti.lqe(plant, 1, 1e-3, method=method).P
    exact = mlti.lqe(plant, 1, 1e-3, method="doubling").P.unfold()
    with mlti.options(max_bytes=8 * plant.nstates**2 * 4):
        assert_diagonal(P, exact, 1e-7)
    assert "_matrix" not in vars(P) or P._is_dense


@pytest.mark.parametrize(
    ("kind", "dt"),
    [(kind, dt) for kind in KINDS[:5] for dt in (0, 0.01)] + [("connected", 0)],
)
def test_the_variance_for_noise_in_every_cell(kind, dt, structured):
    plant = mlti.c2d(plant_of(kind), dt) if dt else plant_of(kind)
    P = mlti.lqe(plant, 1, 1e-3, G=1).P
    assert_diagonal(P, mlti.lqe(plant, 1, 1e-3, G=1, method="doubling").P.unfold(), 1e-7)
    assert "_matrix" not in vars(P)


def test_a_complex_plant_that_is_solved_on_demand(structured):
    plate = plant_of("unstable")
    plant = mlti.ss(
        (1 + 0.3j) * plate.A, plate.B, plate.C.unfold()[:2] + 0.02j * plate.B.H.unfold()
    )
    for sys in (plant, mlti.c2d(plant, 0.01)):
        exact = mlti.lqe(sys, 1, 1e-3, G=1, method="doubling").P.unfold()
        assert_diagonal(mlti.lqe(sys, 1, 1e-3, G=1).P, exact, 1e-7)


@pytest.mark.parametrize("method", ["modal", "modewise", "lowrank", "projection"])
def test_each_method_without_room_for_the_unfolding(method):
    x, y = np.arange(1, 61) / 61, np.arange(1, 51) / 51
    C = 1 if method == "modal" else points((60, 50))
    plant = mlti.ss(mlti.laplacian(x, y), bumps(x, y), C, states={"x": x, "y": y})
    G = 1 if method in ("modal", "projection") else None
    with mlti.options(max_bytes=2**24):
        P = mlti.lqe(plant, 1, 1e-3, G=G, method=method).P
        variance = P.diagonal()
        assert variance.dims == ("x", "y")
        for i, j in [(12, 15), (40, 30)]:
            assert variance.values[i, j] == pytest.approx(P[i, i, j, j], rel=1e-6)


def test_what_needs_the_unfolding_is_refused_by_name():
    plant = plant_of("uniform", (40, 30))
    patchy = plant.A - mlti.diag(np.random.default_rng(0).random((40, 30)))
    with mlti.options(max_bytes=2**22), pytest.raises(mlti.TooLargeError, match="decouples"):
        mlti.lyap(patchy, 1).diagonal()
