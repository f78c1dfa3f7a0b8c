"""Each breakpoint echoes one constant delay later (Shampine and Thompson, 2001).

The first echo of t = 0 and the echoes of a jump are always landed on. Any other is crossed if the step passes a
stricter error test, and then has no echoes of its own.
"""

import math

from fuzzyfde.solver.kernel.layout import SAME_TIME, Lookups, Record, RunNumbers
from fuzzyfde.solver.native.parts import compiled
from uq.arrays import Array

NOTABLE_JUMP = 0.01  # of the tolerance
NO_GENERATION = 1 << 20  # of a breakpoint that is no echo: later than any that is


@compiled
def pass_echoes(run: RunNumbers, lookups: Lookups, segments: Array, progress: Record) -> int:
    """Move past the echoes up to now. Return the generation of a breakpoint here."""
    now = progress.origin + progress.offset
    same_time = SAME_TIME * now
    generation = NO_GENERATION
    for k in range(len(run.delay)):
        while lookups.parent[k] < progress.segments:
            parent = segments[lookups.parent[k]]
            ahead = parent.origin + run.delay[k] - now
            if ahead > same_time:
                break
            if ahead >= -same_time:
                generation = min(generation, parent.generation + 1)
            lookups.parent[k] += 1
    return generation


@compiled
def anchor_delays(run: RunNumbers, lookups: Lookups, segments: Array, now: float) -> None:
    """Where origin − τ is an earlier breakpoint, take that breakpoint's exact time."""
    for k in range(len(run.delay)):
        lookups.anchor[k] = now - run.delay[k]
        if lookups.parent[k] > 0:
            run.in_history[k] = -1.0
            earlier = segments[lookups.parent[k] - 1].origin
            if abs(earlier - lookups.anchor[k]) <= 2 * SAME_TIME * now:
                lookups.anchor[k] = earlier


@compiled
def scan_echoes(
    run: RunNumbers, lookups: Lookups, segments: Array, progress: Record, until: float
) -> tuple[float, float]:
    """Before `until`: the first echo that must be landed on, and the strongest of the others."""
    required, strongest, generation = math.inf, math.inf, 1 << 62
    for k in range(len(run.delay)):
        for index in range(lookups.parent[k], progress.segments):
            parent = segments[index]
            time = parent.origin + run.delay[k]
            if time >= until:
                break
            if index == 0 or parent.jump > NOTABLE_JUMP:
                required = min(required, time)
                break
            if parent.generation < generation or (parent.generation == generation and time < strongest):
                strongest, generation = time, parent.generation
    return required, strongest
