"""Compiles a system for the kernel, and lays out each run's numbers."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model.breakpoints import corners, crests, is_straight
from fuzzyfde.model.calculus import derivative, gradient, rounding_scale
from fuzzyfde.model.expression import STATES, TIME, TIME_NOW, ZERO, Expr
from fuzzyfde.model.machine_code import MachineCode, slot
from fuzzyfde.model.system import Equation, System
from fuzzyfde.solver.kernel.layout import Array, Program, Run

_SCAN_POINTS = 16384


def signal(index: int, shift: Expr) -> Expr:
    """State number `index` of an earlier solution, at the time shift − t."""
    return ex.node("signal", (shift,), index)


def _flag(index: int) -> Expr:
    return ex.node("flag", value=index)


class Compiled:
    """The machine code for a system's rates and histories."""

    def __init__(self, system: System) -> None:
        self.states = len(system.names)
        self.delays = system.delays
        signals = ex.find(system.rates, "signal")
        self.shifts = [part.args[0] for part in signals]
        variables = [*map(ex.state, system.names), *system.lags, *signals]
        self.slots = len(variables)
        slots = [slot(index) for index in range(self.slots)]

        rates = ex.substitute(system.rates, dict(zip(variables, slots, strict=True)) | self._histories(system))
        rates, time_switches, state_switches = self._freeze_switches(rates, crests(system.rates))
        kinks = [x for corner, x in corners(rates).items() if corner.op != "step" and x.uses & STATES]
        self.kinks = len(kinks)
        unknowns = slots[: self.slots - len(signals)]
        entries = [
            (row, variable.value, slope)
            for row, rate in enumerate(rates)
            for variable, slope in gradient(rate, unknowns).items()
        ]
        self.flags = (len(self.delays), len(time_switches), len(state_switches))
        self.code = MachineCode(
            [rates, [slope for _, _, slope in entries], rounding_scale(rates), time_switches, state_switches, kinks],
            reserved=sum(self.flags),
        )
        straight = all(map(is_straight, time_switches))
        indices = (
            [system.names.index(lag.value) for lag in system.lags],
            [self.delays.index(lag.args[0]) for lag in system.lags],
            [part.value for part in signals],
            [row for row, _, _ in entries],
            [column for _, column, _ in entries],
        )
        self.program = Program(
            *self.code.addresses, 1 if straight else _SCAN_POINTS, *(np.array(x, dtype=np.int64) for x in indices)
        )  # type: ignore[call-arg]

    def _histories(self, system: System) -> dict[Expr, Expr]:
        """Each delayed state as its history until the delay has passed, then as its slot."""
        replacements = {}
        for index, lag in enumerate(system.lags, start=self.states):
            history = system.history_of(lag)
            replacements[lag] = ex.call("select", _flag(self.delays.index(lag.args[0])), history, slot(index))
        return replacements

    def _freeze_switches(self, rates: list[Expr], watched: list[Expr]) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """Replace each step by a flag. Kinks in t and the `watched` zeros are landed on too, but stay as they are."""
        arguments = corners(rates)
        in_time = dict.fromkeys(x for x in (*arguments.values(), *watched) if x.uses & (TIME | STATES) == TIME)
        # Landing on an argument's turning points too catches a window narrower than the scan's stride.
        in_time |= dict.fromkeys(x for x in (derivative(g, TIME_NOW) for g in in_time if g not in watched) if x.varies)
        in_state = dict.fromkeys(x.args[0] for x in arguments if x.op == "step" and x.uses & STATES)
        flags = {x: _flag(index) for index, x in enumerate([*in_time, *in_state], start=len(self.delays))}
        frozen = {x: ex.call("select", flags[x.args[0]], 1, 0) for x in arguments if x.op == "step"}
        return ex.substitute(rates, frozen), list(in_time), ex.substitute(list(in_state), frozen)

    def rows(self, system: System, values: Mapping[str, Any], runs: int) -> Array:
        """One row of numbers for each run, in the order of `Run`."""
        columns = [getattr(row, part) for part in ("initial", "a", "b", "gamma") for row in system.equations]
        columns += [*self.delays, *self.shifts, *[ZERO] * sum(self.flags), *self.code.constants]
        rows = np.empty((runs, len(columns)))
        for index, column in enumerate(ex.evaluate(columns, values)):
            rows[:, index] = column
        return rows

    def views(self, row: Array) -> Run:
        n, (delays, time_flags, state_flags) = self.states, self.flags
        shifts = 4 * n + delays
        p = row[shifts + len(self.shifts) :]
        return Run(
            row,
            *row[: 4 * n].reshape(4, n),
            row[4 * n : shifts],
            row[shifts : shifts + len(self.shifts)],
            p,
            p[:delays],
            p[delays : delays + time_flags],
            p[delays + time_flags : delays + time_flags + state_flags],
        )  # type: ignore[call-arg]


def compile_system(system: System) -> Compiled:
    """Initial values and operators are run-time data, so systems that differ only in those share code."""
    return _compile(tuple((row.name, row.rate, row.history) for row in system.equations))


@lru_cache(maxsize=128)
def _compile(rows: tuple[tuple[str, Expr, Expr], ...]) -> Compiled:
    return Compiled(System(tuple(Equation(name, rate, ZERO, past, ZERO, ZERO, ZERO) for name, rate, past in rows)))
