"""The region of each r-level of a fit, and points on its edge and inside it."""

from dataclasses import dataclass

import numpy as np

from uq.arrays import Array
from uq.fitting.levels import Calibration
from uq.fitting.likelihood import Likelihood, Local
from uq.fitting.space import moved
from uq.fitting.steps import constrained

MARGIN = 2e-4  # of a threshold: steps aim this far inside, so that they do not end just outside
LONGEST_STEP = 1.0
_OVERSHOOT = 0.03  # of the way back to the edge
_RETURNS = 5
_FILLING_ROUNDS = 8


@dataclass(frozen=True)
class Region:
    likelihood: Likelihood
    calibration: Calibration
    least_loss: float
    pieces: list[Array]  # for each optimum, positions that are known to lie around it; the optimum is the first

    @property
    def best(self) -> Array:
        return self.pieces[0][0]

    def room(self, positions: Array) -> tuple[Array, Array]:
        """The bounds on a step from each position."""
        space = self.likelihood.space
        return np.maximum(space.lower - positions, -LONGEST_STEP), np.minimum(space.upper - positions, LONGEST_STEP)

    def step(self, positions: Array, local: Local, thresholds: Array, slopes: Array, caution: Array) -> Array:
        """The steps that gain most along the `slopes`, and stay in the region by the quadratic model of the loss."""
        excess = local.loss - self.least_loss
        aims = thresholds - np.maximum(MARGIN * thresholds, _OVERSHOOT * np.minimum(excess - thresholds, thresholds))
        return constrained(slopes, caution, local.gradient, local.curvature, aims - excess, *self.room(positions))

    def landed(self, positions: Array, thresholds: Array) -> tuple[Array, Local]:
        """The positions, with those outside their level brought back by the shortest way. Some may stay outside."""
        space, positions = self.likelihood.space, positions.copy()
        local = self.likelihood.local(positions)
        for _ in range(_RETURNS):
            rows = np.flatnonzero(
                (local.loss - self.least_loss > thresholds) & np.isfinite(local.loss) & (thresholds > 0)
            )
            if not len(rows):
                break
            here = positions[rows]
            steps = self.step(here, local.at(rows), thresholds[rows], np.zeros_like(here), np.ones(len(rows)))
            positions[rows] = moved(here, steps, space.lower, space.upper)
            local.put(rows, self.likelihood.local(positions[rows]))
        return positions, local

    def filled(self, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """About this many positions all over level 0, and by how much the loss of each exceeds the least."""
        space, threshold = self.likelihood.space, self.calibration.threshold(0)
        found, excesses = [], []
        for piece in self.pieces:
            points, excess = piece, self.likelihood.loss(piece) - self.least_loss
            for _ in range(_FILLING_ROUNDS):
                # Differences between points of a region follow its shape (Storn and Price, 1997).
                first, second, third = points[random.integers(len(points), size=(3, count // 5 // len(self.pieces)))]
                shares = random.random((2, len(first), 1)) ** 2
                trials = first + shares[0] * (second - first) + shares[1] * (second - third)
                trials = trials[((trials > space.lower) & (trials < space.upper)).all(axis=1)]
                new = self.likelihood.loss(trials) - self.least_loss
                points, excess = np.vstack([points, trials[new <= threshold]]), np.r_[excess, new[new <= threshold]]
            found.append(points)
            excesses.append(excess)
        return np.vstack(found), np.concatenate(excesses)
