"""The least and greatest values of a batch function over each level of a fit, times the box of any other inputs.

Each bound has a point that reaches it, and steps from there along the region's edge. Every point is offered to all
the outputs and levels, so bounds that want much the same step share one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from uq.arrays import Array
from uq.envelope import Envelope, envelope
from uq.fitting.likelihood import Local
from uq.fitting.region import Region
from uq.fitting.space import moved, neighbours
from uq.sampling import BatchFunction, evaluated
from uq.uncertain import Uncertain

TOLERANCE = 1e-3  # of a width, at each end
_STEP = 2e-4  # of differences
_BOX_SPAN = 2.0  # in positions, for the widest level
_LEAST_CAUTION = 1e-6
_MOST_ROUNDS = 150
_MOST_LEADERS = 48  # for a level, in a round
_SHARED = 0.25  # of its promise: a bound takes another's step if that would bring as much, to within this
_KEPT = 0.2  # of its promise: a step that brings less has failed
_TESTS = 5
_PROBES = 4  # for each level and coordinate, in a test
_BLOCK = 10_000  # bounds that are stepped at a time


@dataclass(frozen=True)
class Extremes:
    """Arrays (levels, 2 × outputs): the maxima of the outputs, then those of their negatives."""

    heights: Array  # −∞ where the level misses this piece of the region
    points: Array  # with one more axis: the positions of the fitted values, then of the other inputs
    left: Array  # by how much each height may still grow
    allowed: Array
    lowest: tuple[float, Array]  # the least loss that was met, and where


class Box:
    """The other inputs' levels, in positions."""

    def __init__(self, inputs: Sequence[Uncertain], levels: Array) -> None:
        cuts = np.array([[tuple(x.cut(r)) for x in inputs] for r in levels]).reshape(len(levels), len(inputs), 2)
        self._least, self._greatest = cuts[..., 0].min(axis=0), cuts[..., 1].max(axis=0)
        self._unit = np.where(self._greatest > self._least, self._greatest - self._least, 1) / _BOX_SPAN
        self.lower, self.upper = self.positions(cuts[..., 0]), self.positions(cuts[..., 1])

    def positions(self, values: Array) -> Array:
        return (values - self._least) / self._unit

    def values(self, positions: Array) -> Array:
        return np.clip(self._least + positions * self._unit, self._least, self._greatest)


def region_envelope(
    function: BatchFunction,
    region: Region,
    others: Sequence[Uncertain],
    levels: Sequence[float],
    *,
    tolerance: float = TOLERANCE,
    noise: float | Array = 0.0,
    budget: int = 100_000,
    seed: int = 0,
) -> tuple[Envelope, float]:
    """As `uq.envelope`, for a function of the fitted values and then the `others`. Also the least loss that was met."""
    space, levels_array = region.likelihood.space, np.array(levels, dtype=float)
    box, best, calls = Box(others, levels_array), space.values(region.best), 0

    def values_at(positions: Array) -> Array:
        fitted, rest = np.split(positions, [space.dimension], axis=-1)
        return np.concatenate([space.values(fitted), box.values(rest)], axis=-1)

    def outputs(positions: Array) -> Array:
        nonlocal calls
        calls += len(positions)
        return evaluated(function, values_at(positions)).reshape(len(positions), -1)

    def at_best(points: Array) -> Array:
        return function(np.column_stack([np.tile(best, (len(points), 1)), points]))

    def used() -> int:
        return core.evaluations + calls

    # The search of a box is thorough about corners and narrow peaks. What it finds at the best fit is the start.
    core = envelope(at_best, others, levels, tolerance=tolerance, noise=noise, budget=budget // 2 + 1, seed=seed)
    shape = core.lower.shape[1:]
    corners = np.unique(
        box.positions(np.stack([core.lower_at, core.upper_at])).reshape(2 * core.lower.size, -1), axis=0
    )
    floor = np.tile(np.broadcast_to(noise, shape).ravel(), 2)
    found = []
    for piece in region.pieces:
        starts = [np.r_[piece[0], corner] for corner in corners]
        starts += [np.r_[point, box.positions(np.array([x.nominal for x in others]))] for point in piece]
        search = Search(outputs, region, box, levels_array, lambda widths: tolerance * widths + floor, seed)
        found.append(search.run(np.array(starts), lambda: used() >= budget))
    whole = merged(found)
    upper, lower = whole.heights.reshape(len(levels), 2, *shape).swapaxes(0, 1)
    upper_at, lower_at = values_at(whole.points).reshape(len(levels), 2, *shape, -1).swapaxes(0, 1)
    shares = np.minimum(whole.left * tolerance / np.maximum(whole.allowed, 1e-300), 1)
    unsettled = np.maximum(shares.reshape(len(levels), 2, *shape).max(axis=1), core.unsettled)
    settled = core.settled and bool((whole.left <= whole.allowed).all())
    return Envelope(levels_array, -lower, upper, lower_at, upper_at, unsettled, settled, used()), whole.lowest[0]


def merged(pieces: Sequence[Extremes]) -> Extremes:
    heights = np.array([x.heights for x in pieces])
    points = np.take_along_axis(np.array([x.points for x in pieces]), heights.argmax(axis=0)[None, ..., None], axis=0)
    highest = heights.max(axis=0)
    left = np.max([x.left - (highest - x.heights) for x in pieces], axis=0)
    allowed = np.max([x.allowed for x in pieces], axis=0)
    return Extremes(highest, points[0], left, allowed, min((x.lowest for x in pieces), key=lambda x: x[0]))


class Search:
    """The search of one piece of a region. `outputs` takes positions, and `allowed` maps widths to tolerances."""

    def __init__(
        self,
        outputs: BatchFunction,
        region: Region,
        box: Box,
        levels: Array,
        allowed: Callable[[Array], Array],
        seed: int,
    ) -> None:
        self._outputs, self._region, self._allowed_by = outputs, region, allowed
        self._thresholds = region.calibration.threshold(levels)
        space, count = region.likelihood.space, len(levels)
        self._fitted = space.dimension
        self._lower = np.column_stack([np.tile(space.lower, (count, 1)), box.lower])
        self._upper = np.column_stack([np.tile(space.upper, (count, 1)), box.upper])
        self._random = np.random.default_rng(seed)
        self._lowest = region.least_loss, region.best
        # Every point that has been offered, with the loss around it and the levels that hold it.
        self._points = np.empty((0, self._lower.shape[1]))
        self._local = Local(np.empty(0), np.empty((0, self._fitted)), np.empty((0, self._fitted, self._fitted)))
        self._inside = np.empty((count, 0), dtype=bool)

    def run(self, starts: Array, is_over_budget: Callable[[], bool]) -> Extremes:
        """Climb from the starts. Then test the bounds with fresh points, and climb again if any does better."""
        shape = len(self._thresholds), 2 * self._outputs(starts[:1]).shape[1]
        self._heights, self._bases = np.full(shape, -np.inf), np.zeros(shape, dtype=int)
        self._slopes, self._steps = np.zeros((2, *shape, starts.shape[1]))
        self._caution, self._promised = np.full(shape, _LEAST_CAUTION), np.zeros(shape)
        self._is_stale = np.zeros(shape, dtype=bool)  # whether the step and its promise are out of date
        self._offer(starts, self._region.likelihood.local(starts[:, : self._fitted]))
        missed = np.full(shape, np.inf)
        for _ in range(_TESTS):
            if not self._climb(is_over_budget):
                break
            before = self._heights.copy()
            self._probe()
            # A step that failed may have left more caution than the place now reached deserves.
            self._is_stale |= self._caution > _LEAST_CAUTION
            self._caution[:] = _LEAST_CAUTION
            self._climb(is_over_budget)
            missed = np.subtract(self._heights, before, out=np.zeros(shape), where=np.isfinite(before))
            if (missed <= 2 * self._allowed).all():
                break
        left = np.maximum(self._promised, missed / 2)
        left[~np.isfinite(self._heights)] = 0
        return Extremes(self._heights, self._points[self._bases], left, self._allowed, self._lowest)

    @property
    def _allowed(self) -> Array:
        sides = np.where(np.isfinite(self._heights), self._heights, 0).reshape(len(self._heights), 2, -1)
        return self._allowed_by(np.tile(sides.sum(axis=1), 2)) + 1e-12 * np.tile(np.abs(sides).max(axis=1), 2)

    def _offer(self, points: Array, local: Local) -> None:
        """Evaluate the points that lie in a level, and let each bound that one of them beats move there."""
        fitted = points[:, : self._fitted]
        if local.loss.min(initial=np.inf) < self._lowest[0]:
            self._lowest = float(local.loss.min()), fitted[local.loss.argmin()]
        thresholds = self._thresholds[:, None]
        inside = (local.loss - self._region.least_loss <= thresholds) & (thresholds > 0)
        inside |= (fitted == self._region.best).all(axis=1)
        inside &= ((points >= self._lower[:, None]) & (points <= self._upper[:, None])).all(axis=2)
        held = np.flatnonzero(inside.any(axis=0))
        if not len(held):
            return
        points, inside, first = points[held], inside[:, held], len(self._points)
        self._points, self._inside = np.vstack([self._points, points]), np.hstack([self._inside, inside])
        self._local = Local(*map(np.concatenate, zip(self._local, local.at(held), strict=True)))
        values = self._outputs(points)
        heights = np.hstack([values, -values])
        for level in np.flatnonzero(inside.any(axis=1)):
            rows = np.flatnonzero(inside[level])
            winners = rows[heights[rows].argmax(axis=0)]
            better = np.flatnonzero(heights[rows].max(axis=0) > self._heights[level])
            self._heights[level, better] = heights[winners[better], better]
            self._bases[level, better] = first + winners[better]
        self._take_slopes(first, points, values)

    def _take_slopes(self, first: int, points: Array, values: Array) -> None:
        """For the bounds that have moved to these points."""
        moved_bounds = np.nonzero(self._bases >= first if first else np.isfinite(self._heights))
        used, which = np.unique(self._bases[moved_bounds] - first, return_inverse=True)
        if not len(used):
            return
        near, steps = neighbours(points[used], _STEP, self._upper.max(axis=0))
        beside = self._outputs(near.reshape(-1, points.shape[1])).reshape(*steps.shape, -1)
        slopes = (beside - values[used, None]) / steps[:, :, None]
        is_negative, output = np.divmod(moved_bounds[1], values.shape[1])
        self._slopes[moved_bounds] = slopes[which, :, output] * (1 - 2 * is_negative[:, None])
        self._is_stale[moved_bounds] = True

    def _steps_from(self, levels: Array, bases: Array, directions: Array, caution: Array) -> Array:
        points, thresholds = self._points[bases], self._thresholds[levels]
        steps = np.clip(directions / caution[:, None], self._lower[levels] - points, self._upper[levels] - points)
        fitted = slice(self._fitted)
        on_edge = self._region.step(
            points[:, fitted], self._local.at(bases), thresholds, directions[:, fitted], caution
        )
        steps[:, fitted] = np.where(thresholds[:, None] > 0, on_edge, 0)
        return steps

    def _refresh(self) -> None:
        stale = np.argwhere(self._is_stale & np.isfinite(self._heights))
        for block in np.array_split(stale, 1 + len(stale) // _BLOCK):
            bounds = tuple(block.T)
            slopes = self._slopes[bounds]
            directions = slopes / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
            self._steps[bounds] = self._steps_from(bounds[0], self._bases[bounds], directions, self._caution[bounds])
            self._promised[bounds] = (slopes * self._steps[bounds]).sum(axis=1)
        self._is_stale[:] = False

    def _climb(self, is_over_budget: Callable[[], bool]) -> bool:
        """Take steps until none promises a gain. Return whether that was reached."""
        for _ in range(_MOST_ROUNDS):
            self._refresh()
            allowed = self._allowed
            if (self._promised <= allowed).all():
                return True
            if is_over_budget():
                break
            is_served = np.zeros(allowed.shape, dtype=bool)
            chosen = [(k, x) for k in range(len(allowed)) for x in self._leaders(k, allowed[k], is_served[k])]
            levels, targets = np.array(chosen).T
            before = self._heights[is_served]
            self._visit(levels, self._bases[levels, targets], self._steps[levels, targets])
            self._learn(is_served, self._heights[is_served] - before)
        self._refresh()
        return False

    def _leaders(self, level: int, allowed: Array, is_served: Array) -> list[int]:
        """The few bounds whose steps serve all those that promise a gain. Marks those that are served."""
        waiting = np.flatnonzero(self._promised[level] > allowed)
        waiting = waiting[np.argsort(-self._promised[level, waiting] / (allowed[waiting] + 1e-300), kind="stable")]
        points, steps = self._points[self._bases[level, waiting]], self._steps[level, waiting]
        slopes, promised = self._slopes[level, waiting], self._promised[level, waiting]
        slack, strides = np.maximum(_SHARED * promised, allowed[waiting] / 2), (steps**2).sum(axis=1)
        is_waiting = np.ones(len(waiting), dtype=bool)
        leaders: list[int] = []
        while is_waiting.any() and len(leaders) < _MOST_LEADERS:
            leader = int(is_waiting.argmax())
            leaders.append(int(waiting[leader]))
            detours = points[leader] + steps[leader] - points - steps
            is_waiting &= (np.abs((slopes * detours).sum(axis=1)) > slack) | ((detours**2).sum(axis=1) > strides)
            is_waiting[leader] = False
        is_served[waiting[~is_waiting]] = True
        return leaders

    def _visit(self, levels: Array, bases: Array, steps: Array) -> None:
        points = moved(self._points[bases], steps, self._lower[levels], self._upper[levels])
        points[:, : self._fitted], local = self._region.landed(points[:, : self._fitted], self._thresholds[levels])
        self._offer(points, local)

    def _learn(self, is_served: Array, gains: Array) -> None:
        """After a failure, so much caution that the step about halves. After a success, less."""
        promised, steps, caution = self._promised[is_served], self._steps[is_served], self._caution[is_served]
        size = np.abs(self._slopes[is_served]).max(axis=1) * (steps**2).sum(axis=1) + 1e-300
        halving = np.maximum(4 * caution, 2 * promised / size)
        eased = np.where(gains > (1 - _SHARED) * promised, np.maximum(caution / 4, _LEAST_CAUTION), caution)
        self._caution[is_served] = np.where(gains < _KEPT * promised, np.minimum(halving, 1e30), eased)
        self._is_stale |= is_served

    def _probe(self) -> None:
        """Go to the edge in random directions, from random points. No bound has chosen these."""
        dimension, random = self._points.shape[1], self._random
        levels = np.repeat(np.flatnonzero(self._inside.any(axis=1)), _PROBES * dimension)
        bases = np.array([random.choice(np.flatnonzero(self._inside[level])) for level in levels])
        directions = random.standard_normal((len(levels), dimension))
        # Under this weighting, the directions are even over an ellipsoid's edge, and not crowded at its far tips.
        values, vectors = np.linalg.eigh(self._local.curvature[bases])
        weighted = np.sqrt(np.maximum(values, 1)) * directions[:, : self._fitted]
        directions[:, : self._fitted] = np.einsum("rij,rj->ri", vectors, weighted)
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        steps = self._steps_from(levels, bases, directions, np.full(len(levels), _LEAST_CAUTION))
        steps[:, self._fitted :] *= np.minimum(2 * random.random((len(levels), dimension - self._fitted)), 1)
        self._visit(levels, bases, steps)
