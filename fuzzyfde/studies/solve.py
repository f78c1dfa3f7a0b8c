"""The nominal trajectory, by any method."""

from numpy.typing import ArrayLike

from fuzzyfde.model.model import Model, form_of
from fuzzyfde.solver.adaptive import DEFAULT_RTOL, solve_adaptive
from fuzzyfde.solver.solution import Solution
from fuzzyfde.solver.times import horizon_of, output_times


def solve(
    model: Model, *, t: ArrayLike | None = None, rtol: float = DEFAULT_RTOL, atol: float | None = None
) -> Solution:
    """Solve at the nominal values, up to t_end or the latest of the times `t`."""
    form = form_of(model)
    times, horizon = (None, horizon_of(form)) if t is None else output_times(form, t)
    return solve_adaptive(form, horizon, times, rtol, atol)
