"""Plants, and logs of them that are simulated without the package."""

import numpy as np
from scipy.linalg import block_diag


def simulated(A, B, C, u, start=0):
    """The outputs for inputs with time last, by the recursion itself."""
    state, states = start + np.zeros(len(A)), []
    for column in u.T:
        states.append(state)
        state = A @ state + B @ column
    return C @ np.array(states).T


def random_steps(rng, count, length, hold=5):
    return rng.uniform(-1, 1, (count, -(-length // hold))).repeat(hold, axis=1)[:, :length]


def _waves(shape, count):
    """The first sine modes of a rectangle, a column each, and their wave numbers squared."""
    k = np.arange(1, count + 1)
    x, y = (np.sin(np.pi * np.outer(np.arange(1, n + 1) / (n + 1), k)) for n in shape)
    return np.kron(y, x), np.add.outer(2 * k**2, k**2).ravel()


def heated_plate(shape=(40, 25)):
    """A, B and C of 100 modes of a plate with three heaters, sampled 50 times a time constant."""
    C, squares = _waves(shape, 10)
    x, y = np.meshgrid(*(np.arange(1, n + 1) / (n + 1) for n in shape))
    places = [(0.25, 0.3), (0.7, 0.35), (0.5, 0.75)]
    heaters = np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02).ravel() for a, b in places])
    rates = squares / 150
    return (
        np.diag(np.exp(-rates)),
        (-np.expm1(-rates) / rates)[:, None] * (heaters @ C).T / len(C),
        C,
    )


def membrane(shape=(40, 25), damping=0.02):
    """A, B and C of nine lightly damped modes of a membrane with two shakers."""
    shapes, squares = _waves(shape, 3)
    poles = np.exp((-damping + 1j) * 0.15 * np.sqrt(squares))
    A = block_diag(*[[[p.real, p.imag], [-p.imag, p.real]] for p in poles])
    shakers = shapes[[len(shapes) // 5 + shape[0] // 7, 5 * len(shapes) // 7]].T
    return A, np.kron(shakers, [[0], [1]]), np.kron(shapes, [1, 0])


def camera_log(plant, shape, frames, rng, noise=0.1, dropped=0.03):
    """Frames on an offset of 20, from a start that is not at rest, and the inputs."""
    A, B, C = plant
    u = random_steps(rng, B.shape[1], frames)
    y = simulated(A, B, C, u, B @ rng.standard_normal(len(u)))
    scale = noise * np.sqrt(y.var(axis=1).mean())
    for row in y:
        row += 20 + scale * rng.standard_normal(frames)
    y[:, rng.random(frames) < dropped] = np.nan
    return y.reshape(*shape, frames, order="F"), u


def matrices(sys):
    return sys.A.unfold(), sys.B.unfold(), sys.C.unfold()


def prediction_error(model, plant, rng, frames=500):
    """The relative error on a fresh run from rest."""
    u = random_steps(rng, plant[1].shape[1], frames)
    expected = simulated(*plant, u)
    return np.linalg.norm(simulated(*model, u) - expected) / np.linalg.norm(expected)
