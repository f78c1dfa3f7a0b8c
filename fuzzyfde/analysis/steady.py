"""A model at rest, numerically: its rates and their derivatives at many points at once, and Newton's method."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model import expression as ex
from fuzzyfde.model.calculus import gradient, rounding_scale
from fuzzyfde.model.expression import TIME, Expr
from fuzzyfde.model.form import Form, Values
from fuzzyfde.solver.kernel.layout import Array

_ITERATIONS = 80


class Totals(NamedTuple):
    """Conserved sums of the states, which must stay as they are at `start`."""

    rows: Array  # (runs, n, n)
    start: Array

    def missed_by(self, points: Array) -> Array:
        return np.einsum("rij,rj->ri", self.rows, points - self.start)


def at_rest(roots: Sequence[Expr]) -> list[Expr]:
    return ex.substitute(roots, {lag: ex.state(lag.value) for lag in ex.find(roots, "lag")})


class Jacobian:
    """∂rows/∂columns at rest. A column may be a delayed state."""

    def __init__(self, rows: Sequence[Expr], columns: Sequence[Expr]) -> None:
        self.shape, position = (len(rows), len(columns)), {x: index for index, x in enumerate(columns)}
        entries = [(i, position[x], slope) for i, row in enumerate(rows) for x, slope in gradient(row, columns).items()]
        self.rows, self.columns = [i for i, _, _ in entries], [j for _, j, _ in entries]
        self.slopes = at_rest([slope for _, _, slope in entries])

    @cached_property
    def rounding(self) -> list[Expr]:
        return rounding_scale(self.slopes)


class Steady:
    """Points are arrays (runs, states), and a symbol's value is a number or an array (runs)."""

    def __init__(self, form: Form) -> None:
        for name, rate in [*zip(form.system.names, form.system.rates, strict=True), *form.new_infections.items()]:
            if rate.uses & TIME:
                raise NotApplicable(
                    f"the equation of {name} depends on t, so the model has no equilibria to analyse. "
                    "The analysis of a model that changes with time is not supported"
                )
        self.form, self.names = form, form.system.names
        self.states = [ex.state(name) for name in self.names]
        self.rates = at_rest(form.system.rates)
        self.jacobian = Jacobian(self.rates, self.states)
        self.infected = np.isin(self.names, form.spec.infected)
        self.initial = self.initial_values(form.nominal, 1)[0]
        self.scale = float(np.abs(self.initial).max()) or 1.0
        self._rounding = rounding_scale(self.rates)

    def evaluate(self, roots: Sequence[Expr], values: Values, points: Array) -> Array:
        found = np.empty((len(points), len(roots)))
        for index, column in enumerate(ex.evaluate(roots, values, dict(zip(self.states, points.T, strict=True)))):
            found[:, index] = column
        return found

    def matrices(self, jacobian: Jacobian, values: Values, points: Array, clean: bool = False) -> Array:
        """With `clean`, an entry that is only rounding error becomes zero, so that a marginal case shows."""
        found, entries = np.zeros((len(points), *jacobian.shape)), self.evaluate(jacobian.slopes, values, points)
        if clean:
            entries[np.abs(entries) <= 1e-14 * self.evaluate(jacobian.rounding, values, points)] = 0
        found[:, jacobian.rows, jacobian.columns] = entries
        return found

    def initial_values(self, values: Values, runs: int) -> Array:
        return np.column_stack([np.broadcast_to(values[name], runs) for name in self.names]).astype(float)

    def is_at_rest(self, values: Values, points: Array) -> Array:
        """Whether each rate is zero up to the rounding of its own terms."""
        rates, sizes = (np.abs(self.evaluate(roots, values, points)) for roots in (self.rates, self._rounding))
        return np.all(rates <= 1e-11 * np.where(np.isfinite(sizes), sizes, 0), axis=1)

    def invariants(self, values: Values, runs: int, with_infection: bool = True) -> Array:
        """For each run, the rows w with w·f = 0 everywhere, such as the total population, among rows of zeros.

        Without infection, they include the infected states themselves.
        """
        n = len(self.names)
        samples = self.scale * np.random.default_rng(0).uniform(0.1, 1, (n + 4, n)) * (with_infection | ~self.infected)
        leaves = dict(zip(self.states, samples.T[:, :, None], strict=True))
        rates, rounding = (
            np.stack([np.broadcast_to(x, (n + 4, runs)) for x in ex.evaluate(roots, values, leaves)], axis=2).swapaxes(
                0, 1
            )
            for roots in (self.rates, self._rounding)
        )
        rates = np.where(np.abs(rates) <= 1e-14 * rounding, 0, rates)
        defined = np.isfinite(rates).all(axis=(1, 2))
        rates[~defined] = 0
        sizes = np.abs(rates).max(axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, sizes.max(axis=2, keepdims=True) + (sizes == 0).all(axis=2, keepdims=True))
        _, singular, directions = np.linalg.svd(rates / sizes, full_matrices=False)
        return directions / sizes * ((singular < 1e-10) & defined[:, None])[:, :, None]

    def newton_step(self, values: Values, points: Array, totals: Totals | None) -> Array:
        """The least step, measured so that on a continuum small states move least."""
        residual, matrix = self.evaluate(self.rates, values, points), self.matrices(self.jacobian, values, points)
        with np.errstate(all="ignore"):
            if totals is not None:
                residual = np.hstack([residual, totals.missed_by(points)])
                matrix = np.hstack([matrix, totals.rows])
            weights = np.sqrt(np.abs(points) / self.scale + 1e-10)
            matrix = np.nan_to_num(matrix * weights[:, None], posinf=0, neginf=0)
            sizes = np.abs(matrix).max(axis=2) + (matrix == 0).all(axis=2)
            inverse = np.linalg.pinv(matrix / sizes[:, :, None], rcond=1e-13)
            return weights * np.einsum("rij,rj->ri", inverse, residual / sizes)

    def settle(
        self, values: Values, points: Array, totals: Totals | None = None, iterations: int = _ITERATIONS
    ) -> Array:
        """Newton's method, with NaN where it fails or cannot keep the totals."""
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                step = self.newton_step(values, points, totals)
                points = points - step
                if not (np.abs(step) > 1e-12 * np.abs(points) + 1e-18 * self.scale).any():
                    break
            snapped = np.where(np.abs(points) < 1e-9 * self.scale, 0.0, points)
            points = np.where(self.is_at_rest(values, snapped)[:, None], snapped, points)
            found = self.is_at_rest(values, points) & (np.abs(points).max(axis=1) < 1e15 * self.scale)
            if totals is not None:
                missed = np.abs(totals.missed_by(points))
                found &= np.all(missed <= 1e-7 * self.scale * np.abs(totals.rows).sum(axis=2), axis=1)
        return np.where(found[:, None], points, np.nan)

    def is_disease_free(self, point: Array) -> bool:
        return bool(self.infected.any() and not point[self.infected].any())

    def is_feasible(self, point: Array) -> bool:
        signed = not (self.infected.any() or self.form.spec.nonnegative)
        return bool(np.isfinite(point).all() and (signed or point.min() >= 0))
