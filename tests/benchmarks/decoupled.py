"""Plants that decouple: a platoon, an image model and a membrane."""

import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import error, once, seconds, table, versus
from tests.models import image_model, membrane, platoon


def spacing_cost(sys):
    return sys.C.H @ sys.C + 0.1 * mlti.eye(sys.state_shape)


def platoon_calls(n):
    sys = platoon(n)
    Q, start = spacing_cost(sys), np.random.default_rng(0).standard_normal(sys.state_shape)
    time, design = once(lambda: mlti.lqr(sys, Q, 1))
    yield "`lqr`", time, f"residual {design.residual:.0e}"
    t = np.linspace(0, 20, 201)
    yield "`simulate`", once(lambda: mlti.simulate(sys, t, start, controller=design.K))[0], ""
    time, peak = once(lambda: mlti.hinfnorm(mlti.state_feedback(sys, design.K)))
    yield "`hinfnorm` of the loop", time, f"{peak.peak:.6g}"


def image_calls(m):
    for design in (mlti.dlqr, mlti.dlqe):
        time, result = once(lambda design=design: design(image_model(m), 1, 1))
        yield f"`{design.__name__}`", time, f"residual {result.residual:.0e}"


def membrane_calls(m):
    sys = membrane(m)
    time, verdict = once(lambda: mlti.is_stable(sys))
    yield "`is_stable`", time, bool(verdict)
    time, design = once(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1e-3))
    yield "`lqr`", time, f"residual {design.residual:.0e}"
    time, verdict = once(lambda: mlti.is_stable(mlti.state_feedback(sys, design.K)))
    yield "`is_stable` of the loop", time, bool(verdict)
    time, response = once(lambda: mlti.frequency_response(mlti.state_feedback(sys, design.K)))
    yield "`frequency_response` of the loop", time, f"{len(response.omega)} frequencies"
    time, peak = once(lambda: mlti.hinfnorm(mlti.state_feedback(sys, design.K)))
    yield "`hinfnorm` of the loop", time, f"{peak.peak:.6g}"


def full_size():
    jobs = {
        "2,000 vehicles": platoon_calls(2000),
        "64 x 64 image": image_calls(64),
        "60 x 60 membrane": membrane_calls(60),
    }
    rows = ((name, call, seconds(t), note) for name, job in jobs.items() for call, t, note in job)
    table("Plants that decouple", ("Model", "Call", "Time", "Result"), rows)


def against_dense(states=2000):
    cars, drum = platoon(states // 2), membrane(round((states / 2) ** 0.5))
    image = image_model(round(states**0.5))
    problems = (
        ("Platoon, `lqr`", cars, (spacing_cost(cars), 1), mlti.lqr, 100),
        ("Image, `dlqr`", image, (1, 1), mlti.dlqr, 100),
        ("Image, `dlqe`", image, (1, 1), mlti.dlqe, 100),
        ("Membrane, `lqr`", drum, (drum.C.H @ drum.C, 1e-3), mlti.lqr, 10),
    )

    def row(name, sys, weights, design, target):
        ours, gain = once(lambda: design(sys, *weights, method="modal")[0])
        theirs, expected = once(lambda: design(sys, *weights, method="doubling")[0])
        difference = f"{error(gain.unfold(), expected.unfold()):.0e}"
        return name, f"{sys.nstates:,}", seconds(ours), versus(ours, theirs, target), difference

    header = ("Design", "States", '`"modal"`', '`"doubling"`', "Difference")
    table("Decoupling against the dense solver", header, (row(*problem) for problem in problems))
