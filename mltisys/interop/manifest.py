"""Tensors and labels as a JSON description plus named arrays, and back.

The names in this file are the stored format. They must not follow a renaming of the classes.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array, as_array, as_scalar, as_shape
from mltisys.equations.linear.on_demand import LyapunovSolution
from mltisys.interop.files import FileProblem, sparse_matrix
from mltisys.projection.exponential import Exponential
from mltisys.systems.modes import Modes, declared_modes
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored
from mltisys.tensors.forms.block_diagonal import BlockDiagonal
from mltisys.tensors.forms.cpd import CPD
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron import Kron
from mltisys.tensors.forms.kron_sum import KronSum, LongKronSum
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.modal import Modal
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.quotients import Moebius, Pencil
from mltisys.tensors.forms.realified import Realified
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import Sum
from mltisys.tensors.forms.tucker import Tucker

#: Each form's class, and the stored names of its fields after the two shapes.
_FORMS: dict[str, tuple[type, tuple[str, ...]]] = {
    "dense": (Dense, ("matrix",)),
    "sparse": (Sparse, ("csr",)),
    "identity": (Identity, ("multiple",)),
    "low_rank": (LowRank, ("left", "core", "right")),
    "cpd": (CPD, ("terms",)),
    "kron_sum": (KronSum, ("factors",)),
    "modal": (Modal, ("bases", "values", "real")),
    "sum": (Sum, ("parts",)),
    "product": (Product, ("left", "right")),
    "kron": (Kron, ("outer", "inner")),
    "block_diagonal": (BlockDiagonal, ("blocks",)),
    "tucker": (Tucker, ("row_bases", "left", "core", "col_bases", "right")),
    "long_kron_sum": (LongKronSum, ("factors",)),
    "moebius": (Moebius, ("base", "coefficients")),
    "pencil": (Pencil, ("stiffness", "mass", "mass_first")),
    "realified": (Realified, ("base",)),
    "exponential": (Exponential, ("exponent", "order", "factor")),
    "lyapunov": (LyapunovSolution, ("dynamics", "weight", "discrete", "hermitian")),
}

Store = Callable[[str, Array], dict[str, Any]]
Fetch = Callable[[dict[str, Any]], Array]


def describe(value: Any, name: str, store: Store) -> Any:
    """The JSON description of a tensor or of one of its fields; arrays go to `store`."""
    if isinstance(value, PairedTensor):
        form = next(form for form, (kind, _) in _FORMS.items() if type(value) is kind)
        entry = {"form": form, "row_shape": value.row_shape, "col_shape": value.col_shape}
        for key, field in zip(_FORMS[form][1], fields(value)[2:]):
            own = name if key in ("matrix", "csr") else f"{name}_{key}"
            entry[key] = describe(getattr(value, field.name), own, store)
        return entry
    if isinstance(value, tuple):
        return [describe(item, f"{name}_{k}", store) for k, item in enumerate(value)]
    if sparse.issparse(value):
        return {
            key: store(f"{name}_{key}", getattr(value, key))
            for key in ("data", "indices", "indptr")
        }
    if isinstance(value, np.ndarray):
        return store(name, value)
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    return value


def _total(sizes: list[tuple[int, ...]], combine: Callable[..., int]) -> tuple[int, ...]:
    return tuple(combine(side) for side in zip(*sizes, strict=True))


def _implied_sizes(form: str, parts: list[Any]) -> list[tuple[int, ...]]:
    """The sizes of the unfolding that a form's fields imply; all must be the declared one."""
    first = parts[0]
    match form:
        case "dense" | "sparse":
            return [first.shape]
        case "low_rank":
            left, core, right = parts
            return [(len(left), len(right))] * (
                left.shape[1:] + right.shape[1:] == core.shape and core.ndim == 2
            )
        case "cpd":
            alike = len({tuple(factor.shape for factor in term) for term in first}) == 1
            return [_total([factor.shape for factor in first[0]], math.prod)] * alike
        case "modal":
            count = math.prod(len(axis) for axis in first if isinstance(axis, np.ndarray))
            sides = _total([getattr(axis, "shape", axis) for axis in first], math.prod)
            square = all(a.shape == (len(a),) * 2 for a in first if isinstance(a, np.ndarray))
            blocks = parts[1].shape
            return [sides, tuple(count * n for n in blocks[1:])] * (square and blocks[0] == count)
        case "kron_sum":
            sizes = [_total([factor.shape for factor in first], math.prod)]
            return sizes * all(factor.shape == (len(factor),) * 2 for factor in first)
        case "tucker":
            left, right = Factored(*parts[:2]), Factored(*parts[3:])
            fit = (
                left.core.shape[1:] + right.core.shape[1:] == parts[2].shape and parts[2].ndim == 2
            )
            fit &= all(math.prod(s.ranks) == len(s.core) for s in (left, right) if s.bases)
            return [(left.length, right.length)] * fit
        case "long_kron_sum":
            fit = all(type(f) is Sparse and f._size[0] == f._size[1] for f in first)
            return [_total([factor._size for factor in first], math.prod)] * fit
        case "moebius":
            return [first._size, first._size[::-1]] * (len(parts[1]) == 4 and parts[1][2] != 0)
        case "exponential":
            return [first._size, first._size[::-1]] * (parts[1] in (0, 1, 2))
        case "lyapunov" | "pencil":
            return [first._size, first._size[::-1], parts[1]._size]
        case "realified":
            return [tuple(2 * side for side in first._size)]
        case "sum":
            return [part._size for part in first]
        case "product":
            return [(first._size[0], parts[1]._size[1])] * (first._size[1] == parts[1]._size[0])
        case "kron":
            return [_total([part._size for part in parts], math.prod)]
    return [_total([block._size for block in first], sum)]


def restore(entry: dict[str, Any], fetch: Fetch) -> PairedTensor:
    """Build a tensor from its description, checking that its pieces fit together."""
    kind, keys = _FORMS[entry["form"]]
    rows, cols = (
        as_shape(entry["row_shape"], "row_shape"),
        as_shape(entry["col_shape"], "col_shape"),
    )
    size = (math.prod(rows), math.prod(cols))

    def field(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(field, value))
        if not isinstance(value, dict):
            return value if isinstance(value, bool) else as_scalar(value, "a stored number")
        if "form" in value:
            return restore(value, fetch)
        if "imag" in value:
            return as_scalar(complex(value["real"], value["imag"]), "a stored number")
        if "indptr" in value:
            data = as_array(fetch(value["data"]), "a stored array")
            indices, starts = fetch(value["indices"]), fetch(value["indptr"])
            return sparse_matrix(data, indices, starts, size, "rows")
        array = fetch(value)
        if array.dtype not in (float, complex) or not np.isfinite(array).all():
            raise FileProblem(
                f"its variable {value.get('variable')!r} does not hold finite numbers"
            )
        return array

    parts = [field(entry[key]) for key in keys]
    if kind is Modal:
        parts[0] = tuple(tuple(map(int, a)) if isinstance(a, tuple) else a for a in parts[0])
        # Version 1 has one number in place of each block.
        parts[1] = parts[1][:, None, None] if parts[1].ndim == 1 else parts[1]
    implied = [size[::-1]] if kind is Identity else _implied_sizes(entry["form"], parts)
    if set(implied) != {size}:
        raise FileProblem(
            f"the arrays of a {entry['form']} tensor do not fit its shape {rows} <- {cols}"
        )
    return kind(rows, cols, *parts)


def describe_modes(modes: Modes, store: Callable[[str, Array], Any]) -> list[dict[str, Any]]:
    """The JSON description of labelled modes; coordinates go to `store`."""
    return [
        {"name": name, "size": size, "coords": None if coords is None else store(name, coords)}
        for name, size, coords in zip(modes.names, modes.shape, modes.coords)
    ]


def restore_modes(entries: list[dict[str, Any]], role: str, fetch: Callable[[Any], Any]) -> Modes:
    """Build modes from their description."""
    spec = {e["name"]: e["size"] if e["coords"] is None else fetch(e["coords"]) for e in entries}
    modes = declared_modes(spec, role)
    if modes is None or modes.shape != tuple(entry["size"] for entry in entries):
        raise FileProblem(f"the labels of its {role}s do not fit their sizes")
    return modes
