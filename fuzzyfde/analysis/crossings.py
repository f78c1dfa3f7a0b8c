"""Finds where roots cross the imaginary axis as one delay grows and all else stays."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.characteristic import Linearisation
from uq.arrays import Array

_FREQUENCIES = 600
_MOST_FREQUENCIES = 50_000
_MOST_CROSSINGS = 2000
_ZOOMS = 10
_MOST_DIPS = 20


class Critical(NamedTuple):
    delay: float | None = None
    frequency: float | None = None
    crossing: str | None = None  # "pair", "real root", or "jumps" where any delay above 0 makes them grow
    searched_to: float = np.inf
    remark: str = ""


def _frequencies(linear: Linearisation, other_delays: Array) -> Array:
    top = linear.root_free_radius
    bottom = max(min(linear.slow_frequency, top) * 1e-5 ** (1 / linear.gamma.min()), 1e-300)
    # Other delays make the gain ripple, so each ripple gets points of its own.
    even = min(int(8 * top * other_delays.max(initial=0)) + _FREQUENCIES // 2, _MOST_FREQUENCIES)
    return np.union1d(np.geomspace(bottom, top, _FREQUENCIES // 2), np.linspace(0, top, even)[1:])


def by_frequency(linear: Linearisation, index: int) -> Critical:
    """A root iω needs an eigenvalue μ = e^(iωτ) of the loop through the delay, so find where |μ| = 1.

    The roots cross to the right where |μ| falls with ω, at every τ = (arg μ + 2πk) / ω.
    """
    used = np.flatnonzero(linear.B[index].any(axis=0))
    if not len(used):
        return Critical()
    positive = linear.with_delay(index, linear.delays[index] or 1.0)
    if positive.neutral_radius >= 1:
        return (
            Critical(0.0, crossing="jumps")
            if linear.with_delay(index, 0).verdict().stability == "stable"
            else Critical()
        )
    if positive.has_real_unstable_root:
        return Critical()
    opened = replace(linear, B=linear.B * (np.arange(len(linear.B)) != index)[:, None, None])

    def gains(omega: Array) -> Array:
        factor = linear.a * (1j * omega[:, None]) ** linear.gamma + linear.b
        loop = np.linalg.solve(opened.N(1j * omega), factor[:, :, None] * linear.B[index][:, used])[:, used]
        return loop[:, 0] if len(used) == 1 else np.linalg.eigvals(loop)

    # A lightly damped mode makes the gain peak within a narrow band around its own frequency.
    resonances = np.abs(np.linalg.eigvals(opened.b[:, None] * opened.J(np.zeros(1))[0])) ** (1 / linear.gamma.min())
    grid = _frequencies(positive, np.delete(linear.delays, index))
    resonances = resonances[(resonances > grid[0]) & (resonances < grid[-1])]
    events = _crossings(gains, np.union1d(grid, resonances * (1 + 1e-9)))
    if not events:
        return Critical()
    heapq.heapify(events)
    # Up to the first crossing the count is that at no delay, unless a root starts on the axis.
    start = linear.with_delay(index, 0).verdict()
    count = (linear.with_delay(index, events[0][0] / 2).verdict() if start.remark else start).unstable_roots
    if count is None:
        return Critical(searched_to=0.0)
    was_stable = count == 0
    for _ in range(_MOST_CROSSINGS):
        delay, frequency, change = events[0]
        count += change
        if (count <= 0) != was_stable:
            return Critical(delay, frequency, "pair")
        heapq.heapreplace(events, (delay + 2 * np.pi / frequency, frequency, change))
    return Critical()


def _crossings(gains: Callable[[Array], Array], grid: Array) -> list[tuple[float, float, int]]:
    """For each gain that passes 1 in size: the first delay, the frequency, and the change in unstable roots."""
    omega = grid[None]
    while True:
        found = gains(omega.ravel()).reshape(*omega.shape, -1)
        above = (np.abs(found) > 1).sum(axis=2)
        rows, columns = np.nonzero(np.diff(above))
        low, high = omega[rows, columns], omega[rows, columns + 1]
        if np.all(high - low <= 1e-11 * low):
            break
        # Small systems gain from fewer, wider rounds.
        omega = np.linspace(low, high, max(3, 40 // found.shape[2]), axis=1)
    events = []
    for mu, frequency, change in zip(found[rows, columns], low, -np.diff(above)[rows, columns], strict=True):
        for nearest in mu[np.argsort(np.abs(np.abs(mu) - 1))[: abs(change)]]:
            events.append(
                (float(np.angle(nearest) % (2 * np.pi) / frequency), float(frequency), 2 * int(np.sign(change)))
            )
    return events


def nearest_frequency(linear: Linearisation) -> float:
    """The frequency at which the characteristic function dips nearest to zero; 0 if it dips nowhere."""

    def depth(omega: Array) -> Array:
        scale = np.log(omega[..., None] ** linear.gamma + linear.slow_frequency**linear.gamma).sum(axis=-1)
        return np.linalg.slogdet(linear.N(1j * omega.ravel()))[1].reshape(omega.shape) - scale

    omega = _frequencies(linear, linear.delays)
    omega = omega[omega > 1e-3 * linear.slow_frequency]
    logs = depth(omega)
    dips = np.flatnonzero((logs[1:-1] < logs[:-2]) & (logs[1:-1] <= logs[2:])) + 1
    if not len(dips):
        return 0.0
    # Only a true root goes on deepening as each dip is looked at more closely.
    dips = dips[np.argsort(logs[dips])[:_MOST_DIPS]]
    low, high = omega[dips - 1], omega[dips + 1]
    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, 21, axis=1)
        logs = depth(grid)
        nearest = np.clip(logs.argmin(axis=1), 1, 19)
        low, high = (grid[np.arange(len(grid)), nearest + side] for side in (-1, 1))
    return float((low + high)[logs.min(axis=1).argmin()] / 2)
