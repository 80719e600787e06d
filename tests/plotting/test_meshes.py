"""Finite-element fields are drawn on their mesh."""

import numpy as np
import pytest

import mltisys as mlti
from tests.meshes import mesh, plate

POINTS, TRIANGLES = mesh(5)
E, A, B, C = plate(5)
PLANT = mlti.ss(A, B, C, E=E)


def test_nodes_and_triangles_may_be_rows_or_columns():
    run = mlti.initial_response(PLANT, [0, 1], POINTS[:, 0])
    for points, triangles in ((POINTS, TRIANGLES[:7]), (POINTS.T, TRIANGLES[:7].T)):
        first, last = run.plot_states(points=points, triangles=triangles)
        np.testing.assert_allclose(first.get_array(), POINTS[:, 0], atol=1e-14)
        drawn = [path.vertices[:3] for path in last.get_paths()]
        np.testing.assert_allclose(drawn, POINTS[TRIANGLES[:7]])
    assert run.animate(points=POINTS).to_jshtml().count("image/png") == 2


def test_other_modes_are_cut_and_operators_are_drawn():
    run = mlti.step_response(mlti.second_order(E, E, -A, B, C), [0, 1])
    image = run.plot_states(points=POINTS, select={"motion": "position", "input_0_in": 1})[-1]
    np.testing.assert_allclose(image.get_array(), run.states.values[:, 0, 1, -1])
    np.testing.assert_allclose(mlti.plot_operator(PLANT.C, points=POINTS)[2].get_array(), C[2])


def test_points_on_a_line_are_sorted():
    x = np.array([0.3, 0.0, 1.0, 0.6])
    (line,) = mlti.plot_operator(x[None] ** 2, points=x)
    np.testing.assert_allclose(line.get_xydata().T, [np.sort(x), np.sort(x) ** 2])


@pytest.mark.parametrize(
    ("points", "triangles", "words"),
    [
        (POINTS[1:], None, "24 nodes"),
        (np.ones((25, 3)), None, "one or two"),
        (np.ones((25, 2)), None, "no area"),
        (POINTS, TRIANGLES + 1, "0 to 24"),
        (POINTS, TRIANGLES[:, :2], "three nodes"),
        (None, TRIANGLES, "needs points"),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(points, triangles, words):
    with pytest.raises(ValueError, match=words):
        mlti.plot_operator(PLANT.B, points=points, triangles=triangles)


def test_a_mode_with_two_entries_per_node_is_drawn_as_the_deformed_mesh():
    nodes = np.flatnonzero(POINTS[:, 0] > 0)
    mass, stiffness = (np.kron(M.toarray()[np.ix_(nodes, nodes)], np.diag([1, 1])) for M in (E, -A))
    labels = {"axis": ["x", "y"], "node": nodes}
    sheet = mlti.second_order(mass, 0, stiffness * np.tile([1, 2], len(nodes)), 1, 1, states=labels)
    found = mlti.modes(sheet, 3).sel(mode=1)
    (image,) = mlti.plot_modes(found, points=POINTS, triangles=TRIANGLES)
    moved = POINTS.copy()
    moved[nodes] += 0.08 * found["shape"].values.T
    np.testing.assert_allclose([path.vertices[:3] for path in image.get_paths()], moved[TRIANGLES])
    assert image.axes.get_title().startswith("mode 1: ")
    (along_x,) = mlti.plot_modes(found, select={"axis": "x"}, points=POINTS)
    np.testing.assert_allclose(0.08 * along_x.get_array(), (moved - POINTS)[:, 0], atol=1e-12)
