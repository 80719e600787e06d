"""`save` and `load`."""

from __future__ import annotations

import io
import json
import math
import re
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.interop.decoders import Decoder, Node
from mltisys.interop.files import (
    SEAL_SIZE,
    FileProblem,
    PathLike,
    is_sealed,
    reading,
    replacing,
    seal,
)
from mltisys.interop.isolation import isolated
from mltisys.interop.manifest import describe, describe_modes, restore, restore_modes
from mltisys.systems.modes import ROLES
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import unused

#: `restore` migrates the forms that earlier versions stored differently.
FORMAT_VERSION = 3
_DTYPES = re.compile(r"str|bool|u?int(8|16|32|64)|float(16|32|64|128)|complex128")
_UNSTORABLE = re.compile(r"[\0\ud800-\udfff]")


class _Writer:
    """Puts arrays in a netCDF file, each once, and says how to find them again."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.written: dict[int, tuple[Array, dict[str, Any]]] = {}

    def _write(self, name: str, array: Array, dims: list[str]) -> dict[str, Any]:
        import h5py

        kind = array.dtype.kind
        entry: dict[str, Any] = {
            "dtype": "str" if kind == "U" else array.dtype.name,
            "shape": array.shape,
        }
        if not array.size:
            # In netCDF a dimension of size 0 means an unlimited one.
            return entry
        if kind == "c":
            array, dims = np.stack([array.real, array.imag], axis=-1), [*dims, "re_im"]
        for dim, size in zip(dims, array.shape):
            if dim not in self.file.dimensions:
                self.file.dimensions[dim] = size
        if kind == "U":
            self.file.create_variable(name, dims, h5py.string_dtype())[:] = array.astype(object)
        else:
            data = array.astype(np.int8) if kind == "b" else array
            self.file.create_variable(name, dims, data=data, fletcher32=True)
        return {"variable": name, **entry}

    def array(self, name: str, array: Array) -> dict[str, Any]:
        if id(array) not in self.written:
            axes = ("block", "row", "col") if array.ndim == 3 else ("row", "col")[: array.ndim]
            dims = [f"{name}_{axis}" for axis in axes]
            self.written[id(array)] = array, self._write(name, array, dims)
        return self.written[id(array)][1]

    def coordinates(self, mode: str, coords: Array) -> dict[str, Any]:
        for label in coords.tolist() if coords.dtype.kind == "U" else ():
            if _UNSTORABLE.search(label):
                raise ValueError(
                    f"sys has the label {label!r} along {mode!r}, but netCDF cannot store a NUL "
                    "character or a lone surrogate; change that label"
                )
        if id(coords) not in self.written:
            taken = {"re_im", *self.file.variables, *self.file.dimensions}
            name = mode if re.fullmatch(r"[A-Za-z]\w{0,99}", mode, re.ASCII) else "mode"
            name = unused(name, taken)
            self.written[id(coords)] = coords, self._write(name, coords, [name])
        return self.written[id(coords)][1]


def _manifest(item: MLTISystem | PairedTensor, writer: _Writer) -> dict[str, Any]:
    if isinstance(item, PairedTensor):
        return {"kind": "tensor", "tensor": describe(item, "tensor", writer.array)}
    manifest: dict[str, Any] = {"kind": "system", "name": item.name, "dt": item.dt}
    manifest |= {name: describe(getattr(item, name), name, writer.array) for name in "ABCD"}
    for role, modes in zip(ROLES, item._data[4:]):
        manifest[f"{role}s"] = describe_modes(modes, writer.coordinates)
    parts = [{"name": n, "modes": describe_modes(m, writer.coordinates)} for n, m in item._parts]
    return {**manifest, "parts": parts}


def save(sys: SystemLike | PairedTensor, path: PathLike) -> None:
    """Write a system, or a tensor such as a gain, to a netCDF file.

    Structure, labels, `dt`, name and the parts of a joint state are kept exactly, under one digest.
    If the write fails, a file that was at `path` stays as it was.

    See Also
    --------
    load, save_mat

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gain.nc")
    ...     mlti.save(mlti.kron_sum(np.eye(100), np.eye(200)), path)
    ...     mlti.load(path)
    <PairedTensor (100, 200) <- (100, 200), float64, Kronecker sum>
    """
    import h5netcdf

    item = sys if isinstance(sys, PairedTensor) else require_system(sys)
    with replacing(path) as content:
        with h5netcdf.File(content, "w") as file:
            file.attrs["format"] = "mltisys"
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["manifest"] = json.dumps(_manifest(item, _Writer(file)))
        # HDF5 ignores what follows its own end.
        content.write(seal(content, 0, content.seek(0, io.SEEK_END)))


class _Reader:
    """Reads each array once, after checking its declared size."""

    def __init__(self, decoder: Decoder, root: Node, file_size: int) -> None:
        self.decoder, self.root, self.file_size, self.total = decoder, root, file_size, 0
        self.read: dict[str, Array] = {}

    def _values(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        stored, what = self.decoder.member(self.root, name), f"its variable {name!r}"
        require_fit(stored.shape, f"V{max(8, stored.itemsize)}", what)
        self.total += math.prod(stored.shape)
        if self.total > self.file_size:
            require_fit((self.total,), float, "unpacking all its variables")
        if stored.shape != shape + (2,) * (dtype.kind == "c"):
            raise FileProblem(f"{what} has shape {stored.shape}, not {shape}")
        expected = np.dtype({"U": "O", "b": "i1", "c": "f8"}.get(dtype.kind, dtype))
        if (stored.kind, stored.itemsize) != (expected.kind, expected.itemsize):
            raise FileProblem(f"{what} does not hold entries of the type {dtype.name}")
        values = self.decoder.values(stored)
        if dtype.kind == "c":
            return np.ascontiguousarray(values, float).view(complex)[..., 0]
        if dtype.kind == "U":
            require_fit((values.size, max(map(len, values.flat), default=0)), "U1", what)
        return values.astype(dtype, copy=False)

    def __call__(self, entry: dict[str, Any]) -> Array:
        if not _DTYPES.fullmatch(entry["dtype"]):
            raise FileProblem(f"it is damaged: an array has the unknown type {entry['dtype']!r}")
        shape, dtype = tuple(entry["shape"]), np.dtype(entry["dtype"])
        if "variable" not in entry:
            if 0 not in shape:
                raise FileProblem("an array has no variable")
            return np.zeros(shape, dtype)
        if (name := entry["variable"]) not in self.read:
            self.read[name] = self._values(name, shape, dtype)
        return self.read[name]


def _restore_system(manifest: dict[str, Any], fetch: _Reader) -> MLTISystem:
    A, B, C, D = (restore(manifest[name], fetch) for name in "ABCD")
    x, u, y = (restore_modes(manifest[f"{role}s"], role, fetch).labels() for role in ROLES)
    sys = MLTISystem(
        A, B, C, D, manifest["dt"], states=x, inputs=u, outputs=y, name=manifest["name"]
    )
    parts = tuple((p["name"], restore_modes(p["modes"], "state", fetch)) for p in manifest["parts"])
    if sum(modes.size for _, modes in parts) != sys.nstates:
        raise FileProblem("the parts of its state do not add up to the whole")
    return assembled(sys._data, sys.dt, sys.name, parts)


def load(path: PathLike) -> Any:
    """Read the system or tensor that `save` wrote. No code in the file is ever run.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign, or of a newer format version.
    TooLargeError
        If it declares arrays above the size limit.

    See Also
    --------
    save, load_mat

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "plant.nc")
    ...     mlti.save(mlti.ss(0.5, 1, 1, dt=0.1, name="plant"), path)
    ...     plant = mlti.load(path)
    >>> plant.name, plant.dt
    ('plant', 0.1)
    """
    kind = "a file from mlti.save (load_mat reads MATLAB files)"
    with reading(path, kind) as source, source.open("rb") as file, ExitStack() as stack:
        end = max(0, file.seek(0, io.SEEK_END) - SEAL_SIZE)
        sealed = is_sealed(file, end, 0, end)
        # HDF5 runs in this process only on bytes that are known to be as they were written.
        decoder = stack.enter_context(
            closing(Decoder(file)) if sealed else isolated(source, "h5py")
        )
        root = decoder.root()
        if root.attributes.get("format") != "mltisys":
            raise FileProblem("it was not written by mlti.save; load_mat reads MATLAB files")
        if (version := root.attributes["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise FileProblem(
                f"it has format version {version}, and this mltisys reads up to {FORMAT_VERSION}; "
                "a file from a newer release needs an upgrade of mltisys"
            )
        if version > 1 and not sealed:
            raise FileProblem(
                "it is truncated, or another program has rewritten it: the digest at its end is "
                "missing. Restore it from a copy, or save the model again"
            )
        manifest, fetch = json.loads(root.attributes["manifest"]), _Reader(decoder, root, end)
        if manifest["kind"] == "tensor":
            return restore(manifest["tensor"], fetch)
        return _restore_system(manifest, fetch)
