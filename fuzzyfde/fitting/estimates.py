"""The fitted values with their intervals, and what to make of them in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fuzzyfde.errors import in_a_row
from fuzzyfde.fitting.problem import Problem
from fuzzyfde.output.remarks import Remarks
from fuzzyfde.solver.failure import listed
from uq.arrays import Array
from uq.fitting.extremes import region_envelope
from uq.fitting.identifiability import combinations
from uq.fitting.profiles import TOLERANCE, Profiles

INTERVAL_LEVEL = 0.05
_ON_EDGE = 0.95  # of the threshold


@dataclass(frozen=True)
class Estimate:
    """One fitted value, from `Fit.estimates`.

    Attributes
    ----------
    best : float
        The value at the best fit.
    lower, upper : float
        The ends of its 95% profile-likelihood interval, which is the level r = 0.05.
    verdict : str
        "identified"; "at a bound", if the best value is on one; or "not identified", if the interval reaches one.

    Examples
    --------
    >>> import fuzzyfde as ff
    >>> gamma = ff.fit(ff.load("school-flu")).estimates["gamma"]
    >>> gamma.lower < gamma.best < gamma.upper, gamma.verdict
    (True, 'identified')
    """

    best: float
    lower: float
    upper: float
    verdict: str


def own_values(problem: Problem, points: Array) -> Array:
    """The named values at points (…, unknowns). In gamma = "1/fit(2, 9)", that is gamma and not the number fitted."""
    values = problem.values_at(dict(zip(problem.names, np.moveaxis(points, -1, 0), strict=True)))
    return np.stack([np.broadcast_to(values[name], points.shape[:-1]) for name in problem.names], axis=-1)


def ends_by_level(problem: Problem, found: Profiles, levels: Array, seed: int) -> tuple[Array, Array, bool]:
    """Of the named values, as arrays (levels, names). Also whether their search settled."""
    space = problem.likelihood.space
    lower, upper = space.values(found.lower), space.values(found.upper)
    is_formula = np.array([not problem.form.is_plain(name) for name in problem.names])
    is_settled = found.is_settled
    if is_formula.any():
        spread, _ = region_envelope(
            lambda x: own_values(problem, x)[:, is_formula],
            found.region,
            [],
            list(levels),
            tolerance=TOLERANCE,
            seed=seed,
        )
        lower[:, is_formula], upper[:, is_formula] = spread.lower, spread.upper
        is_settled &= spread.settled
    return lower, upper, is_settled


def verdicts(problem: Problem, found: Profiles, level: int, remarks: Remarks) -> list[str]:
    """For each value, by the ends at this index of the levels. The remarks explain those that are not identified."""
    space, best = problem.likelihood.space, found.region.best
    lower, upper = found.lower[level], found.upper[level]
    words, known = [], "The data and the priors" if problem.priors else "The data"
    for index, (name, unknown) in enumerate(problem.unknowns.items()):
        written = problem.bounded[name]
        sides = {unknown.lower: space.lower[index], unknown.upper: space.upper[index]}
        on = [bound for bound, position in sides.items() if best[index] == position]
        reached = [bound for bound, position in sides.items() if position in (lower[index], upper[index])]
        words.append("at a bound" if on else "not identified" if reached else "identified")
        if ends := [bound for bound in on or reached if bound not in (written.lower, written.upper)]:
            if on and len(reached) < 2 and (name, on[0]) not in problem.poles:
                remarks.warn(f"The best value of {name} is on an end of its prior. Widen that, if it can be.")
            else:
                remarks.note(f"The interval of {name} reaches {'both ends' if ends[1:] else 'an end'} of its prior.")
        elif len(reached) == 2:
            remarks.note(f"{known} allow {name} anywhere in {written}, so only those bounds limit it.")
        elif on and not _is_natural(problem, name, on[0]):
            remarks.warn(f"The best value of {name} is on the bound {on[0]:g} of {written}. Widen that, if it can be.")
        elif reached:
            remarks.note(f"{known} limit {name} on one side only: its 95% interval reaches the bound {reached[0]:g}.")
    is_natural = [
        [_is_natural(problem, name, end) for end in (x.lower, x.upper)] for name, x in problem.unknowns.items()
    ]
    groups = combinations(found.region, lower, upper, ~np.array(is_natural).T)
    _warn_of_cut_intervals(problem, found, level, {index for group in groups for index in group}, remarks)
    for group in groups:
        remarks.warn(
            f"The data fix only a combination of {in_a_row([problem.names[k] for k in group])}: each can move far "
            f"if the {'others move' if len(group) > 2 else 'other moves'} with it, and the bounds end their intervals. "
            "Fix one of them from other knowledge, give it a prior, or observe something more."
        )
    return words


def _is_natural(problem: Problem, name: str, bound: float) -> bool:
    """Whether a value is not expected to pass this bound, so that it is no fault to reach it."""
    return bound == 0 or (bound in (1, 2) and name in problem.form.inputs_of(list(problem.form.orders.values())))


def _warn_of_cut_intervals(problem: Problem, found: Profiles, level: int, combined: set[int], remarks: Remarks) -> None:
    """Of ends that the data do not set: those at failed runs, at another value's bound, or too near 0."""
    region, space, names = found.region, problem.likelihood.space, problem.names
    points = found.points[level]
    excess = problem.likelihood.loss(points.reshape(-1, len(names))).reshape(2, -1) - region.least_loss
    is_on_bound = (points == space.lower) | (points == space.upper)
    is_short = excess < _ON_EDGE * region.calibration.threshold(INTERVAL_LEVEL)
    for side, index in np.argwhere(is_short & ~np.diagonal(is_on_bound, axis1=1, axis2=2)):
        remarks.warn(
            f"The interval of {names[index]} ends at {space.values(points[side, index])[index]:.4g}, where runs start "
            "to fail or the likelihood jumps, and not where it has fallen far enough."
        )
    for other in sorted(set(range(len(names))) - combined):
        is_cut = is_on_bound[:, :, other] & (np.arange(len(names)) != other)
        bounds = set(space.values(points[is_cut])[:, other].tolist())
        if any(not _is_natural(problem, names[other], bound) for bound in bounds):
            cut = ", ".join(name for name, x in zip(names, is_cut.any(axis=0), strict=True) if x)
            remarks.note(f"The bounds of {names[other]} also limit {cut}, whose 95% range may grow with wider ones.")
    for index in np.flatnonzero(space.is_unresolved(found.lower[level], found.upper[level])):
        remarks.warn(
            f"{names[index]} is too small beside {problem.unknowns[names[index]]} for the search to follow it. "
            "Give bounds nearer to it, or a lower one above 0."
        )


def optima(problem: Problem, found: Profiles, remarks: Remarks) -> list[dict[str, Any]]:
    """Each optimum that lies within the levels, the best first."""
    region, space = found.region, problem.likelihood.space
    positions = np.array([piece[0] for piece in region.pieces])
    losses = np.r_[region.least_loss, problem.likelihood.loss(positions[1:])]
    rows = [
        {
            "r": float(region.calibration.level(loss - region.least_loss)),
            "log_likelihood": problem.likelihood.log_likelihood(position, float(loss)),
            "values": dict(zip(problem.names, values.tolist(), strict=True)),
        }
        for position, loss, values in zip(positions, losses, own_values(problem, space.values(positions)), strict=True)
    ]
    for row in rows[1:]:
        say = remarks.warn if row["r"] >= INTERVAL_LEVEL else remarks.note  # type: ignore[operator]
        say(
            f"Another optimum lies within the levels up to r = {row['r']:.2g}, at {listed(row['values'], 4)}. "  # type: ignore[arg-type]
            "The intervals and bands of those levels span both."
        )
    return rows
