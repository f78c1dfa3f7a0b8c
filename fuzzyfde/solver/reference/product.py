"""Product integration on an even grid: the predictor–corrector and the two-step Lagrange scheme.

On interval k, f is taken as level_k + slope_k u for u in [0, 1], and I^γ of that is exact. The corrector
takes the slope across the interval itself, and Lagrange across the one before. Each node has a value on
either side, so a jump on the grid costs no order. The term a f is solved for by plain iteration.
"""

import math
from typing import NamedTuple

import numpy as np

from fuzzyfde.model.emitter import LANES
from fuzzyfde.solver.native.entry import Entry
from fuzzyfde.solver.native.lanes import load, spread, total
from fuzzyfde.solver.native.parts import apart, compiled, evaluate
from fuzzyfde.solver.reference.equations import Equations
from fuzzyfde.solver.reference.firing import Firings, fire, firings_of
from uq.arrays import Array

_NUDGE = 1e-9  # of a step, to choose a side of a node
_MOST_ITERATIONS = 2000
_TERMS_PER_CALL = 300_000_000


class Grid(NamedTuple):
    step: float
    before: Array  # (nodes, n) the left limits
    after: Array  # (nodes, n) the right limits
    level: Array  # (n, intervals)
    slope: Array
    level_weights: Array  # (n, intervals), the most recent interval last
    slope_weights: Array
    known: Array
    recalled: Array
    rates: Array
    shift: Array  # what events have added to the y(0) term
    leaps: Array  # (intervals, n) the jump that events make inside each interval
    leap_shares: Array  # (intervals) and where
    firings: Firings


@compiled
def _dot(left: Array, right: Array) -> float:
    whole, sums, rest = len(left) // LANES * LANES, spread(0.0), 0.0
    for k in range(0, whole, LANES):
        sums += load(left, k) * load(right, k)
    for k in range(whole, len(left)):
        rest += left[k] * right[k]
    return total(sums) + rest


@compiled
def _gather(model: Equations, grid: Grid, node: int, side: float) -> float:
    """The model's argument at one side of a node, with delayed values interpolated linearly. Return the time."""
    n, t = len(model.initial), (node + side * _NUDGE) * grid.step
    for state in range(n):
        model.x[state] = grid.before[node, state] if side < 0 else grid.after[node, state]
    evaluate(model.histories, t, model.x, model.p, model.past)
    for m in range(len(model.lag_state)):
        position, state = node - model.lag_delay[m] / grid.step, model.lag_state[m]
        sided = position + side * _NUDGE
        if math.isnan(position):
            # This delay varies, and may read the delayed states before it.
            evaluate(model.arguments, t, model.x, model.p, model.then)
            evaluate(model.histories, t, model.x, model.p, model.past)
            position = sided = model.then[m] / grid.step if model.then[m] >= 0 else -1.0
            if position >= node:
                model.x[n + m] = model.x[state]
                continue
        k = min(math.floor(sided), node - 1)
        if k < 0:
            model.x[n + m] = model.past[m]
        else:
            model.x[n + m] = grid.after[k, state] + (position - k) * (grid.before[k + 1, state] - grid.after[k, state])
    return t


@apart
def _settle(model: Equations, grid: Grid, node: int, side: float) -> bool:
    """Iterate y = known + a f(y) from the value in place. Where a = 0, that is one evaluation."""
    y = grid.before[node] if side < 0 else grid.after[node]
    for state in range(len(y)):
        y[state] = grid.known[state] + model.a[state] * grid.rates[state]
    for _ in range(_MOST_ITERATIONS):
        evaluate(model.rates, _gather(model, grid, node, side), model.x, model.p, grid.rates)
        settled = True
        for state in range(len(y)):
            value = grid.known[state] + model.a[state] * grid.rates[state]
            if not math.isfinite(value):
                return False
            settled &= abs(value - y[state]) <= 1e-13 * (abs(value) + abs(grid.known[state]))
            y[state] = value
        if settled:
            return True
    return False


@compiled
def _keep_left(model: Equations, grid: Grid) -> None:
    for m in range(len(model.x)):
        grid.firings.left[m] = model.x[m]


@compiled
def _take_jumps(grid: Grid) -> None:
    for state in range(len(grid.known)):
        grid.shift[state] += grid.firings.jump[state]
        grid.known[state] += grid.firings.jump[state]


@compiled
def _fire_on_node(model: Equations, grid: Grid, node: int) -> bool:
    _gather(model, grid, node, -1.0)
    _keep_left(model, grid)
    time = (node + _NUDGE) * grid.step
    is_endless = math.isnan(fire(model, grid.firings, time, time))
    _take_jumps(grid)
    return not is_endless


@compiled
def _fire_inside(model: Equations, grid: Grid, k: int) -> bool:
    """After a jump inside interval k, the rest of it has other rates. That raises the interval's level by as much."""
    share = fire(model, grid.firings, (k + _NUDGE) * grid.step, _gather(model, grid, k + 1, -1.0))
    if not share >= 0:
        return share < 0
    _take_jumps(grid)
    for state in range(len(grid.known)):
        grid.recalled[state], grid.leaps[k, state] = grid.rates[state], -grid.before[k + 1, state]
    grid.leap_shares[k] = share
    if not _settle(model, grid, k + 1, -1.0):
        return False
    for state in range(len(grid.known)):
        grid.leaps[k, state] += grid.before[k + 1, state]
        rise = (1 - share) * (grid.rates[state] - grid.recalled[state])
        grid.level[state, k] += rise
        grid.known[state] += rise * grid.level_weights[state, len(grid.leaps) - 1]
    return _settle(model, grid, k + 1, -1.0)


@Entry
def product_integration(model: Equations, grid: Grid, correct: bool, first: int, last: int) -> int:
    """Advance over these intervals. Return the first that failed, or `last`."""
    n, intervals = len(grid.level), len(grid.leaps)
    has_events = len(model.passed) > 0
    for k in range(first, last):
        if (has_events and not _fire_on_node(model, grid, k)) or not _settle(model, grid, k, 1.0):
            return k
        _keep_left(model, grid)
        for state in range(n):
            level, slope = grid.level[state], grid.slope[state]
            level[k] = grid.rates[state]
            grid.known[state] = (
                model.initial[state]
                + grid.shift[state]
                + _dot(level[: k + 1], grid.level_weights[state][intervals - k - 1 :])
            )
            grid.recalled[state] = _dot(slope[:k], grid.slope_weights[state][intervals - k - 1 :])
            if not correct:
                grid.known[state] += grid.recalled[state] + slope[k] * grid.slope_weights[state, intervals - 1]
        if not _settle(model, grid, k + 1, -1.0):
            return k
        if correct:
            for state in range(n):
                predicted = grid.rates[state] - grid.level[state, k]
                grid.known[state] += grid.recalled[state] + predicted * grid.slope_weights[state, intervals - 1]
            if not _settle(model, grid, k + 1, -1.0):
                return k
        if correct or k + 1 < intervals:
            for state in range(n):
                grid.slope[state, k if correct else k + 1] = grid.rates[state] - grid.level[state, k]
        if has_events and not _fire_inside(model, grid, k):
            return k
    return last


def _weights(gamma: float, step: float, intervals: int) -> tuple[Array, Array]:
    """I^γ of 1 and of u on an interval that ended m steps ago."""
    m = np.arange(intervals - 1, -1, -1.0)

    def growth(power: float) -> Array:
        """((m + 1)^power − m^power) / Γ(power + 1), without cancellation."""
        with np.errstate(divide="ignore"):
            return -((m + 1) ** power) * np.expm1(power * np.log1p(-1 / (m + 1))) / math.gamma(power + 1)

    return step**gamma * growth(gamma), step**gamma * (growth(gamma + 1) - m**gamma / math.gamma(gamma + 1))


class ProductRun:
    """`reached` is the time up to which the scheme gave finite numbers."""

    def __init__(self, model: Equations, horizon: float, step: float, correct: bool) -> None:
        n, intervals = len(model.initial), math.ceil(horizon / step - 1e-9)
        weights = np.array([_weights(gamma, step, intervals) for gamma in model.gamma]) * model.b[:, None, None]
        before, after = np.tile(model.initial, (2, intervals + 1, 1))
        level, slope = np.zeros((2, n, intervals))
        leaps, shares = np.zeros((intervals, n)), np.zeros(intervals)
        known, recalled, rates = model.initial.copy(), np.zeros(n), np.zeros(n)
        level_weights, slope_weights = np.ascontiguousarray(weights.swapaxes(0, 1))
        self.grid = Grid(
            float(step),
            before,
            after,
            level,
            slope,
            level_weights,
            slope_weights,
            known,
            recalled,
            rates,
            np.zeros(n),
            leaps,
            shares,
            firings_of(model, intervals),
        )
        done = goal = 0
        while done == goal < intervals:
            goal = min(done + 1 + _TERMS_PER_CALL // (n * (done + 20_000)), intervals)
            done = product_integration(model, self.grid, correct, done, goal)
        self.steps, self.reached, self.last = done, done * step, before[done]
        self.complete = done == intervals

    def __call__(self, times: Array) -> Array:
        position = times / self.grid.step
        k = np.clip(np.ceil(position - _NUDGE).astype(int) - 1, 0, self.steps - 1)
        start, end, leap, share = (
            self.grid.after[k],
            self.grid.before[k + 1],
            self.grid.leaps[k],
            (position - k)[:, None],
        )
        is_past = share > self.grid.leap_shares[k, None] + 2 * _NUDGE
        return np.where(times[:, None] > 0, start + share * (end - leap - start) + is_past * leap, self.grid.before[0])

    def fired(self) -> list[tuple[float, int]]:
        log, step = self.grid.firings.log[: self.grid.firings.logged[0]], self.grid.step
        nodes = np.round(log[:, 0] / step) * step
        times = np.where(np.abs(log[:, 0] - nodes) <= 2 * _NUDGE * step, nodes, log[:, 0])
        return list(zip(times.tolist(), log[:, 1].astype(int).tolist(), strict=True))

    def jumps(self) -> list[tuple[float, Array]]:
        sizes = (self.grid.after - self.grid.before)[:-1]
        notable = (np.abs(sizes) > 1e-6 * np.abs(self.grid.before).max(axis=0)).any(axis=1)
        found = [(node * self.grid.step, sizes[node]) for node in np.flatnonzero(notable)]
        inside = np.flatnonzero(self.grid.leaps.any(axis=1))
        found += [((k + self.grid.leap_shares[k]) * self.grid.step, self.grid.leaps[k]) for k in inside]
        return sorted(found, key=lambda jump: jump[0])
