"""Tells a delayed term from a product that lacks its *: in N(1 − N/K), the "time" does not advance with t."""

from typing import NamedTuple

import numpy as np

from fuzzyfde.errors import ModelError
from fuzzyfde.model import expression as ex
from fuzzyfde.model.calculus import gradient
from fuzzyfde.model.expression import AVERAGES, STATES, TIME, TIME_NOW, Expr

_FAR = (1e3, 1e6)  # horizons: a time that grows without bound still gains between these
_SLOW = 0.1  # of the horizon


class TimedTerm(NamedTuple):
    """A written X(when)."""

    when: Expr
    names_t: bool  # whether t is written in the brackets, if only as in y(t)


def doubt_of(term: str, timed: TimedTerm, values: dict[str, float], start: float, duration: float) -> str:
    """A warning, or an empty string. y(log(y)) may be a delay, but N(1 − N/K) starts ahead of t, and is refused."""
    when = ex.fold([timed.when], _without_memory)[0]
    initial = {x: values[x.value] for x in ex.find([when], "state")}
    times = start + duration * np.array([0, 1, *_FAR])
    first, last, far, further = np.broadcast_to(ex.evaluate([when], values, initial | {TIME_NOW: times})[0], 4)
    name = term.partition("(")[0]
    read = f"{term} means {name} at the time in the brackets. For a product, write {name}*(...)."
    if not (timed.names_t or when.uses & TIME) and when is timed.when and first > start:
        raise ModelError(f"{read} At t = {start:g} that time is {first:g}, and a time ahead of t is not supported")
    is_sum = when.op in ("add", "sub")
    if when.uses & TIME:
        creeps = last < start and last - first < _SLOW * duration
        is_time = further - far > 1e-3 * (last - first) >= 0 and not creeps and not (is_sum and when.uses & STATES)
    else:
        # A product needs brackets only around a sum. In y(log(y(t))), the state is the clock.
        slopes = ex.evaluate(list(gradient(when, list(initial)).values()), values, initial)
        is_time = timed.names_t and when is timed.when and not is_sum and all(x >= 0 for x in slopes)
    if is_time:
        return ""
    fix = f"If it is meant, write it as t less a delay: {name}(t - (t - (...)))."
    return f"{read} A * may be missing, since that time does not advance with t. {fix}"


def is_t_less_something(when: Expr) -> bool:
    """Or the lesser or the greater of that and another time."""
    waiting = [when]
    while waiting:
        part = waiting.pop()
        if part is TIME_NOW:
            return True
        waiting += part.args[:1] if part.op == "sub" else part.args if part.op in ("add", "min", "max") else ()
    return False


def _without_memory(part: Expr, args: list[Expr]) -> Expr:
    """With the states held, a delay changes nothing."""
    if part.op == "lag":
        return ex.state(part.value)
    return args[0] if part.op in AVERAGES else ex.rebuilt(part, args)
