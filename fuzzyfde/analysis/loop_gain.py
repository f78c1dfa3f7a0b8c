"""The gains of the loop through one delay, and the frequencies at which one of them passes 1 in size."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.characteristic import Linearisation
from uq.arrays import Array

_FEW_GAINS = 8  # up to here, every frequency of the grid is tried
_STRIDE = 8
_WARY = 2  # a gain must stay this many times further from 1 than it moves, or the grid is filled in there
_PRECISION = 1e-11  # of a frequency
_SECANT_ROUNDS = 12  # bisection takes over after these


class Brackets(NamedTuple):
    """Arrays with an entry for each crossing."""

    omega: Array  # (crossings, 2), the frequencies on either side
    logs: Array  # (crossings, 2), log |μ| there
    rank: Array  # of the gain μ that crosses, from the largest down

    @property
    def falls(self) -> Array:
        return self.logs[:, 0] > 0


class Loop:
    def __init__(self, linear: Linearisation, index: int) -> None:
        self._used = np.flatnonzero(linear.B[index].any(axis=0))
        self._delayed = linear.B[index][:, self._used]
        self._opened = replace(linear, B=linear.B * (np.arange(len(linear.B)) != index)[:, None, None])

    def _matrices(self, omega: Array) -> Array:
        opened, found = self._opened, []
        for block in opened.in_blocks(len(omega)):
            s = 1j * omega[block]
            factor = opened.a * opened.z(s) + opened.b if opened.a.any() else opened.b
            found.append(np.linalg.solve(opened.N(s), factor[..., None] * self._delayed)[:, self._used])
        return np.concatenate(found)

    def brackets(self, grid: Array) -> Brackets:
        opened = self._opened
        # A lightly damped mode makes the gain peak within a narrow band around its own frequency.
        modes = np.linalg.eigvals(opened.b[:, None] * (opened.A + opened.B.sum(axis=0)))
        resonances = np.abs(modes) ** (1 / opened.gamma.min()) * (1 + 1e-9)
        is_inside = (resonances > grid[0]) & (resonances < grid[-1])
        grid = np.union1d(grid, resonances[is_inside])
        if len(self._used) <= _FEW_GAINS:
            logs = _log_sizes(_gains(self._matrices(grid)))
        else:
            grid, logs = self._where_near_one(grid, resonances[is_inside & (modes.imag != 0)])
        cell, rank = np.nonzero(np.diff(logs > 0, axis=0))
        sides = cell[:, None] + np.arange(2)
        return Brackets(grid[sides], logs[sides, rank[:, None]], rank)

    def _where_near_one(self, grid: Array, resonances: Array) -> tuple[Array, Array]:
        """Eigenvalues are dear, so a part of the grid is filled in only where a gain might reach 1."""
        new = np.union1d(np.r_[0 : len(grid) : _STRIDE, len(grid) - 1], np.searchsorted(grid, resonances))
        matrices, logs = dict[int, Array](), np.empty((len(grid), len(self._used)))
        while len(new):
            found = self._matrices(grid[new])
            matrices.update(zip(new.tolist(), found, strict=True))
            logs[new] = _log_sizes(_gains(found))
            known = np.array(sorted(matrices))
            middles = []
            for low, high in pairwise(known):
                if high - low > 1 and _may_reach_one(matrices[low], matrices[high], logs[[low, high]]):
                    middles.append((low + high) // 2)
            new = np.array(middles, dtype=int)
        return grid[known], logs[known]

    def crossings(self, brackets: Brackets) -> list[tuple[float, float, int]]:
        """For each: the first delay, the frequency, and the change in unstable roots.

        By the secant method with a bracket (Anderson and Björck), since the gain of each rank is continuous in ω.
        """
        (kept, last), (kept_log, last_log) = brackets.omega.T.copy(), brackets.logs.T.copy()
        moving, found = np.arange(len(last)), np.empty((len(last), len(self._used)), dtype=complex)
        rounds = 0
        while len(moving):
            a, b, at_a, at_b = kept[moving], last[moving], kept_log[moving], last_log[moving]
            omega = b - (b - a) * (at_b / (at_b - at_a) if (rounds := rounds + 1) <= _SECANT_ROUNDS else 0.5)
            found[moving] = _gains(self._matrices(omega))
            logs = _log_sizes(found[moving, brackets.rank[moving]])
            is_past = (logs > 0) != (at_b > 0)
            with np.errstate(all="ignore"):
                shrink = 1 - logs / at_b
            kept[moving] = np.where(is_past, b, a)
            kept_log[moving] = np.where(is_past, at_b, at_a * np.where(shrink > 0, shrink, 0.5))
            last[moving], last_log[moving] = omega, logs
            moving = moving[(np.abs(logs) > 1e-14) & (np.abs(omega - kept[moving]) > _PRECISION * omega)]
        delays = np.angle(_own_gains(found, brackets, last)) % (2 * np.pi) / last
        return list(zip(delays.tolist(), last.tolist(), np.where(brackets.falls, 2, -2).tolist(), strict=True))


def _own_gains(gains: Array, brackets: Brackets, omega: Array) -> Array:
    """Gains of equal size cross together, in any order. They are all read from one frequency, so each counts once."""
    first = (np.abs(omega[:, None] - omega) <= 100 * _PRECISION * omega).argmax(axis=1)
    return gains[first, brackets.rank]


def _gains(matrices: Array) -> Array:
    """From the largest down."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    gains = np.linalg.eigvals(matrices)
    return np.take_along_axis(gains, np.argsort(-np.abs(gains), axis=1), axis=1)


def _log_sizes(gains: Array) -> Array:
    return np.log(np.abs(gains) + 1e-300)


def _may_reach_one(first: Array, second: Array, logs: Array) -> bool:
    """The matrices' own change counts too, since a gain can be equally large on both sides of a peak."""
    turn = np.linalg.norm(second - first) / (min(np.linalg.norm(first), np.linalg.norm(second)) + 1e-300)
    # Gains of 0 are rounding errors, whose logarithms jump about.
    logs = np.maximum(logs, -20)
    return bool((np.abs(logs).min(axis=0) <= _WARY * np.maximum(np.abs(logs[1] - logs[0]), turn)).any())
