"""Writes what a batch keeps of a run that has ended."""

from fuzzyfde.solver.kernel import dense
from fuzzyfde.solver.kernel.layout import NO_DOUBT, Batch, Record, RunNumbers, Settings, Trace, Work
from fuzzyfde.solver.native.parts import apart


@apart
def record_run(
    settings: Settings, run: RunNumbers, work: Work, trace: Trace, progress: Record, batch: Batch, status: int
) -> None:
    index, outcome = progress.run, batch.outcomes[progress.run]
    outcome.status, outcome.detached = status, progress.detached
    outcome.held, outcome.held_at = progress.held, progress.held_at
    outcome.doubt = NO_DOUBT
    for event in range(len(work.conditions)):
        record = work.conditions[event]
        if outcome.doubt == NO_DOUBT:
            outcome.doubt, outcome.doubted, outcome.doubt_at = record.doubt, event, record.doubt_at
    outcome.steps, outcome.time = progress.steps, progress.origin + progress.offset
    outcome.rough = dense.sample(trace, progress.steps, run.initial, batch.times, batch.values[index])
    for state in range(len(work.y)):
        lowest = work.lowest[state]
        beyond_error = lowest < -(work.floor[state] + settings.rtol * work.peak[state])
        batch.lowest[index, state] = lowest if beyond_error else 0.0
        batch.last[index, state] = work.y[state]
    for m in range(len(work.fault)):
        batch.faults[index, m] = work.fault[m]
    for m in range(len(batch.watched)):
        for side in range(2):
            state, sign = batch.watched[m], -1.0 if side else 1.0
            found = dense.extreme(trace, progress.steps, state, sign, settings.rtol, work.floor[state])
            batch.extremes[index, m, side, 0], batch.extremes[index, m, side, 1] = found
