"""The value just after a breakpoint. Where a ≠ 0, y − a f is continuous and y itself jumps."""

import math

from fuzzyfde.solver.jit import compiled, evaluate, merged
from fuzzyfde.solver.kernel.arguments import gather_delayed, gather_signals, keep_fault, locate_delays
from fuzzyfde.solver.kernel.layout import (
    DONE,
    EPSILON,
    NO_JUMP,
    NOT_FINITE,
    POINTS,
    SPARE,
    Array,
    Lookups,
    Program,
    Record,
    Run,
    Trace,
    Work,
)
from fuzzyfde.solver.kernel.linear import back_substitute, factor, fill_identity

_SINGULAR = 1e-7  # at a double root, rounding leaves a determinant of about √ε
_SMALLEST_ADVANCE = 1e-9
_MOST_ADVANCES = 2000


@compiled
def _gather_point(program: Program, run: Run, lookups: Lookups, trace: Trace, clock: Record, x: Array) -> None:
    """Complete x from its states, at the start of the step, where a zero delay reads those states."""
    for state in range(len(run.initial)):
        for j in range(POINTS):
            trace.values[clock.steps, state, j] = x[state]
    gather_delayed(program, run, lookups, trace.values, SPARE, x)


@compiled
def _factor_jump(program: Program, run: Run, work: Work, lookups: Lookups, clock: Record, share: float) -> float:
    n = len(work.y)
    fill_identity(work.matrix, n)
    evaluate(program.jacobian, clock.origin, work.x[SPARE], run.p, work.entries)
    for m in range(len(program.jacobian_row)):
        row, column, slope = program.jacobian_row[m], program.jacobian_slot[m], work.entries[m]
        if column >= n:
            if lookups.step[SPARE, program.lag_delay[column - n]] != clock.steps:
                continue
            column = program.lag_state[column - n]
        if math.isfinite(slope):
            work.matrix[row * n + column] -= share * run.a[row] * slope
    return factor(work.matrix, n, work.pivots)


@compiled
def _find_root(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, clock: Record, share: float, careful: bool
) -> bool:
    """Newton's method for y = y⁻ + share a (f(y) − f⁻). A careful search gives up before it changes branch."""
    x, rates, residual = work.x[SPARE], work.fresh[SPARE], work.change
    last = math.inf
    for iteration in range(60):
        _gather_point(program, run, lookups, trace, clock, x)
        evaluate(program.rates, clock.origin, x, run.p, rates)
        for state in range(len(work.y)):
            jump = run.a[state] * (rates[state] - work.f[state]) if run.a[state] != 0 else 0.0
            residual[state] = work.y[state] + share * jump - x[state]
            if not math.isfinite(jump):
                keep_fault(run, work, clock.origin, x)
                clock.culprit = state
                clock.trouble = NOT_FINITE if iteration == 0 and not careful else NO_JUMP
                return False
        determinant = _factor_jump(program, run, work, lookups, clock, share)
        if not (determinant if careful else abs(determinant)) > (_SINGULAR if share == 1 else 0.0):
            return False
        if last <= 1:
            return True
        back_substitute(work.matrix, len(work.y), work.pivots, residual)
        change = 0.0
        for state in range(len(work.y)):
            x[state] += residual[state]
            scale = 1e-11 * (abs(x[state]) + abs(work.y[state])) + 1e-3 * work.floor[state] + work.noise[state]
            change = max(change, abs(residual[state]) / (scale + 16 * EPSILON * abs(run.a[state] * rates[state])))
        if careful and iteration > 1 and change > 0.7 * last:
            return False
        last = change
    return False


@merged
def _cross_jump(program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, clock: Record) -> int:
    """Move y and f to their right limits, along the branch that grows from the left limit if there is one."""
    n = len(work.y)
    x, reached = work.x[SPARE], work.x[0]
    share, advance, careful = 0.0, 1.0, True
    for state in range(n):
        reached[state] = work.y[state]
    for attempts_left in range(_MOST_ADVANCES, -1, -1):
        if share >= 1:
            break
        if advance < _SMALLEST_ADVANCE or attempts_left == 0:
            share, advance, careful = 0.0, 1.0, False
        for state in range(n):
            x[state] = reached[state] if careful else work.y[state]
        clock.trouble = NO_JUMP
        goal = min(share + advance, 1.0)
        if _find_root(program, run, work, lookups, trace, clock, goal, careful):
            share, advance = goal, 2 * (goal - share)
            for state in range(n):
                reached[state] = x[state]
        elif careful:
            advance /= 4
        else:
            return clock.trouble
    clock.detached |= not careful
    for state in range(n):
        if run.a[state] != 0:
            work.y[state], work.f[state] = x[state], work.fresh[SPARE, state]
    return DONE


@compiled
def take_right_limits(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, signals: Trace, clock: Record
) -> int:
    x = work.x[SPARE]
    locate_delays(run, lookups, trace.steps, clock, 0.0, SPARE)
    gather_signals(program, run, signals, clock.origin, work.scratch, x)
    status = _cross_jump(program, run, work, lookups, trace, clock) if clock.jumps else DONE
    for state in range(len(work.y)):
        x[state] = work.y[state]
    _gather_point(program, run, lookups, trace, clock, x)
    evaluate(program.rates, clock.origin, x, run.p, work.edge)
    return status
