"""Chebyshev models: a polynomial in the inputs, and a bound on how far the true function is from it.

Every operation returns a model that holds its result over the whole cube (Brisebarre and Joldeş, 2010).
Rounding is to nearest, and is not counted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from uq.arrays import Array
from uq.enclosing import polynomials
from uq.enclosing.polynomials import along, nodes, to_coefficients, to_values
from uq.functions import call, range_of

_MOST_TERMS = 16  # in the expansion of a function of one argument
_ENOUGH = 1e-13  # of its values: no more terms are taken
_LARGEST_PRODUCT = 16  # a whole power up to this is multiplied out

Derivatives = Callable[[int, Array, Array], Array]  # (k, lower, upper) → a bound on the k-th derivative over k!


@dataclass(frozen=True)
class Enclosed:
    """An axis of length 1 is an input that it does not depend on. No product passes the `degrees`."""

    coefficients: Array
    error: Array
    degrees: tuple[int, ...]

    __array_ufunc__ = None

    @staticmethod
    def through(values: Array) -> "Enclosed":
        """The interpolant of values on the grid, taken as exact."""
        degrees = tuple(count - 1 for count in values.shape[:-1])
        return Enclosed(polynomials.interpolant(values, len(degrees)), np.zeros(1), degrees)

    @staticmethod
    def coordinate(axis: int, lower: float, upper: float, degrees: tuple[int, ...]) -> "Enclosed":
        shape = [2 if index == axis else 1 for index in range(len(degrees) + 1)]
        return Enclosed(np.reshape([(upper + lower) / 2, (upper - lower) / 2], shape), np.zeros(1), degrees)

    @property
    def size(self) -> Array:
        """A bound on its absolute value."""
        return polynomials.size(self.coefficients) + self.error

    @property
    def range(self) -> tuple[Array, Array]:
        middle = self.coefficients[(0,) * len(self.degrees)]
        radius = self.size - np.abs(middle)
        return middle - radius, middle + radius

    def like(self, other: Any, error: Any = 0.0) -> "Enclosed":
        """A number or an array over the outputs, as a model."""
        if isinstance(other, Enclosed):
            return other
        return Enclosed(np.reshape(other, (*[1] * len(self.degrees), -1)), np.atleast_1d(error), self.degrees)

    def widened(self, error: Array) -> "Enclosed":
        return Enclosed(self.coefficients, self.error + error, self.degrees)

    def __neg__(self) -> "Enclosed":
        return Enclosed(-self.coefficients, self.error, self.degrees)

    def __add__(self, other: Any) -> "Enclosed":
        other = self.like(other)
        return Enclosed(np.add(*_padded(self, other)), self.error + other.error, self.degrees)

    def __sub__(self, other: Any) -> "Enclosed":
        return self + -other

    def __mul__(self, other: Any) -> "Enclosed":
        other = self.like(other)
        left, right = self.coefficients, other.coefficients
        error = polynomials.size(left) * other.error + self.error * other.size
        shared = [axis for axis in range(len(self.degrees)) if min(left.shape[axis], right.shape[axis]) > 1]
        for axis in shared:
            degree = left.shape[axis] + right.shape[axis] - 2
            left, right = (along(to_values(x.shape[axis] - 1, degree), x, axis) for x in (left, right))
        product = left * right
        for axis in shared:
            product = along(to_coefficients(product.shape[axis] - 1), product, axis)
        kept = tuple(slice(degree + 1) for degree in self.degrees)
        truncated = product[kept].copy()
        product[kept] = 0
        return Enclosed(truncated, error + polynomials.size(product), self.degrees)


def _padded(*models: Enclosed) -> list[Array]:
    """Their coefficients, with zeros up to the same degrees."""
    shape = np.max([x.coefficients.shape[:-1] for x in models], axis=0)
    padded = [np.zeros((*shape, x.coefficients.shape[-1])) for x in models]
    for target, model in zip(padded, models, strict=True):
        target[tuple(map(slice, model.coefficients.shape))] = model.coefficients
    return padded


def where(condition: Array, chosen: Enclosed, otherwise: Enclosed) -> Enclosed:
    """Output by output."""
    coefficients = np.where(condition, *_padded(chosen, otherwise))
    return Enclosed(coefficients, np.where(condition, chosen.error, otherwise.error), chosen.degrees)


def apply(name: str, *arguments: Any) -> Any:
    """A function of the formula language, on models, numbers and arrays over the outputs.

    Where it is undefined on the cube, the result is not finite.
    """
    first = next((x for x in arguments if isinstance(x, Enclosed)), None)
    if first is None:
        return call(name, *arguments)
    with np.errstate(all="ignore"):
        if name == "pow" and not isinstance(arguments[1], Enclosed):
            return _power(first, np.asarray(arguments[1]))
        if name == "div" and not isinstance(arguments[1], Enclosed):
            return first * (1 / np.asarray(arguments[1]))
        return _RULES[name](*map(first.like, arguments)) if name in _RULES else _by_range(name, first, arguments)


def _composed(function: Callable[[Array], Array], derivatives: Derivatives, x: Enclosed) -> Enclosed:
    """With the function's interpolant on the range of x, which errs by 2 (width/4)^k |f^(k)|/k! for k nodes."""
    lower, upper = x.range
    middle, radius = (lower + upper) / 2, (upper - lower) / 2
    for count in range(2, _MOST_TERMS + 1):
        values = function(middle + radius * nodes(count - 1)[:, None])
        error = 2 * (radius / 2) ** count * derivatives(count, lower, upper)
        if not (error > _ENOUGH * np.abs(values).max(axis=0)).any():
            break
    # The error of x moves the function by no more than its slope allows. Clenshaw's recurrence would magnify it.
    error = error + x.error * derivatives(1, lower, upper)
    scaled = Enclosed(x.coefficients, np.zeros(1), x.degrees) - middle
    scaled *= 1 / np.where(radius > 0, radius, 1.0)
    first, *others = to_coefficients(count - 1) @ values
    later, latest = x.like(others.pop()), x.like(0.0)
    for coefficient in reversed(others):
        later, latest = scaled * later * 2.0 - latest + coefficient, later
    return (scaled * later - latest + first).widened(error)


def _exp(x: Enclosed) -> Enclosed:
    return _composed(np.exp, lambda k, _, upper: np.exp(upper) / math.factorial(k), x)


def _log(x: Enclosed) -> Enclosed:
    return _composed(np.log, lambda k, lower, _: np.maximum(lower, 0.0) ** -k / k, x)


def _sine(x: Enclosed) -> Enclosed:
    return _composed(np.sin, lambda k, lower, _: np.ones_like(lower) / math.factorial(k), x)


def _power(x: Enclosed, exponent: Array) -> Enclosed:
    if exponent.ndim == 0 and exponent in range(_LARGEST_PRODUCT + 1):
        return reduce(Enclosed.__mul__, [x] * int(exponent), x.like(1.0))

    def derivatives(k: int, lower: Array, upper: Array) -> Array:
        binomial = np.abs(np.prod([(exponent - j) / (j + 1) for j in range(k)], axis=0))
        largest = np.maximum(np.abs(lower) ** (exponent - k), np.abs(upper) ** (exponent - k))
        return np.where((lower > 0) | (upper < 0), binomial * largest, np.inf)

    return _composed(lambda base: base**exponent, derivatives, x)


def _reciprocal(x: Enclosed) -> Enclosed:
    """Any candidate v is within |1 − x v| / |x| of 1/x. The interpolant of 1/x is a good one."""
    values = x.coefficients
    for axis, degree in enumerate(x.degrees):
        values = along(to_values(values.shape[axis] - 1, degree if values.shape[axis] > 1 else 0), values, axis)
    candidate = Enclosed(polynomials.interpolant(1 / values, len(x.degrees)), np.zeros(1), x.degrees)
    lower, upper = x.range
    return candidate.widened((x * candidate - 1.0).size / np.maximum(np.maximum(lower, -upper), 0.0))


def _tanh(x: Enclosed) -> Enclosed:
    """From the side on which the exponential cannot overflow."""
    sign = np.where(sum(x.range) < 0, -1.0, 1.0)
    return (_reciprocal(_exp(x * (-2 * sign)) + 1.0) * 2.0 - 1.0) * sign


def _select(condition: Enclosed, at_least_zero: Enclosed, otherwise: Enclosed) -> Enclosed:
    lower, upper = condition.range
    either = (at_least_zero + otherwise) * 0.5
    either = either.widened((at_least_zero - otherwise).size / 2)
    return where(lower >= 0, at_least_zero, where(upper < 0, otherwise, either))


def _by_range(name: str, model: Enclosed, arguments: Sequence[Any]) -> Enclosed:
    """As a constant, with its whole range as the error."""
    ranges = [x.range if isinstance(x, Enclosed) else (x, x) for x in arguments]
    if name == "entry":
        (numbers, _), (first, last) = ranges
        is_known = first == last
        return model.like(call(name, numbers, np.where(is_known, first, 0)), np.where(is_known, 0.0, np.inf))
    lower, upper = range_of(call, name, *ranges)
    return model.like((lower + upper) / 2, (upper - lower) / 2)


def _gamma(x: Enclosed) -> Enclosed:
    """By the mean value theorem, Γ(x) lies in Γ(m) + Γ′(range) (x − m)."""
    lower, upper = x.range
    middle = (lower + upper) / 2
    least, most = range_of(call, "mul", *(range_of(call, part, (lower, upper)) for part in ("Gamma", "digamma")))
    line = (x - middle) * ((least + most) / 2) + call("Gamma", middle)
    return line.widened((most - least) * (upper - lower) / 4)


_RULES: dict[str, Callable[..., Enclosed]] = {
    "add": Enclosed.__add__,
    "sub": Enclosed.__sub__,
    "neg": Enclosed.__neg__,
    "mul": Enclosed.__mul__,
    "div": lambda x, y: x * _reciprocal(y),
    "pow": lambda x, y: _exp(y * _log(x)),
    "sqrt": lambda x: _power(x, np.array(0.5)),
    "exp": _exp,
    "log": _log,
    "sin": _sine,
    "cos": lambda x: _sine(x + math.pi / 2),
    "tan": lambda x: _sine(x) * _reciprocal(_sine(x + math.pi / 2)),
    "tanh": _tanh,
    "Gamma": _gamma,
    "select": _select,
    "abs": lambda x: _select(x, x, -x),
    **dict.fromkeys(("min", "lesser"), lambda x, y: _select(y - x, x, y)),
    **dict.fromkeys(("max", "greater"), lambda x, y: _select(x - y, x, y)),
}
