"""The method of Levenberg (1944) and Marquardt (1963), from many starts at once. Damping follows Nielsen (1999)."""

from typing import NamedTuple

import numpy as np

from uq.arrays import Array
from uq.fitting.likelihood import Likelihood, Local
from uq.fitting.space import moved
from uq.fitting.steps import downhill, rise

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-6  # in the loss
_LAGGING = 1e-3  # of its distance behind the leader: a start that gains less than this in a step is let go
_LONGEST_STEP = 1.5
_FIRST_DAMPING = 1e-2  # of the largest curvature
_LEAST_DAMPING = 1e-7
_MOST_DAMPING = 1e30


class Descent(NamedTuple):
    positions: Array
    local: Local
    is_converged: Array


def descend(likelihood: Likelihood, starts: Array, held: Array | None = None, leader: float | None = None) -> Descent:
    """Coordinates that are `held` stay as they start. Given a `leader`'s loss, hopeless starts end early."""
    space, positions = likelihood.space, starts.copy()
    is_held = np.broadcast_to(False if held is None else held, positions.shape)
    lower, upper = np.where(is_held, positions, space.lower), np.where(is_held, positions, space.upper)
    local = likelihood.local(positions)
    damping = _FIRST_DAMPING * np.diagonal(local.curvature, axis1=1, axis2=2).max(axis=1, initial=0) + _LEAST_DAMPING
    growth = np.full(len(positions), 2.0)  # of the damping at the next failure; above 2, the last step failed
    rows = np.flatnonzero(np.isfinite(local.loss))

    def proposed(rows: Array) -> tuple[Array, Array]:
        _, gradient, curvature = local.at(rows)
        low, high = (np.clip(x[rows] - positions[rows], -_LONGEST_STEP, _LONGEST_STEP) for x in (lower, upper))
        steps = downhill(gradient, curvature, damping[rows], low, high)
        return steps, -rise(gradient, curvature, steps)

    for _ in range(_MOST_ITERATIONS):
        steps, promised = proposed(rows)
        behind = 0 if leader is None or not len(rows) else local.loss[rows] - min(leader, local.loss.min())
        tolerance = _TOLERANCE + _LAGGING * behind
        # A step may promise little only because it is damped more than it need be.
        is_timid = (promised <= tolerance) & (growth[rows] == 2)
        if is_timid.any():
            damping[rows[is_timid]] = _LEAST_DAMPING
            steps[is_timid], promised[is_timid] = proposed(rows[is_timid])
        rows, steps, promised = (x[promised > tolerance] for x in (rows, steps, promised))
        if not len(rows):
            break
        trials = moved(positions[rows], steps, lower[rows], upper[rows])
        found = likelihood.local(trials)
        with np.errstate(over="ignore"):
            share = np.clip((local.loss[rows] - found.loss) / promised, -1, 1)
        gained, failed = share > 0, rows[share <= 0]
        positions[rows[gained]] = trials[gained]
        local.put(rows[gained], found.at(gained))
        easing = np.maximum(1 - (2 * share[gained] - 1) ** 3, 0.1)
        damping[rows[gained]], growth[rows[gained]] = np.maximum(damping[rows[gained]] * easing, _LEAST_DAMPING), 2
        # With less damping than this, the next step would be the failed one again.
        shortening = promised[~gained] / ((steps[~gained] ** 2).sum(axis=1) + 1e-300)
        damping[failed] = np.minimum(np.maximum(damping[failed] * growth[failed], shortening), _MOST_DAMPING)
        growth[failed] *= 2
    is_converged = np.isfinite(local.loss)
    is_converged[rows] = False
    return Descent(positions, local, is_converged)
