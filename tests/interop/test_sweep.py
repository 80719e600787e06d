import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import mltisys as mlti

GRID = {"q": [0, 1, 4], "r": [1.0, 4.0]}


def study(q, r):
    plant = mlti.ss(0, 1, 1)
    K = mlti.lqr(plant, q, r).K
    loop = mlti.state_feedback(plant, K)
    outputs = mlti.initial_response(loop, [0, 1], 1).outputs
    return {"gain": K.unfold().item(), "y": outputs, "stable": mlti.is_stable(loop)}


@contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("executor", [ThreadPoolExecutor, process_pool, dask_client])
def test_every_executor_gives_the_serial_result_and_keeps_finished_points(executor):
    with pytest.warns(mlti.MLTIWarning, match=r"2 of 6 .*q=0, r=1.0 \(NoSolutionError"):
        serial = mlti.sweep(study, GRID)
    with executor() as pool, pytest.warns(mlti.MLTIWarning, match="2 of 6"):
        xr.testing.assert_identical(mlti.sweep(study, GRID, executor=pool), serial)
    np.testing.assert_allclose(serial.gain, [[np.nan] * 2, [1, 0.5], [2, 1]])
    assert (
        serial.stable.dtype == bool
        and serial.stable.values.tolist() == [[False] * 2] + [[True] * 2] * 2
    )
    assert serial.y.dims == ("q", "r", "time")
    assert serial.y.sel(q=4, r=1, time=1) == pytest.approx(np.exp(-2))
    assert "unobserved" in serial.error.sel(q=0, r=4).item() and not serial.error[1, 1].item()


def test_results_and_parameters_may_be_of_any_kind():
    with pytest.warns(mlti.MLTIWarning):
        assert list(mlti.sweep(lambda a: mlti.is_stable(a), {"a": [-1, np.nan]})) == [True, False]
    assert list(mlti.sweep(lambda k: (k / 2, "x"), {"k": [1, 2]}).value_0) == [0.5, 1]
    plants = [mlti.ss(-1, 1, 1), mlti.ss(-2, 1, 1)]
    assert list(mlti.sweep(lambda plant: mlti.hinfnorm(plant), {"plant": plants}).peak) == [1, 0.5]
    assert mlti.sweep(lambda k: plants[k], {"k": range(2)}).values[1].poles() == -2
    assert mlti.sweep(lambda k: np.full((2, 3), k), {"k": [5, 7]}).sel(k=7).shape == (2, 3)
    assert list(mlti.sweep(lambda k: {"k": 2 * k}, {"k": [1, 2]}).k_result) == [2, 4]
    with pytest.warns(mlti.MLTIWarning, match="k=3.*shape"):
        assert mlti.sweep(lambda k: np.ones(k), {"k": [2, 3]}).sum() == 2


def test_a_sweep_in_which_everything_fails_raises():
    with pytest.raises(TypeError, match="gain") as caught:
        mlti.sweep(study, {"gain": [1, 2]})
    assert "gain=1" in caught.value.__notes__[0]
