"""The output times, and the horizon that they set."""

from typing import Any

import numpy as np

from fuzzyfde import limits
from fuzzyfde.errors import ModelError
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.inputs import numbers
from uq.arrays import Array

DEFAULT_TIMES = 201


def checked_times(t: Any, horizon: float = np.inf) -> Array:
    times = numbers("the times", t)
    limits.check_count("output times", len(times), limits.TIMES, least=0)
    outside = times[(times < 0) | (times > horizon * (1 + 1e-13))]
    if len(outside):
        fix = "use times from 0 on" if outside[0] < 0 else f"the solution ends at {horizon:g}; solve to a later t_end"
        raise ModelError(f"the time {outside[0]:g} is out of range; {fix}")
    return times


def horizon_of(form: SymbolicForm) -> float:
    if form.t_end is None:
        raise ModelError("t_end: the horizon is missing; add t_end = <time> at the top, or ask for output times")
    return form.t_end


def output_times(form: SymbolicForm, t: Any) -> tuple[Array, float]:
    """The times asked for, of which the latest is the horizon; or even times up to t_end."""
    if t is None:
        horizon = horizon_of(form)
        return even_times(horizon), horizon
    times = checked_times(t)
    limits.check_count("output times", len(times), limits.TIMES)
    return times, float(times.max()) or form.t_end or 1.0


def span_of(form: SymbolicForm, t: Any) -> tuple[Array, float]:
    """The same, for a result that depends on the whole run."""
    times, horizon = output_times(form, t)
    if not times.any():
        raise ModelError("the latest time is the horizon, and here that must be above 0; add a later time")
    return times, horizon


def even_times(horizon: float, count: int = DEFAULT_TIMES) -> Array:
    times = np.arange(count) * horizon / (count - 1)
    times[-1] = horizon
    return times
