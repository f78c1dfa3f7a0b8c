"""Chooses the steps: their length, and the breakpoints that they land on.

Each breakpoint echoes one delay later. The first echo of t = 0 and the echoes of a jump are always landed on.
Any other is crossed if the step passes a stricter error test, and then has no echoes of its own.
"""

import math

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.lattice import PHASES
from fuzzyfde.solver.kernel.layout import SAME_TIME, STAGES, Array, Lookups, Record, Run, Settings

CROSSING_PENALTY = 4.0  # the error estimate sees only part of a singularity inside a step
_TARGET_ERROR = 0.45
_NOTABLE_JUMP = 0.01  # of the tolerance
_LONGEST_SHARE = 1 / 8  # of the horizon


@compiled
def pass_echoes(run: Run, lookups: Lookups, segments: Array, clock: Record) -> int:
    """Move past the echoes up to now. Return the generation of a breakpoint here."""
    now = clock.origin + clock.offset
    same_time = SAME_TIME * now
    generation = 1 << 20
    for k in range(len(run.delay)):
        while lookups.parent[k] < clock.segments:
            parent = segments[lookups.parent[k]]
            ahead = parent.origin + run.delay[k] - now
            if ahead > same_time:
                break
            if ahead >= -same_time:
                generation = min(generation, parent.generation + 1)
            lookups.parent[k] += 1
    return generation


@compiled
def anchor_delays(run: Run, lookups: Lookups, segments: Array, now: float) -> None:
    """Where origin − τ is an earlier breakpoint, take that breakpoint's exact time."""
    for k in range(len(run.delay)):
        lookups.anchor[k] = now - run.delay[k]
        if lookups.parent[k] > 0:
            run.in_history[k] = -1.0
            earlier = segments[lookups.parent[k] - 1].origin
            if abs(earlier - lookups.anchor[k]) <= 2 * SAME_TIME * now:
                lookups.anchor[k] = earlier


@compiled
def _scan_echoes(run: Run, lookups: Lookups, segments: Array, clock: Record, until: float) -> tuple[float, float]:
    """Before `until`: the first echo that must be landed on, and the strongest of the others."""
    required, strongest, generation = math.inf, math.inf, 1 << 30
    for k in range(len(run.delay)):
        for index in range(lookups.parent[k], clock.segments):
            parent = segments[index]
            time = parent.origin + run.delay[k]
            if time >= until:
                break
            if index == 0 or parent.jump > _NOTABLE_JUMP:
                required = min(required, time)
                break
            if parent.generation < generation or (parent.generation == generation and time < strongest):
                strongest, generation = time, parent.generation
    return required, strongest


@compiled
def choose_step(
    settings: Settings, spacing: float, run: Run, lookups: Lookups, segments: Array, clock: Record
) -> tuple[float, float, float, float]:
    """The step's length and lattice position, the time it lands on, and an echo that it crosses (or infinity)."""
    now = clock.origin + clock.offset
    h = min(clock.proposal, _LONGEST_SHARE * settings.horizon)
    required, _ = _scan_echoes(run, lookups, segments, clock, now + 2 * h)
    stop = min(min(required, clock.target), min(clock.switch, clock.event))
    if stop >= settings.horizon * (1 - SAME_TIME):
        stop = settings.horizon
    distance = (stop - clock.origin) - clock.offset
    position = 0.0
    if distance > 1.08 * h:
        h = min(h, 0.6 * distance)
        position = float(math.floor(0.5 - PHASES * math.log(h / settings.horizon) / spacing))
        h, stop = settings.horizon * math.exp(-position * spacing / PHASES), math.inf
    else:
        h = distance
    _, crossed = _scan_echoes(run, lookups, segments, clock, (now + h) * (1 - SAME_TIME))
    if now + 0.7 * h < crossed < math.inf:
        # So near the end, the error estimate would hardly see it.
        stop, h, crossed = crossed, (crossed - clock.origin) - clock.offset, math.inf
        _, crossed = _scan_echoes(run, lookups, segments, clock, stop * (1 - SAME_TIME))
    if stop < math.inf:
        position = -PHASES * math.log(h / settings.horizon) / spacing
    return h, position, stop, crossed


@compiled
def after_rejection(clock: Record, h: float, error: float, crossing: bool) -> float:
    """The next length to try. Right after a breakpoint, the error falls only like a low power of h."""
    if error == math.inf:
        return 0.3 * h
    if clock.offset == 0 and clock.lowest_order < 1 and not crossing:
        power = clock.lowest_order * (1 if clock.jumps else clock.generation + 1)
        return h * min(max((0.25 / error) ** (1 / min(power, STAGES)), 1e-4), 0.7)
    return h * min(max((_TARGET_ERROR / error) ** (1 / STAGES), 0.2), 0.85)


@compiled
def before_feature(h: float, theta: float) -> float:
    """The next length to try, after the nodes have missed a feature that starts near θ."""
    return h * min(max(theta, 1e-3), 0.7)


@compiled
def after_acceptance(clock: Record, h: float, error: float) -> float:
    """The next length to try. Following the trend of the last two steps grades the mesh after a breakpoint."""
    growth = (_TARGET_ERROR / error) ** (1 / STAGES)
    if clock.offset == 0:
        was_graded = clock.steps == 0 or h < 0.1 * clock.last_width
        growth = max(growth, 5.0) if was_graded and clock.lowest_order < 1 else growth
    elif clock.last_width < clock.offset:
        trend = h / clock.last_width * (clock.last_error / error) ** (1 / STAGES)
        growth *= min(max(trend, 0.6), 1 + h / clock.offset)
    return h * min(growth, 8.0)
