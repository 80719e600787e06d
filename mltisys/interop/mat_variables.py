"""The variables of a MAT-file of any version, each read only when it is asked for."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from mltisys._options import require_fit
from mltisys.interop.files import FileProblem, member, text

#: Stands for the name of an object, which cannot be read from a file before version 7.3.
OBJECT = "(an object)"
_COMPRESSED = 15
_NUMERIC = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
}


class Variable(NamedTuple):
    """`read` gives an array or sparse matrix, a string, or a struct's mapping of variables."""

    kind: Literal["numeric", "text", "struct", "object", "other"]
    shape: tuple[int, ...] = ()
    read: Callable[[], Any] = dict


def _loaded(value: Any) -> Variable:
    """Classify what SciPy has read."""
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
        return Variable("object")
    if sparse.issparse(value) or value.dtype.kind in "biufc":
        return Variable("numeric", value.shape, lambda: value)
    if value.dtype.kind == "U":
        return Variable("text", (), lambda: "".join(value.ravel()))
    if value.dtype.names and value.size == 1:
        return Variable(
            "struct", (), lambda: {n: _loaded(value.flat[0][n]) for n in value.dtype.names}
        )
    return Variable("other")


def _read_classic(
    stream: io.BytesIO, size: int, name: str, shape: tuple[int, ...], kind: str
) -> Any:
    from scipy.io import loadmat

    require_fit((size,), np.uint8, f"its variable {name!r}")
    if kind in _NUMERIC - {"sparse", "logical"}:
        require_fit(shape, float, f"its variable {name!r}")
    stream.seek(0)
    return _loaded(loadmat(stream, variable_names=[name])[name]).read()


def _elements(path: Path) -> Iterator[tuple[io.BytesIO, int]]:
    """Each variable as a file of its own, so that one SciPy cannot read hides no other.

    With it comes its size once unpacked. A version 4 file has no header, and is not split.
    """
    with path.open("rb") as file:
        head = file.read(128)
        if head[126:] not in (b"IM", b"MI"):
            yield io.BytesIO(head + file.read()), 0
        tags = struct.Struct("<II" if head[126:] == b"IM" else ">II")
        while tag := file.read(8):
            kind, size = tags.unpack(tag)
            if size > path.stat().st_size - file.tell():
                raise FileProblem("it is truncated")
            data = file.read(size)
            if kind == _COMPRESSED:
                size = tags.unpack(zlib.decompressobj().decompress(data, 8))[1]
            yield io.BytesIO(head + tag + data), size


def _classic_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import whosmat

    variables = {}
    for stream, size in _elements(path):
        try:
            listed = whosmat(stream)
        except TypeError:
            if not size:
                raise
            # SciPy cannot describe an object of a class, which has neither name nor shape.
            variables[OBJECT] = Variable("object")
            continue
        for name, shape, kind in listed:
            read = partial(_read_classic, stream, size, name, shape, kind)
            if kind in _NUMERIC:
                variables[name] = Variable("numeric", shape, read)
            elif kind == "char" or (kind == "struct" and shape == (1, 1)):
                variables[name] = Variable("text" if kind == "char" else "struct", (), read)
            else:
                variables[name] = Variable("object" if kind in ("object", "opaque") else "other")
    return variables


def _numbers(dataset: Any) -> Any:
    """A dataset in MATLAB's axis order, which is the reverse of HDF5's."""
    names = dataset.dtype.names
    require_fit(dataset.shape, complex if names else float, f"its variable {dataset.name[1:]!r}")
    values = dataset[...]
    return (values["real"] + 1j * values["imag"].astype(float) if names else values).T


def _sparse_matrix(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return sparse.csc_array(shape)
    data, rows, starts = (_numbers(member(group, name)).ravel() for name in ("data", "ir", "jc"))
    matrix = sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _hdf5_variable(item: Any) -> Variable:
    kind = text(item.attrs.get("MATLAB_class", "double" if hasattr(item, "dtype") else ""))
    if "MATLAB_object_decode" in item.attrs or kind in ("ss", "tf", "zpk"):
        return Variable("object")
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), member(item, "jc").size - 1
        return Variable("numeric", shape, partial(_sparse_matrix, item, shape))
    if item.attrs.get("MATLAB_empty"):
        # The data of an empty array is its shape.
        sizes = tuple(int(n) for n in _numbers(item).ravel())
        return (
            Variable("numeric", sizes, lambda: np.zeros(sizes))
            if kind in _NUMERIC and 0 in sizes
            else Variable("other")
        )
    if kind == "struct":
        return Variable("struct", (), partial(_hdf5_variables, item))
    if kind == "char":
        return Variable("text", (), lambda: "".join(map(chr, _numbers(item).ravel())))
    if kind in _NUMERIC and item.dtype.kind in "biufcV":
        return Variable("numeric", item.shape[::-1], partial(_numbers, item))
    return Variable("other")


def _hdf5_variables(group: Any) -> dict[str, Variable]:
    return {name: _hdf5_variable(member(group, name)) for name in group if not name.startswith("#")}


@contextmanager
def mat_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The variables of the file, by name."""
    import h5py

    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b", b"\x89HDF")):
        raise FileProblem(
            "it is not a MAT-file. If Octave wrote it in its own text, binary or HDF5 format, save "
            "it there with: save -v7 model.mat A B C D. If mlti.save wrote it, use mlti.load"
        )
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            yield _hdf5_variables(file)
    else:
        yield _classic_variables(path)
