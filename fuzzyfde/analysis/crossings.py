"""Finds where roots cross the imaginary axis as one delay grows and all else stays."""

import heapq
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.characteristic import Linearisation
from fuzzyfde.analysis.loop_gain import Loop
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
    if not linear.B[index].any():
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
    loop = Loop(linear, index)
    brackets = loop.brackets(_frequencies(positive, np.delete(linear.delays, index)))
    if not len(brackets.rank):
        return Critical()
    # Up to the first crossing the count is that at no delay, unless a root starts on the axis.
    start = linear.with_delay(index, 0).verdict()
    if start.unstable_roots and not start.remark and brackets.falls.all():
        return Critical()  # roots only join those that are unstable already
    events = loop.crossings(brackets)
    heapq.heapify(events)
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


def nearest_frequency(linear: Linearisation) -> float:
    """The frequency at which the characteristic function dips nearest to zero; 0 if it dips nowhere."""

    def depth(omega: Array) -> Array:
        scale = np.log(omega[..., None] ** linear.gamma + linear.slow_frequency**linear.gamma).sum(axis=-1)
        logs = [np.linalg.slogdet(linear.N(1j * omega.ravel()[block]))[1] for block in linear.in_blocks(omega.size)]
        return np.concatenate(logs).reshape(omega.shape) - scale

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
