"""The elementary functions by name, on floats and arrays."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    """A function of scipy.special, which is imported only when one is called."""
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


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
    "Gamma": _special("gamma"),
    "digamma": _special("digamma"),
    "polygamma": _special("polygamma"),
    "step": lambda x: np.heaviside(x, 1.0),
    "select": lambda x, a, b: np.where(np.greater_equal(x, 0), a, b),
}


def call(name: str, *arguments: Any) -> Any:
    """Apply a function. Outside its domain the result is NaN or infinite, for the caller to judge."""
    with np.errstate(all="ignore"):
        return FUNCTIONS[name](*arguments)
