"""Seeded space-filling points, and the terms of polynomials in several variables."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from uq.arrays import Array

BatchFunction = Callable[[Array], Array]  # points (runs, inputs) -> outputs (runs, ...)

_BITS = 30
_BLOCK = 256
_PLAIN_PRODUCT = 3  # variables
_CACHED_VALUES = 32_768  # so many numbers stay in the processor's cache
_BATCH_VALUES = 4_000_000
_LEAST_BATCH = 128


class SobolPoints:
    """A scrambled Sobol sequence strictly inside the unit cube. Take a power of two, then double the total."""

    def __init__(self, dimension: int, seed: int | Sequence[int]) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(dimension, bits=_BITS, rng=np.random.default_rng(seed))

    def take(self, count: int) -> Array:
        return self._engine.random(count) + 2.0 ** -(_BITS + 1)


def evaluated(function: BatchFunction, points: Array) -> Array:
    """The function's outputs. A failed run is an error, never a gap."""
    values = np.asarray(function(points), dtype=float)
    if values.shape[:1] != (len(points),):
        raise ValueError(f"the function must return one row for each of its {len(points)} points")
    finite = np.isfinite(values).reshape(len(points), -1).all(axis=1)
    if not finite.all():
        raise ValueError(f"the function is not finite at {points[~finite][0].tolist()}; narrow the inputs")
    return values


def batches(points: Array, outputs: int) -> list[Array]:
    """In parts whose values take little memory, but that still keep many threads busy."""
    size = max(_BATCH_VALUES // outputs, _LEAST_BATCH)
    return [points[first : first + size] for first in range(0, len(points), size)]


def blocks(outputs: int) -> Iterator[slice]:
    """So few outputs at a time that the work on them stays in the cache."""
    return (slice(first, first + _BLOCK) for first in range(0, outputs, _BLOCK))


def total_degree_terms(dimension: int, degree: int) -> Array:
    """The multi-indices (terms, dimension) whose sum is at most `degree`, lowest first."""
    choices = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([np.bincount(choice, minlength=dimension + 1)[1:] for choice in choices])


def highest_degree(dimension: int, terms: float, cap: int) -> int:
    """The highest total degree, up to `cap`, with no more than this many terms."""
    return max([1, *(p for p in range(1, cap + 1) if math.comb(dimension + p, p) <= terms)])


def design_matrix(polynomials: Sequence[Array], terms: Array) -> Array:
    """The product basis (points, terms), from each variable's polynomials as (degrees, points)."""
    if len(polynomials) <= _PLAIN_PRODUCT:
        return _products(polynomials, terms).T
    # Many terms share the product over either half of the variables.
    factors, places, middle = [], [], len(polynomials) // 2
    for half in (slice(middle), slice(middle, None)):
        distinct, rows = np.unique(terms[:, half], axis=0, return_inverse=True)
        factors.append(design_matrix(polynomials[half], distinct).T)
        places.append(rows.ravel())
    return _products(factors, np.column_stack(places)).T


def _products(tables: Sequence[Array], rows: Array) -> Array:
    """Row k is the product of the tables' rows `rows[k]`. Whole factors would cost more to fetch than to multiply."""
    tables = [np.ascontiguousarray(table) for table in tables]
    matrix = np.empty((len(rows), tables[0].shape[1]))
    stride = max(_CACHED_VALUES // max(matrix.shape[1], 1), 1)
    for first in range(0, len(rows), stride):
        part, chosen = matrix[first : first + stride], rows[first : first + stride].T
        part[:] = tables[0][chosen[0]]
        for table, own in zip(tables[1:], chosen[1:], strict=True):
            part *= table[own]
    return matrix
