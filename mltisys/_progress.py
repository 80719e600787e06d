"""Progress bars that stay out of short work and out of logs."""

import sys
from typing import Any, Self

from mltisys._options import settings

_DELAY = 2.0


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


def progress(description: str, total: int | None = None) -> Any:
    """Return a context manager with ``update()``; its bar appears once the work proves long."""
    if not (_is_watched() if settings.progress == "auto" else settings.progress):
        return _NoBar()
    from tqdm import tqdm

    return tqdm(desc=description, total=total, delay=_DELAY, leave=False)
