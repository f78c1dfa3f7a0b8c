"""Fires the model's events at a breakpoint. Each fires once for every rise of its count, in the model's order.

A jump is added to the y(0) term, so the memory goes on as it was.
"""

import math

from fuzzyfde.solver.kernel import conditions, trouble, varying
from fuzzyfde.solver.kernel.collocation import basis_at, fill_points, interpolate
from fuzzyfde.solver.kernel.dense import find_step
from fuzzyfde.solver.kernel.layout import (
    BAD_EVENT,
    DONE,
    ENDLESS,
    SAME_TIME,
    KernelProgram,
    Lookups,
    Record,
    RunNumbers,
    Trace,
    Work,
)
from fuzzyfde.solver.native.parts import compiled, evaluate

_MOST_AT_ONCE = 20_000  # rises of one count
_LAST_BIT = 62  # the model's own events come before it, and the hidden ones may share it
# Firings pile up at a finite time, as a ball's bounces do, if their pauses shrink this far, each by this factor.
_PILED_UP, _SHRINKING, _LEAST_SHRINKS = 1e-3, 0.995, 3


@compiled
def begin(work: Work) -> None:
    for state in range(len(work.y)):
        work.shift[state] = 0.0
    for event in range(len(work.firings)):
        record = work.firings[event]
        record.count = record.last_time = record.pause = math.nan
        record.shrinks = 0


@compiled
def _gather_before(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, trace: Trace, progress: Record
) -> None:
    """The model's argument in `work.point`, with each delayed state taken from the left of any jump."""
    x, n, now = work.point, len(work.y), progress.origin
    for state in range(n):
        x[state] = work.y[state]
    for m in range(len(program.lag_state)):
        if program.lag_delay[m] >= len(run.delay):
            continue
        state, delay = program.lag_state[m], run.delay[program.lag_delay[m]]
        if delay == 0:
            x[n + m] = work.y[state]
        elif now - delay <= SAME_TIME * now:
            x[n + m] = run.initial[state]
        else:
            index, theta = find_step(trace.steps, progress.steps, now - delay - SAME_TIME * now)
            x[n + m] = interpolate(basis_at(theta), trace.values[index, state])
    if program.varying:
        for state in range(n):
            fill_points(trace.values[progress.steps, state], work.y[state])
        varying.gather_point(program, run, work, lookups, trace, progress, now)


@compiled
def _piles_up(record: Record, now: float) -> bool:
    pause = now - record.last_time
    if pause < _SHRINKING * record.pause:
        record.shrinks += 1
    else:
        record.shrinks, record.longest = 0, pause
    record.last_time, record.pause = now, pause
    return record.shrinks >= _LEAST_SHRINKS and pause < _PILED_UP * record.longest


@compiled
def _apply(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, trace: Trace, progress: Record, event: int
) -> bool:
    """Return whether all its values are finite."""
    _gather_before(program, run, work, lookups, trace, progress)
    # Just after now, a table or a step that changes at this very time has its new value.
    evaluate(program.event_values, progress.origin * (1 + SAME_TIME), work.point, run.p, work.assigned)
    for m in range(program.first_assigned[event], program.first_assigned[event + 1]):
        state = program.assigned_state[m]
        if not math.isfinite(work.assigned[m]):
            return False
        work.shift[state] += work.assigned[m] - work.y[state]
        work.y[state] = work.assigned[m]
    return True


@compiled
def fire(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, trace: Trace, progress: Record
) -> tuple[int, int]:
    """Return the status, and a bit for each event that fired. The counts read the switches' flags alone."""
    events, fired, is_conditional = len(work.firings), 0, False
    evaluate(program.event_counts, progress.origin, work.point, run.p, work.counts)
    for event in range(events):
        record, count = work.firings[event], work.counts[event]
        record.rises = count - (work.counts[events + event] if math.isnan(record.count) else record.count)
        record.count = count
        is_conditional |= record.rises > 0 and program.is_conditional[event] != 0
    endless = conditions.before_firing(program, run, work, progress) if is_conditional else -1
    for event in range(events):
        record = work.firings[event]
        rises = record.rises
        if rises <= 0:
            continue
        trouble.blame(work, event)
        if math.isnan(rises):
            return BAD_EVENT, fired
        is_piling_up = program.is_conditional[event] != 0 and _piles_up(record, progress.origin)
        if rises > _MOST_AT_ONCE or event == endless or is_piling_up:
            return ENDLESS, fired
        for _ in range(int(rises)):
            if not _apply(program, run, work, lookups, trace, progress, event):
                return BAD_EVENT, fired
        fired |= 1 << min(event, _LAST_BIT)
    return DONE, fired
