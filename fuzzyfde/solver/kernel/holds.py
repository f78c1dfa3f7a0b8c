"""Holds a delay of the state past a jump, where the operator's own jump would take it back across.

With a ≠ 0, reading a jump makes y jump, and so α. If α then lies behind its mark again, the equation has no classical
solution until α has made up that distance. Meanwhile the delay goes on reading the value just past the mark.
"""

import math

import numpy as np

from fuzzyfde.solver.kernel.arguments import gather_at
from fuzzyfde.solver.kernel.layout import KernelProgram, Lookups, Record, RunNumbers, Trace, Work
from fuzzyfde.solver.kernel.varying import place_at_point
from fuzzyfde.solver.native.parts import apart, compiled


@apart
def hold(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> float:
    """After a jump, hold the delays that have just flipped. Return the longest time that one has fallen back by."""
    longest = 0.0
    gather_at(program, run, work, lookups, trace, signals, progress, 0.0)
    for v in range(program.varying):
        place, flag = place_at_point(program, run, work, v), run.state_flags[v]
        is_behind = np.floor(place) != flag and np.floor(place - lookups.slack[v]) != flag
        fall = place - flag if place < flag else place - (flag + 1)
        # The slack points back the way that the delay came.
        if lookups.last_flip[v] == progress.origin and is_behind and fall * lookups.slack[v] > 0 and place >= -1:
            lookups.usual_slack[v], lookups.slack[v] = lookups.slack[v], 2 * fall
            longest = max(longest, abs(fall) * progress.horizon)
    return longest


@compiled
def release(program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups) -> None:
    """With `work.point` at the end of an accepted step."""
    for v in range(program.varying):
        if (
            not math.isnan(lookups.usual_slack[v])
            and np.floor(place_at_point(program, run, work, v)) == run.state_flags[v]
        ):
            lookups.slack[v], lookups.usual_slack[v] = lookups.usual_slack[v], math.nan
