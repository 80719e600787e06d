from fractions import Fraction
from math import comb, perm

import control
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from tests.helpers import assert_close, system
from tests.models import block, fine_block

VALVES = {"valve": ["hot", "cold", "drain"]}


def approximant(x, order):
    """The Padé approximant of exp(-s) at ``s = j x``, in rational arithmetic."""
    terms = [
        Fraction(comb(order, k), perm(2 * order, k)) * Fraction(x) ** k * (-1) ** (k // 2)
        for k in range(order + 1)
    ]
    den = complex(sum(terms[0::2]), sum(terms[1::2]))
    return den.conjugate() / den


@given(st.integers(1, 40), st.floats(-9, 9), st.floats(-3, 3))
def test_a_delay_is_the_pade_approximant_in_any_unit_of_time(order, decades, frequency):
    T, x = 10**decades, 10**frequency
    sys = mlti.delay(T, order)
    assert sys.nstates == order
    assert complex(sys(1j * x / T)) == pytest.approx(approximant(x, order), abs=1e-11)
    assert sys.dcgain() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("order", [3, 4, 25])
def test_a_delay_is_balanced_and_within_a_degree_up_to_its_order(order):
    sys = mlti.delay(1e-6, order)
    assert mlti.is_stable(sys)
    for kind in "co":
        assert_close(mlti.gram(sys, kind).unfold(), np.eye(order))
    assert abs(complex(sys(1e6j * order)) - np.exp(-1j * order)) < np.radians(1)


@pytest.mark.parametrize("order", [5, 20])
def test_the_margins_of_a_lag_behind_dead_time(order):
    gain, phase, *_ = mlti.margin(mlti.tf(3, [2, 1]) * mlti.delay(0.5, order))
    assert gain == pytest.approx(2.311504, abs=1e-5)
    assert phase == pytest.approx(68.957, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_no_dead_time_is_a_gain_of_one(dt):
    sys = mlti.delay(0, dt=dt)
    assert (sys.nstates, sys.dt, sys.dcgain()) == (0, dt, 1)
    assert_close((mlti.ss(-0.5, [[1, 2]], 1, dt=dt) * sys)(2).unfold(), [[0.4, 0.8]])


@pytest.mark.parametrize("counts", [(3, 0, 7), (1, 5000, 2)])
def test_a_sampled_delay_shifts_each_channel_exactly(counts, rng):
    sys = mlti.delay(0.1 * np.array(counts), dt=0.1, inputs=VALVES)
    assert sys.nstates == sum(counts)
    U = rng.standard_normal((3, max(counts) + 9))
    with mlti.options(max_bytes=10**8):
        run = mlti.forced_response(sys, 0.1 * np.arange(U.shape[1]), U, keep_states=False)
    for valve, u, count in zip(VALVES["valve"], U, counts):
        assert_close(run.outputs.sel(valve=valve), np.pad(u, (count, 0))[: len(u)])


def test_a_field_of_times_is_matched_by_name():
    labels = {"row": [1.0, 2.0], **VALVES}
    times = xr.DataArray([[0.1, 0, 0.3], [0.4, 0.5, 0.6]], labels, list(labels))
    expected = np.diag(np.exp(-1j * times.values.ravel(order="F")))
    for sys in (
        mlti.delay(times, 8),
        mlti.delay(times.T, 8, inputs=labels),
        mlti.delay(times.values, 8, inputs=list(labels)),
    ):
        assert list(sys.input_labels) == list(sys.output_labels) == list(labels)
        assert_close(sys(1j).unfold(), expected)


def test_each_input_of_a_plant_has_its_own_delay(rng):
    plant = system(rng, ((4,), (3,), (2,)), is_complex=True, inputs=VALVES)
    times = np.array([0.2, 0, 0.7])
    for late in (
        plant * mlti.delay(times, 8),
        mlti.series(mlti.delay(times, 8, inputs=VALVES), plant),
    ):
        assert_close(late(1j).unfold(), plant(1j).unfold() * np.exp(-1j * times))
    assert list(late.input_labels["valve"]) == VALVES["valve"]


@pytest.mark.parametrize("inputs", [None, {"row": 2, **VALVES}])
def test_a_siso_factor_acts_on_every_channel(inputs, rng):
    shapes = (4, 2), (2, 3), (5,)
    plant = system(rng, shapes, is_complex=True, inputs=inputs, name="plant")
    factor = mlti.series(mlti.ss(-2 + 1j, 1, 3, 0.5, name="lag"), mlti.delay(0.3, 8))
    expected = plant(1j).unfold() * (3 / 2 + 0.5) * np.exp(-0.3j)
    for joint in (plant * factor, factor * plant):
        assert_close(joint(1j).unfold(), expected)
        assert list(joint.input_labels) == list(plant.input_labels)
        assert list(joint.output_labels) == list(plant.output_labels)
    assert (plant * factor).parts == {"lag": (1, 2, 3), "delay": (8, 2, 3), "plant": (4, 2)}


def test_a_large_siso_factor_keeps_its_structure():
    plant, gains = block(11, ports=1), np.array([[1.0, 2.0]])
    assert_close(mlti.series(plant, gains)(1j).unfold(), complex(plant(1j)) * gains)


def test_a_large_plant_behind_dead_time_has_its_margin_and_steps_late():
    plant, times = block((12, 11, 10), ports=1), 0.1 * np.arange(31)
    late = plant * mlti.delay(0.2, 12)
    gain, _, omega, _ = mlti.margin(late)
    assert gain * complex(plant(1j * omega)) * np.exp(-0.2j * omega) == pytest.approx(-1, abs=1e-6)
    expected = np.pad(mlti.step_response(plant, times).outputs, (2, 0))[:-2]
    for sys in (late, mlti.c2d(late, 0.1), mlti.c2d(plant, 0.1) * mlti.delay(0.2, dt=0.1)):
        assert_close(mlti.step_response(sys, times).outputs, expected, 1e-4)


def test_a_delay_works_ahead_of_a_billion_states():
    plant = fine_block(1000)
    late = plant * mlti.delay(0.2, 6)
    assert_close(late(1j).unfold(), plant(1j).unfold() * np.exp(-0.2j), 1e-6)


@pytest.mark.parametrize("arguments", [(1,), (0, 3), (2.5, 0), (0.3, 4, 2), (7, 5, -2), (1, 3, 0)])
def test_pade_has_python_controls_coefficients(arguments):
    assert mlti.pade(*arguments) == control.pade(*arguments)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mlti.delay(0.25, dt=0.1), ValueError, r"0\.2 and 0\.3 \(2 and 3 samples"),
        (lambda: mlti.delay([1, -2]), ValueError, "negative, got -2"),
        (lambda: mlti.delay(np.nan), ValueError, "T must be finite"),
        (lambda: mlti.delay(1j), ValueError, "real"),
        (lambda: mlti.delay(1e-320), ValueError, "too short"),
        (lambda: mlti.delay([]), mlti.ShapeError, "at least one"),
        (lambda: mlti.delay([1, 2], inputs=VALVES), mlti.ShapeError, "T must have shape"),
        (lambda: mlti.delay(1, 0), ValueError, "order"),
        (lambda: mlti.delay(1, 0.1), TypeError, "order"),
        (lambda: mlti.delay(1e300, dt=1e-300), mlti.TooLargeError, "each sample"),
        (lambda: mlti.pade(-1), ValueError, "negative"),
        (lambda: mlti.pade(1, 2, 3), ValueError, "numdeg"),
        (lambda: mlti.pade(1, 2, -3), ValueError, "numdeg"),
        (lambda: mlti.pade(1e-9, 60), OverflowError, "delay"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
