"""The extension principle for a batch function: its least and greatest values over each r-level box."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from uq.arrays import Array
from uq.climb import COARSE, SIDE, OutOfBudget, Terrain, climb, scattered
from uq.sampling import BatchFunction, evaluated
from uq.surrogate import Surrogate
from uq.uncertain import Uncertain
from uq.verification import SLACK, verify

_SURROGATE_POINTS = {1: 256, 2: 256, 3: 512, 4: 1024}  # at most, by the number of inputs
_CANDIDATES = 1500
_MOST_SCREENED_CORNER_INPUTS = 11
_MOST_SOLVED_CORNER_INPUTS = 5
_CHECK_POINTS = 16
_PASSES = 8
_BLOCK = 2048  # outputs screened at a time


@dataclass(frozen=True)
class Envelope:
    """The range of each output by r-level, from `envelope`.

    Attributes
    ----------
    levels : numpy.ndarray
        The r-levels, in the order given.
    lower, upper : numpy.ndarray
        The bounds, with shape ``(levels, *outputs)``. Each is the function's value at `lower_at` or `upper_at`.
    lower_at, upper_at : numpy.ndarray
        The points that reach them, with shape ``(levels, *outputs, inputs)``.
    unsettled : numpy.ndarray
        An estimate of by how much of its width each range may still grow.
    settled : bool
        Whether the search met its tolerance everywhere.
    evaluations : int
        The number of points at which the function was evaluated.

    Examples
    --------
    >>> import uq
    >>> found = uq.envelope(lambda x: x[:, 0] - x[:, 1], [uq.Interval(0, 1), uq.Interval(2, 3)], levels=[0])
    >>> found.upper.tolist(), found.upper_at.tolist(), found.settled
    ([-1.0], [[1.0, 2.0]], True)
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
    """Search each level's box for the extremes of every output.

    Each bound is a value of the function, so it lies inside the true range. Levels come out nested.

    Parameters
    ----------
    function : callable
        Maps an array (runs, inputs) to an array (runs, ...) of finite outputs.
    inputs : sequence of Uncertain
        The inputs, one for each column. Their r-levels span the boxes.
    levels : sequence of float
        The r-levels, in [0, 1].
    tolerance : float, default 5e-4
        The accuracy sought, as a share of each range's width.
    noise : float or numpy.ndarray, default 0
        The function's own absolute error, for all outputs or for each.
    budget : int, default 100000
        The search stops when it would pass this many evaluations.
    seed : int, default 0
        The seed of the sampled points. The same seed gives the same result.

    Returns
    -------
    Envelope
        The bounds, and the points that reach them. Check its ``settled``, since no warning is issued.

    Raises
    ------
    ValueError
        If a level is outside [0, 1], or the function is not finite or does not return one row for each point.

    Examples
    --------
    The greatest value of x(2 − x) lies inside the box.

    >>> import uq
    >>> found = uq.envelope(lambda x: x[:, 0] * (2 - x[:, 0]), [uq.Fuzzy(0, 2, 3)], levels=[0, 1])
    >>> found.lower.round(2).tolist(), found.upper.round(2).tolist()
    ([-3.0, 0.0], [1.0, 0.0])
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
        self.boxes = [_Box(self, level) for level in range(len(levels))]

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

    def run(self) -> None:
        boxes = [self.boxes[level] for level in np.argsort(-self.levels) if self.boxes[level].dimension]
        if not boxes:
            return
        # Corners first, so that even a small budget gives every level a fair range.
        for box in boxes:
            if box.dimension <= _MOST_SOLVED_CORNER_INPUTS:
                box.terrain.visit(_corners(box.dimension))
        widest = boxes[-1]
        most = min(_SURROGATE_POINTS[min(widest.dimension, 4)], self.budget // 8)
        surrogate = Surrogate(
            self.evaluate, widest.lower, widest.upper, lambda: widest.allowed[: self.outputs], most, self.seed
        )
        for box in boxes:
            box.try_proposals(surrogate)
            box.ascend()
        verify(list(reversed(boxes)), surrogate.is_accurate, self.budget)

    def result(self) -> Envelope:
        count, dimension = len(self.levels), self.lower.shape[1]
        upper, lower = self.best.reshape(count, 2, *self.shape).swapaxes(0, 1)
        upper_at, lower_at = self.best_at.reshape(count, 2, *self.shape, dimension).swapaxes(0, 1)
        unsettled = np.array([box.share_left for box in self.boxes]).reshape(count, 2, *self.shape).max(axis=1)
        settled = all(box.is_settled for box in self.boxes)
        return Envelope(self.levels, -lower, upper, lower_at, upper_at, unsettled, settled, self.evaluations)


class _Box:
    """The search of one level. Arrays are by target, and positions lie on a lattice over the inputs that vary."""

    guide: Terrain  # the surrogate
    doubt: Array  # its error

    def __init__(self, search: _Search, level: int) -> None:
        self._search, self._level = search, level
        self.lower, self.upper = search.lower[level], search.upper[level]
        self._varies = self.upper > self.lower
        self.dimension = int(self._varies.sum())
        self.random = np.random.default_rng([search.seed, round(search.levels[level] * 1e9)])
        self.terrain = Terrain(lambda positions: search.evaluate(self._to_inputs(positions)), search.outputs)
        self.promised = np.full(2 * search.outputs, np.inf if self.dimension else 0.0)  # by the climbs
        self.unsurveyed = self.promised.copy()  # what their test could not rule out

    @property
    def best(self) -> Array:
        return self._search.best[self._level]

    @property
    def widths(self) -> Array:
        return np.tile(self.best.reshape(2, -1).sum(axis=0), 2)

    @property
    def noise(self) -> Array:
        return self._search.noise + 1e-13 * np.tile(np.abs(self.best).reshape(2, -1).max(axis=0), 2)

    @property
    def allowed(self) -> Array:
        return self._search.tolerance * self.widths + self.noise

    @property
    def is_settled(self) -> bool:
        return bool(np.all(self.promised <= self.allowed) and np.all(self.unsurveyed <= SLACK * self.allowed))

    @property
    def share_left(self) -> Array:
        left = np.maximum(self.promised, self.unsurveyed)
        return np.minimum(left * self._search.tolerance / np.maximum(self.allowed, 1e-300), 1)

    def _to_inputs(self, positions: Array) -> Array:
        share = np.zeros((len(positions), len(self.lower)))
        share[:, self._varies] = positions / SIDE
        inputs = np.minimum(self.lower + share * (self.upper - self.lower), self.upper)
        return np.where(share == 1, self.upper, inputs)

    def best_positions(self, targets: Array) -> Array:
        offsets = (self._search.best_at[self._level, targets] - self.lower)[:, self._varies]
        return (offsets / (self.upper - self.lower)[self._varies] * SIDE).round().astype(np.int64)

    def try_proposals(self, surrogate: Surrogate) -> None:
        """Evaluate the surrogate's extremes, and learn how far to trust it."""
        outputs = self._search.outputs
        candidates = scattered(self.random, _CANDIDATES, self.dimension) // COARSE * COARSE
        if self.dimension <= _MOST_SCREENED_CORNER_INPUTS:
            candidates = np.vstack([_corners(self.dimension), candidates])
        candidates = np.unique(candidates, axis=0)
        basis = surrogate.basis(self._to_inputs(candidates))
        proposed = set()
        for first in range(0, outputs, _BLOCK):
            predicted = surrogate.coefficients[:, first : first + _BLOCK].T @ basis.T
            proposed |= {*predicted.argmax(axis=1), *predicted.argmin(axis=1)}
        tried = np.vstack([candidates[sorted(proposed)], scattered(self.random, _CHECK_POINTS, self.dimension)])
        self.guide = Terrain(lambda positions: surrogate(self._to_inputs(positions)), outputs)
        self.doubt = np.tile(np.ptp(self.terrain.values(tried) - self.guide.values(tried), axis=0), 2) / 2
        self.promised = np.where(self.widths > self.allowed, np.inf, 0)

    def ascend(self) -> None:
        """Climb where a gain is promised, and check with fresh points, until nothing moves."""
        for _ in range(_PASSES):
            targets = np.flatnonzero(self.promised > self.allowed)
            if not len(targets):
                return
            climb(
                self.terrain, self.guide, self.doubt, targets, self.best_positions(targets), self.allowed, self.promised
            )
            climbed = self.best.copy()
            self.terrain.visit(scattered(self.random, _CHECK_POINTS, self.dimension))
            self.promised = np.maximum(self.promised, self.best - climbed)


def _corners(dimension: int) -> Array:
    return np.array(list(itertools.product((0, SIDE), repeat=dimension)), dtype=np.int64)
