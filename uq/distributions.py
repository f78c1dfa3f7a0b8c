"""Probability distributions. Their r-level is the central interval of probability 1 − r."""

import math
from dataclasses import astuple, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from uq.arrays import Array
from uq.fuzzy import Fuzzy, Interval
from uq.uncertain import Uncertain, check_ascending, check_finite, check_level, written

LEVEL_ZERO_TAIL = 0.001


class Distribution(Uncertain):
    """A value with a probability density."""

    @property
    def nominal(self) -> float:
        return float(self.quantile(0.5))

    def cut(self, r: float) -> Interval:
        check_level(r)
        tail = max(r / 2, LEVEL_ZERO_TAIL)
        return Interval(float(self.quantile(tail)), float(self.quantile(1 - tail)))

    def __repr__(self) -> str:
        return written(type(self).__name__.lower(), astuple(self))  # type: ignore[call-overload]


@dataclass(frozen=True, repr=False)
class Uniform(Distribution):
    """The uniform distribution from `lower` to `upper`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        check_ascending("uniform", astuple(self))

    def quantile(self, probability: ArrayLike) -> Array:
        return self.lower + (self.upper - self.lower) * np.asarray(probability)

    def affine(self, scale: float, shift: float) -> "Uniform":
        return Uniform(*sorted(scale * point + shift for point in astuple(self)))


@dataclass(frozen=True, repr=False)
class Triangular(Distribution):
    """The triangular distribution from `lower` to `upper`, densest at `mode`."""

    lower: float
    mode: float
    upper: float

    def __post_init__(self) -> None:
        check_ascending("triangular", astuple(self))

    def quantile(self, probability: ArrayLike) -> Array:
        return Fuzzy(self.lower, self.mode, self.upper).quantile(probability)

    def affine(self, scale: float, shift: float) -> "Triangular":
        return Triangular(*sorted(scale * point + shift for point in astuple(self)))


@dataclass(frozen=True, repr=False)
class Normal(Distribution):
    """The normal distribution with this mean and standard deviation."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _check_spread(self, "normal")

    def quantile(self, probability: ArrayLike) -> Array:
        return self.mean + self.sd * self.standardised(probability)

    def standardised(self, probability: ArrayLike) -> Array:
        return _normal_quantile(probability)

    def affine(self, scale: float, shift: float) -> "Normal":
        return Normal(scale * self.mean + shift, abs(scale) * self.sd)


@dataclass(frozen=True, repr=False)
class LogNormal(Distribution):
    """The distribution whose logarithm is normal, with mean `mu` and standard deviation `sigma`."""

    mu: float
    sigma: float

    def __post_init__(self) -> None:
        _check_spread(self, "lognormal")
        if self.mu + 7 * self.sigma > 700:
            raise ValueError(f"{self} overflows; mu and sigma are those of the logarithm")

    def quantile(self, probability: ArrayLike) -> Array:
        return np.exp(self.mu + self.sigma * self.standardised(probability))

    def standardised(self, probability: ArrayLike) -> Array:
        return _normal_quantile(probability)

    def affine(self, scale: float, shift: float) -> "LogNormal | None":
        return LogNormal(self.mu + math.log(scale), self.sigma) if scale > 0 and shift == 0 else None


def _check_spread(value: Normal | LogNormal, kind: str) -> None:
    centre, spread = astuple(value)
    check_finite(kind, (centre, spread))
    if spread < 0:
        raise ValueError(f"{value} has a negative standard deviation; write {written(kind, (centre, -spread))}")
    if abs(centre) + 7 * spread > 1e300:
        raise ValueError(f"{value} is too wide for floating point; rescale it")


def _normal_quantile(probability: Any) -> Array:
    # Loading a model asks for single quantiles only, and is spared the import of scipy.
    if np.ndim(probability) == 0 and 0 < probability < 1:
        return np.asarray(NormalDist().inv_cdf(float(probability)))
    from scipy.special import ndtri

    return ndtri(probability)
