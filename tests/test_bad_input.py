"""Every public function gives the right answer or a clear error, whatever it is given."""

import inspect
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from mltisys import linalg as la
from tests.helpers import plain

A, B, C = np.array([[-2, 1], [0, -3]]), np.array([[0], [1]]), np.array([[1, 2]])
I, ONE, V, T = np.eye(2, dtype=int), np.array([[1]]), np.array([1, 2]), np.array([0, 1, 2])
SYS = mlti.ss(A, B, C)
PLANT = mlti.augw(SYS, mlti.ss(-1, 1, 1), 1)
RUN = mlti.initial_response(SYS, T, V)
NOISE = np.random.default_rng(0).integers(-9, 9, 60)
J = np.array([[0, 1], [-1, 0]])


def simulate(sys, timepts, initial_state, controller):
    return mlti.simulate(sys, timepts, initial_state, controller=controller)


def simulate_with_signals(controller, noise, disturbance):
    return mlti.simulate(SYS, T, controller=controller, noise=noise, disturbance=disturbance)


def with_constraint(A, B, C, E):
    return mlti.ss(A, B, C, E=E)


def step_once(controller, y, reference):
    return mlti.realtime(controller).step(y, reference)


def evaluate(x, u):
    return SYS.dynamics(0, x, u), SYS.output(0, x, u)


def lqr_with_integrators(A, B, Q, R, N, integral_action, QI):
    return mlti.lqr(A, B, Q, R, N, integral_action=integral_action, QI=QI)


def lqg_with_integrators(sys, Q, R, QN, RN, QI, tracked):
    return mlti.lqg(sys, Q, R, QN, RN, QI, tracked)


def estimate(sys, y, u, G, QN, RN, initial_state, timepts):
    return mlti.estimate(
        sys, y, u, G=G, QN=QN, RN=RN, initial_state=initial_state, timepts=timepts
    ).states.values


def place_sensors(sys, k, G, QN, RN, allowed):
    return mlti.place_sensors(sys, k, G=G, QN=QN, RN=RN, allowed=allowed).C


def optimal_under_limits(initial_state, initial_input, high, rate, bound):
    limits = {"limits": (None, high), "rate_limits": (None, rate), "state_limits": (None, bound)}
    return mlti.optimal_response(
        SYS, T, 9, R=1, initial_state=initial_state, initial_input=initial_input, **limits
    )


def mpc_step(QN, RN, y, reference):
    return mlti.realtime(mlti.mpc(mlti.c2d(SYS, 1), 2, QN=QN, RN=RN)).step(y, reference)


def sweep(parameters):
    return mlti.sweep(lambda k: k, parameters)


#: Good arguments, all in integers, for each function.
CALLS = {
    **dict.fromkeys(
        [mlti.paired, mlti.diag, mlti.from_columns, mlti.from_rows, mlti.is_stable], (A,)
    ),
    **dict.fromkeys([la.eig, la.eigvals, la.schur, la.svd, la.inv, la.det, la.rank, la.norm], (A,)),
    **dict.fromkeys([la.expm, la.vec, la.unblock, la.rayleigh_quotient_iteration], (A,)),
    **dict.fromkeys([la.is_hermitian, la.is_unitary, la.is_positive_definite], (I,)),
    **dict.fromkeys([la.is_positive_semidefinite, la.is_symplectic, la.symplectic_svd], (I,)),
    **dict.fromkeys([la.is_hamiltonian, la.hamiltonian_schur], (np.array([[1, 2], [3, -1]]),)),
    **dict.fromkeys([mlti.eye, la.symplectic_form, la.commutation], (V,)),
    **dict.fromkeys([mlti.outer, mlti.kron_sum, la.kron, la.inner, la.solve], (A, I)),
    **dict.fromkeys([mlti.lyap, mlti.dlyap], (A, I)),
    **dict.fromkeys([mlti.sylvester, mlti.arte, mlti.arte_condition, la.hamiltonian], (A, I, I)),
    **dict.fromkeys([mlti.care, mlti.dare, mlti.lqr, mlti.dlqr], (A, B, I, ONE, 0 * B)),
    **dict.fromkeys([mlti.lqe, mlti.dlqe], (A, B, C, ONE, ONE)),
    **dict.fromkeys([mlti.is_stabilizable, mlti.is_controllable, mlti.ctrb], (A, B)),
    **dict.fromkeys([mlti.is_detectable, mlti.is_observable, mlti.obsv], (A, C)),
    **dict.fromkeys([mlti.poles, mlti.dcgain, mlti.hsvd, mlti.hinfnorm, mlti.linfnorm], (SYS,)),
    **dict.fromkeys([mlti.plot_bode, mlti.plot_singular_values, mlti.plot_poles], (SYS,)),
    **dict.fromkeys([mlti.series, mlti.parallel, mlti.feedback, mlti.append], (SYS, ONE)),
    **dict.fromkeys([mlti.norm, mlti.bounded_real, mlti.c2d, mlti.balred], (SYS, 2)),
    **dict.fromkeys([mlti.frequency_response, mlti.step_response, mlti.impulse_response], (SYS, T)),
    **dict.fromkeys([mlti.plot_responses, mlti.animate], (RUN,)),
    mlti.fold: (A, (2,), (1, 2)),
    mlti.cp: ([[A, I]],),
    mlti.compress: (np.kron(A, A), 1e-12),
    mlti.laplacian: (T, V),
    mlti.diffusion: (T, V),
    mlti.cell_volumes: (T, V),
    mlti.separable: (T, V),
    mlti.ss: (A, B, C, ONE, 1),
    la.block: ([[A, I]], 0),
    la.mode_block: ([A, I], (2,)),
    la.mode_product: (A, I, 1),
    la.unvec: (np.arange(4), (2,)),
    mlti.second_order: (I, I, -A, B, C, C),
    **dict.fromkeys([mlti.zeros, mlti.minreal, mlti.damp], (SYS,)),
    **dict.fromkeys([mlti.modes, mlti.modal_reduction], (SYS, 1)),
    mlti.plot_modes: (mlti.modes(SYS, 1),),
    mlti.place: (A, B, -V),
    **dict.fromkeys([mlti.margin, mlti.disk_margins, mlti.plot_nyquist], (SYS,)),
    mlti.stability_margins: (SYS, True, 1),
    mlti.tf: (V, T, 1),
    mlti.zpk: (V, T, 1, 1),
    mlti.pid: (ONE, ONE, ONE, 1),
    mlti.d2c: (mlti.c2d(SYS, 1),),
    mlti.delay: (V, 2),
    # NaN marks a gap in y, so y is no array here.
    mlti.identify: ([0, *NOISE[:-1].tolist()], NOISE, 1),
    mlti.pade: (1, 2, 1),
    mlti.ssdata: (SYS,),
    mlti.lft: (PLANT, ONE, 1, 1),
    mlti.augw: (SYS, ONE, ONE, ONE),
    mlti.mixsyn: (SYS, ONE, ONE),
    **dict.fromkeys([mlti.hinfsyn, mlti.h2syn], (PLANT, 1, 1)),
    # NaN is a gap in y, so that is given as a list.
    estimate: (SYS, [1, 2, 3], T, B, ONE, ONE, V, T),
    place_sensors: (SYS, 1, B, ONE, 1, V - 1),
    mlti.finite_lqr: (SYS, T, I, ONE, I, 0 * B),
    mlti.optimal_response: (SYS, T, T, ONE, ONE, ONE),
    # An infinite limit is no limit, so the limits are no arrays here.
    optimal_under_limits: (V, V[:1], 3, 1, 5),
    mlti.mpc: (mlti.c2d(SYS, 1), 2, ONE, ONE, ONE),
    mpc_step: (ONE, ONE, V[:1], T),
    mlti.gram: (SYS, "c"),
    mlti.small_gain: (SYS, ONE),
    mlti.state_feedback: (SYS, C),
    mlti.lqg: (SYS, I, ONE, ONE, ONE),
    lqg_with_integrators: (SYS, I, ONE, ONE, ONE, ONE, ONE),
    lqr_with_integrators: (A, B, I, ONE, 0 * B, C, ONE),
    mlti.step_info: (SYS, T, 5, V[:1]),
    mlti.initial_response: (SYS, T, V),
    mlti.forced_response: (SYS, T, T, V),
    simulate: (SYS, T, V, C),
    simulate_with_signals: (SYS, T, np.outer(V, T)),
    mlti.realtime: (mlti.c2d(SYS, 1), (0, 1), B),
    step_once: (C, V, V),
    mlti.consistent_state: (SYS, V),
    with_constraint: (A, B, C, np.diag([1, 0])),
    evaluate: (V, V[:1]),
    mlti.bode_plot: (SYS, T),
    mlti.plot_states: (RUN, T),
    mlti.plot_operator: (C, SYS),
    mlti.plot_convergence: (V,),
    mlti.from_control: (SYS.to_control(),),
    sweep: ({"k": V},),
    mlti.save: (SYS, "model.nc"),
    mlti.save_mat: (SYS, "model.mat"),
    mlti.load: ("model.nc",),
    mlti.load_mat: ("model.mat",),
    mlti.load_market: ("A.mtx",),
}
each_function = pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
HUGE = (100, 100, 100)
ODD_VALUES = [
    None,
    "text",
    -1,
    np.ones(5),
    np.ones((3, 2)),
    np.ones((2, 3, 2)),
    np.ones((2, 3, 2, 3)),
    np.zeros((0, 0)),
    np.zeros(0),
    [[1, 2], [3]],
    np.broadcast_to(1.0, (10**6, 10**6)),
    mlti.eye(HUGE),
    mlti.ss(-np.eye(2), np.zeros((2, 0)), np.ones((1, 2))),
    mlti.ss(-np.eye(2), np.ones((2, 1)), np.zeros((0, 2))),
    mlti.ss([], [], [], ONE),
    mlti.ss(A * 1j - I, B, C),
    mlti.ss(-mlti.eye(HUGE), 1, 1),
]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mlti.save(SYS, "model.nc")
    mlti.save_mat(SYS, "model.mat")
    Path("A.mtx").write_text("%%MatrixMarket matrix array real general\n1 1\n-1\n")


def replaced(arguments, index, value):
    return (*arguments[:index], value, *arguments[index + 1 :])


def test_every_public_function_is_listed():
    public = {getattr(module, name) for module in (mlti, la) for name in module.__all__}
    assert set(filter(inspect.isfunction, public)) - set(CALLS) == {
        mlti.estimate,
        mlti.place_sensors,
        mlti.simulate,
        mlti.sweep,
    }


@each_function
@pytest.mark.filterwarnings("ignore:Animation was deleted")
def test_odd_arguments_end_in_a_result_or_in_our_own_error(function):
    from matplotlib import pyplot

    for index in range(len(CALLS[function])):
        for value in ODD_VALUES:
            try:
                with warnings.catch_warnings(), mlti.options(max_bytes=2**22):
                    warnings.simplefilter("ignore", mlti.MLTIWarning)
                    function(*replaced(CALLS[function], index, value))
            except (mlti.MLTIError, ValueError, TypeError, FileNotFoundError) as error:
                frame = traceback.extract_tb(error.__traceback__)[-1]
                deliberate = Path(frame.filename).is_relative_to(Path(mlti.__file__).parent)
                deliberate = deliberate and frame.line.startswith("raise")
                if not (deliberate or isinstance(error, FileNotFoundError)):
                    raise
                assert len(str(error)) > 20
            finally:
                pyplot.close("all")


@each_function
def test_non_finite_entries_and_unknown_keywords_are_refused(function):
    arguments = CALLS[function]
    for index, argument in enumerate(arguments):
        for bad in (np.nan, np.inf) if isinstance(argument, np.ndarray) else ():
            spoilt = argument.astype(float)
            spoilt.flat[-1] = bad
            with pytest.raises((ValueError, TypeError), match="finite|integer"):
                function(*replaced(arguments, index, spoilt))
    with pytest.raises(TypeError, match="tolerance"):
        function(*arguments, tolerance=1)


def numbers_in(result):
    if isinstance(result, mlti.MLTISystem):
        result = result(0.5j)
    if isinstance(result, mlti.RealtimeController):
        result = result.L
    if isinstance(result, mlti.FiniteLQRResult):
        result = result.S(0)
    if isinstance(result, mlti.MPCController):
        result = mlti.realtime(result).step(V, 1)
    for name in ("E", "kappa1", "margin"):
        result = getattr(result, name, result)
    if isinstance(result, mlti.Verdict):
        return np.array([float(bool(result))])
    if isinstance(result, mlti.PairedTensor | np.ndarray) or np.isscalar(result):
        return plain(result).ravel()
    return np.concatenate([numbers_in(part) for part in result])


@pytest.mark.parametrize(
    "function",
    [
        f
        for f, args in CALLS.items()
        if any(np.ndim(a) == 2 for a in args if isinstance(a, np.ndarray))
        and f is not mlti.plot_operator
    ],
    ids=lambda function: function.__name__,
)
@pytest.mark.parametrize("dtype", [np.int8, np.float32, complex])
def test_the_number_type_does_not_change_the_result(function, dtype):
    def result(kind):
        arguments = CALLS[function]
        return np.abs(
            numbers_in(
                function(
                    *(
                        a.astype(kind) if isinstance(a, np.ndarray) and a.ndim == 2 else a
                        for a in arguments
                    )
                )
            )
        )

    np.testing.assert_allclose(np.sort(result(dtype)), np.sort(result(float)), 1e-9, 1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_oversized_input_is_refused_under_a_memory_cap():
    script = """
import resource
import numpy as np, mltisys as mlti
from tests.test_bad_input import CALLS, replaced
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
shape = (10**4,) * 3
unit = mlti.eye(shape)
huge = np.broadcast_to(1.0, (10**6,) * 2), unit, mlti.ss(-unit, 1, 1), shape, 10**12
for function, arguments in CALLS.items():
    for index in range(len(arguments)):
        for value in huge:
            try:
                function(*replaced(arguments, index, value))
            except (mlti.MLTIError, ValueError, TypeError, OverflowError):
                pass
            except MemoryError as error:
                print(function.__name__, index, error)
print("survived")
"""
    root = str(Path(__file__).parents[1])
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        f"import sys; sys.path.insert(0, {root!r}){script}",
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.stdout == "survived\n", result.stdout + result.stderr


@pytest.mark.parametrize(
    "mass",
    [
        1e-300,
        1e-300 * (I + 0.1),
        sparse.csr_array(1e-300 * I),
        sparse.csr_array(1e-300 * (I + 0.1)),
    ],
    ids=["scalar", "dense", "diagonal", "sparse"],
)
def test_a_mass_by_which_the_dynamics_overflow_is_named(mass):
    for call in (
        lambda: mlti.ss(1e10 * A, B, C, E=mass),
        lambda: mlti.ss(A, 1e10 * B, C, E=mass),
        lambda: mlti.lyap(1e10 * A, I, E=mass),
    ):
        with pytest.raises(ValueError, match="^E "):
            call()
    with pytest.raises(ValueError, match="^M "):
        mlti.second_order(mass, 1, 1e10 * I, B, C)
    with pytest.raises(ValueError, match="^E "):
        mlti.ss(-1e10, 1, 1, E=1e-300)
