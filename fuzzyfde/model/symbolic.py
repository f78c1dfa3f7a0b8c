"""Expressions as sympy objects, built from the graph so that no text is evaluated."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from fuzzyfde.model.expression import Expr, fold

T = sympy.Symbol("t")

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "Gamma": sympy.gamma,
    "step": lambda x: sympy.Heaviside(x, 1),
    "select": lambda x, a, b: sympy.Piecewise((a, x >= 0), (b, True)),
}


def exact(number: float) -> Any:
    """The short fraction that a float stands for: 0.1 is 1/10."""
    written = sympy.Rational(repr(float(number)))
    short = written.limit_denominator(1_000_000)
    return short if abs(float(short) - number) <= 4e-16 * abs(number) else written


def to_sympy(roots: Sequence[Expr], name: Callable[[Expr], Any]) -> list[Any]:
    """`name` gives the sympy object for a symbol or a state."""

    def rule(part: Expr, args: list[Any]) -> Any:
        if not args:
            return exact(part.value) if part.op == "number" else T if part.op == "time" else name(part)
        return (_FUNCTIONS.get(part.op) or getattr(sympy, part.op))(*args)

    return fold(roots, rule)
