"""A time response's `error` is no less than a tenth of the true one, and yet says something."""

import warnings

import numpy as np
import pytest

import mltisys as mlti
from tests.invariance.families import grid, outer
from tests.invariance.grid import on_side

#: The closed forms are good to about this, so a smaller true error cannot be told.
REFERENCE = 1e-11
SHARES = np.array([0, 0.01, 0.1, 0.5, 1])


def true_error(response, states):
    got, expected = np.moveaxis(response.states.values, -1, 0), np.array(states)
    errors = np.linalg.norm((got - expected).reshape(len(got), -1), axis=1)
    return errors.max() / np.linalg.norm(expected.reshape(len(got), -1), axis=1).max()


def steps_of(plant, times):
    return [np.zeros(plant.shape), *map(plant.step, times[1:])]


def step(plant, rtol):
    times = plant.horizon * SHARES
    return mlti.step_response(plant.system(), times, rtol=rtol), steps_of(plant, times)


def initial(plant, rtol):
    times = plant.horizon * SHARES
    response = mlti.initial_response(plant.system(), times, outer(plant.start), rtol=rtol)
    return response, [plant.free(plant.start, time) for time in times]


def limited(plant, rtol):
    """A controller that sits at its limit makes a step."""
    times, pushing = plant.horizon * SHARES, mlti.c2d(mlti.ss(-1, 1, 0, 1), plant.horizon / 4)
    loop = {"controller": pushing, "reference": 1e120, "limits": (0, 1)}
    return mlti.simulate(plant.system(), times, rtol=rtol, **loop), steps_of(plant, times)


def loaded(plant, rtol):
    """So does a load in the place of the input."""
    times, loop = plant.horizon * SHARES, {"controller": 0, "disturbance": outer(plant.b)}
    return mlti.simulate(plant.system(), times, rtol=rtol, **loop), steps_of(plant, times)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("call", [step, initial, limited, loaded])
@pytest.mark.parametrize("side", ["dense", "large", "modewise"])
@pytest.mark.parametrize("family", ["graded", "thin", "insulated", "growing"])
def test_the_error_covers_the_true_one(family, side, call, rtol, rng):
    plant = grid(rng, family, is_large=False)
    with on_side(side), warnings.catch_warnings():
        # A projection that stalls warns, and must then report what it has reached.
        warnings.filterwarnings("ignore", "the projection leaves")
        response, states = call(plant, rtol)
    assert true_error(response, states) <= 10 * response.error + REFERENCE
    # On a stiff plant, rounding alone may exceed the tolerance.
    rounding = np.finfo(float).eps * np.abs(plant.poles).max() * plant.horizon
    assert response.error <= 30 * rtol + 10 * rounding


@pytest.mark.parametrize("method", ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"])
@pytest.mark.parametrize("tolerances", [{"rtol": 1e-6}, {"rtol": 1e-12, "atol": 1e-5}], ids=str)
def test_the_errors_of_an_integrator_add_up_over_many_periods(method, tolerances):
    swing, times = mlti.ss([[0, 1], [-1, 0]], [0, 1], [1, 0]), np.linspace(0, 100, 5)
    options = {"method": method, **tolerances}
    for response in (
        mlti.initial_response(swing, times, [1, 0], **options),
        mlti.simulate(swing, times, [1, 0], controller=lambda t, X: 0, **options),
    ):
        error = true_error(response, np.transpose([np.cos(times), -np.sin(times)]))
        assert error / 10 <= response.error < 0.1


@pytest.mark.parametrize("dt", [0, 0.1])
def test_exact_stepping_reports_rounding(dt):
    lag, times = mlti.ss(0.5 if dt else -1, 1, 1, dt=dt), 0.1 * np.arange(20)
    assert 0 < mlti.step_response(lag, times).error < 1e-12
    assert 0 < mlti.simulate(lag, times, controller=mlti.ss(lag), reference=1).error < 1e-12


def test_a_function_counts_with_the_tolerance_to_which_it_is_followed():
    times = np.array([0, 3.0, 10])
    response = mlti.forced_response(mlti.ss(-1, 1, 1), times, lambda t: np.sin(7 * t), rtol=1e-4)
    expected = (np.sin(7 * times) - 7 * np.cos(7 * times) + 7 * np.exp(-times)) / 50
    assert true_error(response, expected[:, None]) / 10 <= response.error < 1e-3


def test_the_error_does_not_depend_on_the_units_of_the_states():
    errors = [
        mlti.step_response(mlti.ss([[-1, unit], [-1 / unit, -2]], [unit, 0], [0, 1]), 5.0).error
        for unit in (1, 1e9)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.5, abs=0)
