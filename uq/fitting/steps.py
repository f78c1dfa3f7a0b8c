"""Steps on a quadratic model of the loss, within bounds, for many positions at once."""

from collections.abc import Callable

import numpy as np

from uq.arrays import Array

_MULTIPLIERS = (-25.0, 20.0)  # the logarithms between which a multiplier is sought, for a slope of length 1
_BISECTIONS = 22

# From the rows, which coordinates are pinned, and their steps: all steps, and the way that each would like to go.
_FreeStep = Callable[[Array, Array, Array], tuple[Array, Array]]


def rise(gradient: Array, curvature: Array, steps: Array) -> Array:
    """What the model adds to the loss."""
    return ((gradient + _times(curvature, steps) / 2) * steps).sum(axis=1)


def downhill(gradient: Array, curvature: Array, damping: Array, lower: Array, upper: Array) -> Array:
    """The step d within the bounds that minimises rise(d) + damping |d|²/2."""

    def free_step(rows: Array, pinned: Array, fixed: Array) -> tuple[Array, Array]:
        g, h, nu = gradient[rows], curvature[rows], damping[rows, None]
        values, vectors = _free_axes(h, pinned)
        along = _along(vectors, np.where(pinned, 0, g + _times(h, fixed)))
        steps = np.where(pinned, fixed, -_times(vectors, along / (values + nu)))
        return steps, -(g + _times(h, steps) + nu * steps)

    is_held = ((lower == 0) & (gradient > 0)) | ((upper == 0) & (gradient < 0))
    return _within_bounds(free_step, lower, upper, is_held)


def constrained(
    slope: Array, caution: Array, gradient: Array, curvature: Array, slack: Array, lower: Array, upper: Array
) -> Array:
    """The step d within the bounds that maximises slope·d − caution |d|²/2, while rise(d) is at most `slack`.

    With no slope, that is the shortest step that meets the constraint.
    """

    def free_step(rows: Array, pinned: Array, fixed: Array) -> tuple[Array, Array]:
        c, g, h, nu = slope[rows], gradient[rows], curvature[rows], caution[rows, None]
        values, vectors = _free_axes(h, pinned)
        wanted, uphill = (_along(vectors, np.where(pinned, 0, x)) for x in (c, g + _times(h, fixed)))
        room = (slack[rows] - rise(g, h, fixed))[:, None]
        # The rise falls as its multiplier grows.
        low, width = np.full_like(nu, _MULTIPLIERS[0]), _MULTIPLIERS[1] - _MULTIPLIERS[0]
        for _ in range(_BISECTIONS):
            width /= 2
            multiplier = np.exp(low + width)
            along = (wanted - multiplier * uphill) / (nu + multiplier * values)
            low += width * (((uphill + values * along / 2) * along).sum(axis=1, keepdims=True) > room)
        multiplier = np.exp(low + width)
        steps = np.where(pinned, fixed, _times(vectors, (wanted - multiplier * uphill) / (nu + multiplier * values)))
        return steps, c - nu * steps - multiplier * (g + _times(h, steps))

    return _within_bounds(free_step, lower, upper, np.zeros(slope.shape, dtype=bool))


def _within_bounds(free_step: _FreeStep, lower: Array, upper: Array, pinned: Array) -> Array:
    """Pin the coordinate that meets a bound first, or else free one that pulls away from its bound, and step again."""
    steps, pinned = np.zeros_like(lower), pinned | (lower == upper)
    was_freed, rows = lower == upper, np.arange(len(steps))
    for _ in range(3 * steps.shape[1]):
        if not len(rows):
            break
        low, high, held = lower[rows], upper[rows], pinned[rows]
        wanted, pull = free_step(rows, held, np.where(held, steps[rows], 0))
        steps[rows] = allowed = np.clip(wanted, low, high)
        beyond = np.abs(wanted - allowed)
        lateness = np.where(beyond > 0, np.abs(allowed) / (np.abs(wanted) + 1e-300) - 1e-9 * np.tanh(beyond), np.inf)
        inward = np.where(held & ~was_freed[rows], np.where(allowed == low, pull, -pull), 0)
        pins = (beyond > 0).any(axis=1)
        frees = ~pins & (inward > 0).any(axis=1)
        pinned[rows[pins], lateness[pins].argmin(axis=1)] = True
        freed = rows[frees], inward[frees].argmax(axis=1)
        pinned[freed], was_freed[freed] = False, True
        rows = rows[pins | frees]
    return steps


def _free_axes(curvature: Array, pinned: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the curvature among the coordinates that are not pinned."""
    values, vectors = np.linalg.eigh(np.where(pinned[:, :, None] | pinned[:, None, :], 0, curvature))
    return np.maximum(values, 0), vectors


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _along(axes: Array, vectors: Array) -> Array:
    return (vectors[:, None, :] @ axes)[:, 0]
