"""The echoes of varying delays: the roots of α(t) = a breakpoint (Guglielmi and Hairer, 2008).

They are found after a step is solved, on the polynomial through α at its points.
"""

import math

from fuzzyfde.solver.kernel.arguments import gather_at
from fuzzyfde.solver.kernel.collocation import GRID, basis_at, interpolate, polynomial_error
from fuzzyfde.solver.kernel.layout import SAME_TIME, STAGES, KernelProgram, Lookups, Record, RunNumbers, Trace, Work
from fuzzyfde.solver.native.lanes import load, store
from fuzzyfde.solver.native.parts import apart, compiled
from uq.arrays import Array

_SMOOTH_POWER = 9  # of t: a singularity this mild is as smooth as a step's polynomial
_AT_AN_END = 1e-3  # of a step: an echo this close to either end has been landed on
_SAME_ECHO = 10 * SAME_TIME  # and so has one this close, relatively, in time
_RESOLVED = 1e-6  # of the horizon: the most that α may differ from its polynomial
_ROOT_ITERATIONS = 40
_ROOT_PRECISION = 1e-15


@apart
def follow_arguments(
    program: KernelProgram,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> float:
    """Keep α at the points of the solved step. Return the error of its polynomial, over what that may be."""
    worst = 0.0
    gather_at(program, run, work, lookups, trace, signals, progress, 0.0)
    for v in range(program.varying):
        points = lookups.argument_points[v]
        points[0] = lookups.point_arguments[v]
        store(points, load(lookups.stage_arguments[v]), 1)
        error = polynomial_error(points) / (_RESOLVED * progress.horizon)
        if run.state_flags[v] >= 0 and worst < error < math.inf:
            worst = error
    return worst


@compiled
def theta_at(points: Array, gap: int, time: float) -> float:
    """Where α passes a time that lies between its values at the ends of a gap, by the Illinois method."""
    low, high = GRID[gap], GRID[gap + 1]
    at_low, at_high = points[gap] - time, points[gap + 1] - time
    for _ in range(_ROOT_ITERATIONS):
        if at_high == 0 or at_high == at_low or abs(high - low) <= _ROOT_PRECISION:
            break
        theta = high - at_high * (high - low) / (at_high - at_low)
        miss = interpolate(basis_at(theta), points) - time
        if miss * at_high < 0:
            low, at_low = high, at_high
        else:
            at_low /= 2
        high, at_high = theta, miss
    return high


@compiled
def _first_segment_from(segments: Array, count: int, time: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if segments[middle].origin < time:
            low = middle + 1
        else:
            high = middle
    return low


@apart
def strongest_echo(program: KernelProgram, lookups: Lookups, trace: Trace, progress: Record) -> tuple[float, int]:
    """The θ and the generation of the strongest echo inside the step. The θ is infinite if none matters."""
    first, strongest = math.inf, int(_SMOOTH_POWER / progress.lowest_order)
    earliest = max(_AT_AN_END, _SAME_ECHO * (progress.origin + progress.offset) / trace.steps[progress.steps].width)
    for v in range(program.varying):
        points = lookups.argument_points[v]
        for gap in range(STAGES):
            low, high = min(points[gap], points[gap + 1]), max(points[gap], points[gap + 1])
            if not 0 < high - low < math.inf:
                continue
            for index in range(_first_segment_from(trace.segments, progress.segments, low), progress.segments):
                parent = trace.segments[index]
                if parent.origin > high:
                    break
                generation = parent.generation + 1
                if generation <= strongest:
                    theta = theta_at(points, gap, parent.origin)
                    if earliest < theta < 1 - earliest and (generation < strongest or theta < first):
                        first, strongest = theta, generation
    return first, strongest
