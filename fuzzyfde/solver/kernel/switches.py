"""Finds where the argument of a `step` changes sign. A step keeps its value between such times.

A flag is 0 where the argument is at least zero, and −1 where it is below.
"""

import math

from fuzzyfde.solver.jit import compiled, evaluate
from fuzzyfde.solver.kernel.arguments import gather_delayed, gather_signals, locate_delays
from fuzzyfde.solver.kernel.collocation import fill_basis, interpolate
from fuzzyfde.solver.kernel.layout import SAME_TIME, SPARE, Array, Lookups, Program, Record, Run, Settings, Trace, Work

SAMPLES = 32  # points of a step at which state switches and kinks are checked


@compiled
def first_flipped(flags: Array, arguments: Array) -> int:
    for m in range(len(flags)):
        if (arguments[m] < 0) != (flags[m] < 0):
            return m
    return -1


@compiled
def set_flags(flags: Array, arguments: Array) -> None:
    for m in range(len(flags)):
        flags[m] = -1.0 if arguments[m] < 0 else 0.0


@compiled
def pass_time_switch(program: Program, settings: Settings, run: Run, arguments: Array, now: float) -> float:
    """Set the flags that depend on t alone to their values just after now. Return when one flips next."""
    low = now + max(SAME_TIME * now, min(settings.resolution, 1e-15 * settings.horizon))
    evaluate(program.time_switches, low, arguments, run.p, arguments)
    set_flags(run.time_flags, arguments)
    high = math.inf
    while low < settings.horizon:
        stride = settings.horizon / program.scan_points
        if program.scan_points > 1:
            # Strides start short, so that a fast cycle is followed from one switch to the next.
            stride = min(stride, 0.2 * (low - now) + 1e-9 * settings.horizon)
        t = min(low + stride, settings.horizon, (low + high) / 2)
        if not low < t < high:
            break
        evaluate(program.time_switches, t, arguments, run.p, arguments)
        if first_flipped(run.time_flags, arguments) < 0:
            low = t
        else:
            high = t
    return high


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
def find_state_switch(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, signals: Trace, clock: Record
) -> tuple[int, float]:
    """The first state switch to flip in the solved step, and at which θ. Without one, −1."""
    low, high, found = 0.0, math.inf, -1
    while low < 1 and high - low > 1e-15:
        theta = min(low + 1 / SAMPLES, (low + high) / 2)
        t = gather_at(program, run, work, lookups, trace, signals, clock, theta)
        evaluate(program.state_switches, t, work.x[SPARE], run.p, lookups.switch)
        for m in range(len(run.state_flags)):
            # The switch that the solver is heading for is already placed.
            lookups.switch[m] = run.state_flags[m] if m == clock.flipping else lookups.switch[m] - lookups.slack[m]
        flipped = first_flipped(run.state_flags, lookups.switch)
        if flipped < 0:
            low = theta
        else:
            high, found = theta, flipped
    return found, high


@compiled
def pass_state_switch(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, signals: Trace, clock: Record
) -> None:
    """At t = 0, set the flags. At a switch's own time, flip it."""
    starting = clock.steps == 0 and clock.flipping < 0
    # A switch inside another's argument takes one more round.
    for _ in range(len(run.state_flags) if starting else 1):
        t = gather_at(program, run, work, lookups, trace, signals, clock, 0.0)
        evaluate(program.state_switches, t, work.x[SPARE], run.p, lookups.switch)
        if starting:
            set_flags(run.state_flags, lookups.switch)
    if clock.event <= clock.origin * (1 + SAME_TIME):
        switch, argument = clock.flipping, lookups.switch[clock.flipping]
        run.state_flags[switch] = -1 - run.state_flags[switch]
        # The solver's error can leave the argument just short of zero; that is no flip back.
        short = (argument < 0) != (run.state_flags[switch] < 0)
        lookups.slack[switch] = 2 * argument + (1e-300 if argument == 0 else 0.0) if short else 0.0
        clock.flipping, clock.event = -1, math.inf
        trace.segments[clock.segments - 1].generation = clock.generation = 0
