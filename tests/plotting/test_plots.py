import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from PIL import Image

import mltisys as mlti
from tests.helpers import assert_close, system

T = np.linspace(0, 2, 9)
HOSTILE = {
    "states": {"$x_": ["<b>", "$a_$", "_c"], "$y^$": [0.5, 1.5]},
    "inputs": {"_u$\\bad$": ["$1", "$2$"]},
    "outputs": {"$p_$": ["_one", "$\\two$"]},
    "name": "$plant_$",
}
PLOTS = {
    "outputs": (lambda sys, **k: mlti.step_response(sys, T).plot(**k), 1, "$p_$=_one"),
    "overlay": (
        lambda sys, **k: mlti.plot_responses({"_$a_$": mlti.step_response(sys, T)}, **k),
        1,
        "_$a_$: ",
    ),
    "states": (lambda sys, **k: mlti.step_response(sys, T).plot_states([0, 1], **k), 2, "$a_$"),
    "operator": (lambda sys, **k: mlti.plot_operator(sys.B, sys, **k), 2, "$2$"),
    "bode": (lambda sys, **k: mlti.frequency_response(sys).plot(**k), 2, "$\\two$"),
    "bode_plot": (lambda sys, **k: mlti.bode_plot(sys, title="$t_$", **k), 2, "$t_$"),
    "image": (lambda sys, **k: mlti.step_response(sys, T).plot(layout="image", **k), 1, "$\\two$"),
    "singular values": (mlti.plot_singular_values, 1, "$plant_$"),
    "poles": (lambda sys, **k: mlti.plot_poles(sys, labels=["$x_$"], **k), 1, "$x_$"),
    "convergence": (
        lambda sys, **k: mlti.plot_convergence({"$x_$": mlti.lqr(sys, 1, 1)}, **k),
        1,
        "$x_$",
    ),
}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize(("dt", "is_complex"), [(0, False), (0.25, True)])
def test_plots_use_given_axes_and_show_labels_as_typed(name, dt, is_complex, rng, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    plot, count, label = PLOTS[name]
    sys = system(rng, ((3, 2), (2,), (2,)), dt, is_complex, **HOSTILE)
    figure, axes = pyplot.subplots(count)
    artists = plot(sys, ax=axes)
    assert {artist.axes for artist in artists} == set(np.ravel(axes))
    assert pyplot.get_fignums() == [figure.number]
    for drawn in (figure, plot(sys)[0].figure):
        drawn.canvas.draw()
        texts = [text for text in drawn.findobj(Text) if label in text.get_text()]
        assert texts and not any(text.get_parse_math() for text in texts)


def test_snapshots_share_a_scale_and_have_the_first_mode_across(rng):
    sys = system(rng, states={"x": [0, 1, 2], "y": [10, 20]})
    response = mlti.initial_response(sys, T, rng.random((3, 2)))
    images = response.plot_states([0, 2])
    assert images[0].get_clim() == images[1].get_clim()
    assert (images[0].axes.get_xlabel(), images[0].axes.get_ylim()) == ("x", (5, 25))
    assert_close(images[1].get_array(), response.final_state.T)


def test_a_third_mode_is_cut_where_asked(rng):
    sys = system(rng, ((2, 3, 4), (1,), (1,)), states={"x": 2, "y": [0.1, 0.2, 0.3], "z": 4})
    response = mlti.initial_response(sys, T, rng.random((2, 3, 4)))
    assert_close(
        response.plot_states([2], select={"y": 0.21})[0].get_array(), response.final_state[:, 1].T
    )
    with pytest.raises(ValueError, match="among"):
        response.plot_states(select={"y": 7})
    with pytest.raises(mlti.ShapeError, match="'w'"):
        response.plot(select={"w": 0})


def test_many_channels_can_be_selected(rng):
    sys = system(rng, ((4,), (5,), (6, 7)))
    response, pick = (
        mlti.step_response(sys, T),
        {"output_0": 1, "output_1": 2, "input_0_in": [0, 3]},
    )
    assert_close(response.plot(select=pick)[1].get_ydata(), response.outputs[1, 2, 3])
    line = mlti.frequency_response(sys, [2]).plot(select=pick)[0]
    assert line.get_ydata() == pytest.approx(20 * np.log10(abs((sys(2j) @ np.eye(5)[0])[1, 2])))


@pytest.mark.parametrize("shape", [(3, 2), (5,)])
def test_an_animation_saves_as_gif(shape, rng, tmp_path):
    response = mlti.initial_response(system(rng, (shape, (1,), (1,))), T, 1)
    response.animate(frames=4).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as movie:
        assert movie.n_frames == 4


def one_mode(coords, shape=()):
    """A run whose first state is each entry's place along the mode x."""
    n = len(coords)
    states = {"x": coords} | {f"y{k}": size for k, size in enumerate(shape)}
    sys = mlti.ss(-mlti.eye((n, *shape)), 1, 1, states=states, outputs=states)
    return mlti.initial_response(sys, [0, 1], np.multiply.outer(1 + np.arange(n), np.ones(shape)))


@pytest.mark.parametrize("arrange", [{"xticks": [1, 3]}, {"xscale": "log", "yscale": "log"}])
@pytest.mark.filterwarnings("error")
def test_given_axes_keep_their_ticks_and_scales(arrange):
    plots = (
        lambda ax: one_mode([1, 2, 3]).plot_states(ax=ax),
        lambda ax: one_mode([1, 2, 3], (2,)).plot_states([0], ax=ax),
        lambda ax: one_mode([1, 2, 3]).plot(ax=ax),
        lambda ax: mlti.plot_convergence([3, 2, 1], ax=ax),
        lambda ax: mlti.plot_poles([1 + 1j, 1e6 + 2j] if "xscale" in arrange else [1, 2], ax=ax),
    )
    for plot in plots:
        axis = pyplot.subplots(subplot_kw=arrange)[1]
        plot(axis)
        assert axis.get_xscale() == "log" or list(axis.get_xticks()) == [1, 3]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint64, np.int8, np.float32])
def test_descending_coordinates_of_any_type_give_sound_limits(dtype):
    (image,) = one_mode(np.array([120, 100, 80], dtype), (2,)).plot_states([0])
    assert sorted(image.axes.get_xlim()) == [70, 130]


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_unsorted_coordinates_are_selected_and_drawn_in_order(dtype):
    run = one_mode(np.array([0.3, 0.1, 0.4, 0.2], dtype))
    for wanted, places in ((0.21, [4]), ([0.4, 0.1], [3, 2]), (slice(0.2, 0.3), [1, 4])):
        assert [line.get_ydata()[0] for line in run.plot(select={"x": wanted})] == places
    assert list(run.plot_states([0])[0].get_ydata()) == [2, 4, 1, 3]
    for bad in (0.6, np.nan, "a", [[0.1]]):
        with pytest.raises(ValueError, match="among"):
            run.plot(select={"x": bad})


def test_positions_and_velocities_do_not_share_a_scale():
    rates = np.array([10.0, 20, 30])
    springs = mlti.second_order(1, 0, np.diag(rates**2), np.ones((3, 1)), 1)
    response = mlti.impulse_response(springs, T)
    (line,) = response.plot_states([2])
    assert_close(line.get_ydata(), np.sin(2 * rates) / rates)
    assert "motion=position" in line.axes.get_ylabel()
    (line,) = response.plot_states([2], select={"motion": "velocity"})
    assert_close(line.get_ydata(), np.cos(2 * rates))
