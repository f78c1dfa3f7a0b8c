"""Optimal control over piecewise-linear policies."""

from dataclasses import replace

from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.model.inputs import model_notes
from fuzzyfde.model.model import Model, built, form_of
from fuzzyfde.optimal_control.adjoint import ControlProblem
from fuzzyfde.optimal_control.control_result import Control
from fuzzyfde.optimal_control.optimum import find_optimum
from fuzzyfde.output.progress import progress
from fuzzyfde.output.remarks import Remarks
from fuzzyfde.solver.accuracy import SecondSolve
from fuzzyfde.solver.failure import below_zero
from fuzzyfde.solver.settings import Tolerances
from fuzzyfde.solver.times import even_times, span_of
from uq.arrays import Array

_RTOL = 1e-10  # the line search must see changes of about the square of the residual in the cost


def control(
    model: Model,
    *,
    t: ArrayLike | None = None,
    knots: int = 101,
    iterations: int = 500,
    rtol: float = _RTOL,
    atol: float | None = None,
) -> Control:
    """Minimise the integral of the running cost at the nominal values, over piecewise-linear controls.

    Parameters
    ----------
    model : Model
        A model with a ``[control]`` section, which gives the cost and the bounds of the controls.
    t : array_like, optional
        The output times, of which the latest is the horizon. By default, 201 even times from 0 to ``t_end``.
    knots : int, default 101
        The number of evenly spaced knots of each control, from 2 to 1,001.
    iterations : int, default 500
        The limit on the iterations of the search.
    rtol : float, default 1e-10
        The solver's relative tolerance. A larger one is tightened to 1e-10.
    atol : float, optional
        The solver's absolute tolerance. By default it is chosen for each state, so low that the control is relative.

    Returns
    -------
    Control
        The best controls found, even if the search did not converge.

    Raises
    ------
    ModelError
        If the model has no ``[control]`` or one that is not supported, or an argument is wrong.
    SolverError
        If the model cannot be solved, or the cost has no derivative.

    Warns
    -----
    ResultWarning
        If the search did not converge, the digits do not hold, or a state of a ``nonnegative`` model goes below zero.

    Examples
    --------
    For y' = −u and the cost y + u², the best control is (1 − t)/2, and costs 11/12.

    >>> import fuzzyfde as ff
    >>> goal = {"cost": "y + u^2", "bounds": {"u": [0, 1]}}
    >>> model = ff.Model({"y": "-u"}, parameters={"u": 0}, initial={"y": 1}, t_end=1, control=goal)
    >>> result = ff.control(model, knots=3)
    >>> result.converged, round(result.cost, 4)
    (True, 0.9167)
    """
    form = form_of(model)
    times, horizon = span_of(form, t)
    grid = even_times(horizon, limits.check_count("knots", knots, limits.KNOTS, least=2))
    limits.check_count("iterations", iterations, limits.RUNS, least=0)
    problem = ControlProblem(model, grid, Tolerances(min(limits.check_positive("rtol", rtol), _RTOL), atol))
    uncontrolled = problem.uncontrolled()
    with progress("control", unit="iterations") as bar:
        optimum = find_optimum(problem, iterations, bar)
    search = optimum.descent

    remarks = Remarks()
    remarks.note(
        f"The controls are piecewise linear on {knots} knots. The optimality residual, the projected gradient "
        f"relative to the size of its terms, is {search.residual:.2g} on the knots and "
        f"{search.pointwise_residual:.2g} at all times.",
        optimum.note,
        *model_notes(form),
    )
    if form.spec.nonnegative:
        remarks.warn(*below_zero(model.states, search.run.negatives, "under the controls"))
    accuracy = SecondSolve(search.run).accuracy(times)
    remarks.note(accuracy.note)
    remarks.warn(accuracy.warning)
    if optimum.doubt:
        remarks.warn(f"The control did not converge: {optimum.doubt}")
    return Control(
        _applied(model, problem, search.policy),
        problem.controls,
        grid,
        search.policy,
        search.run,
        uncontrolled,
        times,
        residual=search.residual,
        iterations=search.iterations,
        converged=not optimum.doubt,
        remarks=remarks,
        times_chosen=t is not None,
    )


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
