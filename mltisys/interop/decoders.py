"""The calls into HDF5 and mat-io, whose results are plain data that can cross a pipe.

A child process imports this module without the rest of the package, so it must stay light.
"""

import itertools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mltisys._caching import cached_property
from mltisys.interop.files import FileProblem

#: The way from a variable to what it holds: field names, and positions that count from 1.
Steps = tuple[str | int, ...]

_ATTRIBUTES = (
    *("format", "format_version", "manifest"),
    *("MATLAB_class", "MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"),
)


class Node(NamedTuple):
    """An HDF5 group or dataset. `kind` is NumPy's letter, ``"group"`` or ``"references"``."""

    handle: int
    kind: str
    shape: tuple[int, ...]
    itemsize: int
    attributes: dict[str, Any]


def _member(group: Any, name: str) -> Any:
    import h5py

    if "/" not in name and isinstance(group.get(name, getlink=True), h5py.HardLink):
        return _local(group[name])
    raise FileProblem(f"its variable {name!r} is missing or is stored outside the file")


def _local(item: Any) -> Any:
    if hasattr(item, "dtype") and (item.external or item.is_virtual):
        raise FileProblem(f"its variable {item.name!r} is stored outside the file")
    return item


def _require_whole(dataset: Any) -> None:
    """HDF5 gives zeros for data that its index has lost, and skips checksums where it says so."""
    if not dataset.size:
        return
    if dataset.chunks is None:
        whole = dataset.id.get_storage_size() > 0
    else:
        corners = itertools.product(*map(range, itertools.repeat(0), dataset.shape, dataset.chunks))
        try:
            whole = not any(dataset.id.read_direct_chunk(corner)[0] for corner in corners)
        except (OSError, RuntimeError):
            whole = False
    if not whole:
        raise FileProblem(f"it is damaged: a part of its variable {dataset.name[1:]!r} is missing")


def _plain(value: Any, depth: int = 4) -> Any:
    """What mat-io decoded, with dicts for objects and structs and lists for text."""
    if not depth:
        return None
    if isinstance(properties := getattr(value, "properties", None), dict):
        return {k: _plain(v, depth - 1) for k, v in properties.items() if k != "UserData"}
    if not isinstance(value, np.ndarray):
        return value if hasattr(value, "tocsc") else None
    value = np.asarray(value)
    if value.dtype.kind in "UT":
        return [item if isinstance(item, str) else "" for item in value.ravel("F").tolist()]
    if value.dtype.names:
        one = value.size == 1
        return {n: _plain(value.flat[0][n], depth - 1) for n in value.dtype.names} if one else None
    if value.dtype.kind != "O":
        return value
    cells = np.empty(value.shape, object)
    for index in np.ndindex(value.shape):
        cells[index] = _plain(value[index], depth - 1)
    return cells


class Decoder:
    """One open file. Before each step, `allow` is told how many bytes that step may handle."""

    def __init__(self, file: Any, allow: Callable[[int], None] = lambda size: None) -> None:
        self.file, self.allow = file, allow
        self.items: list[Any] = []

    @cached_property
    def hdf5(self) -> Any:
        import h5py

        return h5py.File(self.file, "r")

    def close(self) -> None:
        if "hdf5" in vars(self):
            self.hdf5.close()

    def _node(self, item: Any) -> Node:
        import h5py

        self.allow(0)
        attributes = {}
        for name in filter(item.attrs.__contains__, _ATTRIBUTES):
            stored = np.asarray(item.attrs[name])
            value = stored.item() if stored.size == 1 else None
            attributes[name] = value.decode() if isinstance(value, bytes) else value
        self.items.append(item)
        if isinstance(item, h5py.Group):
            return Node(len(self.items) - 1, "group", (len(item),), 0, attributes)
        kind = "references" if h5py.check_ref_dtype(item.dtype) else item.dtype.kind
        shape = getattr(item, "shape", None) or ()
        return Node(len(self.items) - 1, kind, shape, item.dtype.itemsize, attributes)

    def root(self) -> Node:
        return self._node(self.hdf5)

    def member(self, group: Node, name: str) -> Node:
        return self._node(_member(self.items[group.handle], name))

    def members(self, group: Node) -> dict[str, Node]:
        self.allow(100 * group.shape[0])
        names = [name for name in self.items[group.handle] if not name.startswith("#")]
        return {name: self.member(group, name) for name in names}

    def targets(self, references: Node) -> list[Node]:
        return [self._node(_local(self.hdf5[link])) for link in self.values(references).flat]

    def values(self, node: Node) -> Any:
        """The content of a dataset, whose size the caller has checked."""
        dataset = self.items[node.handle]
        self.allow(math.prod(node.shape) * node.itemsize)
        _require_whole(dataset)
        return dataset.asstr()[...] if node.kind == "O" else dataset[...]

    def unpacked_size(self) -> int:
        """The bytes in an HDF5 file. All must be its own, since mat-io follows any link."""
        groups, seen, size = [self.hdf5], set(), os.fstat(self.file.fileno()).st_size
        while groups:
            self.allow(100 * len(group := groups.pop()))
            for name in list(group):
                self.allow(0)
                if hasattr(item := _member(group, name), "shape"):
                    # Deflate packs no better than about a thousand to one.
                    self.allow(unpacked := min(item.nbytes, 1100 * item.id.get_storage_size()))
                    _require_whole(item)
                    size += unpacked
                elif hasattr(item, "keys") and item.id not in seen:
                    seen.add(item.id)
                    groups.append(item)
        return size

    def properties(self, steps: Steps, size: int) -> Any:
        """The properties of a MATLAB object, in a file that unpacks to `size` bytes."""
        from matio import load_from_mat

        self.allow(size)
        value: Any = load_from_mat(self.file.name, variable_names=[steps[0]])[steps[0]]
        for step in steps[1:]:
            if isinstance(step, str):
                value = value.flat[0][step]
            else:
                entries = value.ravel("F")
                value = entries[step - 1 : step] if value.dtype.names else entries[step - 1]
        return _plain(value)
