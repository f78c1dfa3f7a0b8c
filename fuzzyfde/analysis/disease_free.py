"""On a continuum of disease-free points, the one that the initial state has once the infection is taken away."""

from functools import cached_property

import numpy as np

from fuzzyfde.analysis import transit
from fuzzyfde.analysis.origins import Origins, shares_of
from fuzzyfde.analysis.steady import Steady, coefficients_by_run
from fuzzyfde.analysis.totals import Totals
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import Values
from uq.arrays import Array

_MATERIAL = 0.02  # of the state that they return to


class DiseaseFree:
    def __init__(self, steady: Steady) -> None:
        self.steady = steady

    def point(self, values: Values, runs: int) -> Array:
        """For each run, the point; NaN where Newton's method finds none."""
        start = self.start(values, runs)
        return start if runs > 1 and self._stays_at(values, start) else self._settled(values, start)

    def _stays_at(self, values: Values, start: Array) -> bool:
        """Whether no total has to be sought: the start is the point at the nominal values, and is as good at these."""
        totals = self._totals_at_rest
        return totals is not None and all(self.steady.is_at_rest(values, start)) and totals.are_kept_at(values, start)

    @cached_property
    def _totals_at_rest(self) -> Totals | None:
        """The nominal totals, if the nominal start is the point, and no healthy person can be in a delay."""
        steady, nominal = self.steady, self.steady.form.nominal
        if any(lag.value not in steady.form.spec.infected for lag in steady.system.lags):
            return None
        start = self.start(nominal, 1)
        is_point = np.allclose(self._settled(nominal, start), start, rtol=1e-12, atol=0)
        return Totals(steady, nominal, 1) if is_point else None

    def _settled(self, values: Values, start: Array) -> Array:
        steady, runs = self.steady, len(start)
        points = steady.settle(values, start, Totals(steady, values, runs, start))
        # Where the model's own totals allow a feasible point without infection, they have the last word.
        totals = Totals(steady, values, runs)
        if not totals.rows.any():
            return points
        kept = steady.settle(values, points, totals, iterations=4)
        is_kept = np.all((kept == 0) | ((kept > 0) & ~steady.infected), axis=1, keepdims=True)
        return np.where(is_kept, kept, points)

    def start(self, values: Values, runs: int) -> Array:
        """The initial state, with the infected back where they came from, and past recoveries at their end."""
        steady = self.steady
        initial = steady.initial_values(values, runs)
        start = np.where(steady.infected, 0.0, initial)
        if initial[:, steady.infected].any():
            start += initial @ self._origins.shares
        return start + self._released(values, start)

    def _released(self, values: Values, start: Array) -> Array:
        """The moves between uninfected states that the history's infections still cause, as when immunity ends."""
        steady, runs = self.steady, len(start)
        if not self._history_moves_the_healthy:
            return np.zeros_like(start)
        flows = (transit.history_flow(steady, values, runs, steady.infected, x) for x in (False, steady.infected))
        with_infection, without = flows
        _, _, gamma = coefficients_by_run(steady.system.equations, values, runs)
        is_ordinary = gamma == 1
        flow = np.nan_to_num(with_infection - without) * ~steady.infected * is_ordinary
        # No state lets go of more than it holds, and no one is newly infected.
        leaving = np.clip(-flow, 0, np.maximum(start, 0)) * ~self._origins.shares.any(axis=0)
        arriving = np.maximum(flow, 0)
        moved = np.minimum(leaving.sum(axis=1), arriving.sum(axis=1))[:, None]
        return moved * (shares_of(arriving) - shares_of(leaving))

    @cached_property
    def _history_moves_the_healthy(self) -> bool:
        steady = self.steady
        rates = [rate for rate, infected in zip(steady.system.rates, steady.infected, strict=True) if not infected]
        return any(lag.value in steady.form.spec.infected for lag in ex.find(rates, "lag"))

    @cached_property
    def _origins(self) -> Origins:
        return Origins(self.steady)

    @property
    def doubtful(self) -> list[str]:
        """The infected states that may hold no people, and whose initial values would then matter."""
        steady = self.steady
        if not steady.initial[steady.infected].any():
            return []
        start, origins = self.start(steady.form.nominal, 1)[0], self._origins
        matters = (steady.initial[:, None] * origins.shares > _MATERIAL * np.abs(start)).any(axis=1)
        return [name for name, doubt in zip(steady.names, origins.guessed & matters, strict=True) if doubt]
