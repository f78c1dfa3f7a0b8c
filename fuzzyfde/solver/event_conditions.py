"""What the kernel must know of each event's condition, to follow it near zero."""

import math
from collections.abc import Callable, Sequence

from fuzzyfde.model import expression as ex
from fuzzyfde.model.calculus import derivative, gradient, rounding_scale
from fuzzyfde.model.expression import TIME_NOW, ZERO, Expr
from fuzzyfde.model.gates import closed_gate
from fuzzyfde.model.system import EquationSystem
from fuzzyfde.solver.switching import Switches


class EventConditions:
    """The members are those of `KernelProgram`. An event at given times has the formula 0, and reads no state."""

    def __init__(
        self, system: EquationSystem, slotted: Callable[[Sequence[Expr]], list[Expr]], switches: Switches
    ) -> None:
        written = [x.counter.args[0] if x.passed is None and x.counter.op == "step" else ZERO for x in system.events]
        self.closed_gates = slotted([closed_gate(x, system) for x in written])
        formulas, arguments, stairs = slotted(written), switches.state_arguments, len(switches.state_stairs)
        self.switches = [arguments.index(x, stairs) if x in arguments[stairs:] else -1 for x in formulas]
        self.states: list[list[int]] = []
        self.is_set: list[bool] = []
        own_terms: list[Expr] = []
        by_states: list[Expr] = []
        for event, formula in zip(system.events, formulas, strict=True):
            slots = ex.find([formula], "slot")
            slopes = gradient(formula, [x for x in slots if x.value < len(system.names)])
            # The slope of a delayed state is not at hand.
            is_delayed = any(x.value >= len(system.names) for x in slots)
            by_time = ex.number(math.nan) if is_delayed else derivative(formula, TIME_NOW)
            own_terms += [formula, *rounding_scale([formula]), by_time]
            by_states += slopes.values()
            self.states.append([x.value for x in slopes])
            self.is_set += [system.names[x.value] in event.states for x in slopes]
        self.terms = own_terms + by_states
