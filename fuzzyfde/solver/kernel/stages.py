"""Solves one step's equations Y_i = known_i + a F_i + b h^γ Σ A_ij F_j, with F_i = f(t_i, Y_i, delayed).

The unknown is F, so the memory never takes up an iteration error magnified by stiffness.
"""

import math

from fuzzyfde.solver.jit import compiled, evaluate, merged
from fuzzyfde.solver.kernel import tolerances
from fuzzyfde.solver.kernel.arguments import gather_delayed, gather_signals, keep_fault, locate_delays
from fuzzyfde.solver.kernel.collocation import AT_LEFT_END, NODES, polynomial_error
from fuzzyfde.solver.kernel.layout import (
    EPSILON,
    NOT_FINITE,
    STAGES,
    STALLED,
    Array,
    Lookups,
    Program,
    Record,
    Run,
    Settings,
    Trace,
    Work,
)
from fuzzyfde.solver.kernel.leeway import set_leeway
from fuzzyfde.solver.kernel.linear import back_substitute, factor, fill_identity
from fuzzyfde.solver.kernel.vector import add_products, add_rows

_CORNER_SHARE = 0.2  # of a step: about what a corner of f, between two nodes, can shift in the integral
_NEWTON_ITERATIONS = 12


@compiled
def _update_stages(run: Run, work: Work, clock: Record, values: Array, rtol: float) -> float:
    """Compute Y from F. Return its change, in units of what the iteration may leave."""
    worst, integral = 0.0, work.scratch
    for state in range(len(work.y)):
        rates, points, known = work.rates[state], values[state], work.known[state]
        a, gain = run.a[state], work.gain[state]
        add_rows(rates, work.local[state], STAGES, STAGES, integral)
        change = largest = total = 0.0
        for i in range(STAGES):
            value = known[i] + a * rates[i] + gain * integral[i]
            change, largest = max(change, abs(value - points[i + 1])), max(largest, abs(value))
            total += value
            points[i + 1] = work.x[i, state] = value
        if not math.isfinite(total):
            return math.nan
        allowed = tolerances.ITERATION_SHARE * (work.floor[state] + rtol * largest) + 4 * EPSILON * largest
        change /= allowed + work.noise[state] / 8
        if change > worst:
            worst, clock.culprit = change, state
    return worst


@compiled
def _factor_newton(
    program: Program, run: Run, work: Work, lookups: Lookups, clock: Record, values: Array, h: float
) -> None:
    """Factor I − ∂f/∂F, with each stage's own Jacobian, and the delays that fall inside the step.

    Where f was taken away from a stage's value, this also carries it there along its slope.
    """
    n = len(work.y)
    size = n * STAGES
    fill_identity(work.matrix, size)
    for i in range(STAGES):
        evaluate(program.jacobian, clock.origin + (clock.offset + NODES[i] * h), work.x[i], run.p, work.entries)
        for m in range(len(program.jacobian_row)):
            slope, column = work.entries[m], program.jacobian_slot[m]
            delay, first, last = -1, i, i + 1
            if column >= n:
                delay, column = program.lag_delay[column - n], program.lag_state[column - n]
                first, last = 0, STAGES if lookups.step[i, delay] == clock.steps else 0
            if slope == 0 or not math.isfinite(slope):
                continue
            if delay < 0:
                work.fresh[i, program.jacobian_row[m]] += slope * (values[column, i + 1] - work.x[i, column])
            block = work.matrix[(program.jacobian_row[m] * STAGES + i) * size + column * STAGES :]
            for stage in range(first, last):
                weight = slope if delay < 0 else slope * lookups.basis[i, delay, stage + 1]
                block[stage] -= weight * run.a[column]
                for j in range(STAGES):
                    block[j] -= weight * work.gain[column] * work.local[column, j, stage]
    factor(work.matrix, size, work.pivots)


@compiled
def _correct_rates(work: Work, newton: bool) -> None:
    """F ← f(Y), or Newton's correction towards it."""
    n = len(work.y)
    for state in range(n):
        for i in range(STAGES):
            if newton:
                work.change[state * STAGES + i] = work.fresh[i, state] - work.rates[state, i]
            else:
                work.rates[state, i] = work.fresh[i, state]
    if newton:
        back_substitute(work.matrix, n * STAGES, work.pivots, work.change)
        for state in range(n):
            for i in range(STAGES):
                work.rates[state, i] += work.change[state * STAGES + i]


@merged
def _iterate(
    program: Program,
    settings: Settings,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    clock: Record,
    h: float,
    overlaps: bool,
    newton: bool,
) -> bool:
    """Iterate from constant rates, for as long as that promises to end in time."""
    n = len(work.y)
    values = trace.values[clock.steps]
    for state in range(n):
        for i in range(STAGES):
            work.rates[state, i] = work.f[state]
    # Past this many plain iterations, Newton's matrix is the cheaper way.
    most = _NEWTON_ITERATIONS if newton else min(25 + 3 * n * n, 150)
    # Constant rates can take a state far below zero, where its root says nothing of the way back.
    from_start = newton and len(program.under_root) > 0
    last = before = math.inf
    clock.trouble = STALLED
    for iteration in range(most + 1):
        change = _update_stages(run, work, clock, values, settings.rtol)
        if math.isnan(change):
            return False
        if iteration > (1 if from_start else 0):
            if change <= 1 and (change < 0.7 * last or change < 0.1):
                return True
            if iteration > 3 and change * (change / before) ** ((most - iteration) / 2) > 1:
                return False
            last, before = change, last
        for i in range(STAGES):
            if from_start and iteration == 0:
                for state in program.under_root:
                    work.x[i, state] = work.y[state]
            if overlaps or iteration == 0:
                gather_delayed(program, run, lookups, trace.values, i, work.x[i])
            t = clock.origin + (clock.offset + NODES[i] * h)
            evaluate(program.rates, t, work.x[i], run.p, work.fresh[i])
        if _has_undefined_rate(run, work, clock, h):
            return False
        if iteration == 0:
            _estimate_noise(program, run, work, clock, h)
            set_leeway(program, settings, run, work)
        if newton and (iteration == 0 or (iteration > 1 and last > 0.05 * before)):
            _factor_newton(program, run, work, lookups, clock, values, h)
        _correct_rates(work, newton)
    return False


@compiled
def _has_undefined_rate(run: Run, work: Work, clock: Record, h: float) -> bool:
    """Looked for at once, because the next iterate would spread a NaN to every state."""
    for i in range(STAGES):
        for state in range(len(work.y)):
            if not math.isfinite(work.fresh[i, state]):
                keep_fault(run, work, clock.origin + (clock.offset + NODES[i] * h), work.x[i])
                clock.culprit, clock.trouble = state, NOT_FINITE
                return True
    return False


@compiled
def _estimate_noise(program: Program, run: Run, work: Work, clock: Record, h: float) -> None:
    """What rounding alone does to a state: in its rate, and where y(0) + I^γ f cancels."""
    evaluate(program.rounding, clock.origin + (clock.offset + h), work.x[STAGES - 1], run.p, work.change)
    for state in range(len(work.y)):
        scale = work.change[state] * (run.a[state] + work.gain[state])
        scale = min(scale, max(clock.largest, 1.0)) if math.isfinite(scale) else 0.0
        work.noise[state] = EPSILON * (16 * scale + (200 * work.peak[state] if run.gamma[state] < 1 else 0.0))


@compiled
def _corner_error(work: Work, state: int, gamma: float, size: float) -> float:
    """Near order 1, a corner of f before the first node leaves the stages smooth. Only f at the left end shows it."""
    mismatch = abs(add_products(AT_LEFT_END, work.rates[state]) - work.edge[state])
    response = work.gain[state]
    if gamma < 1:
        # Where the memory cancels most of h^γ f, y answers to the relative error of f.
        response = gamma**4 * min(response, 2 * size / (abs(work.edge[state]) + 1e-300))
    return _CORNER_SHARE * response * mismatch


@compiled
def solve_step(
    program: Program,
    settings: Settings,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    clock: Record,
    h: float,
) -> float:
    """Solve the step into the trace. Return its error over the tolerance, or infinity if that failed."""
    values, power = trace.values[clock.steps], h
    for state in range(len(work.y)):
        if state == 0 or run.gamma[state] != run.gamma[state - 1]:
            power = h if run.gamma[state] == 1 else h ** run.gamma[state]
        work.gain[state] = run.b[state] * power
        values[state, 0] = work.y[state]
    overlaps = False
    for i in range(STAGES):
        offset = clock.offset + NODES[i] * h
        overlaps |= locate_delays(run, lookups, trace.steps, clock, offset, i)
        gather_signals(program, run, signals, clock.origin + offset, work.scratch, work.x[i])

    newton = h >= clock.newton_width
    while not _iterate(program, settings, run, work, lookups, trace, clock, h, overlaps, newton):
        if newton:
            return math.inf
        newton, clock.newton_width = True, 0.7 * h

    worst = 0.0
    for state in range(len(work.y)):
        size = tolerances.largest(values[state])
        tolerance = work.tolerance[state] = tolerances.for_step(settings, run, work, values[state], state, newton)
        error = polynomial_error(values[state])
        unseen = _corner_error(work, state, run.gamma[state], size)
        error = (unseen if error < unseen < math.inf else error) / tolerance
        if not error <= worst:
            worst, clock.culprit = error if error < math.inf else math.inf, state
    return worst
