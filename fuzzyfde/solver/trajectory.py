"""One run of the solver, kept whole."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fuzzyfde.model.system import System
from fuzzyfde.solver import failure
from fuzzyfde.solver.engine import NO_SIGNALS, run_rows
from fuzzyfde.solver.kernel.dense import dense_output
from fuzzyfde.solver.kernel.layout import POINTS, Array, Settings, Trace
from fuzzyfde.solver.program import Compiled, compile_system

Prepared = tuple[Compiled, Array]  # a system's code, and the row of numbers for one run


def prepare(system: System, values: Mapping[str, Any]) -> Prepared:
    compiled = compile_system(system)
    return compiled, compiled.rows(system, values, 1)


class Trajectory:
    """Solves a system, and holds the dense output. A run that does not reach its horizon raises."""

    def __init__(
        self,
        system: System,
        values: Mapping[str, Any],
        settings: Settings,
        signals: Trace = NO_SIGNALS,
        prepared: Prepared | None = None,
    ) -> None:
        self.system, self.values, self.settings, self._signals = system, values, settings, signals
        compiled, rows = prepared or prepare(system, values)
        self.batch, self.trace = run_rows(compiled, settings, rows, signals=signals)
        status, _, self.steps, self.rejected, self.detached, *_ = self.batch.outcomes[0].item()
        if status:
            raise failure.failure(system, values, self.batch, 0)
        self.initial = rows[0, : len(system.names)]

    def __call__(self, times: Array, warn: Callable[[str], None] | None = None) -> Array:
        values = np.empty((len(times), len(self.initial)))
        rough = dense_output(self.trace, self.initial, np.array(times, dtype=float), np.empty(POINTS), values)
        if rough and warn is not None:
            warn(failure.rough_output(times[rough - 1]))
        return values

    def again(self, settings: Settings) -> "Trajectory":
        return Trajectory(self.system, self.values, settings, self._signals)

    @property
    def starts(self) -> Array:
        return self.trace.steps["origin"] + self.trace.steps["offset"]

    def jumps(self) -> Iterator[tuple[float, Array]]:
        segments, values = self.trace.segments, self.trace.values
        for time in segments["origin"][segments["jump"] > 1]:
            index = np.searchsorted(self.trace.steps["origin"], time)
            yield time, values[index, :, 0] - (values[index - 1, :, -1] if index else self.initial)
