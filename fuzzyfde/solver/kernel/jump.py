"""The value just after a breakpoint. Where a ≠ 0, y − a f is continuous and y itself jumps."""

import math

from fuzzyfde.solver.kernel import factors, newton, trouble, varying
from fuzzyfde.solver.kernel.arguments import gather_at
from fuzzyfde.solver.kernel.collocation import fill_points
from fuzzyfde.solver.kernel.layout import (
    DONE,
    EPSILON,
    NO_JUMP,
    NOT_FINITE,
    KernelProgram,
    Lookups,
    Record,
    RunNumbers,
    Trace,
    Work,
)
from fuzzyfde.solver.native.parts import compiled, evaluate
from uq.arrays import Array

_SINGULAR = 1e-7  # at a double root, rounding leaves a determinant of about √ε
_SMALLEST_ADVANCE = 1e-9
_MOST_ADVANCES = 2000
_MOST_ITERATIONS = 60
_RELATIVE_ERROR = 1e-11  # of a root; one more iteration follows, which squares it
_FLOOR_SHARE = 1e-3  # of the absolute tolerance
_FLAT_ITERATIONS = 3  # without the slope of what a varying delay reads, which is infinite just after a jump
_CONTRACTING = 0.7  # a change over the last one, while the search stays on its branch


@compiled
def _rates_at(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    states: Array,
    rates: Array,
) -> None:
    """At the start of the step, where a zero delay reads these same states."""
    for state in range(len(run.initial)):
        fill_points(trace.values[progress.steps, state], states[state])
    evaluate(
        program.rates, gather_at(program, run, work, lookups, trace, signals, progress, 0.0), work.point, run.p, rates
    )


@compiled
def _find_root(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    share: float,
    careful: bool,
) -> bool:
    """Newton's method for y = y⁻ + share a (f(y) − f⁻). A careful search gives up before it changes branch."""
    x, rates, residual = work.point, work.point_rates, work.newton.residual
    last, flat_iterations = math.inf, 0
    for v in range(program.varying):
        flat_iterations = _FLAT_ITERATIONS if lookups.last_flip[v] == progress.origin else flat_iterations
    for iteration in range(_MOST_ITERATIONS):
        _rates_at(program, run, work, lookups, trace, signals, progress, x, rates)
        for state in range(len(work.y)):
            jump = run.a[state] * (rates[state] - work.f[state]) if run.a[state] != 0 else 0.0
            residual[state] = work.y[state] + share * jump - x[state]
            if not math.isfinite(jump):
                trouble.keep_fault(run, work, progress.origin, x)
                trouble.blame(work, state)
                trouble.set_cause(work, NOT_FINITE if iteration == 0 and not careful else NO_JUMP)
                return False
        if iteration < flat_iterations:
            varying.forget_slopes(program, run, work)
        determinant, pivot = newton.factor_jump(program, run, work, lookups, progress, share)
        # The determinant of many states can be small without any one cause.
        is_singular = share == 1 and abs(determinant) <= _SINGULAR and pivot <= math.sqrt(_SINGULAR)
        if is_singular or not (determinant if careful else abs(determinant)) > 0:
            return False
        if last <= 1:
            return True
        factors.solve_numbers(program.pattern, work.newton, residual)
        change = 0.0
        for state in range(len(work.y)):
            x[state] += residual[state]
            size = abs(x[state]) + abs(work.y[state])
            scale = _RELATIVE_ERROR * size + _FLOOR_SHARE * work.floor[state] + work.noise[state]
            change = max(change, abs(residual[state]) / (scale + 16 * EPSILON * abs(run.a[state] * rates[state])))
        if careful and iteration > 1 + flat_iterations and change > _CONTRACTING * last:
            return False
        last = change
    return False


@compiled
def _cross_jump(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> tuple[int, bool]:
    """Move y and f to their right limits, along the branch that grows from the left limit if there is one."""
    n = len(work.y)
    x, reached = work.point, work.reached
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
        trouble.set_cause(work, NO_JUMP)
        goal = min(share + advance, 1.0)
        if _find_root(program, run, work, lookups, trace, signals, progress, goal, careful):
            share, advance = goal, 2 * (goal - share)
            for state in range(n):
                reached[state] = x[state]
        elif careful:
            advance /= 4
        else:
            return work.trouble[0].cause, False
    for state in range(n):
        if run.a[state] != 0:
            work.y[state], work.f[state] = x[state], work.point_rates[state]
    return DONE, not careful


@compiled
def take_right_limits(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> tuple[int, bool]:
    """Return the status, and whether the jump had to leave its branch."""
    status, is_detached = DONE, False
    if progress.jumps:
        status, is_detached = _cross_jump(program, run, work, lookups, trace, signals, progress)
    _rates_at(program, run, work, lookups, trace, signals, progress, work.y, work.edge)
    return status, is_detached
