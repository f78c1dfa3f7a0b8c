"""Formulas in the states, read off a batch of runs at its output times."""

from collections.abc import Sequence

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model.expression import TIME_NOW, ZERO, Expr
from fuzzyfde.model.form import Values
from fuzzyfde.model.operators import ALGEBRAIC
from fuzzyfde.model.printing import plain_text
from fuzzyfde.model.roots import guarded
from fuzzyfde.model.system import Equation, EquationSystem
from uq.arrays import Array


class Readout:
    """Runs differ in their delays, so each delayed state in the formulas becomes one more state of the `system`."""

    def __init__(self, system: EquationSystem, formulas: Sequence[Expr]) -> None:
        self._lags = ex.find(formulas, "lag")
        self._variables = [*map(ex.state, system.names), *self._lags]
        self._lags_at_start = at_start(system, self._lags)
        self._guarded = dict(zip(formulas, guarded(formulas), strict=True))
        self.system = system.extended(Equation(plain_text(x), x, ZERO, ZERO, *ALGEBRAIC) for x in self._lags)

    def __call__(self, formula: Expr, values: Values, times: Array, states: Array) -> Array:
        """The array (runs, times), from the `states` (runs, times, states of the system) at these times.

        A symbol's value is a number, an array (runs,), or an array (runs, times).
        """
        values = {name: x[:, None] if np.ndim(x) == 1 else x for name, x in values.items()}
        leaves = {TIME_NOW: times, **dict(zip(self._variables, np.moveaxis(states, 2, 0), strict=True))}
        for lag, first in zip(self._lags, ex.evaluate(self._lags_at_start, values), strict=True):
            leaves[lag] = np.where(times == 0, first, leaves[lag])
        return np.broadcast_to(ex.evaluate([self._guarded[formula]], values, leaves)[0], states.shape[:2])


def at_start(system: EquationSystem, formulas: Sequence[Expr]) -> list[Expr]:
    """The formulas at t = 0, before any jump, in symbols alone."""
    leaves = {TIME_NOW: ZERO, **{ex.state(row.name): row.initial for row in system.equations}}
    for lag in ex.find(formulas, "lag"):
        history = ex.substitute([system.history_of(lag)], leaves)[0]
        leaves[lag] = ex.call("select", -lag.args[0], ex.symbol(lag.value), history)
    return ex.substitute(formulas, leaves)
