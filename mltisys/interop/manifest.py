"""Tensors and labels as a JSON description plus named arrays, and back.

The names in this file are the stored format. They must not follow a renaming of the classes.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array, Shape, as_array, as_scalar, as_shape
from mltisys.equations.finite.choice import CostToGo
from mltisys.equations.linear.on_demand import LyapunovSolution
from mltisys.interop.files import FileProblem, sparse_matrix
from mltisys.projection.exponential import Exponential
from mltisys.systems.modes import Modes, declared_modes
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, from_tucker, plain
from mltisys.tensors.forms.block_diagonal import BlockDiagonal
from mltisys.tensors.forms.constrained import Confined, Eliminated, Inverse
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
from mltisys.tensors.frames import Frame, Joint, Plain, Train, Void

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
    "factored": (LowRank, ("row_frame", "left", "core", "col_frame", "right")),
    # Version 2 has one basis per axis in place of each frame. This form is only read.
    "tucker": (LowRank, ("row_bases", "left", "core", "col_bases", "right")),
    "long_kron_sum": (LongKronSum, ("factors",)),
    "moebius": (Moebius, ("base", "coefficients")),
    "pencil": (Pencil, ("stiffness", "mass", "mass_first")),
    "inverse": (Inverse, ("base",)),
    "eliminated": (
        Eliminated,
        ("stiffness", "mass", "multipliers", "stand_in", "scale", "mass_first"),
    ),
    "confined": (Confined, ("base", "projector", "count")),
    "realified": (Realified, ("base",)),
    "exponential": (Exponential, ("exponent", "order", "factor")),
    "lyapunov": (LyapunovSolution, ("dynamics", "weight", "discrete", "hermitian")),
    "cost_to_go": (
        CostToGo,
        ("dynamics", "inputs", "weight", "effort", "cross", "final", "span", "discrete", "factor"),
    ),
}

#: Each frame's stored name, and those of its fields.
_FRAMES: dict[type, tuple[str, tuple[str, ...]]] = {
    Plain: ("plain", ("length",)),
    Void: ("void", ("length",)),
    Train: ("train", ("bases", "links")),
    Joint: ("joint", ("parts",)),
}
Store = Callable[[str, Array], dict[str, Any]]
Fetch = Callable[[dict[str, Any]], Array]


def describe(value: Any, name: str, store: Store) -> Any:
    """The JSON description of a tensor or of one of its fields; arrays go to `store`."""
    if isinstance(value, PairedTensor):
        form = next(form for form, (kind, _) in _FORMS.items() if type(value) is kind)
        held = [getattr(value, field.name) for field in fields(value)[2:]]
        if (sides := value._sides()) is not None:
            form, held = "factored", [*sides[0], sides[1], *sides[2]]
        entry = {"form": form, "row_shape": value.row_shape, "col_shape": value.col_shape}
        for key, item in zip(_FORMS[form][1], held):
            own = name if key in ("matrix", "csr") else f"{name}_{key}"
            entry[key] = describe(item, own, store)
        return entry
    if isinstance(value, Frame):
        frame, keys = _FRAMES[type(value)]
        pieces = {key: describe(own, f"{name}_{key}", store) for key, own in zip(keys, value)}
        return {"frame": frame, **pieces}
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


def _total(sizes: list[Shape], combine: Callable[..., int] = math.prod) -> Shape:
    return tuple(combine(side) for side in zip(*sizes, strict=True))


def _is_square(*sizes: Shape) -> bool:
    return all(len(size) == 2 and size[0] == size[1] for size in sizes)


def _fits(form: str, parts: list[Any], size: Shape) -> bool:
    """Whether a form's fields fit each other, and an unfolding of this `size`."""
    stored: list[Any] = [form, *parts]
    match stored:
        case "dense" | "sparse", matrix:
            return matrix.shape == size
        case "identity", _:
            return _is_square(size)
        case "low_rank", left, core, right:
            return core.ndim == 2 and [left.shape, right.shape] == list(zip(size, core.shape))
        case "factored" | "tucker", rows, left, core, cols, right:
            cores_fit = _fits("low_rank", [left, core, right], (rows.rank, cols.rank))
            return cores_fit and (rows.length, cols.length) == size
        case "cpd", terms:
            first, *others = ([factor.shape for factor in term] for term in terms)
            return all(other == first for other in others) and _total(first) == size
        case "modal", axes, blocks, _:
            bases = [axis.shape for axis in axes if isinstance(axis, np.ndarray)]
            count = math.prod(shape[0] for shape in bases)
            whole = _total([getattr(axis, "shape", axis) for axis in axes])
            of_blocks = tuple(count * side for side in blocks.shape[1:])
            return _is_square(*bases) and len(blocks) == count and whole == of_blocks == size
        case "kron_sum", factors:
            sizes = [factor.shape for factor in factors]
            return _is_square(*sizes) and _total(sizes) == size
        case "long_kron_sum", factors:
            is_sparse = all(type(factor) is Sparse for factor in factors)
            return is_sparse and _fits("kron_sum", [[factor._matrix for factor in factors]], size)
        case "moebius", base, (_, _, c, _):
            return _is_square(size) and base._size == size and c != 0
        case "exponential", exponent, 0 | 1 | 2, _:
            return _is_square(size) and exponent._size == size
        case "lyapunov" | "pencil", first, second, *_:
            return _is_square(size) and first._size == second._size == size
        case "cost_to_go", A, B, Q, R, N, final, span, *_:
            has_states = _is_square(size) and A._size == Q._size == final._size == size
            return (
                has_states and B._size == N._size == (size[0], R._size[0]) and 0 < span < math.inf
            )
        case "inverse", Sparse() as base:
            return _is_square(size) and base._size == size
        case "eliminated", Sparse() as whole, Sparse() as mass, count, _, scale, _:
            has_room = _is_square(size, whole._size) and count in range(
                whole._size[0] - size[0] + 1
            )
            return has_room and mass._size == size and scale.shape == size[:1] and scale.all()
        case "confined", base, projector, count:
            return (
                _is_square(size) and base._size == projector._size == size and 0 <= count <= size[0]
            )
        case "realified", base:
            return _total([base._size, (2, 2)]) == size
        case "sum", terms:
            return {term._size for term in terms} == {size}
        case "product", left, right:
            return left._size[1] == right._size[0] and (left._size[0], right._size[1]) == size
        case "kron", outer, inner:
            return _total([outer._size, inner._size]) == size
        case "block_diagonal", blocks:
            return _total([block._size for block in blocks], sum) == size
    return False


def _is_train(bases: tuple[Array, ...], links: tuple[Array, ...]) -> bool:
    """Whether each link fits its basis and the link before it."""
    rank = 1
    for basis, link in zip(bases, links):
        if (basis.ndim, link.ndim) != (2, 3) or link.shape[:2] != (basis.shape[1], rank):
            return False
        rank = link.shape[2]
    return len(bases) == len(links) > 0


def _frame(entry: dict[str, Any], field: Callable[[Any], Any]) -> Frame:
    """Build a frame from its description; `field` reads what that holds."""
    match entry:
        case {"frame": "plain" | "void" as name, "length": int(length)} if length >= 0:
            return Plain(length) if name == "plain" else Void(length)
        case {"frame": "train", "bases": list(), "links": list()}:
            bases, links = field(entry["bases"]), field(entry["links"])
            if _is_train(bases, links):
                return Train(bases, links)
        case {"frame": "joint", "parts": [_, _, *_]}:
            parts = field(entry["parts"])
            if all(isinstance(part, Plain | Void | Train) for part in parts):
                return Joint(parts)
    raise FileProblem("the pieces of a frame in a factored tensor do not fit together")


def _from_bases(bases: tuple[Array, ...], core: Array) -> Factored:
    """A side of version 2's Tucker tensor."""
    if bases and math.prod(basis.shape[1] for basis in bases) != len(core):
        raise FileProblem("the arrays of a tucker tensor do not fit its shape")
    return from_tucker(bases, core) if bases else plain(core)


def restore(entry: dict[str, Any], fetch: Fetch) -> PairedTensor:
    """Build a tensor from its description, checking that its pieces fit together."""
    kind, keys = _FORMS[entry["form"]]
    rows, cols = (as_shape(entry[key], key) for key in ("row_shape", "col_shape"))
    size = (math.prod(rows), math.prod(cols))

    def field(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(field, value))
        if not isinstance(value, dict):
            return value if isinstance(value, bool) else as_scalar(value, "a stored number")
        if "form" in value:
            return restore(value, fetch)
        if "frame" in value:
            return _frame(value, field)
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
    if entry["form"] == "tucker":
        parts = [*_from_bases(*parts[:2]), parts[2], *_from_bases(*parts[3:])]
    if not _fits(entry["form"], parts, size):
        raise FileProblem(
            f"the arrays of a {entry['form']} tensor do not fit its shape {rows} <- {cols}"
        )
    if entry["form"] in ("factored", "tucker"):
        row_frame, left, core, col_frame, right = parts
        parts = [left, core, right, (row_frame, col_frame)]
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
