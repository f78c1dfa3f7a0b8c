"""A trajectory that can be read at any time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import wide_frame
from fuzzyfde.solver.failure import listed
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.times import checked_times, even_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_PLOT_TIMES = 2001


class Jump(NamedTuple):
    """At `time`, each state changes at once by `size`. The solution reports the value before."""

    time: float
    size: dict[str, float]


class Dense(Protocol):
    """What a method gives to a Solution."""

    def __call__(self, times: Array, warn: Callable[[str], None]) -> Array: ...

    def jumps(self) -> Iterable[tuple[float, Array]]: ...


class Solution(Result):
    """The nominal trajectory on [0, t_end]. Call it with times to get an array (times, states)."""

    def __init__(
        self, states: Sequence[str], t_end: float, dense: Dense, stats: dict[str, Any], times: Array | None = None
    ) -> None:
        self.states = tuple(states)
        self.t_end = t_end
        self.stats = stats
        self._dense = dense
        self._times = times
        self._times_chosen = times is not None

    def __call__(self, t: ArrayLike) -> Array:
        values = self._dense(checked_times(t, self.t_end), lambda message: self._remark(warnings=[message]))
        return values[0] if np.ndim(t) == 0 else values

    @cached_property
    def jumps(self) -> tuple[Jump, ...]:
        """The jumps that the ABC and Caputo–Fabrizio operators make, in order of time."""
        return tuple(Jump(float(t), dict(zip(self.states, x.tolist(), strict=True))) for t, x in self._dense.jumps())

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        if not self.jumps:
            return ()
        first, others = self.jumps[0], len(self.jumps) - 1
        later = f" Further jumps above the tolerance: {others}." if others else ""
        return (
            f"This operator makes the solution jump at t = {first.time:g}, by {listed(first.size, 4)}.{later} "
            "At the time of a jump, the value before it is reported.",
        )

    def to_frame(self, t: ArrayLike | None = None) -> "DataFrame":
        """Columns t and the states, at these times or the solution's own."""
        if t is None:
            t = even_times(self.t_end) if self._times is None else self._times
        times = checked_times(t, self.t_end)
        return wide_frame(times, self.states, self(times))

    def plot(self, states: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """Each state over time."""
        from fuzzyfde.output.curves import trajectories

        return trajectories({"": self._curve()}, selected("state", states, self.states), ax)

    def plot_phase(self, *states: str, ax: Any = None) -> "Figure":
        """Two or three states against each other; by default the first ones."""
        from fuzzyfde.output.curves import phase_portrait

        return phase_portrait({"": self._curve()}, selected("state", states or self.states[:3], self.states), ax)

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        from fuzzyfde.output.curves import trajectories

        return trajectories(
            {label: run._curve() for label, run in runs.items()}, selected("state", names, self.states), ax, title
        )

    def _curve(self) -> "DataFrame":
        return self.to_frame(even_times(self.t_end, _PLOT_TIMES))

    def _content(self) -> dict[str, Any]:
        return {"data": self.to_frame(), "jumps": [jump._asdict() for jump in self.jumps], "stats": self.stats}
