"""The model and settings that a report's sections share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fuzzyfde.errors import NotApplicable, SolverError
from fuzzyfde.model.form import Form
from fuzzyfde.model.inputs import NO_INPUTS
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.spec import to_tables
from fuzzyfde.report.page import Section
from fuzzyfde.solver.adaptive import nominal_trajectory
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.studies.band import band
from fuzzyfde.studies.band_result import Band

MOST_PLOTTED = 12


@dataclass
class Study:
    model: Model
    levels: Array
    times: Array
    table_times: Array
    rtol: float
    atol: float | None
    seed: int
    threads: int | None
    executor: Any
    sweep: tuple[str, list[Any]] | None

    @property
    def form(self) -> Form:
        return form_of(self.model)

    @property
    def tolerances(self) -> dict[str, Any]:
        return {"rtol": self.rtol, "atol": self.atol}

    @property
    def batch_options(self) -> dict[str, Any]:
        return {**self.tolerances, "seed": self.seed, "threads": self.threads, "executor": self.executor}

    @property
    def plotted(self) -> tuple[str, ...]:
        return self.model.states[:MOST_PLOTTED]

    @cached_property
    def main_state(self) -> str:
        """The state that the findings speak of: one that a quantity is of, an infected one, or one that peaks."""
        named = [x.of.value for x in self.form.quantities.values() if x.of.op == "state"]
        if named or self.form.spec.infected:
            return (*named, *self.form.spec.infected)[0]
        try:
            values = nominal_trajectory(self.form, self.times.max(), self.rtol, self.atol)(self.times)
        except SolverError:
            return self.model.states[0]
        prominence = (values.max(axis=0) - np.maximum(values[0], values[-1])) / (np.abs(values).max(axis=0) + 1e-300)
        return self.model.states[int(np.argmax(prominence > prominence.max() / 2))]

    @cached_property
    def band(self) -> Band:
        self.require_inputs()
        return band(self.model, self.levels, t=self.times, **self.batch_options)

    def require_inputs(self) -> None:
        if not self.form.inputs:
            raise NotApplicable(NO_INPUTS)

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
