"""Covers a box with polynomial enclosures. Where a remainder is too large, it raises the degree or splits the box."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from uq.arrays import Array

MOST_INPUTS = 4
# By the number of inputs.
_FIRST_DEGREE = {1: 12, 2: 8, 3: 6, 4: 4}
_MOST_DEGREE = {1: 24, 2: 14, 3: 9, 4: 6}
_LEAST_DEGREE = 3
_CONVERGED = 1e-9  # of an output's size: the solver's error hides any smaller tail
_NEARLY = 30.0  # times that: a higher degree would no longer be worth its runs
_GAIN = 0.55  # in the logarithm of the coefficients' decay, from halving a side; log 2 at best
_FAR_OFF = 300.0  # a piece this loose is split twice at once
_MOST_SPLITS = 3
_LAVISH, _TOLERABLE = 0.2, 10.0  # once that share of the budget is spent, this looseness will do


class Piece(NamedTuple):
    box: Array  # ([lower, upper], inputs)
    degrees: tuple[int, ...]

    @property
    def runs(self) -> int:
        """Its grid, and its corners."""
        return math.prod(degree + 1 for degree in self.degrees) + 2 ** len(self.degrees)


class Attempt(Protocol):
    """What was found on a piece."""

    looseness: float  # the remainder over what is wanted, or 0 if no refinement could help
    cost: int  # in runs, with its other work counted as runs
    tails: Array  # by input, how far the polynomial is from converging
    strains: Array  # by input, how much of the remainder's growth its width causes


A = TypeVar("A", bound=Attempt)


def covering(attempt: Callable[[Piece], A], box: Array, budget: int) -> Iterator[A]:
    """Attempts on pieces that fill the box, or none if the budget is too small for one."""
    first = Piece(box, (_FIRST_DEGREE[box.shape[1]],) * box.shape[1])
    pending = deque([(first, first.runs)] if first.runs <= budget else [])
    left = budget - first.runs
    while pending:
        piece, reserved = pending.popleft()
        found = attempt(piece)
        left -= found.cost - reserved
        is_loose = found.looseness > (1 if left > (1 - _LAVISH) * budget else _TOLERABLE)
        for parts in _refinements(piece, found) if is_loose else []:
            costs = [part.runs + found.cost - piece.runs for part in parts]
            if sum(costs) <= left:
                left -= sum(costs)
                pending += zip(parts, costs, strict=True)
                break
        else:
            yield found


def _refinements(piece: Piece, found: Attempt) -> list[list[Piece]]:
    """Ways to go on, the boldest first. Coefficients fall geometrically, so a tail tells the degree that converges."""
    degrees, most = np.array(piece.degrees), _MOST_DEGREE[len(piece.degrees)]
    decay, strains = -np.log(np.clip(found.tails, 1e-300, 0.5)) / (degrees - 1), found.strains.copy()

    def needed() -> Array:
        return np.maximum(np.ceil(-math.log(_CONVERGED) / decay) + 1, _LEAST_DEGREE)

    # If the tails cannot explain the remainder, its growth must, and only a narrower piece has less of that.
    unexplained = found.looseness * _CONVERGED / max(found.tails.max(), _CONVERGED)
    splits = 0 if unexplained <= 1 else 1 if unexplained < _FAR_OFF else 2
    boxes, ways = [piece.box], []
    if found.tails.max() > _NEARLY * _CONVERGED and needed().max() <= most:
        ways.append([Piece(piece.box, tuple(map(int, needed())))])
    for done in range(_MOST_SPLITS):
        if ways and done >= splits and needed().max() <= most:
            break
        axis = int(np.argmax(needed() if needed().max() > most else strains))
        decay[axis], strains[axis] = decay[axis] + _GAIN, strains[axis] / 2
        boxes = [half for box in boxes for half in _halves(box, axis)]
        ways.append([Piece(box, tuple(map(int, np.minimum(needed(), most)))) for box in boxes])
    return ways[::-1]


def _halves(box: Array, axis: int) -> Array:
    halves = np.array([box, box])
    halves[0, 1, axis] = halves[1, 0, axis] = box[:, axis].mean()
    return halves
