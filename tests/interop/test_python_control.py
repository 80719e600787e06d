import control
import numpy as np
import pytest

import mltisys as mlti
from tests.helpers import assert_close, system


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_a_round_trip_keeps_matrices_time_base_and_names(dt, rng):
    states = {"x": [0.25, 0.5, 0.75], "y": 2}
    sys = system(rng, dt=dt, states=states, inputs={"heater": ["left", "right"]}, name="plate")
    flat = sys.to_control()
    assert (flat.dt, flat.name, flat.input_labels) == (dt, "plate", ["left", "right"])
    assert flat.state_labels[:2] == ["x[0_25],y[0]", "x[0_5],y[0]"]
    back = mlti.from_control(flat, states=states, outputs=(2, 3))
    assert_close(np.asarray(back.A), np.asarray(sys.A), 0)
    assert_close(np.asarray(back(2j)), np.asarray(sys(2j)))
    assert back.dt is dt or back.dt == dt == 0.1
    assert (back.name, list(back.input_labels["input_0"])) == ("plate", ["left", "right"])


def test_transfer_functions_are_operands():
    lag, plant = control.tf(2, [1, 3]), mlti.ss(-1, 1, 1)
    for product in (lag * plant, plant * lag):
        assert_close(product(1), [[0.25]])
    assert mlti.feedback(mlti.c2d(plant, 0.1), control.tf(2, 1)).dt == 0.1


def test_complex_data_is_refused_and_the_real_system_offered():
    sys = mlti.ss(-1 - 1j, 2, 3, 4)
    with pytest.raises(ValueError, match="to_real"):
        sys.to_control()
    assert_close(sys.to_real().to_control().dcgain(), [[7, 3], [-3, 7]])
