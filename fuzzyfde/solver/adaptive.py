"""One run of the solver, kept whole."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fuzzyfde.model.form import Form
from fuzzyfde.model.system import System
from fuzzyfde.solver import failure
from fuzzyfde.solver.engine import NO_SIGNALS, run_rows, settings_for
from fuzzyfde.solver.kernel.dense import dense_output
from fuzzyfde.solver.kernel.layout import POINTS, Array, Settings, Trace
from fuzzyfde.solver.program import Compiled, compile_system
from fuzzyfde.solver.solution import Solution

DEFAULT_RTOL = 1e-6
CONVERGED_RTOL = 1e-11  # for a solution that other methods are measured against

_NOMINAL: "WeakKeyDictionary[Form, tuple[Compiled, Array]]" = WeakKeyDictionary()


class Trajectory:
    """The dense output of a run that reached its horizon."""

    def __init__(
        self, names: tuple[str, ...], compiled: Compiled, rows: Array, settings: Settings, signals: Trace = NO_SIGNALS
    ) -> None:
        self.batch, self.trace = run_rows(compiled, settings, rows, signals=signals)
        self.status, _, self.steps, self.rejected, self.detached, *_ = self.batch.outcomes[0].item()
        if self.status:
            raise failure.failure(names, self.batch, 0)
        self.initial = rows[0, : len(names)]

    def __call__(self, times: Array, warn: Callable[[str], None] | None = None) -> Array:
        values = np.empty((len(times), len(self.initial)))
        rough = dense_output(self.trace, self.initial, np.array(times, dtype=float), np.empty(POINTS), values)
        if rough and warn is not None:
            warn(failure.rough_output(times[rough - 1]))
        return values

    @property
    def starts(self) -> Array:
        return self.trace.steps["origin"] + self.trace.steps["offset"]

    def jumps(self) -> Iterator[tuple[float, Array]]:
        segments, values = self.trace.segments, self.trace.values
        for time in segments["origin"][segments["jump"] > 1]:
            index = np.searchsorted(self.trace.steps["origin"], time)
            yield time, values[index, :, 0] - (values[index - 1, :, -1] if index else self.initial)


def integrate(system: System, values: Mapping[str, Any], settings: Settings, signals: Trace = NO_SIGNALS) -> Trajectory:
    compiled = compile_system(system)
    return Trajectory(system.names, compiled, compiled.rows(system, values, 1), settings, signals)


def nominal_trajectory(form: Form, horizon: float, rtol: float, atol: float | None = None) -> Trajectory:
    if form not in _NOMINAL:
        compiled = compile_system(form.system)
        _NOMINAL[form] = compiled, compiled.rows(form.system, form.nominal, 1)
    names = form.system.names
    return Trajectory(names, *_NOMINAL[form], settings_for(len(names), horizon, rtol, atol))


def solve_adaptive(form: Form, horizon: float, times: Array | None, rtol: float, atol: float | None) -> Solution:
    run, names = nominal_trajectory(form, horizon, rtol, atol), form.system.names
    stats = {"method": "adaptive", "rtol": rtol, "atol": atol, "steps": run.steps, "rejected": run.rejected}
    solution = Solution(names, horizon, run, stats, times)
    if run.detached:
        solution._remark(warnings=[failure.DETACHED])
    if form.spec.nonnegative and (lowest := run.batch.lowest[0]).any():
        first = np.argmax((run.trace.values[:, lowest < 0] < 0).any(axis=(1, 2)))
        solution._remark(warnings=failure.below_zero(names, lowest, f"after t = {run.starts[first]:.4g}"))
    return solution
