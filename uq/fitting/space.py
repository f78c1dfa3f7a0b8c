"""The coordinates in which bounded values are searched."""

import numpy as np
from numpy.typing import ArrayLike

from uq.arrays import Array

_LOGARITHMIC = 1e-8  # of the bound nearer to 0: with a knee so low, asinh is the logarithm
_KNEE_AT_ZERO = 1e-4  # of the other bound
_KNEE_ACROSS_ZERO = 0.05
_LEAST_KNEE = 1e-290  # of the other bound, so that no value over it overflows
_RESOLVED = 0.01  # of the knee: differences cannot follow values below this
_LEAST_SPAN = 2.0


class Space:
    """A position is asinh(value / knee): the logarithm far from 0, and linear close to it.

    A narrow range is stretched, so that a move of 1 is a long one for every value.
    """

    def __init__(self, least: ArrayLike, greatest: ArrayLike) -> None:
        self.least, self.greatest = np.array(least, dtype=float), np.array(greatest, dtype=float)
        near, far = np.sort(np.abs([self.least, self.greatest]), axis=0)
        self.is_logarithmic = (self.least > 0) | (self.greatest < 0)
        around_zero = np.where(near == 0, _KNEE_AT_ZERO, _KNEE_ACROSS_ZERO) * far
        self._knee = np.where(self.is_logarithmic, np.maximum(_LOGARITHMIC * near, _LEAST_KNEE * far), around_zero)
        span = np.arcsinh(self.greatest / self._knee) - np.arcsinh(self.least / self._knee)
        self._unit = np.minimum(span / _LEAST_SPAN, 1)
        self.lower, self.upper = self.positions(self.least), self.positions(self.greatest)
        self.dimension = len(self.least)

    def positions(self, values: ArrayLike) -> Array:
        return np.arcsinh(np.asarray(values) / self._knee) / self._unit

    def values(self, positions: Array) -> Array:
        """A position on a bound gives that bound exactly."""
        inside = np.clip(self._knee * np.sinh(positions * self._unit), self.least, self.greatest)
        return np.where(positions <= self.lower, self.least, np.where(positions >= self.upper, self.greatest, inside))

    def is_unresolved(self, lower: Array, upper: Array) -> Array:
        """For each coordinate, whether these positions both lie too near 0 for the search."""
        return np.maximum(np.abs(lower), np.abs(upper)) * self._unit < _RESOLVED

    def log_volume(self, positions: Array) -> Array:
        """The logarithm of d(values)/d(positions), up to a constant."""
        return np.logaddexp(positions * self._unit, -positions * self._unit).sum(axis=-1)


def moved(positions: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """A step that reaches a bound lands on it exactly, whatever the rounding."""
    return np.where(steps <= lower - positions, lower, np.where(steps >= upper - positions, upper, positions + steps))


def neighbours(positions: Array, step: float, upper: Array) -> tuple[Array, Array]:
    """The points (runs, coordinates, coordinates) for one-sided differences, and the signed steps to them."""
    steps = np.where(positions + step <= upper, step, -step)
    return positions[:, None] + steps[:, :, None] * np.eye(positions.shape[1]), steps
