"""Equations in the one form that every method reads: y = y(0) + a f + b I^γ f."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model.expression import TIME_NOW, Expr, Tape, find, from_tape, to_tape
from uq.arrays import Array


class Equation(NamedTuple):
    name: str
    rate: Expr
    initial: Expr
    history: Expr
    a: Expr
    b: Expr
    gamma: Expr

    @property
    def coefficients(self) -> tuple[Expr, Expr, Expr]:
        return self.a, self.b, self.gamma


@dataclass(frozen=True)
class EquationSystem:
    """Equations over symbols. Numbers come at run time, so changing one leaves the system equal."""

    equations: tuple[Equation, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.equations)

    @cached_property
    def rates(self) -> tuple[Expr, ...]:
        return tuple(equation.rate for equation in self.equations)

    @cached_property
    def lags(self) -> tuple[Expr, ...]:
        """The distinct delayed states."""
        return tuple(find(self.rates, "lag"))

    @cached_property
    def delays(self) -> tuple[Expr, ...]:
        return tuple(dict.fromkeys(lag.args[0] for lag in self.lags))

    def __getitem__(self, name: str) -> Equation:
        return self.equations[self.names.index(name)]

    def numbers(self, values: Mapping[str, Any]) -> Array:
        """The rows y(0), a, b and γ, with a column for each state."""
        parts = [part for row in self.equations for part in (row.initial, *row.coefficients)]
        return np.array(ex.evaluate(parts, values), dtype=float).reshape(-1, 4).T.copy()

    def delay_lengths(self, values: Mapping[str, Any]) -> list[float]:
        return [float(length) for length in ex.evaluate(self.delays, values)]

    def history_of(self, lag: Expr, capped: bool = True) -> Expr:
        """A delayed state while t − τ < 0. The cap at 0 keeps a history inside its domain at any t."""
        earlier = TIME_NOW - lag.args[0]
        return ex.substitute(
            [self[lag.value].history], {TIME_NOW: ex.call("lesser", earlier, 0) if capped else earlier}
        )[0]

    def with_rates(self, rates: Iterable[Expr]) -> "EquationSystem":
        return EquationSystem(tuple(row._replace(rate=rate) for row, rate in zip(self.equations, rates, strict=True)))

    def without_zero_delays(self, values: Mapping[str, Any]) -> "EquationSystem":
        lengths = dict(zip(self.delays, self.delay_lengths(values), strict=True))
        present = {lag: ex.state(lag.value) for lag in self.lags if lengths[lag.args[0]] == 0}
        return self.with_rates(ex.substitute(self.rates, present)) if present else self

    def first_rates(self, values: Mapping[str, Any]) -> list[Expr]:
        """The rates up to the first delay, where each delayed state is its history."""
        system = self.without_zero_delays(values)
        return ex.substitute(system.rates, {lag: system.history_of(lag, capped=False) for lag in system.lags})

    def extended(self, equations: Iterable[Equation]) -> "EquationSystem":
        return EquationSystem((*self.equations, *equations))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.names, *to_tape([part for row in self.equations for part in row[1:]]))


def _restore(names: tuple[str, ...], tape: Tape, roots: list[int]) -> EquationSystem:
    parts = from_tape(tape, roots)
    width = len(Equation._fields) - 1
    return EquationSystem(tuple(Equation(name, *parts[i * width : (i + 1) * width]) for i, name in enumerate(names)))
