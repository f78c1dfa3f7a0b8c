"""Many runs of one system, with different numbers."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.errors import warn
from fuzzyfde.model.form import Form, Values, one_run
from fuzzyfde.model.inputs import varied
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.resolver import draw
from fuzzyfde.model.system import System
from fuzzyfde.output.progress import progress
from fuzzyfde.solver import failure
from fuzzyfde.solver.adaptive import DEFAULT_RTOL
from fuzzyfde.solver.engine import run_rows, settings_for
from fuzzyfde.solver.kernel.layout import Array, Batch, Settings
from fuzzyfde.solver.program import compile_system
from fuzzyfde.solver.times import output_times
from fuzzyfde.solver.workers import Workers


@dataclass(frozen=True)
class Job:
    """What all runs share. It can be sent to another process, which compiles the system itself."""

    system: System
    settings: Settings
    times: Array
    watched: Sequence[int] = ()
    may_fail: bool = False


def _run_chunk(job: Job, chunk: tuple[Values, int], stop: threading.Event | None) -> Batch:
    compiled = compile_system(job.system)
    rows, watched = compiled.rows(job.system, *chunk), np.array(job.watched, dtype=np.int64)
    return run_rows(
        compiled, job.settings, rows, np.array(job.times, dtype=float), watched, stop=stop, persist=job.may_fail
    ).batch


@dataclass
class Runner:
    """Solves a model's runs for a study, and keeps the count and the warnings."""

    form: Form
    horizon: float
    rtol: float = DEFAULT_RTOL
    atol: float | None = None
    workers: Workers = field(default_factory=Workers)
    bar: Any = None
    solves: int = 0
    _flags: dict[str, str] = field(default_factory=dict)
    _lowest: Any = 0.0

    def __post_init__(self) -> None:
        settings_for(1, self.horizon, self.rtol, self.atol)

    @property
    def warnings(self) -> list[str]:
        negative = np.atleast_1d(self._lowest) * self.form.spec.nonnegative
        return [*self._flags.values(), *failure.below_zero(self.form.system.names, negative, "in some runs")]

    def job(self, system: System, times: Array, watched: Sequence[int] = (), may_fail: bool = False) -> Job:
        return Job(
            system, settings_for(len(system.names), self.horizon, self.rtol, self.atol), times, watched, may_fail
        )

    def values_at(self, points: Array) -> Values:
        """The symbols' values at points of the uncertain inputs' space."""
        values = self.form.values(dict(zip(map(draw, self.form.inputs), points.T, strict=True)))
        self.form.check(values, "Narrow the uncertain inputs, which reach that value.")
        return values

    def states_at(self, points: Array, times: Array) -> Array:
        return self.states(self.values_at(points), len(points), times, self.form.inputs)

    def states(self, values: Values, runs: int, times: Array, inputs: Iterable[str]) -> Array:
        """The array (runs, times, states)."""
        names = self.form.system.names
        limits.check_count(
            "result values (runs × times × states)", runs * len(times) * len(names), limits.RESULT_VALUES, 0
        )
        result = np.empty((runs, len(times), len(names)))
        for part, batch in self.batches(self.job(self.form.system, times), values, runs, inputs):
            result[part] = batch.values
        return result

    def batches(self, job: Job, values: Values, runs: int, inputs: Iterable[str] = ()) -> Iterator[tuple[slice, Batch]]:
        """The runs, chunk by chunk. Unless the job may fail, the first failed run raises."""
        compile_system(job.system)
        size = self.workers.chunk_size(runs)
        parts = [slice(first, min(first + size, runs)) for first in range(0, runs, size)]
        varying = [name for name, value in values.items() if np.ndim(value)]
        chunks = ((values | {name: values[name][x] for name in varying}, x.stop - x.start) for x in parts)
        with closing(self.workers.map(partial(_run_chunk, job), chunks, len(parts))) as results:
            for part, batch in zip(parts, results, strict=True):
                if not job.may_fail:
                    self._judge(job, batch, values, part.start, inputs)
                self.solves += len(batch.rows)
                if self.bar is not None:
                    self.bar.update(len(batch.rows))
                yield part, batch

    def _judge(self, job: Job, batch: Batch, values: Values, first: int, inputs: Iterable[str]) -> None:
        outcomes = batch.outcomes
        if outcomes["status"].any():
            run = int(np.flatnonzero(outcomes["status"])[0])
            own = one_run(values, first + run)
            raise failure.failure(job.system, own, batch, run, {name: float(own[name]) for name in inputs})
        if outcomes["detached"].any():
            self._flags["detached"] = failure.DETACHED
        if outcomes["rough"].any():
            self._flags["rough"] = failure.rough_output(job.times[outcomes["rough"].max() - 1])
        self._lowest = np.minimum(self._lowest, batch.lowest[:, : len(self.form.system.names)].min(axis=0))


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
    form = form_of(model)
    times, horizon = output_times(form, t)
    form, given, runs = varied(model, inputs)
    runner = Runner(form, horizon, rtol, atol, Workers(threads, executor))
    values = form.values(given)
    if runs:
        form.check(values)
    with progress("solve_batch", runs) as runner.bar:
        result = runner.states(values, runs, times, given)
    for message in runner.warnings:
        warn(message)
    return result
