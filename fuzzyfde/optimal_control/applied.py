"""The model with the controls applied, and its limits on a run of its own."""

from dataclasses import replace

from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.model import Model, built, form_of
from fuzzyfde.model.requirements import with_varying_controls
from fuzzyfde.model.spec import WrittenSpec
from fuzzyfde.optimal_control.outcomes import Outcomes
from fuzzyfde.optimal_control.policy import formula
from fuzzyfde.solver.settings import SolveSettings
from fuzzyfde.solver.trajectory import Trajectory
from uq.arrays import Array


def cost_quantity(spec: WrittenSpec) -> str:
    """The whole cost, as a formula for [quantities]."""
    return f"integral({spec.cost})" + ("" if spec.terminal is None else f" + final({spec.terminal})")


def applied(form: SymbolicForm, knots: Array, policy: Array) -> Model:
    """With each control as a formula in t, and the cost as the last quantity. The knots are in the user's time."""
    spec, name, delayed = form.spec, "cost", _delayed(form)
    while name in spec.quantities:
        name += "_"
    formulas = {
        x: formula(knots.tolist(), u.tolist(), _plain_value(form, x) if x in delayed else None)
        for x, u in zip(form.bounds, policy, strict=True)
    }
    changed = replace(
        spec,
        parameters=spec.parameters | formulas,
        quantities=spec.quantities | {name: cost_quantity(spec)},
        t_end=float(knots[-1]),
    )
    return built(changed, "the controlled model")


def _delayed(form: SymbolicForm) -> set[str]:
    """The states and controls that any formula looks back at."""
    form = with_varying_controls(form)
    formulas = [*form.system.rates, form.cost or ex.ZERO, form.terminal or ex.ZERO, *form.new_infections.values()]
    formulas += [*map(form.meaning, form.spec.definitions), *(x.of for x in form.reductions.values())]
    formulas += [x for measure in form.measures.values() for x in measure.formulas]
    return {lag.value for lag in ex.find(formulas, "lag")}


def _plain_value(form: SymbolicForm, control: str) -> str:
    """A formula in other parameters stays one, so that it follows their uncertainty."""
    if control in form.derived and control not in form.depending_on(set(form.bounds) - {control}):
        return str(form.spec.parameters[control])
    return repr(float(form.nominal[control]))


def limited_values(model: Model, settings: SolveSettings) -> Array:
    """From the model's own formulas, and not from anything that the search has computed."""
    form = form_of(model)
    outcomes = Outcomes(form, len(form.system.names), settings.horizon)
    return outcomes.limited(Trajectory(form.system.extended(outcomes.rows), form.nominal, settings), from_start=True)
