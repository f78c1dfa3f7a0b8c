"""Each fitted value's range over the levels, which is its profile-likelihood interval."""

from dataclasses import dataclass, replace

import numpy as np

from uq.arrays import Array
from uq.fitting.climbers import Ground
from uq.fitting.extremes import by_piece, merged
from uq.fitting.levels import Calibration
from uq.fitting.likelihood import Likelihood
from uq.fitting.optima import SAME_LOSS, Ends, continued, separate_optima
from uq.fitting.region import Region

TOLERANCE = 2e-4  # of an interval's width
_PROBES = 8  # fewer than a band takes: a value has no hills but those of the region's edge
_MOST_RESTARTS = 8
_RUNS = 50_000  # for each piece and value


@dataclass(frozen=True)
class Profiles:
    """`lower` and `upper` are positions (levels, unknowns)."""

    region: Region
    lower: Array
    upper: Array
    points: Array  # (levels, [upper, lower], unknowns, unknowns): the position that reaches each end
    is_settled: bool
    lowest: tuple[float, Array]  # the least loss that was met, and where


def profiles(region: Region, levels: Array, seed: int) -> Profiles:
    """The region in the result knows the points that reach the ends."""
    found = by_piece(_ground(region, levels), region.pieces, seed, _PROBES)
    whole = merged(found)
    pieces = [
        np.vstack([piece[:1], np.unique(x.points[np.isfinite(x.heights)], axis=0)])
        for piece, x in zip(region.pieces, found, strict=True)
    ]
    upper, lower = np.hsplit(whole.heights, 2)
    points = whole.points.reshape(len(levels), 2, *whole.points.shape[2:] * 2)
    is_settled = bool((whole.left <= whole.allowed).all())
    return Profiles(replace(region, pieces=pieces), -lower, upper, points, is_settled, whole.lowest)


def _ground(region: Region, levels: Array) -> Ground:
    likelihood, space = region.likelihood, region.likelihood.space
    budget = likelihood.evaluations + _RUNS * space.dimension * len(region.pieces)
    lower, upper = (np.tile(x, (len(levels), 1)) for x in (space.lower, space.upper))

    def allowed(widths: Array) -> Array:
        """An interval that spans decades must still end to within a share of the value there."""
        return TOLERANCE * np.minimum(widths, 1)

    thresholds = region.calibration.threshold(levels)
    return Ground(np.copy, region, thresholds, lower, upper, allowed, lambda: likelihood.evaluations >= budget)


def profiled(
    likelihood: Likelihood, calibration: Calibration, ends: Ends, levels: Array, seed: int
) -> tuple[Profiles, Ends, int]:
    """The profiles around the best of the `ends`, the ends then, and how often a better fit made them restart."""
    for restarts in range(_MOST_RESTARTS + 1):
        pieces = separate_optima(likelihood, ends, float(calibration.threshold(0)))
        found = profiles(Region(likelihood, calibration, float(ends.losses[0]), pieces), levels, seed)
        loss, position = found.lowest
        if loss > ends.losses[0] - SAME_LOSS / 2:
            return found, ends, restarts
        if restarts < _MOST_RESTARTS:
            ends = continued(likelihood, ends, position[None])
    return replace(found, is_settled=False), ends, restarts
