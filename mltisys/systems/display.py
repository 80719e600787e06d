"""A system as text and as HTML."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

import numpy as np

from mltisys.tensors.protocols.array_habits import PRINTED

if TYPE_CHECKING:
    from mltisys.systems.system import MLTISystem


def _summary(sys: MLTISystem) -> tuple[str, list[tuple[str, str]]]:
    clock = f"discrete time, dt={sys.dt}" if sys.dt else "continuous time"
    kind = "complex" if sys.dtype.kind == "c" else "real"
    title = f"MLTISystem '{sys.name}'" if sys.name else "MLTISystem"
    rows = [(role, str(getattr(sys._data, role))) for role in ("states", "inputs", "outputs")]
    if len(sys._parts) > 1:
        parts = zip(sys.parts, sys._parts)
        rows.append(("parts", ", ".join(f"{name} ({modes})" for name, (_, modes) in parts)))
    return f"{title}, {clock}, {kind}", [*rows, ("A", sys.A._form)]


def _matrices(sys: MLTISystem) -> list[str]:
    """The unfoldings that have entries, if all four are small."""
    tensors = dict(zip("ABCD", sys._data[:4]))
    if any(tensor.size > PRINTED for tensor in tensors.values()):
        return []
    return [
        f"{name} = {np.array2string(tensor.unfold(), prefix='A = ')}"
        for name, tensor in tensors.items()
        if tensor.size
    ]


def as_summary(sys: MLTISystem) -> str:
    """The time base, the modes and the form of A."""
    title, rows = _summary(sys)
    return "\n".join([f"<{title}", *(f"  {key:<8} {text}" for key, text in rows)]) + ">"


def as_text(sys: MLTISystem) -> str:
    """The summary, and the matrices of a small system."""
    return "\n\n".join([as_summary(sys), *_matrices(sys)])


def as_html(sys: MLTISystem) -> str:
    """The same for a notebook."""
    title, rows = _summary(sys)
    # MathJax leaves code elements alone, so a dollar sign in a label stays one.
    cell = '<td style="text-align:left"><code>{}</code></td>'
    body = "".join(f"<tr><th>{key}</th>{cell.format(html.escape(t))}</tr>" for key, t in rows)
    numbers = "".join(f"<pre>{matrix}</pre>" for matrix in _matrices(sys))
    return f"<table><caption><code>{html.escape(title)}</code></caption>{body}</table>{numbers}"
