"""The solver against pycaputo, jitcdde and its own predictor–corrector. Run alone: python -m benchmarks.peers"""

import contextlib
import tempfile
import tomllib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import fuzzyfde as ff
from benchmarks.measuring import Peer, Row, converged, errors, versus
from fuzzyfde.model.model import form_of
from fuzzyfde.solver.reference.schemes import run_scheme

DENGUE = ff.load("dengue")
LOGISTIC = ff.load("sir-logistic", "case-2").set(t_end=500)
TIMES = np.linspace(0, 500, 201)

RunNumbers = Callable[[], tuple[np.ndarray, np.ndarray]]


def pycaputo_run(steps: int) -> RunNumbers:
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    alpha, beta, gamma, delta, mu = (DENGUE.parameters[x] for x in ("alpha", "beta", "gamma", "delta", "mu"))

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array([alpha * (1 - x) - beta * z * x, beta * z * x - gamma * y, delta * y * (1 - z) - mu * z])

    def jacobian(_: float, state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array(
            [[-alpha - beta * z, 0, -beta * x], [beta * z, -gamma, beta * x], [0, delta * (1 - z), -delta * y - mu]]
        )

    def run() -> tuple[np.ndarray, np.ndarray]:
        method = Trapezoidal(
            ds=(CaputoDerivative(0.9),) * 3,
            control=make_graded_controller(tstart=0.0, tfinal=200.0, nsteps=steps, r=2),
            source=rates,
            source_jac=jacobian,
            y0=(np.array(list(DENGUE.initial.values())),),
        )
        # Left to itself, it would estimate a first step far longer than the mesh's own.
        completed = [event for event in evolve(method, dtinit=200 / steps**2) if isinstance(event, StepCompleted)]
        events = completed[:: max(steps // 200, 1)]
        return np.minimum([event.t for event in events], 200), np.array([event.y for event in events])

    return run


def jitcdde_run(rtol: float, crowding: float = 0.0) -> RunNumbers:
    """Compiled beforehand, so that only setting the past and integrating are timed."""
    from jitcdde import jitcdde, t, y

    p = LOGISTIC.parameters
    infection = y(0) * y(1, t - p["tau"] * (1 + crowding * y(0)) if crowding else t - p["tau"])
    rates = [
        p["b"] * (1 - y(0)) * y(0) - infection,
        infection - (p["d1"] + p["delta"]) * y(1),
        p["delta"] * y(1) - p["d2"] * y(2),
    ]
    solver = jitcdde(rates, max_delay=p["tau"] * (1 + 2 * crowding), verbose=False)
    # jitcdde builds with setuptools, which would read this project's pyproject.toml.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C(simplify=False)

    def run() -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solver.purge_past()
            solver.constant_past(list(LOGISTIC.initial.values()))
            solver.set_integration_parameters(rtol=rtol, atol=rtol * 1e-3)
            solver.adjust_diff(1e-8)
            return TIMES[1:], np.array([solver.integrate(time) for time in TIMES[1:]])

    return run


def measured(model: ff.Model, run: RunNumbers) -> Peer:
    times, values = run()
    return Peer(run, errors(values, converged(model)(times)), times)


def _pece_at(allowed: float) -> Peer:
    """The longest step tried that divides the delay and is accurate enough. Its self-check is not timed."""
    form, delay = form_of(LOGISTIC), LOGISTIC.parameters["tau"]
    for parts in np.unique(np.geomspace(25, 2500, 21).round()):
        peer = measured(
            LOGISTIC, lambda n=parts: (TIMES, run_scheme("pece", form.system, form.nominal, 500.0, delay / n)(TIMES))
        )
        if peer.errors.max() <= allowed:
            return peer
    raise RuntimeError("pece did not reach the error")


def _crowded(model: ff.Model, crowding: float) -> ff.Model:
    written = model.to_toml()
    assert "t - tau)" in written
    return ff.Model(**tomllib.loads(written.replace("t - tau)", f"t - tau*(1 + {crowding}*S))")))


def rows() -> Iterator[Row]:
    case = "`dengue` 0.9 to t = 200, against pycaputo's graded `Trapezoidal` with 3,000 steps"
    yield versus(case, DENGUE, measured(DENGUE, pycaputo_run(3000)), 10_000, 20_000)
    case, ordinary = (
        "`sir-logistic` case 2, order 1, to t = 500, against compiled jitcdde at rtol 1e-8",
        LOGISTIC.set(order=1),
    )
    yield versus(case, ordinary, measured(ordinary, jitcdde_run(1e-8)), 20, 40)
    case = "the same with the delay τ(1 + S/2), which depends on the state"
    yield versus(case, _crowded(ordinary, 0.5), measured(_crowded(ordinary, 0.5), jitcdde_run(1e-8, 0.5)), 3, 3)
    yield versus(
        "`sir-logistic` case 2 under ABC 0.97, at error 1e-6, against `pece`", LOGISTIC, _pece_at(1e-6), 100, 1000, rounds=3
    )


if __name__ == "__main__":
    for row in rows():
        print(f"{row.case}: {row.measured}")
