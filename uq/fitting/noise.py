"""How observations scatter around a model's values. Arrays of means and scales end in an axis of observations."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from uq.arrays import Array

_LEAST_MEAN = 1e-9  # that a residual is divided by
_LIFT = 0.01  # of the mean of a count of 0, before its logarithm is taken
_EXACT_COUNT = 1e15  # beside a mean this large, its noise is below a plot's or a table's digits
_LEAST_SIZE = 1e-3
_POISSON_SIZE = 1e4  # times the largest count: from here on, the variance is Poisson's to four digits


class Slopes(NamedTuple):
    """The loss's slopes by the linked mean and by the scale's logarithm, and positive stand-ins for its curvatures."""

    by_mean: Array
    mean_weight: Array
    by_scale: Array
    scale_weight: Array


class Noise(ABC):
    has_scale = True
    is_count = False

    @abstractmethod
    def linked(self, observed: Array, mean: Array) -> Array:
        """The form of the mean that `loss`, `slopes` and `best_scale` take. Not finite where the mean is impossible."""

    @abstractmethod
    def loss(self, observed: Array, linked: Array, scale: Array) -> Array:
        """−2 log of each observation's probability or density, with all its constants."""

    @abstractmethod
    def slopes(self, observed: Array, linked: Array, scale: Array) -> Slopes: ...

    @abstractmethod
    def best_scale(self, observed: Array, linked: Array, precision: float) -> Array:
        """The likeliest scale of each run. The means have the relative error `precision`."""

    @abstractmethod
    def residuals(self, observed: Array, mean: Array, scale: Array) -> Array:
        """In standard deviations of the noise."""

    @abstractmethod
    def around(self, mean: Array, scale: Array, deviates: Array, random: np.random.Generator) -> Array:
        """New observations. Continuous noise is made of the standard `deviates`, and counts are drawn."""


class NormalNoise(Noise):
    def linked(self, observed: Array, mean: Array) -> Array:
        return mean

    def loss(self, observed: Array, linked: Array, scale: Array) -> Array:
        return ((self.linked(observed, observed) - linked) / scale) ** 2 + 2 * np.log(scale) + math.log(2 * math.pi)

    def slopes(self, observed: Array, linked: Array, scale: Array) -> Slopes:
        deviation = (self.linked(observed, observed) - linked) / scale
        return Slopes(-2 * deviation / scale, 2 / scale**2, 2 - 2 * deviation**2, 2 + 2 * deviation**2)

    def best_scale(self, observed: Array, linked: Array, precision: float) -> Array:
        scale = np.sqrt(np.mean((self.linked(observed, observed) - linked) ** 2, axis=-1))
        return np.maximum(scale, self.least_scale(observed, precision))

    def least_scale(self, observed: Array, precision: float) -> float:
        """Without this floor, data that a model meets exactly would have an infinite likelihood."""
        return precision * float(np.abs(observed).max() or 1)

    def residuals(self, observed: Array, mean: Array, scale: Array) -> Array:
        return (self.linked(observed, observed) - self.linked(observed, mean)) / scale

    def around(self, mean: Array, scale: Array, deviates: Array, random: np.random.Generator) -> Array:
        return mean + scale * deviates


class LogNormalNoise(NormalNoise):
    """The model's value is the median."""

    def linked(self, observed: Array, mean: Array) -> Array:
        return np.log(mean)

    def loss(self, observed: Array, linked: Array, scale: Array) -> Array:
        return super().loss(observed, linked, scale) + 2 * np.log(observed)

    def least_scale(self, observed: Array, precision: float) -> float:
        return precision

    def around(self, mean: Array, scale: Array, deviates: Array, random: np.random.Generator) -> Array:
        return mean * np.exp(scale * deviates)


class PoissonNoise(Noise):
    """For a count of 0, a negative mean counts as 0. A cliff in the loss there would stop every search."""

    has_scale = False
    is_count = True

    def linked(self, observed: Array, mean: Array) -> Array:
        return np.log(np.where(observed == 0, np.maximum(mean, 0) + _LIFT, mean))

    def loss(self, observed: Array, linked: Array, scale: Array) -> Array:
        return 2 * (_unlinked(observed, linked) - observed * linked + special.gammaln(observed + 1))

    def slopes(self, observed: Array, linked: Array, scale: Array) -> Slopes:
        # The curvature is 2m. With m + y in its place, a mean far below its count takes a step of bounded length.
        lifted, nothing = np.exp(linked), np.zeros_like(linked)
        return Slopes(2 * (lifted - observed), lifted + observed, nothing, nothing)

    def best_scale(self, observed: Array, linked: Array, precision: float) -> Array:
        return np.ones(linked.shape[:-1])

    def residuals(self, observed: Array, mean: Array, scale: Array) -> Array:
        return (observed - mean) / np.sqrt(self.variance(np.maximum(mean, _LEAST_MEAN), scale))

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean

    def around(self, mean: Array, scale: Array, deviates: Array, random: np.random.Generator) -> Array:
        is_drawn = mean < _EXACT_COUNT
        return np.where(is_drawn, random.poisson(np.where(is_drawn, np.maximum(mean, 0), 0)), mean)


class NegativeBinomialNoise(PoissonNoise):
    """The scale is the size k in variance = m + m²/k."""

    has_scale = True

    def loss(self, observed: Array, linked: Array, scale: Array) -> Array:
        choices = -special.betaln(scale, observed + 1) - np.log(observed + scale)
        odds = _unlinked(observed, linked) / scale
        return -2 * (choices + observed * (linked - np.log(scale)) - (observed + scale) * np.log1p(odds))

    def slopes(self, observed: Array, linked: Array, scale: Array) -> Slopes:
        mean, as_poisson = _unlinked(observed, linked), super().slopes(observed, linked, scale)
        share = scale / (scale + mean)  # of the variance, the part that Poisson noise has
        by_size = -2 * scale * _size_score(observed, mean, scale)
        return Slopes(as_poisson.by_mean * share, as_poisson.mean_weight * share, by_size, (1 - share) ** 2)

    def best_scale(self, observed: Array, linked: Array, precision: float) -> Array:
        means = _unlinked(observed, np.atleast_2d(linked))
        ends = math.log(_LEAST_SIZE), math.log(self.greatest_scale(observed))

        def score(log_size: Array, run: Array) -> Array:
            return _size_score(observed, means[run.astype(int)], np.exp(log_size)[:, None]).sum(axis=1)

        found = elementwise.find_root(score, ends, args=(np.arange(len(means)),), tolerances={"xatol": 1e-5})
        # With no root between the ends, the likelihood rises all the way to one of them.
        log_size = np.where(found.success, found.x, np.where(found.f_bracket[1] > 0, ends[1], ends[0]))
        return np.exp(log_size).reshape(linked.shape[:-1])

    def greatest_scale(self, observed: Array) -> float:
        return _POISSON_SIZE * float(max(observed.max(), 1))

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean + mean**2 / scale

    def around(self, mean: Array, scale: Array, deviates: Array, random: np.random.Generator) -> Array:
        scale = np.where(scale > 0, scale, np.nan)
        return super().around(random.gamma(scale, np.maximum(mean, 0) / scale), scale, deviates, random)


def _unlinked(observed: Array, linked: Array) -> Array:
    return np.maximum(np.exp(linked) - np.where(observed == 0, _LIFT, 0), 0)


def _size_score(observed: Array, mean: Array, size: Array) -> Array:
    """d log p / dk."""
    digammas = special.digamma(observed + size) - special.digamma(size)
    return digammas - np.log1p(mean / size) + (mean - observed) / (size + mean)


NOISES: dict[str, Noise] = {
    "normal": NormalNoise(),
    "lognormal": LogNormalNoise(),
    "poisson": PoissonNoise(),
    "negative-binomial": NegativeBinomialNoise(),
}
