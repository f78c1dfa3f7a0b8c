"""One run repeated over the values of one input."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from fuzzyfde import limits
from fuzzyfde.errors import FuzzyFDEError, ModelError, NotApplicable, warn
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.spelling import plain
from fuzzyfde.output.result import Result, selected
from fuzzyfde.solver.solution import Solution
from fuzzyfde.studies.solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Sweep(Result):
    """`results` has one result for each of `values`."""

    def __init__(self, name: str, values: Sequence[Any], results: Sequence[Any]) -> None:
        self.name, self.values, self.results = name, tuple(values), tuple(results)
        labelled = self._labelled().items()
        self.notes = tuple(f"{name} = {label}: {text}" for label, run in labelled for text in run.notes)
        self.warnings = tuple(f"{name} = {label}: {text}" for label, run in labelled for text in run.warnings)

    def to_frame(self) -> "DataFrame":
        """The results' frames, one below the other, after a column for the swept value."""
        return self._stacked([result.to_frame() for result in self.results])

    def plot(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """The results overlaid."""
        return self.results[0]._overlay(self._labelled(), self.name, names, ax)

    def plot_phase(self, *states: str, ax: Any = None) -> "Figure":
        """The phase portraits of two or three states, overlaid."""
        from fuzzyfde.output.curves import phase_portrait

        known = self._solution().states
        curves = {label: run._curve() for label, run in self._labelled().items()}
        return phase_portrait(curves, selected("state", states or known[:3], known), ax, self.name)

    def plot_surface(self, states: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """Each state as a surface over time and the swept value."""
        from fuzzyfde.output.curves import surfaces

        chosen, frame = selected("state", states, self._solution().states), self.to_frame()
        if frame.dtypes.iloc[0].kind != "f":
            raise NotApplicable("a surface needs numbers to sweep over; use plot()")
        return surfaces({name: frame[["t", frame.columns[0], name]] for name in chosen}, ax)

    def table(self, state: str) -> "DataFrame":
        """One state, with a row for each time and a column for each swept value."""
        (name,) = selected("state", state, self._solution().states)
        frame = self.results[0].to_frame()[["t"]]
        if any(run.t_end != self.results[0].t_end for run in self.results):
            raise NotApplicable("the runs have different horizons; give the times t")
        return frame.assign(
            **{f"{self.name} = {label}": run.to_frame()[name] for label, run in self._labelled().items()}
        )

    def _solution(self) -> Solution:
        if not isinstance(self.results[0], Solution):
            raise NotApplicable("this needs a sweep of solve")
        return self.results[0]

    def _labelled(self) -> dict[str, Any]:
        labels = (f"{value:.10g}" if isinstance(value, float) else str(value) for value in self.values)
        return dict(zip(labels, self.results, strict=True))

    def _stacked(self, frames: list["DataFrame"], values: Sequence[Any] | None = None) -> "DataFrame":
        import pandas as pd

        stacked = pd.concat(frames, ignore_index=True)
        column = [value for value, frame in zip(values or self.values, frames, strict=True) for _ in range(len(frame))]
        stacked.insert(0, f"swept {self.name}" if self.name in stacked else self.name, column)
        return stacked

    def _tables(self) -> dict[str, "DataFrame"]:
        by_title: dict[str, dict[Any, DataFrame]] = {}
        for value, result in zip(self.values, self.results, strict=True):
            for title, frame in result._tables().items():
                by_title.setdefault(title, {})[value] = frame
        return {title: self._stacked(list(frames.values()), list(frames)) for title, frames in by_title.items()}

    def _content(self) -> dict[str, Any]:
        runs = [{"value": value, **run._content()} for value, run in zip(self.values, self.results, strict=True)]
        return {"sweep": self.name, "runs": runs}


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
