"""`diffusion`, against the closed forms of heat conduction."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import assert_close


def centres(widths):
    return np.cumsum(widths) - np.asarray(widths) / 2


def layers(thicknesses, counts):
    return np.repeat(np.divide(thicknesses, counts), counts)


@pytest.mark.parametrize("counts", [(8, 2, 30), (5, 1, 7), (3, 4, 2), (2, 6, 1)])
@pytest.mark.parametrize("film", ["dirichlet", 25.0])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_layered_wall_has_its_exact_resistance(counts, film, reverse):
    thicknesses, materials = np.array([0.008, 0.002, 0.03]), np.array([2, 0.15, 180])
    widths, k, c = layers(thicknesses, counts), materials.repeat(counts), 1e6 * np.ones(sum(counts))
    x = centres(widths) * (-1 if reverse else 1)
    A = mlti.diffusion(x, conductivity=k, capacity=c, boundary=("neumann", film))
    assert_close(mlti.cell_volumes(x), widths, 1e-12)
    # One watt per square metre enters at the insulated face, half a cell from the first centre.
    T = -np.linalg.solve(A.unfold(), np.eye(len(x))[0] / (c * widths))
    expected = np.sum(thicknesses / materials) + (0 if film == "dirichlet" else 1 / film)
    assert T[0] + widths[0] / 2 / k[0] == pytest.approx(expected, rel=1e-10)


def test_layers_side_by_side_add_their_conductances():
    x, y = centres(np.full(6, 0.01)), centres(layers([0.03, 0.01], [3, 4]))
    k, areas = np.repeat([0.5, 40], [3, 4]), mlti.cell_volumes(y)
    A = mlti.diffusion(x, y, conductivity=k[None, :], boundary=["dirichlet", "neumann"])
    # A wall at 1 K draws on the first cells as a cold wall does on cells at 1 K.
    drive = np.outer(np.eye(6)[0], 2 * k / 0.01**2)
    T = mlti.linalg.solve(-A, drive)
    assert np.sum(areas * k * T[-1] / 0.005) == pytest.approx(
        (0.5 * 0.03 + 40 * 0.01) / 0.06, 1e-10
    )


@given(st.integers(0, 10**6), st.sampled_from(["neumann", "periodic", 0.0]))
def test_an_insulated_part_conserves_heat(seed, boundary):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 6, rng.integers(1, 4)))
    axes = [np.cumsum(rng.uniform(0.2, 1, m)) for m in shape]
    k, c = tuple(10 ** rng.uniform(-2, 2, shape) for _ in shape), 10 ** rng.uniform(-1, 1, shape)
    A = mlti.diffusion(*axes, conductivity=k, capacity=c, boundary=boundary)
    heat, start = c * mlti.cell_volumes(*axes), rng.random(shape)
    run = mlti.initial_response(mlti.ss(A, 0, mlti.from_rows([heat])), [0, 0.1, 3], start)
    assert_close(run.outputs.values.ravel(), np.full(3, np.sum(heat * start)), 1e-10)
    flows = heat.ravel("F")[:, None] * A.unfold()
    assert_close(flows, flows.T, 1e-13)


@pytest.mark.parametrize("stretch", [0, 0.4])
def test_a_smooth_case_converges_at_second_order(stretch):
    def error(m):
        faces = [np.linspace(0, 1, count + 1) for count in (m, 2 * m)]
        x, y = (centres(np.diff(s + stretch * np.sin(2 * np.pi * s) / (2 * np.pi))) for s in faces)
        X, Y = np.pi * x[:, None], np.pi * y
        T, k, c = np.sin(X) * np.cos(Y), 2 + np.sin(X + Y), 1 + X * Y
        slopes = np.cos(X) * np.cos(Y) - np.sin(X) * np.sin(Y)
        divergence = np.pi**2 * (np.cos(X + Y) * slopes - 2 * k * T)
        A = mlti.diffusion(x, y, conductivity=k, capacity=c, boundary=["dirichlet", "neumann"])
        return np.abs(mlti.linalg.solve(A, divergence / c) - T).max()

    orders = -np.diff(np.log2([error(m) for m in (16, 32, 64)]))
    assert np.all(np.abs(orders - 2) < 0.15)


def test_it_is_a_kronecker_sum_where_it_can_be():
    x, y, z = centres(np.ones(4)), centres(np.geomspace(1, 3, 5)), centres(np.ones(3))
    along_y = np.arange(1.0, 6)[None, :, None]
    for options in (
        {
            "conductivity": (1, 2, 3),
            "capacity": np.full((4, 5, 3), 7),
            "boundary": [3, 0, "periodic"],
        },
        {"conductivity": (1, along_y, 2)},
        {"conductivity": 3 * along_y, "capacity": along_y, "boundary": "neumann"},
    ):
        A = mlti.diffusion(x, y, z, **options)
        assert "Kronecker sum" in repr(A)
        # One cell of another capacity changes one row, and spoils the structure.
        capacity = np.ones((4, 5, 3))
        capacity[0, 0, 0] = 2
        flat = mlti.diffusion(
            x, y, z, **options | {"capacity": capacity * options.get("capacity", 1)}
        )
        assert "sparse" in repr(flat)
        assert_close(mlti.diag(capacity).unfold() @ flat.unfold(), A.unfold(), 1e-14)
    assert "sparse" in repr(mlti.diffusion(x, y, z, conductivity=along_y))
    long = centres(np.ones(1000))
    assert "Kronecker sum" in repr(mlti.diffusion(long, long, long, conductivity=[1, 2, 3]))


def test_one_material_gives_the_laplacian():
    x, y = np.cumsum(np.geomspace(1, 4, 6)), np.arange(5.0)
    A = mlti.diffusion(x, y, conductivity=6, capacity=2, boundary=[(12, "neumann"), "periodic"])
    expected = mlti.laplacian(x, y, coefficient=3, boundary=[(2, "neumann"), "periodic"])
    assert_close(A.unfold(), expected.unfold(), 1e-14)


def test_labelled_properties_are_matched_by_name(rng):
    x, y = (xr.DataArray(np.arange(m) + 0.5, dims=d) for m, d in ((3, "x"), (4, "y")))
    k, c = 1 + rng.random((3, 4)), 1 + rng.random(4)
    field = xr.DataArray(k, {"x": x, "y": y}).T.isel(x=[2, 0, 1])
    A = mlti.diffusion(x, y, conductivity={"y": 2, "x": field}, capacity=xr.DataArray(c, {"y": y}))
    expected = mlti.diffusion(x.values, y.values, conductivity=(k, 2), capacity=c[None])
    assert_close(A.unfold(), expected.unfold(), 1e-15)
    assert mlti.cell_volumes(x, y).dims == ("x", "y")
    assert mlti.step_response(mlti.ss(A, 1, 1), [0, 1]).states.dims[:2] == ("x", "y")


def test_a_void_conducts_nothing():
    A = mlti.diffusion([0, 1, 2, 3], conductivity=[1, 1, 0, 1], boundary="neumann").unfold()
    assert np.array_equal(A, np.pad([[-1, 1], [1, -1]], (0, 2)))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"conductivity": -1}, ValueError, "conductivity must not be negative, got -1"),
        ({"conductivity": (1, -np.eye(3, 4))}, ValueError, r"conductivity\[1\].*index \(0, 0\)"),
        ({"conductivity": np.full((3, 4), np.nan)}, ValueError, "conductivity.*(finite|NaN)"),
        ({"capacity": np.inf}, ValueError, "capacity.*(finite|inf)"),
        ({"capacity": 0}, ValueError, "capacity must be positive"),
        ({"capacity": 1j}, ValueError, "capacity must be real"),
        ({"capacity": np.ones((4, 3))}, mlti.ShapeError, r"shape \(3, 4\), got shape \(4, 3\)"),
        ({"conductivity": np.ones(4)}, mlti.ShapeError, "may have size 1 there"),
        ({"conductivity": (1, 2, 3)}, mlti.ShapeError, "each of the 2 axes, got 3"),
        ({"conductivity": {"x": 1}}, mlti.ShapeError, "axes that are DataArrays"),
        ({"capacity": xr.DataArray(np.ones(3), dims="x")}, mlti.ShapeError, "have no names"),
        ({"boundary": -3}, ValueError, "heat transfer coefficient.*not negative"),
        ({"capacity": 1e-320}, ValueError, "out of range"),
    ],
)
def test_bad_properties_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        mlti.diffusion(np.arange(3), np.arange(4), **options)
