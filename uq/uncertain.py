"""What every kind of uncertain value offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

from numpy.typing import ArrayLike

from uq.arrays import Array


class Level(Protocol):
    """What a value's r-level offers. It is an Interval, which is itself an uncertain value."""

    @property
    def lower(self) -> float: ...

    @property
    def upper(self) -> float: ...

    @property
    def width(self) -> float: ...

    def __contains__(self, x: float) -> bool: ...

    def __iter__(self) -> Iterator[float]: ...


class Uncertain(ABC):
    """A value with a nominal point, r-levels and a density."""

    @property
    @abstractmethod
    def nominal(self) -> float:
        """The middle of the core, or the median."""

    @abstractmethod
    def cut(self, r: float) -> Level:
        """The r-level, for r in [0, 1]."""

    @abstractmethod
    def quantile(self, probability: ArrayLike) -> Array:
        """The inverse of the distribution function."""

    @abstractmethod
    def affine(self, scale: float, shift: float) -> "Uncertain | None":
        """scale × self + shift, or None where that is no value of the same kind."""

    def standardised(self, probability: ArrayLike) -> Array:
        """The variable of order one in which polynomial chaos expands, at these probabilities."""
        lower, upper = self.quantile([0, 1])
        return (2 * self.quantile(probability) - lower - upper) / (upper - lower)


def check_level(r: float) -> None:
    if not 0 <= r <= 1:
        raise ValueError(f"an r-level lies between 0 and 1, and {r} does not")


def check_finite(kind: str, points: tuple[float, ...]) -> None:
    if not all(math.isfinite(point) for point in points):
        raise ValueError(f"{written(kind, points)} needs finite numbers")


def check_ascending(kind: str, points: tuple[float, ...]) -> None:
    check_finite(kind, points)
    if list(points) != sorted(points):
        raise ValueError(
            f"the points of {written(kind, points)} are out of order; "
            f"write them from least to greatest: {written(kind, tuple(sorted(points)))}"
        )
    if not math.isfinite(points[-1] - points[0]):
        raise ValueError(f"{written(kind, points)} is too wide for floating point; rescale it")


def written(kind: str, points: tuple[float, ...]) -> str:
    """The value as a model file states it, with every digit."""
    return f"{kind}({', '.join(repr(float(point)).removesuffix('.0') for point in points)})"
