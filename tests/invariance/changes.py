"""Ways to write the same plant differently, and the maps back to its own units and order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import linalg, sparse

import mltisys as mlti
from tests.invariance.plants import times


def _with_mass(part):
    E = reduce(np.kron, part.masses[::-1])
    A = np.where(E != 0, E @ part.matrix, 0)
    return mlti.ss(sparse.csr_array(A), 0, 0, E=sparse.csr_array(E), states=part.shape).A


def _natural(part):
    if part.masses:
        return _with_mass(part)
    return mlti.cp(part.terms) if len(part.shape) > 1 else mlti.paired(part.matrix)


def _sparse(part):
    return mlti.fold(sparse.csr_array(part.matrix), part.shape, part.shape)


def _dense(part):
    return mlti.fold(part.matrix, part.shape, part.shape)


def _cpd(part):
    """Every term is cut in two, so that none acts on one mode only."""
    even = np.arange(part.shape[1])[:, None] % 2 == 0
    return mlti.cp([(X, Y * rows, *rest) for X, Y, *rest in part.terms for rows in (even, ~even)])


def _plus_diagonal(part):
    ramp = np.median(np.abs(part.matrix.diagonal())) * np.linspace(-0.5, -0.1, part.shape[0])
    field = np.multiply.outer(ramp, np.ones(part.shape[1:]))
    return mlti.cp([*part.terms, (-np.diag(ramp), *map(np.eye, part.shape[1:]))]) + mlti.diag(field)


def _plus_terms(part):
    """Three terms of low rank in two forms, which cancel: none may be overlooked."""
    bumps = [[np.cos(k + np.linspace(0, 2, m)) / np.sqrt(m) for m in part.shape] for k in (0, 1)]
    first, second = (mlti.from_columns([mlti.separable(*vectors)]) for vectors in bumps)
    plain, rate = (
        mlti.fold(first.unfold(), part.shape, (1,)),
        np.abs(part.matrix.diagonal() - 1).min(),
    )
    terms = plain @ plain.H + second @ second.H - (first @ first.H + second @ second.H)
    return _natural(part) + min(rate, np.abs(part.matrix.diagonal()).min()) / 10 * terms


@dataclass(frozen=True)
class Change:
    #: The factors on the states of the parts, in turn.
    states: tuple = (1.0,)
    #: The ratio of the last state's factor to the first's, along the last mode of each part.
    grading: float = 1.0
    #: The factor on all rates.
    rate: float = 1.0
    #: The factor on the input. The output gets its inverse, and inner signals get both in turn.
    signals: float = 1.0
    reordered: bool = False
    dual: bool = False
    #: How the field's A is stored.
    form: Callable = _natural
    #: Whether the whole connection is one sparse matrix.
    flattened: bool = False

    @property
    def keeps_form(self):
        return self.form in (_natural, _plus_terms) and not self.flattened


CHANGES = {
    "none": Change(),
    "states-up": Change(states=(1e8, 1.0, 1e4)),
    "states-down": Change(states=(1e-8, 1.0, 1e-4)),
    "states-apart": Change(states=(1e-4, 1e4, 1e-8)),
    "states-graded": Change(grading=1e8),
    "time-fast": Change(rate=1e9),
    "time-slow": Change(rate=1e-9),
    "signals-up": Change(signals=1e9),
    "signals-down": Change(signals=1e-9),
    "reordered": Change(reordered=True),
    "dual": Change(dual=True),
    "sparse-field": Change(form=_sparse),
    "sparse-whole": Change(flattened=True),
    "cpd": Change(form=_cpd),
    "plus-diagonal": Change(form=_plus_diagonal),
    "plus-terms": Change(form=_plus_terms),
    "dense": Change(form=_dense),
}


def _rescaled(part, factor, grading, rate, before, after):
    """The part in new units, and the factor on each of its states."""
    last = np.geomspace(1, grading, part.shape[-1])
    scale = factor * np.repeat(last, part.size // len(last))
    terms = [(*term[:-1], term[-1] * (last[:, None] / last)) for term in part.terms]
    B, C = part.B * scale[:, None] * (rate / before), part.C / scale * after
    if part.masses:
        part = replace(part, masses=(*part.masses[:-1], part.masses[-1] * (last[:, None] / last)))
    return replace(part, terms=times(terms, rate), B=B, C=C, D=part.D * (after / before)), scale


def _wired_backwards(systems, back):
    """The chain, with feedback gain `back`, but with the states of its parts in reverse order."""
    systems = systems[::-1]
    first, last = systems[-1], systems[0]
    links = linalg.block_diag(
        np.zeros((0, last.noutputs)),
        *(np.eye(sys.ninputs) for sys in systems[:-1]),
        np.zeros((first.ninputs, 0)),
    )
    if back:
        links[-1, 0] = -back
    wired = mlti.feedback(mlti.append(*systems), links, sign=1)
    into = np.eye(len(links))[:, -first.ninputs :]
    return mlti.series(into, wired, np.eye(links.shape[1])[: last.noutputs])


class Changed:
    """A plant after a change: the system `sys`, and how its numbers relate to the original's.

    Attributes
    ----------
    x, u, y
        The factors on the state (entry by entry, in the order of `sys`), the input and the output.
        For a dual they are those of the system that it is the transpose of.
    rate
        The factor on rates: times are divided by it.
    measure
        The factor on an integral over time, which is a plain sum in discrete time.
    """

    def __init__(self, plant, change):
        count, self.dual = len(plant.parts), change.dual
        links = [change.signals ** (-1) ** k for k in range(count)] + [1 / change.signals]
        self.u, self.y, self.rate = links[0], links[-1], change.rate
        self.measure = 1.0 if plant.dt else 1 / change.rate
        systems, scales, dt = [], [], plant.dt / change.rate
        for k, part in enumerate(plant.parts):
            factor = change.states[k % len(change.states)]
            part, scale = _rescaled(
                part, factor, change.grading, 1 / self.measure, *links[k : k + 2]
            )
            A = change.form(part) if part.name == "field" else _natural(part)
            systems.append(mlti.ss(A, part.B, part.C, part.D, dt, name=part.name))
            scales.append(scale)
        back = self.u / self.y if plant.closed else 0
        if change.reordered:
            sys = _wired_backwards(systems, back)
        else:
            sys = reduce(mlti.series, systems)
            sys = mlti.feedback(sys, back) if back else sys
        if change.flattened:
            A = sparse.csr_array(sys.A.unfold())
            sys = mlti.ss(A, sys.B.unfold(), sys.C.unfold(), sys.D.unfold(), dt)
        self.sys = mlti.ss(sys.A.T, sys.C.T, sys.B.T, sys.D.T, dt) if change.dual else sys
        turn = -1 if change.reordered else 1
        self.x, self.parts, start = np.concatenate(scales[::turn]), {}, 0
        for part in plant.parts[::turn]:
            self.parts[part.name] = slice(start, start + part.size)
            start += part.size

    def pattern(self, phase):
        """A smooth vector over the state in the original units, whatever the order of the parts."""
        sizes = (span.stop - span.start for span in self.parts.values())
        return np.concatenate([1 + np.sin(phase + np.linspace(0, 5, size)) / 2 for size in sizes])

    def by_part(self, label, values):
        """`values`, with the state as the first axis, cut into the parts."""
        return {f"{label} of {name}": values[span] for name, span in self.parts.items()}

    def blocks(self, label, matrix):
        """The diagonal blocks of a matrix over the state."""
        return {f"{label} of {name}": matrix[span, span] for name, span in self.parts.items()}

    def transfer(self, values):
        """Values of (outputs, inputs, ...) in the original units."""
        values = np.asarray(values) * (self.u / self.y)
        return values.swapaxes(0, 1) if self.dual else values
