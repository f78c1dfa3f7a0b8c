"""The model and settings that a report's sections share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fuzzyfde.errors import SolverError
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.requirements import require
from fuzzyfde.model.spec import to_tables
from fuzzyfde.reporting.page import Section
from fuzzyfde.solver.settings import Tolerances
from fuzzyfde.solver.trajectory import nominal_trajectory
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

    @property
    def plotted(self) -> tuple[str, ...]:
        return self.model.states[:MOST_PLOTTED]

    @cached_property
    def main_state(self) -> str:
        """The state that the findings speak of: one that a quantity is of, an infected one, or one that peaks."""
        named = [x.of.value for x in self.form.reductions.values() if x.of.op == "state"]
        if named or self.form.spec.infected:
            return (*named, *self.form.spec.infected)[0]
        try:
            values = nominal_trajectory(self.form, self.horizon, self.tolerances)(self.times - self.form.start)
        except SolverError:
            return self.model.states[0]
        prominence = (values.max(axis=0) - np.maximum(values[0], values[-1])) / (np.abs(values).max(axis=0) + 1e-300)
        return self.model.states[int(np.argmax(prominence > prominence.max() / 2))]

    @cached_property
    def band(self) -> Band:
        self.require_inputs()
        return band(self.model, self.levels, t=self.times, **self.batch_options)

    def require_inputs(self) -> None:
        """A section on uncertainty needs what `chaos` does."""
        require("chaos", self.form)

    def at_table_times(self, frame: Any) -> Any:
        return frame[frame["t"].isin(self.table_times)]

    def excerpt(self, frame: Any) -> Any:
        """The main state at the tables' times."""
        return self.at_table_times(frame[frame["state"] == self.main_state]).drop(columns="state")

    def say_if_cut(self, section: Section) -> None:
        if len(self.model.states) > MOST_PLOTTED:
            section.text(f"Figures show the first {MOST_PLOTTED} states. The CSV files have them all.")


def with_quantities(model: Model, **quantities: str) -> Model:
    return Model(**to_tables(form_of(model).spec) | {"quantities": quantities})
