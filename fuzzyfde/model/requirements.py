"""What each method needs of a model. A new feature of models is admitted or refused here."""

from collections.abc import Callable

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model import expression as ex
from fuzzyfde.model.autonomy import counters_of, without_idle_time
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.inputs import NO_INPUTS, NO_SOBOL
from fuzzyfde.model.spec import changed
from uq.arrays import Array
from uq.fitting.values import Fitted, Unknown

Need = Callable[[SymbolicForm], str]  # why a model does not meet it, or nothing


def _fixed_orders_and_delays(form: SymbolicForm) -> str:
    if unfixed := form.inputs_of([*form.orders.values(), *form.system.delays]):
        return (
            f"this method needs a fixed order and fixed delays, but {' and '.join(unfixed)} makes one uncertain; "
            "use the method extension, or set it to a number"
        )
    return ""


def _no_events(form: SymbolicForm) -> str:
    if form.system.events:
        return (
            f"this method does not support events, and the model has [events.{form.system.events[0].name}]. solve with "
            "adaptive, pece or lagrange, band with extension, chaos and fit do"
        )
    return ""


def _smooth_from_zero(form: SymbolicForm) -> str:
    """For a series in powers of t."""
    if form.start:
        return "a series is in powers of t from t = 0, and does not support t_start"
    formulas = [*form.system.rates, *(row.history for row in form.system.equations)]
    for part in ex.find(formulas, *ex.STAIRS):
        if part.varies:
            feature = "floor or mod" if part.op == "floor" else f"the table {part.args[0].value}"
            return f"a series does not support {feature}; use the default method, or pece"
    return ""


def _uncertain_inputs(form: SymbolicForm) -> str:
    return "" if form.inputs else NO_INPUTS


def _independent_inputs(form: SymbolicForm) -> str:
    return "" if len(form.inputs) > len(form.fitted) else NO_SOBOL


def _quantities(form: SymbolicForm) -> str:
    return "" if form.quantities else 'the model has no [quantities]; add some, such as peak = "max(I)"'


def _something_to_fit(form: SymbolicForm) -> str:
    if not form.measures:
        return 'the model has no [observations]; say what each column measures, as in cases = { value = "I" }'
    if not any(isinstance(x, Unknown | Fitted) for x in form.inputs.values()):
        return 'the model has no value to fit; mark one with its bounds, as in beta = "fit(0.1, 5)"'
    return ""


def _no_change_with_time(form: SymbolicForm) -> str:
    counters = counters_of(form)
    rates = [(row.name, row.rate) for row in form.system.equations if row.name not in counters]
    names, formulas = zip(*rates, *form.new_infections.items(), strict=True)
    for name, formula in zip(names, without_idle_time(list(formulas), form.nominal)[0], strict=True):
        if formula.uses & ex.TIME:
            through = "".join(f" through the table {x.value}" for x in ex.find([formula], "numbers")[:1])
            return (
                f"the equation of {name} depends on t{through}, so the model has no equilibria to analyse. "
                "The analysis of a model that changes with time is not supported"
            )
        if any(x.varies for x in ex.find([formula], "floor")):
            return f"the equation of {name} has a floor or mod of a state, and its analysis is not supported"
    return ""


def _free_controls(form: SymbolicForm) -> str:
    if form.cost is None:
        return 'the model has no [control]; add one with cost = "..." and bounds = { v = [0, 1] }'
    for name in form.bounds:
        if name not in form.nominal:
            return f"the control {name} already depends on t; set it to a number, as in {name}=0"
        if name in form.unused:
            return f"the control {name} is in no equation and not in the cost; use it, or remove its bounds"
    return ""


def _instant_controls(form: SymbolicForm) -> str:
    """A control must act at its own time alone, so a probe in t must come through unshifted."""
    probe = SymbolicForm(changed(form.spec, dict.fromkeys(form.bounds, "sin(t)")))
    in_time = dict.fromkeys(map(ex.symbol, form.bounds), ex.call("sin", ex.TIME_NOW))
    histories = [[row.history for row in x.system.equations] for x in (probe, form)]
    if ex.substitute(controlled(form), in_time) != [*probe.system.rates, probe.cost] or histories[0] != histories[1]:
        return "a control in a history or a delayed definition is not supported; it acts at time t only"
    return ""


def _no_controlled_steps(form: SymbolicForm) -> str:
    controls = set(map(ex.symbol, form.bounds))
    if any(x.uses & ex.STATES or controls & set(ex.walk([x])) for x in ex.find(controlled(form), "step")):
        return (
            "a step(...) of a state or a control has no gradient to follow, and is not supported here. "
            "A model whose switch is smooth, as with tanh, can be optimised, but it is another model"
        )
    return ""


def controlled(form: SymbolicForm) -> list[ex.Expr]:
    """The rates and then the running cost, with each constant that depends on a control written out."""
    assert form.cost is not None
    derived = form.depending_on(form.bounds) - set(form.bounds)
    return form.written_out([*form.system.rates, form.cost], derived)


NEEDS: dict[str, tuple[Need, ...]] = {
    "rk4": (_no_events,),
    "ladm": (_no_events, _smooth_from_zero),
    "dtm": (_no_events, _smooth_from_zero),
    "interval": (_no_events, _fixed_orders_and_delays),
    "hukuhara-1": (_no_events, _fixed_orders_and_delays),
    "hukuhara-2": (_no_events, _fixed_orders_and_delays),
    "chaos": (_uncertain_inputs,),
    "sobol": (_uncertain_inputs, _independent_inputs),
    "quantities": (_quantities,),
    "fit": (_something_to_fit,),
    "analyze": (_no_events, _no_change_with_time),
    "control": (_free_controls, _no_events, _instant_controls, _no_controlled_steps),
}


def require(method: str, form: SymbolicForm) -> None:
    """Raise NotApplicable with the first need that the model does not meet. A method that is not listed has none."""
    for need in NEEDS.get(method, ()):
        if reason := need(form):
            raise NotApplicable(reason)


def require_order_one(method: str, a: Array, gamma: Array) -> None:
    """This need is one of each run's own numbers, since the order may be uncertain."""
    if a.any() or (gamma < 1).any():
        raise NotApplicable(f"{method} is for order 1 only; use pece")
