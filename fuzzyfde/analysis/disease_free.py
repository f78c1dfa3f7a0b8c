"""On a continuum of disease-free points, the one that the initial state has once the infection is taken away."""

from functools import cached_property

import numpy as np

from fuzzyfde.analysis import transit
from fuzzyfde.analysis.steady import Steady, at_rest, by_run
from fuzzyfde.analysis.terms import Term, Terms, net
from fuzzyfde.analysis.totals import Totals
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import Values
from uq.arrays import Array

_TRACE = 1e-9  # of the largest initial value: stands in for an empty state when flows are weighed


class DiseaseFree:
    def __init__(self, steady: Steady) -> None:
        self.steady = steady

    def point(self, values: Values, runs: int) -> Array:
        """For each run, the point; NaN where Newton's method finds none."""
        steady, start = self.steady, self.start(values, runs)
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
            start += initial @ self._origins
        return start + self._released(values, start)

    def _released(self, values: Values, start: Array) -> Array:
        """The moves between uninfected states that the history's infections still cause, as when immunity ends."""
        steady, runs = self.steady, len(start)
        rates = [rate for rate, infected in zip(steady.system.rates, steady.infected, strict=True) if not infected]
        if not any(lag.value in steady.form.spec.infected for lag in ex.find(rates, "lag")):
            return np.zeros_like(start)
        flows = (transit.history_flow(steady, values, runs, steady.infected, x) for x in (False, steady.infected))
        with_infection, without = flows
        is_ordinary = by_run(ex.evaluate([row.gamma for row in steady.system.equations], values), runs) == 1
        flow = np.nan_to_num(with_infection - without) * ~steady.infected * is_ordinary
        # No state lets go of more than it holds, and no one is newly infected.
        leaving = np.clip(-flow, 0, np.maximum(start, 0)) * ~self._origins.any(axis=0)
        arriving = np.maximum(flow, 0)
        moved = np.minimum(leaving.sum(axis=1), arriving.sum(axis=1))[:, None]
        return moved * (_shares(arriving) - _shares(leaving))

    @cached_property
    def _origins(self) -> Array:
        """For each infected state, the shares of its people that came from each uninfected one.

        The row is zero for a state that holds no people, such as free virus.
        """
        steady, n = self.steady, len(self.steady.names)
        terms = Terms(steady)
        own = [terms.of(rate) for rate in steady.system.rates]
        point = np.where(steady.infected, 0, np.abs(steady.initial)) + _TRACE * steady.scale
        came_from = np.zeros((n, n))
        for state in np.flatnonzero(steady.infected):
            sizes = steady.evaluate(at_rest([x.formula for x in own[state]]), steady.form.nominal, point[None])[0]
            for term, size in zip(own[state], sizes, strict=True):
                if size > 0 and (gain := net(own[state], term, term.lateness)) > 0:
                    donors = [x for x in range(n) if x != state and _pays_for(own[x], term, gain)]
                    donors = [x for x in donors if not steady.infected[x]] or donors
                    came_from[state, donors] += size / max(len(donors), 1)
        came_from = _shares(came_from)
        return np.linalg.pinv(np.eye(n) - came_from * steady.infected) @ (came_from * ~steady.infected)


def _pays_for(own: list[Term], term: Term, gain: float) -> bool:
    """Whether a state with these terms loses what another gains by this one."""
    alike = [x for x in own if x.ratio_to(term)]
    loss = max((-net(alike, term, lateness) for lateness in {x.lateness for x in alike}), default=0.0)
    if loss < gain * (1 - 1e-9):
        return False
    # Shedding at a rate of its own is also a multiple of I, but moves no one.
    symbols = {x for x in term.constants if x.op == "symbol"}
    return not term.is_linear or not symbols or any(symbols & x.constants for x in alike)


def _shares(amounts: Array) -> Array:
    totals = amounts.sum(axis=1, keepdims=True)
    return amounts / np.where(totals > 0, totals, 1)
