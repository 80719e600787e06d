import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import mltisys as mlti
from mltisys.systems.models.transfer_functions import realize
from tests.helpers import assert_close


@pytest.fixture(autouse=True)
def no_foreign_realization(monkeypatch):
    """With neither of these, the result cannot depend on Slycot."""
    monkeypatch.delattr(control.statesp, "_convert_to_statespace")
    monkeypatch.delattr(control, "ss")


@pytest.mark.parametrize("order", [4, 12])
@pytest.mark.parametrize("corner", [1e-9, 1e-4, 1, 1e9])
def test_a_filter_keeps_its_states_in_any_unit_of_time(order, corner):
    sys = mlti.from_control(control.tf(*signal.butter(order, corner, analog=True)))
    assert sys.nstates == order and mlti.is_stable(sys)
    assert np.abs(sys.A.unfold()).max() < 30 * corner
    assert mlti.dcgain(sys) == pytest.approx(1, rel=1e-10)
    assert abs(sys(1j * corner).unfold().item()) == pytest.approx(0.5**0.5, rel=1e-10)
    assert_close(np.abs(sys.poles()) / corner, np.ones(order), 1e-9)


def test_poles_seven_decades_apart_stay_stable():
    G = control.tf(np.poly([-1] * 4), np.poly([-1e3] + [-1e-4] * 4))
    assert mlti.is_stable(G)
    assert mlti.dcgain(G) == pytest.approx(1e13, rel=1e-9)


def test_a_double_integrator_has_infinite_gain():
    assert mlti.dcgain(control.tf([1, 1], [1, 0, 0])) == np.inf


def test_a_cancelled_pole_is_kept():
    G = control.tf([1, -1], [1, 0, -1])
    assert_close(np.sort(mlti.poles(G).real), [-1, 1])
    assert not mlti.is_stable(G)


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_equal_denominators_share_states_in_a_column_or_a_row(dt, transposed):
    num = [[[1, 2], [3]], [[2, 0, 1], [0]], [[4], [1, 0]]]
    den = [[[1, 3, 5], [1, 1]], [[2, 6, 10], [1]], [[1, 3, 5], [1, 7]]]
    if transposed:
        num, den = ([list(row) for row in zip(*table)] for table in (num, den))
    G = control.tf(num, den, dt)
    sys = mlti.from_control(G)
    assert (sys.nstates, sys.dt) == (4, dt)
    assert_close(sys(0.3 + 2j).unfold(), G(0.3 + 2j))


def test_static_gains_and_names_come_through():
    G = control.tf([[[2], [3]]], [[[4], [1]]], inputs=["a", "b"], name="mix")
    sys = mlti.from_control(G)
    assert (sys.nstates, sys.name, list(sys.input_labels["input_0"])) == (0, "mix", ["a", "b"])
    assert_close(sys.D.unfold(), [[0.5, 3]])


def test_a_delay_line_is_exact():
    y = mlti.impulse_response(control.tf([1, 2, 3], [1] + [0] * 5, 1), np.arange(8)).outputs
    assert list(y.values) == [0, 0, 0, 1, 2, 3, 0, 0]


@given(st.integers(0, 2**32), st.integers(1, 7), st.integers(0, 2), st.integers(-9, 9))
def test_values_match_the_factored_form(seed, order, integrators, decade):
    rng, unit = np.random.default_rng(seed), 10.0**decade
    poles, zeros = (
        -unit * 10 ** rng.uniform(-3, 3, count) * np.exp(1j * rng.uniform(-1, 1, count))
        for count in (order, rng.integers(order))
    )
    poles = np.append(poles, np.zeros(integrators))
    A, B, C, D = realize([[np.poly(zeros)]], [[np.poly(poles)]], False)
    for s in unit * np.array([1e-3, 1, 1e3]) * np.exp(0.7j):
        value = (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D).item()
        assert abs(value * np.prod(s - poles) / np.prod(s - zeros) - 1) < 1e-8


@pytest.mark.parametrize(
    ("num", "den", "error", "words"),
    [
        ([[[1, 0]]], [[[0, 1]]], ValueError, "improper.*degree 1 and its denominator 0"),
        ([[[1], [1, 0, 0]]], [[[1], [1, 1]]], ValueError, "input 1 to output 0 is improper"),
        ([[[1]]], [[[0]]], ValueError, "denominator.*zero"),
        ([[[np.nan]]], [[[1, 1]]], ValueError, "numerator.*finite"),
        ([[[1]]], [[[1e-300, 1e300]]], OverflowError, "span more than float64"),
        ([[[1], [1]]], [[[1]]], mlti.ShapeError, "each output and input"),
    ],
)
def test_what_cannot_be_realized_is_named(num, den, error, words):
    with pytest.raises(error, match=words):
        realize(num, den, False)
