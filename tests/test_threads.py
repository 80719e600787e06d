"""Threads may share systems, and no call changes the state of the process."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Barrier

import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from tests.catalogue import FORMS, SHAPE, build
from tests.helpers import assert_close, size

THREADS = 4
TIMES = np.linspace(0, 1, 5)


def plant(form, shape=SHAPE):
    """A stable system, which is the same at each call but shares nothing with the others."""
    rng = np.random.default_rng(1)
    A, matrix = build(form, rng, False, shape)
    A = A / np.linalg.norm(matrix, 2) - 1.5 * mlti.eye(shape)
    B, C = rng.standard_normal((2, 2, *shape))
    return mlti.ss(A, mlti.from_columns(B), mlti.from_rows(C))


CALLS = [
    lambda P: P(0.5j).unfold(),
    lambda P: mlti.step_response(P, TIMES).y,
    lambda P: mlti.step_response(mlti.c2d(P, 0.25, "tustin"), TIMES).y,
    lambda P: mlti.frequency_response(P, [0.1, 3]).complex.values,
    lambda P: mlti.frequency_response(P, [1]).magnitude.values,
    lambda P: mlti.lqr(P, P.C.H @ P.C, 1).K.unfold(),
    lambda P: np.array([bool(mlti.is_stable(P)), bool(mlti.is_stabilizable(P))], float),
]


def in_threads(calls):
    """The results of all `calls` in each thread. The threads begin each call together."""
    together = Barrier(THREADS)

    def work():
        try:
            results = []
            for call in calls:
                together.wait()
                results.append(call())
            return results
        except Exception:
            together.abort()
            raise

    filters, printing = list(warnings.filters), np.get_printoptions()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            futures = [pool.submit(work) for _ in range(THREADS)]
    finally:
        sys.setswitchinterval(interval)
    if errors := [future.exception() for future in futures if future.exception()]:
        raise ExceptionGroup("threads failed", errors)
    assert warnings.filters == filters and np.get_printoptions() == printing
    return [future.result() for future in futures]


def assert_threads_agree(make, calls):
    serial, shared = make(), make()
    expected = [call(serial) for call in calls]
    for results in in_threads([partial(call, shared) for call in calls]):
        for result, alone in zip(results, expected, strict=True):
            assert_close(result, alone, 1e-8)


@pytest.mark.parametrize("route", ["dense", "structured"])
@pytest.mark.parametrize("form", FORMS)
def test_threads_that_share_a_system_get_the_serial_results(form, route, request):
    if route == "structured":
        request.getfixturevalue("structured")
    assert_threads_agree(partial(plant, form), CALLS)


@pytest.mark.parametrize("form", FORMS)
def test_threads_place_poles(form):
    shape = (2, 2, 1)
    # One pole stays where a multiple of the identity has all of its own.
    poles = -np.arange(size(shape)) - 0.5

    def gain(P):
        return mlti.place(P.A, np.vander(poles, 3), poles).unfold()

    assert_threads_agree(partial(plant, form, shape), [gain])


def test_threads_share_a_grid_that_is_reduced_axis_by_axis():
    def plate():
        x, y = np.linspace(0, 1, 150), np.linspace(0, 1, 160)
        B = mlti.from_columns([np.outer(x, 1 - y)])
        return mlti.ss(mlti.laplacian(x, y), B, B.H / 1e3)

    assert_threads_agree(plate, [*CALLS[:2], *CALLS[-2:]])


def test_threads_share_banded_and_dense_lu_factors():
    line = sparse.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(1200, 1200))
    k = np.arange(220)
    rod, block = (
        mlti.ss(A, np.ones((A.shape[0], 1)), np.ones((1, A.shape[0])))
        for A in (line, np.cos(np.outer(k, k)) / 30 - 2 * np.eye(220))
    )
    sampled = mlti.c2d(mlti.series(rod, block), 0.5, "tustin")
    gain = mlti.dcgain(rod) * mlti.dcgain(block)
    for (outputs,) in in_threads([lambda: mlti.step_response(sampled, 0.5 * np.arange(200)).y]):
        assert outputs.flat[-1] == pytest.approx(gain, 1e-9)


@pytest.mark.filterwarnings("error")
def test_place_neither_warns_nor_filters_where_scipy_does_not_converge(monkeypatch):
    from scipy.signal import place_poles

    rng = np.random.default_rng(3)
    A, B, poles = rng.standard_normal((10, 10)), rng.standard_normal((10, 2)), -np.arange(1.0, 11)
    with pytest.warns(UserWarning, match="Convergence"):
        expected = place_poles(A, B, poles).gain_matrix
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.delattr(warnings, name)
        K = mlti.place(A, B, poles).unfold()
    assert_close(np.poly(A - B @ K), np.poly(A - B @ expected), 1e-6)
