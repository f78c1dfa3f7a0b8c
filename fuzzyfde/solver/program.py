"""Compiles a system for the kernel."""

import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model import roots
from fuzzyfde.model.calculus import rounding_scale, tangents
from fuzzyfde.model.expression import STATES, TIME_NOW, ZERO, Expr
from fuzzyfde.model.features import Span
from fuzzyfde.model.machine_code import MachineCode, slot
from fuzzyfde.model.sums import collected
from fuzzyfde.model.system import Equation, EquationSystem, Event
from fuzzyfde.solver.elimination import pattern_of, products_of
from fuzzyfde.solver.kernel.layout import SAME_TIME, KernelProgram
from fuzzyfde.solver.row import RowLayout
from fuzzyfde.solver.switching import Switches
from uq.arrays import Array
from uq.functions import names_where

_HUGE = 1e100
_STATE_COST = 30  # vector instructions, to update a state's stages or to assemble an entry of the Jacobian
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

        counters = ex.substitute([event.counter for event in system.events], self._in_slots)
        self.switches = switches = Switches([*rates, *counters])
        rooted = ex.find(roots.radicands(ex.substitute(system.formulas, self._in_slots)), "slot")
        under_root = list(dict.fromkeys(state_in[x] for x in rooted if x in state_in))
        self.layout = RowLayout(
            self.states, self.delays, [x.args[0] for x in signals], switches.counts, len(under_root)
        )
        self._frozen, self._thawed = switches.by_flag(self._place)
        self._leeway = {TIME_NOW: 2 * SAME_TIME * TIME_NOW} | dict.fromkeys(rooted, _ANY_LEEWAY)
        grain = {}
        for x in rooted:
            if x in state_in:
                self._leeway[x] = self._place("leeway", under_root.index(state_in[x]))
                grain[x] = self._place("grain", under_root.index(state_in[x]))

        slope_rule = roots.finite_slopes(self._leeway, grain)
        smooth = collected(roots.unguarded(ex.substitute(rates, self._frozen)))
        moves = tangents(smooth, {x: slot(self.slots + x.value) for x in state_in}, slope_rule)
        pattern = pattern_of([reached for _, reached in moves], list(state_in.values()))
        span = Span(self._place("until"))
        functions = {
            "rates": self._closing_in_time(rates),
            "rounding": roots.guarded(rounding_scale(smooth, slope_rule)),
            "time_switches": switches.time_arguments,
            "switch_doubt": span.doubts(switches.time_margins(self._frozen)),
            "state_switches": self._for_kernel(switches.state_arguments),
            "kinks": self._for_kernel(switches.kinks),
            "roughness": self._roughness(span, rates, counters),
            **self._of_events(system, counters),
        }
        in_lanes = {"stage_rates": functions["rates"], "tangents": roots.guarded([move for move, _ in moves])}
        code = MachineCode(list(functions.values()), self.layout.reserved, list(in_lanes.values()))
        self._machine_code = code
        self.row_length = self.layout.length(len(code.constants))
        self.program = KernelProgram(
            **dict(zip(functions | in_lanes, code.addresses, strict=True)),
            iteration_cost=float(code.operations[-2] + _STATE_COST * (self.states + 2)),
            jacobian_cost=float(code.operations[-1] * (len(pattern.first_seeded) - 1) + _STATE_COST * len(pattern.row)),
            products=products_of(pattern),
            is_rough=any(x is not ZERO for x in functions["roughness"]),
            time_stairs=len(switches.time_stairs),
            state_stairs=len(switches.state_stairs),
            is_conditional=_indices([event.passed is None for event in system.events]),
            first_assigned=_indices([0, *accumulate(len(event.states) for event in system.events)]),
            assigned_state=_indices([system.names.index(name) for event in system.events for name in event.states]),
            under_root=_indices(under_root),
            lag_state=_indices(lag_states),
            lag_delay=_indices([self.delays.index(lag.args[0]) for lag in system.lags]),
            signal_state=_indices([x.value for x in signals]),
            pattern=pattern,
        )

    def _place(self, part: str, index: int = 0) -> Expr:
        return _flag(self.layout.place_in_p(part, index))

    def _roughness(self, span: Span, rates: list[Expr], counters: list[Expr]) -> list[Expr]:
        """A step of both t and states can hide a narrow window too, so the bounds see it unfrozen.

        No such window may hide an event, so the counters weigh on the first rate as if they were huge.
        """
        in_time = {step: frozen for step, frozen in self._frozen.items() if not step.uses & STATES}
        watched = [rates[0] + _HUGE * ex.total(counters), *rates[1:]]
        return span.roughness(roots.guarded(ex.substitute(watched, in_time)))

    def _of_events(self, system: EquationSystem, counters: list[Expr]) -> dict[str, list[Expr]]:
        counts, arguments = self._for_kernel(counters), self.switches.state_arguments
        passed = [
            count if event.passed is None else event.passed for event, count in zip(system.events, counts, strict=True)
        ]
        values = ex.substitute([value for event in system.events for value in event.values], self._in_slots)
        conditions = {counter.args[0] for counter in counters if counter.op == "step"}
        return {
            "event_counts": counts + passed,
            "event_values": roots.guarded(values, self._leeway),
            "switch_scales": rounding_scale(self._for_kernel([x if x in conditions else ZERO for x in arguments])),
        }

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
        """The step or the floor in the system's formulas that is this state switch."""
        found = ex.find(system.formulas, "floor" if index < self.program.state_stairs else "step")
        arguments = ex.substitute([x.args[0] for x in found], self._in_slots)
        return found[arguments.index(self.switches.state_arguments[index])]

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
    return _compile(tuple((row.name, row.rate, row.history) for row in system.equations), system.events)


@lru_cache(maxsize=128)
def _compile(rows: tuple[tuple[str, Expr, Expr], ...], events: tuple[Event, ...]) -> CompiledSystem:
    equations = tuple(Equation(name, rate, ZERO, past, ZERO, ZERO, ZERO) for name, rate, past in rows)
    return CompiledSystem(EquationSystem(equations, events))
