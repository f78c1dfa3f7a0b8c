"""The loss, −2 log L, of a batch function's predictions, with its slopes. Priors add −2 log of their densities."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from uq.arrays import Array
from uq.fitting.noise import Noise
from uq.fitting.priors import PriorLoss, PriorTerm
from uq.fitting.space import Space, neighbours
from uq.sampling import BatchFunction

_STEP = 1e-5  # of differences: far above the predictions' error, and far below any curvature
_BLOCK_VALUES = 5_000_000


class Column(NamedTuple):
    observed: Array
    noise: Noise
    has_given_scale: bool  # if not, each run takes the scale that suits it best


class Local(NamedTuple):
    """The loss near each of several positions, as loss + gradient·d + d·curvature·d/2."""

    loss: Array
    gradient: Array
    curvature: Array  # in the manner of Gauss and Newton, so never negative

    def at(self, rows: Array) -> "Local":
        return Local(*(part[rows] for part in self))

    def put(self, rows: Array, other: "Local") -> None:
        for part, new in zip(self, other, strict=True):
            part[rows] = new


class Likelihood:
    """`predict` maps values (runs, unknowns) to the array (runs, 2, observations) of means and scales.

    The observations are those of the columns, end to end. A run that failed is NaN, and its loss is infinite.
    """

    def __init__(
        self,
        predict: BatchFunction,
        columns: Sequence[Column],
        space: Space,
        precision: float,
        priors: Sequence[PriorTerm] = (),
    ) -> None:
        self.predict, self.columns, self.space, self.precision = predict, columns, space, precision
        self.priors = PriorLoss(priors, space)
        ends = [0, *itertools.accumulate(len(column.observed) for column in columns)]
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.observations = ends[-1]
        self.evaluations = 0

    def loss(self, positions: Array) -> Array:
        with np.errstate(all="ignore"):
            loss = np.concatenate([self._loss(self._predicted(block)) for block in self._blocks(positions, 1)])
            loss += self.priors.loss(positions)
        return np.where(np.isfinite(loss), loss, np.inf)

    def log_likelihood(self, position: Array, loss: float) -> float:
        """Of the data alone, from the loss at this position."""
        return -(loss - float(self.priors.loss(position[None])[0])) / 2 if np.isfinite(loss) else -np.inf

    def local(self, positions: Array) -> Local:
        with np.errstate(all="ignore"):
            blocks = [self._local(block) for block in self._blocks(positions, self.space.dimension + 1)]
        return Local(*map(np.concatenate, zip(*blocks, strict=True)))

    def means_and_scales(self, position: Array) -> list[tuple[Array, Array]]:
        """For each column, at one position."""
        with np.errstate(all="ignore"):
            predicted = self._predicted(position[None])
            return [(predicted[0, 0, part], scale[0]) for _, part, _, scale in self._by_column(predicted)]

    def _blocks(self, positions: Array, runs_each: int) -> list[Array]:
        return np.array_split(positions, 1 + len(positions) * runs_each * self.observations // _BLOCK_VALUES)

    def _predicted(self, positions: Array) -> Array:
        if not len(positions):
            return np.empty((0, 2, self.observations))
        self.evaluations += len(positions)
        return self.predict(self.space.values(positions))

    def _by_column(self, predicted: Array) -> Iterator[tuple[Column, slice, Array, Array]]:
        for column, part in zip(self.columns, self.parts, strict=True):
            linked, scale = column.noise.linked(column.observed, predicted[:, 0, part]), predicted[:, 1, part]
            if not column.has_given_scale:
                scale = column.noise.best_scale(column.observed, linked, self.precision)[:, None] + np.zeros_like(scale)
            yield column, part, linked, np.where(scale > 0, scale, np.nan)

    def _loss(self, predicted: Array) -> Array:
        terms = (x.noise.loss(x.observed, linked, scale) for x, _, linked, scale in self._by_column(predicted))
        return np.sum([term.sum(axis=1) for term in terms], axis=0)

    def _local(self, positions: Array) -> Local:
        runs, dimension = positions.shape
        near, steps = neighbours(positions, _STEP, self.space.upper)
        predicted = self._predicted(np.vstack([positions, near.reshape(runs * dimension, dimension)]))
        beside = predicted[runs:].reshape(runs, dimension, 2, self.observations)
        loss, gradient, curvature = self.priors.loss(positions), *self.priors.slopes(positions)
        for (observed, noise, has_given_scale), part, linked, scale in self._by_column(predicted[:runs]):
            loss += noise.loss(observed, linked, scale).sum(axis=1)
            slopes = noise.slopes(observed, linked, scale)
            paths = [(noise.linked(observed, beside[:, :, 0, part]) - linked[:, None], *slopes[:2])]
            # The loss is level in a best scale, so only a given one adds to the gradient.
            if has_given_scale:
                paths.append((np.log(beside[:, :, 1, part] / scale[:, None]), *slopes[2:]))
            for changes, slope, weight in paths:
                jacobian = np.where(np.isfinite(changes), changes, 0) / steps[:, :, None]
                gradient += (jacobian * slope[:, None]).sum(axis=2)
                curvature += (jacobian * weight[:, None]) @ jacobian.swapaxes(1, 2)
        is_lost = ~np.isfinite(loss + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
        loss[is_lost], gradient[is_lost], curvature[is_lost] = np.inf, 0, 0
        return Local(loss, gradient, curvature)
