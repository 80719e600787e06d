"""`sys.dynamics` and `sys.output`."""

import control
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mltisys as mlti
from tests.helpers import assert_close, flat, matrices

LABELS = {"states": {"x": [0.1, 0.2, 0.3], "y": 2}, "outputs": {"row": 2, "col": 4}}


def system(rng, unit=0, dt=0):
    shapes = (6, 6), (6, 2), (8, 6), (8, 2)
    data = (rng.standard_normal(s) + unit * rng.standard_normal(s) for s in shapes)
    return mlti.ss(*data, dt, inputs={"valve": ["hot", "cold"]}, **LABELS)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("method", ["dynamics", "output"])
def test_flat_vectors_give_what_python_control_gives(rng, dt, method):
    sys, x, u = system(rng, dt=dt), rng.standard_normal(6), rng.standard_normal(2)
    for arguments in [(x,), (x, u), (x[:, None], u[:, None]), (list(x), list(u))]:
        expected = getattr(sys.to_control(), method)(0, *arguments)
        assert_close(getattr(sys, method)(0, *arguments), expected)


def test_shapes_and_labels_are_kept(rng):
    sys, X = system(rng, 1j), rng.standard_normal((3, 2))
    A, B, C, D = matrices(sys)
    rate = (A @ flat(X) + B @ [1, 2j]).reshape(3, 2, order="F")
    assert_close(sys.dynamics(0, X, [1, 2j]), rate)
    field = xr.DataArray(X, {"x": [0.1, 0.2, 0.3]}, ("x", "y")).T[:, ::-1]
    u = xr.DataArray([2j, 1], {"valve": ["cold", "hot"]})
    assert_close(sys.dynamics(0, field, u).values, rate)
    assert list(sys.dynamics(0, field).x) == [0.1, 0.2, 0.3]
    output = sys.output(0, X, u)
    assert output.dims == ("row", "col")
    assert_close(flat(output), C @ flat(X) + D @ [1, 2j])


def test_integrators_can_call_them(rng):
    sys, x = system(rng), rng.standard_normal(6)
    A, _, C, _ = matrices(sys)
    assert_close(solve_ivp(sys.dynamics, (0, 1), x, rtol=1e-10).y[:, -1], expm(A) @ x, 1e-5)
    wrapped = control.nlsys(sys.dynamics, sys.output, states=6, inputs=2, outputs=8)
    assert_close(wrapped.output(0, x, [0, 0]), C @ x)


def test_a_large_system_is_not_unfolded():
    sys = mlti.ss(mlti.kron_sum(-np.eye(300), -2 * np.eye(200)), 1, 1, E=2)
    assert_close(sys.dynamics(0, np.ones((300, 200)), 1), -np.ones((300, 200)))


def test_a_wrong_shape_is_named(rng):
    with pytest.raises(mlti.ShapeError, match=r"^x must have shape \(3, 2\)"):
        system(rng).dynamics(0, np.ones((2, 3)))
    with pytest.raises(mlti.ShapeError, match="^u must"):
        system(rng).output(0, 0, np.ones(3))
