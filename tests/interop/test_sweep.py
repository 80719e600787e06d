import asyncio
import multiprocessing
import pickle
import threading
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


def test_a_result_called_error_is_kept_beside_the_messages():
    with pytest.warns(mlti.MLTIWarning, match="g=0"):
        result = mlti.sweep(lambda g: {"error": 1 / g}, {"g": [0, 1, 2]})
    np.testing.assert_equal(result.error.values, [np.nan, 1, 0.5])
    assert [m.split(":")[0] for m in result.error_message.values] == ["ZeroDivisionError", "", ""]
    with pytest.warns(mlti.MLTIWarning, match="g=0"):
        result = mlti.sweep(lambda g: xr.DataArray([1 / g], {"error": [7]}), {"g": [0, 2]})
    assert result.sel(g=2, error=7) == 0.5 and result.error_message[0].item()


def test_no_name_of_a_result_is_lost():
    result = mlti.sweep(lambda k: {"k": 2 * k, "k_result": 3 * k, "point": 4 * k}, {"k": [1]})
    values = {name: array.item() for name, array in result.items()}
    assert values == {"k_result_result": 2, "k_result": 3, "point": 4}


@pytest.mark.parametrize("bad", range(3))
@pytest.mark.parametrize(
    "odd", [xr.DataArray([1.0, 2, 3], {"x": [0, 0, 1]}), np.ones((2, 2))], ids=["repeats", "shape"]
)
def test_a_point_that_cannot_be_joined_fails_alone(odd, bad):
    def point(k):
        return odd if k == bad else xr.DataArray([k, k], {"x": [0, k + 1]})

    with pytest.warns(mlti.MLTIWarning, match=f"1 of 3 points failed: k={bad}"):
        result = mlti.sweep(point, {"k": range(3)})
    np.testing.assert_equal(result.sel(x=0).values, [np.nan if k == bad else k for k in range(3)])


def test_each_thread_of_a_sweep_has_its_own_options():
    together, before = threading.Barrier(2, timeout=60), mlti.options().max_bytes

    def point(limit):
        inherited = mlti.options().max_bytes
        with mlti.options(max_bytes=limit):
            together.wait()
            seen = mlti.options().max_bytes
            together.wait()
        mlti.options(max_bytes=1)
        return {"inherited": inherited, "seen": seen, "progress": mlti.options().progress}

    with ThreadPoolExecutor(2) as pool:
        with mlti.options(max_bytes=10**6, progress=False):
            result = mlti.sweep(point, {"limit": [1000, 2000]}, executor=pool)
        assert pool.submit(lambda: mlti.options().max_bytes).result() == before
    assert list(result.seen) == [1000, 2000] and list(result.inherited) == [10**6] * 2
    assert not result.progress.any() and mlti.options().max_bytes == before


def test_a_plain_call_reaches_other_threads_and_a_block_does_not():
    before = mlti.options().max_bytes
    with ThreadPoolExecutor(1) as pool:
        try:
            mlti.options(max_bytes=5000)
            with mlti.options(max_bytes=7000):
                mlti.options(max_bytes=8000)
                assert pool.submit(lambda: mlti.options().max_bytes).result() == 5000
                assert mlti.options().max_bytes == 8000
            assert pool.submit(lambda: mlti.options(max_bytes=9).max_bytes).result() == 9
            assert mlti.options().max_bytes == 5000
        finally:
            mlti.options(max_bytes=before)


def test_each_asyncio_task_has_its_own_options():
    async def task(limit):
        with mlti.options(max_bytes=limit):
            await asyncio.sleep(0)
            return mlti.options().max_bytes

    async def both():
        return await asyncio.gather(task(1000), task(2000))

    before = mlti.options().max_bytes
    assert asyncio.run(both()) == [1000, 2000] and mlti.options().max_bytes == before


def test_a_size_error_survives_the_way_that_dask_pickles_it():
    support = pytest.importorskip("tblib.pickling_support")
    error = mlti.TooLargeError("too large")
    support.install(error)
    assert repr(pickle.loads(pickle.dumps(error))) == repr(error)
