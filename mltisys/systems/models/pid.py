"""The PID controller."""

from __future__ import annotations

from functools import reduce

from mltisys._checks import as_positive, as_scalar, is_scalar
from mltisys.systems.connections.interconnect import as_system, parallel, series
from mltisys.systems.improper import apart, with_polynomial
from mltisys.systems.operands import relabelled, tf
from mltisys.systems.system import Labels, MLTISystem, assembled
from mltisys.tensors.aliases import TensorLike


def pid(
    kp: TensorLike,
    ki: TensorLike = 0,
    kd: TensorLike = 0,
    Tf: float = 0,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Make the controller ``kp + ki / s + kd s / (1 + Tf s)``.

    Parameters
    ----------
    kp, ki, kd : number, array_like or PairedTensor
        The gains. With numbers alone the controller has one channel, and in a product acts on each
        of its neighbour's. To close several loops with `feedback`, `simulate` or `realtime`, give
        ``kp * mlti.eye(shape)``.
        A gain that is the number 0 adds no state.
    Tf : float
        The time constant of the derivative's filter. With 0 the derivative is ideal, so the
        controller is improper: it can be multiplied with a plant that rolls off, closed around it
        with `feedback`, or sampled by a rule such as Tustin's, but not simulated alone.
    inputs, outputs, name
        As for `MLTISystem`.

    See Also
    --------
    c2d : A sampled controller.
    simulate : The loop with limits and anti-windup.

    Examples
    --------
    >>> loop = mlti.feedback(mlti.tf(2, [1, 1, 0]) * mlti.pid(4, kd=1))
    >>> np.sort(loop.poles()).round(4)
    array([-1.5-2.3979j, -1.5+2.3979j])
    """
    lag = 0.0 if as_scalar(Tf, "Tf") == 0 else as_positive(Tf, "Tf")
    gains = {"kp": kp, "ki": ki, "kd": kd}
    statics = {key: as_system(gain, key) for key, gain in gains.items()}
    if dynamic := [key for key, static in statics.items() if static.nstates]:
        raise TypeError(f"{dynamic[0]} must be a number or a tensor, got a system with states")
    # Beside a tensor, a number is that multiple of the identity.
    ends = max(statics.values(), key=lambda static: static.D.size)._data
    actions = {"kp": tf(1, 1), "ki": tf(1, [1, 0]), "kd": tf([1, 0], [lag, 1])}
    terms = [
        series(actions[key], as_system(gain, key, ends.inputs, ends.outputs))
        for key, gain in gains.items()
        if key == "kp" or not (is_scalar(gain) and as_scalar(gain, key) == 0)
    ]
    proper, polynomial = apart(reduce(parallel, terms))
    one_part = assembled(proper._data, 0, None, None)
    return relabelled(with_polynomial(one_part, polynomial), None, inputs, outputs, name)
