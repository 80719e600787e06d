"""Generalized plants: the linear fractional connection, and the plant of mixed sensitivity."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from mltisys._checks import as_count, is_scalar, read_only
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.connections.derivatives import on_channels
from mltisys.systems.connections.interconnect import (
    SystemOrGain,
    append,
    as_system,
    common_timebase,
    feedback,
    require_match,
    series,
)
from mltisys.systems.connections.selection import channels, links
from mltisys.systems.improper import apart, with_polynomial
from mltisys.systems.modes import Modes, joined
from mltisys.systems.operands import as_factor, require_system
from mltisys.systems.realization import is_blank
from mltisys.systems.system import MLTISystem, SystemLike, derived
from mltisys.tensors.constructors import eye
from mltisys.tensors.forms.block_diagonal import side_by_side, stacked
from mltisys.tensors.forms.low_rank import zeros


def cut(modes: Modes, start: int, stop: int, role: str) -> Modes:
    """The modes of a run of entries, which keeps its labels if it is a block of the last mode."""
    if stop - start == modes.size:
        return modes
    block = modes.size // modes.shape[-1]
    if start == stop or start % block or stop % block:
        return Modes.default(role, (stop - start,))
    last, count = modes.coords[-1], (stop - start) // block
    if count == 1 and len(modes.shape) > 1:
        return Modes(modes.names[:-1], modes.shape[:-1], modes.coords[:-1])
    coords = None if last is None else last[start // block : stop // block]
    return Modes(modes.names, (*modes.shape[:-1], count), (*modes.coords[:-1], coords))


def in_role(modes: Modes, role: str) -> Modes:
    """The same modes at the other end of a connection, where default names say the opposite."""
    names = (re.sub(r"^(in|out)put(?=_\d+$)", role, name) for name in modes.names)
    return replace(modes, names=tuple(names))


def _flat(sys: MLTISystem) -> MLTISystem:
    sizes = {"input": sys.ninputs, "output": sys.noutputs}
    ends: dict[str, Any] = {f"{role}s": Modes.default(role, (n,)) for role, n in sizes.items()}
    proper, polynomial = apart(sys)
    return with_polynomial(derived(proper, **ends), polynomial)


def lft(P: SystemOrGain, K: SystemOrGain, nu: int = -1, ny: int = -1) -> MLTISystem:
    """Feed the last `ny` outputs of `P` to `K`, and its first `nu` outputs to the last inputs.

    This is the lower linear fractional transformation, with positive feedback. If `K` has further
    inputs and outputs, they follow those that are left of `P`: the star product. Entries count in
    the order of the unfolding, and by default as many as possible are connected.

    See Also
    --------
    feedback, augw

    Examples
    --------
    >>> P = mlti.augw(mlti.ss(-1, 1, 1), w1=1)
    >>> mlti.lft(P, 3)(0).unfold()
    array([[0.25]])
    """
    common_timebase([P, K])
    upper, lower = as_system(P, "P"), as_system(K, "K")
    counts = []
    for name, value, most in (
        ("nu", nu, min(upper.ninputs, lower.noutputs)),
        ("ny", ny, min(upper.noutputs, lower.ninputs)),
    ):
        counts.append(most if is_scalar(value) and value == -1 else as_count(value, name))
        if counts[-1] > most:
            raise ShapeError(f"{name} must be at most {most}, which both P and K have; got {value}")
    (nu, ny), (p, m) = counts, (upper.noutputs, upper.ninputs)
    (u, y), (v, w) = upper._data[-2:], lower._data[-2:]
    for ours, theirs, what in (
        (cut(y, p - ny, p, "output"), cut(v, 0, ny, "input"), "measurements of P and inputs of K"),
        (cut(u, m - nu, m, "input"), cut(w, 0, nu, "output"), "controls of P and outputs of K"),
    ):
        if len(ours.shape) == len(theirs.shape):
            require_match(ours, theirs, f"the {what}")
    both = append(_flat(upper), _flat(lower))
    require_fit((both.ninputs + both.noutputs,), int, "listing the channels of P and K")
    sources = np.r_[p : p + nu, p - ny : p]
    wires = links(np.arange(m - nu, m + ny), sources, (both.ninputs, both.noutputs))
    rows, cols = np.r_[: p - ny, p + nu : both.noutputs], np.r_[: m - nu, m + ny : both.ninputs]
    return derived(
        channels(feedback(both, wires, sign=1), rows, cols),
        dt=common_timebase([P, K]),
        inputs=joined([cut(u, 0, m - nu, "input"), cut(v, ny, v.size, "input")], "input"),
        outputs=joined([cut(y, 0, p - ny, "output"), cut(w, nu, w.size, "output")], "output"),
    )


def _weight(value: Any, name: str, signal: Modes) -> MLTISystem:
    """A weight as a system on `signal`; one of a single channel serves every entry."""
    if is_blank(value) or not (weight := as_system(value, name, u=signal)).noutputs:
        raise ShapeError(f"{name} is empty; to do without this weight, give None")
    if (weight.ninputs, weight.noutputs) != (1, 1):
        require_match(signal, weight._data.inputs, f"the inputs of {name} and what it weights")
        return weight
    require_fit((signal.size * max(weight.nstates, 1),) * 2, weight.dtype, f"the copies of {name}")
    A, B, C, D = (np.kron(t._unfolded(), np.eye(signal.size)) for t in weight._data[:4])
    return derived(MLTISystem(A, B, C, D, weight.dt, name=name), inputs=signal, outputs=signal)


def _listed(blocks: Mapping[str, Modes], role: str) -> Modes:
    """Signals one after another: along a new mode if they are alike, else entry by entry."""
    first, *others = blocks.values()
    if len(first.shape) > 1 and all(
        other.shape == first.shape
        and in_role(other, role).names == in_role(first, role).names
        and all(first.agrees(mode, other, mode) for mode in range(len(first.shape)))
        for other in others
    ):
        names, coords = (*in_role(first, role).names, f"{role}_{len(first.shape)}"), list(blocks)
        return Modes(
            names, (*first.shape, len(blocks)), (*first.coords, read_only(np.array(coords)))
        )
    entries = []
    for name, modes in blocks.items():
        axes = [range(n) if c is None else c for n, c in zip(modes.shape, modes.coords)]
        entries += [f"{name}[{', '.join(map(str, at[::-1]))}]" for at in product(*axes[::-1])]
    return Modes((f"{role}_0",), (len(entries),), (read_only(np.array(entries)),))


def augw(
    g: SystemLike,
    w1: SystemOrGain | None = None,
    w2: SystemOrGain | None = None,
    w3: SystemOrGain | None = None,
) -> MLTISystem:
    """Build the generalized plant for mixed sensitivity.

    Its inputs are the reference r and the control u. Its outputs are ``z1 = w1 e``, ``z2 = w2 u``
    and ``z3 = w3 y`` for the weights that are given, and the error ``e = r - y``. Tensor signals of
    one kind are stacked along a new last mode; others are listed under labels like ``"u[left]"``.

    Parameters
    ----------
    g : MLTISystem
    w1, w2, w3 : MLTISystem, PairedTensor or scalar, optional
        The weights of S, K S and T. A number or a SISO system serves every channel. `w3` may be
        improper if ``w3 * g`` is not.

    See Also
    --------
    mixsyn, hinfsyn, lft

    Examples
    --------
    >>> P = mlti.augw(mlti.ss(-1, 1, 1), w1=mlti.ss(-0.01, 1, 1), w2=0.1)
    >>> P.nstates, P.input_shape, P.output_shape
    (2, (2,), (3,))
    """
    dt, g = common_timebase([g, w1, w2, w3]), require_system(g, "g")
    size, remedy = (g.noutputs + g.ninputs,) * 2, "Fewer inputs and outputs would fit."
    require_fit(size, float, "the weighted plant's feedthrough", remedy)
    (u, y), (p, m), plant = g._data[-2:], g.D._size, _flat(g)
    C, D = plant.C, side_by_side([zeros((p,), (p,)), plant.D])
    error = -C, side_by_side([eye(p), -plant.D])
    control = zeros((m,), (g.nstates,)), side_by_side([zeros((m,), (p,)), eye(m)])
    given = {"1": (w1, y, error), "2": (w2, u, control), "3": (w3, y, (C, D))}
    given = {k: entry for k, entry in given.items() if entry[0] is not None}
    if not given:
        raise ValueError("at least one of w1, w2 and w3 must be given")
    # Only the output of the plant rolls off, so only its weight can have derivatives.
    proper, polynomial = apart(as_factor(w3))
    weights = {
        f"z{k}": _weight(proper if k == "3" else w, f"w{k}", signal)
        for k, (w, signal, _) in given.items()
    }
    outputs = {name: weight._data.outputs for name, weight in weights.items()} | {"e": y}
    if polynomial:
        weights["z3"] = with_polynomial(weights["z3"], on_channels(polynomial, weights["z3"]))
    C, D = map(stacked, zip(*(entry[2] for entry in given.values()), error))
    core = derived(
        plant,
        B=side_by_side([zeros((g.nstates,), (p,)), plant.B]),
        C=C,
        D=D,
        inputs=Modes.default("input", (p + m,)),
        outputs=Modes.default("output", C._size[:1]),
    )
    weighted = series(core, _flat(append(*map(_flat, weights.values()), eye(p))))
    weighted = require_system(weighted, "w3 * g")
    inputs = _listed({"r": y, "u": u}, "input")
    return derived(weighted, dt=dt, inputs=inputs, outputs=_listed(outputs, "output"))
