"""Follows an equilibrium as the inputs change, without stepping onto another."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fuzzyfde.analysis.steady import Steady, Totals
from fuzzyfde.model.form import Values
from fuzzyfde.solver.kernel.layout import Array

_ROUNDS = 150
_CORRECTIONS = 10
_SHORTEST = 1e-9  # of the way; a branch that needs shorter steps has folded or run off


@dataclass
class RestPoint:
    """On a continuum of this `dimension`, `point` is one member: `anchored` if the initial totals single it out."""

    point: Array
    dimension: int = 0
    anchored: bool = False
    formulas: dict[str, Any] = field(default_factory=dict)
    general: set[str] = field(default_factory=set)  # states whose formulas hold for any parameters


def infection_removed(steady: Steady, values: Values, runs: int) -> Array:
    """The initial state with no one infected. If the model conserves them, they join the largest compartments."""
    totals = with_initial_totals(steady, values, runs)
    start = np.where(steady.infected, 0.0, totals.start)
    weights = np.where(steady.infected, 0.0, np.sqrt(np.abs(start) / steady.scale + 1e-12))
    rows = totals.rows / (np.abs(totals.rows).max(axis=2, keepdims=True) + 1e-300)
    rows = np.where(np.abs(rows) < 1e-12, 0, rows)
    inverse = np.linalg.pinv(rows * weights[:, None], rcond=1e-10)
    return start - weights * np.einsum("rij,rj->ri", inverse, Totals(rows, totals.start).missed_by(start))


def without_infection(steady: Steady, values: Values, runs: int) -> Array:
    """On a disease-free continuum, the member with the totals of the initial state."""
    start = infection_removed(steady, values, runs)
    return steady.settle(values, start, Totals(steady.invariants(values, runs, with_infection=False), start))


def with_initial_totals(steady: Steady, values: Values, runs: int) -> Totals:
    return Totals(steady.invariants(values, runs), steady.initial_values(values, runs))


def follow(steady: Steady, rest: RestPoint, given: Values, runs: int) -> Array:
    """The equilibrium when these symbols take their arrays of values. NaN where its branch ends on the way."""
    form, points = steady.form, np.tile(rest.point, (runs, 1))
    if rest.anchored and steady.is_disease_free(rest.point):
        return without_infection(steady, form.values(given), runs)
    if not rest.anchored and steady.is_at_rest(form.values(given), points).all():
        return points

    def on_the_way(moving: Array, share: Array) -> tuple[Values, Totals | None]:
        values = form.values({name: _between(form.nominal[name], end[moving], share) for name, end in given.items()})
        return values, with_initial_totals(steady, values, len(moving)) if rest.anchored else None

    done, stride = np.zeros(runs), np.ones(runs)
    for _ in range(_ROUNDS):
        moving = np.flatnonzero((done < 1) & (stride > _SHORTEST))
        if not len(moving):
            break
        here, goal = points[moving], np.minimum(done[moving] + stride[moving], 1)
        # One Newton step for a ten-thousandth of the stride gives the tangent.
        values, totals = on_the_way(moving, done[moving] + 1e-4 * (goal - done[moving]))
        predicted = here - 1e4 * steady.newton_step(values, here, totals)
        values, totals = on_the_way(moving, goal)
        found = steady.settle(values, predicted, totals, _CORRECTIONS)
        kept = _as_predicted(here, predicted, found, rest.point)
        points[moving[kept]], done[moving[kept]] = found[kept], goal[kept]
        stride[moving] *= np.where(kept, 1.6, 0.4)
    return np.where((done == 1)[:, None], points, np.nan)


def _between(start: float, end: Array, share: Array) -> Array:
    """By equal ratios where the sign stays, since rates range over decades."""
    with np.errstate(all="ignore"):
        value = np.where(end * start > 0, start * (end / start) ** share, start + share * (end - start))
    return np.where(share == 1, end, value)


def _as_predicted(here: Array, predicted: Array, found: Array, nominal: Array) -> Array:
    move = np.abs(predicted - here)
    allowed = 0.25 * np.maximum(move, 0.2 * np.abs(here)) + (here == 0) * 0.01 * move.max(axis=1, keepdims=True)
    # Where two branches cross, one mostly has a state at zero. Landing on that is a change of branch.
    collapsed = (found == 0) & (here != 0) & (np.abs(predicted) > 1e-6 * np.abs(nominal))
    return np.all((np.abs(found - predicted) <= allowed + 1e-12 * np.abs(nominal).max()) & ~collapsed, axis=1)
