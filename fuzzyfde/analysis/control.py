"""Optimal control by projected quasi-Newton on the adjoint gradient."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.analysis.adjoint import ControlProblem, Gradient
from fuzzyfde.analysis.control_result import Control
from fuzzyfde.errors import SolverError
from fuzzyfde.model.model import Model, built, form_of
from fuzzyfde.output.progress import progress
from fuzzyfde.solver.accuracy import SecondSolve
from fuzzyfde.solver.failure import below_zero
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.times import even_times, span_of
from fuzzyfde.solver.trajectory import Trajectory

TOLERANCE = 1e-4
_RTOL = 1e-10  # the line search must see changes of about TOLERANCE² in the cost
_AIM = 2e-6  # the search goes on to this if it can
_RESTARTS = 60
_PATIENCE = 3
_PROBE = 0.01
_RESCALE = 100


def control(
    model: Model,
    *,
    t: ArrayLike | None = None,
    knots: int = 101,
    iterations: int = 500,
    rtol: float = _RTOL,
    atol: float | None = None,
) -> Control:
    """Minimise the integral of the running cost at the nominal values, over piecewise-linear controls."""
    form = form_of(model)
    times, horizon = span_of(form, t)
    grid = even_times(horizon, limits.check_count("knots", knots, limits.KNOTS, least=2))
    limits.check_count("iterations", iterations, limits.RUNS, least=0)
    problem = ControlProblem(model, grid, min(limits.check_positive("rtol", rtol), _RTOL), atol)
    uncontrolled = problem.uncontrolled()
    with progress("control", unit="iterations") as bar:
        search = _Search(problem, bar)
        search.descend(iterations)
    applied = _applied(model, problem, search.policy)
    result = Control(applied, problem.controls, grid, search.policy, search.run, uncontrolled, times)
    result.residual, result.iterations, result._times_chosen = search.residual, search.iterations, t is not None
    result.converged = search.residual <= TOLERANCE
    result._remark(
        [
            f"The controls are piecewise linear on {knots} knots. The optimality residual, the projected gradient "
            f"relative to the size of its terms, is {search.residual:.2g} on the knots and "
            f"{search.pointwise_residual:.2g} at all times. Any optimum found is a local one."
        ],
        below_zero(model.states, search.run.batch.lowest[0] * form.spec.nonnegative, "under the controls"),
    )
    accuracy = SecondSolve(search.run).accuracy(times)
    result._remark([accuracy.note], [accuracy.warning])
    if not result.converged:
        advice = "Allow more iterations" if search.iterations >= iterations else "Check that the cost is smooth"
        result._remark(
            warnings=[
                f"The control did not converge: its residual is {search.residual:.2g}, above {TOLERANCE:g}, after "
                f"{search.iterations} iterations. These controls are not optimal. {advice}, or use fewer knots."
            ]
        )
    return result


class _Restart(Exception):
    pass


class _Search:
    """Keeps the best policy so far, with its run and its gradient."""

    def __init__(self, problem: ControlProblem, bar: Any) -> None:
        self.problem, self.bar, self.iterations = problem, bar, 0
        self.lower, self.upper = np.array(list(problem.form.bounds.values())).T[:, :, None]
        self.mass = np.convolve(np.diff(problem.knots), [0.5, 0.5])
        plain = np.array([[problem.form.nominal.get(name, 0.0)] for name in problem.controls])
        self.cost = np.inf
        self.failures: int = 0  # trials in a row that gained nothing
        self.floor: Any = 0.0
        self.evaluate(np.clip(plain, self.lower, self.upper) * np.ones(len(problem.knots)))

    def evaluate(self, policy: Array) -> tuple[float, Array]:
        run = self.problem.run(policy)
        cost, gradient = float(run.trace.values[-1, -1, -1]), self.problem.gradient(policy, run)
        if not np.isfinite(gradient.by_knot).all():
            raise SolverError("the cost has no derivative at these controls, and such a cost is not supported")
        self.failures = 0 if cost < self.cost else self.failures + 1
        if cost <= self.cost:
            self.cost, self.policy = cost, policy
            self.run: Trajectory = run
            self.gradient: Gradient = gradient
        return cost, gradient.by_knot

    @property
    def size(self) -> Array:
        """Of the gradient's terms, for each control."""
        return np.maximum(_norms(self.gradient.size, self.gradient.weights), self.floor + 1e-300)

    def _probe(self) -> tuple[Array, Array]:
        """For each control, how much its gradient changes a hundredth of its size away, and that distance."""
        span = self.upper - self.lower
        nudge = _PROBE * np.clip(np.abs(self.policy).max(axis=1, keepdims=True), np.minimum(1e-4 * span, 1), span)
        nearby = self.policy + np.where(self.policy + nudge <= self.upper, nudge, -nudge)
        try:
            change = self.problem.gradient(nearby, self.problem.run(nearby)).by_knot - self.gradient.by_knot
        except SolverError:
            return 0 * nudge, nudge
        return np.nan_to_num(_norms(change / self.mass, self.mass), posinf=0), nudge

    def _residual(self, policy: Array, density: Array, weights: Array) -> float:
        """That of the control which is furthest from its optimum."""
        blocked = ((policy <= self.lower) & (density > 0)) | ((policy >= self.upper) & (density < 0))
        return float((_norms(np.where(blocked, 0, density), weights) / self.size).max())

    @property
    def residual(self) -> float:
        return self._residual(self.policy, self.gradient.by_knot / self.mass, self.mass)

    @property
    def pointwise_residual(self) -> float:
        between = np.array([np.interp(self.gradient.times, self.problem.knots, row) for row in self.policy])
        return self._residual(between, self.gradient.density, self.gradient.weights)

    def descend(self, iterations: int) -> None:
        change, nudge = self._probe()
        for _ in range(_RESTARTS):
            if self.residual <= _AIM or self.iterations >= iterations:
                return
            cost, self.floor = self.cost, 0.0
            size, span = self.size, self.upper - self.lower
            # Units in which each control's curvature is about 1, for the gain that the best of them promises.
            curvature = (change + 1e-16 * size) / (nudge + (span == 0))
            gain = (size * np.minimum(size / curvature, span)).max()
            reach = np.clip(np.sqrt(gain / curvature), 1e-9 * span, span) + (span == 0)
            with suppress(_Restart):
                self._minimise(iterations - self.iterations, reach)
            if self.residual > _AIM:
                # Where all terms vanish at the optimum, the gradient nearby stands in for them.
                change, nudge = self._probe()
                self.floor = change
            if self.cost == cost or (self.residual <= TOLERANCE and self.size.max() > size.max() / _RESCALE):
                return

    def _minimise(self, iterations: int, reach: Array) -> None:
        """One run of L-BFGS-B, until the gradient has shrunk so far that its scaling is stale."""
        from scipy.optimize import Bounds, minimize

        # In these units the gradient is the L² one, so convergence does not depend on the number of knots.
        unit = reach / np.sqrt(self.mass / self.mass.sum())
        low, high, first_size = self.lower / unit, self.upper / unit, float((reach * self.size).max())
        scale = first_size * np.sqrt(self.mass.sum())

        def objective(x: Array) -> tuple[float, Array]:
            x = x.reshape(unit.shape)
            inside = np.clip(x * unit, self.lower, self.upper)
            try:
                cost, slope = self.evaluate(np.where(x <= low, self.lower, np.where(x >= high, self.upper, inside)))
            except SolverError:
                # A trial that blows up is only a step too far.
                return self.cost / scale + 1, np.zeros(x.size)
            if self.failures >= _PATIENCE and self.residual <= TOLERANCE:
                raise _Restart  # what is left is below the solver's noise
            return cost / scale, (slope * unit / scale).ravel()

        def after_iteration(_: Array) -> None:
            self.iterations += 1
            self.bar.update()
            if self.residual <= _AIM or (reach * self.size).max() < first_size / _RESCALE:
                raise _Restart

        options = {"maxiter": iterations, "ftol": 0, "gtol": 0, "maxcor": 20}
        start, bounds = (self.policy / unit).ravel(), Bounds(low.ravel(), high.ravel())
        minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=after_iteration, options=options
        )


def _norms(density: Array, weights: Array) -> Array:
    return np.sqrt(density**2 @ weights)[:, None]


def _applied(model: Model, problem: ControlProblem, policy: Array) -> Model:
    """The model with each control as a formula in t, and the cost as its last quantity."""
    spec, name = form_of(model).spec, "cost"
    while name in spec.quantities:
        name += "_"
    formulas = {x: _formula(problem.knots.tolist(), u.tolist()) for x, u in zip(problem.controls, policy, strict=True)}
    changed = replace(
        spec,
        parameters=spec.parameters | formulas,
        quantities=spec.quantities | {name: f"integral({spec.cost})"},
        t_end=problem.horizon,
    )
    return built(changed, "the controlled model")


def _formula(knots: list[float], values: list[float]) -> str:
    """Piece by piece, so that a control at its bound is exactly there. The last value holds on after the end."""
    pieces = []
    for k in range(len(knots) - 1):
        slope = (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
        window = f"({f'step(t - {knots[k]!r})' if k else '1'} - step(t - {knots[k + 1]!r}))"
        if slope or values[k]:
            pieces.append(
                f"{window}*({values[k]!r} + {slope!r}*(t - {knots[k]!r}))" if slope else f"{window}*{values[k]!r}"
            )
    return " + ".join([*pieces, f"step(t - {knots[-1]!r})*{values[-1]!r}"])
