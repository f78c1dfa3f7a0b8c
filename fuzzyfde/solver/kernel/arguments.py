"""Gathers the model's argument x at a point of the step in progress, which is the trace's last."""

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.collocation import fill_basis, interpolate
from fuzzyfde.solver.kernel.dense import find_step
from fuzzyfde.solver.kernel.layout import SAME_TIME, SPARE, KernelProgram, Lookups, Record, RunNumbers, Trace, Work
from uq.arrays import Array


@compiled
def locate_delays(run: RunNumbers, lookups: Lookups, steps: Array, progress: Record, offset: float, row: int) -> bool:
    """Find t − τ for each delay, by breakpoint and offset. Return whether any lies in the step itself."""
    overlaps = False
    same_time = SAME_TIME * (progress.origin + offset)
    for k in range(len(run.delay)):
        if run.in_history[k] == 0:
            continue
        anchor, index = lookups.anchor[k], lookups.cursor[k]
        while index < progress.steps:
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
        overlaps |= index == progress.steps
    return overlaps


@compiled
def gather_delayed(
    program: KernelProgram, run: RunNumbers, lookups: Lookups, values: Array, row: int, x: Array
) -> None:
    first = len(run.initial)
    for m in range(len(program.lag_state)):
        k = program.lag_delay[m]
        if run.in_history[k] != 0:
            x[first + m] = interpolate(lookups.basis[row, k], values[lookups.step[row, k], program.lag_state[m]])


@compiled
def gather_signals(program: KernelProgram, run: RunNumbers, signals: Trace, t: float, basis: Array, x: Array) -> None:
    """A signal is an earlier solution read backwards, at shift − t."""
    first = len(run.initial) + len(program.lag_state)
    for m in range(len(program.signal_state)):
        index = find_step(signals.steps, len(signals.steps), run.signal_shift[m] - t, basis)
        x[first + m] = interpolate(basis, signals.values[index, program.signal_state[m]])


@compiled
def gather_at(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    theta: float,
) -> float:
    """Put the model's argument at θ of the step in progress into the spare row, and return the time."""
    x, offset = work.x[SPARE], progress.offset + theta * trace.steps[progress.steps].width
    fill_basis(theta, work.basis)
    for state in range(len(work.y)):
        x[state] = interpolate(work.basis, trace.values[progress.steps, state])
    locate_delays(run, lookups, trace.steps, progress, offset, SPARE)
    gather_delayed(program, run, lookups, trace.values, SPARE, x)
    gather_signals(program, run, signals, progress.origin + offset, work.basis, x)
    return progress.origin + offset
