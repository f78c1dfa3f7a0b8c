"""A model's nominal run, by the adaptive solver."""

from weakref import WeakKeyDictionary

import numpy as np

from fuzzyfde.model.form import Form
from fuzzyfde.solver import failure
from fuzzyfde.solver.engine import settings_for
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.solution import Solution
from fuzzyfde.solver.trajectory import Prepared, Trajectory, prepare

DEFAULT_RTOL = 1e-6
CONVERGED_RTOL = 1e-11  # for a solution that other methods are measured against

_NOMINAL: "WeakKeyDictionary[Form, Prepared]" = WeakKeyDictionary()


def nominal_trajectory(form: Form, horizon: float, rtol: float, atol: float | None = None) -> Trajectory:
    if form not in _NOMINAL:
        _NOMINAL[form] = prepare(form.system, form.nominal)
    settings = settings_for(len(form.system.names), horizon, rtol, atol)
    return Trajectory(form.system, form.nominal, settings, prepared=_NOMINAL[form])


def solve_adaptive(form: Form, horizon: float, times: Array | None, rtol: float, atol: float | None) -> Solution:
    run, names = nominal_trajectory(form, horizon, rtol, atol), form.system.names
    stats = {"method": "adaptive", "rtol": rtol, "atol": atol, "steps": run.steps, "rejected": run.rejected}
    warnings = [failure.DETACHED] if run.detached else []
    if form.spec.nonnegative and (lowest := run.batch.lowest[0]).any():
        first = np.argmax((run.trace.values[:, lowest < 0] < 0).any(axis=(1, 2)))
        warnings += failure.below_zero(names, lowest, f"after t = {run.starts[first]:.4g}")
    return Solution(names, horizon, run, stats, times, warnings)
