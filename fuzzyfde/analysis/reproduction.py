"""R0, and the reproduction number at the start: their values, tests, formulas and sensitivity."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fuzzyfde.analysis.algebra import value_of
from fuzzyfde.analysis.branches import RestPoint, follow
from fuzzyfde.analysis.budget import within_budget
from fuzzyfde.analysis.characteristic import Linearisation, Lineariser
from fuzzyfde.analysis.incidence import find_incidence
from fuzzyfde.analysis.matrices import spectral_radius
from fuzzyfde.analysis.next_generation import SMALL_S, Gain, NextGeneration
from fuzzyfde.analysis.r0_formula import MOST_ROWS, eigenvalue_formulas
from fuzzyfde.analysis.steady import Jacobian, at_rest
from fuzzyfde.analysis.terms import terms_of
from fuzzyfde.errors import NotApplicable
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import Values, one_run
from fuzzyfde.model.resolver import draw
from fuzzyfde.solver.failure import listed
from uq.arrays import Array

_DIFFERENCE = 1e-3
_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_MARGIN = 1e-3  # by which new infection is scaled to either side of the threshold
_REAL_ROOT_POINTS = 120

UNSTABLE_BELOW_ONE = "R0 is below 1, yet the disease-free point is unstable. R0 alone does not decide here."


class Reproduction:
    def __init__(self, linearise: Lineariser, equilibria: list[RestPoint]) -> None:
        self.steady = steady = linearise.steady
        self.form, self._linearise = steady.form, linearise
        self.warnings: list[str] = []
        terms = terms_of(steady)
        self._incidence = find_incidence(terms)
        self._near_rest = NextGeneration(steady, self._incidence.by_state)
        self._at_start = NextGeneration(steady, self._incidence.by_state, terms.per_infected)
        self.rest = self._disease_free(equilibria)
        self.formulas = [*self._incidence.by_state, *steady.system.rates, *steady.idle_time]
        self.starting_values = [part for row in steady.system.equations for part in (row.initial, row.history)]

    def _disease_free(self, equilibria: list[RestPoint]) -> RestPoint | None:
        """The disease-free point that is stable without infection, and of several the nearest."""
        steady = self.steady
        ranked: list[tuple[int, float, int, RestPoint]] = []
        for rest in equilibria:
            if steady.is_disease_free(rest.point) and steady.is_feasible(rest.point):
                healthy = self._linearise(self.form.nominal, rest.point, rest.dimension).restricted(~steady.infected)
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

    def _refuse_derivatives(self) -> None:
        for name in self.form.spec.infected:
            for term in self.form.chains[name].used if name in self.form.chains else ():
                raise NotApplicable(f"a derivative of an infected state in a formula, such as {term}, is not supported")

    def _gain(self, given: Values, runs: int) -> Gain:
        self._refuse_derivatives()
        if self.rest is None:
            raise NotApplicable("no feasible disease-free equilibrium was found, so there is no R0")
        points = follow(self.steady, self.rest, given, runs) if given else np.tile(self.rest.point, (runs, 1))
        points = np.where((points >= 0).all(axis=1, keepdims=True), points, np.nan)
        return self._near_rest.gain(self.form.values(given), points)

    @cached_property
    def _nominal_gain(self) -> Gain:
        return self._gain({}, 1)

    def r0(self, given: Values, runs: int) -> Array:
        """With these symbols changed. At the nominal values it must exist; elsewhere it may be NaN."""
        return _required(self._gain(given, runs), given, "at the disease-free point")

    def at_start(self, given: Values, runs: int) -> Array:
        self._refuse_derivatives()
        values = self.form.values(given)
        self.steady.check_autonomous(values)
        gain = self._at_start.gain(values, self.steady.initial_values(values, runs))
        return _required(gain, given, "at the initial state")

    def bounded_r0(self, given: Values, runs: int) -> Array:
        """Past a rate of leaving that is zero, R0 has gone through infinity, and no search could see that."""
        gain = self._gain(given, runs)
        if not (fine := np.isfinite(gain.radius) & (gain.is_positive | ~self._nominal_gain.is_positive)).all():
            values = one_run(self.form.values(given), int(fine.argmin()))
            where = listed({name: values[name] for name in self.form.inputs if draw(name) in given})
            raise NotApplicable(
                f"its range is unbounded or undefined, since at {where} an infected state has no way out or the "
                "disease-free point is lost; narrow those inputs"
            )
        return gain.radius

    def verified_r0(self) -> float:
        """R0, if the roots of the infected states' characteristic function bear it out."""
        r0 = float(self.r0({}, 1)[0])
        assert self.rest is not None
        steady, nominal = self.steady, self.form.nominal
        whole = self._linearise(nominal, self.rest.point).restricted(steady.infected)
        small = SMALL_S * _slowest_rate(whole)
        rates = np.geomspace(small, max(float(spectral_radius(whole.size)), small), _REAL_ROOT_POINTS)
        grows = _has_real_root(whole, rates)
        if abs(r0 - 1) > _MARGIN and grows != (r0 > 1):
            fate = "grows" if grows else "does not grow"
            raise NotApplicable(
                f"the next-generation matrix gives {r0:.6g}, yet a small infection {fate} "
                "steadily from the disease-free point. That number is no threshold here, so it is withheld"
            )
        if r0 > 0:
            new = self._new_infection().restricted(steady.infected)
            below, above = (_scaled(whole, new, side / r0) for side in (1 - _MARGIN, 1 + _MARGIN))
            if _roots_above(below, rates[:1]) == _roots_above(above, rates[:1]):
                raise NotApplicable(
                    f"the next-generation matrix gives {r0:.6g}, but dividing all new infection by that puts no root "
                    "at zero. That number is no threshold here, so it is withheld; check [infection]"
                )
        return r0

    def _new_infection(self) -> Linearisation:
        assert self.rest is not None
        steady, by_state = self.steady, dict(zip(self.form.spec.infected, self._incidence.by_state, strict=True))
        rows = [by_state.get(name, ex.ZERO) for name in steady.names]
        # A delay that only the listed term has is no part of the model.
        strays = [lag for lag in ex.find(rows, "lag") if lag not in steady.system.lags]
        rows = ex.substitute(rows, dict(zip(strays, at_rest(strays), strict=True)))
        jacobian = Jacobian(rows, [*steady.states, *steady.system.lags])
        return self._linearise(self.form.nominal, self.rest.point, jacobian=jacobian)

    def check(self) -> None:
        """Warn where [infection] does not make R0 a threshold."""
        if not (self._nominal_gain.adds_only[0] and self._nominal_gain.is_positive[0]):
            self.warnings.append(
                "A new infection or a time spent infected is negative, so R0 may be no threshold. Check [infection]."
            )
        for name in self._incidence.foreign:
            self.warnings.append(
                f"[infection] new {name} is not made of terms of the equation of {name}, so R0 may be wrong. "
                "Copy the terms from the equation."
            )
        for name in self._incidence.undecided:
            self.warnings.append(
                f"A delayed term of {name} is counted as a transfer. If it is earlier new infection, R0 is wrong: "
                "write it with the same named parameter as the new infection."
            )
        for name in self.rest.disease_free.doubtful if self.rest and self.rest.disease_free else ():
            self.warnings.append(
                f"The initial {name} was counted as people, who are susceptible at the disease-free point. If {name} "
                f"is a pathogen, R0 is too high: give its production a parameter of its own, or set {name} to 0."
            )
        if self.is_loose:
            self.warnings.append(
                "R0 depends on which point of the disease-free continuum is taken, and no conserved total fixes one. "
                "So it is approximate, and has no sensitivity indices and no range."
            )

    @property
    def inputs(self) -> list[str]:
        """The uncertain ones that can move R0. On a continuum, the starting values choose the point."""
        on_continuum = self.rest is not None and self.rest.dimension > 0
        return self.form.inputs_of([*self.formulas, *(self.starting_values if on_continuum else [])])

    @property
    def is_loose(self) -> bool:
        return self.rest is not None and self.rest.dimension > 0 and not self.rest.anchored

    @property
    def where(self) -> str:
        assert self.rest is not None
        point = listed(
            {name: x for name, x in zip(self.steady.names, self.rest.point, strict=True) if name in self.form.states}
        )
        why = "that the initial state reaches" if self.rest.anchored else "that is stable"
        return f"R0 is taken at {point}" + ("." if self.warnings else f", the point {why} without infection.")

    def sensitivity(self, number: Callable[[Values, int], Array]) -> dict[str, float]:
        """(p / R) ∂R/∂p for each parameter, by fourth-order differences in log p.

        NaN where R is zero, or where the slightest change of p does away with the disease-free point.
        """
        form = self.form
        base, indices = number({}, 1)[0], {}
        for name in (name for name in form.spec.parameters if name in form.nominal):
            slope = self._slope(number, name, base) if self._symbols & form.depending_on([name]) else 0.0
            indices[name] = round(float(slope / base), self._digits) + 0.0 if base else np.nan
        return indices

    @cached_property
    def _symbols(self) -> set[str]:
        return {x.value for x in ex.find([*self.formulas, *self.starting_values], "symbol")}

    @cached_property
    def _digits(self) -> int:
        """A limit in s has fewer than a plain matrix."""
        healthy = self.steady.initial * ~self.steady.infected
        return 5 if self._near_rest.gain(self.form.nominal, healthy[None]).is_limit else 9

    def _slope(self, number: Callable[[Values, int], Array], name: str, base: float) -> float:
        moved = {name: self.form.nominal[name] * np.exp(_DIFFERENCE * np.array(list(_STENCIL)))}
        try:
            changes = number(moved, len(_STENCIL)) - base
        except NotApplicable:
            return np.nan
        is_smooth = abs(changes.sum()) <= 0.05 * base
        return float(changes @ list(_STENCIL.values()) / _DIFFERENCE) if is_smooth else np.nan

    def formula(self, number: float, at_start: bool = False) -> Any:
        """R0 in the parameters, if the algebra is quick and its value is right. A state is at the point used."""
        rest = RestPoint(self.steady.initial) if at_start or self.rest is None else self.rest
        point = dict(zip(self.steady.names, rest.point.tolist(), strict=True))
        known = dict.fromkeys(() if at_start else self.form.spec.infected, 0)
        known |= {name: rest.formulas[name] for name in rest.general if name not in known}
        matrix = self._at_start if at_start else self._near_rest
        if matrix.entered_states(self.form.nominal, rest.point) > MOST_ROWS:
            return None
        found = within_budget(lambda: eigenvalue_formulas(matrix, known))
        return next((x for x in found or [] if abs(value_of(x, self.form, point) - number) <= 1e-8 * number), None)


def _required(gain: Gain, given: Values, where: str) -> Array:
    if not given and gain.fades.any():
        raise NotApplicable(
            "at a fractional order, a fixed infectious period with no other way out gives a loop whose gain tends to "
            "0, so no reproduction number is a threshold; the stability of the disease-free point is"
        )
    if not given and np.isnan(gain.radius).any():
        raise NotApplicable(
            f"there is no next-generation matrix {where}: an infected state has no way out; check [infection]"
        )
    return gain.radius


def _slowest_rate(linear: Linearisation) -> float:
    rates = np.r_[np.diagonal(linear.size), 1 / linear.delays[linear.delays > 0]]
    return float(rates[rates > 0].min(initial=np.inf)) if rates.any() else 1.0


def _roots_above(linear: Linearisation, rates: Array, only_real: bool = False) -> Array:
    """For each s, how many eigenvalues of (as + b) J(s) lie right of it. For γ = 1, a real one means a root above s."""
    factors = np.where(linear.gamma == 1, np.outer(rates, linear.a) + linear.b, 1)
    eigenvalues = np.linalg.eigvals(factors[:, :, None] * linear.J(rates))
    is_real = np.abs(eigenvalues.imag) <= 1e-6 * np.abs(eigenvalues)
    return ((eigenvalues.real > rates[:, None]) & (is_real | (not only_real))).sum(axis=1)


def _has_real_root(linear: Linearisation, rates: Array) -> bool:
    if not (linear.B.any() or linear.a[linear.gamma == 1].any()):
        rates = rates[:1]  # the matrix is the same at every s
    return any(_roots_above(linear, rates[block], only_real=True).any() for block in linear.stack.in_blocks(len(rates)))


def _scaled(whole: Linearisation, new: Linearisation, factor: float) -> Linearisation:
    return replace(whole, A=whole.A + (factor - 1) * new.A, B=whole.B + (factor - 1) * new.B)
