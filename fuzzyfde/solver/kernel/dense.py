"""Reads the dense output: values at any times, and extremes."""

import math

from fuzzyfde.solver.jit import Entry, compiled
from fuzzyfde.solver.kernel.collocation import GRID, fill_basis, interpolate
from fuzzyfde.solver.kernel.layout import POINTS, SAME_TIME, STAGES, Trace
from uq.arrays import Array

_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 100
_CREST_PRECISION = 1e-9  # of a step
_EQUAL_PEAKS = 3  # tolerances within which two crests are equally high


@compiled
def find_step(steps: Array, count: int, t: float, basis: Array) -> int:
    """The step that holds t, and its basis there. At a breakpoint, that is the step on the left."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        step = steps[middle]
        if t - step.origin > max(step.offset, SAME_TIME * step.origin):
            low = middle
        else:
            high = middle
    step = steps[low]
    fill_basis(min(max((t - step.origin - step.offset) / step.width, 0.0), 1.0), basis)
    return low


@compiled
def sample(trace: Trace, count: int, initial: Array, times: Array, basis: Array, out: Array) -> int:
    """Fill out[time, state]. Return the index of a time that misses the tolerance, or −1."""
    rough = -1
    for m in range(len(times)):
        if times[m] == 0 or count == 0:
            for state in range(len(initial)):
                out[m, state] = initial[state]
            continue
        index = find_step(trace.steps, count, times[m], basis)
        if trace.steps[index].error > 1:
            rough = m
        for state in range(len(initial)):
            out[m, state] = interpolate(basis, trace.values[index, state])
    return rough


@Entry
def dense_output(trace: Trace, initial: Array, times: Array, basis: Array, out: Array) -> int:
    return sample(trace, len(trace.steps), initial, times, basis, out)


@compiled
def _crest(values: Array, sign: float, point: int, basis: Array) -> tuple[float, float]:
    """The greatest sign × polynomial between the neighbours of a point, and where, by golden section."""
    low, high = GRID[max(point - 1, 0)], GRID[min(point + 1, STAGES)]
    where, best = GRID[point], sign * values[point]
    for _ in range(_GOLDEN_STEPS):
        if high - low <= _CREST_PRECISION:
            break
        far = low if where - low > high - where else high
        theta = far + _GOLDEN * (where - far)
        fill_basis(theta, basis)
        value = sign * interpolate(basis, values)
        if value > best:
            where, theta, best = theta, where, value
        if theta < where:
            low = theta
        else:
            high = theta
    return best, where


@compiled
def extreme(
    trace: Trace, count: int, state: int, sign: float, rtol: float, floor: float, basis: Array
) -> tuple[float, float]:
    """The maximum (sign 1) or minimum (sign −1) of a state after t = 0, and its first crest within the tolerance."""
    at_nodes = -math.inf
    for index in range(count):
        for j in range(POINTS):
            at_nodes = max(at_nodes, sign * trace.values[index, state, j])
    margin = _EQUAL_PEAKS * (rtol * abs(at_nodes) + floor)
    best, first, when = -math.inf, -math.inf, 0.0
    for index in range(count):
        values, step = trace.values[index, state], trace.steps[index]
        for j in range(POINTS):
            here = sign * values[j]
            left, right = sign * values[max(j - 1, 0)], sign * values[min(j + 1, STAGES)]
            # Between nodes the polynomial gains less than it drops to a neighbour, or across an end's gap.
            reach = here - min(left, right) + abs(values[0] - values[2]) + abs(values[STAGES] - values[STAGES - 2])
            if here >= max(left, right) and here + reach + margin >= at_nodes:
                value, theta = _crest(values, sign, j, basis)
                best = max(best, value)
                goes_on = theta == 1 and index + 1 < count and sign * trace.values[index + 1, state, 0] >= value
                if value > first + margin and not goes_on:
                    first, when = value, step.origin + step.offset + theta * step.width
    return sign * best, when
