"""What each state may err by. By default the absolute part is so low that the control is relative."""

import math

from fuzzyfde.solver.kernel.arguments import take_stage
from fuzzyfde.solver.kernel.layout import EPSILON, SAME_TIME, STAGES, KernelProgram, Record, RunNumbers, Settings, Work
from fuzzyfde.solver.native.lanes import greatest, least, load
from fuzzyfde.solver.native.parts import compiled, evaluate
from uq.arrays import Array

ITERATION_SHARE = 0.002  # of the tolerance; this error adds up over the steps
_SIGNED_SHARE = 0.1  # of rtol, for a state that crosses zero: there it inherits the errors of its larger values
_LOW_ORDER_SHARE = 0.1  # of rtol, as the order tends to 0
_MEMORY_SHARE = 1e-3  # of rtol: how far the memory's error makes h^γ f wobble within a step
_BRIEF_SHARE = 1e-6  # of the horizon
_SETTING_OUT = 1e-6  # of the smallest initial value; below this, a state that starts at zero has not yet set out
_ARRIVED = 1e-3  # of its peak: the scale for a state that is about to reach zero
_RISE = 30.0  # the factor by which its floor rises with each failed try
_RATE_ROUNDING = 16  # times the first-order estimate, for the sums of a step
_MEMORY_ROUNDING = 200  # epsilons of the peak: about one for each mode of the memory
_TOTAL_ROUNDING = 32  # epsilons: what the error estimate makes of rounding alone
_LEAST_FLOOR = 1e-290


@compiled
def largest(points: Array) -> float:
    return max(abs(points[0]), greatest(abs(load(points, 1))))


@compiled
def extent(points: Array) -> tuple[float, float]:
    stages = load(points, 1)
    return min(points[0], least(stages)), max(points[0], greatest(stages))


@compiled
def estimate_noise(program: KernelProgram, run: RunNumbers, work: Work, progress: Record) -> None:
    """What rounding alone does to a state: in its rate, and where y(0) + I^γ f cancels."""
    evaluate(program.rounding, take_stage(work, STAGES - 1), work.point, run.p, work.rounding)
    for state in range(len(work.y)):
        scale = work.rounding[state] * (run.a[state] + work.gain[state])
        scale = min(scale, max(progress.largest, 1.0)) if math.isfinite(scale) else 0.0
        in_memory = _MEMORY_ROUNDING * work.peak[state] if run.gamma[state] < 1 else 0.0
        work.noise[state] = EPSILON * (_RATE_ROUNDING * scale + in_memory)


@compiled
def for_step(settings: Settings, run: RunNumbers, work: Work, points: Array, state: int, is_stiff: bool) -> float:
    """All that a state with these points may err by in the step."""
    low, high = extent(points)
    lowest, highest = min(work.lowest[state], low), max(work.highest[state], high)
    absolute = work.floor[state] + work.noise[state]
    share = _SIGNED_SHARE if min(-lowest, highest) > absolute else 1.0
    if run.gamma[state] < 1:
        # At a low order I^γ hardly smooths, so an error between the nodes comes back whole through a delay.
        share *= min(1.0, _LOW_ORDER_SHARE + run.gamma[state])
        # Near a zero of y this wobble outweighs rtol × |y|, however short the step. Stiffness damps it.
        absolute += 0.0 if is_stiff else _MEMORY_SHARE * settings.rtol * work.gain[state] * abs(work.f[state])
    size = max(-low, high)
    if run.span[state] > 0:
        # A running total is read by its change over the span.
        absolute += _TOTAL_ROUNDING * EPSILON * size
        size = min(size, run.span[state] * greatest(abs(load(work.rates[state]))))
    return absolute + share * settings.rtol * size


@compiled
def _floor_near_zero(settings: Settings, work: Work, progress: Record, control: Record, m: int, state: int) -> float:
    """A state that reaches zero in finite time has no relative accuracy. Its floor rises while it stops brief steps."""
    in_last_digits_of_t = abs(work.f[state]) * SAME_TIME * (progress.origin + progress.offset) / ITERATION_SHARE
    if control.tries <= 1 or work.trouble[0].culprit != state or not settings.is_atol_automatic:
        return in_last_digits_of_t
    raised = _RISE * (work.zero_floor[m] + work.floor[state] + settings.rtol * abs(work.y[state]))
    return max(in_last_digits_of_t, min(raised, settings.rtol * _ARRIVED * work.peak[state]))


@compiled
def set_floors(
    program: KernelProgram, settings: Settings, run: RunNumbers, work: Work, progress: Record, control: Record
) -> None:
    """Set the absolute tolerances for the next step."""
    small, moment = _SETTING_OUT * progress.smallest, _BRIEF_SHARE * settings.horizon
    # Rising from zero like a power of t, a state has no relative accuracy, however short the step.
    brief = min(1.0, moment / control.proposal) ** STAGES
    for state in range(len(work.y)):
        scale = settings.negligible * work.peak[state]
        if run.b[state] == 0:
            scale = max(_SETTING_OUT * work.peak[state], small * brief)  # an outcome may come down to zero too
        elif run.initial[state] == 0 and work.peak[state] < small:
            scale = max(scale, small * brief)
        work.floor[state] = max(settings.rtol * scale if settings.is_atol_automatic else settings.atol, _LEAST_FLOOR)
    for m in range(len(program.under_root)):
        state = program.under_root[m]
        if progress.steps == 0 or settings.rtol * abs(work.y[state]) > work.zero_floor[m]:
            work.zero_floor[m] = 0.0
        if control.proposal < moment:
            work.zero_floor[m] = max(work.zero_floor[m], _floor_near_zero(settings, work, progress, control, m, state))
        work.floor[state] = max(work.floor[state], work.zero_floor[m])
