"""One run repeated over the values of one input."""

from collections.abc import Callable, Iterable
from typing import Any

from fuzzyfde import limits
from fuzzyfde.errors import FuzzyFDEError, ModelError, warn
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.spelling import plain
from fuzzyfde.studies.solve import solve
from fuzzyfde.studies.sweep_result import Sweep


def sweep(model: Model, name: str, values: Iterable[Any], run: Callable[..., Any] = solve, **options: Any) -> Sweep:
    """Call run(model.set({name: value}), **options) for each value."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError("give the values to sweep as a list, such as [1, 0.95, 0.9]")
    name = form_of(model).spec.vocabulary(plain(name))
    if not callable(run):
        raise ModelError(f"run must be a function, such as band, not {run!r}")
    if name.lower() == "t_end" and options.get("t") is not None:
        raise ModelError("the output times set the horizon, so t_end would change nothing; leave out one of the two")
    if name in form_of(model).unused:
        warn(f"No formula uses {name}, so the sweep changes nothing.")
    swept = list(dict.fromkeys(map(_number_or_text, values)))
    limits.check_count("swept values", len(swept), limits.SWEEP_VALUES)
    models = [model.set({name: value}) for value in swept]
    results = []
    for value, changed in zip(swept, models, strict=True):
        try:
            results.append(run(changed, **options))
        except FuzzyFDEError as error:
            error.args = (f"with {name} = {value}: {error}",)
            raise
    return Sweep(f"{name}(0)" if name in model.states else name, swept, results)


def _number_or_text(value: Any) -> float | str:
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value)
