"""The variables of a MAT-file of any version, each read only when it is asked for."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mltisys._options import require_fit
from mltisys.interop.decoders import Decoder, Node, Steps
from mltisys.interop.files import FileProblem, is_sealed, sparse_matrix
from mltisys.interop.isolation import isolated
from mltisys.interop.mat_classic import (
    Variable,
    Variables,
    joined,
    require_room,
    version_4,
    version_5,
)

#: `save_mat` puts its seal after these words, in the free text that takes a file's first bytes.
TITLE, TEXT_BYTES = b"MATLAB 5.0 MAT-file, ", 116

_NUMERIC = {
    *("double", "single", "logical"),
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
}


class MatFile(NamedTuple):
    """`properties` decodes the object at the end of some steps."""

    variables: Variables
    properties: Callable[[Steps], Any]


class _Hdf5:
    """MATLAB's conventions for version 7.3. Its axes are in the reverse of HDF5's order."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder

    def numbers(self, node: Node, name: str) -> Any:
        require_fit(node.shape, f"V{max(8, node.itemsize)}", f"its variable {name!r}")
        values = self.decoder.values(node)
        return (joined(values["real"], values["imag"]) if node.kind == "V" else values).T

    def sparse(self, parts: dict[str, Node], shape: tuple[int, int], name: str) -> Any:
        data, rows, starts = (
            self.numbers(parts[key], name).ravel() if key in parts else np.zeros(0, int)
            for key in ("data", "ir", "jc")
        )
        return sparse_matrix(data, rows, starts, shape, "columns")

    def cells(self, node: Node, name: str) -> Variables:
        require_room(math.prod(node.shape), name)
        return {k: self.variable(n, name) for k, n in enumerate(self.decoder.targets(node), 1)}

    def fields(self, members: dict[str, Node]) -> Variables:
        return {name: self.variable(node, name) for name, node in members.items()}

    def structs(self, members: dict[str, Node]) -> Variables:
        columns = {name: self.cells(node, name) for name, node in members.items()}
        rows = {k: {n: c[k] for n, c in columns.items()} for k in next(iter(columns.values()))}
        return {k: Variable("struct", (1, 1), row.copy) for k, row in rows.items()}

    def variable(self, node: Node, name: str) -> Variable:
        attributes, shape = node.attributes, node.shape[::-1]
        kind = str(attributes.get("MATLAB_class", "" if node.kind == "group" else "double"))
        if decoding := attributes.get("MATLAB_object_decode"):
            return Variable("object" if decoding == 3 else "other", class_name=kind)
        if "MATLAB_sparse" in attributes:
            parts = self.decoder.members(node)
            sides = int(attributes["MATLAB_sparse"]), math.prod(parts["jc"].shape) - 1
            return Variable("numeric", sides, partial(self.sparse, parts, sides, name))
        if attributes.get("MATLAB_empty"):
            # The data of an empty array is its shape.
            sizes = tuple(int(n) for n in self.numbers(node, name).ravel()[:64])
            if kind in _NUMERIC and 0 in sizes:
                return Variable("numeric", sizes, lambda: np.zeros(sizes))
        elif kind == "struct":
            members = self.decoder.members(node)
            # A struct array keeps each field as references, which have no class of their own.
            bare = [m for m in members.values() if m.kind == "references" and not m.attributes]
            if bare:
                return Variable("structs", bare[0].shape[::-1], partial(self.structs, members))
            return Variable("struct", (1, 1), partial(self.fields, members))
        elif kind == "cell":
            return Variable("cell", shape, partial(self.cells, node, name))
        elif kind == "char":
            return Variable("text", shape, lambda: "".join(map(chr, self.numbers(node, name).flat)))
        elif kind in _NUMERIC and node.kind in set("biufcV"):
            return Variable("numeric", shape, partial(self.numbers, node, name))
        return Variable("other")


def _properties(path: Path, size: Callable[[Any], int], steps: Steps) -> Any:
    if find_spec("matio") is None:
        raise ImportError(
            "MATLAB's ss, tf and zpk objects need the package mat-io: pip install mat-io, or "
            "install mltisys with its extra 'matlab'. Otherwise run this in MATLAB: "
            "[A,B,C,D,Ts] = ssdata(sys); save('model.mat','A','B','C','D','Ts')"
        )
    unpacked = size(steps[0])
    with isolated(path, "matio") as decoder:
        return decoder.properties(steps, unpacked)


def _classic(path: Path, file: BinaryIO, head: bytes) -> MatFile:
    # The header of version 5 starts with text, and a file of version 4 with a small number.
    if 0 in head[:4]:
        variables, sizes = version_4(file), dict[str, int]()
    elif head[126:] in (b"IM", b"MI"):
        variables, sizes = version_5(file, "<" if head[126:] == b"IM" else ">")
    else:
        raise FileProblem("it is truncated, damaged or not a MAT-file: it has no valid header")

    def size(name: str) -> int:
        if "" not in sizes:
            raise FileProblem("it is truncated: the data of its objects is missing")
        require_fit((sizes[name] + sizes[""],), np.uint8, "the data of its objects")
        return sizes[name] + sizes[""]

    return MatFile(variables, partial(_properties, path, size))


@contextmanager
def mat_file(path: Path) -> Iterator[MatFile]:
    """Open a file, after checking its digest if it has one."""
    with path.open("rb") as file:
        head = file.read(128)
        foreign = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b", b"\x89HDF")
        if head.startswith(foreign):
            raise FileProblem(
                "it is not a MAT-file. If Octave wrote it in its own text, binary or HDF5 format, "
                "save it there with: save -v7 model.mat A B C D. If mlti.save wrote it, use "
                "mlti.load"
            )
        is_sealed(file, len(TITLE), TEXT_BYTES, file.seek(0, io.SEEK_END))
        file.seek(512)
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            yield _classic(path, file, head)
            return
    with isolated(path, "h5py") as decoder:
        variables = _Hdf5(decoder).fields(decoder.members(decoder.root()))
        yield MatFile(variables, partial(_properties, path, lambda name: decoder.unpacked_size()))
