"""Finds where the argument of a `step` changes sign. A step keeps its value between such times.

A flag is 0 where the argument is at least zero, −1 where it is below, and NaN where it is undefined.
A stair, such as a `floor`, is a switch whose flag is the floor of its argument.
"""

import math

import numpy as np

from fuzzyfde.solver.kernel.arguments import gather_at
from fuzzyfde.solver.kernel.layout import (
    EPSILON,
    SAME_TIME,
    KernelProgram,
    Lookups,
    Record,
    RunNumbers,
    Settings,
    Trace,
    Work,
)
from fuzzyfde.solver.native.parts import apart, compiled, evaluate
from uq.arrays import Array

NO_FLIP, FLIPPED, SLIDES = range(3)
SAMPLES = 32  # points of a step at which state switches and kinks are checked
_FINEST = 1e-15  # of the horizon or of a step: about the last digit of a time in it
_HALVINGS = 120  # enough to close in on a time to its last digit
_GUESS_ERROR = 2 * EPSILON  # the rounding in a time that is solved from c + k t
_MOST_SPANS = 2000  # in one search for a time switch; the solver lands where it ends, and searches on
WIDEST_UNPROVED = 1 / 16384  # of the horizon
# A switch slides if it flips this often in a row, each time within this share of the horizon.
_INSTANT, _MOST_INSTANT_FLIPS = 1e-10, 50
_QUICK, _MOST_QUICK_FLIPS = 1e-6, 20_000
_FIRST_SAMPLE = 1e-9  # of a step
_ROUNDING = 1e-14
_WOBBLE = 0.1  # of rtol: how far memory, or solving for a jump, can move a state across a breakpoint
_TOGETHER = 1e-3  # times rtol: the share of a step within which flips are simultaneous


@compiled
def _flag_of(argument: float, is_stair: bool) -> float:
    if is_stair or math.isnan(argument):
        return np.floor(argument)
    return -1.0 if argument < 0 else 0.0


@compiled
def _differ(flag: float, argument: float, is_stair: bool) -> bool:
    return _flag_of(argument, is_stair) != flag and not (math.isnan(argument) and math.isnan(flag))


@compiled
def any_flipped(flags: Array, arguments: Array, stairs: int) -> bool:
    flipped = False
    for m in range(len(flags)):
        flipped |= _differ(flags[m], arguments[m], m < stairs)
    return flipped


@compiled
def set_flags(flags: Array, arguments: Array, stairs: int) -> None:
    for m in range(len(flags)):
        flags[m] = _flag_of(arguments[m], m < stairs)


@compiled
def _time_flipped(program: KernelProgram, run: RunNumbers, arguments: Array, t: float) -> bool:
    evaluate(program.time_switches, t, arguments, run.p, arguments)
    return any_flipped(run.time_flags, arguments, program.time_stairs)


@compiled
def _first_time_flip(program: KernelProgram, run: RunNumbers, lookups: Lookups, low: float, high: float) -> float:
    """By bisection, in a span in which no switch flips twice. The first two cuts are on either side of a guess."""
    arguments = lookups.time_arguments
    evaluate(program.switch_guess, low, arguments, run.p, lookups.doubts)
    guess = lookups.doubts[0]
    for cut in range(_HALVINGS):
        middle = guess * (1 + _GUESS_ERROR if cut else 1 - _GUESS_ERROR)
        if cut > 1 or not low < middle < high:
            middle = (low + high) / 2
        if not low < middle < high:
            break
        if _time_flipped(program, run, arguments, middle):
            high = middle
        else:
            low = middle
    return high


@compiled
def _next_time_switch(
    program: KernelProgram, settings: Settings, run: RunNumbers, lookups: Lookups, now: float
) -> float:
    """Set the flags that depend on t alone to their values just after now. Return when one may flip next.

    The search moves in spans over which bounds prove that each argument keeps its sign or its direction.
    """
    horizon, arguments, doubts = settings.horizon, lookups.time_arguments, lookups.doubts
    low = now + max(SAME_TIME * now, min(settings.resolution, _FINEST * horizon))
    evaluate(program.time_switches, low, arguments, run.p, arguments)
    set_flags(run.time_flags, arguments, program.time_stairs)
    width, unproved = horizon, 0.0
    for _ in range(_MOST_SPANS):
        if low >= horizon:
            return math.inf
        high = run.until[0] = min(low + width, horizon)
        evaluate(program.switch_doubt, low, arguments, run.p, doubts)
        proved = doubts[0] == 0 or (doubts[1] == 0 and width <= WIDEST_UNPROVED * horizon)
        if not proved and width > max(unproved, SAME_TIME * low, _FINEST * horizon):
            width /= 2
            continue
        if _time_flipped(program, run, arguments, high):
            return _first_time_flip(program, run, lookups, low, high)
        # Where bounds prove nothing, as where they are undefined, the search falls back on ever wider samples.
        unproved = 0.0 if proved else min(2 * width, WIDEST_UNPROVED * horizon)
        low, width = high, 2 * width
    return low


@compiled
def begin(run: RunNumbers, events: Record) -> None:
    events.time_switch = 0.0 if len(run.time_flags) else math.inf
    events.state_switch = math.inf


@apart
def pass_time_switch(
    program: KernelProgram, settings: Settings, run: RunNumbers, lookups: Lookups, events: Record, now: float
) -> bool:
    """At a breakpoint. Return whether a time switch lies here."""
    if events.time_switch > now * (1 + SAME_TIME):
        return False
    events.time_switch = _next_time_switch(program, settings, run, lookups, now)
    return True


@compiled
def flip_now(events: Record, now: float) -> None:
    """Move the event that was just placed to the start of the step."""
    events.state_switch = now


@apart
def state_flipped(program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, t: float) -> bool:
    """Whether a state switch has flipped at `work.point`. Those that the solver is heading for do not count."""
    evaluate(program.state_switches, t, work.point, run.p, lookups.state_arguments)
    for m in range(len(run.state_flags)):
        if _differ(run.state_flags[m], run.next_flags[m], True):
            lookups.state_arguments[m] = run.state_flags[m]
        elif _differ(run.state_flags[m], lookups.state_arguments[m], m < program.state_stairs):
            lookups.state_arguments[m] -= lookups.slack[m]
    return any_flipped(run.state_flags, lookups.state_arguments, program.state_stairs)


@apart
def find_state_switch(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    high: float,
) -> float:
    """The θ at which a state switch first flips in the solved step, or infinity. One has flipped by θ = `high`."""
    low = 0.0
    # After an event, its formula may leave zero only briefly, as in a ball's last low bounce. So may a mod.
    first = _FIRST_SAMPLE if len(work.firings) + program.state_stairs and progress.offset == 0 else 1 / SAMPLES
    for _ in range(2 * SAMPLES + _HALVINGS):
        if low >= 1 or high - low <= _FINEST:
            break
        theta = min(low + min(first + 3 * low, 1 / SAMPLES), (low + high) / 2, 1.0)
        t = gather_at(program, run, work, lookups, trace, signals, progress, theta)
        if state_flipped(program, run, work, lookups, t):
            high = theta
        else:
            low = theta
    return high


@apart
def place_event(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    events: Record,
    theta: float,
) -> bool:
    """Note all switches that flip at θ. Return whether they join the event that this step already ends on."""
    h = trace.steps[progress.steps].width
    time = progress.origin + (progress.offset + theta * h)
    together = min(max(_TOGETHER * settings.rtol, SAME_TIME * time / h), 1 / SAMPLES)
    joins = events.state_switch <= time + together * h
    if not joins:
        events.state_switch = time
        for m in range(len(run.state_flags)):
            run.next_flags[m] = run.state_flags[m]
    for later in range(2):
        t = gather_at(program, run, work, lookups, trace, signals, progress, theta + later * together)
        state_flipped(program, run, work, lookups, t)
        for m in range(len(run.state_flags)):
            if _differ(run.state_flags[m], lookups.state_arguments[m], m < program.state_stairs):
                run.next_flags[m] = _flag_of(lookups.state_arguments[m], m < program.state_stairs)
    return joins


@compiled
def _slack(flag: float, argument: float, is_stair: bool) -> float:
    """The solver's error can leave the argument just short of its new flag; that is no flip back."""
    if not (math.isfinite(argument + flag) and _differ(flag, argument, is_stair)):
        return 0.0
    if argument < flag:
        return 2 * (argument - flag)
    return 2 * (argument - (flag + 1)) + _ROUNDING * abs(flag + 1) + 1e-300


@compiled
def pass_state_switch(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
    events: Record,
) -> int:
    """At t = 0, set the flags. At an event, flip its switches. Return NO_FLIP, FLIPPED or SLIDES."""
    now, flags, arguments = progress.origin, run.state_flags, lookups.state_arguments
    starting = progress.steps == 0 and events.state_switch == math.inf
    # A switch inside another's argument takes one more round.
    for _ in range(len(flags) if starting else 1):
        t = gather_at(program, run, work, lookups, trace, signals, progress, 0.0)
        evaluate(program.state_switches, t, work.point, run.p, arguments)
        for m in range(len(flags) if starting else 0):
            # A ratio of states may be 0/0 at the start alone. If it stays undefined, that is a flip.
            flag = 0.0 if math.isnan(arguments[m]) else _flag_of(arguments[m], m < program.state_stairs)
            flags[m] = run.next_flags[m] = flag
            lookups.slack[m], lookups.last_flip[m], lookups.quick_flips[m] = 0.0, 0.0, 0
    if events.state_switch > now * (1 + SAME_TIME):
        return NO_FLIP
    evaluate(program.switch_scales, now, work.point, run.p, lookups.scales)
    is_ordinary = progress.lowest_order == 1 and not progress.jumps
    wobble = _ROUNDING if is_ordinary else max(_ROUNDING, _WOBBLE * settings.rtol)
    outcome = FLIPPED
    for m in range(len(flags)):
        if not _differ(flags[m], run.next_flags[m], True):
            continue
        has_risen, flags[m] = run.next_flags[m] > flags[m], run.next_flags[m]
        lookups.slack[m] = _slack(flags[m], arguments[m], m < program.state_stairs)
        if m < program.varying and math.isfinite(lookups.scales[m]):
            # At a low order, a delay's argument can leave its mark more slowly than the solver's error moves it.
            width = wobble * lookups.scales[m] / settings.horizon
            lookups.slack[m] = min(lookups.slack[m], -width) if has_risen else max(lookups.slack[m], width)
            lookups.usual_slack[m] = math.nan
        elif has_risen and math.isfinite(lookups.scales[m]):
            # An event must not fire twice because its formula wobbles around zero.
            lookups.slack[m] = min(lookups.slack[m], -wobble * lookups.scales[m])
        pause, lookups.last_flip[m] = (now - lookups.last_flip[m]) / settings.horizon, now
        share = 1 / (_MOST_INSTANT_FLIPS if pause < _INSTANT else _MOST_QUICK_FLIPS)
        lookups.quick_flips[m] = lookups.quick_flips[m] + share if pause < _QUICK else 0.0
        if lookups.quick_flips[m] > 1:
            outcome, events.sliding = SLIDES, m
    events.state_switch = math.inf
    return outcome


@compiled
def follow_jump(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> bool:
    """Flip the state switches that an event's jump has passed. Return whether there are any."""
    t = gather_at(program, run, work, lookups, trace, signals, progress, 0.0)
    if not state_flipped(program, run, work, lookups, t):
        return False
    for m in range(len(run.state_flags)):
        is_stair, argument = m < program.state_stairs, lookups.state_arguments[m]
        if _differ(run.state_flags[m], argument, is_stair):
            run.state_flags[m] = run.next_flags[m] = _flag_of(argument, is_stair)
            lookups.slack[m] = 0.0
    return True
