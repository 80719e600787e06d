"""Outputs that are images, overlays of data, and the evidence of an identification."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import mltisys as mlti
from tests.helpers import assert_close

T = np.linspace(0, 3, 31)
RISE = 1 - np.exp(-T)
PATTERN = 1.0 + np.arange(56).reshape(8, 7)
PIXELS = {"$x$": np.linspace(0, 1, 8), "y": np.arange(7)}


def camera(inputs=1, /, **labels):
    B, C = 1.0 + np.arange(inputs)[None], PATTERN.reshape(-1, 1, order="F")
    return mlti.ss(-1, B, C, outputs=PIXELS, **labels)


def legend_of(artist):
    return [text.get_text() for text in artist.axes.get_legend().get_texts()]


def test_images_get_a_row_of_snapshots_for_each_input():
    response = mlti.step_response(camera(2, inputs={"heater": ["a", "b"]}, name="plate"), T)
    images = response.plot()
    assert [image.axes.get_title() for image in images[:4]] == [f"t = {k}" for k in range(4)]
    assert_close(images[6].get_array(), 2 * RISE[20] * PATTERN.T)
    assert images[4].axes.get_ylabel() == "heater_in=b\ny"
    assert len({image.get_clim() for image in images}) == 1
    images[0].figure.canvas.draw()
    assert len(response.plot(times=[1], select={"heater_in": "a"})) == 1
    assert response.plot(layout="image")[0].get_array().shape == (56, 31)
    assert len(response.plot(select={"y": 2, "heater_in": "a"})) == 8


def test_given_axes_and_many_inputs_keep_the_image_over_channels():
    (image,) = mlti.step_response(camera(), T).plot(ax=pyplot.subplots()[1])
    assert image.get_array().shape == (56, 31)
    many = mlti.step_response(camera(7), T)
    assert many.plot()[0].get_array().shape == (56, 31)
    with pytest.raises(ValueError, match="at most 6 rows"):
        many.plot(layout="frames")


def test_measured_frames_are_matched_by_label_and_dropped_ones_avoided():
    response = mlti.forced_response(camera(), T, np.cos(T))
    measured = (response.outputs + 1).transpose("time", "y", ...).isel(y=slice(None, None, -1))
    measured[10] = np.nan
    *images, inputs = response.plot(measured=measured)
    assert images[1].axes.get_title() == "t = 0.9"
    assert_close(images[5].get_array(), response.outputs[..., 9].T + 1)
    assert_close(images[9].get_array(), -np.ones((7, 8)))
    assert_close(inputs.get_ydata(), np.cos(T))
    blank = response.plot(measured=measured, times=[1, 2])[2]
    assert [text.get_text() for text in blank.axes.texts] == ["no frame"]


def test_data_are_dots_and_the_reference_is_dashed():
    sys = mlti.ss(-1, 1, [[1], [2]], outputs={"probe": ["a", "b"]})
    data = xr.DataArray([[5, 6], [7, np.nan]], {"time": [0.5, 1.5], "probe": ["b", "a"]})
    lines = mlti.forced_response(sys, T, 1).plot(measured=data, reference=lambda t: [t, 2])
    assert legend_of(lines[0]) == ["probe=a", "probe=b", "measured", "reference"]
    assert [line.get_linestyle() for line in lines] == ["-", "-", "None", "None", "--", "--"]
    assert lines[3].get_color() == lines[1].get_color()
    assert_close(lines[3].get_xydata(), [[0.5, 5], [1.5, 7]])
    assert_close(lines[4].get_ydata(), T)


def test_overlays_of_one_complex_channel_and_of_the_wrong_shape():
    response = mlti.step_response(mlti.ss(-1, 1, 1j), T)
    lines = response.plot(measured=1j * RISE, reference=1)
    assert_close([line.get_ydata()[-1] for line in lines], [0, RISE[-1], 0, RISE[-1], 1, 0])
    with pytest.raises(mlti.ShapeError, match="measured must have the response's 31 times"):
        response.plot(measured=RISE[1:])
    with pytest.raises(ValueError, match="one for each input"):
        mlti.step_response(camera(2), T).plot(measured=np.ones((8, 7, 31)))
    with pytest.raises(ValueError, match="two modes"):
        response.plot(times=[1])


def test_a_model_whose_state_is_no_field_animates_its_images():
    response = mlti.forced_response(camera(), T, 1)
    axis = pyplot.subplots()[1]
    response.animate(frames=2, ax=axis).to_jshtml()
    assert_close(axis.collections[0].get_array(), RISE[-1] * PATTERN.T)
    axis = pyplot.subplots()[1]
    response.animate(frames=1, signal="states", ax=axis).to_jshtml()
    assert axis.get_ylabel() == "state"


def test_the_singular_values_stand_against_the_noise(rng):
    u = rng.standard_normal(500)
    y = np.convolve(u, [0, 1, 1])[:500] + 0.05 * rng.standard_normal(500)
    kept, rest, level = mlti.identify(y, u).plot()
    assert legend_of(kept) == ["kept: order 2", "left out", "noise level"]
    assert kept.get_ydata().min() > level.get_ydata()[0] > rest.get_ydata().max()
