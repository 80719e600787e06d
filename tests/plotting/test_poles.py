"""A pole map has the right boundary, room for slow poles, and says what it leaves out."""

import numpy as np
import pytest

import mltisys as mlti

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [1.0]])
X = np.linspace(0, 1, 10)[1:-1]


def has_circle(axis):
    return any(np.allclose(np.hypot(*line.get_xydata().T), 1) for line in axis.lines)


def positions(mark):
    """Where the marks are, as fractions of the panel."""
    return (mark.axes.transData - mark.axes.transAxes).transform(mark.get_xydata())


def test_a_design_brings_its_own_boundary():
    for design in (mlti.dlqr(A, B, 1, 1), mlti.dlqe(A, B, B.T @ A.T + 1, 1, 1), mlti.dare(A, B, 1)):
        axis = mlti.plot_poles(design)[0].axes
        assert has_circle(axis) and len(axis.lines) == 2
    assert not has_circle(mlti.plot_poles(mlti.lqr(A, B, 1, 1))[0].axes)


@pytest.mark.parametrize("method", ["projection", "modewise"])
def test_a_large_design_says_that_poles_are_missing(method, structured):
    field = mlti.from_columns([np.outer(X, X)])
    plant = mlti.c2d(mlti.ss(mlti.laplacian(X, X), field, field.H), 0.01)
    design = mlti.dlqr(plant, field @ field.H, 1, method=method)
    for item in (design, mlti.state_feedback(plant, design.K)):
        (mark,) = mlti.plot_poles(item)
        (text,) = mark.axes.get_legend().get_texts()
        assert text.get_text() == f"the {len(mark.get_xdata())} least stable of 64 poles"
        assert has_circle(mark.axes)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_fast_pole_leaves_room_for_the_others(unit):
    (mark,) = mlti.plot_poles(unit * np.array([0, -0.1, -1 + 2j, -20, -5e8 + 5e8j]))
    across, up = positions(mark).T
    assert np.diff(across).max() < -0.01 and up[2] - up[1] > 0.01
    assert "logarithmic" in mark.axes.get_xlabel()


def test_a_far_pole_leaves_room_for_the_unit_circle():
    (mark,) = mlti.plot_poles([-0.9, 0.9, 1e4], discrete=True)
    assert np.diff(positions(mark)[:2, 0]) > 0.3


def test_ordinary_poles_keep_linear_axes():
    axis = mlti.plot_poles([1e-17, -1 + 1e-9j, -2 + 3j, -10])[0].axes
    assert axis.get_xscale() == axis.get_yscale() == "linear"


def test_the_poles_of_a_quickly_sampled_system_are_told_from_the_circle():
    (mark,) = mlti.plot_poles(mlti.c2d(mlti.ss(np.diag([-1.0, 2.0]), 1, 1), 1e-5))
    assert has_circle(mark.axes) and np.ptp(mark.axes.get_xlim()) < 1e-3
