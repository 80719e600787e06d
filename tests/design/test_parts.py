"""Weights and noise inputs that are given by the names of the parts."""

import control
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag

import mltisys as mlti
from tests.helpers import assert_close, both_clocks, both_fields, draw, system
from tests.models import block, fine_block

GRID = {"x": [0.1, 0.4, 0.5], "y": [1.0, 2.0]}
LAG = mlti.ss(-5 * np.eye(2), 5, 1, name="lag")


def chain(rng, dt=0, is_complex=False):
    """A drive of 3 states, a plate of 3 x 2 and a probe of 4, with 2 inputs and 2 outputs."""
    return mlti.series(
        system(rng, ((3,), (2,), (2,)), dt, is_complex, name="drive"),
        system(rng, ((3, 2), (2,), (2,)), dt, is_complex, states=GRID, name="plate"),
        system(rng, ((4,), (2,), (2,)), dt, is_complex, name="probe"),
    )


def labelled_weight(matrix):
    """The operator on the plate as a DataArray, with its axes in another order."""
    coords = GRID | {f"{name}_in": values for name, values in GRID.items()}
    array = xr.DataArray(matrix.reshape((3, 2, 3, 2), order="F"), coords, list(coords))
    return array.transpose("y_in", "x", "y", "x_in")


@both_clocks
def test_weights_by_part_give_python_controls_gain(dt, rng):
    sys, root, N = chain(rng, dt), rng.standard_normal((6, 6)), 0.1 * rng.random((3, 2))
    Q = {"plate": labelled_weight(root @ root.T), "drive": 2}
    whole = block_diag(2 * np.eye(3), root @ root.T, np.zeros((4, 4)))
    expected = control.lqr(sys.to_control(), whole, np.eye(2), np.pad(N, ((0, 10), (0, 0))))[0]
    design = (mlti.dlqr if dt else mlti.lqr)(sys, Q, 1, {"drive": N})
    assert_close(design.K.unfold(), expected, 1e-7)


def test_integrators_take_a_weight_by_part(rng):
    sys, Ci = chain(rng), rng.standard_normal((1, 13))
    whole = np.diag([0] * 3 + [2] * 6 + [0] * 4 + [5])
    expected = control.lqr(sys.to_control(), whole, np.eye(2), integral_action=Ci)[0]
    assert_close(
        mlti.lqr(sys, {"plate": 2}, 1, integral_action=Ci, QI=5).K.unfold(), expected, 1e-7
    )
    with pytest.raises(mlti.ShapeError, match="QI"):
        mlti.lqr(sys, {"plate": 2}, 1, integral_action=Ci)


@both_clocks
@pytest.mark.parametrize("QN", [2, {"probe": 2, "plate": 2 * np.eye(3)}, 2 * np.eye(7)])
def test_each_part_has_noises_of_its_own(dt, QN, rng):
    sys, G = chain(rng, dt), rng.standard_normal((6, 3))
    whole = block_diag(np.zeros((3, 0)), G, np.eye(4))
    oracle = control.dlqe if dt else control.lqe
    expected = oracle(sys.A.unfold(), whole, sys.C.unfold(), 2 * np.eye(7), np.eye(2))[0]
    assert_close(mlti.lqe(sys, QN, 1, G={"probe": 1, "plate": G}).L.unfold(), expected, 1e-7)
    assert_close(mlti.lqe(sys, 2, 1, G=whole).L.unfold(), expected, 1e-7)


@both_fields
def test_noise_by_part_may_be_correlated_with_the_sensors(is_complex, rng):
    sys, G = chain(rng, 0, is_complex), draw(rng, 6, 3, is_complex=is_complex)
    NN, whole = 0.1 * draw(rng, 3, 2, is_complex=is_complex), np.pad(G, ((3, 4), (0, 0)))
    expected = mlti.lqe(sys.A, whole, sys.C, 2, 1, NN).L.unfold()
    assert_close(mlti.lqe(sys, 2, 1, NN, G={"plate": G}).L.unfold(), expected)


@both_fields
@pytest.mark.parametrize("QI", [None, 3])
def test_lqg_takes_both_by_part(is_complex, QI, rng):
    sys, root = chain(rng, 0, is_complex), draw(rng, 6, 2, is_complex=is_complex)
    whole = np.pad(root, ((3, 4), (0, 0)))
    by_part = mlti.lqg(sys, {"plate": root @ root.conj().T}, 1, 2, 1, QI, G={"plate": root})
    expected = mlti.lqg(sys, whole @ whole.conj().T, 1, 2, 1, QI, G=whole)
    assert_close(by_part(1j).unfold(), expected(1j).unfold(), 1e-7)


@pytest.mark.parametrize("everywhere", [0, 0.01])
def test_large_routes_agree_with_a_dense_solver(everywhere, structured):
    plant = block((6, 5, 4))
    sys, own = mlti.series(LAG, plant), plant.C.H @ plant.C + everywhere * mlti.eye((6, 5, 4))
    A, B = sys.A.unfold(), sys.B.unfold()
    expected = control.lqr(A, B, block_diag(0.5 * np.eye(2), own.unfold()), np.eye(2))[0]
    design = mlti.lqr(sys, {"plant": own, "lag": 0.5}, 1)
    assert_close(design.K.unfold(), expected, 1e-6)


@pytest.fixture(scope="module")
def billion():
    plant = fine_block(1000)
    return plant, mlti.series(LAG, plant)


def test_a_billion_states_stay_structured(billion):
    plant, sys = billion
    by_part = mlti.lqr(sys, {"plant": plant.C.H @ plant.C}, 1).K
    expected = mlti.lqr(sys, sys.C.H @ sys.C, 1).K
    assert_close((by_part @ sys.B).unfold(), (expected @ sys.B).unfold(), 1e-6)


@pytest.mark.parametrize("everywhere", [False, True])
def test_a_billion_states_behind_dead_time_hold_their_set_points(billion, everywhere):
    plant, _ = billion
    sys = plant * mlti.delay(0.1)
    Q, G = (1e-9, 1e-4) if everywhere else (plant.C.H @ plant.C, plant.B)
    controller = mlti.lqg(sys, {"plant": Q, "delay": 0.1}, 1, 1, 1, QI=1, G={"plant": G})
    loop = mlti.feedback(mlti.series(controller, sys))
    assert_close(mlti.dcgain(loop * np.array([[2.0], [3.0]])), [[2], [3]], 1e-6)


def test_an_indefinite_weight_of_a_large_part_warns(structured):
    with pytest.warns(mlti.MLTIWarning, match="indefinite"):
        mlti.lqr(mlti.series(LAG, block((6, 5, 4))), {"plant": -1e-5, "lag": 1}, 1)


def test_faults_name_the_part(rng):
    sys = chain(rng)
    for call in (
        lambda: mlti.lqr(sys, {"plant": 1}, 1),
        lambda: mlti.lqr(sys, 1, 1, {"plant": 0}),
        lambda: mlti.lqg(sys, 1, 1, 1, 1, G={"plant": 1}),
        lambda: mlti.lqe(sys, 1, 1, G={}),
    ):
        with pytest.raises(ValueError, match="'drive', 'plate', 'probe'"):
            call()
    with pytest.raises(mlti.ShapeError, match=r"Q\['plate'\] must have row shape \(3, 2\)"):
        mlti.lqr(sys, {"plate": np.eye(5)}, 1)
    with pytest.raises(mlti.ShapeError, match=r"Q\['plate'\]"):
        mlti.lqr(sys, {"plate": labelled_weight(np.eye(6)).assign_coords(y=[7.0, 8.0])}, 1)
    with pytest.raises(ValueError, match=r"Q\['drive'\] must be Hermitian"):
        mlti.lqr(sys, {"drive": np.eye(3, k=1)}, 1)
    with pytest.raises(ValueError, match="QN must name the parts that G does"):
        mlti.lqe(sys, {"drive": 1}, 1, G={"plate": 1})
