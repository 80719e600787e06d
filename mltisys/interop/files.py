"""Paths, atomic writes, digests and the wording of errors, for every file format."""

import hashlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from mltisys._options import require_fit
from mltisys.errors import MLTIError, ShapeError, TooLargeError

PathLike: TypeAlias = str | os.PathLike[str]

_MARK = b"mltisys sha256:"
#: The length of a seal: the mark, and a digest in hexadecimal.
SEAL_SIZE = len(_MARK) + 64


class FileProblem(ValueError):
    """What is wrong with a file, in words that are ready for the user."""


def as_path(path: PathLike) -> Path:
    """Read a path argument."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[io.BytesIO]:
    """Give a buffer, whose content takes the place of `path` only if all of it can be written.

    HDF5 does not survive a failed write, so it is never given the disk.
    """
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists():
        if not target.is_file():
            raise IsADirectoryError(f"cannot write {path}: it is a folder, or another special file")
        # Renaming asks only for the folder's permission.
        os.close(os.open(target, os.O_WRONLY))
    yield (content := io.BytesIO())
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("wb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if scratch.exists():
            scratch.unlink()


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Give the path of a file, and turn whatever its parser trips over into one clear error.

    Only a `FileProblem` says that the file is at fault. The block should do nothing but read.
    """
    source = as_path(path)
    if source.exists() and not (source.is_file() or source.is_dir()):
        raise ValueError(f"cannot load {path}: it is a pipe or a device; copy it to a file first")
    source.open("rb").close()
    try:
        yield source
    except FileProblem as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except (Warning, ChildProcessError):
        raise
    except ImportError as error:
        raise ImportError(f"cannot load {path}: {error}") from error
    except MLTIError as error:
        raise type(error)(f"cannot load {path}: {error}") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise ValueError(
            f"cannot load {path}: its reader failed ({type(error).__name__}: {error}). If other "
            "programs open it, that is a fault of mltisys or of a library. Otherwise it may be "
            f"truncated, damaged or not {kind}"
        ) from error


@contextmanager
def building(source: str) -> Iterator[None]:
    """Name the `source` of the matrices in whatever a system's constructor has against them."""
    try:
        yield
    except (ValueError, TooLargeError) as error:
        kind = type(error) if isinstance(error, ShapeError | TooLargeError) else ValueError
        raise kind(f"cannot load {source}: {error}") from None


def pieces(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    """A range of a file, a little at a time."""
    file.seek(start)
    for position in range(start, stop, 2**16):
        yield file.read(min(2**16, stop - position))


def seal(file: BinaryIO, start: int, stop: int) -> bytes:
    """The text that vouches for a range of a file."""
    digest = hashlib.sha256()
    for piece in pieces(file, start, stop):
        digest.update(piece)
    return _MARK + digest.hexdigest().encode()


def is_sealed(file: BinaryIO, position: int, start: int, stop: int) -> bool:
    """Whether there is a seal at `position`. One that does not match its range is an error."""
    file.seek(position)
    if not (found := file.read(SEAL_SIZE)).startswith(_MARK):
        return False
    if found != seal(file, start, stop):
        raise FileProblem(
            "it is truncated, damaged or not as mltisys wrote it: its content does not match its "
            "digest. Restore it from a copy, or save the model again"
        )
    return True


def sparse_matrix(data: Any, indices: Any, starts: Any, shape: tuple[int, ...], by: str) -> Any:
    """A matrix from compressed ``"rows"`` or ``"columns"``. SciPy would trust the indices."""
    from scipy import sparse

    require_fit((max(shape) + 1,), np.int64, "the index of a sparse matrix")
    lines, length = shape if by == "rows" else shape[::-1]
    whole = all(array.ndim == 1 and array.dtype.kind in "iu" for array in (indices, starts))
    if whole and len(starts) == lines + 1 and starts[0] == 0 and (starts[1:] >= starts[:-1]).all():
        count = int(starts[-1])
        data, indices = data[:count], indices[:count]
        if len(data) == len(indices) == count and ((indices >= 0) & (indices < length)).all():
            kind = sparse.csr_array if by == "rows" else sparse.csc_array
            data = data.astype(complex if data.dtype.kind == "c" else float)
            index = np.int64 if max(count, *shape) >= 2**31 or indices.itemsize > 4 else np.int32
            return kind((data, indices.astype(index), starts.astype(index)), shape=shape)
    raise FileProblem("it is damaged: the indices of a sparse matrix are out of range or order")
