"""Tests one level's climbs with runs that they did not choose: on grids for a few inputs, and on lines for more."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from uq.arrays import Array
from uq.climb import SIDE, Terrain, climb, scattered
from uq.survey import Goal, Peaks, close_in, grid_peaks

SLACK = 4  # tolerances: a survey's bound on a peak is far more cautious than a climb's estimate

# Cells a side, by the number of inputs: for a function that the surrogate fits, for any other, and at most.
_GRID_CELLS = {1: (256, 1024, 16384), 2: (16, 32, 256)}
_EDGE_CELLS = 8  # times finer than the grid
_MOST_PEAKS = {1: 64, 2: 16}  # for each target
_LINE_CELLS = 64
_LINE_ROUNDS = 5
_FRESH_POINTS = 64
_RETRIED_TARGETS = 24  # of the doubtful ones
_SECOND_CLIMBS = 3  # for each of those, from its best fresh points
_POOR_FIT = 0.05  # the surrogate's error, over the width


class Box(Protocol):
    """The search of one level. Arrays are by target."""

    dimension: int
    terrain: Terrain
    guide: Terrain
    doubt: Array
    random: np.random.Generator
    promised: Array
    unsurveyed: Array

    @property
    def best(self) -> Array: ...

    @property
    def widths(self) -> Array: ...

    @property
    def noise(self) -> Array: ...

    @property
    def allowed(self) -> Array: ...

    def best_positions(self, targets: Array) -> Array: ...

    def ascend(self) -> None: ...


def verify(widest_first: list[Box], is_smooth: bool, budget: int) -> None:
    has_missed = False
    for box in widest_first:
        if box.dimension in _GRID_CELLS:
            _on_grids(box, is_smooth, budget // (4 * len(widest_first)))
        elif box is widest_first[0] or has_missed or len(_doubtful(box)):
            has_missed |= _on_lines(box)
        else:
            # The climbs have passed their test in the widest box, where they are hardest.
            box.unsurveyed[:] = 0
        box.terrain.forget()
        box.guide.forget()


def _goal(box: Box) -> Goal:
    return Goal(lambda: box.best, SLACK * box.allowed, box.noise)


def _doubtful(box: Box) -> Array:
    """The targets that the surrogate does not follow."""
    return np.flatnonzero(box.doubt > _POOR_FIT * box.widths + SLACK * box.allowed)


def _review(box: Box, search: Callable[[], Array]) -> bool:
    """Run one independent search, and climb on from what it finds. Return whether that was more than the slack."""
    before = box.best.copy()
    left = search()
    gained = box.best - before
    is_new = gained > SLACK * box.allowed
    box.unsurveyed[:] = np.where(is_new, gained, left)
    box.promised[gained > box.allowed] = np.inf
    box.ascend()
    return bool(is_new.any())


def _on_grids(box: Box, is_smooth: bool, runs: int) -> None:
    """Ever finer, until one brings nothing new. The first has at most this many points."""
    smooth, rough, finest = _GRID_CELLS[box.dimension]
    cells = smooth if is_smooth else rough
    while cells > 4 and (cells + 1) ** box.dimension > runs:
        cells //= 2
    while _review(box, partial(_search_grid, box, cells)) and cells < finest:
        cells *= 2


def _marks(cells: int) -> Array:
    return np.linspace(0, SIDE, cells + 1).astype(np.int64)


def _search_grid(box: Box, cells: int) -> Array:
    directions, left = np.eye(box.dimension, dtype=np.int64), np.zeros_like(box.best)
    # A ridge has its top on an edge more often than not, and there it is cheap to find.
    for axis in range(box.dimension) if box.dimension > 1 else ():
        for ends in itertools.product((0, SIDE), repeat=box.dimension - 1):
            edge = np.insert(ends, axis, 0) + _marks(_EDGE_CELLS * cells)[:, None] * directions[axis]
            left = np.maximum(left, _search(box, edge, directions[[axis]]))
    grid = np.stack(np.meshgrid(*[_marks(cells)] * box.dimension, indexing="ij"), axis=-1)
    return np.maximum(left, _search(box, grid, directions))


def _search(box: Box, grid: Array, directions: Array) -> Array:
    box.terrain.visit(grid)
    goal, most = _goal(box), _MOST_PEAKS[len(directions)]
    peaks = grid_peaks(box.terrain, grid, goal, most)
    return close_in(box.terrain, peaks, directions, SIDE // (len(grid) - 1), goal, most)


def _on_lines(box: Box) -> bool:
    """With ever more effort, until a round brings nothing new. Return whether any did."""
    for done in range(_LINE_ROUNDS):
        if not _review(box, partial(_search_lines, box, 2**done)):
            return done > 0
    return True


def _search_lines(box: Box, effort: int) -> Array:
    """Fresh points, and lines through the commonest extremes. Doubtful targets also get new and finer climbs."""
    doubtful, left = _doubtful(box), np.zeros_like(box.best)
    fresh = scattered(box.random, effort * _FRESH_POINTS * (4 if len(doubtful) else 1), box.dimension)
    box.terrain.visit(fresh)
    retried = box.random.permutation(doubtful)[: effort * _RETRIED_TARGETS]
    ranked = np.argsort(-box.terrain.heights(fresh, retried[:, None]), axis=1)
    for starts in ranked[:, :_SECOND_CLIMBS].T:
        climb(box.terrain, box.guide, box.doubt, retried, fresh[starts], SLACK * box.allowed, np.zeros_like(left))

    chosen = doubtful if len(doubtful) else np.arange(len(left))
    points, counts = np.unique(box.best_positions(chosen), axis=0, return_counts=True)
    cells = _LINE_CELLS * min(effort, 4)
    for along in np.eye(box.dimension, dtype=np.int64)[:, None]:
        for point in points[np.argsort(-counts, kind="stable")[: 2 * effort]]:
            left = np.maximum(left, _search(box, point * (1 - along) + _marks(cells)[:, None] * along, along))
        positions = box.best_positions(doubtful)
        is_inside = (positions @ along[0]) % SIDE != 0
        peaks = Peaks(doubtful[is_inside], positions[is_inside])
        left = np.maximum(left, close_in(box.terrain, peaks, along, SIDE // cells, _goal(box), 1))
    return left
