"""The variables of MAT-files before version 7.3, with every size checked against the bytes there.

SciPy's reader trusts sizes, type codes and nesting, and cannot name an object.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
from scipy import sparse

from mltisys._checks import Array, Shape
from mltisys._options import require_fit
from mltisys.interop.files import FileProblem, pieces, sparse_matrix


class Variable(NamedTuple):
    """`read` gives an array or sparse matrix, a string, or the variables inside.

    Those of a struct go by name; those of a cell array or struct array by position, from 1.
    """

    kind: Literal["numeric", "text", "struct", "structs", "cell", "object", "other"]
    shape: Shape = ()
    read: Callable[[], Any] = dict
    class_name: str = ""


Variables = dict[Any, Variable]

_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ"))
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _DOUBLE, _UINT64, _OBJECT = 1, 2, 3, 4, 5, 6, 15, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
#: Enough for a variable's class, sizes and name.
_HEADER_BYTES = 2**12


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise FileProblem(f"it is truncated, damaged or not a MAT-file: {what}")


def _name(text: str) -> str:
    _require(text.isprintable(), "a variable has no valid name")
    return text


def joined(real: Array, imag: Array) -> Array:
    """Complex numbers from their parts, without arithmetic on those that are not finite."""
    _require(real.shape == imag.shape, "real and imaginary parts differ in size")
    require_fit(real.shape, complex, "a complex array in it")
    values = real.astype(complex)
    values.imag = imag
    return values


class _Cursor:
    """Steps through tagged elements of version 5."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def element(self) -> tuple[int, memoryview]:
        _require(len(self.data) >= 8, "a variable ends early")
        kind, size = struct.unpack_from(self.order + "II", self.data)
        start, end = 8, 8 + size + -size % 8
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        content, self.data = self.data[start:end][:size], self.data[end:]
        # Octave overstates the size of some arrays. Their parts are checked when they are read.
        _require(len(content) == size or kind == _MATRIX, "a variable ends early")
        return kind, content

    def numbers(self) -> Array:
        kind, content = self.element()
        _require(kind in _NUMBERS, f"it has numbers of the unknown type {kind}")
        return np.frombuffer(content, self.order + _NUMBERS[kind])

    def integers(self) -> list[int]:
        values = self.numbers()
        _require(values.dtype.kind in "iu" and len(values) <= 64, "a variable has no valid header")
        _require((values >= 0).all(), "a variable has a negative size")
        return values.tolist()

    def name(self) -> str:
        return bytes(self.element()[1]).decode("latin-1")

    def header(self) -> tuple[str, int, Shape, str]:
        """The name, flags, shape and class name at the start of an array."""
        flags = self.integers()[0]
        if flags & 0xFF == _OBJECT:
            name, _, class_name = self.name(), self.name(), self.name()
            return name, flags, (), class_name
        shape, name = tuple(self.integers()), self.name()
        _require(len(shape) >= 2, "a variable has no valid header")
        return name, flags, shape, self.name() if flags & 0xFF == _OLD_OBJECT else ""

    def variable(self, name: str) -> Variable:
        """The next array inside a cell array or struct."""
        kind, content = self.element()
        _require(kind == _MATRIX, f"{name!r} holds something that is not an array")
        if not len(content):
            return Variable("numeric", (0, 0), lambda: np.zeros((0, 0)))
        return _variable(content, len(content), lambda: content, self.order, name)[1]


def _dense(cursor: _Cursor, flags: int, shape: Shape, name: str) -> Array:
    require_fit(shape, float, f"its variable {name!r}")
    values = cursor.numbers()
    _require(values.size == math.prod(shape), f"the entries of {name!r} do not fill its shape")
    values = joined(values, cursor.numbers()) if flags & _COMPLEX else values
    return values.reshape(shape, order="F")


def _sparse(cursor: _Cursor, flags: int, shape: Shape, name: str) -> Any:
    rows, starts = cursor.numbers(), cursor.numbers()
    if flags & _LOGICAL:
        # MATLAB stores one byte each, under a tag that may say otherwise.
        kind, content = cursor.element()
        values = (
            np.frombuffer(content, "B" if len(content) < 8 * starts[-1] else _NUMBERS[kind]) != 0
        )
    else:
        values = cursor.numbers()
    values = joined(values, cursor.numbers()) if flags & _COMPLEX else values
    require_fit(values.shape, float, f"its variable {name!r}")
    return sparse_matrix(values, rows, starts, shape, "columns")


def _text(cursor: _Cursor, flags: int, shape: Shape, name: str) -> str:
    kind, content = cursor.element()
    end = "le" if cursor.order == "<" else "be"
    codecs = {4: f"utf-16-{end}", 16: "utf-8", 17: f"utf-16-{end}", 18: f"utf-32-{end}"}
    return bytes(content).decode(codecs.get(kind, "latin-1"))


def require_room(count: int, name: str) -> None:
    """Each variable that is listed costs about a kilobyte of bookkeeping."""
    require_fit((count, 128), float, f"listing the contents of {name!r}")


def _cells(cursor: _Cursor, flags: int, shape: Shape, name: str) -> Variables:
    require_room(math.prod(shape), name)
    return {k + 1: cursor.variable(name) for k in range(math.prod(shape))}


def _structs(cursor: _Cursor, flags: int, shape: Shape, name: str) -> Variables:
    width, names, count = cursor.integers()[0], cursor.name(), math.prod(shape)
    starts = range(0, len(names), width or 1)
    _require(8 * count * len(starts) <= len(cursor.data), f"{name!r} lacks fields that it declares")
    require_room(count * len(starts), name)
    fields = [_name(names[start : start + width].partition("\0")[0]) for start in starts]
    structs = [{f: cursor.variable(f) for f in fields} for _ in range(count if fields else 0)]
    if count == 1:
        return structs[0] if structs else {}
    return {k: Variable("struct", (1, 1), content.copy) for k, content in enumerate(structs, 1)}


def _variable(
    head: memoryview, size: int, whole: Callable[[], memoryview], order: str, within: str = ""
) -> tuple[str, Variable]:
    """Describe an array of `size` bytes from its first ones; `whole` fetches them all."""
    name, flags, shape, class_name = _Cursor(head, order).header()
    code, count = flags & 0xFF, math.prod(shape)

    def read(parse: Callable[..., Any]) -> Any:
        require_fit((size,), np.uint8, f"its variable {name or within!r}")
        (cursor := _Cursor(whole(), order)).header()
        return parse(cursor, flags, shape, name or within)

    if code == _SPARSE or _DOUBLE <= code <= _UINT64:
        parse = _sparse if code == _SPARSE else _dense
        return name, Variable("numeric", shape, partial(read, parse))
    if code == _CHAR:
        return name, Variable("text", shape, partial(read, _text))
    if code == _CELL:
        _require(8 * count <= size, f"{name or within!r} lacks cells that it declares")
        return name, Variable("cell", shape, partial(read, _cells))
    if code == _STRUCT:
        return name, Variable("struct" if count == 1 else "structs", shape, partial(read, _structs))
    _require(
        code == _OLD_OBJECT or _UINT64 < code <= 18, f"it has an array of the unknown class {code}"
    )
    return name, Variable("object" if code == _OBJECT else "other", class_name=class_name)


class _Unended(FileProblem):
    """A zlib stream stops within a block, so its last bytes cannot be trusted."""


def _can_end(stream: Any, checksum: int) -> bool:
    """Whether a zlib stream lacks only its end: the checksum or a part, or an empty last block."""
    trailer = struct.pack(">I", checksum)
    for ending in (b"\x03\x00" + trailer, *(trailer[k:] for k in range(4))):
        trial = stream.copy()
        with suppress(zlib.error):
            if not trial.decompress(ending, 1) and trial.eof:
                return True
    return False


def _inflated(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    """A compressed range of the file, a little at a time. Its checksum comes last.

    MATLAB leaves some streams without an end, which is accepted if nothing else is missing.
    """
    stream, checksum = zlib.decompressobj(), zlib.adler32(b"")
    for piece in pieces(file, start, stop):
        try:
            while unpacked := stream.decompress(piece, 2**20):
                checksum = zlib.adler32(unpacked, checksum)
                yield unpacked
                piece = b"" if stream.eof else stream.unconsumed_tail
        except zlib.error as error:
            _require(False, f"a compressed variable cannot be unpacked ({error})")
        _require(not stream.unused_data, "a compressed variable ends early")
    if not (stream.eof or _can_end(stream, checksum)):
        raise _Unended("it is truncated or damaged: a compressed variable is incomplete")


def _content(source: Callable[[], Iterator[bytes]]) -> memoryview:
    content = bytearray()
    for piece in source():
        content += piece
    return memoryview(content)[8:]


def _is_whole_array(head: bytes, size: int, order: str) -> bool:
    """Whether a variable has the size that it declares, and is none that mat-io reads unchecked."""
    if size < 8 or head[:8] != struct.pack(order + "II", _MATRIX, size - 8):
        return False
    name, flags, *_ = _Cursor(memoryview(head)[8:], order).header()
    return bool(name) and flags & 0xFF != _OBJECT


def version_5(file: BinaryIO, order: str) -> tuple[Variables, dict[str, int]]:
    """The variables, and the unpacked size of each; the data of all objects has the name ``""``.

    Every checksum is verified, since damage could give a variable of the model another name.
    """
    variables, sizes, position, end = {}, {}, 128, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        _require(end - position >= 8, "it ends within a variable")
        kind, length = struct.unpack(order + "II", file.read(8))
        start, position = position, position + 8 + length
        _require(position <= end, "it ends within a variable")
        if kind == _COMPRESSED:
            source, head, size = partial(_inflated, file, start + 8, position), b"", 0
            try:
                for piece in source():
                    head, size = head + piece[: _HEADER_BYTES - len(head)], size + len(piece)
                    _require(size < 2**32 + 8, "a variable is larger than the format allows")
            except _Unended:
                # An array of full length can be listed, and is refused only if it is read.
                if not _is_whole_array(head, size, order):
                    raise
        else:
            source, size = partial(pieces, file, start, position), 8 + length
            head = next(source())
        _require(head[:4] == struct.pack(order + "I", _MATRIX), "a variable is not an array")
        name, variable = _variable(memoryview(head)[8:], size, partial(_content, source), order)
        variables[_name(name)], sizes[name] = variable, size
    variables.pop("", None)
    return variables, sizes


def _array_4(file: BinaryIO, start: int, dtype: str, shape: Shape, parts: int, name: str) -> Array:
    require_fit((parts, *shape), float, f"its variable {name!r}")
    file.seek(start)
    data = file.read(parts * math.prod(shape) * np.dtype(dtype).itemsize)
    values = np.frombuffer(data, dtype).reshape((*shape, parts), order="F")
    return joined(values[..., 0], values[..., 1]) if parts == 2 else values[..., 0]


def _sparse_4(read: Callable[[], Array], shape: Shape) -> Any:
    """Each entry is a row of the table: its row, its column and its value."""
    require_fit((max(shape) + 1,), np.int64, "the index of a sparse matrix")
    table = read()[:-1].astype(float)
    places = table[:, :2]
    inside = ((places >= 1) & (places <= shape)).all()
    _require(inside and not (places % 1).any(), "the indices of a sparse matrix are out of range")
    values = joined(table[:, 2], table[:, 3]) if table.shape[1] == 4 else table[:, 2]
    return sparse.csc_array((values, tuple(places.T.astype(np.int64) - 1)), shape=shape)


def version_4(file: BinaryIO) -> Variables:
    """The variables of a file without a header, which are matrices or text."""
    variables, position, end = {}, 0, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        _require(len(head := file.read(20)) == 20, "it ends within a variable")
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        code, rows, cols, imaginary, length = struct.unpack(order + "5I", head)
        precision, form = divmod(code - 1000 * (order == ">"), 10)
        valid = 0 <= precision < 6 and form < 3 and imaginary < 2 and 0 < length < _HEADER_BYTES
        _require(valid, "a variable has no valid header")
        name = _name(file.read(length).rstrip(b"\0").decode("latin-1"))
        dtype, parts = order + "dfihHB"[precision], 1 + (imaginary and form != 2)
        start, itemsize = position + 20 + length, np.dtype(dtype).itemsize
        position = start + parts * rows * cols * itemsize
        _require(position <= end, "it ends within a variable")
        read = partial(_array_4, file, start, dtype, (rows, cols), parts, name)
        if form == 2:
            _require(rows and cols in (3, 4), "a sparse matrix has no valid header")
            # The table's last row is the shape.
            ends = (start + (k * rows - 1) * itemsize for k in (1, 2))
            sides = [_array_4(file, at, dtype, (), 1, name).item() for at in ends]
            _require(all(0 <= n < 2**53 and n % 1 == 0 for n in sides), f"{name!r} has no shape")
            shape = tuple(map(int, sides))
            variables[name] = Variable("numeric", shape, partial(_sparse_4, read, shape))
        else:
            variables[name] = Variable("other") if form else Variable("numeric", (rows, cols), read)
    return variables
