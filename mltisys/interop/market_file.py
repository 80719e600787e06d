"""One Matrix Market file, checked line by line before SciPy's reader sees it.

That reader is compiled code. It crashes on a last line that is cut short or holds a NUL, reads
``1,5`` and ``1D3`` as 1, and pads a symmetric array that ends early with zeros.
"""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from scipy import sparse

from mltisys._options import require_fit
from mltisys.interop.files import FileProblem, reading

_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\s*",
    re.IGNORECASE,
)
_INDEX, _NUMBER = r"[0-9]{1,18}", r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?+[0-9]++)?+"
_COMMENT = re.compile(r"%.*")
#: Fortran writes exponents with D, and SciPy refuses a plus sign.
_PLAIN = str.maketrans("dD\t", "ee ", "+")
#: So many characters are taken at a time, and no line is longer.
_CHUNK = 2**20
#: A file may take so many characters for each entry, and so many more for its comments. A gzip
#: stream that unpacks to more is not followed to its end.
_PER_ENTRY, _SPARE = 200, 2**22


class _Header(NamedTuple):
    is_sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    #: How many lines it takes.
    lines: int

    @property
    def dtype(self) -> type:
        return complex if self.field == "complex" else float

    @property
    def values(self) -> int:
        """How many numbers make the value of an entry."""
        return {"pattern": 0, "complex": 2}.get(self.field, 1)

    def text(self) -> str:
        layout = "coordinate" if self.is_sparse else "array"
        sizes = " ".join(map(str, [*self.shape, self.entries][: 2 + self.is_sparse]))
        return f"%%MatrixMarket matrix {layout} {self.field} {self.symmetry}\n{sizes}\n"


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    """The text, with any line ends and in any encoding that an editor may have left."""
    with path.open("rb") as file:
        raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        try:
            is_wide = raw.peek(2).startswith((b"\xff\xfe", b"\xfe\xff"))
            yield io.TextIOWrapper(raw, "utf-16" if is_wide else "utf-8-sig", errors="replace")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FileProblem(f"its gzip stream is truncated or damaged ({error})") from None


def _read_header(file: TextIO) -> _Header:
    banner, lines, length = None, 0, 0
    sizes: list[str] = []
    while (line := file.readline(_CHUNK)) and length < _SPARE:
        # Short lines count for more, or a stream of blank ones would take seconds.
        lines, length = lines + 1, length + max(len(line), 40)
        banner = banner or _BANNER.fullmatch(line.strip())
        if sizes := _COMMENT.sub("", line).split():
            break
    if banner is None:
        raise FileProblem(
            "it is not a Matrix Market matrix, which starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    is_sparse = layout == "coordinate"
    if len(sizes) != 2 + is_sparse or not all(re.fullmatch(_INDEX, size) for size in sizes):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise FileProblem(f"it is damaged: line {lines} must give the numbers of {wanted}")
    rows, cols, *claimed = map(int, sizes)
    if (symmetry != "general" and rows != cols) or (field == "pattern" and not is_sparse):
        raise FileProblem(f"it is damaged: no {rows} x {cols} {layout} is {field} {symmetry}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = claimed[0] if is_sparse else rows * cols if symmetry == "general" else triangle
    field = "real" if field in ("double", "integer") else field
    return _Header(is_sparse, field, symmetry, (rows, cols), entries, lines)


def _require_room(header: _Header) -> None:
    what, remedy = "what its header claims", "The file may be damaged."
    count = header.entries * (1 if header.symmetry == "general" else 2)
    require_fit((count,) if header.is_sparse else header.shape, header.dtype, what, remedy)
    require_fit((max(header.shape) + 1,), np.int64, what, remedy)


def _checked_text(file: TextIO, header: _Header) -> io.BytesIO:
    """The file as SciPy expects it: exactly the entries that are claimed, one to a line."""
    entry = r"[ \t]++".join([_INDEX] * 2 * header.is_sparse + [_NUMBER] * header.values)
    lines = re.compile(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+\n)*+")
    result, line, count, length = io.BytesIO(), header.lines + 1, 0, 0
    result.write(header.text().encode())
    while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
        length += len(chunk)
        chunk = _COMMENT.sub("", chunk.removesuffix("\n")) + "\n"
        good: Any = lines.match(chunk)
        line += chunk.count("\n", 0, good.end())
        if good.end() < len(chunk):
            found = chunk[good.end() :].partition("\n")[0][:60]
            wanted = ["two indices"] * header.is_sparse
            wanted += [[], ["one number"], ["two numbers"]][header.values]
            raise FileProblem(
                f"it is damaged: line {line} must hold {' and '.join(wanted)}, separated by spaces "
                f"and with a point for decimals, but is {found!r}"
            )
        entries = [own for own in map(str.strip, chunk.translate(_PLAIN).split("\n")) if own]
        count += len(entries)
        if count > header.entries or length > _SPARE + _PER_ENTRY * count:
            raise FileProblem(
                f"it is damaged: it holds more than the {header.entries:,} entries that it claims"
            )
        require_fit((result.tell() + len(chunk),), np.uint8, "its text")
        result.write("\n".join([*entries, ""]).encode())
    if count < header.entries:
        raise FileProblem(f"it is truncated: it holds {count:,} of {header.entries:,} entries")
    result.seek(0)
    return result


def _parsed(text: io.BytesIO, header: _Header) -> Any:
    from scipy.io import mmread

    if not header.entries:
        empty = sparse.csr_array if header.is_sparse else np.zeros
        return empty(header.shape, dtype=header.dtype)
    try:
        # From SciPy 1.18 on, the default kind of sparse result comes with a warning.
        has_choice = "spmatrix" in (mmread.__kwdefaults__ or ())
        stored = mmread(text, **{"spmatrix": False} if has_choice else {})
    except (ValueError, OverflowError) as error:
        # SciPy counts the lines of the checked text.
        reason = re.sub(r"^Line (\d+)", lambda line: f"entry {int(line[1]) - 2}", str(error))
        raise FileProblem(f"it is damaged ({reason})") from None
    matrix = sparse.csr_array(stored) if header.is_sparse else stored
    if header.is_sparse and header.symmetry != "general" and matrix.nnz < stored.nnz:
        raise FileProblem(
            f"it is {header.symmetry}, but lists an entry twice or on both sides of the diagonal. "
            "If both triangles are meant, its first line must say 'general'"
        )
    if not np.isfinite(matrix.data if header.is_sparse else matrix).all():
        raise FileProblem("it is damaged: a number in it is beyond the range of float64")
    return matrix


def read_matrix(path: Path) -> Any:
    """The sparse or dense matrix in a file, which may be compressed by gzip."""
    with reading(path, "a Matrix Market file") as source, _opened(source) as file:
        header = _read_header(file)
        _require_room(header)
        return _parsed(_checked_text(file, header), header)
