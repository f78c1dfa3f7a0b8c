"""The mean of a history over a distribution of delays, by adaptive quadrature for many runs at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from fuzzyfde.model import expression as ex
from fuzzyfde.model.breakpoints import switch_times
from fuzzyfde.model.expression import TIME_NOW, Expr
from uq.arrays import Array

_PANELS = 48
_NODES = 11
_INSET = 1e-13  # of a panel: its end nodes stay on its own side of a jump
_TOLERANCE = 1e-14  # for one panel, of the whole integral of the absolute value
_HALVINGS = 48
_MOST_PANELS = 4000  # that one run has open at a time
_RUNS_TOGETHER = 256
_TAIL = (2, 4, 8)  # times the bulk of a gamma density, for a history that grows towards the past
_CONVERGED = 1e-10  # the share of the last of those

Integrand = Callable[[Array, Array], Array]  # (the run of each panel, the points (panels, nodes))


def past_mean(history: Expr, stages: int, first: Expr, second: Expr) -> Expr:
    """The mean of history(t − delay), as an expression in t.

    With no `stages`, the delay is uniform from `first` to `second`. Otherwise it is a sum of that many exponential
    delays, each with the mean `first`.
    """
    if not history.varies:
        return history
    return ex.node("computed", [TIME_NOW, first, second, *ex.find([history], "symbol")], _PastMean(history, stages))


@dataclass(frozen=True)
class _PastMean:
    history: Expr
    stages: int

    def __str__(self) -> str:
        return "the history's mean"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (*ex.to_tape([self.history]), self.stages)

    def __call__(self, *arguments: Any) -> Array:
        arrays = np.broadcast_arrays(*arguments)
        columns = np.array([x.ravel() for x in arrays], dtype=float)
        blocks = range(0, columns.shape[1], _RUNS_TOGETHER)
        means = [self._of_runs(columns[:, first : first + _RUNS_TOGETHER]) for first in blocks]
        return np.concatenate([np.empty(0), *means]).reshape(arrays[0].shape)

    def _of_runs(self, columns: Array) -> Array:
        """The delay is shortest + unit × x, and the integral is over x."""
        now, first, second, *values = columns
        symbols = {x.value: value for x, value in zip(ex.find([self.history], "symbol"), values, strict=True)}
        stages = self.stages
        shortest, unit = (0 * first, first) if stages else (first, second - first)
        bulk = stages + 10 * math.sqrt(stages) + 40 if stages else 1.0

        def integrand(runs: Array, x: Array) -> Array:
            times = np.minimum((now - shortest)[runs, None] - unit[runs, None] * x, 0)
            own = {name: value[runs, None] for name, value in symbols.items()}
            (found,) = ex.evaluate([self.history], own, {TIME_NOW: times})
            if not stages:
                return np.broadcast_to(found, x.shape)
            density = np.exp((stages - 1) * np.log(x) - x - math.lgamma(stages))
            # So far out, it does not matter that a history has left its domain.
            return np.where((density == 0) | (np.isnan(found) & (x > bulk)), 0, found * density)

        edges = [np.full(len(now), x) for x in np.linspace(0, bulk, _PANELS + 1)]
        edges += [np.full(len(now), x * bulk) for x in (_TAIL if stages else ())]
        for corner in switch_times([self.history], symbols):
            edges.append(np.clip(np.nan_to_num((now - shortest - corner) / unit), 0, bulk))
        grid = np.sort(np.column_stack(edges), axis=1)
        means, sizes = _integrals(integrand, grid)
        if stages:
            last = _sums(integrand, np.arange(len(now)), grid[:, -2], grid[:, -1])[1]
            means[~(last <= _CONVERGED * sizes)] = np.nan
        return means


def _restored(tape: ex.Tape, roots: list[int], stages: int) -> _PastMean:
    return _PastMean(ex.from_tape(tape, roots)[0], stages)


@cache
def _lobatto() -> tuple[Array, Array]:
    """On [0, 1]. With nodes at both ends, no jump in a panel goes unseen."""
    highest = legendre.Legendre.basis(_NODES - 1)
    nodes = np.r_[-1, np.sort(np.real(highest.deriv().roots())), 1]
    return np.clip((nodes + 1) / 2, _INSET, 1 - _INSET), 1 / (_NODES * (_NODES - 1) * highest(nodes) ** 2)


def _sums(integrand: Integrand, runs: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Of the integrand, and of its absolute value."""
    nodes, weights = _lobatto()
    terms = integrand(runs, low[:, None] + np.outer(high - low, nodes)) * weights
    return terms.sum(axis=1) * (high - low), np.abs(terms).sum(axis=1) * (high - low)


def _integrals(integrand: Integrand, edges: Array) -> tuple[Array, Array]:
    """For each row of edges, the integral, or NaN if it does not settle; and that of the absolute value."""
    count, low, high = len(edges), edges[:, :-1].ravel(), edges[:, 1:].ravel()
    runs = np.repeat(np.arange(count), edges.shape[1] - 1)
    runs, low, high = (x[high > low] for x in (runs, low, high))
    coarse, sizes = _sums(integrand, runs, low, high)
    sizes, totals = np.bincount(runs, sizes, count), np.zeros(count)
    for halvings_left in range(_HALVINGS, -1, -1):
        middle = (low + high) / 2
        (left, _), (right, _) = _sums(integrand, runs, low, middle), _sums(integrand, runs, middle, high)
        # A pulse that the first panels hardly saw sets the scale too.
        sizes = np.fmax(sizes, np.abs(totals) + np.bincount(runs, np.abs(left + right), count))
        is_open = np.abs(left + right - coarse) > (_TOLERANCE if halvings_left else _CONVERGED) * sizes[runs]
        totals += np.bincount(runs, np.where(is_open, 0, left + right), count)
        is_lost = np.bincount(runs, is_open, count) > (_MOST_PANELS if halvings_left else 0)
        totals[is_lost], is_open = np.nan, is_open & ~is_lost[runs]
        if not is_open.any():
            break
        halves = ((runs, runs), (low, middle), (middle, high), (left, right))
        runs, low, high, coarse = (np.r_[first[is_open], second[is_open]] for first, second in halves)
    return totals, sizes
