"""What the data leave open: values that they fix only in combination, and values that they do not touch."""

from collections.abc import Callable
from functools import partial

import numpy as np

from uq.arrays import Array
from uq.fitting.descent import descend
from uq.fitting.optima import SAME_LOSS
from uq.fitting.region import Region

_LEVEL = 0.05
_LOOSE = 5  # a value that moves by so many times what the data would allow it alone is not held by them
_SLIGHT = 4  # thresholds: a value that must move by about two of its half widths has a part in a combination
_AS_GOOD = 0.25  # thresholds: by so much, a second way to make up for a move may be worse than the best
_CURVATURE_ERROR = 1e-5  # of the loss of a move alone; the curvature comes from differences
_LONGEST_ANSWER = 20  # times the move that it makes up for
_TRIED_SHARES = np.linspace(0, 1, 9)

# The loss, in thresholds, of one value's move when those of a mask may make up for it, and the others stay as they are.
_Cost = Callable[[Array], float]


def combinations(region: Region, lower: Array, upper: Array, is_arbitrary: Array) -> list[list[int]]:
    """The groups of unknowns of which the data fix only a combination, from the ends of their 95% intervals.

    One of a group reaches a bound, though the data would hold it tightly if the others were known. `is_arbitrary`
    says of the lower bounds and of the upper ones whether a value could pass them.
    """
    space, best = region.likelihood.space, region.best
    curvature = region.likelihood.local(best[None]).curvature[0]
    stiffness = np.sqrt(np.diag(curvature) / 8)  # 1 / the half width at about 95%
    ends = np.array([lower, upper])
    is_reached = ends == np.array([space.lower, space.upper])
    is_far = is_reached & (np.abs(ends - best) * stiffness > _LOOSE)
    # A valley that a bound cuts short, or that falls towards one, shows only in the curvature.
    is_cut = (is_reached & is_arbitrary).any(axis=0) & (stiffness > 1)
    tests = [(k, partial(_by_descents, region, best, k, ends[side, k])) for side, k in np.argwhere(is_far).tolist()]
    tests += [(k, partial(_by_curvature, region, k, curvature)) for k in np.flatnonzero(is_cut).tolist()]
    is_open = is_reached & (is_arbitrary | is_reached.all(axis=0)) & ~is_far
    tests += [(k, partial(_from_elsewhere, region, k, ends[side, k])) for side, k in np.argwhere(is_open).tolist()]
    groups: list[set[int]] = []
    for index, test in tests:
        if not any(index in group for group in groups) and (partners := _partners(test(), index, space.dimension)):
            group = partners.union([index], *(other for other in groups if other & partners))
            groups = [other for other in groups if not other & group] + [group]
    return sorted(map(sorted, groups))


def _partners(cost: _Cost, index: int, dimension: int) -> set[int]:
    """The members of least sets that can make up for this value. In a·b·c, both {b} and {c} can for a."""
    found: set[int] = set()
    choices, most = [np.arange(dimension) != index], np.inf
    while choices:
        allowed = choices.pop()
        if (least := cost(allowed)) > min(most, _SLIGHT):
            continue
        needed, most = allowed.copy(), min(most, least + _AS_GOOD)
        # Those that are missed least go first, so that a rough substitute does not oust the true partner.
        without = {k: cost(allowed & (np.arange(dimension) != k)) for k in np.flatnonzero(allowed).tolist()}
        for other in sorted((k for k in without if without[k] <= _SLIGHT), key=without.__getitem__):
            needed[other] = False
            needed[other] = cost(needed) > _SLIGHT
        new = set(np.flatnonzero(needed).tolist()) - found
        found |= new
        choices += [allowed & (np.arange(dimension) != other) for other in new]
    return found


def _from_elsewhere(region: Region, index: int, end: float) -> _Cost:
    """For the move to this end from the known point where that costs most.

    A value can have no effect at the best fit, as a in a·b at b = 0, or in b − a on a bound close to 0.
    """
    likelihood, calibration, known = region.likelihood, region.calibration, region.pieces[0]
    is_within = likelihood.loss(known) - region.least_loss <= calibration.threshold(_LEVEL)
    bases = known[is_within & (np.abs(known[:, index] - end) > 1)]
    costs = likelihood.loss(np.where(np.arange(known.shape[1]) == index, end, bases)) - region.least_loss
    # Across a whole interval, so two half widths.
    if costs.max(initial=0) <= calibration.threshold(_LEVEL, 2 * _LOOSE):
        return lambda _: np.inf
    return _by_descents(region, bases[costs.argmax()], index, end)


def _by_descents(region: Region, base: Array, index: int, end: float) -> _Cost:
    """For the move from the `base` to this end of the value's interval."""
    known, threshold = region.pieces[0], region.calibration.threshold(_LEVEL)
    starts = np.array([base, known[np.abs(known[:, index] - end).argmin()]])
    goal = np.where(np.arange(len(base)) == index, end, base)

    def cost(free: Array) -> float:
        loss = descend(region.likelihood, np.where(free, starts, goal), ~free).local.loss.min()
        return float((loss - region.least_loss) / threshold)

    return cost


def _by_curvature(region: Region, index: int, curvature: Array) -> _Cost:
    """For a long move in the quadratic model of the loss, which knows no bounds."""
    alone, threshold = curvature[index, index] / 2, float(region.calibration.threshold(_LEVEL))
    damping = 2 * threshold / _LONGEST_ANSWER**2

    def loss(free: Array) -> float:
        coupling, own = curvature[free, index], curvature[np.ix_(free, free)]
        answer = np.linalg.solve(own + np.diag(damping + 1e-12 * np.diag(own)), coupling)
        return (alone - coupling @ answer / 2 - _CURVATURE_ERROR * alone) * max(1, 4 * _LOOSE**2 / alone)

    is_loose = loss(np.arange(len(curvature)) != index) <= threshold
    return lambda free: loss(free) / threshold if is_loose else np.inf


def untouched(region: Region) -> dict[int, Array]:
    """By unknown that the data do not touch, positions that fit alike and differ in it alone.

    It can then take any value within the 95% level, or a stretch of values with no change in the loss at all.
    """
    space, found = region.likelihood.space, {}
    known = np.vstack(region.pieces)
    tried = space.positions(space.least + _TRIED_SHARES[:, None] * (space.greatest - space.least))
    for index in np.flatnonzero(((known <= space.lower) | (known >= space.upper)).any(axis=0)).tolist():
        positions = np.where(np.arange(space.dimension) == index, tried, region.best)
        excess = region.likelihood.loss(positions) - region.least_loss
        is_alike = excess <= region.calibration.threshold(_LEVEL)
        is_alike = is_alike if is_alike.all() else np.abs(excess) <= SAME_LOSS
        if (is_alike[1:] & is_alike[:-1]).any():
            found[index] = positions[is_alike]
    return found
