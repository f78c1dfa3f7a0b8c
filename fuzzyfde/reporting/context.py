"""The model and settings that a report's sections share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fuzzyfde.errors import SolverError
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.model import Model, built, form_of
from fuzzyfde.model.requirements import require
from fuzzyfde.model.resolver import tree
from fuzzyfde.reporting.page import Section
from fuzzyfde.solver.along import along
from fuzzyfde.solver.settings import Tolerances
from fuzzyfde.solver.trajectory import Trajectory, nominal_trajectory
from fuzzyfde.solver.workers import Execution
from fuzzyfde.studies.band import band
from fuzzyfde.studies.band_result import Band
from uq.arrays import Array

MOST_PLOTTED = 12


@dataclass
class ReportContext:
    model: Model
    levels: Array
    times: Array
    table_times: Array
    tolerances: Tolerances
    execution: Execution
    seed: int
    sweep: tuple[str, list[Any]] | None

    @property
    def form(self) -> SymbolicForm:
        return form_of(self.model)

    @property
    def horizon(self) -> float:
        """Since the start."""
        return float(self.times.max()) - self.form.start

    @property
    def batch_options(self) -> dict[str, Any]:
        return {**self.tolerances.keywords, **self.execution.keywords, "seed": self.seed}

    @cached_property
    def shown(self) -> tuple[str, ...]:
        """The states, and the definitions that the quantities and the observations use, if they stay finite."""
        form, spec = self.form, self.form.spec
        written = [*spec.quantities.values(), *(x.value for x in spec.observations.values())]
        used = {spec.vocabulary(part.value) for part in ex.find(map(tree, written), "name", "call")}
        names = [name for name in spec.definitions if name in used and form.meaning(name).varies]
        if names and (run := self.nominal) is not None:
            found = along(form.system, form.nominal, run, list(map(form.meaning, names)), self.times - form.start)
            names = [name for name, values in zip(names, found, strict=True) if np.isfinite(values).all()]
        return (*self.model.states, *names)

    @property
    def plotted(self) -> tuple[str, ...]:
        return self.shown[:MOST_PLOTTED]

    @property
    def plotted_states(self) -> tuple[str, ...]:
        return self.model.states[:MOST_PLOTTED]

    @cached_property
    def nominal(self) -> Trajectory | None:
        """None if the run fails, which its own section reports."""
        try:
            return nominal_trajectory(self.form, self.horizon, self.tolerances)
        except SolverError:
            return None

    @cached_property
    def main_state(self) -> str:
        """The state that the findings speak of: one that a quantity is of, an infected one, or one that peaks."""
        named = [x.of.value for x in self.form.reductions.values() if x.of.op == "state"]
        if named or self.form.spec.infected:
            return (*named, *self.form.spec.infected)[0]
        if self.nominal is None:
            return self.model.states[0]
        values = self.nominal(self.times - self.form.start)
        prominence = (values.max(axis=0) - np.maximum(values[0], values[-1])) / (np.abs(values).max(axis=0) + 1e-300)
        return self.model.states[int(np.argmax(prominence > prominence.max() / 2))]

    @cached_property
    def band(self) -> Band:
        self.require_inputs()
        return band(self.model, self.levels, t=self.times, show=self.shown, **self.batch_options)

    def require_inputs(self) -> None:
        """A section on uncertainty needs what `chaos` does."""
        require("chaos", self.form)

    def at_table_times(self, frame: Any) -> Any:
        return frame[frame["t"].isin(self.table_times)]

    def excerpt(self, frame: Any) -> Any:
        """The main state at the tables' times."""
        return self.at_table_times(frame[frame["state"] == self.main_state]).drop(columns="state")

    def say_if_cut(self, section: Section) -> None:
        if len(self.shown) > MOST_PLOTTED:
            section.text(f"Figures show the first {MOST_PLOTTED} states. The CSV files have them all.")


def with_quantities(model: Model, **quantities: str) -> Model:
    """In place of its own, and so without any limits on those."""
    return built(replace(form_of(model).spec, quantities=dict(quantities), limits={}), "Model")
