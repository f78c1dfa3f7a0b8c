"""Solves one step's equations Y_i = known_i + a F_i + b h^γ Σ A_ij F_j, with F_i = f(t_i, Y_i, delayed).

The unknown is F, so the memory never takes up an iteration error magnified by stiffness.
At order 1 this is the Radau IIA method of 8 stages (Hairer and Wanner, 1996).
"""

import math

from fuzzyfde.solver.jit import compiled, evaluate, merged
from fuzzyfde.solver.kernel import newton, tolerances, trouble
from fuzzyfde.solver.kernel.arguments import gather_delayed, gather_signals, locate_delays
from fuzzyfde.solver.kernel.collocation import AT_LEFT_END, NODES, polynomial_error
from fuzzyfde.solver.kernel.layout import (
    EPSILON,
    NOT_FINITE,
    STAGES,
    STALLED,
    KernelProgram,
    Lookups,
    Record,
    RunNumbers,
    Settings,
    Trace,
    Work,
)
from fuzzyfde.solver.kernel.leeway import set_leeway
from fuzzyfde.solver.kernel.vector import add_products, add_rows
from uq.arrays import Array

_CORNER_SHARE = 0.2  # of a step: about what a corner of f, between two nodes, can shift in the integral
_NEWTON_ITERATIONS = 12
_MOST_PLAIN_ITERATIONS = 150
_ITERATIONS_TO_JUDGE = 3  # before these, the pace of an iteration says little
_CONTRACTING = 0.7  # a change over the last one, if the rest of them are to add up to little
_NEGLIGIBLE_CHANGE = 0.1  # of what the iteration may leave
_STALE_MATRIX = 0.05  # a change over the last one, above which Newton's matrix is made anew
_NEWTON_FROM = 0.7  # of a length at which plain iteration failed
_PLAIN_AGAIN = 1.1  # that limit grows so with each step, and plain iteration gets another try in time


@compiled
def _update_stages(run: RunNumbers, work: Work, values: Array, rtol: float) -> float:
    """Compute Y from F. Return its change, in units of what the iteration may leave."""
    worst, integral = 0.0, work.integral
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
            worst = change
            trouble.blame(work, state)
    return worst


@compiled
def _correct_rates(work: Work, by_newton: bool) -> None:
    """F ← f(Y), or Newton's correction towards it."""
    n, correction = len(work.y), work.newton.correction
    for state in range(n):
        for i in range(STAGES):
            if by_newton:
                correction[state * STAGES + i] = work.fresh[i, state] - work.rates[state, i]
            else:
                work.rates[state, i] = work.fresh[i, state]
    if by_newton:
        newton.solve(work.newton, n * STAGES)
        for state in range(n):
            for i in range(STAGES):
                work.rates[state, i] += correction[state * STAGES + i]


@compiled
def _has_converged(change: float, last: float) -> bool:
    return change <= 1 and (change < _CONTRACTING * last or change < _NEGLIGIBLE_CHANGE)


@compiled
def _is_hopeless(change: float, before: float, iterations_left: int) -> bool:
    """At the pace of the last two iterations."""
    return change * (change / before) ** (iterations_left / 2) > 1


@merged
def _iterate(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    progress: Record,
    h: float,
    overlaps: bool,
    by_newton: bool,
) -> bool:
    """Iterate from constant rates, for as long as that promises to end in time."""
    n = len(work.y)
    values = trace.values[progress.steps]
    for state in range(n):
        for i in range(STAGES):
            work.rates[state, i] = work.f[state]
    # Past this many plain iterations, Newton's matrix is the cheaper way.
    most = _NEWTON_ITERATIONS if by_newton else min(25 + 3 * n * n, _MOST_PLAIN_ITERATIONS)
    # Constant rates can take a state far below zero, where its root says nothing of the way back.
    from_start = by_newton and len(program.under_root) > 0
    last = before = math.inf
    trouble.set_cause(work, STALLED)
    for iteration in range(most + 1):
        change = _update_stages(run, work, values, settings.rtol)
        if math.isnan(change):
            return False
        if iteration > (1 if from_start else 0):
            if _has_converged(change, last):
                return True
            if iteration > _ITERATIONS_TO_JUDGE and _is_hopeless(change, before, most - iteration):
                return False
            last, before = change, last
        for i in range(STAGES):
            if from_start and iteration == 0:
                for state in program.under_root:
                    work.x[i, state] = work.y[state]
            if overlaps or iteration == 0:
                gather_delayed(program, run, lookups, trace.values, i, work.x[i])
            t = progress.origin + (progress.offset + NODES[i] * h)
            evaluate(program.rates, t, work.x[i], run.p, work.fresh[i])
        if _has_undefined_rate(run, work, progress, h):
            return False
        if iteration == 0:
            tolerances.estimate_noise(program, run, work, progress, h)
            set_leeway(program, settings, run, work)
        if by_newton and (iteration == 0 or (iteration > 1 and last > _STALE_MATRIX * before)):
            newton.assemble_step(program, run, work, lookups, progress, values, h)
            newton.factor(work.newton, n * STAGES)
        _correct_rates(work, by_newton)
    return False


@compiled
def _has_undefined_rate(run: RunNumbers, work: Work, progress: Record, h: float) -> bool:
    """Looked for at once, because the next iterate would spread a NaN to every state."""
    for i in range(STAGES):
        for state in range(len(work.y)):
            if not math.isfinite(work.fresh[i, state]):
                trouble.keep_fault(run, work, progress.origin + (progress.offset + NODES[i] * h), work.x[i])
                trouble.blame(work, state)
                trouble.set_cause(work, NOT_FINITE)
                return True
    return False


@compiled
def begin(work: Work) -> None:
    work.newton_width[0] = math.inf


@compiled
def after_acceptance(work: Work) -> None:
    work.newton_width[0] *= _PLAIN_AGAIN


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
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    h: float,
) -> float:
    """Solve the step into the trace. Return its error over the tolerance, or infinity if that failed."""
    values, power = trace.values[progress.steps], h
    for state in range(len(work.y)):
        if state == 0 or run.gamma[state] != run.gamma[state - 1]:
            power = h if run.gamma[state] == 1 else h ** run.gamma[state]
        work.gain[state] = run.b[state] * power
        values[state, 0] = work.y[state]
    overlaps = False
    for i in range(STAGES):
        offset = progress.offset + NODES[i] * h
        overlaps |= locate_delays(run, lookups, trace.steps, progress, offset, i)
        gather_signals(program, run, signals, progress.origin + offset, work.basis, work.x[i])

    # At most twice: plain iteration, then Newton's method.
    by_newton = h >= work.newton_width[0]
    while not _iterate(program, settings, run, work, lookups, trace, progress, h, overlaps, by_newton):
        if by_newton:
            return math.inf
        by_newton, work.newton_width[0] = True, _NEWTON_FROM * h

    worst = 0.0
    for state in range(len(work.y)):
        size = tolerances.largest(values[state])
        tolerance = work.tolerance[state] = tolerances.for_step(settings, run, work, values[state], state, by_newton)
        error = polynomial_error(values[state])
        unseen = _corner_error(work, state, run.gamma[state], size)
        error = (unseen if error < unseen < math.inf else error) / tolerance
        if not error <= worst:
            worst = error if error < math.inf else math.inf
            trouble.blame(work, state)
    return worst
