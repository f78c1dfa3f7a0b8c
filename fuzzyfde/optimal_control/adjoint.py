"""The cost of piecewise-linear controls, and its gradient by the adjoint.

With K = a + b I^γ, a change of the controls gives δy = K δf. So δJ = ∫ (ℓ_u + f_uᵀ p) δu dt, where

    p = K* (ℓ_y + f_yᵀ p + Σ [ℓ_(y_τ) + f_(y_τ)ᵀ p](t + τ))

with the right-sided K*, and no advanced term past the horizon. In the time T − t that is one more delay
equation of the solver's own form, from zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fuzzyfde.errors import SolverError
from fuzzyfde.model import expression as ex
from fuzzyfde.model.calculus import gradient
from fuzzyfde.model.expression import TIME_NOW, ZERO, Expr
from fuzzyfde.model.form import Values
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.operators import ORDINARY
from fuzzyfde.model.requirements import controlled, require
from fuzzyfde.model.roots import finite_slopes
from fuzzyfde.model.system import Equation, EquationSystem
from fuzzyfde.solver.along import along
from fuzzyfde.solver.program import signal
from fuzzyfde.solver.settings import DEFAULT_RTOL, SolveSettings, Tolerances
from fuzzyfde.solver.trajectory import Trajectory
from uq.arrays import Array

_GAUSS_POINTS = 5
_GRAIN = 1e-14  # of the largest initial value
_ADJOINT_LOOSENING = 100
_ADJOINT_FLOOR = 1e-3  # of the adjoint's usual size; it starts at zero
_ADJOINT_RESOLUTION = 1e-2  # of the horizon; only integrals of the adjoint are needed


class Gradient(NamedTuple):
    by_knot: Array  # (controls, knots) ∂J/∂u_k
    times: Array  # quadrature points
    weights: Array
    density: Array  # (controls, times) ℓ_u + f_uᵀ p
    size: Array  # (controls, times) |ℓ_u| + |f_uᵀ p|


def _costate(name: str) -> str:
    return f"adjoint of {name}"


def cost_of(run: Trajectory) -> float:
    return float(run.final[-1])


class ControlProblem:
    """A policy is an array (controls, knots) of values at evenly spaced times."""

    def __init__(self, model: Model, knots: Array, tolerances: Tolerances) -> None:
        self.form = form = form_of(model)
        require("control", form)
        self.controls, self.knots, self.horizon = tuple(form.bounds), knots, float(knots[-1])
        self.lower, self.upper = np.array(list(form.bounds.values())).T[:, :, None]
        *rates, cost = controlled(form)
        plain = form.system.with_rates(rates).extended([Equation("the cost", cost, ZERO, ZERO, *ORDINARY)])
        self._plain = plain = plain.without_zero_delays(form.nominal)
        self._policies = {ex.symbol(name): self._policy(name) for name in self.controls}
        self._forward = plain.with_rates(ex.substitute(plain.rates, self._policies))
        self._backward = self._adjoint()
        self._slopes = [gradient(rate, list(self._policies)) for rate in plain.rates]
        self._settings = SolveSettings(self.horizon, tolerances)

    def _policy(self, name: str) -> Expr:
        """A sum of hats, so that no terms cancel. The clamp only removes rounding."""
        spacing = self.knots[1]
        # The solver lands on the corner of each abs, and so on every knot.
        hats = (ex.call("greater", 1 - ex.call("abs", TIME_NOW - t) / spacing, 0) for t in self.knots)
        curve = ex.total(ex.symbol(f"{name} at knot {k}") * hat for k, hat in enumerate(hats))
        lower, upper = self.form.bounds[name]
        return ex.call("lesser", ex.call("greater", curve, lower), upper)

    def _values(self, policy: Array) -> Values:
        values = dict(self.form.nominal)
        for name, row in zip(self.controls, policy, strict=True):
            values |= {f"{name} at knot {k}": value for k, value in enumerate(row)}
        return values

    def _reversed(self, slopes: Sequence[Expr], advance: Expr) -> list[Expr]:
        """The expressions at the time T + advance − t, reading the states from the forward run."""
        plain, end = self._plain, self.horizon + advance
        slopes = ex.substitute(slopes, self._policies)
        leaves = {TIME_NOW: end - TIME_NOW} | {ex.state(x): signal(k, end) for k, x in enumerate(plain.names)}
        for lag in ex.find(slopes, "lag"):
            history = ex.substitute([plain.history_of(lag)], leaves)[0]
            solved = signal(plain.names.index(lag.value), end - lag.args[0])
            leaves[lag] = _where(end - lag.args[0] - TIME_NOW, solved, history)
        return ex.substitute(slopes, leaves)

    def _adjoint(self) -> EquationSystem:
        plain, states = self._plain, self._plain.equations[:-1]
        variables = [*(ex.state(row.name) for row in states), *plain.lags]
        # Where a state has run dry under a root, its slope is infinite at zero, and 0 below.
        grain = ex.number(_GRAIN * (np.abs(plain.numbers(self.form.nominal)[0]).max() or 1.0))
        slope_rule = finite_slopes({}, dict.fromkeys(variables, grain))
        terms: dict[Expr, list[tuple[str, Expr, Expr]]] = {}
        for row in plain.equations:
            for variable, slope in gradient(row.rate, variables, slope_rule).items():
                advance = variable.args[0] if variable.args else ZERO
                weight = ex.lag(_costate(row.name), advance) if row in states else ex.ONE
                terms.setdefault(advance, []).append((variable.value, slope, weight))
        rates = {row.name: ZERO for row in states}
        for advance, entries in terms.items():
            for (name, _, weight), slope in zip(
                entries, self._reversed([x for _, x, _ in entries], advance), strict=True
            ):
                rates[name] += slope * weight if advance is ZERO else _where(TIME_NOW - advance, slope * weight, ZERO)
        return EquationSystem(
            tuple(Equation(_costate(x.name), rates[x.name], ZERO, ZERO, *x.coefficients) for x in states)
        )

    @cached_property
    def cusps(self) -> list[tuple[str, float]]:
        """The bounds at which a slope by the control is infinite, as that of sqrt(u) is at 0."""
        plain, nominal, found = self._plain, self.form.nominal, []
        # Any states will do: a slope that is infinite through a state is so between the bounds too.
        leaves = dict.fromkeys([*map(ex.state, plain.names), *plain.lags], 0.5) | {TIME_NOW: self.horizon / np.pi}
        for name in self.controls:
            slopes = [row.get(ex.symbol(name), ZERO) for row in self._slopes]
            bounds = self.form.bounds[name]
            at_bounds = (np.isinf(ex.evaluate(slopes, nominal | {name: x}, leaves)) for x in (*bounds, sum(bounds) / 2))
            *ends, inside = at_bounds
            found += [(name, x) for x, is_infinite in zip(bounds, ends, strict=True) if (is_infinite & ~inside).any()]
        return found

    def uncontrolled(self) -> Trajectory:
        return Trajectory(self._plain, self.form.nominal, self._settings)

    def limit_steps(self, most: int) -> None:
        self._settings = replace(self._settings, most_steps=most)

    def run(self, policy: Array) -> Trajectory:
        """The states, and after them the cost so far."""
        return Trajectory(self._forward, self._values(policy), self._settings)

    def gradient(self, policy: Array, run: Trajectory) -> Gradient:
        rtol = min(_ADJOINT_LOOSENING * self._settings.tolerances.rtol, DEFAULT_RTOL)
        # The adjoint of a state is about the cost over that state's size.
        sizes = run.peaks
        atol = _ADJOINT_FLOOR * rtol * (sizes[-1] or 1.0) / (sizes[:-1].max() or 1.0)
        tolerances, resolution = Tolerances(rtol, float(atol)), _ADJOINT_RESOLUTION * self.horizon
        settings = replace(self._settings, tolerances=tolerances, resolution=resolution)
        try:
            adjoint = Trajectory(self._backward, self._values(policy), settings, earlier=run)
        except SolverError as error:
            time = self.horizon - (error.time or 0.0)
            message = f"the cost has no derivative at these controls, because of the rates near t = {time:.6g}"
            raise SolverError(message, time, cause=error.cause) from None

        edges = np.unique(
            np.clip(np.r_[self.knots, run.step_starts, self.horizon - adjoint.step_starts], 0, self.horizon)
        )
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        times = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
        weights = np.outer(np.diff(edges), weights / 2).ravel()
        values = self.form.nominal | {
            x: np.interp(times, self.knots, u) for x, u in zip(self.controls, policy, strict=True)
        }
        roots = [row.get(control, ZERO) for control in self._policies for row in self._slopes]
        slopes = np.reshape(along(self._plain, values, run, roots, times), (len(policy), -1, len(times)))
        direct, through_states = slopes[:, -1], (slopes[:, :-1] * adjoint(self.horizon - times).T).sum(axis=1)

        density = direct + through_states
        piece = np.clip(np.searchsorted(self.knots, times) - 1, 0, len(self.knots) - 2)
        share = (times - self.knots[piece]) / np.diff(self.knots)[piece]
        by_knot = np.zeros_like(policy)
        with np.errstate(invalid="ignore"):  # the caller judges an infinite slope
            np.add.at(by_knot.T, piece, (density * weights * (1 - share)).T)
            np.add.at(by_knot.T, piece + 1, (density * weights * share).T)
        return Gradient(by_knot, times, weights, density, np.abs(direct) + np.abs(through_states))


def _where(margin: Expr, inside: Expr, outside: Expr) -> Expr:
    """A choice by a step, which the solver lands on."""
    return ex.call("select", ex.call("step", margin) - 0.5, inside, outside)
