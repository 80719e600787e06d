"""A seeded sample of the grid, which ``python -m tests.invariance`` runs whole."""

import numpy as np
import pytest

from tests.invariance.grid import Case, cases, disagreements, distance, sample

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
