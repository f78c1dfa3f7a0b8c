"""Reads the states for delays that vary with time or state. Such a delay's argument is α = t − τ(t, y).

The marks, which are t = 0 and each jump since, cut the past into stretches. A delay's `place` is a number whose floor
is the stretch that holds α, or −1 for the history. That floor is a state switch, so the solver lands where α passes a
mark. Until then the delay reads its own stretch, continued a little, and the rates stay smooth. Those switches are
the first among the state flags, in the order of the delays.
"""

from fuzzyfde.solver.kernel.collocation import LANE, basis_at, fill_bases, interpolate, interpolate_lanes
from fuzzyfde.solver.kernel.layout import STAGES, KernelProgram, Lookups, Record, RunNumbers, Trace, Work
from fuzzyfde.solver.native.lanes import load, spread, store, where
from fuzzyfde.solver.native.parts import apart, compiled, evaluate
from uq.arrays import Array

_BEYOND = 0.1  # of a step: how far its polynomial is continued
_SECANT = 1 / 32  # of a step, for a state's slope; over less, a tiny step would give rounding error
_ROUNDING_AHEAD = 1e-10  # of the horizon: a vanishing delay may fall this far below zero
_AHEAD = -1.5  # the place of an α that is ahead of t, or is not a number


@compiled
def first_slot(program: KernelProgram, run: RunNumbers) -> int:
    """From here on, x holds each delay's α, each delay's place, and each delayed state's slope."""
    return len(run.initial) + len(program.lag_state) + len(program.signal_state)


@compiled
def reads_ahead(program: KernelProgram, run: RunNumbers) -> int:
    """The first delay whose argument has run ahead of t, or −1."""
    for v in range(program.varying):
        if run.state_flags[v] < -1:
            return v
    return -1


@compiled
def _starts_by(step: Record, time: float) -> bool:
    return time - step.origin >= step.offset


@compiled
def _step_holding(trace: Trace, progress: Record, flag: float, time: float, hint: int) -> int:
    """Within the stretch that the flag names."""
    stretch = min(int(flag) if flag > 0 else 0, progress.marks - 1)
    low = trace.marks[stretch].first_step
    high = trace.marks[stretch + 1].first_step if stretch + 1 < progress.marks else progress.steps + 1
    if low <= hint < high and _starts_by(trace.steps[hint], time):
        low = hint
        if low + 1 == high or not _starts_by(trace.steps[low + 1], time):
            return low
    while high - low > 1:
        middle = (low + high) // 2
        if _starts_by(trace.steps[middle], time):
            low = middle
        else:
            high = middle
    return low


@compiled
def _theta_in(step: Record, time: float) -> float:
    theta = ((time - step.origin) - step.offset) / step.width
    return min(theta, 1 + _BEYOND) if theta > -_BEYOND else -_BEYOND


@compiled
def _place(marks: Array, count: int, time: float, now: float, horizon: float) -> float:
    """Near a mark, it passes the whole number as smoothly as α passes the mark."""
    if not time <= now + _ROUNDING_AHEAD * horizon:
        return _AHEAD
    if time < 0:
        return max(time / horizon, -0.5)
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        if marks[middle].time <= time:
            low = middle
        else:
            high = middle
    if high < count and marks[high].time - time < time - marks[low].time:
        return high - (marks[high].time - time) / horizon
    return low + min((time - marks[low].time) / horizon, 0.5)


@apart
def gather_stages(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, trace: Trace, progress: Record
) -> None:
    """After the constant delays. Each round settles one more level of nesting."""
    n, first, count = len(run.initial), first_slot(program, run), program.varying
    for _ in range(program.nesting):
        evaluate(program.stage_arguments, 0.0, work.x, run.p, lookups.stage_arguments)
        for v in range(count):
            k, times = len(run.delay) + v, lookups.stage_arguments[v]
            store(work.x[first + v], load(times))
            index, thetas, widths = lookups.step[k, 0], spread(0.0), spread(0.0)
            for i in range(STAGES):
                index = lookups.step[k, i] = _step_holding(trace, progress, run.state_flags[v], times[i], index)
                thetas = where(load(LANE) == i, _theta_in(trace.steps[index], times[i]), thetas)
                widths = where(load(LANE) == i, trace.steps[index].width, widths)
                lookups.is_inside[v, i] = 1.0 if index == progress.steps else 0.0
            aside = where(thetas < 0.5, _SECANT, -_SECANT)
            fill_bases(thetas, lookups.basis[k])
            fill_bases(thetas + aside, lookups.beside)
            for m in range(len(program.lag_state)):
                if program.lag_delay[m] != k:
                    continue
                value = other = spread(0.0)
                for i in range(STAGES):
                    if i == 0 or lookups.step[k, i] != lookups.step[k, i - 1]:
                        points = trace.values[lookups.step[k, i], program.lag_state[m]]
                        value = where(load(LANE) >= i, interpolate_lanes(lookups.basis[k], points), value)
                        other = where(load(LANE) >= i, interpolate_lanes(lookups.beside, points), other)
                store(work.x[n + m], value)
                store(work.x[first + 2 * count + m], (other - value) / (aside * widths))


@apart
def gather_point(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, trace: Trace, progress: Record, t: float
) -> None:
    """The same for `work.point`, with the places."""
    n, first, count, x = len(run.initial), first_slot(program, run), program.varying, work.point
    for _ in range(program.nesting):
        evaluate(program.arguments, t, x, run.p, lookups.point_arguments)
        for v in range(count):
            k, time = len(run.delay) + v, lookups.point_arguments[v]
            x[first + v] = time
            x[first + count + v] = _place(trace.marks, progress.marks, time, t, progress.horizon)
            index = _step_holding(trace, progress, run.state_flags[v], time, lookups.point_step[k])
            lookups.point_step[k], theta = index, _theta_in(trace.steps[index], time)
            aside = _SECANT if theta < 0.5 else -_SECANT
            basis, beside = basis_at(theta), basis_at(theta + aside)
            for m in range(len(program.lag_state)):
                if program.lag_delay[m] == k:
                    points = trace.values[index, program.lag_state[m]]
                    x[n + m] = interpolate(basis, points)
                    rise = interpolate(beside, points) - x[n + m]
                    x[first + 2 * count + m] = rise / (aside * trace.steps[index].width)
