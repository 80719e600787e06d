"""A few seeds of each family of small plants."""

import numpy as np
import pytest

from tests.invariance.small_plants import CHANGES, cases, fast_sampling_changes_little


@pytest.mark.parametrize(("check", "change", "seed"), list(cases(range(len(CHANGES)))))
def test_small_plants_get_their_known_answers_however_they_are_written(check, change, seed):
    check(np.random.default_rng(seed), change)


@pytest.mark.parametrize(("change", "seed"), [("units", 7), ("reordered", 33), ("time", 86)])
def test_twins_of_close_poles_are_removed_under_fast_sampling(change, seed):
    fast_sampling_changes_little(np.random.default_rng(seed), change)
