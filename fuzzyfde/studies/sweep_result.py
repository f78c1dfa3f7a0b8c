"""The result of `sweep`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from fuzzyfde.errors import NotApplicable
from fuzzyfde.output.result import Result, names_or_states, presentation, selected
from fuzzyfde.studies.solve_result import Solution, curve_of, phase_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Sweep(Result):
    """`results` has one result for each of `values`."""

    def __init__(self, name: str, values: Sequence[Any], results: Sequence[Any]) -> None:
        super().__init__()
        self.name, self.values, self.results = name, tuple(values), tuple(results)
        labelled = self._labelled().items()
        self.notes = tuple(f"{name} = {label}: {text}" for label, run in labelled for text in run.notes)
        self.warnings = tuple(f"{name} = {label}: {text}" for label, run in labelled for text in run.warnings)

    def to_frame(self) -> "DataFrame":
        """The results' frames, one below the other, after a column for the swept value."""
        return self._stacked([result.to_frame() for result in self.results])

    def plot(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """The results overlaid."""
        return presentation(self.results[0]).overlay(self._labelled(), self.name, names, ax)

    def plot_phase(self, *states: str, ax: Any = None, names: Iterable[str] | None = None) -> "Figure":
        """The phase portraits of two or three states, overlaid."""
        from fuzzyfde.output.curves import phase_portrait

        axes = phase_axes(self._solution(), names, states)
        curves = {label: curve_of(run) for label, run in self._labelled().items()}
        return phase_portrait(curves, axes, ax, self.name)

    def plot_surface(
        self, names: str | Iterable[str] | None = None, ax: Any = None, *, states: str | Iterable[str] | None = None
    ) -> "Figure":
        """Each state as a surface over time and the swept value."""
        from fuzzyfde.output.curves import surfaces

        chosen = selected("state", names_or_states(names, states), self._solution().states)
        frame = self.to_frame()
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
            for title, frame in presentation(result).tables().items():
                by_title.setdefault(title, {})[value] = frame
        return {title: self._stacked(list(frames.values()), list(frames)) for title, frames in by_title.items()}

    def _content(self) -> dict[str, Any]:
        pairs = zip(self.values, self.results, strict=True)
        runs = [{"value": value, **presentation(run).content()} for value, run in pairs]
        return {"sweep": self.name, "runs": runs}
