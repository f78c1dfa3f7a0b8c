"""What each state may err by. By default the absolute part is so low that the control is relative."""

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.layout import POINTS, SAME_TIME, Array, Program, Record, Run, Settings, Work

ITERATION_SHARE = 0.002  # of the tolerance; this error adds up over the steps
_SIGNED_SHARE = 0.1  # of rtol, for a state that crosses zero: there it inherits the errors of its larger values
_LOW_ORDER_SHARE = 0.1  # of rtol, as the order tends to 0
_MEMORY_SHARE = 1e-3  # of rtol: how far the memory's error makes h^γ f wobble within a step
_BRIEF_SHARE = 1e-6  # of the horizon
_SETTING_OUT = 1e-6  # of the smallest initial value; below this, a state that starts at zero has not yet set out
_ARRIVED = 1e-3  # of its peak: the scale for a state that is about to reach zero
_RISE = 30.0
_LEAST_FLOOR = 1e-290


@compiled
def largest(points: Array) -> float:
    size = 0.0
    for j in range(POINTS):
        size = max(size, abs(points[j]))
    return size


@compiled
def for_step(settings: Settings, run: Run, work: Work, points: Array, state: int, is_stiff: bool) -> float:
    """All that a state with these points may err by in the step."""
    lowest, highest = work.lowest[state], work.highest[state]
    for j in range(POINTS):
        lowest, highest = min(lowest, points[j]), max(highest, points[j])
    absolute = work.floor[state] + work.noise[state]
    share = _SIGNED_SHARE if min(-lowest, highest) > absolute else 1.0
    if run.gamma[state] < 1:
        # At a low order I^γ hardly smooths, so an error between the nodes comes back whole through a delay.
        share *= min(1.0, _LOW_ORDER_SHARE + run.gamma[state])
        # Near a zero of y this wobble outweighs rtol × |y|, however short the step. Stiffness damps it.
        absolute += 0.0 if is_stiff else _MEMORY_SHARE * settings.rtol * work.gain[state] * abs(work.f[state])
    return absolute + share * settings.rtol * largest(points)


@compiled
def _floor_near_zero(settings: Settings, work: Work, clock: Record, m: int, state: int) -> float:
    """A state that reaches zero in finite time has no relative accuracy. Its floor rises while it stops brief steps."""
    in_last_digits_of_t = abs(work.f[state]) * SAME_TIME * (clock.origin + clock.offset) / ITERATION_SHARE
    if clock.setbacks <= 1 or clock.culprit != state or settings.atol >= 0:
        return in_last_digits_of_t
    raised = _RISE * (work.zero_floor[m] + work.floor[state] + settings.rtol * abs(work.y[state]))
    return max(in_last_digits_of_t, min(raised, settings.rtol * _ARRIVED * work.peak[state]))


@compiled
def set_floors(program: Program, settings: Settings, run: Run, work: Work, clock: Record) -> None:
    """Set the absolute tolerances for the next step."""
    small, moment = _SETTING_OUT * clock.smallest, _BRIEF_SHARE * settings.horizon
    # Rising from zero like a power of t, a state has no relative accuracy, however short the step.
    brief = min(1.0, moment / clock.proposal) ** 8
    for state in range(len(work.y)):
        scale = settings.negligible * work.peak[state]
        if run.b[state] == 0:
            scale = max(_SETTING_OUT * work.peak[state], small * brief)  # an outcome may come down to zero too
        elif run.initial[state] == 0 and work.peak[state] < small:
            scale = max(scale, small * brief)
        work.floor[state] = max(settings.atol if settings.atol >= 0 else settings.rtol * scale, _LEAST_FLOOR)
    for m, state in enumerate(program.under_root):
        if clock.steps == 0 or settings.rtol * abs(work.y[state]) > work.zero_floor[m]:
            work.zero_floor[m] = 0.0
        if clock.proposal < moment:
            work.zero_floor[m] = max(work.zero_floor[m], _floor_near_zero(settings, work, clock, m, state))
        work.floor[state] = max(work.floor[state], work.zero_floor[m])
