"""The catalogue: fields, alone or connected to an actuator, a sensor or a PI controller."""

import math
import os
from dataclasses import dataclass, replace
from functools import cache, partial, reduce

import numpy as np
from scipy import linalg

import mltisys as mlti
from tests import models
from tests.meshes import line_elements
from tests.models import spot

#: The sampling period. The slowest poles of all fields are of order 1.
PERIOD = 0.02
#: With this variable set the fields have just over 1,000 states, so they are large as they stand.
FINE = bool(os.environ.get("MLTISYS_FINE"))


@dataclass(frozen=True)
class Part:
    """One system of a chain. A is a sum of `terms`, each with one matrix per mode."""

    name: str
    terms: tuple
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    #: One factor per mode of a mass matrix E, if A is to be entered as ``E^-1 (E A)``.
    masses: tuple = ()

    @property
    def shape(self):
        return tuple(len(factor) for factor in self.terms[0])

    @property
    def size(self):
        return math.prod(self.shape)

    @property
    def matrix(self):
        return sum(reduce(np.kron, term[::-1]) for term in self.terms)


@dataclass(frozen=True)
class Plant:
    """Parts in series; if `closed`, the last one's output is fed back to the first."""

    parts: tuple
    closed: bool
    dt: float


def times(terms, number):
    """A multiple of a sum of terms. Identity factors stay so, and with them a Kronecker sum."""

    def one(term):
        k = next((k for k, F in enumerate(term) if not np.array_equal(F, np.eye(len(F)))), 0)
        return (*term[:k], number * term[k], *term[k + 1 :])

    return tuple(map(one, terms))


def line(m, velocity=0.0):
    return models.line(m * (3 if FINE else 1), velocity)


def _kron_sum(X, Y):
    return (X, np.eye(len(Y))), (np.eye(len(X)), Y)


def _stretched(m, ratio):
    """Finite volumes on cells whose widths grow geometrically by `ratio` in all."""
    m *= 3 if FINE else 1
    widths = np.geomspace(1, ratio, m)
    widths /= widths.sum()
    gaps = np.convolve(widths, [0.5, 0.5])
    jumps = np.eye(m + 1, m) - np.eye(m + 1, m, k=-1)
    return -0.05 * (jumps.T / gaps) @ jumps / widths[:, None]


def _insulated(m, ratio):
    """The same between walls that let nothing through."""
    widths = np.geomspace(1, ratio, m * (3 if FINE else 1))
    points = np.cumsum(widths) / widths.sum()
    return mlti.laplacian(points, boundary="neumann", coefficient=0.05).unfold()


def _growing(m):
    """An axis that loses heat where the ports are, and heats itself at the far end."""
    factor = line(m)
    return factor + np.diag(np.where(np.arange(len(factor)) >= 0.85 * len(factor), 8.0, -2.0))


def _elements():
    """The stiffness and the mass of linear elements along each of two graded axes."""
    sizes = (39, 27) if FINE else (12, 9)
    return [line_elements(m, ratio) for m, ratio in zip(sizes, (100, 10))]


def _plus(matrix, number):
    return matrix + number * np.eye(len(matrix))


def _membrane(drag=0.8, viscosity=0.15):
    X, Y, stiffness = line(9), line(7), np.array([[0, 0], [4, viscosity]])
    motion, I, J = np.array([[0, 1], [0, -drag]]), np.eye(len(X)), np.eye(len(Y))
    return (I, J, motion), (X, J, stiffness), (I, Y, stiffness)


FIELDS = {
    "diffusive": lambda: _kron_sum(line(13), line(9)),
    "downstream": lambda: _kron_sum(line(13, 0.5), line(9, 0.2)),
    "upstream": lambda: _kron_sum(line(13, 0.5).T, line(9, 0.2).T),
    "membrane": _membrane,
    "resonant": partial(_membrane, 0.1, 0.001),
    "stretched": lambda: _kron_sum(_stretched(13 if FINE else 12, 100), _stretched(9, 10)),
    "thin": lambda: _kron_sum(1e3 * _insulated(13 if FINE else 12, 10), line(9)),
    "insulated": lambda: _kron_sum(_insulated(13 if FINE else 12, 30), _insulated(9, 1)),
    "growing": lambda: _kron_sum(_growing(13), line(9)),
    "unstable": lambda: _kron_sum(_plus(line(13), 1.4), line(9)),
    "complex": lambda: _kron_sum((1 + 0.4j) * line(13 if FINE else 12, 0.1), _plus(line(9), 0.3j)),
    "elements": lambda: _kron_sum(*(-0.05 * np.linalg.solve(M, K) for K, M in _elements())),
}


def _field(kind, inputs, outputs):
    """The field, with a static gain of size 1 from its first input to its first output."""
    terms = FIELDS[kind]()
    grid = [len(factor) for factor in terms[0][:2]]
    B = np.stack([spot(grid, at).ravel("F") for at in [(0.3, 0.4), (0.7, 0.3)][:inputs]], axis=1)
    C = np.stack([spot(grid, at).ravel("F") for at in [(0.55, 0.55), (0.4, 0.8)][:outputs]])
    if kind in ("membrane", "resonant"):
        B, C = np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    if kind == "complex":
        B, C = B * np.exp(0.01j * np.arange(len(B)))[:, None], C * np.exp(-0.5j)
    masses = tuple(M for _, M in _elements()) if kind == "elements" else ()
    part = Part("field", terms, B, C, np.zeros((outputs, inputs)), masses)
    # An insulated field integrates, so its gain is taken at its slow rates.
    A = _plus(part.matrix, -1.0 * (kind == "insulated"))
    return replace(part, C=C / abs(C[0] @ np.linalg.solve(A, B[:, 0])))


def _small(name, A, B, C, D=0.0):
    A, B, C, D = (np.atleast_2d(np.array(M, float)) for M in (A, B, C, D))
    return Part(name, ((A,),), B, C, D)


def _actuator(w):
    return _small("actuator", [[0, 1], [-w * w, -1.4 * w]], [[0], [w * w]], [[1, 0]])


def _sampled(part, kind):
    if part.name != "field":
        sys = mlti.c2d(mlti.ss(part.matrix, part.B, part.C), PERIOD)
        return replace(part, terms=((sys.A.unfold(),),), B=sys.B.unfold())
    if kind == "membrane" or (kind == "diffusive" and not FINE):
        # Euler's I + h A, with the identity in the first term, which acts on one mode only.
        first, *others = times(part.terms, PERIOD)
        first = tuple(F if np.array_equal(F, np.eye(len(F))) else F + np.eye(len(F)) for F in first)
        terms = (first, *others)
    else:
        terms = (tuple(linalg.expm(PERIOD * term[k]) for k, term in enumerate(part.terms)),)
    return replace(part, terms=terms, B=PERIOD * part.B, masses=())


def _plant(kind, setting, dt):
    if setting == "bare":
        parts = [_field(kind, 2, 2)]
    elif setting == "actuator":
        parts = [_actuator(1e4), _field(kind, 1, 2)]
    elif setting == "sensor":
        parts = [_field(kind, 2, 1), _small("sensor", -1e5, 1, 1e5)]
    else:
        proportional = 2.0 if kind == "unstable" else 0.3
        parts = [_small("pi", 0, 1, 0.2, proportional), _actuator(1e5), _field(kind, 1, 1)]
    return Plant(tuple(_sampled(p, kind) if dt else p for p in parts), setting == "loop", dt)


#: Functions that make the plants, by names such as "membrane-sensor-sampled".
PLANTS = {
    f"{kind}-{setting}-{clock}": cache(partial(_plant, kind, setting, dt))
    for kind in FIELDS
    for setting in ("bare", "actuator", "sensor", "loop")
    for clock, dt in (("continuous", 0), ("sampled", PERIOD))
    # On the fine grid Euler's method is unstable.
    if not (FINE and dt and kind == "membrane")
    # Sampled, the elements are one more stretched grid; the calls sample them with their mass.
    and not (dt and kind == "elements")
    and kind != "resonant"
}
#: Only decoupling serves this one, so it joins the grid for the calls and changes that keep that.
RESONANT = cache(partial(_plant, "resonant", "bare", 0))
