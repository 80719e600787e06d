"""However many channels there are, each can be told from the others."""

import numpy as np
import pytest
from matplotlib import pyplot

import mltisys as mlti
from tests.helpers import assert_close

T = np.linspace(0, 2, 9)


def lags(outputs, inputs, /, **labels):
    """Channel (i, j) is ``(i + 1) (j + 2) / (s + 1)``."""
    return mlti.ss(-1, 2.0 + np.arange(inputs)[None], 1.0 + np.arange(outputs)[:, None], **labels)


def test_a_bode_plot_of_many_channels_is_a_grid_of_named_panels():
    sys = lags(4, 3, inputs={"u": list("abc")}, outputs={"$y_$": list("wxyz")})
    lines = mlti.plot_bode(sys, omega=[1.0])
    axes = np.reshape(lines[0].figure.axes, (4, 2, 3))
    assert [axis.get_title() for axis in axes[0, 0]] == ["u_in=a", "u_in=b", "u_in=c"]
    for i, j in np.ndindex(4, 3):
        (gain,), (phase,) = (axis.lines for axis in axes[i, :, j])
        assert_close(gain.get_ydata(), [20 * np.log10((i + 1) * (j + 2) / np.sqrt(2))])
        assert_close(phase.get_ydata(), [-45])
        label = axes[i, 0, 0].yaxis.label
        assert label.get_text().startswith(f"$y_$={'wxyz'[i]}") and not label.get_parse_math()


def test_a_step_response_of_16_by_9_channels_is_an_image_per_input():
    sys = lags(16, 9, outputs={"across": 8, "along": ["near", "far"]})
    images = mlti.step_response(sys, T).plot()
    assert [image.axes.get_title() for image in images] == [f"input_0_in={j}" for j in range(9)]
    assert_close(images[4].get_array(), 6 * np.outer(1 + np.arange(16), 1 - np.exp(-T)))
    assert images[4].axes.get_yticklabels()[9].get_text() == "1, far"
    assert len({image.get_clim() for image in images}) == 1


def test_the_layout_follows_the_axes_that_are_given():
    run = mlti.step_response(lags(4, 3), T)
    (image,) = run.plot(ax=pyplot.subplots()[1])
    assert_close(image.get_array()[6], 9 * (1 - np.exp(-T)))
    axes = pyplot.subplots(4, 3)[1]
    run.plot(ax=axes)
    assert_close(axes[2, 1].lines[0].get_ydata(), 9 * (1 - np.exp(-T)))
    mean, *_ = mlti.plot_responses([run, run], ax=pyplot.subplots()[1])
    assert_close(mean.get_ydata(), 2.5 * 3 * (1 - np.exp(-T)))
    assert len(run.plot(layout="lines")) == 12


def test_one_odd_channel_among_thousands_shows_in_the_image():
    start = np.ones(3001)
    start[[1234, 3000]] = -7, 9
    (image,) = mlti.initial_response(mlti.ss(-mlti.eye(3001), 1, 1), T, start).plot()
    first, edges = image.get_array()[:, 0], image.get_coordinates()[:, 0, 1]
    assert len(first) <= 200 and (first[-1], edges[-1]) == (9, 3000.5)
    assert [text.get_text() for text in image.axes.get_yticklabels()][:2] == ["0", "500"]
    assert first[np.searchsorted(edges, 1234) - 1] == -7


def test_a_response_does_not_hide_its_equal():
    run = mlti.step_response(lags(2, 1), T)
    below, _, above, _ = mlti.plot_responses({"full": run, "reduced": run})
    assert below.get_linewidth() > 2 * above.get_linewidth() and below.get_alpha() < 0.5


@pytest.mark.parametrize(
    ("shape", "layout", "words"),
    [((2, 2), "grid", "one of"), ((11, 10), "panels", "select="), ((40, 40), "lines", "select=")],
)
def test_a_layout_that_cannot_be_drawn_is_refused_before_there_is_a_figure(shape, layout, words):
    with pytest.raises(ValueError, match=words):
        mlti.step_response(lags(*shape), T).plot(layout=layout)
    assert not pyplot.get_fignums()


def test_a_single_point_is_visible():
    assert mlti.initial_response(lags(2, 1), [0], 1).plot()[0].get_marker() == "o"
    (image,) = mlti.initial_response(lags(20, 1), [0], 1).plot()
    assert np.ptp(image.get_coordinates()[0, :, 0]) > 0


def _dashes(axis, style):
    return [line.get_ydata() for line in axis.lines if line.get_linestyle() == style]


def test_a_run_shows_its_reference_its_limits_and_its_highest_state():
    t, plant = np.arange(6.0), mlti.ss(-np.eye(3), 1, 1)
    best = mlti.optimal_response(
        plant, t, t, Rd=1, limits=(0, [2, np.inf, 4]), state_limits=(None, 3)
    )
    artists = best.plot()
    outputs, inputs, states = artists[0].figure.axes
    np.testing.assert_array_equal(_dashes(outputs, "--"), [t])
    assert [own[0] for own in _dashes(inputs, ":") if not np.ma.is_masked(own)] == [0, 2, 4]
    np.testing.assert_allclose(states.lines[0].get_ydata(), best.x.max(axis=0), atol=1e-5)
    assert states.get_ylabel() == "highest state" and _dashes(states, ":")[0][0] == 3
    assert len(artists) == 7
    assert [len(axis.lines) for axis in best.plot(goals=False)[0].figure.axes] == [3, 3]


def test_many_channels_with_a_reference_become_a_range():
    t, plant = np.arange(6.0), mlti.ss(-np.diag(np.arange(1.0, 41)), 1, 1)
    run = mlti.simulate(plant, t, controller=mlti.ss(0, 1, 1) * mlti.eye(40), reference=t)
    outputs = run.plot(plot_inputs=False)[0].axes
    texts = [text.get_text() for text in outputs.get_legend().get_texts()]
    assert texts == ["mean", "reference", "range of 40 channels"]
