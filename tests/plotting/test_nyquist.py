import numpy as np
import pytest
from hypothesis import given, settings
from matplotlib import pyplot
from matplotlib.lines import Line2D

import mltisys as mlti
from tests.analysis.test_margins import large_loop, rotated, satellite, tf
from tests.helpers import both_clocks, both_fields, seeds, system

pytestmark = pytest.mark.filterwarnings("error")


def points(line):
    return line.get_xydata() @ [1, 1j]


def turns(sys):
    """How often the drawn curves circle -1 counterclockwise."""
    lines = [a for a in mlti.plot_nyquist(sys) if isinstance(a, Line2D)][:-1]
    pyplot.close("all")
    angles = [np.unwrap(np.angle(points(line) + 1)) for line in lines]
    signs = [1 if line.get_linestyle() == "-" else -1 for line in lines]
    return sum(sign * (angle[-1] - angle[0]) for sign, angle in zip(signs, angles)) / (2 * np.pi)


def unstable(sys):
    poles = np.linalg.eigvals(sys.A.unfold())
    return np.count_nonzero((np.abs(poles) - 1 if sys.dt else poles.real) > 1e-4)


def obeys_the_criterion(sys):
    return turns(sys) == pytest.approx(unstable(sys) - unstable(mlti.feedback(sys)), abs=1e-3)


@both_fields
@both_clocks
@settings(max_examples=5)
@given(seeds)
def test_the_turns_round_minus_one_count_the_unstable_poles(is_complex, dt, seed):
    rng = np.random.default_rng(seed)
    signals = (int(rng.integers(1, 4)),)
    assert obeys_the_criterion(system(rng, ((5,), signals, signals), dt, is_complex, -0.2))


@pytest.mark.parametrize(
    "sys",
    [
        tf([5], [1, 2, 1, 0]),
        tf([-1], [1, 1, 0]),
        tf([1], [1, 1, 0, 0]),
        tf([3, 2, 1], [1, 0, 0, 0]),
        tf([1], [1, 1, 4, 4]),
        tf([1e-2], np.polymul([1, 1], [1, 1e-7, 4])),
        tf([3], [1, -1], 0.1),
        tf([-0.5], [1, 1], 0.1),
        tf([0.5], [1, 1], 0.1),
        mlti.ss(-1 + 0j, 1, 0.5j, dt=1),
        mlti.ss(2j, 1, -1),
        satellite(),
    ],
)
def test_poles_on_the_boundary_are_passed_as_stable_ones(sys, rng):
    assert obeys_the_criterion(sys)
    assert obeys_the_criterion(rotated(sys, rng))


@pytest.mark.parametrize(
    "kind", ["unstable", "two integrators", "two loops", "sampled", "resonant"]
)
def test_large_loops_obey_the_criterion(kind, structured):
    assert obeys_the_criterion(large_loop(kind))


def test_the_curve_is_to_scale_near_minus_one_and_bounded_far_from_it():
    circle = points(mlti.plot_nyquist(tf([100], [1, 1]), max_curve_magnitude=None)[0])
    np.testing.assert_allclose(np.abs(circle - 50), 50)
    drawn = points(mlti.plot_nyquist(tf([100], [1, 1]))[0])
    near = np.abs(circle) <= 3
    np.testing.assert_allclose(drawn[near], circle[near])
    np.testing.assert_allclose(np.angle(drawn), np.angle(circle))
    assert np.abs(drawn).max() < 4.1


def test_arrows_point_towards_rising_frequency():
    arrows = [a for a in mlti.plot_nyquist(tf([2], [1, 1])) if hasattr(a, "xyann")]
    tips, tails = (np.array([getattr(a, end) for a in arrows]) @ [1, 1j] for end in ("xy", "xyann"))
    assert len(arrows) == 3
    assert (np.angle((tips - 1) / (tails - 1)) < 0).all()


def test_channels_frequencies_axes_and_labels_can_be_chosen():
    sys = mlti.ss(-1, [[1, 2, 3]], [[1], [5]], inputs={"u": ["a", "b", "c"]}, outputs={"y": 2})
    _, ax = pyplot.subplots()
    data = {"$x^$": sys, "_samples": mlti.frequency_response(sys, [1, 0])}
    select = {"u_in": "b", "y": 1}
    artists = mlti.plot_nyquist(data, [0, 1], select=select, ax=ax, max_curve_magnitude=None)
    for line in artists[0], artists[2]:
        np.testing.assert_allclose(points(line), [10, 5 - 5j])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(data)
    ax.figure.canvas.draw()
    with pytest.raises(mlti.ShapeError, match="select names 'v'"):
        mlti.plot_nyquist(sys, select={"v": 0})
    with pytest.raises(ValueError, match="must exceed 1"):
        mlti.plot_nyquist(sys, select=select, max_curve_magnitude=0.5)


def test_a_second_call_takes_the_next_colour_and_a_gain_is_a_dot():
    first = mlti.plot_nyquist(tf([2], [1, 1]))[0]
    second = mlti.plot_nyquist(mlti.ss([], [], [], 0.5), ax=first.axes)[0]
    assert first.get_color() != second.get_color()
    assert (first.get_marker(), second.get_marker()) == ("", "o")
