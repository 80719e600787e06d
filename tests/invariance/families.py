"""Random plants that are a step away from a uniform plate, with their answers in closed form.

Every axis is a chain, so a diagonal scaling makes it symmetric. Its eigenvalues are written as sums
of squared differences, which keep their digits however thin the cells are.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import integrate, linalg, sparse

import mltisys as mlti

FAMILIES = ("graded", "thin", "insulated", "growing", "terms", "species")


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


@dataclass(frozen=True)
class Chain:
    """One axis: a tridiagonal matrix whose entries off the diagonal are positive."""

    matrix: np.ndarray

    @cached_property
    def volumes(self):
        ratios = np.diagonal(self.matrix, 1) / np.diagonal(self.matrix, -1)
        volumes = np.cumprod(np.append(1, ratios))
        return volumes / volumes.sum()

    @cached_property
    def modes(self):
        """The eigenvalues, and eigenvectors that are orthonormal in the `volumes`."""
        above, below = np.diagonal(self.matrix, 1), np.diagonal(self.matrix, -1)
        vectors = linalg.eigh_tridiagonal(np.diagonal(self.matrix), np.sqrt(above * below))[1]
        vectors /= np.sqrt(self.volumes)[:, None]
        sources = np.array([math.fsum(row) for row in self.matrix])
        losses = (self.volumes[:-1] * above) @ np.diff(vectors, axis=0) ** 2
        return (self.volumes * sources) @ vectors**2 - losses, vectors


@dataclass(frozen=True)
class Grid:
    """A Kronecker sum of chains, with a separable input, output and initial state."""

    chains: tuple
    b: tuple
    c: tuple
    start: tuple
    horizon: float
    is_sparse: bool = False

    @property
    def shape(self):
        return tuple(len(chain.matrix) for chain in self.chains)

    def system(self):
        A = mlti.kron_sum(*(chain.matrix for chain in self.chains))
        if self.is_sparse:
            factors = (sparse.csr_array(chain.matrix) for chain in self.chains)
            A = mlti.fold(reduce(sparse.kronsum, factors), self.shape, self.shape)
        return mlti.ss(A, mlti.from_columns([outer(self.b)]), mlti.from_rows([outer(self.c)]))

    @cached_property
    def poles(self):
        return reduce(np.add.outer, (chain.modes[0] for chain in self.chains))

    def amplitudes(self, field):
        return outer([(ch.volumes * v) @ ch.modes[1] for ch, v in zip(self.chains, field)])

    def field(self, amplitudes):
        for axis, chain in enumerate(self.chains):
            amplitudes = np.moveaxis(np.tensordot(chain.modes[1], amplitudes, (1, axis)), 0, axis)
        return amplitudes

    @cached_property
    def residues(self):
        seen = outer([v @ chain.modes[1] for chain, v in zip(self.chains, self.c)])
        return seen * self.amplitudes(self.b)

    def transfer(self, s):
        return np.sum(self.residues / (s - self.poles))

    def free(self, field, time):
        return self.field(self.amplitudes(field) * np.exp(self.poles * time))

    def step(self, time):
        rates = np.where(self.poles == 0, 1e-300, self.poles)
        return self.field(self.amplitudes(self.b) * np.expm1(rates * time) / rates)

    def _over_frequency(self, function):
        """The integral of a function of the squared gain, by the trapezoidal rule in log(omega)."""
        logs = np.arange(-30, np.log(np.abs(self.poles).max()) + 25, 0.2)
        gains = np.array([abs(self.transfer(1j * w)) ** 2 for w in np.exp(logs)])
        return integrate.trapezoid(function(gains) * np.exp(logs), logs) / np.pi

    def h2_norm(self):
        return math.sqrt(self._over_frequency(lambda gains: gains))

    def loop_gain(self, R):
        """``K B`` of the regulator with ``Q = C^H C``, by Bode's sensitivity integral."""
        mirrored = 2 * self.poles[self.poles > 0].sum()
        return self._over_frequency(lambda gains: np.log1p(gains / R)) + mirrored


class Growing(Grid):
    """Its motion starts with amplitudes that eigenvectors are too rough to resolve.

    The exponentials of its factors are sums of positive terms, and right in every entry.
    """

    def free(self, field, time):
        return outer([linalg.expm(ch.matrix * time) @ v for ch, v in zip(self.chains, field)])

    def step(self, time):
        panels = math.ceil(time)
        nodes, weights = np.polynomial.legendre.leggauss(16)
        width, motions = time / panels, []
        for chain, v in zip(self.chains, self.b):
            leap = linalg.expm(chain.matrix * width)
            states = [
                np.array([linalg.expm(chain.matrix * width * (1 + x) / 2) @ v for x in nodes])
            ]
            for _ in range(panels - 1):
                states.append(states[-1] @ leap.T)
            motions.append(np.vstack(states))
        return np.einsum("t,ti,tj->ij", np.tile(weights * width / 2, panels), *motions)


def _chain(points, boundary, coefficient=1.0):
    return Chain(mlti.laplacian(points, boundary=[boundary], coefficient=coefficient).unfold())


def _graded(rng, m):
    """Points on about the unit interval, whose spacing changes up to three hundredfold."""
    gaps = np.geomspace(1, 10 ** rng.uniform(0.5, 2.5), m)[:: rng.choice([1, -1])]
    return np.cumsum(gaps) / gaps.sum()


def _even(m):
    return np.arange(1, m + 1) / (m + 1)


def _profile(rng, m):
    """A positive profile: a bump, a box on a plinth or a decay."""
    x, centre = _even(m), rng.uniform(0.2, 0.8)
    bump = np.exp(-(((x - centre) / rng.uniform(0.15, 0.4)) ** 2))
    return [bump, 0.1 + (np.abs(x - centre) < 0.2), np.exp(-3 * x)][rng.integers(3)]


def _chains(rng, family, sizes):
    ends = ["dirichlet", "neumann", ("neumann", "dirichlet"), (2.0, "neumann")]
    first, *others = sizes
    if family == "insulated":
        return [_chain(_graded(rng, m) if rng.random() < 0.7 else _even(m), ends[1]) for m in sizes]
    rest = [_chain(_even(m), "dirichlet") for m in others]
    if family == "thin":
        points = 10 ** rng.uniform(-4, -1.5) * _graded(rng, first) ** 0.5
        return [_chain(points, ends[rng.choice([1, 3])]), *rest]
    return [_chain(_graded(rng, first), ends[rng.integers(4)]), *rest]


def _growing(rng, sizes):
    """The input and the start lie at one end, and the region that heats itself at the other."""
    (m, n), second = sizes, lambda m: np.eye(m, k=1) - 2 * np.eye(m) + np.eye(m, k=-1)
    sources = np.where(np.arange(m) >= 0.85 * m, rng.uniform(0.9, 1.5), -rng.uniform(0.05, 1))
    chains = Chain(second(m) + np.diag(sources)), Chain(second(n))
    near = (1.0 * (np.arange(m) < 0.1 * m), _profile(rng, n))
    return Growing(chains, near, (np.ones(m), np.ones(n)), near, rng.uniform(0.3, 1.5) * m)


def grid(rng, family, is_large):
    """A plant of a family: above 20,000 states if `is_large`, else of a few hundred."""
    flat = family == "growing" or rng.random() < 0.5
    lows = ((100, 200) if flat else (24, 30, 30)) if is_large else (30, 7) if flat else (18, 4, 3)
    sizes = [int(rng.integers(low, 1.25 * low + 1)) for low in lows]
    if family == "growing":
        return _growing(rng, sizes)
    chains, order = _chains(rng, family, sizes), rng.permutation(len(sizes))
    chains = tuple(chains[k] for k in order)
    b, c, start = ([_profile(rng, sizes[k]) for k in order] for _ in range(3))
    if rng.random() < 0.5:
        c = [chain.volumes * v for chain, v in zip(chains, c)]
    horizon = 10 ** rng.uniform(-1, 3 if family == "insulated" else 0.5)
    # A flat matrix rounds the sums of the diagonals, and so is another plant if it is very stiff.
    rounding = 1e-16 * horizon * max(np.abs(chain.matrix).max() for chain in chains)
    is_sparse = bool(flat and rounding < 1e-9 and rng.random() < 0.5)
    return Grid(chains, b, c, start, horizon, is_sparse)


def with_terms(rng):
    """A membrane or a plate plus terms of low rank, which are stored in different forms."""
    x, y = _even(rng.integers(11, 14)), _even(rng.integers(14, 17))
    fields = [[_profile(rng, len(x)), _profile(rng, len(y))] for _ in range(3)]
    if rng.random() < 0.7:
        ports = mlti.from_columns([outer(fields[0])]), mlti.from_rows([outer(fields[1])])
        sys, strength = mlti.second_order(1, 0.1, -mlti.laplacian(x, y), *ports), 0.1
        fields = [[*field, np.array([0, 1.0])] for field in fields]
    else:
        ports = mlti.from_columns([outer(fields[0])]), mlti.from_rows([outer(fields[1])])
        sys, strength = mlti.ss(mlti.laplacian(x, y), *ports), 20.0
    A = sys.A
    for field, build in zip(fields, rng.permutation([outer, lambda f: mlti.separable(*f), outer])):
        column = mlti.from_columns([build([v / np.linalg.norm(v) for v in field])])
        A = A + rng.uniform(-2, 4) * strength * column @ column.H
    return mlti.ss(A, sys.B, sys.C)


def with_species(rng):
    """A flow on a graded axis, an even axis, and a few species that react at random."""
    points, count = _graded(rng, rng.integers(12, 17)), rng.integers(2, 4)
    flow = mlti.laplacian(points, boundary=[("dirichlet", "neumann")], coefficient=0.05).unfold()
    widths = np.gradient(points)[:, None]
    flow += rng.uniform(0, 1.5) * (np.eye(len(points), k=-1) - np.eye(len(points))) / widths
    reaction = rng.standard_normal((count, count)) * 10 ** rng.uniform(-1, 2, count)
    reaction -= (linalg.eigvals(reaction).real.max() + rng.uniform(0, 1)) * np.eye(count)
    units = 10 ** rng.uniform(-2, 2, count)
    A = mlti.kron_sum(
        flow, 0.05 * mlti.laplacian(_even(4)).unfold(), reaction * units[:, None] / units
    )
    b, c = (
        outer([_profile(rng, len(points)), _profile(rng, 4), rng.standard_normal(count) * scale])
        for scale in (units, 1 / units)
    )
    sys = mlti.ss(A, mlti.from_columns([b]), mlti.from_rows([c]))
    return mlti.series(mlti.tf(30, [1, 30]), sys) if rng.random() < 0.4 else sys
