"""`place_sensors` against random and exhaustive searches."""

import pickle
from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import mltisys as mlti
from tests.measurement.plants import KINDS, bumps, plant_of


def variance(A, W, C, RN, dt=0):
    solve = linalg.solve_discrete_are if dt else linalg.solve_continuous_are
    return np.trace(solve(A.conj().T, C.T, W, RN * np.eye(len(C)))).real


@pytest.mark.parametrize(
    ("kind", "G", "dt"),
    [
        *((kind, None, 0) for kind in KINDS),
        *((kind, 1, 0) for kind in ("uniform", "flow", "unstable")),
        ("graded", None, 0.01),
        ("solid", 1, 0.01),
    ],
)
def test_placed_sensors_beat_twenty_random_placements(kind, G, dt, rng):
    plant = mlti.c2d(plant_of(kind), dt) if dt else plant_of(kind)
    A, into, n = plant.A.unfold(), plant.B if G is None else G, plant.nstates
    into = into if G else into.unfold()

    def left_by(C):
        return np.trace((mlti.dlqe if dt else mlti.lqe)(A, into, C, 1, 1e-3).P.unfold())

    placed = mlti.place_sensors(plant, 3, G=G, QN=1, RN=1e-3)
    others = [left_by(np.eye(n)[rng.choice(n, 3, replace=False)]) for _ in range(20)]
    assert left_by(placed.C.unfold()) < min(others)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_small_complex_plant_gets_the_best_pair(dt, rng):
    A = (rng.standard_normal((6, 6)) + 1j * rng.standard_normal((6, 6))) / 3
    placed = mlti.place_sensors(mlti.ss(A, 1, 1, dt=dt), 2, QN=1, RN=0.1)
    pairs = map(list, combinations(range(6), 2))
    best = min(variance(A, np.eye(6), np.eye(6)[pair], 0.1, dt) for pair in pairs)
    assert variance(A, np.eye(6), placed.C.unfold(), 0.1, dt) == pytest.approx(best)


@pytest.mark.parametrize("G", [None, 1])
def test_a_mask_and_the_positions_at_100_by_100(G, rng):
    x = np.arange(1, 101) / 101
    plant = mlti.ss(mlti.laplacian(x, x), bumps(x, x), 1, states={"x": x, "y": x})
    field = xr.DataArray(rng.random((100, 100)), {"x": x, "y": x})
    allowed = ((field.x > 0.6) & (field.y < 0.9)).transpose("y", "x")
    with mlti.options(max_bytes=2**26):
        placed = mlti.place_sensors(plant, 2, G=G, QN=1, RN=1e-4, allowed=allowed)
    placed = pickle.loads(pickle.dumps(placed))
    assert allowed.sel(placed.positions).all()
    np.testing.assert_array_equal(placed.C @ field, field.sel(placed.positions))
    np.testing.assert_array_equal(placed.C @ field, field.values[placed.indices])


def test_parts_can_be_allowed_by_name():
    placed = mlti.place_sensors(plant_of("connected"), 2, QN=1, RN=1, allowed={"lag": True})
    assert sorted(placed.indices[0]) == [0, 1]


def test_bad_input_is_named():
    sys = mlti.ss(np.eye(2), 1, 1)
    with pytest.raises(mlti.NoSolutionError, match="raise k"):
        mlti.place_sensors(sys, 1, QN=1, RN=1)
    with pytest.raises(ValueError, match="allowed cells, 1"):
        mlti.place_sensors(sys, 2, QN=1, RN=1, allowed=[True, False])
    with pytest.raises(ValueError, match="mask"):
        mlti.place_sensors(sys, 1, QN=1, RN=1, allowed=[0, 2])
    with pytest.raises(ValueError, match="noise is zero"):
        mlti.place_sensors(sys, 1, QN=0, RN=1)
