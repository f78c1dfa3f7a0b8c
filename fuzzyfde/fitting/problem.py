"""A model with its data, as a likelihood of its unknowns."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fuzzyfde.errors import ModelError, SolverError
from fuzzyfde.fitting.predictions import Predictions
from fuzzyfde.fitting.samples import samples_of
from fuzzyfde.model.conditions import are_met
from fuzzyfde.model.form import SymbolicForm, Values, one_run
from fuzzyfde.model.resolver import draw
from fuzzyfde.solver.batch import BatchRunner
from fuzzyfde.solver.failure import DETACHED, listed
from fuzzyfde.solver.settings import Tolerances
from fuzzyfde.solver.trajectory import Trajectory
from fuzzyfde.solver.workers import Execution
from uq.arrays import Array
from uq.fitting.levels import Calibration
from uq.fitting.likelihood import Column, Likelihood
from uq.fitting.noise import NOISES
from uq.fitting.space import Space
from uq.fitting.values import Unknown

_PRECISION = 100  # tolerances: noise below this cannot be told from the solver's error
_MOST_STEPS = 50_000  # of a run; wide bounds hold absurd models, which must not take all the time


class Problem:
    """The form has its data and no fit. Rows after `until` are held out, and other uncertain inputs are nominal."""

    def __init__(
        self, form: SymbolicForm, until: float | None, tolerances: Tolerances, execution: Execution, bar: Any = None
    ) -> None:
        assert form.spec.data is not None
        self.form, self.data, self.until, self.tolerances = form, form.spec.data, until, tolerances
        self.unknowns = {name: x for name, x in form.inputs.items() if isinstance(x, Unknown)}
        self.names = tuple(self.unknowns)
        self.all_samples = samples_of(form, self.data)
        kept = {name: x.at(x.times <= self.last_fitted) for name, x in self.all_samples.items()}
        self.samples = {name: x for name, x in kept.items() if len(x.times)}
        for name in kept.keys() - self.samples.keys():
            raise ModelError(f"{name} has no value up to t = {until:g}; give a later --until")
        self._columns = [
            Column(x.observed, NOISES[form.spec.observations[name].noise], form.measures[name].scale is not None)
            for name, x in self.samples.items()
        ]
        self.estimated_scales = sum(x.noise.has_scale and not x.has_given_scale for x in self._columns)
        self.calibration = self._calibration()
        horizon = max(float(x.times[-1]) for x in self.samples.values()) - form.start or 1.0
        self.runner = BatchRunner(form, horizon, tolerances, execution, bar)
        self.runner.settings = replace(self.runner.settings, most_steps=_MOST_STEPS)
        self._predictions = Predictions(self.runner, self.samples, may_fail=True)
        self.failures = 0
        self._first_failure: Values = {}
        self.likelihood = self.holding({})

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.form, self.until, self.tolerances, Execution())

    @property
    def last_fitted(self) -> float:
        return np.inf if self.until is None else self.until + 1e-9 * abs(self.until)

    def _calibration(self) -> Calibration:
        form = self.form
        parts = [part for row in form.system.equations for part in row[1:]] + list(form.system.formulas)
        of_means = form.inputs_of(parts + [x for measure in form.measures.values() for x in measure.of_mean])
        of_scales = form.inputs_of([x.scale for x in form.measures.values() if x.scale is not None])
        for name in self.names:
            if name not in of_means and name not in of_scales:
                raise ModelError(
                    f"{name} is in no equation and no observation, so data cannot fit it; use it, or give it a number "
                    "or interval(a, b)"
                )
        observations = sum(len(x.observed) for x in self._columns)
        unknowns = sum(name in of_means for name in self.names)
        scales = len(self.names) - unknowns + self.estimated_scales
        if scales and observations <= unknowns:
            raise ModelError(
                f"{observations} data points cannot fix {unknowns} values and a noise scale; give more data, fit fewer "
                "values, or state the scale"
            )
        return Calibration(observations, unknowns, scales > 0)

    def holding(self, fixed: Mapping[str, float], symbols: Mapping[str, Any] = {}) -> Likelihood:
        """The likelihood of the other unknowns, with these held. The `symbols` replace the model's own values."""
        free = {name: x for name, x in self.unknowns.items() if name not in fixed}

        space = Space([x.lower for x in free.values()], [x.upper for x in free.values()])
        predict = partial(self._predicted, {draw(name): x for name, x in fixed.items()} | dict(symbols), list(free))
        return Likelihood(predict, self._columns, space, _PRECISION * self.tolerances.rtol)

    def values_at(self, unknowns: Mapping[str, Any]) -> Values:
        return self.form.values({draw(name): value for name, value in unknowns.items()})

    def named(self, position: Array) -> dict[str, float]:
        return dict(zip(self.names, self.likelihood.space.values(position).tolist(), strict=True))

    def _predicted(self, given: Values, free: list[str], points: Array) -> Array:
        values, runs = self.form.values(given | dict(zip(map(draw, free), points.T, strict=True))), len(points)
        is_possible = are_met(self.form.conditions, values, runs)
        found = np.full((runs, 2, self.calibration.observations), np.nan)
        if is_possible.any():
            possible = {name: x[is_possible] if np.ndim(x) else x for name, x in values.items()}
            found[is_possible] = self._predictions(possible, int(is_possible.sum()))
        failed = np.flatnonzero(np.isnan(found[:, 0]).all(axis=1))
        if len(failed) and not self.failures:
            self._first_failure = one_run(values, failed[0])
        self.failures += len(failed)
        return found

    def first_failure(self) -> str:
        """What went wrong in the first run that failed, as a sentence."""
        values = self._first_failure
        inputs = listed({name: values[name] for name in self.names})
        try:
            self.form.check(values, "")
            run = Trajectory(self._predictions.job.system, values, self.runner.settings)
        except (ModelError, SolverError) as error:
            return f"With {inputs}, {error}"
        return f"With {inputs}: {DETACHED}" if run.detached else f"With {inputs}, the observed value is not a number."
