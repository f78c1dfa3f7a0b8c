"""Every operation of the formula language, each with all that any method must know of it.

The rules work on any kind of number: floats, arrays or symbolic expressions. They reach other operations through
`call(name, *arguments)`, which the caller supplies for its own kind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from uq.bounds import Bounds, Pair, rising

Rule = Callable[..., Any]

_LOW_DEGREES = (0, 1, 2, 3, 4)
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class Function:
    value: Rule  # on floats and arrays
    slopes: tuple[Rule, ...]  # for each argument, (call, the value, *arguments) → the derivative by it
    bounds: Rule  # (Bounds, *ranges) → the range
    # For each argument, (call, *arguments) → how far it moves before the curve looks different, or None if never.
    scales: tuple[Rule | None, ...] = (None, None, None)
    # A power series follows from the slopes. A function made of straight pieces has its own rule instead:
    # (call, k, *coefficients of the arguments) → coefficient k.
    series: Rule | None = None
    code: str | Rule  # a function of the C library or of LLVM, or (emitter, *arguments) → the instructions' result
    symbolic: str | Rule  # a function of sympy, or (sympy, *arguments) → the expression
    latex: str = ""  # with # for the arguments; by default, the name upright
    is_written: bool = False  # whether users call it by name
    has_corner: bool = False  # where its argument, or the difference of its two, is zero; the solver lands there
    branches_at_zero: bool = False  # of its first argument
    may_fail: bool = False  # whether finite arguments can give NaN or infinity


def _special(name: str) -> Rule:
    """A function of scipy.special, which is imported only when one is called."""
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


def _constant(number: float) -> Rule:
    return lambda *_: number


def _to_next_pole(call: Rule, x: Any) -> Any:
    """For Γ: about the distance to one of 0, −1, −2, …"""
    return call("select", x, call("lesser", x, 1), call("sin", math.pi * x) / math.pi)


def _scale_of_base(call: Rule, x: Any, y: Any) -> Any:
    """A polynomial of low degree has none."""
    is_low = y.op == "number" and y.value in _LOW_DEGREES
    return None if is_low else x / call("greater", call("abs", y), 1)


_OPERATORS = {
    "add": Function(
        value=np.add,
        slopes=(_constant(1), _constant(1)),
        bounds=Bounds.sum,
        code=lambda emitter, x, y: emitter.instruction("fadd", x, y),
        symbolic=lambda _, x, y: x + y,
    ),
    "sub": Function(
        value=np.subtract,
        slopes=(_constant(1), _constant(-1)),
        bounds=Bounds.difference,
        code=lambda emitter, x, y: emitter.instruction("fsub", x, y),
        symbolic=lambda _, x, y: x - y,
    ),
    "neg": Function(
        value=np.negative,
        slopes=(_constant(-1),),
        bounds=Bounds.negative,
        code=lambda emitter, x: emitter.instruction("fneg", x),
        symbolic=lambda _, x: -x,
    ),
    "mul": Function(
        value=np.multiply,
        slopes=(lambda call, f, x, y: y, lambda call, f, x, y: x),
        bounds=Bounds.product,
        code=lambda emitter, x, y: emitter.instruction("fmul", x, y),
        symbolic=lambda _, x, y: x * y,
    ),
    "div": Function(
        value=np.divide,
        slopes=(lambda call, f, x, y: 1 / y, lambda call, f, x, y: -f / y),
        bounds=Bounds.quotient,
        scales=(None, lambda call, x, y: y),
        code=lambda emitter, x, y: emitter.instruction("fdiv", x, y),
        symbolic=lambda _, x, y: x / y,
        may_fail=True,
    ),
    "pow": Function(
        value=np.power,
        slopes=(
            lambda call, f, x, y: y * x ** (y - 1),
            lambda call, f, x, y: call("select", -call("abs", f), 0, f * call("log", x)),
        ),
        bounds=Bounds.power,
        scales=(_scale_of_base, lambda call, x, y: 1 / (call("abs", call("log", x)) + _TINY)),
        code=lambda emitter, x, y: emitter.power(x, y),
        symbolic=lambda _, x, y: x**y,
        branches_at_zero=True,
        may_fail=True,
    ),
}

_WRITTEN = {
    "exp": Function(
        value=np.exp,
        slopes=(lambda call, f, x: f,),
        bounds=rising("exp"),
        scales=(_constant(1),),
        code="exp",
        symbolic="exp",
        latex=r"\exp\left(#\right)",
        may_fail=True,
    ),
    "log": Function(
        value=np.log,
        slopes=(lambda call, f, x: 1 / x,),
        bounds=rising("log"),
        scales=(lambda call, x: x,),
        code="log",
        symbolic="log",
        latex=r"\log\left(#\right)",
        may_fail=True,
    ),
    "sqrt": Function(
        value=np.sqrt,
        slopes=(lambda call, f, x: 0.5 / f,),
        bounds=rising("sqrt"),
        scales=(lambda call, x: x,),
        code="llvm.sqrt",
        symbolic="sqrt",
        latex=r"\sqrt{#}",
        branches_at_zero=True,
        may_fail=True,
    ),
    "sin": Function(
        value=np.sin,
        slopes=(lambda call, f, x: call("cos", x),),
        bounds=Bounds.sine,
        scales=(_constant(1),),
        code="sin",
        symbolic="sin",
        latex=r"\sin\left(#\right)",
    ),
    "cos": Function(
        value=np.cos,
        slopes=(lambda call, f, x: -call("sin", x),),
        bounds=Bounds.cosine,
        scales=(_constant(1),),
        code="cos",
        symbolic="cos",
        latex=r"\cos\left(#\right)",
    ),
    "tan": Function(
        value=np.tan,
        slopes=(lambda call, f, x: 1 + f * f,),
        bounds=Bounds.tangent,
        scales=(lambda call, x: call("cos", x),),
        code="tan",
        symbolic="tan",
        latex=r"\tan\left(#\right)",
        may_fail=True,
    ),
    "tanh": Function(
        value=np.tanh,
        slopes=(lambda call, f, x: 1 - f * f,),
        bounds=rising("tanh"),
        scales=(_constant(1),),
        code="tanh",
        symbolic="tanh",
        latex=r"\tanh\left(#\right)",
    ),
    "abs": Function(
        value=np.abs,
        slopes=(lambda call, f, x: call("select", x, 1, -1),),
        bounds=Bounds.magnitude,
        series=lambda call, k, u: call("select", u[0], u[k], -u[k]),
        code="llvm.fabs",
        symbolic="Abs",
        has_corner=True,
    ),
    "min": Function(
        value=np.minimum,
        slopes=(lambda call, f, x, y: call("select", y - x, 1, 0), lambda call, f, x, y: call("select", y - x, 0, 1)),
        bounds=rising("min"),
        series=lambda call, k, u, v: call("select", v[0] - u[0], u[k], v[k]),
        code=lambda emitter, x, y: emitter.extreme("olt", x, y),
        symbolic="Min",
        latex=r"\min\left(#\right)",
        has_corner=True,
    ),
    "max": Function(
        value=np.maximum,
        slopes=(lambda call, f, x, y: call("select", x - y, 1, 0), lambda call, f, x, y: call("select", x - y, 0, 1)),
        bounds=rising("max"),
        series=lambda call, k, u, v: call("select", u[0] - v[0], u[k], v[k]),
        code=lambda emitter, x, y: emitter.extreme("ogt", x, y),
        symbolic="Max",
        latex=r"\max\left(#\right)",
        has_corner=True,
    ),
    "Gamma": Function(
        value=_special("gamma"),
        slopes=(lambda call, f, x: f * call("digamma", x),),
        bounds=Bounds.gamma,
        scales=(_to_next_pole,),
        code="tgamma",
        symbolic="gamma",
        may_fail=True,
    ),
    "step": Function(
        value=lambda x: np.heaviside(x, 1.0),
        slopes=(_constant(0),),
        bounds=rising("step"),
        series=_constant(0),
        code=lambda emitter, x: emitter.step(x),
        symbolic=lambda sympy, x: sympy.Heaviside(x, 1),
        has_corner=True,
    ),
    "floor": Function(
        value=np.floor,
        slopes=(_constant(0),),
        bounds=rising("floor"),
        code="llvm.floor",
        symbolic="floor",
        latex=r"\left\lfloor #\right\rfloor",
    ),
}

_PIECE = Function(
    value=lambda times, x: np.searchsorted(np.asarray(times), x, side="right").astype(float),
    slopes=(_constant(0), _constant(0)),
    bounds=rising("piece"),
    code=lambda emitter, times, x: emitter.piece(times, x),
    symbolic=lambda sympy, times, x: sympy.Function("piece")(times, x),
)

# These arise only in derivatives, bounds and tables.
_INTERNAL = {
    # piece(times, x) counts the times that are at most x, and entry(numbers, i) is number i.
    "piece": _PIECE,
    "rank": replace(_PIECE, bounds=rising("rank")),  # a piece whose steps the solver need not land on
    "entry": Function(
        value=lambda numbers, i: np.asarray(numbers)[np.asarray(i, dtype=int)],
        slopes=(_constant(0), _constant(0)),
        bounds=Bounds.unknown,
        code=lambda emitter, numbers, i: emitter.entry(numbers, i),
        symbolic=lambda sympy, numbers, i: sympy.Function("entry")(numbers, i),
    ),
    # listed(a, b, …) gives an entry numbers that differ from run to run. Machine code has only their places.
    "listed": Function(value=lambda *numbers: numbers, slopes=(), bounds=Bounds.unknown, code="", symbolic="Tuple"),
    # The minimum and maximum where the corner is a rule's own, not the formula's.
    "lesser": replace(_WRITTEN["min"], bounds=rising("lesser"), has_corner=False),
    "greater": replace(_WRITTEN["max"], bounds=rising("greater"), has_corner=False),
    # select(x, a, b) is a where x ≥ 0, and b elsewhere.
    "select": Function(
        value=lambda x, a, b: np.where(np.greater_equal(x, 0), a, b),
        slopes=(
            _constant(0),
            lambda call, f, x, a, b: call("select", x, 1, 0),
            lambda call, f, x, a, b: call("select", x, 0, 1),
        ),
        bounds=Bounds.choice,
        code=lambda emitter, x, a, b: emitter.select(x, a, b),
        symbolic=lambda sympy, x, a, b: sympy.Piecewise((a, x >= 0), (b, True)),
    ),
    "whole": replace(_WRITTEN["floor"], bounds=rising("whole")),  # a floor whose steps the solver need not land on
    # spread(mean, shape) is the mean of a delay that has a distribution.
    "spread": Function(
        value=lambda mean, _: mean,
        slopes=(_constant(1), _constant(0)),
        bounds=Bounds.unknown,
        code=lambda emitter, mean, _: mean,
        symbolic=lambda sympy, mean, _: mean,
    ),
    "digamma": Function(
        value=_special("digamma"),
        slopes=(lambda call, f, x: call("polygamma", 1, x),),
        bounds=Bounds.digamma,
        scales=(_to_next_pole,),
        code=lambda emitter, x: emitter.digamma(x),
        symbolic="digamma",
    ),
    "polygamma": Function(
        value=_special("polygamma"),
        slopes=(_constant(0), lambda call, f, n, x: call("polygamma", n + 1, x)),
        bounds=Bounds.unknown,
        code=lambda emitter, n, x: emitter.undefined,
        symbolic="polygamma",
    ),
}

FUNCTIONS = _OPERATORS | {name: replace(x, is_written=True) for name, x in _WRITTEN.items()} | _INTERNAL


def names_where(trait: str) -> list[str]:
    """The functions for which this member, such as "has_corner", is true."""
    return [name for name, function in FUNCTIONS.items() if getattr(function, trait)]


def call(name: str, *arguments: Any) -> Any:
    """Apply a function to numbers. Outside its domain the result is NaN or infinite, for the caller to judge."""
    with np.errstate(all="ignore"):
        return FUNCTIONS[name].value(*arguments)


def range_of(call: Rule, name: str, *operands: Pair) -> Pair:
    """The least and the greatest value of a function over its operands' ranges."""
    if all(lower is upper for lower, upper in operands):
        point = call(name, *(lower for lower, _ in operands))
        return point, point
    return FUNCTIONS[name].bounds(Bounds(call), *operands)
