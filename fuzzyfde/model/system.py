"""Equations in the one form that every method reads: y = y(0) + a f + b I^γ f."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from fuzzyfde.model.expression import Expr, Tape, find, from_tape, to_tape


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
class System:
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

    def extended(self, equations: Iterable[Equation]) -> "System":
        return System((*self.equations, *equations))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.names, *to_tape([part for row in self.equations for part in row[1:]]))


def _restore(names: tuple[str, ...], tape: Tape, roots: list[int]) -> System:
    parts = from_tape(tape, roots)
    width = len(Equation._fields) - 1
    return System(tuple(Equation(name, *parts[i * width : (i + 1) * width]) for i, name in enumerate(names)))
