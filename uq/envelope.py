"""The extension principle for a batch function: its least and greatest values over each r-level box."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from uq.climb import COARSE, SIDE, OutOfBudget, Terrain, climb
from uq.sampling import Array, BatchFunction, evaluated
from uq.surrogate import Surrogate
from uq.uncertain import Uncertain

_SURROGATE_POINTS = {1: 256, 2: 256, 3: 512, 4: 1024}  # at most, by the number of inputs
_CANDIDATES = 1500
_MOST_SCREENED_CORNER_INPUTS = 11
_MOST_SOLVED_CORNER_INPUTS = 5
_CHECK_POINTS = 16
_PASSES = 8
_BLOCK = 2048  # outputs screened at a time


@dataclass(frozen=True)
class Envelope:
    """Arrays are (levels, *outputs). Each bound is the function's value at `lower_at` or `upper_at`.

    `unsettled` estimates by how much of its width a range may still grow.
    """

    levels: Array
    lower: Array
    upper: Array
    lower_at: Array
    upper_at: Array
    unsettled: Array
    settled: bool
    evaluations: int


def envelope(
    function: BatchFunction,
    inputs: Sequence[Uncertain],
    levels: Sequence[float],
    *,
    tolerance: float = 5e-4,
    noise: float | Array = 0.0,
    budget: int = 100_000,
    seed: int = 0,
) -> Envelope:
    """Search each level's box for the extremes of every output, to `tolerance` of its width.

    `noise` is the function's own error. The search stops when it would pass `budget` evaluations.
    """
    search = _Search(function, inputs, levels, tolerance, noise, budget, seed)
    with suppress(OutOfBudget):
        search.run()
    return search.result()


class _Search:
    """Every evaluation is offered to all the levels that hold its point, so levels come out nested."""

    def __init__(
        self,
        function: BatchFunction,
        inputs: Sequence[Uncertain],
        levels: Sequence[float],
        tolerance: float,
        noise: float | Array,
        budget: int,
        seed: int,
    ) -> None:
        self.function, self.levels = function, np.array(levels, dtype=float)
        self.tolerance, self.budget, self.seed = tolerance, budget, seed
        cuts = np.array([[tuple(x.cut(r)) for x in inputs] for r in levels], float).reshape(len(levels), len(inputs), 2)
        self.lower, self.upper = cuts[..., 0], cuts[..., 1]
        nominal = np.array([[x.nominal for x in inputs]], float)
        first = evaluated(function, nominal)
        self.shape, self.outputs, self.evaluations = first.shape[1:], first.size, 1
        self.noise = np.tile(np.broadcast_to(noise, self.shape).ravel(), 2)
        # Maxima of the outputs, then maxima of their negatives.
        self.best = np.tile(np.r_[first.ravel(), -first.ravel()], (len(levels), 1))
        self.best_at = np.tile(nominal, (*self.best.shape, 1))
        self.open = np.any(self.upper > self.lower, axis=1)
        self.promised = np.where(self.open[:, None], np.inf, np.zeros_like(self.best))

    def evaluate(self, points: Array) -> Array:
        affordable = points[: self.budget - self.evaluations]
        if not len(affordable):
            raise OutOfBudget
        values = evaluated(self.function, affordable).reshape(len(affordable), -1)
        self.evaluations += len(values)
        inside: Any = ((affordable >= self.lower[:, None]) & (affordable <= self.upper[:, None])).all(axis=2)
        for level in np.flatnonzero(inside.any(axis=1)):
            held = values if inside[level].all() else values[inside[level]]
            heights = np.r_[held.max(axis=0), -held.min(axis=0)]
            better = np.flatnonzero(heights > self.best[level])
            signed = np.where(better < self.outputs, 1, -1) * held[:, better % self.outputs]
            self.best[level, better] = heights[better]
            self.best_at[level, better] = affordable[inside[level]][signed.argmax(axis=0)]
        if len(affordable) < len(points):
            raise OutOfBudget
        return values

    def widths(self, level: int) -> Array:
        return np.tile(self.best[level, : self.outputs] + self.best[level, self.outputs :], 2)

    def allowed(self, level: int) -> Array:
        size = np.tile(np.abs(self.best[level]).reshape(2, -1).max(axis=0), 2)
        return self.tolerance * self.widths(level) + self.noise + 1e-13 * size

    def run(self) -> None:
        order = [level for level in np.argsort(-self.levels) if self.open[level]]
        if not order:
            return
        terrains = {level: self.terrain(level) for level in order}
        # Corners first, so that even a small budget gives every level a fair range.
        for level, terrain in terrains.items():
            if self.dimension(level) <= _MOST_SOLVED_CORNER_INPUTS:
                terrain.visit(_corners(self.dimension(level)))
        widest = order[-1]
        most = min(_SURROGATE_POINTS[min(self.dimension(widest), 4)], self.budget // 8)
        surrogate = Surrogate(
            self.evaluate,
            self.lower[widest],
            self.upper[widest],
            lambda: self.allowed(widest)[: self.outputs],
            most,
            self.seed,
        )
        for level in order:
            self.settle(level, terrains.pop(level), surrogate)

    def dimension(self, level: int) -> int:
        return int((self.upper[level] > self.lower[level]).sum())

    def to_inputs(self, level: int, positions: Array) -> Array:
        lower, upper = self.lower[level], self.upper[level]
        share = np.zeros((len(positions), len(lower)))
        share[:, upper > lower] = positions / SIDE
        return np.where(share == 1, upper, np.minimum(lower + share * (upper - lower), upper))

    def terrain(self, level: int) -> Terrain:
        return Terrain(lambda positions: self.evaluate(self.to_inputs(level, positions)), self.outputs)

    def settle(self, level: int, terrain: Terrain, surrogate: Surrogate) -> None:
        """Try the surrogate's proposals, then climb and check with fresh points until nothing moves."""
        random = np.random.default_rng([self.seed, round(self.levels[level] * 1e9)])
        dimension = self.dimension(level)
        candidates = _scattered(random, _CANDIDATES, dimension) // COARSE * COARSE
        if dimension <= _MOST_SCREENED_CORNER_INPUTS:
            candidates = np.vstack([_corners(dimension), candidates])
        candidates = np.unique(candidates, axis=0)
        basis = surrogate.basis(self.to_inputs(level, candidates))
        proposed = set()
        for first in range(0, self.outputs, _BLOCK):
            predicted = surrogate.coefficients[:, first : first + _BLOCK].T @ basis.T
            proposed |= {*predicted.argmax(axis=1), *predicted.argmin(axis=1)}
        tried = np.vstack([candidates[sorted(proposed)], _scattered(random, _CHECK_POINTS, dimension)])
        guide = Terrain(lambda positions: surrogate(self.to_inputs(level, positions)), self.outputs)
        doubt = np.tile(np.ptp(terrain.values(tried) - guide.values(tried), axis=0), 2) / 2

        active = self.upper[level] > self.lower[level]
        lower, span = self.lower[level, active], (self.upper[level] - self.lower[level])[active]
        targets = np.flatnonzero(self.widths(level) > self.allowed(level))
        self.promised[level] = np.where(self.widths(level) > self.allowed(level), np.inf, 0)
        for _ in range(_PASSES):
            start = (self.best_at[level, targets][:, active] - lower) / span * SIDE
            climb(
                terrain,
                guide,
                doubt,
                targets,
                start.round().astype(np.int64),
                self.allowed(level),
                self.promised[level],
            )
            climbed = self.best[level].copy()
            terrain.visit(_scattered(random, _CHECK_POINTS, dimension))
            self.promised[level] = np.maximum(self.promised[level], self.best[level] - climbed)
            targets = np.flatnonzero(self.promised[level] > self.allowed(level))
            if not len(targets):
                return

    def result(self) -> Envelope:
        count, dimension = len(self.levels), self.lower.shape[1]
        upper, lower = self.best.reshape(count, 2, *self.shape).swapaxes(0, 1)
        upper_at, lower_at = self.best_at.reshape(count, 2, *self.shape, dimension).swapaxes(0, 1)
        allowed = np.array([self.allowed(level) for level in range(count)])
        unsettled = np.minimum(self.promised * self.tolerance / np.maximum(allowed, 1e-300), 1)
        return Envelope(
            self.levels,
            -lower,
            upper,
            lower_at,
            upper_at,
            unsettled.reshape(count, 2, *self.shape).max(axis=1),
            bool(np.all(self.promised <= allowed)),
            self.evaluations,
        )


def _corners(dimension: int) -> Array:
    return np.array(list(itertools.product((0, SIDE), repeat=dimension)), dtype=np.int64)


def _scattered(random: np.random.Generator, count: int, dimension: int) -> Array:
    """Random points, mostly on the faces and edges where extremes tend to lie."""
    points = random.integers(0, SIDE, (count, dimension))
    on_face = random.random((count, dimension)) < random.uniform(0.3, 1, (count, 1))
    on_face[np.arange(count), random.integers(0, dimension, count)] = False
    return np.where(on_face, SIDE * random.integers(0, 2, (count, dimension)), points)
