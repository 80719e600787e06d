"""`save` and `load`."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.interop.files import FileProblem, PathLike, member, reading, replacing, text
from mltisys.interop.manifest import describe, describe_modes, restore, restore_modes
from mltisys.systems.modes import ROLES
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.base import PairedTensor

#: Version 2 only adds storage forms, so version 1 needs no migration.
FORMAT_VERSION = 2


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
            dims = [
                f"{name}_{axis}" for axis in ("block", "row", "col")[array.ndim < 3 :][: array.ndim]
            ]
            self.written[id(array)] = array, self._write(name, array, dims)
        return self.written[id(array)][1]

    def coordinates(self, mode: str, coords: Array) -> dict[str, Any]:
        if id(coords) not in self.written:
            taken = {"re_im", *self.file.variables, *self.file.dimensions}
            name = mode if re.fullmatch(r"[A-Za-z]\w{0,99}", mode, re.ASCII) else "mode"
            while name in taken:
                name += "_"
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

    Structure, labels, `dt`, name and the parts of a joint state are kept exactly. If the write
    fails, a file that was at `path` stays as it was.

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
    with replacing(path) as scratch, h5netcdf.File(scratch, "w") as file:
        file.attrs["format"] = "mltisys"
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["manifest"] = json.dumps(_manifest(item, _Writer(file)))


class _Reader:
    """Reads each array once, after checking its declared size."""

    def __init__(self, file: Any, file_size: int) -> None:
        self.file, self.file_size, self.total = file, file_size, 0
        self.read: dict[str, Array] = {}

    def __call__(self, entry: dict[str, Any]) -> Array:
        shape, dtype = tuple(entry["shape"]), np.dtype(entry["dtype"])
        if "variable" not in entry:
            if 0 not in shape:
                raise FileProblem("an array has no variable")
            return np.zeros(shape, dtype)
        if (name := entry["variable"]) not in self.read:
            stored = member(self.file, name)
            require_fit(stored.shape, np.result_type(stored.dtype, float), f"its variable {name!r}")
            self.total += 8 * stored.size
            if self.total > 8 * self.file_size:
                require_fit((self.total // 8,), float, "unpacking all its variables")
            if stored.shape != shape + (2,) * (dtype.kind == "c"):
                raise FileProblem(f"its variable {name!r} has shape {stored.shape}, not {shape}")
            values = stored.asstr()[...] if dtype.kind == "U" else stored[...]
            if dtype.kind == "c":
                values = np.ascontiguousarray(values, float).view(complex)[..., 0]
            self.read[name] = values.astype(dtype, copy=False)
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
    import h5py

    with (
        reading(path, "a file from mlti.save (load_mat reads MATLAB files)") as source,
        h5py.File(source) as file,
    ):
        if text(file.attrs.get("format")) != "mltisys":
            raise FileProblem("it was not written by mlti.save; load_mat reads MATLAB files")
        version = np.asarray(file.attrs["format_version"]).item()
        if version not in range(1, FORMAT_VERSION + 1):
            raise FileProblem(
                f"it has format version {version}, and this mltisys reads up to {FORMAT_VERSION}; "
                "a file from a newer release needs an upgrade of mltisys"
            )
        manifest, fetch = (
            json.loads(text(file.attrs["manifest"])),
            _Reader(file, source.stat().st_size),
        )
        if manifest["kind"] == "tensor":
            return restore(manifest["tensor"], fetch)
        return _restore_system(manifest, fetch)
