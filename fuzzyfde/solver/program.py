"""Compiles a system for the kernel."""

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
from fuzzyfde.model.system import Equation, EquationSystem
from fuzzyfde.solver.kernel.layout import SAME_TIME, KernelProgram
from fuzzyfde.solver.row import RowLayout
from uq.arrays import Array
from uq.functions import names_where

_TINY = 1e-300
_ANY_LEEWAY = ex.number(1e100)  # for a signal, whose own run has judged its sign


def signal(index: int, shift: Expr) -> Expr:
    """State number `index` of an earlier solution, at the time shift − t."""
    return ex.node("signal", (shift,), index)


def _flag(index: int) -> Expr:
    """A place in p that the kernel sets."""
    return ex.node("flag", value=index)


class CompiledSystem:
    """The machine code for a system's rates and histories."""

    def __init__(self, system: EquationSystem) -> None:
        self.states, self.delays = len(system.names), system.delays
        signals = ex.find(system.rates, "signal")
        variables = [*map(ex.state, system.names), *system.lags, *signals]
        self.slots = len(variables)
        slots = [slot(index) for index in range(self.slots)]
        self._in_slots = dict(zip(variables, slots, strict=True)) | self._histories(system)
        rates = ex.substitute(system.rates, self._in_slots)
        lag_states = [system.names.index(lag.value) for lag in system.lags]
        state_in = dict(zip(slots, [*range(self.states), *lag_states], strict=False))

        # Kinks in t are landed on like steps, but stay as they are.
        turns = corners(rates)
        steps = [turn for turn in turns if turn.op == "step"]
        self.time_switches = list(dict.fromkeys(x for x in turns.values() if not x.uses & STATES))
        self.state_switches = list(dict.fromkeys(turns[step] for step in steps if step.uses & STATES))
        self.kinks = [x for turn, x in turns.items() if turn.op != "step" and x.uses & STATES]
        rooted = ex.find(roots.radicands(rates), "slot")
        under_root = list(dict.fromkeys(state_in[x] for x in rooted if x in state_in))
        switches = len(self.time_switches), len(self.state_switches)
        self.layout = RowLayout(self.states, self.delays, [x.args[0] for x in signals], switches, len(under_root))
        self._frozen, self._thawed = self._steps_by_flag(steps)
        self._leeway = {TIME_NOW: 2 * SAME_TIME * TIME_NOW} | dict.fromkeys(rooted, _ANY_LEEWAY)
        grain = {}
        for x in rooted:
            if x in state_in:
                self._leeway[x] = self._place("leeway", under_root.index(state_in[x]))
                grain[x] = self._place("grain", under_root.index(state_in[x]))

        slope_rule = roots.finite_slopes(self._leeway, grain)
        smooth = roots.unguarded(ex.substitute(rates, self._frozen))
        entries = [
            (row, variable.value, slope)
            for row, rate in enumerate(smooth)
            for variable, slope in gradient(rate, list(state_in), slope_rule).items()
        ]
        span = Span(self._place("until"))
        functions = {
            "rates": self._closing_in_time(rates),
            "jacobian": roots.guarded([slope for _, _, slope in entries]),
            "rounding": roots.guarded(rounding_scale(smooth, slope_rule)),
            "time_switches": self._above_rounding({turns[step] for step in steps}),
            "switch_doubt": span.doubts(self.time_switches),
            "state_switches": self._for_kernel(self.state_switches),
            "kinks": self._for_kernel(self.kinks),
            "roughness": self._roughness(span, rates),
        }
        self._machine_code = MachineCode(list(functions.values()), self.layout.reserved)
        self.program = KernelProgram(
            **dict(zip(functions, self._machine_code.addresses, strict=True)),
            is_rough=any(x is not ZERO for x in functions["roughness"]),
            under_root=_indices(under_root),
            lag_state=_indices(lag_states),
            lag_delay=_indices([self.delays.index(lag.args[0]) for lag in system.lags]),
            signal_state=_indices([x.value for x in signals]),
            jacobian_row=_indices([row for row, _, _ in entries]),
            jacobian_slot=_indices([column for _, column, _ in entries]),
        )

    def _place(self, part: str, index: int = 0) -> Expr:
        return _flag(self.layout.place_in_p(part, index))

    def _steps_by_flag(self, steps: list[Expr]) -> tuple[dict[Expr, Expr], dict[Expr, Expr]]:
        """Each step as its flag says; and as its argument says, where 0 is past a switch that lies ahead."""
        flags, is_closing = {}, {}
        for index, x in enumerate(self.time_switches):
            flags[x] = self._place("time_flags", index)
            is_closing[x] = flags[x] + 1
        for index, x in enumerate(self.state_switches):
            flags[x] = self._place("state_flags", index)
            is_closing[x] = flags[x] - self._place("next_flags", index)
        frozen = {step: ex.call("step", flags[step.args[0]]) for step in steps}
        thawed = {step: ex.call("step", step.args[0] - _TINY * is_closing[step.args[0]]) for step in steps}
        return frozen, thawed

    def _above_rounding(self, of_steps: set[Expr]) -> list[Expr]:
        """The time switches. Rounding alone, as in max(f, f) spelled in two ways, must not flip a kink."""
        return [x if x in of_steps or is_straight(x) else x + rounding_error(x) for x in self.time_switches]

    def _roughness(self, span: Span, rates: list[Expr]) -> list[Expr]:
        """A step of both t and states can hide a narrow window too, so the bounds see it unfrozen."""
        in_time = {step: frozen for step, frozen in self._frozen.items() if not step.uses & STATES}
        return span.roughness(roots.guarded(ex.substitute(rates, in_time)))

    def _histories(self, system: EquationSystem) -> dict[Expr, Expr]:
        """Each delayed state as its history until the delay has passed, then as its slot.

        The flags of the delays come first in p.
        """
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
            risky = [x for x in ex.find([rate], *names_where("may_fail")) if x.varies] if rate.has_step else []
            variables = set(ex.find([x.args[-1] if x.op == "div" else x for x in risky], "time", "slot"))
            steps = [x for x in ex.find([rate], "step") if variables.intersection(ex.find([x], "time", "slot"))]
            if steps:
                (thawed,) = ex.substitute([rate], self._frozen | {x: self._thawed[x] for x in steps})
                is_finite = sys.float_info.max - ex.call("abs", found[index])
                found[index] = ex.call("select", is_finite, found[index], *roots.guarded([thawed], self._leeway))
        return found

    def at_fault(self, parts: Sequence[Expr], values: Mapping[str, Any], fault: Array) -> list[float]:
        """What the kernel made of these parts of the rates, at the arguments that it kept in `Work.fault`."""
        leaves = [TIME_NOW, *map(slot, range(self.slots)), *map(_flag, range(self.layout.reserved))]
        lowered = self._for_kernel(ex.substitute(parts, self._in_slots))
        return [float(x) for x in ex.evaluate(lowered, values, dict(zip(leaves, fault, strict=True)))]

    def written_switch(self, system: EquationSystem, index: int) -> Expr:
        """The step in the system's rates that is this state switch."""
        steps = ex.find(system.rates, "step")
        arguments = ex.substitute([step.args[0] for step in steps], self._in_slots)
        return steps[arguments.index(self.state_switches[index])]

    def rows(self, system: EquationSystem, values: Mapping[str, Any], runs: int) -> Array:
        """One row of numbers for each run."""
        columns = self.layout.columns(system, self._machine_code.constants)
        rows = np.empty((runs, len(columns)))
        for index, column in enumerate(ex.evaluate(columns, values)):
            rows[:, index] = column
        return rows


def _indices(values: Sequence[int]) -> Array:
    return np.array(values, dtype=np.int64)


def compile_system(system: EquationSystem) -> CompiledSystem:
    """Initial values and operators are run-time data, so systems that differ only in those share code."""
    return _compile(tuple((row.name, row.rate, row.history) for row in system.equations))


@lru_cache(maxsize=128)
def _compile(rows: tuple[tuple[str, Expr, Expr], ...]) -> CompiledSystem:
    return CompiledSystem(
        EquationSystem(tuple(Equation(name, rate, ZERO, past, ZERO, ZERO, ZERO) for name, rate, past in rows))
    )
