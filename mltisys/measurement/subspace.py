"""The subspace step: how many states link the past of a log to its future, and their A and C."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.measurement.runs import chunks

#: By default the past has at most this many samples, and about this many entries.
_LONGEST, _ENTRIES = 40, 240
#: Where the log allows it, the past has at least this many samples.
_SHORTEST = 4
#: The windows wanted for each of their entries; with fewer, chance correlations drown weak states.
_WINDOWS_PER_ENTRY = 3
#: A longer horizon is not worth losing more than this share of the windows to dropped frames.
_MOST_LOST = 0.6
#: What is this much weaker than the signal is taken for rounding.
_ROUNDING = 1e-8
#: Overlapping windows spread chance correlations past the edge that independent ones have.
_MARGIN = 1.3
#: A feedthrough, or feedback, must stand this many deviations above chance.
_SIGNIFICANT = 8


def triangle(blocks: Iterable[Array], width: int) -> Array:
    """The square R of the QR decomposition of blocks of rows, one beneath the other."""
    R: Any = np.zeros((width, width))
    for block in blocks:
        R = np.linalg.qr(np.concatenate([R, block]), mode="r")
    return R


def _starts(kept: Array, runs: tuple[slice, ...], length: int) -> Array:
    """The first samples of the windows that lie in one run and touch no dropped frame."""
    dropped = np.append(0, np.cumsum(~kept))
    starts = np.concatenate([np.arange(run.start, run.stop - length + 1) for run in runs])
    return starts[dropped[starts + length] == dropped[starts]]


def _windows_triangle(signals: list[Array], starts: Array, length: int) -> Array:
    """The triangle of a column of ones and the windows of each signal, earliest sample first."""
    width, dtype = 1 + length * sum(s.shape[1] for s in signals), np.result_type(*signals)
    require_fit((2 * width, width), dtype, "a window of the log", "A shorter horizon would fit.")

    def block(rows: slice) -> Array:
        samples = starts[rows, None] + np.arange(length)
        windows = (signal[samples].reshape(len(samples), -1) for signal in signals)
        return np.hstack([np.ones((len(samples), 1)), *windows])

    return triangle(map(block, chunks(len(starts), width, dtype)), width)


def excitation(inputs: Array, starts: Array, length: int) -> Array:
    """For windows of 1 to `length` samples, the inputs' weakest pattern beside their strongest."""
    R, m = _windows_triangle([inputs], starts, length)[1:, 1:], inputs.shape[1]
    sizes = (np.linalg.svd(R[: k * m, : k * m], compute_uv=False) for k in range(1, length + 1))
    return np.array([s[-1] / s[0] if s[0] else 0.0 for s in sizes])


def _sizes(
    kept: Array, runs: tuple[slice, ...], m: int, r: int, order: int, horizon: int | None
) -> tuple[int, int]:
    """The horizon and the number of components that the log has enough windows for."""

    def windows(s: int) -> int:
        return len(_starts(kept, runs, 2 * s))

    def needed(s: int, count: int) -> int:
        return _WINDOWS_PER_ENTRY * (2 * s * (m + count) + 1)

    def least(count: int) -> int:
        return max(2, -(-order // count) + 1)

    # First give up the weak components for a fair horizon, and only then the horizon.
    for shortest in (horizon,) if horizon else range(_SHORTEST, 1, -1):
        for count in range(r, 0, -1):
            s = max(shortest, least(count))
            if (horizon and s > horizon) or windows(s) < needed(s, count):
                continue
            longest = horizon or min(_LONGEST, _ENTRIES // (m + count))
            floor = (1 - _MOST_LOST) * windows(s)
            while s < longest and windows(s + 1) >= max(needed(s + 1, count), floor):
                s += 1
            return s, count
    if horizon and horizon < least(r):
        raise ValueError(f"order={order} needs a horizon of at least {least(r)}, got {horizon}")
    count = min(r, max(1, -(-order // (horizon - 1)) if horizon else order))
    s = horizon or least(count)
    gaps = f", as {int((~kept).sum())} frames are missing or incomplete" * (not kept.all())
    raise ValueError(
        f"the log is too short: {m} input(s){f' and order {order}' * bool(order)} need "
        f"{needed(s, count)} windows of {2 * s} frames in a row, but its {len(kept)} samples hold "
        f"{windows(s) if 2 * s <= len(kept) else 0}{gaps}. Record for longer, or add runs"
    )


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions in which the past moves the future, strongest first."""

    horizon: int
    #: In units of what the past cannot predict, and the largest that chance would give.
    singular_values: Array
    threshold: float
    #: The components, scaled so that their errors of prediction are white, with variance 1.
    outputs: Array
    #: The observability matrix of those outputs, with a column for each singular value.
    observability: Array
    has_feedthrough: bool
    #: As `excitation` gives it.
    excitation: Array

    @property
    def most_states(self) -> int:
        return (self.horizon - 1) * self.outputs.shape[1]

    def dynamics(self, order: int) -> tuple[Array, Array]:
        """A and C, from the shift between the blocks of the observability matrix."""
        r = self.outputs.shape[1]
        basis = np.linalg.qr(self.observability[:, :order])[0]
        return np.linalg.lstsq(basis[:-r], basis[r:], rcond=None)[0], basis[:r]


def _floored(R: Array, floor: float) -> Array:
    """The triangle of what is left unexplained, with rounding added so that it has an inverse."""
    return triangle([R, floor * np.eye(len(R))], len(R))


def _over(block: Array, R: Array) -> Array:
    """``block @ inv(R)`` for an upper triangle R."""
    return solve_triangular(R, block.T, trans="T").T


def reaction(
    inputs: Array, residuals: Array, kept: Array, runs: tuple[slice, ...], horizon: int
) -> float:
    """The largest share, beyond chance, of the news in an input that earlier residuals predict."""
    m, length = inputs.shape[1], horizon + 1
    starts = _starts(kept, runs, length)
    R = _windows_triangle([inputs - inputs.mean(axis=0), residuals], starts, length)
    own, present, earlier = np.split(np.arange(len(R)), [1 + horizon * m, 1 + length * m])
    # The latest residuals tell the most, and more of them only raise the level of chance.
    earlier = earlier[: horizon * residuals.shape[1]][-2 * residuals.shape[1] :]
    news = np.asarray(np.linalg.qr(R[:, np.concatenate([own, earlier, present])], mode="r"))
    energy = np.abs(news[len(own) :, -m:]) ** 2
    chance = len(earlier) + _SIGNIFICANT * (np.sqrt(2 * len(earlier)) + 1)
    # The inputs have a variance of 1, and what is left of a predictable one is rounding.
    shares = energy[: len(earlier)].sum(axis=0) / (energy.sum(axis=0) + _ROUNDING * len(starts))
    return float(shares.max() - chance / (len(starts) - len(own)))


def find_subspace(
    outputs: Array,
    inputs: Array,
    kept: Array,
    runs: tuple[slice, ...],
    order: int | None,
    horizon: int | None,
) -> Subspace:
    """Run PO-MOESP with the weights of canonical variate analysis. Signals have time first."""
    m, inputs = inputs.shape[1], inputs - inputs.mean(axis=0)
    s, r = _sizes(kept, runs, m, outputs.shape[1], order or 0, horizon)
    strength = excitation(inputs, _starts(kept, runs, 2 * s), 2 * s)
    excited = int((strength > _ROUNDING).sum())
    if not excited:
        raise ValueError(
            "the inputs excite too little: where there are frames, one is constant or a "
            "combination of the others, so their effects cannot be told apart. Vary each on its own"
        )
    if excited < 2 * s:
        s = excited // 2
        if horizon or s < 2 or (s - 1) * r < (order or 0):
            raise ValueError(
                f"the inputs excite too little: any {excited} samples fix the next, as with "
                "a ramp or a few sines, which is too few for this order and horizon. Use random "
                "steps, or more frequencies"
            )
    starts, outputs = _starts(kept, runs, 2 * s), outputs[:, :r]
    R = _windows_triangle([inputs, outputs], starts, 2 * s)
    past_u, future_u, past_y, future_y = np.split(
        np.arange(1, len(R)), np.cumsum([s * m, s * m, s * r])
    )
    floor = _ROUNDING * np.linalg.norm(R[1:, future_y[0]])

    def reordered(*columns: Array) -> Array:
        return np.asarray(np.linalg.qr(R[:, np.concatenate([[0], *columns])], mode="r"))

    # One step ahead: what the present input adds to the past, and what neither explains.
    step = reordered(past_u, past_y, future_u[:m], future_y[:r])
    innovation = _floored(step[-r:, -r:], floor)
    chance = (len(starts) - len(step)) * np.linalg.norm(
        _over(step[-r - m : -r, -r:], innovation)
    ) ** 2
    has_feedthrough = bool(chance > r * m + _SIGNIFICANT * (np.sqrt(2 * r * m) + 1))

    whole = reordered(future_u, past_u, past_y, future_y)[1 + s * m :, -s * r :]
    unexplained = _floored(whole[-s * r :], floor)
    _, sizes, right = np.linalg.svd(_over(whole[: -s * r], unexplained), full_matrices=False)
    blocks = (right @ unexplained).reshape(-1, r)
    # The edge of the spectrum of a ratio of two Wishart matrices (Wachter, 1980).
    freedom = len(starts) - 1 - s * (2 * m + r)
    a, b = s * r / (s * (m + r)), s * r / freedom
    edge = (1 + np.sqrt(a + b - a * b)) / (1 - b) * np.sqrt(s * (m + r) / freedom)
    return Subspace(
        s,
        sizes,
        float(_MARGIN * edge),
        _over(outputs, innovation) * np.sqrt(len(starts) - len(step)),
        _over(blocks, innovation).reshape(s * r, s * r).T,
        has_feedthrough,
        strength,
    )
