"""Eight numbers in one vector register, for compiled code. `operations` has their instructions.

Lanes take + − * /, `abs`, `min` and `max` lane by lane, also with a plain number. A comparison gives a mask.
"""

from typing import Any

from fuzzyfde.solver.native.parts import only_compiled
from uq.arrays import Array

Lanes = Any
Mask = Any


def load(array: Array, start: int = 0) -> Lanes:
    """Eight entries from `start` on, counted as in the flattened array."""
    raise only_compiled()


def store(array: Array, lanes: Lanes, start: int = 0) -> None:
    raise only_compiled()


def spread(number: float) -> Lanes:
    raise only_compiled()


def where(mask: Mask, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    raise only_compiled()


def total(lanes: Lanes) -> float:
    raise only_compiled()


def greatest(lanes: Lanes) -> float:
    """It may pass over a NaN, as may `least`."""
    raise only_compiled()


def least(lanes: Lanes) -> float:
    raise only_compiled()
