"""R0 as the spectral radius of the next-generation matrix F V⁻¹ (van den Driessche and Watmough, 2002)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from fuzzyfde.analysis.algebra import in_parameters, tidied, value_of
from fuzzyfde.analysis.branches import RestPoint, follow
from fuzzyfde.analysis.budget import TooHard, within_budget
from fuzzyfde.analysis.characteristic import Lineariser, spectral_radius
from fuzzyfde.analysis.steady import Jacobian, at_rest
from fuzzyfde.errors import NotApplicable
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import Values, one_run
from fuzzyfde.model.resolver import draw
from fuzzyfde.solver.failure import listed
from fuzzyfde.solver.kernel.layout import Array

_DIFFERENCE = 1e-3
_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


class Reproduction:
    def __init__(self, linearise: Lineariser, equilibria: list[RestPoint]) -> None:
        self.steady = steady = linearise.steady
        self.form = form = steady.form
        self.warnings: list[str] = []
        infected = [ex.state(name) for name in form.spec.infected]
        new = at_rest([form.new_infections.get(x.value, ex.ZERO) for x in infected])
        rates = at_rest([form.system[x.value].rate for x in infected])
        self._new, self._all = Jacobian(new, infected), Jacobian(rates, infected)
        self.formulas = [*new, *steady.rates]
        self.rest = self._disease_free(linearise, equilibria)

    def _disease_free(self, linearise: Lineariser, equilibria: list[RestPoint]) -> RestPoint | None:
        """The disease-free point that is stable without infection, and of several the nearest."""
        steady = self.steady
        ranked: list[tuple[int, float, int, RestPoint]] = []
        for rest in equilibria:
            if steady.is_disease_free(rest.point) and steady.is_feasible(rest.point):
                healthy = linearise(self.form.nominal, rest.point).restricted(~steady.infected)
                stability = healthy.verdict().stability if len(healthy.A) else "stable"
                rank = ("stable", "marginal", "undetermined", "unstable").index(stability)
                ranked.append((rank, float(np.abs(rest.point - steady.initial).sum()), len(ranked), rest))
        if not ranked:
            return None
        ranked.sort()
        if ranked[0][0] > 1:
            self.warnings.append("No disease-free point is stable without infection, so R0 may be no threshold.")
        elif len(ranked) > 1 and ranked[1][0] == ranked[0][0]:
            self.warnings.append("Several disease-free points are stable without infection; R0 is at the nearest.")
        return ranked[0][-1]

    def _matrices(self, values: Values, points: Array) -> tuple[Array, Array]:
        new = self.steady.matrices(self._new, values, points)
        return new, new - self.steady.matrices(self._all, values, points, clean=True)

    def _radius(self, given: Values, points: Array) -> tuple[Array, Array]:
        """ρ(F V⁻¹), which is NaN where there is none, and whether V⁻¹ is free of negative times."""
        new, transfers = self._matrices(self.form.values(given), points)
        with np.errstate(invalid="ignore"):
            defined = np.isfinite(points.sum(axis=1) + (new + transfers).sum(axis=(1, 2)))
            defined &= np.linalg.det(np.nan_to_num(transfers)) != 0
        radius, positive = np.full(len(points), np.nan), np.zeros(len(points), dtype=bool)
        stays = np.linalg.inv(transfers[defined])
        radius[defined] = spectral_radius(new[defined] @ stays)
        positive[defined] = stays.min(axis=(1, 2)) >= -1e-12 * np.abs(stays).max(axis=(1, 2))
        return radius, positive

    def _at_rest(self, given: Values, runs: int) -> tuple[Array, Array]:
        if self.rest is None:
            raise NotApplicable("no feasible disease-free equilibrium was found, so there is no R0")
        points = follow(self.steady, self.rest, given, runs)
        return self._radius(given, np.where((points >= 0).all(axis=1, keepdims=True), points, np.nan))

    def r0(self, given: Values, runs: int) -> Array:
        """With these symbols changed. At the nominal values it must exist; elsewhere it may be NaN."""
        return _required(self._at_rest(given, runs)[0], given, "at the disease-free point")

    def at_start(self, given: Values, runs: int) -> Array:
        radius, _ = self._radius(given, self.steady.initial_values(self.form.values(given), runs))
        return _required(radius, given, "at the initial state")

    def bounded_r0(self, given: Values, runs: int) -> Array:
        """Past a rate of leaving that is zero, R0 has gone through infinity, and no search could see that."""
        radius, positive = self._at_rest(given, runs)
        if not (fine := np.isfinite(radius) & (positive | ~self._positive)).all():
            values = one_run(self.form.values(given), int(fine.argmin()))
            where = listed({name: values[name] for name in self.form.inputs if draw(name) in given})
            raise NotApplicable(
                f"its range is unbounded or undefined, since at {where} an infected state has no way out or the "
                "disease-free point is lost; narrow those inputs"
            )
        return radius

    @cached_property
    def _positive(self) -> Array:
        return self._at_rest({}, 1)[1]

    def check(self) -> None:
        """Warn where [infection] does not make R0 a threshold."""
        assert self.rest is not None
        if self._matrices(self.form.nominal, self.rest.point[None])[0].min() < 0 or not self._positive[0]:
            self.warnings.append(
                "A new infection or a time spent infected is negative, so R0 may be no threshold. Check [infection]."
            )
        for name in within_budget(self._foreign_terms) or ():
            self.warnings.append(
                f"[infection] new {name} is not made of terms of the equation of {name}, so R0 may be wrong. "
                "Copy the terms from the equation."
            )
        if self.is_loose:
            self.warnings.append(
                "R0 depends on which point of the disease-free continuum is taken, and no conserved total fixes one. "
                "So it is approximate, and has no sensitivity indices and no range."
            )

    @property
    def is_loose(self) -> bool:
        return self.rest is not None and self.rest.dimension > 0 and not self.rest.anchored

    def _foreign_terms(self) -> list[str]:
        def terms(formula: ex.Expr) -> set[Any]:
            return set(sympy.Add.make_args(sympy.expand_mul(in_parameters(self.form, at_rest([formula]))[0])))

        claimed = self.form.new_infections.items()
        return [name for name, new in claimed if not terms(new) - {0} <= terms(self.form.system[name].rate)]

    @property
    def where(self) -> str:
        assert self.rest is not None
        point = listed(dict(zip(self.steady.names, self.rest.point, strict=True)))
        why = "that the initial state reaches" if self.rest.anchored else "that is stable"
        return f"R0 is taken at {point}" + ("." if self.warnings else f", the point {why} without infection.")

    def sensitivity(self, number: Callable[[Values, int], Array]) -> dict[str, float]:
        """(p / R) ∂R/∂p for each parameter, by fourth-order differences in log p.

        NaN where R is zero, or where the slightest change of p does away with the disease-free point.
        """
        form = self.form
        base, indices = number({}, 1)[0], {}
        roots = [*self.formulas, *(row.initial for row in form.system.equations)]
        reached = {x.value for x in ex.find(roots, "symbol")}
        for name in (name for name in form.spec.parameters if name in form.nominal):
            slope = 0.0
            if reached & form.depending_on([name]):
                moved = {name: form.nominal[name] * np.exp(_DIFFERENCE * np.array(list(_STENCIL)))}
                changes = number(moved, len(_STENCIL)) - base
                smooth = abs(changes.sum()) <= 0.05 * base
                slope = changes @ list(_STENCIL.values()) / _DIFFERENCE if smooth else np.nan
            indices[name] = round(float(slope / base), 9) + 0.0 if base else np.nan
        return indices

    def formula(self, number: float, at_start: bool = False) -> Any:
        """R0 in the parameters, if the algebra is quick and its value is right. A state is at the point used."""
        rest = RestPoint(self.steady.initial) if at_start or self.rest is None else self.rest
        point = dict(zip(self.steady.names, rest.point.tolist(), strict=True))
        found = within_budget(lambda: self._eigenvalues(rest, at_start)) or []
        return next((x for x in found if abs(value_of(x, self.form, point) - number) <= 1e-8 * number), None)

    def _eigenvalues(self, rest: RestPoint, at_start: bool) -> list[Any]:
        known = dict.fromkeys(() if at_start else self.form.spec.infected, 0) | {
            x: rest.formulas[x] for x in rest.general
        }
        at = {sympy.Symbol(name): sympy.S(value) for name, value in known.items()}
        new, rates = (sympy.zeros(*jacobian.shape) for jacobian in (self._new, self._all))
        for matrix, jacobian in ((new, self._new), (rates, self._all)):
            for i, j, slope in zip(
                jacobian.rows, jacobian.columns, in_parameters(self.form, jacobian.slopes), strict=True
            ):
                matrix[i, j] = slope.xreplace(at)
        # Only the states that receive new infections give eigenvalues other than zero.
        rows = sorted(set(self._new.rows))
        if len(rows) > 2:
            raise TooHard
        transfers = (new - rates).applyfunc(tidied)
        cofactors = sympy.Matrix(new.rows, len(rows), lambda j, i: _cofactor(transfers, rows[i], j))
        K = (new[rows, :] * cofactors / _determinant(transfers)).applyfunc(tidied)
        if len(rows) < 2 or K[0, 1] * K[1, 0] == 0:
            return [K[i, i] for i in range(len(rows))] or [sympy.S.Zero]
        return [(K.trace() + sympy.sqrt(tidied((K[0, 0] - K[1, 1]) ** 2 + 4 * K[0, 1] * K[1, 0]))) / 2]


def _required(radius: Array, given: Values, where: str) -> Array:
    if not given and np.isnan(radius).any():
        raise NotApplicable(
            f"there is no next-generation matrix {where}: an infected state has no way out; check [infection]"
        )
    return radius


def _cofactor(matrix: Any, row: int, column: int) -> Any:
    return (-1) ** (row + column) * _determinant(matrix.minor_submatrix(row, column))


def _determinant(matrix: Any) -> Any:
    """By the first row, unexpanded, which keeps each total rate of leaving a state together."""
    if not matrix.rows:
        return sympy.S.One
    return sympy.Add(*(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0, :]) if entry != 0))
