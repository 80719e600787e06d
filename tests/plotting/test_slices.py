"""Where a field of three modes is cut."""

import numpy as np
import pytest
from matplotlib import pyplot

import mltisys as mlti
from tests.helpers import assert_close

GRID = {
    "x": np.linspace(0, 1, 13) ** 2,
    "y": np.linspace(2, 0, 9),
    "z": np.array([0, 0.1, 0.15, 0.3, 0.5, 0.75, 0.8, 1.25]),
}
SHAPE = (13, 9, 8)


def bump(*centre):
    profiles = (np.exp(-((np.arange(m) - c) ** 2) / 2) for m, c in zip(SHAPE, centre))
    return np.einsum("i,j,k->ijk", *profiles)


def run(start, rate):
    """The fields ``start + t * rate`` at the times 0, 1 and 2."""
    B = mlti.from_columns([rate + np.zeros(SHAPE)])
    sys = mlti.ss(np.zeros((B.unfold().size,) * 2), B, B.H, states=GRID)
    return mlti.forced_response(sys, [0, 1, 2], 1, start)


SPOT, WALL = bump(9, 2, 5), np.ones(SHAPE) * (np.arange(8) < 2)
PATCH = np.pad(np.ones((3, 3, 3)), ((1, 9), (2, 4), (4, 1)))
RUNS = {
    "hot": (0, SPOT),
    "cold": (0, -SPOT),
    "both signs": (0, bump(2, 6, 1) - 2 * SPOT),
    "hot on an offset": (300, SPOT),
    "cold on an offset": (300, -SPOT),
    "hot on a negative offset": (-20, SPOT),
    "hot beside a cooled wall": (40 - 20 * WALL, SPOT),
    "later than the first peak": (bump(2, 6, 1), SPOT),
    "cooling from a uniform start": (80, SPOT - 10),
    "a flat patch": (PATCH, 0),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_slice_goes_through_the_spot(name):
    start, rate = RUNS[name]
    images = run(start, rate).plot_states()
    assert [image.axes.get_title() for image in images] == [f"t = {t}\nz=0.75" for t in range(3)]
    assert_close(images[2].get_array(), (start + 2 * rate + np.zeros(SHAPE))[:, :, 5].T)


def test_only_the_plotted_times_count_and_a_selection_decides():
    response = run(bump(2, 6, 1), SPOT)
    assert response.plot_states([0])[0].axes.get_title() == "t = 0\nz=0.1"
    assert response.plot_states([2], select={"y": 0.5})[0].axes.get_title() == "t = 2\ny=0.5"
    axis = pyplot.subplots()[1]
    response.animate(ax=axis).to_jshtml()
    assert axis.get_title() == "t = 2\nz=0.75"


def test_a_factored_field_is_searched_without_expanding_it():
    sizes = (900, 1000, 1100)

    def spot(height, width, *centre):
        profiles = (np.exp(-(((np.arange(m) - c) / width) ** 2)) for m, c in zip(sizes, centre))
        return height * mlti.separable(*profiles)

    B = mlti.from_columns([spot(1, 90, 200, 300, 250), spot(-2, 20, 701, 123, 937)])
    image = mlti.plot_operator(B)[1]
    assert image.axes.get_title().endswith("mode_2=937")
    assert image.get_array().min() == pytest.approx(-2)
