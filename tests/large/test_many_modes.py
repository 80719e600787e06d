"""Looking at, storing and restarting from results whose states are far too many to expand."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import mltisys as mlti
from mltisys.linalg import inner, norm
from tests.helpers import assert_close, draw
from tests.models import chain, fine_block, line

MODES = 24
GRID = np.arange(1, 31) / 31
TIMES = np.linspace(0, 1, 3)


def profile(centre):
    """What a field of the chain is along each axis."""
    values = np.exp(-(((GRID - centre) / 0.25) ** 2))
    return values / np.linalg.norm(values)


def designed(plant):
    return plant, mlti.lqr(plant, plant.C.H @ plant.C, 1)


@pytest.fixture(scope="module")
def long_chain():
    return designed(chain(MODES))


@pytest.fixture(scope="module")
def lagged_cube():
    return designed(mlti.series(mlti.tf(1, [0.1, 1]), fine_block(1000, ports=1)))


@pytest.fixture(scope="module")
def decay():
    """The chain's free response, which is the outer product of one such response per axis."""
    start = mlti.separable(*[profile(0.3)] * MODES)
    run = mlti.initial_response(chain(MODES), TIMES / 50, start)
    step = mlti.linalg.expm(mlti.kron_sum(line(30, 0.5)) / 50).unfold()
    return run, step @ profile(0.3)


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("case", ["long_chain", "lagged_cube"])
def test_gains_and_closed_loops_survive_files_and_pickles(case, request, tmp_path):
    plant, design = request.getfixturevalue(case)
    K, path = design.K, tmp_path / "a.nc"
    loop = mlti.ss(plant.A - plant.B @ K, plant.B, K)
    mlti.save(loop, path)
    for copy in (mlti.load(path), pickle.loads(pickle.dumps(loop))):
        assert repr(copy) == repr(loop)
        assert norm(copy.C - K) <= 1e-12 * norm(K)
        assert_close(copy.C @ copy.A @ copy.B, (K @ loop.A @ plant.B).unfold())


def test_entries_of_a_chain(long_chain):
    plant, design = long_chain
    places = np.arange(MODES) % 7 + 11
    assert_close(
        plant.B[(places[0], 1, *np.column_stack([places, 0 * places])[1:].flat)],
        profile(0.55)[places].prod(),
    )
    entries = design.K[(slice(None), places[0], *np.column_stack([0 * places, places])[1:].flat)]
    assert_close(entries, design.K @ mlti.separable(*np.eye(30)[places]))


def test_entries_of_a_connection(lagged_cube):
    plant, design = lagged_cube
    i, j, k = 310, 290, 480
    position = 1 + i + 1000 * j + 1000**2 * k
    assert_close(plant.C[0, [position, 0]], [fine_block(1000, ports=1).C[0, i, 0, j, 0, k], 0])
    # The input acts on the lag alone, so K = B^H S is a multiple of the first row of S.
    assert_close(
        design.K[0, position : position + 3],
        plant.B[0, 0] * design.S[0, position : position + 3],
        1e-6,
    )


def test_entries_of_a_joint_frame_are_those_of_its_unfolding(rng):
    fields = [mlti.separable(*(draw(rng, n, is_complex=True) for n in (4, 3, 5))) for _ in range(3)]
    B = mlti.from_columns([fields[0] + fields[1], fields[2]])
    joint = mlti.parallel(
        mlti.ss(-np.eye(2), 1, np.ones((2, 2))), mlti.ss(-mlti.eye((4, 3, 5)), B, B.H)
    )
    for tensor in (joint.B, joint.B @ joint.C):
        assert_close(tensor[::-3, 1], tensor.unfold()[::-3, 1])


def test_norms_and_inner_products_stay_factored(long_chain, lagged_cube):
    plant, design = long_chain
    overlaps = [(profile(b) @ profile(c)) ** MODES for b, c in ((0.4, 0.5), (0.55, 0.6))]
    assert_close(inner(1j * plant.B, plant.C.H), -1j * sum(overlaps))
    assert_close(norm(plant.B), np.sqrt(2))
    assert_close(norm(plant.A - plant.B @ design.K), norm(plant.A))
    for K in (design.K, lagged_cube[1].K):
        assert_close(inner(K, K), np.trace((K @ K.H).unfold()))
        assert_close(norm(K) ** 2, inner(K, K))


def test_a_final_state_has_a_norm_and_an_image(decay):
    run, along_axis = decay
    probe = mlti.separable(*[profile(0.5)] * MODES)
    assert_close(norm(run.final_state), np.linalg.norm(along_axis) ** MODES, 1e-6)
    assert_close(inner(probe, run.final_state), (profile(0.5) @ along_axis) ** MODES, 1e-5)
    assert_close(chain(MODES).C @ run.final_state, run.outputs[:, -1].values, 1e-5)
    assert "state_23: 30" in repr(run.final_state)


def test_a_run_of_the_chain_can_be_continued(decay):
    run, along_axis = decay
    step = mlti.linalg.expm(mlti.kron_sum(line(30, 0.5)) / 50).unfold()
    rest = mlti.initial_response(chain(MODES), run.time, run.final_state)
    assert_close(rest.outputs[0, -1].item(), (profile(0.5) @ step @ along_axis) ** MODES, 1e-5)


def test_a_run_of_a_connection_can_be_continued(lagged_cube):
    plant, _ = lagged_cube
    first = mlti.forced_response(plant, TIMES, 1)
    rest = mlti.forced_response(plant, TIMES, 1, {p: first.final_state_of(p) for p in plant.parts})
    whole = mlti.forced_response(plant, 2 * TIMES, 1)
    assert_close(rest.outputs[-1].item(), whole.outputs[-1].item(), 1e-6)
    assert first.states_of("plant").shape == (1000, 1000, 1000, 3)


def test_fields_of_many_modes_are_cut_at_their_peak(long_chain, decay):
    plant, _ = long_chain
    first = mlti.plot_operator(plant.B, plant, select={"input_0_in": 0})
    images = first[0], decay[0].plot_states()[0]
    for image, along_axis in zip(images, (profile(0.4), profile(0.3))):
        expected = np.outer(along_axis, along_axis) * along_axis.max() ** (MODES - 2)
        assert_close(np.asarray(image.get_array()), expected, 1e-6)
        assert max(map(len, image.colorbar.ax.get_ylabel().splitlines())) < 40


def test_a_chosen_slice_of_a_gain_is_drawn(long_chain):
    plant, design = long_chain
    select = {f"state_{k}": 9 for k in range(2, MODES)}
    image = mlti.plot_operator(design.K, plant, select=select)[1]
    expected = design.K[(1, slice(None), 0, slice(None), *(0, 9) * (MODES - 2))]
    assert_close(np.asarray(image.get_array()).T, expected)


def test_the_gain_of_a_connection_is_drawn_on_its_grid(lagged_cube):
    plant, design = lagged_cube
    (image,) = mlti.plot_operator(design.K, plant, select={"state_1": [300, 301], "state_2": 500})
    start = 1 + 300 * 1000 + 500 * 1000**2
    assert_close(np.ravel(image.get_array()), design.K[0, start : start + 2000])


def test_what_cannot_work_is_refused(long_chain, lagged_cube):
    (plant, design), (connection, joint_design) = long_chain, lagged_cube
    for call in (
        lambda: design.K[0, 0],
        lambda: joint_design.K[0],
        lambda: mlti.series(mlti.ss(-np.eye(2), 1, 1), plant).B[0, 0],
        lambda: mlti.plot_operator(plant.A, plant),
        lambda: mlti.plot_operator(connection.A, connection),
        lambda: mlti.step_response(connection, TIMES).final_state,
    ):
        with pytest.raises(mlti.TooLargeError):
            call()
