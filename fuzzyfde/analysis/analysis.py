"""The result of an analysis, and how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from fuzzyfde.analysis.branches import RestPoint
from fuzzyfde.analysis.chart import stability_chart
from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.model import Model
from fuzzyfde.model.printing import latex_name
from fuzzyfde.output.result import Result
from fuzzyfde.output.tables import Formula, cell, frame_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Equilibrium:
    """`stability` is stable, unstable, marginal or undetermined; `stable` is true for the first alone.

    `dimension` is 0 for a single point. `formula` has sympy expressions by state, where the algebra was quick.
    `crossing` says what changes the stability at the critical delay: a "pair" of roots, a "real root", or "jumps".
    In `state`, a count that never rests, such as cumulative cases at an endemic point, is infinite.
    """

    state: dict[str, float]
    kind: str
    stable: bool
    stability: str
    unstable_roots: float | None
    critical_delay: float | None
    hopf_frequency: float | None
    crossing: str | None
    dimension: int
    formula: dict[str, Any]
    remark: str
    _rest: RestPoint = field(repr=False, compare=False)


class Analysis(Result):
    """What does not apply is None or empty. `complete` says whether algebra proved the equilibria to be all."""

    def __init__(self, model: Model, equilibria: list[Equilibrium], complete: bool, delay: str | None) -> None:
        self._model, self.equilibria, self.complete, self.delay = model, tuple(equilibria), complete, delay
        self.r0: float | None = None
        self.r0_formula: Any = None
        self.r0_at: dict[str, float] | None = None
        self.sensitivity: dict[str, float] = {}
        self.r_initial: float | None = None
        self.r_initial_formula: Any = None
        self.r_initial_sensitivity: dict[str, float] = {}
        self.r0_spread: dict[str, Any] = {}
        self.critical_delay_spread: dict[str, Any] = {}
        self.checks: dict[str, Any] = {}
        self.chart: DataFrame | None = None

    @property
    def _main(self) -> Equilibrium | None:
        """The equilibrium that the chart and the delay's spread are of."""
        feasible = [x for x in self.equilibria if x.kind != "infeasible"]
        return min(feasible, key=lambda x: (x.critical_delay is None, x.stability == "unstable"), default=None)

    def to_frame(self) -> "DataFrame":
        """One row for each equilibrium, or for each cell of the chart if one was asked for."""
        return self._equilibria() if self.chart is None else self.chart

    def plot(self, ax: Any = None) -> "Figure":
        """The chart if one was asked for or there is no R0; otherwise the sensitivity indices."""
        return self.plot_sensitivity(ax) if self.chart is None and len(self._indices()) else self.plot_chart(ax=ax)

    def plot_sensitivity(self, ax: Any = None) -> "Figure":
        """The indices that are not zero: those of R0 or, where R0 is zero, of the number at the initial state."""
        return self._overlay({"": self}, "", None, ax)

    def plot_chart(self, ranges: Mapping[str, Any] | None = None, ax: Any = None) -> "Figure":
        """Stability over two inputs; by default, ones that show where it changes."""
        from fuzzyfde.output.regions import regions

        chart = self._charted(ranges or self._default_ranges()) if ranges or self.chart is None else self.chart
        assert self._main is not None
        return regions(chart, f"{self._main.kind} equilibrium".removeprefix("feasible "), ax)

    def _charted(self, ranges: Mapping[str, Any]) -> "DataFrame":
        if self._main is None:
            raise NotApplicable("there is no feasible equilibrium to draw a stability chart of")
        return stability_chart(self._model, self._main._rest, ranges)

    def _default_ranges(self) -> dict[str, Any]:
        """Ranges that hold a boundary if one is known: the critical delay, or else R0 = 1."""
        parameters, critical = self._model.parameters, self._main.critical_delay if self._main else None
        ranges: dict[str, Any] = {"order": (max(min(self._model.orders.values()) - 0.15, 0.05), 1.0)}
        if self.delay in parameters:
            ranges[self.delay] = (0, 4 * max(critical or 0, parameters[self.delay]) or 1.0)
        indices = {name: x for name, x in self.sensitivity.items() if abs(x) > 0 and name not in ranges}
        if self.r0 and indices and (critical is None or len(ranges) == 1):
            name = max(indices, key=lambda x: abs(indices[x]))
            factor = float(np.exp(np.clip(-np.log(self.r0) / indices[name], -4, 4)))
            ranges[name] = sorted(parameters[name] * x for x in (min(factor, 1) / 2, 1.5 * max(factor, 1)))
        for name, value in parameters.items():
            if len(ranges) == 1 and value:
                ranges[name] = sorted((value / 10, 2 * value))
        if len(ranges) == 1:
            raise NotApplicable("a stability chart needs a parameter to vary; give a number a name in [parameters]")
        return dict(list(ranges.items())[-2:])

    def _indices(self) -> Any:
        indices = self.sensitivity if self.r0 else self.r_initial_sensitivity
        kept = sorted(((x, name) for name, x in indices.items() if abs(x) > 0), reverse=True)
        return frame_of(kept, ["index", "parameter"]).set_index("parameter")["index"]

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        import pandas as pd

        from fuzzyfde.output.bars import bar_chart

        frame = pd.DataFrame({label: run._indices() for label, run in runs.items()}).fillna(0)
        if not len(frame):
            raise NotApplicable("no parameter moves a reproduction number, so there are no indices to draw")
        return bar_chart(frame, f"sensitivity index of {'R0' if self.r0 else 'R at t = 0'}", ax, title or None)

    def _equilibria(self) -> "DataFrame":
        columns = ["kind", "stability", "unstable_roots", *["critical_delay", "hopf_frequency"] * bool(self.delay)]
        rows = (
            [x.kind, *x.state.values(), *(getattr(x, name) for name in columns[1:]), x.remark] for x in self.equilibria
        )
        states = [f"{name}*" if name in (*columns, "remark") else name for name in self._model.states]
        frame = frame_of(rows, ["kind", *states, *columns[1:], "remark"]).astype(dict.fromkeys(columns[2:], float))
        return frame if frame["remark"].any() else frame.drop(columns="remark")

    def _tables(self) -> dict[str, "DataFrame"]:
        numbers = {"R0": (self.r0, self.r0_formula), "R at t = 0": (self.r_initial, self.r_initial_formula)}
        varied = f", with the critical value of the delay {self.delay}" if self.delay else ""
        tables = {
            "Reproduction numbers": frame_of(
                ((name, value, _formula(formula)) for name, (value, formula) in numbers.items() if value is not None),
                ["number", "value", "formula"],
            ),
            "Sensitivity indices": frame_of(
                ((name, self.sensitivity.get(name, np.nan), x) for name, x in self.r_initial_sensitivity.items()),
                ["parameter", *numbers],
            ),
            f"Equilibria{varied}": self._equilibria(),
            "Formulas of the equilibria": frame_of(
                (
                    (
                        row,
                        x.kind,
                        name,
                        _formula(f),
                        "for any parameters" if name in x._rest.general else "at the nominal ones",
                    )
                    for row, x in enumerate(self.equilibria, 1)
                    for name, f in x.formula.items()
                    if f != 0 and str(f) != name
                ),
                ["row", "kind", "state", "formula", "holds"],
            ),
            **_spread_tables("R0", self.r0_spread),
            **_spread_tables("Critical delay", self.critical_delay_spread),
            "Checks along the solution": _statements({k: v for k, v in self.checks.items() if v is not None}),
        }
        return {title: frame for title, frame in tables.items() if len(frame) or title.startswith("Equilibria")}

    def _content(self) -> dict[str, Any]:
        content = {
            key: value for key, value in vars(self).items() if key[0] != "_" and key not in ("notes", "warnings")
        }
        equilibria = [
            {
                **{k: v for k, v in vars(x).items() if k[0] != "_"},
                "formula": {k: _text(f) for k, f in x.formula.items()},
            }
            for x in self.equilibria
        ]
        return (
            content
            | {"equilibria": equilibria}
            | {k: _text(content[k]) or None for k in ("r0_formula", "r_initial_formula")}
        )


def _text(formula: Any) -> str:
    return "" if formula is None else str(formula).replace("**", "^")


def latex_of(formula: Any) -> str:
    return sympy.latex(formula, symbol_names={x: latex_name(x.name) for x in formula.free_symbols})


def _formula(formula: Any) -> Formula | None:
    return None if formula is None else Formula(_text(formula), latex_of(formula))


def _statements(values: Mapping[str, Any]) -> "DataFrame":
    return frame_of(((key.replace("_", " "), cell(value)) for key, value in values.items()), ["what", "value"])


def _spread_tables(name: str, spread: Mapping[str, Any]) -> dict[str, "DataFrame"]:
    others = {key: value for key, value in spread.items() if key not in ("levels", "settled")}
    levels = spread.get("levels", [])
    if levels and np.isinf(levels[0]["lower"]):
        return {}
    none = ", where inf means none" * bool(levels and np.isinf(levels[0]["upper"]))
    return {f"{name} by r-level{none}": frame_of(levels), f"{name} under uncertainty": _statements(others)}
