"""What a study looks at in each run, as a function of the uncertain inputs: states, or scalar outcomes."""

from functools import cached_property

import numpy as np

from fuzzyfde import limits
from fuzzyfde.model import expression as ex
from fuzzyfde.model.expression import ZERO, Expr
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.operators import ALGEBRAIC, ORDINARY
from fuzzyfde.model.requirements import require
from fuzzyfde.model.system import Equation
from fuzzyfde.solver.batch import BatchJob, BatchRunner
from fuzzyfde.solver.readout import at_start
from fuzzyfde.solver.settings import Tolerances
from fuzzyfde.solver.trajectory import Trajectory, nominal_trajectory
from fuzzyfde.solver.workers import Execution
from uq.arrays import Array


class States:
    def __init__(self, runner: BatchRunner, times: Array) -> None:
        self.runner, self.times, self.names = runner, times, runner.form.system.names
        limits.check_count("outputs (times × states)", len(times) * len(self.names), limits.STUDY_OUTPUTS)
        self.job = runner.plain_job(times)

    def __call__(self, points: Array) -> Array:
        """The array (runs, times, states)."""
        return self.runner.states_at(points, self.times)

    @cached_property
    def nominal(self) -> Trajectory:
        return nominal_trajectory(self.runner.form, self.runner.horizon, self.runner.tolerances)

    @property
    def noise(self) -> Array:
        """The solver's tolerance along the nominal run."""
        steps = np.maximum(np.searchsorted(self.nominal.step_starts, self.times) - 1, 0)
        noise = self.runner.tolerances.at(self.nominal.step_sizes[steps])
        return np.where(self.times[:, None] > 0, noise, 0.0)


class Quantities:
    """An expression becomes one more state, or its integral does, so the solver controls its error too."""

    times = None

    def __init__(self, runner: BatchRunner) -> None:
        self.runner, form = runner, runner.form
        require("quantities", form)
        self.names = tuple(form.quantities)
        added: dict[tuple[Expr, bool], Equation] = {}
        self._states = []
        for name, (reduction, of) in form.quantities.items():
            summed = reduction == "integral"
            if summed or of.op != "state":
                row = Equation(f"{reduction}(…) of {name}", of, ZERO, ZERO, *(ORDINARY if summed else ALGEBRAIC))
                self._states.append(added.setdefault((of, summed), row).name)
            else:
                self._states.append(of.value)
        self._at_start = at_start(form.system, [quantity.of for quantity in form.quantities.values()])
        system = form.system.extended(added.values())
        watched = [system.names.index(name) for name in self._states]
        self.job = BatchJob(system, runner.settings, np.array([runner.horizon]), watched)

    def __call__(self, points: Array) -> Array:
        """The array (runs, quantities)."""
        form, values = self.runner.form, self.runner.values_at(points)
        result = np.empty((len(points), len(self.names)))
        first = [np.broadcast_to(value, len(points)) for value in ex.evaluate(self._at_start, values)]
        for part, batch in self.runner.batches(self.job, values, len(points), form.inputs):
            for index, (reduction, _) in enumerate(form.quantities.values()):
                if reduction in ("final", "integral"):
                    result[part, index] = batch.values[:, 0, self.job.watched[index]]
                    continue
                lowest = reduction.endswith("min")
                extremes = batch.minima if lowest else batch.maxima
                value, time, start = extremes.value[:, index], extremes.time[:, index], first[index][part]
                # The solver's polynomials start after any jump, so t = 0 itself is judged here.
                gain = start - value if lowest else value - start
                if "arg" in reduction:
                    result[part, index] = np.where(gain <= self.runner.tolerances.rtol * np.abs(value), 0, time)
                else:
                    result[part, index] = np.where(gain <= 0, start, value)
        return result

    @property
    def nominal(self) -> Array:
        return self(np.array([[x.nominal for x in self.runner.form.inputs.values()]]))[0]

    @property
    def noise(self) -> Array:
        """About how much the solver's error moves each quantity."""
        timed = ["arg" in quantity.reduction for quantity in self.runner.form.quantities.values()]
        return self.runner.tolerances.rtol * np.where(timed, self.runner.horizon, np.abs(self.nominal))


def nominal_quantities(form: SymbolicForm, horizon: float, tolerances: Tolerances) -> Array:
    return Quantities(BatchRunner(form, horizon, tolerances, Execution())).nominal
