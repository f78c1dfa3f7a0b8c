"""The best fit, from many starts, and the other optima that come close to it."""

from dataclasses import dataclass

import numpy as np

from uq.arrays import Array
from uq.fitting.descent import descend
from uq.fitting.likelihood import Likelihood
from uq.sampling import SobolPoints

SAME_LOSS = 2e-3  # 0.001 in the log-likelihood
_TIE = 1e-5  # a loss so little above the least is as good
_SCREENED = 16  # points for each start
_ENOUGH_HITS = 4
_MOST_GROWTH = 16  # of the number of starts, when that is automatic
_PASS_SHARES = np.linspace(0, 1, 9)[1:-1]
_BARRIER = 0.01  # in the loss
_SAME_PLACE = 0.02
MOST_OPTIMA = 12


@dataclass(frozen=True)
class Ends:
    """Where the starts ended. The first is the best."""

    positions: Array
    losses: Array
    is_converged: Array

    @property
    def hits(self) -> int:
        """The number of starts that reached the best value."""
        return int((self.losses <= self.losses[0] + SAME_LOSS).sum()) if np.isfinite(self.losses[0]) else 0

    def has_lone(self, threshold: float) -> bool:
        """Whether a loss so near the best was reached by one start alone."""
        losses = np.sort(self.losses[np.isfinite(self.losses)])
        gaps = np.diff(np.r_[-np.inf, losses, np.inf])
        return bool(((np.minimum(gaps[:-1], gaps[1:]) > _BARRIER) & (losses <= self.losses[0] + threshold)).any())


def search(likelihood: Likelihood, guesses: Array, starts: int | None, seed: int, threshold: float = 0.0) -> Ends:
    """Descend from the `guesses` (starts, unknowns), whose NaN entries are sought too, and from screened points.

    If `starts` is None, their number doubles until several of them agree on the best value, and no optimum within
    `threshold` of it has been met only once. Such a one suggests that more are unseen (Good, 1953).
    """
    dimension = likelihood.space.dimension
    if not dimension:
        return continued(likelihood, None, np.empty((1, 0)))
    count = starts or 1 << (4 * dimension).bit_length()
    sobol, ends = SobolPoints(2 * dimension, seed), None
    most = starts or _MOST_GROWTH * count
    while ends is None or (len(ends.losses) < most and (ends.hits < _ENOUGH_HITS or ends.has_lone(threshold))):
        points = _spread(likelihood, sobol.take(1 << (_SCREENED * count - 1).bit_length()))
        chosen = _promising(points, likelihood.loss(points), count)
        if ends is None and len(guesses):
            chosen = np.vstack([np.where(np.isnan(guesses), chosen[0], guesses), chosen])[: max(count, len(guesses))]
        ends = continued(likelihood, ends, chosen)
        count = len(ends.losses)
    return ends


def continued(likelihood: Likelihood, earlier: Ends | None, starts: Array) -> Ends:
    """The earlier ends, and those of more starts."""
    found = descend(likelihood, starts, leader=np.inf if earlier is None else earlier.losses[0])
    parts = [found.positions, found.local.loss, found.is_converged]
    if earlier is not None:
        before = earlier.positions, earlier.losses, earlier.is_converged
        parts = [np.concatenate(pair) for pair in zip(before, parts, strict=True)]
    positions, losses, _ = parts
    # On a level ridge, a point that happens to lie on a bound would suggest that the data push it there.
    on_bounds = ((positions == likelihood.space.lower) | (positions == likelihood.space.upper)).sum(axis=1)
    is_tied = losses <= losses.min() + _TIE
    order = np.lexsort((losses, np.where(is_tied, on_bounds, 0), ~is_tied))
    return Ends(*(part[order] for part in parts))


def _spread(likelihood: Likelihood, shares: Array) -> Array:
    """Mostly even in the logarithm. Some coordinates are even in the value, which suits a delay or a date."""
    space = likelihood.space
    along, kind = np.hsplit(shares, 2)
    plain = space.positions(space.least + along * (space.greatest - space.least))
    return np.where(kind < 1 / 3, plain, space.lower + along * (space.upper - space.lower))


def _promising(points: Array, losses: Array, count: int) -> Array:
    """Half are the best points. The others are spread down the ranks, since a plateau can fill the top."""
    ranked = points[np.argsort(losses, kind="stable")]
    best = (count + 1) // 2
    usable = max(int(np.isfinite(losses).sum()) // 2, count)
    return ranked[np.r_[:best, np.linspace(best, usable - 1, count - best).astype(int)]]


def separate_optima(likelihood: Likelihood, ends: Ends, threshold: float) -> list[Array]:
    """The ends within `threshold` of the best, in groups that no barrier divides. Each group has its best first."""
    remaining = np.flatnonzero(ends.losses <= ends.losses[0] + threshold)
    groups: list[Array] = []
    while len(remaining) and len(groups) < MOST_OPTIMA:
        is_apart = _has_barrier(likelihood, ends.positions[remaining], ends.losses[remaining])
        groups.append(ends.positions[remaining[~is_apart]])
        remaining = remaining[is_apart]
    return groups


def _has_barrier(likelihood: Likelihood, points: Array, losses: Array) -> Array:
    """For each point, whether every way to the first rises above it.

    Any way crosses the planes between them, so the least loss on each plane is a height that it must pass.
    """
    offsets = points - points[0]
    is_apart = np.zeros(len(points), dtype=bool)
    far = np.flatnonzero(np.abs(offsets).max(axis=1, initial=0) > _SAME_PLACE)
    if len(far):
        between = (points[0] + offsets[far, None] * _PASS_SHARES[:, None]).reshape(-1, points.shape[1])
        across = np.eye(points.shape[1], dtype=bool)[np.abs(offsets[far]).argmax(axis=1)]
        heights = descend(likelihood, between, np.repeat(across, len(_PASS_SHARES), axis=0)).local.loss
        is_apart[far] = heights.reshape(len(far), -1).max(axis=1) > losses[far] + _BARRIER
    return is_apart
