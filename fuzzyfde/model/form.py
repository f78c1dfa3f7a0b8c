"""The checked, symbolic form of a model, which every method works from."""

import itertools
import math
from collections.abc import Container, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fuzzyfde import limits
from fuzzyfde.errors import ModelError, suggestion
from fuzzyfde.model import expression as ex
from fuzzyfde.model.data_sections import Observation
from fuzzyfde.model.entries import Value, at
from fuzzyfde.model.events import Timing, resolved_event
from fuzzyfde.model.expression import Expr
from fuzzyfde.model.input_sections import WrittenEvent
from fuzzyfde.model.operators import coefficients
from fuzzyfde.model.printing import plain_text
from fuzzyfde.model.quantities import resolved_quantities
from fuzzyfde.model.resolver import Resolver, draw, tree
from fuzzyfde.model.spec import VALUE_SECTIONS, WrittenSpec
from fuzzyfde.model.spelling import NAME, plain
from fuzzyfde.model.system import Equation, EquationSystem, Event
from uq.fitting.values import Fitted, Unknown
from uq.fuzzy import FuzzyNumber

_MOST_CORNER_INPUTS = 10

Values = dict[str, Any]  # by symbol: a number, or an array with one entry a run


def one_run(values: Values, run: int) -> Values:
    return {name: float(value[run]) if np.ndim(value) else value for name, value in values.items()}


class Measure(NamedTuple):
    """What an observation measures."""

    value: Expr
    changes: dict[str, Expr]  # the X of each change(X), by the symbol that stands for it in the value
    scale: Expr | None

    @property
    def of_mean(self) -> list[Expr]:
        return [self.value, *self.changes.values()]

    @property
    def formulas(self) -> list[Expr]:
        return self.of_mean if self.scale is None else [*self.of_mean, self.scale]


class SymbolicForm:
    def __init__(self, spec: WrittenSpec) -> None:
        self.spec = spec
        resolver = self._resolver = Resolver(spec)
        self.start = resolver.start
        self.timings: dict[str, Timing] = {}  # by event
        self.orders = {name: self._order(name) for name in spec.equations}
        equations = tuple(self._equation(name) for name in spec.equations)
        self.system = EquationSystem(equations, tuple(self._event(*x) for x in spec.events.items()), self.start)
        self.quantities, reductions = resolved_quantities(resolver)
        self.reductions = {name: x._replace(of=self._in_own_time(x.of)) for name, x in reductions.items()}
        self.new_infections = {
            name: self._resolved(f"[infection] new {name}", value) for name, value in spec.new_infections.items()
        }
        self.cost = None if spec.cost is None else self._resolved("[control] cost", spec.cost)
        self.terminal = None if spec.terminal is None else self._resolved("[control] terminal", spec.terminal)
        self.measures = {name: self._measure(name, entry) for name, entry in spec.observations.items()}
        self.formulas = resolver.formulas
        # A range of no width is a plain number, and no input.
        self.inputs = {name: value for name, value in resolver.inputs.items() if value.cut(0).width > 0}
        self.fitted = self._fitted()
        self.inputs |= self.fitted
        self.nominal_draws = {draw(name): x.nominal for name, x in (resolver.inputs | self.fitted).items()}
        limits.check_count("uncertain inputs", len(self.inputs), limits.UNCERTAIN_INPUTS, least=0)
        self.nominal = self.values()
        self.t_end = self._horizon()
        self.duration = None if self.t_end is None else self.t_end - self.start
        self.bounds = {name: self._bounds(name, ends) for name, ends in spec.bounds.items()}
        self.limits = {name: self._number(f"[control] limits {name}", value) for name, value in spec.limits.items()}
        self.correlations = self._correlations()
        self.delays = self._delays()
        self.check(self.nominal)
        self.check_ranges(
            {name: tuple(x.cut(0)) for name, x in self.inputs.items() if isinstance(x, FuzzyNumber)},
            "Narrow its range.",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return SymbolicForm, (self.spec,)

    def values(self, given: Mapping[str, Any] = {}) -> Values:
        """The value of every symbol. Those `given` replace their formulas."""
        values = {**self.nominal_draws, **given}
        for name, formula in self.formulas.items():
            if name not in given:
                values[name] = formula.value if formula.op == "number" else ex.evaluate([formula], values)[0]
        return values

    def meaning(self, name: str) -> Expr:
        """Of a state, a parameter, a definition or a table."""
        return self._in_own_time(self._resolver.meanings[name])

    def written(self, name: str) -> Value:
        """What the model states for a constant, an initial value or an order."""
        spec = self.spec
        orders = {"order": spec.order} | {f"order.{state}": x for state, x in spec.state_orders.items()}
        return (orders | spec.parameters | spec.definitions | spec.initial)[name]

    def written_out(self, roots: list[Expr], names: Container[str]) -> list[Expr]:
        """The expressions with these symbols replaced by their formulas."""
        written: dict[Expr, Expr] = {}
        for name, formula in self.formulas.items():
            if name in names:
                written[ex.symbol(name)] = ex.substitute([formula], written)[0]
        return ex.substitute(roots, written)

    def with_delay_named(self, delay: Expr, name: str) -> "SymbolicForm":
        """A copy in which a delay that was written as a number is a symbol, so that it can vary."""
        named = object.__new__(SymbolicForm)
        vars(named).update(vars(self))
        lags = ex.find([*self.system.rates, *self.new_infections.values()], "lag")
        renamed = {lag: ex.lag(lag.value, ex.symbol(name)) for lag in lags if lag.args[0] is delay}
        named.system = self.system.with_rates(ex.substitute(self.system.rates, renamed))
        named.new_infections = {x: ex.substitute([new], renamed)[0] for x, new in self.new_infections.items()}
        named.formulas, named.nominal = {name: delay} | self.formulas, {name: delay.value} | self.nominal
        return named

    def depending_on(self, names: Iterable[str]) -> set[str]:
        """The symbols whose formulas lead to one of these."""
        reached = set(names)
        for name, formula in self.formulas.items():
            if any(part.value in reached for part in ex.find([formula], "symbol")):
                reached.add(name)
        return reached

    def inputs_of(self, roots: list[Expr]) -> list[str]:
        """The uncertain inputs that the expressions depend on."""
        reached = {part.value for part in ex.find(roots, "symbol")}
        for name, formula in reversed(self.formulas.items()):
            if name in reached:
                reached.update(part.value for part in ex.find([formula], "symbol"))
        return [name for name in self.inputs if draw(name) in reached]

    @cached_property
    def derived(self) -> set[str]:
        """The symbols that are formulas in others, and not numbers or uncertain values."""
        return {name for name, x in self.formulas.items() if x.op != "number" and draw(name) not in self.nominal_draws}

    @cached_property
    def unused(self) -> list[str]:
        """The parameters whose names occur in no formula of the model or of its scenarios."""
        spec = self.spec
        formulas = [
            value
            for section in (*VALUE_SECTIONS, "state_orders", "new_infections")
            for value in getattr(spec, section).values()
        ]
        formulas += [
            spec.order,
            spec.t_end,
            spec.cost,
            spec.terminal,
            *spec.limits.values(),
            *(x.formulas for x in spec.events.values()),
            *({x for x in table.values if isinstance(x, str)} for table in spec.tables.values()),
            *spec.bounds.values(),
            *((x.value, x.scale) for x in spec.observations.values()),
            *(list(x.values()) for x in spec.scenarios.values()),
        ]
        used = set(map(spec.vocabulary, NAME.findall(plain(" ".join(map(str, formulas))))))
        return [name for name in (*spec.parameters, *spec.tables) if name not in used]

    def check(self, values: Values, advice: str = "") -> None:
        """Refuse values that no run can have."""
        for name in self.formulas:
            if not (math.isfinite(x) if isinstance(x := values[name], float) else np.isfinite(x).all()):
                fix = advice or "Look for a division by zero, an overflow, or a root or logarithm of a negative."
                raise ModelError(f"{self._place(name)}: the value is not a finite number. {fix}")
        for name in dict.fromkeys(order.value for order in self.orders.values()):
            lowest, highest = np.min(values[name]), np.max(values[name])
            if lowest <= 0 or highest > 1:
                raise ModelError(
                    f"{name}: {lowest if lowest <= 0 else highest:.10g} is outside (0, 1]. "
                    + (advice or "Only orders above 0 and at most 1 are supported.")
                )
        for (delay, place), length in zip(self.delays.items(), ex.evaluate([*self.delays], values), strict=True):
            if not np.all(np.isfinite(length)) or np.min(length) < 0:
                raise ModelError(
                    f"{place}: the delay {plain_text(delay)} is negative or undefined ({np.min(length):.10g}). "
                    + (advice or "In X(t - tau), tau must be at least 0; a time ahead of t is not supported.")
                )

        for name, period in self._periods.items():
            (length,) = ex.evaluate([period], values)
            if not np.all(np.isfinite(length)) or np.min(length) <= 0:
                fix = advice or "Give one above 0."
                raise ModelError(f"[events.{name}]: the period {plain_text(period)} is {np.min(length):.10g}. {fix}")

    @property
    def _periods(self) -> dict[str, Expr]:
        return {name: x.period for name, x in self.timings.items() if x.period is not None}

    def check_ranges(self, ranges: Mapping[str, tuple[float, ...]], advice: str) -> None:
        """Refuse inputs whose ranges reach an impossible order, delay or period, judged at the corners."""
        names = [
            name
            for name in self.inputs_of([*self.orders.values(), *self.delays, *self._periods.values()])
            if name in ranges
        ]
        for first in range(0, len(names), _MOST_CORNER_INPUTS):
            group = names[first : first + _MOST_CORNER_INPUTS]
            corners = np.array(list(itertools.product(*(ranges[name] for name in group))))
            shown = ", ".join(f"{name} = {self.inputs[name]}" for name in group)
            values = self.values(dict(zip(map(draw, group), corners.T, strict=True)))
            self.check(values, f"That is reached by {shown}. {advice}")

    def _place(self, name: str) -> str:
        sections = (s for s in ("parameters", "definitions", "initial") if name in getattr(self.spec, s))
        return next((f"[{section}] {name}" for section in sections), name)

    def _resolved(self, where: str, value: Value) -> Expr:
        with at(where):
            return self._in_own_time(self._resolver.expression(tree(value)))

    def _in_own_time(self, formula: Expr) -> Expr:
        return ex.from_start([formula], self.start)[0]

    def _order(self, state: str) -> Expr:
        name = f"order.{state}" if state in self.spec.state_orders else "order"
        if name not in self._resolver.formulas:
            with at(name):
                written = tree(self.spec.state_orders.get(state, self.spec.order))
                self._resolver.define_fixed(name, self._resolver.expression(written, name))
        return ex.symbol(name)

    def _equation(self, name: str) -> Equation:
        spec, initial = self.spec, ex.symbol(name)
        with at(f"[history] {name}"):
            history = (
                self._in_own_time(self._resolver.at_start(spec.history[name])) if name in spec.history else initial
            )
        rate = self._resolved(f"[equations] {name}", spec.equations[name])
        return Equation(
            name, rate, initial, history, *coefficients(spec.operator, spec.normalization, self.orders[name])
        )

    def _event(self, name: str, written: WrittenEvent) -> Event:
        with at(f"[events.{name}]"):
            event, self.timings[name] = resolved_event(name, written, self._resolver)
        return event.with_formulas(ex.from_start(event.formulas, self.start))

    def _correlations(self) -> dict[tuple[str, str], float]:
        """Between inputs. A name that is set to a number leaves its correlations nothing to act on."""
        found: dict[tuple[str, str], float] = {}
        vocabulary = self.spec.vocabulary
        for written, value in self.spec.correlations.items():
            first, second = map(vocabulary, written)
            with at(f"[correlations] {', '.join(written)}"):
                for name in (first, second):
                    if name not in self.formulas or (name in self.derived and self.inputs_of([ex.symbol(name)])):
                        raise ModelError(f"'{name}' is no uncertain input. {suggestion(name, self.inputs)}")
                    if name in self.fitted:
                        raise ModelError(f"{name} is fitted, and its data say how it varies with others; remove this")
                if first == second or {(first, second), (second, first)} & found.keys():
                    raise ModelError("give each pair of two different inputs once")
            if first in self.inputs and second in self.inputs:
                found[first, second] = value
        return found

    def _measure(self, name: str, observation: Observation) -> Measure:
        with at(f"[observations] {name}"):
            value, changes = self._resolver.with_changes(observation.value)
            if observation.cumulative and not changes:
                raise ModelError('the rises of a cumulative column are fitted, so write value = "change(...)"')
        scale = None if observation.scale is None else self._resolved(f"[observations] {name} scale", observation.scale)
        return Measure(self._in_own_time(value), {name: self._in_own_time(x) for name, x in changes.items()}, scale)

    def _fitted(self) -> dict[str, Fitted]:
        """The unknowns that stand as they did in the model's fit."""
        record = self.spec.fit
        if record is None:
            return {}
        unknowns = [name for name, x in self.inputs.items() if isinstance(x, Unknown) and name in record.formulas]
        with at("[fit]"):
            return {
                name: record.values[name]
                for name in unknowns
                if tree(self.written(name)) is tree(record.formulas[name])
            }

    def _number(self, where: str, value: Value) -> float:
        formula = self._resolved(where, value)
        if formula.varies or self.inputs_of([formula]):
            raise ModelError(f"{where}: this must be a plain number; remove t, states and uncertain values")
        return float(ex.evaluate([formula], self.nominal)[0])

    def _horizon(self) -> float | None:
        if self.spec.t_end is None:
            return None
        t_end = self._number("t_end", self.spec.t_end)
        if self.start and not self.start < t_end < math.inf:
            raise ModelError(f"t_end: {t_end:g} is not after t_start = {self.start:g}; it is a time, not a duration")
        return t_end if self.start else limits.check_positive("t_end", t_end)

    def _bounds(self, name: str, ends: tuple[Value, Value]) -> tuple[float, float]:
        where = f"[control] bounds {name}"
        lower, upper = (self._number(where, end) for end in ends)
        if not -math.inf < lower <= upper < math.inf:
            raise ModelError(f"{where}: [{lower:g}, {upper:g}] is no range; give finite bounds, the lower first")
        return lower, upper

    def _delays(self) -> dict[Expr, str]:
        """Each delay, with the first place that uses it."""
        places = {f"[equations] {row.name}": row.rate for row in self.system.equations}
        places |= {f"[events.{x.name}]": ex.total(x.formulas) for x in self.system.events}
        for reduction in self.reductions.values():
            place = f"[quantities] {reduction.owner}"
            places[place] = places.get(place, ex.ZERO) + reduction.of
        places |= {} if self.terminal is None else {"[control] terminal": self.terminal}
        places |= {f"[infection] new {name}": rate for name, rate in self.new_infections.items()}
        places |= {} if self.cost is None else {"[control] cost": self.cost}
        places |= {f"[observations] {name}": ex.total(x.formulas) for name, x in self.measures.items()}
        delays: dict[Expr, str] = {}
        seen: set[Expr] = set()
        for place, formula in places.items():
            parts = ex.walk([formula], seen.__contains__)
            seen.update(parts)
            for part in parts:
                if part.op == "lag":
                    delays.setdefault(part.args[0], place)
        limits.check_count("distinct delays", len(delays), limits.DELAYS, least=0)
        if len(seen) > limits.EXPRESSION_SIZE:
            raise ModelError(f"the equations are past the limit of {limits.EXPRESSION_SIZE:,} parts in all")
        return delays
