"""Solves one step's equations Y_i = known_i + a F_i + b h^γ Σ A_ij F_j, with F_i = f(t_i, Y_i, delayed).

The unknown is F, so the memory never takes up an iteration error magnified by stiffness.
At order 1 this is the Radau IIA method of 8 stages (Hairer and Wanner, 1996).
"""

import math

from fuzzyfde.solver.kernel import effort, factors, newton, tolerances, trouble
from fuzzyfde.solver.kernel.arguments import gather_stages, locate_stages, take_stage
from fuzzyfde.solver.kernel.collocation import AT_LEFT_END, combine, polynomial_error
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
from fuzzyfde.solver.native.lanes import greatest, load, spread, store, total
from fuzzyfde.solver.native.parts import apart, compiled, evaluate
from uq.arrays import Array

_CORNER_SHARE = 0.2  # of a step: about what a corner of f, between two nodes, can shift in the integral
_NEWTON_ITERATIONS = 20
_INEXACT_ITERATIONS = 50  # with a matrix that leaves weak couplings out
_ITERATIONS_TO_JUDGE = 3  # before these, the pace of an iteration says little
_CONTRACTING = 0.7  # a change over the last one, if the rest of them are to add up to little
_NEGLIGIBLE_CHANGE = 0.1  # of what the iteration may leave
_STALE_MATRIX = 0.25  # a change over the last one, above which an exact matrix is made anew
_OVERSHOOT = 4.0  # times what a matrix leaves out: by this much its first iterations may be slower


@compiled
def _update_stages(run: RunNumbers, work: Work, values: Array, rtol: float) -> float:
    """Compute Y from F. Return its change, in units of what the iteration may leave, or NaN if Y is not finite."""
    worst = undefined = spread(0.0)
    for state in range(len(work.y)):
        rates, points = work.rates[state], values[state]
        integral = combine(work.local[work.family[state]], rates)
        value = load(work.known[state]) + run.a[state] * load(rates) + work.gain[state] * integral
        largest = greatest(abs(value))
        allowed = tolerances.ITERATION_SHARE * (work.floor[state] + rtol * largest) + 4 * EPSILON * largest
        change = abs(value - load(points, 1)) * (1 / (allowed + work.noise[state] / 8))
        worst, undefined = max(worst, change), undefined + 0.0 * value
        store(work.change[state], change)
        store(points, value, 1)
        store(work.x[state], value)
    return greatest(worst) + total(undefined)


@compiled
def _blame_slowest(work: Work) -> None:
    worst = 0.0
    for state in range(len(work.y)):
        change = load(work.change[state])
        size = greatest(change) if math.isfinite(total(change)) else math.inf
        if size > worst:
            worst = size
            trouble.blame(work, state)


@compiled
def _take_fresh_rates(work: Work, by_newton: bool) -> bool:
    """Return whether all are finite. Plain iteration takes them as they are: F ← f(Y)."""
    undefined = spread(0.0)
    for state in range(len(work.y)):
        fresh = load(work.fresh[state])
        undefined += 0.0 * fresh
        if not by_newton:
            store(work.rates[state], fresh)
    return total(undefined) == 0


@compiled
def _correct_rates(program: KernelProgram, work: Work) -> None:
    """Newton's correction of F towards f(Y)."""
    correction = work.newton.correction
    for state in range(len(work.y)):
        store(correction[state], load(work.fresh[state]) - load(work.rates[state]))
    factors.solve_blocks(program.pattern, work.newton)
    for state in range(len(work.y)):
        store(work.rates[state], load(work.rates[state]) + load(correction[state]))


@compiled
def _has_converged(change: float, last: float) -> bool:
    return change <= 1 and (change < _CONTRACTING * last or change < _NEGLIGIBLE_CHANGE)


@compiled
def _is_hopeless(change: float, before: float, iterations_left: int) -> bool:
    """At the pace of the last two iterations."""
    return change * math.sqrt(change / before) ** iterations_left > 1


@apart
def _iterate(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    progress: Record,
    h: float,
    by_newton: bool,
) -> bool:
    """Iterate from constant rates, for as long as that promises to end in time."""
    values = trace.values[progress.steps]
    for state in range(len(work.y)):
        store(work.rates[state], spread(work.f[state]))
    most = _NEWTON_ITERATIONS if by_newton else effort.most_plain_iterations(program, work)
    # Constant rates can take a state far below zero, where its root says nothing of the way back.
    from_start = by_newton and len(program.under_root) > 0
    last = before = math.inf
    left_out = 0.0
    trouble.set_cause(work, STALLED)
    for iteration in range(max(most, _INEXACT_ITERATIONS) + 1):
        # What the matrix leaves out may hide a slow mode, whose error is so many times its correction.
        change = _update_stages(run, work, values, settings.rtol) * (1 + left_out)
        if math.isnan(change):
            break
        if iteration > (1 if from_start else 0):
            if _has_converged(change, last):
                return True
            if iteration >= most or (
                iteration > _ITERATIONS_TO_JUDGE and _is_hopeless(change, before, most - iteration)
            ):
                break
            last, before = change, last
        for m in range(len(program.under_root) if from_start and iteration == 0 else 0):
            store(work.x[program.under_root[m]], spread(work.y[program.under_root[m]]))
        gather_stages(program, run, work, lookups, trace, progress, iteration > 0)
        evaluate(program.stage_rates, 0.0, work.x, run.p, work.fresh)
        # Looked for at once, because the next iterate would spread a NaN to every state.
        if not _take_fresh_rates(work, by_newton):
            _blame_undefined_rate(run, work)
            return False
        if iteration == 0:
            tolerances.estimate_noise(program, run, work, progress)
            set_leeway(program, settings, run, work)
        if by_newton:
            is_stale = iteration == 0 or (iteration > 1 and last > (_STALE_MATRIX + _OVERSHOOT * left_out) * before)
            # Near a jump, the slope of what a varying delay reads can change by decades.
            is_stale |= program.varying > 0 and progress.jumps != 0
            if is_stale:
                left_out = newton.factor_step(program, settings, run, work, lookups, values, h)
                most = _INEXACT_ITERATIONS if left_out > 0 else most
            _correct_rates(program, work)
    _blame_slowest(work)
    return False


@apart
def _blame_undefined_rate(run: RunNumbers, work: Work) -> None:
    for i in range(STAGES):
        for state in range(len(work.y)):
            if not math.isfinite(work.fresh[state, i]):
                trouble.keep_fault(run, work, take_stage(work, i), work.point)
                trouble.blame(work, state)
                trouble.set_cause(work, NOT_FINITE)
                return


@compiled
def _corner_error(work: Work, state: int, gamma: float, size: float) -> float:
    """Near order 1, a corner of f before the first node leaves the stages smooth. Only f at the left end shows it."""
    mismatch = abs(total(load(AT_LEFT_END) * load(work.rates[state])) - work.edge[state])
    response = work.gain[state]
    if gamma < 1:
        # Where the memory cancels most of h^γ f, y answers to the relative error of f.
        response = gamma**4 * min(response, 2 * size / (abs(work.edge[state]) + 1e-300))
    return _CORNER_SHARE * response * mismatch


@apart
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
    tries: int,
) -> float:
    """Solve the step into the trace. Return its error over the tolerance, or infinity if that failed."""
    values, power = trace.values[progress.steps], h
    for state in range(len(work.y)):
        if state == 0 or run.gamma[state] != run.gamma[state - 1]:
            power = h if run.gamma[state] == 1 else h ** run.gamma[state]
        work.gain[state] = run.b[state] * power
        values[state, 0] = work.y[state]
    locate_stages(program, run, work, lookups, trace, signals, progress)

    # At most twice: plain iteration, then Newton's method.
    by_newton = effort.starts_with_newton(program, work, h)
    while not _iterate(program, settings, run, work, lookups, trace, progress, h, by_newton):
        if by_newton:
            effort.after_newton_failed(work)
            return math.inf
        by_newton = effort.turns_to_newton(program, work, h, tries)
        if not by_newton:
            return math.inf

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
