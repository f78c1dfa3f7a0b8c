"""Limits far above real use, so that a slip is refused at once and does not exhaust the machine."""

import math
from numbers import Integral, Real
from typing import Any

from fuzzyfde.errors import ModelError

FILE_BYTES = 20_000_000  # a model file may hold data
FORMULA_CHARACTERS = 1_000_000
DATA_BYTES = 50_000_000
DATA_ROWS = 20_000
NESTING = 100
EXPRESSION_SIZE = 100_000
EXPONENT = 1000
STATES = 500
DELAYS = 100
GAMMA_SHAPE = 200
HIDDEN_STATES = 2000
TABLES = 100
TABLE_FORMULAS = 200  # different ones in one table, or among one event's times
EVENTS = 60  # the solver keeps a bit for each
NAMES = 10_000
SCENARIOS = 200
UNCERTAIN_INPUTS = 100
ADAPTIVE_STEPS = 1_000_000
FIXED_STEPS = 1_000_000
TERMS = 100
LEVELS = 201
TIMES = 1_000_000
RUNS = 10_000_000
RESULT_VALUES = 500_000_000
STUDY_OUTPUTS = 200_000
THREADS = 1024
KNOTS = 1001
SWEEP_VALUES = 100
SEARCHES = 10_000


def check_count(what: str, count: Any, limit: int, least: int = 1) -> int:
    """`count` as an int, if it is a whole number from `least` to `limit`."""
    if isinstance(count, bool) or not isinstance(count, (int, Integral)) or int(count) < least:
        raise ModelError(f"the number of {what} must be a whole number, at least {least}; got {count!r}")
    if int(count) > limit:
        raise ModelError(f"{int(count):,} {what} are past the limit of {limit:,}; use fewer")
    return int(count)


def check_positive(what: str, value: Any) -> float:
    """`value` as a float, if it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or not 0 < float(value) < math.inf:
        raise ModelError(f"{what} must be a finite number above 0; got {value!r}")
    return float(value)
