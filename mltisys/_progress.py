"""Progress bars that stay out of short work and out of logs, and notice of long dense work."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np

from mltisys._options import settings

_DELAY = 2.0
_TICK = 0.5
#: Work that is expected to take more seconds than this is announced.
_LONG = 10.0
#: Fewer operations than this are quick on any machine, whose speed is then not measured.
_FEW_FLOPS = 1e10

#: Held by the block that has been announced, as there is one terminal for lines and clocks.
_terminal = threading.Lock()


class _NoBar:
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, steps: int = 1) -> None:
        pass


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


def _shows_bars() -> bool:
    return _is_watched() if settings.progress == "auto" else settings.progress


def progress(description: str, total: int | None = None) -> Any:
    """Return a context manager with ``update()``; its bar appears once the work proves long."""
    if not _shows_bars():
        return _NoBar()
    from tqdm import tqdm

    return tqdm(desc=description, total=total, delay=_DELAY, leave=False)


@cache
def _speed() -> float:
    """The floating-point operations per second of a matrix product."""
    matrix, best = np.ones((400, 400)), np.inf
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - start)
    return 2 * len(matrix) ** 3 / best


def _rough(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(10, round(seconds, -1)):.0f} seconds"


@contextmanager
def _clock(description: str, seconds: float) -> Iterator[None]:
    """A bar of the time spent, which a thread moves because LAPACK reports no progress.

    It pauses in those SciPy calls that hold the interpreter lock, such as the Schur form.
    """
    from tqdm import tqdm

    layout = "{desc}: |{bar}| {elapsed} of roughly " + _rough(seconds)
    done, start = threading.Event(), time.monotonic()
    with tqdm(desc=description, total=1, leave=False, bar_format=layout) as bar:

        def tick() -> None:
            while not done.wait(_TICK):
                bar.n = min((time.monotonic() - start) / seconds, 0.95)
                bar.refresh()

        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@contextmanager
def announced(what: str, flops: float, advice: str) -> Iterator[None]:
    """Say at once that the block will take long, if so, unless another is being waited for."""
    quiet = flops < _FEW_FLOPS or not settings.progress or sys.stderr is None
    if quiet or (seconds := flops / _speed()) < _LONG or not _terminal.acquire(blocking=False):
        yield
        return
    # Not a warning, which a program may have turned into an error.
    line = f"mltisys: {what} will take roughly {_rough(seconds)}. {advice}"
    try:
        print(line, file=sys.stderr, flush=True)
        with _clock(what, seconds) if _shows_bars() else _NoBar():
            yield
    finally:
        _terminal.release()
