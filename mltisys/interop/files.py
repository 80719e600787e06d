"""Paths, atomic writes and guarded reads of HDF5 arrays, for every file format."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from mltisys.errors import MLTIError, MLTIWarning

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Read a path argument."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path beside `path`, which takes its place only if the block succeeds."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, or another special file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


class FileProblem(ValueError):
    """What is wrong with a file, in words that are ready for the user."""


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Give the path of a file, and turn whatever its parser trips over into one clear error."""
    source = as_path(path)
    source.open("rb").close()
    try:
        yield source
    except FileProblem as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except MLTIWarning:
        raise
    except MLTIError as error:
        raise type(error)(f"cannot load {path}: {error}") from None
    except Exception as error:
        raise ValueError(
            f"cannot load {path}: it is truncated, damaged or not {kind} "
            f"({type(error).__name__}: {error})"
        ) from error


def member(group: Any, name: str) -> Any:
    """An HDF5 member whose data is in this very file."""
    import h5py

    if "/" not in name and isinstance(group.get(name, getlink=True), h5py.HardLink):
        item = group[name]
        if not (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            return item
    raise FileProblem(f"its variable {name!r} is missing or is stored outside the file")


def text(value: Any) -> str:
    """An HDF5 string attribute, which may come as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)
