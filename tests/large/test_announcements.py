"""Long dense work is announced once, with its reason."""

import threading

import numpy as np
import pytest

import mltisys as mlti
from mltisys import _options, _progress
from mltisys.projection.routes import by_size, dense_work

LINE = np.eye(4, k=1) - 3 * np.eye(4)
A = mlti.kron_sum(LINE, LINE[:3, :3])
PLANT = mlti.ss(A.unfold(), np.ones((12, 1)), np.ones((1, 12)))


@pytest.fixture(autouse=True)
def slow_machine(monkeypatch):
    monkeypatch.setattr(_progress, "_FEW_FLOPS", 0)
    monkeypatch.setattr(_progress, "_speed", lambda: 1000.0)
    # On so slow a machine no system is small enough for its poles to be had in passing.
    monkeypatch.setattr("mltisys.simulation.cancellation._FEW_STATES", 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mlti.lqr(PLANT, 1, 1),
        lambda: mlti.arte(PLANT.A, 1, 1, method="newton"),
        lambda: mlti.arte_condition(PLANT.A, 1, 1),
        lambda: mlti.lyap(PLANT.A, 1),
        lambda: mlti.sylvester(PLANT.A, PLANT.A, 1),
        lambda: mlti.c2d(PLANT, 0.1),
        lambda: mlti.step_response(PLANT, np.arange(3.0)),
        lambda: mlti.frequency_response(PLANT, [1.0]),
        lambda: mlti.is_controllable(PLANT),
        PLANT.poles,
        *(
            lambda name=name: getattr(mlti.linalg, name)(PLANT.A)
            for name in ("eig", "eigvals", "schur", "svd", "expm", "inv")
        ),
    ],
)
def test_one_line_unless_progress_is_off(call, capsys):
    call()
    (line,) = capsys.readouterr().err.splitlines()
    assert "at size 12 will take roughly" in line
    with mlti.options(progress=False):
        call()
    assert not capsys.readouterr().err


def test_quick_work_and_refused_work_are_silent(monkeypatch, capsys):
    with mlti.options(max_bytes=2000), pytest.raises(mlti.TooLargeError):
        mlti.lqr(PLANT, 1, 1)
    monkeypatch.setattr(_progress, "_speed", lambda: 1e9)
    mlti.lqr(PLANT, 1, 1)
    assert not capsys.readouterr().err


def test_the_reason_follows_the_route(monkeypatch, capsys):
    def gives_up():
        raise mlti.ConvergenceError("it stalled")

    def unfolded():
        with dense_work("the work", A, 100):
            pass

    mlti.lqr(PLANT, 1, 1)
    assert "stored dense" in capsys.readouterr().err
    monkeypatch.setattr(_options, "DENSE_STATES", 5)
    by_size(A, gives_up, unfolded)
    assert "6 minutes. The structured method gave up (it stalled)" in capsys.readouterr().err
    by_size(A, lambda: None, unfolded)
    assert "inputs or outputs" in capsys.readouterr().err
    unfolded()
    assert 'method="auto"' in capsys.readouterr().err


def test_the_bar_moves_by_itself(monkeypatch):
    moved = threading.Event()
    monkeypatch.setattr(_progress, "_TICK", 0.001)
    monkeypatch.setattr("tqdm.tqdm.refresh", lambda bar, **_: bar.n and moved.set())
    with mlti.options(progress=True), dense_work("the work", A, 100):
        assert moved.wait(30)
