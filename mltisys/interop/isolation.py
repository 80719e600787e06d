"""A `Decoder` in a child process, for files on which a library could crash or never return.

The child limits its own time and memory. It imports this module without the rest of the package.
"""

import faulthandler
import gc
import importlib
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from mltisys._options import settings
from mltisys.errors import TooLargeError
from mltisys.interop.decoders import Decoder
from mltisys.interop.files import FileProblem

#: What any step may take; one on an undamaged file takes milliseconds.
SECONDS = 2.0
_SECONDS_PER_BYTE = 2e-6
_SPARE_BYTES = 2**28

# An empty module stands in for the package, which would take seconds to import.
_START = """
import os, pickle, sys, types
sys.path[:], folder, *arguments = pickle.load(sys.stdin.buffer)
sys.modules["mltisys"] = package = types.ModuleType("mltisys")
package.__path__ = [folder]
from mltisys.interop.isolation import serve
serve(sys.stdin.buffer, sys.stdout.buffer, *arguments)
os._exit(0)
"""


def _limiter(max_bytes: int) -> Callable[[int], None]:
    """A function that gives this process time and memory for a step on so many bytes."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        inherited, hard = resource.getrlimit(resource.RLIMIT_AS)

    def allow(size: int) -> None:
        seconds = SECONDS + _SECONDS_PER_BYTE * min(size, max_bytes)
        if sys.platform == "win32":
            faulthandler.dump_traceback_later(10 * seconds, exit=True)
        else:
            # Processor time, so that a busy machine or a slow disk refuses nothing.
            signal.setitimer(signal.ITIMER_PROF, seconds)
        if sys.platform == "linux":
            with suppress(OSError):
                used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
                cap = used + _SPARE_BYTES + min(32 * size, 4 * max_bytes)
                cap = cap if inherited == resource.RLIM_INFINITY else min(cap, inherited)
                resource.setrlimit(resource.RLIMIT_AS, (cap, hard))

    return allow


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve(requests: IO[bytes], replies: IO[bytes], path: str, library: str, max_bytes: int) -> None:
    """Answer calls to a `Decoder` until the parent hangs up."""
    # This process is ours alone. The libraries warn of their own affairs and of any object in the
    # file, and the caller checks the one that it needs.
    warnings.simplefilter("ignore")
    try:
        importlib.import_module(library)
    except Exception as error:
        _send(replies, ImportError(f"{library} is installed but cannot be imported: {error!r}"))
        return
    decoder = Decoder(open(path, "rb"), _limiter(max_bytes))  # noqa: SIM115
    _send(replies, None)
    with suppress(EOFError):
        while True:
            name, arguments = pickle.load(requests)
            decoder.allow(0)
            try:
                reply = getattr(decoder, name)(*arguments)
            except FileProblem as error:
                reply = error
            except MemoryError:
                reply = MemoryError()
            except Exception as error:
                reply = RuntimeError(f"{library} raised {error!r}")
            _send(replies, reply)


def _can_fork() -> bool:
    """A fork takes milliseconds, but would copy the locks that other threads hold."""
    # Only the system knows of native threads, such as those of BLAS.
    with suppress(OSError):
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
    return False


@contextmanager
def _forked(*arguments: Any) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    (listens, asks), (hears, answers) = os.pipe(), os.pipe()
    try:
        if not (child := os.fork()):
            try:
                # The parent's garbage may have files to flush, and its stderr is not ours.
                gc.freeze()
                faulthandler.disable()
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
                os.close(asks)
                os.close(hears)
                serve(open(listens, "rb"), open(answers, "wb"), *arguments)  # noqa: SIM115
            finally:
                os._exit(0)
    except OSError:
        os.close(asks)
        os.close(hears)
        raise
    finally:
        os.close(listens)
        os.close(answers)
    try:
        with open(asks, "wb") as requests, open(hears, "rb") as replies:
            yield requests, replies
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


@contextmanager
def _spawned(*arguments: Any) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    command, pipe = [sys.executable, "-P", "-c", _START], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as child:
        requests, replies = cast(IO[bytes], child.stdin), cast(IO[bytes], child.stdout)
        try:
            _send(requests, [sys.path, str(Path(__file__).parents[1]), *arguments])
            yield requests, replies
        finally:
            child.kill()


class _Remote:
    def __init__(self, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._requests, self._replies = requests, replies

    def _call(self, name: str, *arguments: Any) -> Any:
        _send(self._requests, (name, arguments))
        try:
            reply = pickle.load(self._replies)
        except (EOFError, pickle.UnpicklingError):
            raise RuntimeError("the process that read it crashed or hung") from None
        if isinstance(reply, MemoryError):
            raise TooLargeError(
                "decoding it needs more memory than its size or the size limit allows. Unless it "
                "is damaged, save the model alone, or raise mlti.options(max_bytes=...)"
            )
        if isinstance(reply, Exception):
            raise reply
        return reply

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, name)


@contextmanager
def isolated(path: Path, library: str) -> Iterator[Decoder]:
    """A decoder of `path` in a process that has imported `library`, and ends with the block.

    This process never imports it for that, since importing mat-io changes options of pandas.
    """
    start = _forked if _can_fork() else _spawned
    with ExitStack() as stack:
        try:
            requests, replies = stack.enter_context(start(str(path), library, settings.max_bytes))
            failure = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise ChildProcessError(
                f"cannot load {path}: this kind of file is read in a child process, and "
                f"{sys.executable} could not start one ({error!r})"
            ) from error
        if failure is not None:
            raise failure
        yield cast(Decoder, _Remote(requests, replies))
