"""Identification: a camera's log against one SVD of it, and small plants against python-control."""

import control
import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import multiple, once, seconds, table, timed
from tests.logs import camera_log, heated_plate, matrices, prediction_error, simulated

CAMERA, FRAMES = (160, 120), 5000
#: A, B and C.
SMALL_PLANTS = {
    "Three lags": (np.diag([0.95, 0.8, 0.4]), np.ones((3, 1)), np.array([[0.2, -0.5, 1]])),
    "Two resonances": (
        np.array([[0.93, 0.25, 0, 0], [-0.25, 0.93, 0, 0], [0, 0, 0.6, 0.7], [0, 0, -0.7, 0.6]]),
        np.array([[0], [1], [0], [1]]),
        np.array([[1, 0, 1, 0]]),
    ),
    "Two inputs, three outputs": (
        np.array([[0.9, 0.3, 0, 0], [-0.3, 0.9, 0.2, 0], [0, 0, 0.6, 1], [0, 0, 0, -0.4]]),
        np.array([[1, 0], [0, 0.5], [0, 1], [1, -1]]),
        np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0.5, 0, 0, 2]]),
    ),
}


def camera_rows():
    rng, plant = np.random.default_rng(0), heated_plate(CAMERA)
    y, u = camera_log(plant, CAMERA, FRAMES, rng)
    for frames in (FRAMES // 4, FRAMES // 2, FRAMES):
        log = y[..., :frames]
        ours, found = timed(lambda: mlti.identify(log, u[:, :frames]), 10)  # noqa: B023
        error = prediction_error(matrices(found.system), plant, rng)
        compared = "", seconds(ours)
        if frames == FRAMES:
            # Tall and without gaps, as LAPACK likes it best.
            matrix = np.nan_to_num(y.reshape(-1, FRAMES, order="F"), nan=20)
            svd = once(lambda: np.linalg.svd(matrix, full_matrices=False))[0]  # noqa: B023
            compared = seconds(svd), multiple(ours, svd, 3)
        yield f"{frames:,}", *compared, seconds(ours / frames), found.order, f"{error:.2%}"


def camera():
    header = ("Frames", "One thin SVD", "`identify`", "Per frame", "Order", "Error on a fresh run")
    table("A log of 160 x 120 pixels, with 10% noise and 3% dropped", header, camera_rows())


def errors(plant, seed):
    """Ours with the order left open, and the peer's for several lengths and orders."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((plant[1].shape[1], 1000))
    y = simulated(*plant, u)
    y += 0.1 * y.std(axis=1, keepdims=True) * rng.standard_normal(y.shape)
    models = [matrices(mlti.identify(y, u).system)]
    for length in (25, 50, 100, 200):
        # Its default Hankel matrix uses only the first few parameters, and does far worse.
        impulses, side = control.markov(y, u, length), length // 2 - 1
        for order in range(2, len(plant[0]) + 1):
            peer = control.eigensys_realization(impulses, order, m=side, n=side)[0]
            models.append((peer.A, peer.B, peer.C))
    return [prediction_error(model, plant, np.random.default_rng(seed + 100)) for model in models]


def small_row(name, seeds=100):
    ours, *peers = np.array([errors(SMALL_PLANTS[name], seed) for seed in range(seeds)]).T
    # The peer gets the settings that turn out best.
    theirs = min(peers, key=np.median)
    ratio = np.median(theirs) / np.median(ours)
    verdict = f"{ratio:.2f} (at least 1{', **missed**' * bool(ratio < 1)})"
    wins = f"{(ours <= theirs).sum()} of {seeds}"
    return name, f"{np.median(ours):.2%}", f"{np.median(theirs):.2%}", verdict, wins


def small_plants():
    header = ("Plant", "`identify`", "`markov`, `eigensys_realization`", "Ratio", "Logs won")
    title = "Median error on a fresh run, from 1,000 samples with 10% noise"
    table(title, header, map(small_row, SMALL_PLANTS))
