"""Phases, frequency grids and python-control's options."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import mltisys as mlti
from mltisys.plotting.phase import continuous_phase, hidden_turns
from tests.helpers import assert_close

s = control.tf("s")
LAG = mlti.ss(-1, 1, 1)


@pytest.mark.parametrize(
    ("sys", "first", "last"),
    [
        (1 / s**2, -180, -180),
        (1 / s**3, -270, -270),
        ((s + 1) / s**5, -450, -360),
        (s**3 / (s + 1) ** 3, 270, 0),
        (-1 / (s + 1), -180, -270),
        (1 / (s - 1), -180, -90),
        ((s**2 + 2) / (s**2 + 1.1) / (s**2 + 5), 0, -180),
        (mlti.c2d(mlti.from_control(1 / s**3), 1e-5), -270, -270),
    ],
)
def test_the_phase_starts_at_the_low_frequency_asymptote(sys, first, last):
    _, phase = mlti.plot_bode(sys, omega=np.geomspace(1e-3, 1e3, 200))
    np.testing.assert_allclose(phase.get_ydata()[[0, -1]], [first, last], atol=0.5)
    assert np.ptp(phase.axes.get_ylim()) > 0.1


@given(st.integers(-4, 6), st.lists(st.floats(-2, 2), max_size=5), st.floats(-9, 9))
def test_the_phase_is_the_sum_of_its_factors_on_both_sides_of_zero(order, decades, unit):
    omega = np.geomspace(1e-5, 1e4, 200)
    omega = np.concatenate([-omega[::-1], omega])
    lags = 1 + 1j * omega[:, None] / 10.0 ** np.array(decades)
    values = 10**unit * (1j * omega) ** -order / lags.prod(axis=1)
    expected = -order * np.pi / 2 * np.sign(omega) - np.angle(lags).sum(axis=1)
    np.testing.assert_allclose(continuous_phase(10**unit * omega, values), expected, atol=1e-9)


def test_a_pole_on_the_grid_leaves_the_rest_of_the_phase():
    _, phase = mlti.plot_bode(1 / s**2, omega=[0, 1, 2])
    np.testing.assert_allclose(phase.get_ydata(), [np.nan, -180, -180])


def test_overlaid_systems_share_one_grid(structured):
    x = np.linspace(0, 1, 7)[1:-1]
    large = mlti.ss(mlti.laplacian(x, x), np.ones((25, 1)), np.ones((1, 25)))
    sharp, sampled = 1 / (s**2 + 1e-7 * s + 1e-6), mlti.c2d(LAG, 0.1)
    lines = mlti.plot_singular_values([large, sharp, LAG, sampled])
    grid = lines[0].get_xdata()
    assert all(np.array_equal(line.get_xdata(), grid) for line in lines[:3])
    assert_close(lines[2].get_ydata(), -10 * np.log10(1 + grid**2))
    assert lines[1].get_ydata().max() == pytest.approx(200, abs=0.01)
    assert_close(lines[3].get_xdata(), grid[grid <= 10 * np.pi])


def test_resonances_on_both_sides_of_zero_get_room():
    sys = mlti.ss(np.diag([-0.01 - 2j, -0.01 - 3j, -0.01 + 1j, -1e3]), np.ones(4), np.ones(4))
    axis = mlti.plot_singular_values(sys)[0].axes
    ends = axis.xaxis.get_transform().transform([-3, 1, *axis.get_xlim()])
    assert ends[1] - ends[0] > 0.1 * (ends[3] - ends[2])


@pytest.mark.parametrize(
    "options",
    [{}, {"dB": True, "Hz": True}, {"deg": False, "wrap_phase": True}, {"initial_phase": 270}],
)
def test_bode_plot_draws_what_python_control_draws(options):
    sys, grid = 5 / s / (s + 1) ** 3, {"omega_limits": (0.01, 10), "omega_num": 40}
    ours = mlti.bode_plot(sys, **grid, **options)
    pyplot.close("all")
    # python-control documents its limits as Hz, but evaluates between them in rad/s.
    omega = np.geomspace(0.01, 10, 40) * (2 * np.pi if "Hz" in options else 1)
    theirs = control.bode_plot(sys, omega, **options).lines[:, 0]
    for line, (reference,) in zip(ours, theirs):
        assert_close(line.get_xydata(), reference.get_xydata(), 1e-9)
        assert line.axes.get_yscale() == reference.axes.get_yscale()


def test_bode_plot_takes_labels_limits_and_one_quantity():
    options = {"label": ["a", "b"], "title": "both", "plot_magnitude": False, "color": "k"}
    one, two = mlti.bode_plot([LAG, mlti.c2d(LAG, 1)], [1, 100], **options)
    assert (one.get_label(), two.get_color(), one.axes.get_title()) == ("a", "k", "both")
    assert_close(one.get_xydata()[[0, -1]], [[1, -45], [100, -np.degrees(np.arctan(100))]])
    assert two.get_xdata()[-1] == np.pi
    assert len(mlti.bode_plot(LAG, omega_num=7)[0].get_xdata()) == 7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"omega_limits": (2, 1)}, "rising"),
        ({"omega_limits": (1, np.inf)}, "finite"),
        ({"omega_limits": (4, 5)}, "Nyquist"),
        ({"omega": [1, 2, 3], "omega_num": 5}, "not both"),
        ({"omega_num": 10**12}, "the frequencies"),
        ({"dB": "yes"}, "dB"),
        ({"initial_phase": [1, 2]}, "one angle"),
        ({"label": ["a", "b"]}, "1 entries"),
        ({"color": "blurple"}, "blurple"),
        ({"plot_phase": False, "plot_magnitude": False}, "both"),
    ],
)
def test_bad_options_are_refused_before_there_is_a_figure(options, words):
    with pytest.raises((ValueError, mlti.TooLargeError), match=words):
        mlti.bode_plot(mlti.c2d(LAG, 1), **options)
    assert not pyplot.get_fignums()


def test_rounding_errors_do_not_fill_the_panel_of_a_constant_gain():
    all_pass = (1 - s) / (1 + s)
    for plot in (mlti.plot_bode, mlti.bode_plot, mlti.plot_singular_values):
        assert np.ptp(plot(all_pass)[0].axes.get_ylim()) > 1


def test_margins_are_marked_where_they_are_measured():
    options = {"display_margins": True, "omega_limits": (0.01, 10)}
    *_, gain, phase = mlti.bode_plot(2 / (s + 1) ** 3, **options)
    assert_close(gain.get_xydata(), [[np.sqrt(3), 0.25], [np.sqrt(3), 1]], 1e-8)
    crossover = np.sqrt(2 ** (2 / 3) - 1)
    assert_close(phase.get_ydata(), [-3 * np.degrees(np.arctan(crossover)), -180], 1e-8)
    assert phase.get_label() == "phase margin 67.6 degrees at 0.766 rad per unit time"
    *_, gain, phase = mlti.bode_plot(1e3 / s, Hz=True, **options)
    assert gain.get_label() == "gain margin infinite"
    assert phase.get_label().endswith("at 159 Hz") and phase.axes.get_xlim()[1] < 11
    with pytest.raises(mlti.ShapeError, match="one input"):
        mlti.bode_plot(mlti.append(LAG, LAG), **options)


def transport(n, speed=1.0):
    """``(1 + s / (n speed))^-n``, which is nearly a delay."""
    return mlti.ss(
        n * speed * (np.eye(n, k=-1) - np.eye(n)), n * speed * np.eye(n, 1), np.eye(n)[-1:]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("Hz", [False, True])
@pytest.mark.parametrize("count", [12, 25])
def test_the_phase_of_a_delay_is_followed_between_samples(count, Hz):
    omega, both = np.geomspace(0.01, 300, count), mlti.append(transport(40), transport(30, 3))
    first, last = (
        dict.fromkeys(mlti.frequency_response(both, [1]).complex.dims[:2], k) for k in (0, 1)
    )
    for select, n, speed in (first, 40, 1), (last, 30, 3):
        _, phase = mlti.bode_plot(both, omega, deg=False, Hz=Hz, select=select)
        assert_close(phase.get_ydata(), -n * np.arctan(omega / (n * speed)))


def test_a_delay_is_followed_to_negative_frequencies():
    omega = np.geomspace(0.01, 100, 15)
    omega = np.concatenate([-omega[::-1], omega])
    _, phase = mlti.bode_plot(transport(40), omega, deg=False)
    assert_close(phase.get_ydata(), -40 * np.arctan(omega / 40))


def test_a_phase_that_cannot_be_followed_is_announced():
    omega = np.geomspace(0.01, 100, 40)
    with pytest.warns(mlti.MLTIWarning, match="off by whole turns"):
        mlti.frequency_response(transport(40), omega).plot()
    delay = np.exp(-1j * omega)[None]
    assert hidden_turns(omega, delay, lambda w: np.exp([-1j * w]), 2000)[1] is None
    assert 2 < hidden_turns(omega, delay, lambda w: np.exp([-1j * w]), 8)[1] < 100


def test_a_vanishing_tail_is_left_out_of_the_default_grid():
    steep = transport(30) * mlti.tf(1e8, [1, 1e8])
    magnitude, _ = mlti.plot_bode(steep)
    assert -240 < magnitude.get_ydata()[-1] <= -200 < magnitude.get_ydata()[-2]
    assert mlti.plot_bode(1e15 * steep)[0].get_ydata()[-1] <= -60
    assert mlti.plot_bode(LAG * mlti.tf(1e8, [1, 1e8]))[0].get_xdata()[-1] > 1e8
