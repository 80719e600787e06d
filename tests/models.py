"""The models that tests and benchmarks share."""

import os
from pathlib import Path

import numpy as np
from scipy import sparse

import mltisys as mlti

#: The folder with the CAREX, DAREX and SLICOT model reduction collections.
DATA = Path(os.environ.get("MLTISYS_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

DIFFUSIVE, CONVECTIVE = (0, 0, 0), (2, 1, 0.5)
HEATERS = [(0.3, 0.3, 0.5), (0.7, 0.4, 0.5), (0.5, 0.7, 0.25), (0.45, 0.6, 0.75)]
PROBES = [(0.5, 0.7, 0.5), (0.6, 0.6, 0.3), (0.25, 0.4, 0.6), (0.7, 0.3, 0.7)]


def line(m, velocity=0.0, diffusivity=0.05):
    """Diffusion and upwind convection on m interior points of the unit interval."""
    below, identity = np.eye(m, k=-1), np.eye(m)
    second = (below + below.T - 2 * identity) * (m + 1) ** 2
    return diffusivity * second + velocity * (below - identity) * (m + 1)


def spot(sizes, centre):
    field = np.ones(())
    for m, c in zip(sizes, centre):
        field = np.multiply.outer(
            field, np.exp(-(((np.arange(1, m + 1) / (m + 1) - c) / 0.1) ** 2))
        )
    return field


def block(m, velocity=DIFFUSIVE, growth=0.0, ports=2):
    """A heated cube of m^3 states, or a box if m lists three sizes.

    A growth of 3.2 makes four modes unstable, three of them equal; that takes four ports.
    """
    sizes = (m,) * 3 if np.isscalar(m) else m
    heaters, probes = HEATERS[:ports], PROBES[:ports]
    A = mlti.kron_sum(*map(line, sizes, velocity)) + growth * mlti.eye(sizes)
    B = mlti.from_columns([10 * spot(sizes, centre) for centre in heaters])
    C = mlti.from_rows(
        [1000 / np.prod(np.add(sizes, 1)) * spot(sizes, centre) for centre in probes]
    )
    return mlti.ss(A, B, C, name="plant")


def dense(n, shift=0.5, ports=None, seed=0):
    """Random matrices A, B, C, and the two-mode shape to fold the state to."""
    rng, m = np.random.default_rng(seed), ports or n // 4
    A = rng.standard_normal((n, n)) / np.sqrt(n) - shift * np.eye(n)
    B, C = rng.standard_normal((n, m)) / np.sqrt(m), rng.standard_normal((m, n)) / np.sqrt(m)
    return A, B, C, (int(np.sqrt(n)),) * 2


def worked_example():
    """A, G, K and Newton's start from section 5 of Wang, Wei, Zhang and Chang."""
    A = mlti.outer([[0, 1, 0], [0, 0, 1], [0.2, 0.5, 0.8]], [[0, 1], [0.5, 0]])
    B, C = mlti.outer([[0], [0], [1]], [[0], [1]]), mlti.outer([[1, 0, 0]], [[1, 0]])
    corner = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 5]])
    last = np.array([[7, 0, 1], [0, 21, 5], [1, 5, 4]])
    start = np.block([[np.diag([10, 4, 13]), corner.T], [corner, last]])
    return A, B @ B.H, C.H @ C, mlti.fold(start, (3, 2), (3, 2))


def separable_spot(m, centre):
    return mlti.separable(*(spot([m], [c]) for c in centre))


def fine_block(m, velocity=DIFFUSIVE, growth=0.0, ports=2):
    """The same cube as `block`, from sparse factors and separable fields."""

    def factor(v):
        diffusion, upwind = 0.05 * (m + 1) ** 2, v * (m + 1)
        bands = [diffusion + upwind, -2 * diffusion - upwind, diffusion]
        return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(m, m))

    A = mlti.kron_sum(*map(factor, velocity)) + growth * mlti.eye((m,) * 3)
    B = mlti.from_columns([10 * separable_spot(m, centre) for centre in HEATERS[:ports]])
    C = mlti.from_rows([1000 / (m + 1) ** 3 * separable_spot(m, c) for c in PROBES[:ports]])
    return mlti.ss(A, B, C, name="plant")


def coupling(n, edges):
    """The positive second difference of `n` points."""
    L = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if edges == "periodic":
        L[0, -1] = L[-1, 0] = -1
    if edges == "neumann":
        L[0, 0] = L[-1, -1] = 1
    return L


def platoon(n):
    """Vehicles that follow their neighbours, each with a throttle and an error of spacing."""
    L, vehicles = coupling(n, "neumann"), {"vehicle": n}
    drag = 0.2 * np.eye(n) + 0.5 * L
    return mlti.second_order(1, drag, L, 1, L, states=vehicles, inputs=vehicles, outputs=vehicles)


def image_model(m):
    """An image that drifts, blurs and slowly grows, with an input and a sensor at each pixel."""
    blur, drift = np.eye(m) - coupling(m, "neumann") / 5, np.roll(np.eye(m), 1, axis=0)
    A = mlti.cp([[0.72 * blur, np.eye(m) - coupling(m, "periodic") / 5], [0.3 * np.eye(m), drift]])
    return mlti.ss(A, 1, mlti.outer(blur, np.eye(m)), dt=1)


def membrane(m, edges="dirichlet", damping=0.1):
    """A drum with four Gaussian actuators of width 0.1, and four such sensors of position."""
    x, L = np.linspace(0, 1, m + 2)[1:-1], (m + 1) ** 2 * coupling(m, edges)

    def spots(*centres):
        return [np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / 0.02) for a, b in centres]

    B = mlti.from_columns(spots((0.2, 0.35), (0.7, 0.25), (0.4, 0.8), (0.75, 0.65)))
    C = mlti.from_rows(spots((0.3, 0.2), (0.6, 0.55), (0.25, 0.7), (0.8, 0.4))) * (1 / (m + 1))
    return mlti.second_order(1, damping, mlti.kron_sum(L, L), B, C, states={"x": x, "y": x})


def cantilever(elements):
    """A beam of Hermite elements, with four states each, pushed and measured at its tip.

    The damping is 0.3% at the first mode, of 3.5 rad/s, and below 1% for the next thirteen.
    """
    h = 1 / elements
    lengths = np.outer(*[[1, h, 1, h]] * 2)
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for k in range(0, 2 * elements, 2):
        K[k : k + 4, k : k + 4] += lengths * stiffness / h**3
        M[k : k + 4, k : k + 4] += lengths * mass * h / 420
    K, M, tip = K[2:, 2:], M[2:, 2:], np.eye(2 * elements)[:, [-2]]
    return mlti.second_order(M, 0.02 * M + 1e-5 * K, K, tip, tip.T)


def generalized_plant(seed, n=None):
    """A random plant for synthesis, mostly unstable and with a full D, and its nmeas and ncon."""
    rng = np.random.default_rng(seed)
    n, (nmeas, ncon) = n or rng.integers(2, 13), rng.integers(1, 4, 2) if n is None else (5, 5)
    p, m = nmeas + ncon + rng.integers(0, 3), nmeas + ncon + rng.integers(0, 3)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 0.8 * np.eye(n)
    B, C, D = (rng.standard_normal(shape) for shape in [(n, m), (p, n), (p, m)])
    D[:-nmeas, :-ncon] *= 0.3 * (seed % 2)
    if n > 12:
        B, C = B / np.sqrt(n), C / np.sqrt(n)
    return mlti.ss(A, B, C, D), int(nmeas), int(ncon)


def chain(modes, m=30):
    """A flow along each of many axes, with two inputs and two outputs whose fields have norm 1."""
    x = np.arange(1, m + 1) / (m + 1)

    def bump(centre):
        profile = np.exp(-(((x - centre) / 0.25) ** 2))
        return mlti.separable(*[profile / np.linalg.norm(profile)] * modes)

    A = mlti.kron_sum(*[line(m, 0.5)] * modes)
    return mlti.ss(
        A, mlti.from_columns(map(bump, (0.4, 0.55))), mlti.from_rows(map(bump, (0.5, 0.6)))
    )


def module(m):
    """A block of three materials on about m^3 cells: a battery module on a cooling plate.

    Four cells, parted by pads, stand on the plate. Each has a heater, and a probe at its top.
    """
    x, y, z = (np.arange(k) + 0.5 for k in (m, m, m))
    x, y, z = 0.2 * x / m, 0.15 * y / m, 0.1 * z / m
    X, Y, Z = np.meshgrid(x, y, z, indexing="ij")
    is_plate = Z < 0.015
    is_pad = ~is_plate & ((np.abs(X - 0.1) < 0.01) | (np.abs(Y - 0.075) < 0.008) | (Z < 0.025))
    k = np.where(is_plate, 180, np.where(is_pad, 0.15, 2))
    c = np.where(is_plate, 2.4e6, np.where(is_pad, 1.2e6, 2.0e6))
    A = mlti.diffusion(x, y, z, conductivity=k, capacity=c, boundary=[5, 5, (500, 5)])
    volumes, heaters, probes = mlti.cell_volumes(x, y, z), [], []
    for cx, cy in ((0.04, 0.03), (0.15, 0.04), (0.05, 0.11), (0.16, 0.12)):
        near = (np.abs(X - cx) < 0.025) & (np.abs(Y - cy) < 0.02)
        heater, probe = near & (np.abs(Z - 0.05) < 0.015), near & (Z > 0.088)
        heaters.append(heater / (c * (volumes * heater).sum()))
        probes.append(probe / probe.sum())
    return mlti.ss(A, mlti.from_columns(heaters), mlti.from_rows(probes))


def array_profiles(cells, count):
    """Along one axis of an array: the shapes of its heaters, and of its sensors, which sum to 1."""
    x, centres = np.arange(1, cells + 1) / (cells + 1), (np.arange(count) + 0.5) / count
    distances = count * (x[:, None] - centres)
    sensors = np.exp(-((3 * distances) ** 2))
    return np.exp(-((2 * distances) ** 2)), sensors / sensors.sum(axis=0)


def heater_array(cells, heaters, sensors=None, velocity=(0, 0), growth=0.0):
    """A plate with a grid of heaters and one of sensors; each size is a pair, one for each axis."""
    lines = [line(m, v, 0.02) for m, v in zip(cells, velocity)]
    A = mlti.kron_sum(*lines) + growth * mlti.eye(cells)
    B = 25 * mlti.outer(*(array_profiles(m, k)[0] for m, k in zip(cells, heaters)))
    C = mlti.outer(*(array_profiles(m, k)[1].T for m, k in zip(cells, sensors or heaters)))
    return mlti.ss(A, B, C)
