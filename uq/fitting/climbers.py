"""Many maxima over the levels of a region at once.

Each bound has a point that reaches it, and steps from there along the region's edge. Every point is offered to all
the outputs and levels, so bounds that want much the same step share one. A bound is a level and a target: target j is
output j, and target k + j its negative.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from uq.arrays import Array
from uq.fitting.likelihood import Local
from uq.fitting.region import Region
from uq.fitting.space import moved, neighbours
from uq.sampling import BatchFunction

_STEP = 2e-4  # of differences
_LEAST_CAUTION = 1e-6
_MOST_ROUNDS = 150
_MOST_LEADERS = 48  # for a level, in a round
_SHARED = 0.25  # of its promise: a bound takes another's step if that would bring as much, to within this
_KEPT = 0.2  # of its promise: a step that brings less has failed
_BLOCK = 10_000  # bounds that are stepped at a time


@dataclass(frozen=True)
class Ground:
    """What is searched. A point has the positions of the fitted values, and then those of any other inputs."""

    outputs: BatchFunction  # of points, as the array (points, outputs)
    region: Region
    thresholds: Array  # by level
    lower: Array  # (levels, coordinates)
    upper: Array
    allowed: Callable[[Array], Array]  # from the widths of the bounds, by how much each may fall short
    is_over_budget: Callable[[], bool]


class Climbers:
    """`slack` multiplies what a bound may fall short by."""

    def __init__(self, ground: Ground, starts: Array, slack: float = 1.0) -> None:
        self._ground, self._region, self._slack = ground, ground.region, slack
        self._fitted = fitted = ground.region.likelihood.space.dimension
        shape = len(ground.thresholds), 2 * ground.outputs(starts[:1]).shape[1]
        self.heights = np.full(shape, -np.inf)  # which stays where a level has no point
        self.promised = np.zeros(shape)
        self.lowest = self._region.least_loss, self._region.best  # the least loss that was met, and where
        self._bases = np.zeros(shape, dtype=int)
        self._slopes, self._steps = np.zeros((2, *shape, starts.shape[1]))
        self._caution = np.full(shape, _LEAST_CAUTION)
        self._is_stale = np.zeros(shape, dtype=bool)  # whether the step and its promise are out of date
        # Every point that has been offered, with the loss around it and the levels that hold it.
        self._points = np.empty((0, starts.shape[1]))
        self._local = Local(np.empty(0), np.empty((0, fitted)), np.empty((0, fitted, fitted)))
        self._inside = np.empty((shape[0], 0), dtype=bool)
        self.offer(starts)

    @property
    def points(self) -> Array:
        """For each bound, the point that reaches it."""
        return self._points[self._bases] if len(self._points) else np.zeros_like(self._steps)

    @property
    def extent(self) -> float:
        """The longest side of the box around the points so far."""
        return float(np.ptp(self._points, axis=0).max())

    @property
    def allowed(self) -> Array:
        sides = np.where(np.isfinite(self.heights), self.heights, 0).reshape(len(self.heights), 2, -1)
        rounding = 1e-12 * np.tile(np.abs(sides).max(axis=1), 2)
        return self._slack * self._ground.allowed(np.tile(sides.sum(axis=1), 2)) + rounding

    def offer(self, points: Array, local: Local | None = None) -> None:
        """Evaluate the points that lie in a level, and let each bound that one of them beats move there."""
        ground, fitted = self._ground, points[:, : self._fitted]
        local = self._region.likelihood.local(fitted) if local is None else local
        if local.loss.min(initial=np.inf) < self.lowest[0]:
            self.lowest = float(local.loss.min()), fitted[local.loss.argmin()]
        thresholds = ground.thresholds[:, None]
        inside = (local.loss - self._region.least_loss <= thresholds) & (thresholds > 0)
        inside |= (fitted == self._region.best).all(axis=1)
        inside &= ((points >= ground.lower[:, None]) & (points <= ground.upper[:, None])).all(axis=2)
        held = np.flatnonzero(inside.any(axis=0))
        if not len(held):
            return
        points, inside, first = points[held], inside[:, held], len(self._points)
        self._points, self._inside = np.vstack([self._points, points]), np.hstack([self._inside, inside])
        self._local = Local(*map(np.concatenate, zip(self._local, local.at(held), strict=True)))
        values = ground.outputs(points)
        heights, has_moved = np.hstack([values, -values]), np.zeros(self.heights.shape, dtype=bool)
        for level in np.flatnonzero(inside.any(axis=1)):
            rows = np.flatnonzero(inside[level])
            winners, highest = rows[heights[rows].argmax(axis=0)], heights[rows].max(axis=0)
            has_moved[level] = better = highest > self.heights[level]
            self.heights[level, better], self._bases[level, better] = highest[better], first + winners[better]
        if has_moved.any():
            self._take_slopes(has_moved, first, values)

    def _take_slopes(self, has_moved: Array, first: int, values: Array) -> None:
        """`values` are the outputs at the points from number `first` on."""
        used, which = np.unique(self._bases[has_moved], return_inverse=True)
        near, steps = neighbours(self._points[used], _STEP, self._ground.upper.max(axis=0))
        beside = self._ground.outputs(near.reshape(-1, near.shape[2])).reshape(*steps.shape, -1)
        slopes = (beside - values[used - first, None]) / steps[:, :, None]
        is_negative, output = np.divmod(np.nonzero(has_moved)[1], values.shape[1])
        self._slopes[has_moved] = slopes[which, :, output] * (1 - 2 * is_negative[:, None])
        self._is_stale |= has_moved

    def climb(self) -> bool:
        """Take steps until none promises a gain. Return whether that was reached."""
        # Steps that failed in an earlier climb may have left more caution than the places now reached deserve.
        self._is_stale |= self._caution > _LEAST_CAUTION
        self._caution[:] = _LEAST_CAUTION
        for _ in range(_MOST_ROUNDS):
            self._refresh()
            allowed = self.allowed
            if (self.promised <= allowed).all():
                return True
            if self._ground.is_over_budget():
                break
            is_served = np.zeros(allowed.shape, dtype=bool)
            chosen = [(k, x) for k in range(len(allowed)) for x in self._leaders(k, allowed[k], is_served[k])]
            levels, targets = np.array(chosen).T
            before = self.heights[is_served]
            self._visit(levels, self._bases[levels, targets], self._steps[levels, targets])
            self._learn(is_served, self.heights[is_served] - before)
        return False

    def _refresh(self) -> None:
        stale = np.argwhere(self._is_stale)
        for block in np.array_split(stale, 1 + len(stale) // _BLOCK):
            bounds = tuple(block.T)
            slopes = self._slopes[bounds]
            directions = slopes / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
            self._steps[bounds] = self._steps_from(bounds[0], self._bases[bounds], directions, self._caution[bounds])
            self.promised[bounds] = (slopes * self._steps[bounds]).sum(axis=1)
        self._is_stale[:] = False

    def _steps_from(self, levels: Array, bases: Array, directions: Array, caution: Array) -> Array:
        ground, points, fitted = self._ground, self._points[bases], slice(self._fitted)
        thresholds = ground.thresholds[levels]
        steps = np.clip(directions / caution[:, None], ground.lower[levels] - points, ground.upper[levels] - points)
        to_edge = self._region.step(
            points[:, fitted], self._local.at(bases), thresholds, directions[:, fitted], caution
        )
        steps[:, fitted] = np.where(thresholds[:, None] > 0, to_edge, 0)
        return steps

    def _leaders(self, level: int, allowed: Array, is_served: Array) -> list[int]:
        """The few targets whose steps serve all those that promise a gain. Marks those that are served."""
        waiting = np.flatnonzero(self.promised[level] > allowed)
        waiting = waiting[np.argsort(-self.promised[level, waiting] / (allowed[waiting] + 1e-300), kind="stable")]
        points, steps = self._points[self._bases[level, waiting]], self._steps[level, waiting]
        slopes, promised = self._slopes[level, waiting], self.promised[level, waiting]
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
        ground = self._ground
        points = moved(self._points[bases], steps, ground.lower[levels], ground.upper[levels])
        points[:, : self._fitted], local = self._region.landed(points[:, : self._fitted], ground.thresholds[levels])
        self.offer(points, local)

    def _learn(self, is_served: Array, gains: Array) -> None:
        """After a failure, so much caution that the step about halves. After a success, less."""
        promised, steps, caution = self.promised[is_served], self._steps[is_served], self._caution[is_served]
        size = np.abs(self._slopes[is_served]).max(axis=1) * (steps**2).sum(axis=1) + 1e-300
        halving = np.maximum(4 * caution, 2 * promised / size)
        eased = np.where(gains > (1 - _SHARED) * promised, np.maximum(caution / 4, _LEAST_CAUTION), caution)
        self._caution[is_served] = np.where(gains < _KEPT * promised, np.minimum(halving, 1e30), eased)
        self._is_stale |= is_served

    def probe(self, count: int, random: np.random.Generator) -> None:
        """For each level, take this many random steps: half from the bounds' own points, and half from any."""
        held = np.flatnonzero(self._inside.any(axis=1))
        if not len(held):
            return
        pools = [x for level in held for x in (np.unique(self._bases[level]), np.flatnonzero(self._inside[level]))]
        bases = np.concatenate([random.choice(pool, count // 2) for pool in pools])
        levels = np.repeat(held, count // 2 * 2)
        steps = self._to_edge(levels, bases, random), self._along_lines(bases, random)
        self._visit(levels, bases, np.where(random.random((len(levels), 1)) < 0.5, *steps))

    def _to_edge(self, levels: Array, bases: Array, random: np.random.Generator) -> Array:
        directions = random.standard_normal((len(levels), self._points.shape[1]))
        # Under this weighting, the directions are even over an ellipsoid's edge, and not crowded at its far tips.
        values, vectors = np.linalg.eigh(self._local.curvature[bases])
        weighted = np.sqrt(np.maximum(values, 1)) * directions[:, : self._fitted]
        directions[:, : self._fitted] = np.einsum("rij,rj->ri", vectors, weighted)
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        steps = self._steps_from(levels, bases, directions, np.full(len(levels), _LEAST_CAUTION))
        steps[:, self._fitted :] *= np.minimum(2 * random.random(steps[:, self._fitted :].shape), 1)
        return steps

    def _along_lines(self, bases: Array, random: np.random.Generator) -> Array:
        """Towards a point of any level, or away. That owes nothing to the slopes, so it also passes a corner."""
        starts, ends = self._points[bases], self._points[random.integers(len(self._points), size=len(bases))]
        shares = random.uniform(-0.3, 1, (len(bases), 1))
        steps = shares * (ends - starts)
        # Some lines are straight in the values. In the logarithm, most of the way to a bound at 0 is a plateau.
        space, plain = self._region.likelihood.space, random.random(len(bases)) < 0.5
        first, last = (space.values(x[plain, : self._fitted]) for x in (starts, ends))
        steps[plain, : self._fitted] = (
            space.positions(first + shares[plain] * (last - first)) - starts[plain, : self._fitted]
        )
        return steps

    def scattered(self, random: np.random.Generator) -> Array:
        """One known point of each level."""
        return self._points[[random.choice(np.flatnonzero(row)) for row in self._inside if row.any()]]
