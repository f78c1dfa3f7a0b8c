"""Many runs of a model, with inputs that the caller gives."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from fuzzyfde.errors import warn
from fuzzyfde.model.inputs import varied
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.output.progress import progress
from fuzzyfde.solver.batch import BatchRunner
from fuzzyfde.solver.settings import DEFAULT_RTOL, Tolerances
from fuzzyfde.solver.times import output_times
from fuzzyfde.solver.workers import Execution
from uq.arrays import Array


def solve_batch(
    model: Model,
    inputs: Mapping[str, ArrayLike],
    t: ArrayLike | None = None,
    *,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> Array:
    """Solve once for each entry of the input arrays, on all cores. Returns an array (runs, times, states).

    An input is a parameter, a state (for its initial value), "order" or "order.S".
    """
    times, horizon = output_times(form_of(model), t)
    form, given, runs = varied(model, inputs)
    execution, tolerances = Execution(threads, executor), Tolerances(rtol, atol)
    values = form.values(given)
    if runs:
        form.check(values)
    with progress("solve_batch", runs) as bar:
        runner = BatchRunner(form, horizon, tolerances, execution, bar)
        result = runner.states(values, runs, times, given)
    for message in runner.warnings:
        warn(message)
    return result
