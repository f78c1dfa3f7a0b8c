"""A model's LADM or DTM series."""

from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.errors import choose
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.power_series.methods import DEFAULT_TERMS, SERIES, SeriesRun
from fuzzyfde.power_series.series_result import Series
from fuzzyfde.power_series.validity import DEFAULT_TOLERANCE, converged
from fuzzyfde.solver.settings import CONVERGED_RTOL, LEAST_RTOL, Tolerances
from fuzzyfde.solver.times import span_of

_FINER = 100  # the solver's tolerance, beside the one that the series is held to


def series(
    model: Model,
    method: str = "ladm",
    *,
    terms: int = DEFAULT_TERMS,
    tolerance: float = DEFAULT_TOLERANCE,
    t: ArrayLike | None = None,
    rtol: float = CONVERGED_RTOL,
    atol: float | None = None,
) -> Series:
    """The LADM or DTM series at the nominal values, with the terms numbered 0 to `terms`."""
    form, method = form_of(model), choose("method", method, SERIES)
    tolerance = limits.check_positive("the tolerance", tolerance)
    _, horizon = span_of(form, t)
    run = SeriesRun(method, form.system, form.nominal, terms, horizon)
    wanted = min(limits.check_positive("rtol", rtol), CONVERGED_RTOL, tolerance / _FINER)
    exact, end = converged(form, min(horizon, run.first_delay), Tolerances(max(wanted, LEAST_RTOL), atol))
    return Series(run, model.states, exact, end, tolerance)
