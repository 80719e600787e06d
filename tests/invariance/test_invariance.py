"""A seeded sample of the grid, which ``python -m tests.invariance`` runs whole."""

import numpy as np
import pytest

from tests.invariance import honesty
from tests.invariance.grid import Case, cases, disagreements, distance, sample
from tests.invariance.hunt import findings

GRID = cases()


@pytest.mark.parametrize("case", sample(GRID, 220), ids=lambda case: "/".join(case))
def test_results_do_not_depend_on_how_the_plant_is_written(case):
    assert not disagreements(case)


def test_the_rotation_takes_every_change_to_every_call_side_and_time_base():
    def met(grid):
        return {(*case[1:], case.plant.split("-")[-1]) for case in grid}

    assert met(GRID) == met(cases(full=True))


@pytest.mark.parametrize(
    "got, expected",
    [([np.nan], [1]), ([np.nan], [0]), ([1], [np.inf]), ([1], [1, 1]), (True, False), (2e-9, 1e-9)],
)
def test_the_comparison_notices(got, expected):
    assert not distance(got, expected) <= 1e-6


def test_the_h2_norm_of_a_stiff_loop_does_not_depend_on_its_units():
    assert not disagreements(Case("unstable-loop-continuous", "states-apart", "h2syn", "dense"))


@pytest.mark.parametrize("change", ["states-apart", "states-graded"])
def test_a_field_behind_a_fast_actuator_is_controllable_in_any_units(change):
    assert not disagreements(Case("upstream-loop-continuous", change, "is_controllable", "dense"))


@pytest.mark.parametrize(
    "case",
    [
        "elements-loop-continuous time-slow initial_response large",
        "elements-loop-continuous states-apart simulate_gain large",
        "complex-loop-continuous plus-terms simulate_law large",
    ],
)
def test_the_speed_of_a_fast_actuator_in_a_large_loop_keeps_its_digits(case):
    assert not disagreements(Case(*case.split()))


@pytest.mark.parametrize(
    "case",
    [
        "insulated-bare-continuous states-graded balred large",
        "insulated-bare-sampled plus-diagonal is_stable large",
        "insulated-sensor-sampled states-graded damp dense",
        "insulated-sensor-sampled cpd damp large",
        "insulated-actuator-sampled plus-terms lqr_identity large",
        "insulated-sensor-sampled reordered dcgain large",
        "insulated-sensor-continuous states-up dcgain modewise",
        "insulated-loop-continuous sparse-field bounded_real large",
    ],
)
def test_an_integrator_stays_one_wherever_rounding_puts_it(case):
    assert not disagreements(Case(*case.split()))


def test_a_hundred_doubled_modes_are_removed():
    case = Case("diffusive-actuator-continuous", "states-down", "minreal", "dense")
    assert not disagreements(case)


def test_a_stiff_sylvester_equation_keeps_its_digits_in_graded_units():
    assert not disagreements(Case("thin-loop-continuous", "states-graded", "sylvester", "dense"))


@pytest.mark.parametrize("seed", [*range(21), *range(24, 42)])
def test_random_plants_a_step_from_the_plate_get_right_answers(seed):
    assert not [found for found in findings(seed) if not found.excess <= 10]


@pytest.mark.parametrize("case", sample(honesty.CASES, 40), ids="/".join)
def test_a_reported_error_is_no_less_than_a_tenth_of_the_true_one(case):
    assert honesty.understatement(*case) <= 10


def test_a_level_is_reached_on_a_very_stiff_plant_in_any_units():
    assert not disagreements(Case("thin-bare-continuous", "states-down", "hinfsyn", "dense"))
