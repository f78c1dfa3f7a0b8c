"""The result of optimal control."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fuzzyfde.model.model import Model
from fuzzyfde.output.remarks import Remarks
from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import frame_of, wide_frame
from fuzzyfde.solver.times import even_times
from fuzzyfde.solver.trajectory import Trajectory
from uq.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SUMMARY = ("cost", "uncontrolled_cost", "residual", "iterations", "converged")
_PLOT_TIMES = 1001


class Control(Result):
    """`model` has the controls applied, for `solve`, `band` and `chaos`. Check `converged` before using them."""

    def __init__(
        self,
        model: Model,
        controls: Sequence[str],
        knots: Array,
        policy: Array,
        run: Trajectory,
        uncontrolled: Trajectory,
        times: Array,
        *,
        residual: float = np.nan,
        iterations: int = 0,
        converged: bool = False,
        remarks: Remarks | None = None,
        times_chosen: bool = False,
    ) -> None:
        super().__init__(remarks, times_chosen)
        self.model, self.controls, self.times = model, tuple(controls), times
        # The running cost is the last state of both runs.
        self.cost, self.uncontrolled_cost = float(run.final[-1]), float(uncontrolled.final[-1])
        self.residual, self.iterations, self.converged = residual, iterations, converged
        self._knots, self._policy, self._run, self._uncontrolled = knots, policy, run, uncontrolled

    def to_frame(self) -> "DataFrame":
        return self._frame(self.times)

    def plot(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """The controls, and the states with and without them."""
        times = even_times(self._knots[-1], _PLOT_TIMES)
        without = wide_frame(times, self.model.states, self._uncontrolled(times)[:, :-1])
        return self._lines({self._label("with control"): self._frame(times), "without": without}, None, names, ax)

    def _frame(self, times: Array) -> "DataFrame":
        controls = [np.interp(times, self._knots, row) for row in self._policy]
        return wide_frame(
            times, [*self.controls, *self.model.states], np.column_stack([*controls, self._run(times)[:, :-1]])
        )

    def _label(self, text: str) -> str:
        return text if self.converged else f"{text} (NOT CONVERGED)"

    def _lines(self, curves: Mapping[str, "DataFrame"], title: str | None, names: Any, ax: Any) -> "Figure":
        from fuzzyfde.output.curves import trajectories

        return trajectories(curves, selected("name", names, [*self.controls, *self.model.states]), ax, title)

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        curves = {run._label(label): run._frame(even_times(run._knots[-1], _PLOT_TIMES)) for label, run in runs.items()}
        return self._lines(curves, title, names, ax)

    def _tables(self) -> dict[str, "DataFrame"]:
        summary = frame_of([[getattr(self, key) for key in _SUMMARY]], [key.replace("_", " ") for key in _SUMMARY])
        return {"Summary": summary, self._label("Controls and states"): self._brief(self.to_frame())}

    def _content(self) -> dict[str, Any]:
        return {**{key: getattr(self, key) for key in _SUMMARY}, "data": self.to_frame()}
