"""A Chebyshev fit of a function on a box. It only proposes points; no reported value comes from it."""

from collections.abc import Callable

import numpy as np

from uq.arrays import Array
from uq.sampling import SobolPoints, design_matrix, highest_degree, total_degree_terms

_FIRST_POINTS = 64
_POINTS_PER_TERM = 1.6
_HIGHEST_DEGREE = 60
_PRODUCT_SPEEDUP = 8  # of a value in a matrix product, over one computed alone
_PAIRS = 256  # at a time, to stay in the cache


class Surrogate:
    """Doubles its sample until a fit predicts the fresh half within what is `allowed` for each output."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        allowed: Callable[[], Array],
        most: int,
        seed: int,
    ) -> None:
        self._lower, self._upper = lower, upper
        self._active = upper > lower
        dimension = int(self._active.sum())
        sequence = SobolPoints(dimension, seed)
        points, values = np.empty((0, len(lower))), None
        self.is_accurate = False
        while not self.is_accurate and (values is None or 2 * len(points) <= most):
            fresh = np.tile(lower, (max(len(points), _FIRST_POINTS), 1))
            fresh[:, self._active] += (upper - lower)[self._active] * np.sin(np.pi / 2 * sequence.take(len(fresh))) ** 2
            fresh = np.minimum(fresh, upper)
            outputs = function(fresh)
            if values is not None:
                self.is_accurate = bool(np.all(np.abs(self(fresh) - outputs).mean(axis=0) <= allowed()))
            points, values = (np.vstack([points, fresh]), outputs if values is None else np.vstack([values, outputs]))
            self._terms = total_degree_terms(
                dimension, highest_degree(dimension, len(points) / _POINTS_PER_TERM, _HIGHEST_DEGREE)
            )
            basis = self.basis(points)
            gram = basis.T @ basis + 1e-9 * np.eye(len(self._terms))
            self._offset, self.sample = values[0], values[: 4 * _FIRST_POINTS]
            self.coefficients = (values - self._offset).T @ np.linalg.solve(gram, basis.T).T  # (outputs, terms)

    def basis(self, points: Array) -> Array:
        lower, upper = self._lower[self._active], self._upper[self._active]
        unit = np.clip(2 * (points[:, self._active] - lower) / (upper - lower) - 1, -1, 1)
        return design_matrix([np.polynomial.chebyshev.chebvander(x, self._terms.max()).T for x in unit.T], self._terms)

    def picked(self, points: Array, rows: Array, outputs: Array) -> Array:
        """The fit, less a constant for each output, for each pair of a row of the points and an output."""
        basis = self.basis(points)
        if len(points) * len(self.coefficients) <= _PRODUCT_SPEEDUP * len(rows):
            return (basis @ self.coefficients.T)[rows, outputs]
        basis = np.ascontiguousarray(basis)
        parts = (slice(first, first + _PAIRS) for first in range(0, len(rows), _PAIRS))
        return np.hstack([np.einsum("pk,pk->p", basis[rows[x]], self.coefficients[outputs[x]]) for x in parts])

    def __call__(self, points: Array) -> Array:
        return self.basis(points) @ self.coefficients.T + self._offset
