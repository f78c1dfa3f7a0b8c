"""Compiles a system for the kernel, and lays out each run's numbers."""

import itertools
import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model import roots
from fuzzyfde.model.breakpoints import corners, is_straight
from fuzzyfde.model.calculus import gradient, rounding_error, rounding_scale
from fuzzyfde.model.expression import STATES, TIME_NOW, ZERO, Expr
from fuzzyfde.model.features import Span
from fuzzyfde.model.machine_code import MachineCode, slot
from fuzzyfde.model.system import Equation, System
from fuzzyfde.solver.kernel.layout import SAME_TIME, Array, Program, Run

_TINY = 1e-300
_MAY_FAIL = ("div", "pow", "exp", "log", "sqrt", "tan", "Gamma")
_ANY_LEEWAY = ex.number(1e100)  # for a signal, whose own run has judged its sign


def signal(index: int, shift: Expr) -> Expr:
    """State number `index` of an earlier solution, at the time shift − t."""
    return ex.node("signal", (shift,), index)


def _flag(index: int) -> Expr:
    """A place in p that the kernel sets."""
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
        self._in_slots = dict(zip(variables, slots, strict=True)) | self._histories(system)
        rates = ex.substitute(system.rates, self._in_slots)

        # Kinks in t are landed on like steps, but stay as they are.
        turns = corners(rates)
        time_switches = list(dict.fromkeys(x for x in turns.values() if not x.uses & STATES))
        state_switches = list(dict.fromkeys(x for turn, x in turns.items() if turn.op == "step" and x.uses & STATES))
        kinks = [x for turn, x in turns.items() if turn.op != "step" and x.uses & STATES]
        self.flags, self.kinks = (len(self.delays), len(time_switches), len(state_switches)), len(kinks)
        flags = {x: _flag(index) for index, x in enumerate([*time_switches, *state_switches], start=len(self.delays))}
        self._frozen = {turn: ex.call("step", flags[x]) for turn, x in turns.items() if turn.op == "step"}
        self.state_switches, stepped = state_switches, {turn.args[0] for turn in self._frozen}

        lag_states = [system.names.index(lag.value) for lag in system.lags]
        state_in = dict(zip(slots, [*range(self.states), *lag_states], strict=False))
        rooted = ex.find(roots.radicands(rates), "slot")
        under_root = list(dict.fromkeys(state_in[x] for x in rooted if x in state_in))
        sizes = (*self.flags, len(state_switches), 1, len(under_root), len(under_root))
        self._places = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        self.reserved = sum(sizes)
        first_next_flag, until, first_leeway, first_grain = (place.start for place in self._places[-4:])
        # An argument of exactly 0 counts as past its switch if the step is on and heading for it.
        heading = {x: flags[x] + 1 for x in time_switches}
        heading |= {x: flags[x] - _flag(index) for index, x in enumerate(state_switches, start=first_next_flag)}
        self._thawed = {turn: ex.call("step", turn.args[0] - _TINY * heading[turn.args[0]]) for turn in self._frozen}
        self._leeway = {TIME_NOW: 2 * SAME_TIME * TIME_NOW} | dict.fromkeys(rooted, _ANY_LEEWAY)
        grain = {}
        for x in filter(state_in.__contains__, rooted):
            index = under_root.index(state_in[x])
            self._leeway[x], grain[x] = _flag(first_leeway + index), _flag(first_grain + index)

        slope_rule = roots.finite_slopes(self._leeway, grain)
        smooth = roots.unguarded(ex.substitute(rates, self._frozen))
        entries = [
            (row, variable.value, slope)
            for row, rate in enumerate(smooth)
            for variable, slope in gradient(rate, list(state_in), slope_rule).items()
        ]
        # A step of both t and states can hide a narrow window too, so the bounds see it unfrozen.
        in_time = {turn: frozen for turn, frozen in self._frozen.items() if not turn.uses & STATES}
        span = Span(_flag(until))
        roughness = span.roughness(roots.guarded(ex.substitute(rates, in_time)))
        self.code = MachineCode(
            [
                self._closing_in_time(rates),
                roots.guarded([slope for _, _, slope in entries]),
                roots.guarded(rounding_scale(smooth, slope_rule)),
                # Rounding alone, as in max(f, f) spelled in two ways, must not flip a kink.
                [x if x in stepped or is_straight(x) else x + rounding_error(x) for x in time_switches],
                span.doubts(time_switches),
                self._for_kernel(state_switches),
                self._for_kernel(kinks),
                roughness,
            ],
            self.reserved,
        )
        indices = (
            under_root,
            lag_states,
            [self.delays.index(lag.args[0]) for lag in system.lags],
            [part.value for part in signals],
            [row for row, _, _ in entries],
            [column for _, column, _ in entries],
        )
        is_rough = any(x is not ZERO for x in roughness)
        self.program = Program(*self.code.addresses, is_rough, *(np.array(x, dtype=np.int64) for x in indices))  # type: ignore[call-arg]

    def _histories(self, system: System) -> dict[Expr, Expr]:
        """Each delayed state as its history until the delay has passed, then as its slot."""
        replacements = {}
        for index, lag in enumerate(system.lags, start=self.states):
            history = system.history_of(lag)
            replacements[lag] = ex.call("select", _flag(self.delays.index(lag.args[0])), history, slot(index))
        return replacements

    def _for_kernel(self, expressions: Sequence[Expr]) -> list[Expr]:
        """With each step read from its flag, and each root guarded."""
        return roots.guarded(ex.substitute(expressions, self._frozen), self._leeway)

    def _closing_in_time(self, rates: list[Expr]) -> list[Expr]:
        """A step's last node lies on its switch or past it, where the factor that the step guards may be undefined.

        There, and only there, the step is read from its argument and not from its flag.
        """
        found = self._for_kernel(rates)
        for index, rate in enumerate(rates):
            risky = [x for x in ex.find([rate], *_MAY_FAIL) if x.varies] if rate.has_step else []
            variables = set(ex.find([x.args[-1] if x.op == "div" else x for x in risky], "time", "slot"))
            steps = [x for x in ex.find([rate], "step") if variables.intersection(ex.find([x], "time", "slot"))]
            if steps:
                (thawed,) = ex.substitute([rate], self._frozen | {x: self._thawed[x] for x in steps})
                is_finite = sys.float_info.max - ex.call("abs", found[index])
                found[index] = ex.call("select", is_finite, found[index], *roots.guarded([thawed], self._leeway))
        return found

    def at_fault(self, parts: Sequence[Expr], values: Mapping[str, Any], fault: Array) -> list[float]:
        """What the kernel made of these parts of the rates, at the arguments that it kept in `Work.fault`."""
        leaves = [TIME_NOW, *map(slot, range(self.slots)), *map(_flag, range(self.reserved))]
        lowered = self._for_kernel(ex.substitute(parts, self._in_slots))
        return [float(x) for x in ex.evaluate(lowered, values, dict(zip(leaves, fault, strict=True)))]

    def written_switch(self, system: System, index: int) -> Expr:
        """The step in the system's rates that is this state switch."""
        steps = ex.find(system.rates, "step")
        arguments = ex.substitute([step.args[0] for step in steps], self._in_slots)
        return steps[arguments.index(self.state_switches[index])]

    def rows(self, system: System, values: Mapping[str, Any], runs: int) -> Array:
        """One row of numbers for each run, in the order of `Run`."""
        columns = [getattr(row, part) for part in ("initial", "a", "b", "gamma") for row in system.equations]
        columns += [*self.delays, *self.shifts, *[ZERO] * self.reserved, *self.code.constants]
        rows = np.empty((runs, len(columns)))
        for index, column in enumerate(ex.evaluate(columns, values)):
            rows[:, index] = column
        return rows

    def views(self, row: Array) -> Run:
        n = self.states
        shifts = 4 * n + len(self.delays)
        p = row[shifts + len(self.shifts) :]
        return Run(
            row,
            *row[: 4 * n].reshape(4, n),
            row[4 * n : shifts],
            row[shifts : shifts + len(self.shifts)],
            p,
            *[p[place] for place in self._places],
        )  # type: ignore[call-arg]


def compile_system(system: System) -> Compiled:
    """Initial values and operators are run-time data, so systems that differ only in those share code."""
    return _compile(tuple((row.name, row.rate, row.history) for row in system.equations))


@lru_cache(maxsize=128)
def _compile(rows: tuple[tuple[str, Expr, Expr], ...]) -> Compiled:
    return Compiled(System(tuple(Equation(name, rate, ZERO, past, ZERO, ZERO, ZERO) for name, rate, past in rows)))
