"""The elementary functions by name, on floats and arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _gamma(x: Any) -> Any:
    from scipy.special import gamma

    return gamma(x)


def _digamma(x: Any) -> Any:
    from scipy.special import digamma

    return digamma(x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "lesser": np.minimum,
    "greater": np.maximum,
    "floor": np.floor,
    "Gamma": _gamma,
    "digamma": _digamma,
    "step": lambda x: np.heaviside(x, 1.0),
    "select": lambda x, a, b: np.where(np.greater_equal(x, 0), a, b),
}


def call(name: str, *arguments: Any) -> Any:
    """Apply a function. Outside its domain the result is NaN or infinite, for the caller to judge."""
    with np.errstate(all="ignore"):
        return FUNCTIONS[name](*arguments)
