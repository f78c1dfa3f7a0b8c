"""The sections on stability and on optimal control."""

from typing import Any

import sympy

from fuzzyfde.analysis.analyze import analyze
from fuzzyfde.analysis.analyze_result import Analysis, indices_of
from fuzzyfde.analysis.tables import latex_of
from fuzzyfde.analysis.verdicts import main_equilibrium
from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.printing import latex_terms
from fuzzyfde.model.resolver import tree
from fuzzyfde.optimal_control.applied import cost_quantity, with_tabulated_controls
from fuzzyfde.optimal_control.control import control
from fuzzyfde.output.envelopes import memberships
from fuzzyfde.output.result import presentation
from fuzzyfde.output.tables import frame_of
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext, with_quantities
from fuzzyfde.reporting.page import Section
from fuzzyfde.reporting.uncertainty_sections import span
from fuzzyfde.studies.band import band
from fuzzyfde.studies.chaos import chaos

_MOST_BARS = 30
_MOST_TYPESET = 25  # operations that fit on a line


def _typeset(left: str, formula: Any) -> list[list[str]]:
    """A long denominator gets a line of its own, which can break. What is longer still is left to the table."""
    if formula is None:
        return []
    if sympy.count_ops(formula) <= _MOST_TYPESET:
        return [[f"{left} =", latex_of(formula)]]
    longest = max(sympy.Mul.make_args(sympy.denom(formula)), key=sympy.count_ops)
    rest, terms = formula * longest / sympy.Symbol("Q"), sympy.Add.make_args(longest)
    if max(map(sympy.count_ops, [rest, *terms])) > _MOST_TYPESET or sympy.Symbol("Q") in formula.free_symbols:
        return []
    pieces = ["{} " + ("" if text[0] == "-" or not k else "+ ") + text for k, text in enumerate(map(latex_of, terms))]
    return [[f"{left} =", latex_of(rest) + ","], ["Q =", *pieces]]


def stability(context: ReportContext, section: Section) -> None:
    result = analyze(
        context.model, levels=context.levels, t=context.times, seed=context.seed, **context.tolerances.keywords
    )
    section.formulas(_typeset("R_0", result.r0_formula))
    section.tables_of(result, last=context.model.states)
    proof = "The equilibria are exact and complete. " if result.complete else ""
    section.text(f"{proof}Unstable roots are counted by the argument principle. {' '.join(result.notes)}", "accuracy")
    if len(indices := indices_of(result)) > _MOST_BARS:
        largest = indices.index[indices.abs().rank(method="first", ascending=False) <= _MOST_BARS]
        caption = f"The {_MOST_BARS} largest normalised sensitivity indices. The CSV file of their table has them all."
        section.figure("sensitivity", result.plot_sensitivity(names=list(largest)), caption)
    elif len(indices):
        section.figure("sensitivity", result.plot_sensitivity(), "Normalised sensitivity indices.")
    spreads = {"R0": result.r0_spread, "critical delay": result.critical_delay_spread}
    rows = {
        name: x["levels"]
        for name, x in spreads.items()
        if "levels" in x and x["levels"][0]["lower"] < x["levels"][0]["upper"] < float("inf")
    }
    if rows:
        frame = frame_of({"name": name, **row} for name, levels in rows.items() for row in levels)
        section.figure("thresholds", memberships({"": frame}, list(rows)), "The thresholds as fuzzy numbers.")
    section.findings += _findings(result)
    if len(context.model.states) > MOST_PLOTTED:
        section.left_out("the stability chart", "it takes long for so many states; ask for it with analyze --chart")
        return
    try:
        section.figure("stability-chart", result.plot_chart(), "Stability chart, at the other inputs' nominal values.")
    except NotApplicable as error:
        section.text(f"No stability chart: {error}", "skipped")


def _findings(result: Analysis) -> list[str]:
    findings, spread, main = [], result.r0_spread, main_equilibrium(result.equilibria)
    if result.r0 is not None:
        text = f"R0 is {result.r0:.4g}."
        if "levels" in spread:
            widest = spread["levels"][0]
            text += f" At r = {widest['r']:g} it {span(widest['lower'], widest['upper'])};"
            text += f" the possibility that it exceeds 1 is {spread['possibility_above_1']:.3g}."
        if "probability_above_1" in spread:
            text += f" The probability that it exceeds 1 is {spread['probability_above_1']:.3g}."
        text += "" if spread else f" It {'exceeds' if result.r0 > 1 else 'does not exceed'} 1."
        if result.r_initial is not None:
            text += f" At the initial state, the reproduction number is {result.r_initial:.4g}."
        findings.append(text)
    if main is not None:
        change = (
            f" Its stability changes at {result.delay} = {main.critical_delay:.4g}."
            if main.critical_delay is not None
            else ""
        )
        findings.append(f"The {main.kind} equilibrium is {main.stability}.{change}")
    return findings


def optimal_control(context: ReportContext, section: Section) -> None:
    result = control(context.model, t=context.times, **context.tolerances.keywords)
    spec, tables = context.form.spec, presentation(result).tables()
    assert spec.cost is not None
    start = f"{{{context.form.start:.10g}}}" if context.form.start else "0"
    at_end = "" if spec.terminal is None else r" + \varphi(T)"
    section.formulas(
        [
            [rf"J = \int_{start}^T \ell \, dt{at_end}, \quad \ell =", *latex_terms(tree(spec.cost))],
            *([] if spec.terminal is None else [[r"\varphi =", *latex_terms(tree(spec.terminal))]]),
        ]
    )
    section.figure("controls", result.plot(result.controls[:MOST_PLOTTED]), "The controls, at the nominal values.")
    section.figure("controlled", result.plot(context.plotted), "The states with and without the controls.")
    section.table("control-summary", tables["Summary"], "The cost, and how near the optimum it is.")
    if result.limits:
        section.table("control-limits", tables["Limits"], "Each limit, and its quantity at the nominal values.")
    frame = result.to_frame()
    section.table("control", frame, "The controls and the controlled states.", context.at_table_times(frame))
    section.accuracy(result)
    lead = "Optimal control takes" if result.converged else "The control did not converge; its last try takes"
    section.findings.append(f"{lead} the cost from {result.uncontrolled_cost:.6g} to {result.cost:.6g}.")
    for name, x in result.limits.items():
        side = "within" if x["met"] else "over"
        section.findings[-1] += f" The quantity {name} is {x['value']:.6g}, {side} its limit of {x['limit']:.6g}."
    section.files["controlled-model.toml"] = result.model.to_toml().encode()
    if not (result.converged and result.model.uncertain):
        return
    section.text("Next, these controls stay fixed while the inputs vary. That model is in controlled-model.toml.")
    controlled = with_tabulated_controls(context.form, result.model)
    states = band(controlled, context.levels, t=context.times, **context.batch_options)
    section.figure("policy-band", states.plot(context.plotted), "Envelopes under the fixed controls.")
    section.accuracy(states)
    options = {"t": context.times, "quantities": True, **context.batch_options}
    outcomes = band(controlled, context.levels, **options)
    moments = chaos(with_quantities(controlled, cost=cost_quantity(spec)), **options)
    section.table("policy-quantities", outcomes.to_frame(), "The cost and other outcomes under the fixed controls.")
    section.table("policy-moments", moments.to_frame(), "The distribution of that cost.")
    section.accuracy(moments)
    cost, subject = span(outcomes.lower[0, -1], outcomes.upper[0, -1]), "the cost" if result.limits else "it"
    inputs = f"over all inputs at r = {context.levels[0]:g}"
    section.findings[-1] += f" With those controls fixed, {inputs}, {subject} {cost}."
