"""The settings, and the size limit that guards every large allocation."""

import math
import threading
from contextvars import ContextVar
from numbers import Real
from typing import Any, Literal, Self

from numpy import dtype as as_dtype
from numpy.typing import DTypeLike

from mltisys.errors import TooLargeError

#: Up to this many states dense methods take about a second and are the more accurate.
DENSE_STATES = 1000


_process: dict[str, Any] = {"max_bytes": 2 * 2**30, "progress": "auto"}
#: What this thread or task has changed for itself. The mappings are replaced, never modified.
_own: ContextVar[dict[str, Any] | None] = ContextVar("options", default=None)


class _Settings:
    """The settings in force where they are read."""

    @property
    def max_bytes(self) -> int:
        return (_own.get() or _process).get("max_bytes", _process["max_bytes"])

    @property
    def progress(self) -> bool | Literal["auto"]:
        return (_own.get() or _process).get("progress", _process["progress"])


settings = _Settings()


class options:
    """Change settings for the process, or for the length of a ``with`` block.

    A block holds for its own thread or asyncio task, and for the points of a `sweep` started in it.
    A plain call holds for the whole process if the main thread makes it, else for its own thread.

    Parameters
    ----------
    max_bytes : int, optional
        The largest single array that mltisys may allocate; 2 GiB at first. Work that needs more
        takes a structured method if there is one, and otherwise raises `TooLargeError`.
    progress : bool or "auto", optional
        Whether work that lasts over two seconds shows a progress bar. The initial ``"auto"``
        shows bars in terminals and notebooks only. Unless it is False, dense work of more than
        about ten seconds is also announced by a line on standard error.

    Attributes
    ----------
    max_bytes, progress
        The settings in force after the call.

    Examples
    --------
    >>> with mlti.options(max_bytes=2**20):
    ...     mlti.options().max_bytes
    1048576
    >>> mlti.options().max_bytes
    2147483648
    """

    def __init__(
        self, *, max_bytes: float | None = None, progress: bool | Literal["auto"] | None = None
    ) -> None:
        if max_bytes is not None:
            if isinstance(max_bytes, bool) or not isinstance(max_bytes, Real):
                raise TypeError(f"max_bytes must be a number of bytes, got {max_bytes!r}")
            if not 1 <= max_bytes < math.inf:
                raise ValueError(f"max_bytes must be positive and finite, got {max_bytes!r}")
        if not (progress is None or isinstance(progress, bool) or progress == "auto"):
            raise ValueError(f"progress must be True, False or 'auto', got {progress!r}")
        given = {"max_bytes": None if max_bytes is None else int(max_bytes), "progress": progress}
        self._changes = {key: value for key, value in given.items() if value is not None}
        self._outer, self._replaced = _own.get(), {}
        # Whether a block follows is not known yet, so the change must take effect now.
        if self._outer is None and threading.current_thread() is threading.main_thread():
            self._replaced = {key: _process[key] for key in self._changes}
            _process.update(self._changes)
        elif self._changes:
            _own.set({**(self._outer or {}), **self._changes})
        self.max_bytes, self.progress = settings.max_bytes, settings.progress

    def __enter__(self) -> Self:
        _process.update(self._replaced)
        self._replaced = {}
        _own.set({**(_own.get() or {}), **self._changes})
        return self

    def __exit__(self, *exception: object) -> None:
        _own.set(self._outer)

    def __repr__(self) -> str:
        return f"options(max_bytes={self.max_bytes}, progress={self.progress!r})"


def _nbytes(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return math.prod(int(size) for size in shape) * as_dtype(dtype).itemsize


def _readable(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def fits(shape: tuple[int, ...], dtype: DTypeLike = float) -> bool:
    """Whether an array of this shape is within the size limit."""
    return _nbytes(shape, dtype) <= settings.max_bytes


def holds_states(n: int) -> bool:
    """Whether there is room for the few whole states that any method at full size needs."""
    return fits((n, 16))


def require_fit(shape: tuple[int, ...], dtype: DTypeLike, what: str, remedy: str = "") -> None:
    """Raise `TooLargeError` unless an array of this shape is within the size limit."""
    if fits(shape, dtype):
        return
    entries = settings.max_bytes // as_dtype(dtype).itemsize
    side = math.isqrt(entries)
    raise TooLargeError(
        f"{what} needs an array of {_readable(_nbytes(shape, dtype))} "
        f"({' x '.join(str(size) for size in shape)}), above the limit of "
        f"{_readable(settings.max_bytes)}, which fits {entries:,} entries ({side} x {side}). "
        f"{remedy + ' ' if remedy else ''}mlti.options(max_bytes=...) changes the limit."
    )


def is_small(n: int) -> bool:
    """Whether dense methods are preferred for `n` states, whatever structure there is."""
    return n <= DENSE_STATES and fits((2 * n, 2 * n))
