"""The rules of interval arithmetic, on (lower, upper) pairs of any kind of number.

The same rules serve floats, arrays and symbolic expressions. A result that is undefined somewhere
on the operands, such as a division by an interval around zero, comes out as NaN or infinite.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

Pair = tuple[Any, Any]

GAMMA_MINIMUM_AT = 1.4616321449683623
INCREASING = ("exp", "log", "sqrt", "tanh", "step")


class Bounds:
    """Interval operations built on `call(name, *numbers)`, which applies one function to plain numbers.

    Beside the usual functions, `call` must know floor, select(x, a, b), which is a where x >= 0 and b
    elsewhere, and lesser and greater: min and max where the corner is the rule's own, not the formula's.
    """

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call = call

    def apply(self, name: str, *operands: Pair) -> Pair:
        """The range of the operation `name` over its operands."""
        if all(lower is upper for lower, upper in operands):
            point = self.call(name, *(lower for lower, _ in operands))
            return point, point
        if name in INCREASING or name in ("min", "max", "lesser", "greater", "floor"):
            lowers, uppers = zip(*operands, strict=True)
            return self.call(name, *lowers), self.call(name, *uppers)
        return getattr(self, f"_{name.lower()}")(*operands)

    def _hull(self, name: str, lefts: tuple[Any, ...], rights: tuple[Any, ...]) -> Pair:
        values = [self.call(name, a, b) for a in _distinct(lefts) for b in _distinct(rights)]
        return (
            reduce(lambda a, b: self.call("lesser", a, b), values),
            reduce(lambda a, b: self.call("greater", a, b), values),
        )

    def _nearest(self, x: Pair, point: float) -> Any:
        return self.call("lesser", self.call("greater", x[0], point), x[1])

    def _undefined_where(self, margin: Any, x: Pair) -> Pair:
        return self.call("select", margin, math.nan, x[0]), self.call("select", margin, math.nan, x[1])

    def _add(self, x: Pair, y: Pair) -> Pair:
        return x[0] + y[0], x[1] + y[1]

    def _sub(self, x: Pair, y: Pair) -> Pair:
        return x[0] - y[1], x[1] - y[0]

    def _neg(self, x: Pair) -> Pair:
        return -x[1], -x[0]

    def _mul(self, x: Pair, y: Pair) -> Pair:
        return self._hull("mul", x, y)

    def _div(self, x: Pair, y: Pair) -> Pair:
        return self._undefined_where(self.call("lesser", -y[0], y[1]), self._hull("div", x, y))

    def _pow(self, x: Pair, y: Pair) -> Pair:
        # A power is monotone in its exponent, and in its base on each side of zero.
        hull = self._hull("pow", (*x, self._nearest(x, 0.0)), y)
        if y[0] is y[1]:
            return hull
        negative_base_varying_exponent = self.call("lesser", -x[0], y[1] - y[0]) - math.ulp(0.0)
        return self._undefined_where(negative_base_varying_exponent, hull)

    def _abs(self, x: Pair) -> Pair:
        return self.call("max", self.call("max", x[0], -x[1]), 0.0), self.call("max", -x[0], x[1])

    def _select(self, condition: Pair, x: Pair, y: Pair) -> Pair:
        if condition[0] is condition[1]:
            return self.call("select", condition[0], x[0], y[0]), self.call("select", condition[0], x[1], y[1])

        def end(side: int, outer: str) -> Any:
            undecided = self.call("select", condition[1], self.call(outer, x[side], y[side]), y[side])
            return self.call("select", condition[0], x[side], undecided)

        return end(0, "lesser"), end(1, "greater")

    def _holds(self, x: Pair, point: float, period: float) -> Any:
        """Non-negative when x holds point + k period for some whole k."""
        return self.call("floor", (x[1] - point) / period) - (x[0] - point) / period

    def _wave(self, name: str, x: Pair, crest: float) -> Pair:
        ends = self.call(name, x[0]), self.call(name, x[1])
        return (
            self.call("select", self._holds(x, crest + math.pi, math.tau), -1.0, self.call("lesser", *ends)),
            self.call("select", self._holds(x, crest, math.tau), 1.0, self.call("greater", *ends)),
        )

    def _sin(self, x: Pair) -> Pair:
        return self._wave("sin", x, math.pi / 2)

    def _cos(self, x: Pair) -> Pair:
        return self._wave("cos", x, 0.0)

    def _tan(self, x: Pair) -> Pair:
        ends = self.call("tan", x[0]), self.call("tan", x[1])
        return self._undefined_where(self._holds(x, math.pi / 2, math.pi), ends)

    def _positive_gamma(self, x: Pair) -> Pair:
        upper = self.call("greater", self.call("Gamma", x[0]), self.call("Gamma", x[1]))
        return self.call("Gamma", self._nearest(x, GAMMA_MINIMUM_AT)), upper

    def _gamma(self, x: Pair) -> Pair:
        # Left of zero, Γ(x) = π / (sin(πx) Γ(1 − x)).
        divisor = self._mul(self._sin((math.pi * x[0], math.pi * x[1])), self._positive_gamma((1 - x[1], 1 - x[0])))
        reflected = self._undefined_where(self._holds(x, 0.0, 1.0), self._div((math.pi, math.pi), divisor))
        direct = self._positive_gamma(x)
        return (
            self.call("select", -x[0], reflected[0], direct[0]),
            self.call("select", -x[0], reflected[1], direct[1]),
        )

    def _digamma(self, x: Pair) -> Pair:
        """It rises between its poles at 0, −1, −2, …"""
        pole = self.call("lesser", -x[0], self._holds(x, 0.0, 1.0))
        return self._undefined_where(pole, (self.call("digamma", x[0]), self.call("digamma", x[1])))

    def _polygamma(self, _order: Pair, _x: Pair) -> Pair:
        return math.nan, math.nan  # no bound is known


def _distinct(values: tuple[Any, ...]) -> list[Any]:
    return list({id(value): value for value in values}.values())
