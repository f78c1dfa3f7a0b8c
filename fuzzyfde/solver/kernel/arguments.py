"""Gathers the model's argument x at a point of the step in progress, which is the trace's last."""

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.collocation import fill_basis, interpolate
from fuzzyfde.solver.kernel.dense import find_step
from fuzzyfde.solver.kernel.layout import SAME_TIME, SPARE, Array, Lookups, Program, Record, Run, Trace, Work


@compiled
def locate_delays(run: Run, lookups: Lookups, steps: Array, clock: Record, offset: float, row: int) -> bool:
    """Find t − τ for each delay, by breakpoint and offset. Return whether any lies in the step itself."""
    overlaps = False
    same_time = SAME_TIME * (clock.origin + offset)
    for k in range(len(run.delay)):
        if run.in_history[k] == 0:
            continue
        anchor, index = lookups.anchor[k], lookups.cursor[k]
        while index < clock.steps:
            following = steps[index + 1]
            # A breakpoint that the step ends on is approached from the left, whatever the rounding.
            margin = same_time if following.offset == 0 and following.origin > anchor else 0.0
            if (anchor - following.origin) + (offset - following.offset) < margin:
                break
            index += 1
        step = steps[index]
        theta = ((anchor - step.origin) + (offset - step.offset)) / step.width
        fill_basis(min(max(theta, 0.0), 1.0), lookups.basis[row, k])
        lookups.step[row, k] = index
        overlaps |= index == clock.steps
    return overlaps


@compiled
def gather_delayed(program: Program, run: Run, lookups: Lookups, values: Array, row: int, x: Array) -> None:
    first = len(run.initial)
    for m in range(len(program.lag_state)):
        k = program.lag_delay[m]
        if run.in_history[k] != 0:
            x[first + m] = interpolate(lookups.basis[row, k], values[lookups.step[row, k], program.lag_state[m]])


@compiled
def gather_signals(program: Program, run: Run, signals: Trace, t: float, basis: Array, x: Array) -> None:
    """A signal is an earlier solution read backwards, at shift − t."""
    first = len(run.initial) + len(program.lag_state)
    for m in range(len(program.signal_state)):
        index = find_step(signals.steps, len(signals.steps), run.signal_shift[m] - t, basis)
        x[first + m] = interpolate(basis, signals.values[index, program.signal_state[m]])


@compiled
def gather_at(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, signals: Trace, clock: Record, theta: float
) -> float:
    """Put the model's argument at θ of the step in progress into the spare row, and return the time."""
    x, offset = work.x[SPARE], clock.offset + theta * trace.steps[clock.steps].width
    fill_basis(theta, work.scratch)
    for state in range(len(work.y)):
        x[state] = interpolate(work.scratch, trace.values[clock.steps, state])
    locate_delays(run, lookups, trace.steps, clock, offset, SPARE)
    gather_delayed(program, run, lookups, trace.values, SPARE, x)
    gather_signals(program, run, signals, clock.origin + offset, work.scratch, x)
    return clock.origin + offset


@compiled
def keep_fault(run: Run, work: Work, t: float, x: Array) -> None:
    """Keep the arguments at which a rate is not finite, for the message."""
    work.fault[0] = t
    for m in range(len(x)):
        work.fault[1 + m] = x[m]
    for m in range(len(work.fault) - 1 - len(x)):
        work.fault[1 + len(x) + m] = run.p[m]
