"""Equilibria, R0, sensitivity and stability, from the model's equations."""

import math
from collections.abc import Mapping
from typing import Any

import sympy
from numpy.typing import ArrayLike

from fuzzyfde.analysis.analysis import Analysis, Equilibrium
from fuzzyfde.analysis.branches import RestPoint
from fuzzyfde.analysis.characteristic import Lineariser
from fuzzyfde.analysis.checks import check_solution
from fuzzyfde.analysis.counters import Counters
from fuzzyfde.analysis.crossings import Critical
from fuzzyfde.analysis.delay import DelayStudy
from fuzzyfde.analysis.equilibria import MOST_FOUND, find_equilibria
from fuzzyfde.analysis.reproduction import Reproduction
from fuzzyfde.analysis.spread import delay_spread, r0_spread
from fuzzyfde.analysis.steady import Steady
from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.inputs import checked_levels, checked_seed
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.solver.adaptive import DEFAULT_RTOL
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.times import span_of

_MOST_STATES_FOR_DELAY_SPREAD = 30
_CROSSINGS = {
    "pair": "a pair of roots crosses (Hopf)",
    "real root": "a real root crosses (no Hopf)",
    "jumps": "any delay above 0 changes its stability",
}


def analyze(
    model: Model,
    *,
    delay: str | None = None,
    chart: Mapping[str, Any] | None = None,
    levels: ArrayLike | None = None,
    t: ArrayLike | None = None,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    seed: int = 0,
) -> Analysis:
    """Analyse the model at its nominal values, and R0 and the critical delay under its uncertainty.

    `delay` names the delay to vary, by default the first. `chart` gives two inputs their ranges, as in
    {"order": (0.8, 1), "tau": (0, 20)}. The checks along the solution run to t_end, or the latest of `t`.
    """
    form, levels, seed = form_of(model), checked_levels(levels), checked_seed(seed)
    steady = Steady(form)
    linearise = Lineariser(steady)
    study = DelayStudy(linearise, delay) if form.system.delays or delay is not None else None
    points, complete = find_equilibria(steady)
    counters = Counters(steady)
    equilibria = [_described(linearise, study, rest, counters.completed(rest.point)) for rest in points]
    result = Analysis(model, equilibria, complete, study.varied.name if study else None)
    result._remark([study.varied.note] if study else [])
    if not complete:
        cut = f" Only the {MOST_FOUND} nearest are listed." * (len(points) == MOST_FOUND)
        result._remark([f"The equilibria come from a numerical search, which may miss some.{cut}"])
    elif not points:
        result._remark(["The model has no equilibrium."])
    if form.spec.infected:
        _add_reproduction(result, Reproduction(linearise, points), levels, seed)
    if study is not None and result._main is not None and form.inputs:
        _add_delay_spread(result, study, result._main._rest, levels, seed)
    if t is not None or form.t_end is not None:
        result.checks, warnings = check_solution(form, span_of(form, t)[1], rtol, atol)
        result._remark(warnings=warnings)
    if chart is not None:
        result.chart = result._charted(chart)
    return result


def _described(
    linearise: Lineariser, study: DelayStudy | None, rest: RestPoint, state: dict[str, float]
) -> Equilibrium:
    steady = linearise.steady
    if not steady.is_feasible(rest.point):
        kind = "infeasible"
    else:
        kind = (
            "disease-free" if steady.is_disease_free(rest.point) else "endemic" if steady.infected.any() else "feasible"
        )
    verdict = linearise(steady.form.nominal, rest.point, rest.dimension).verdict()
    critical = Critical() if study is None else study.critical(rest, steady.form.nominal, rest.point)
    restless = [name for name in steady.counters if math.isinf(state[name])]
    unknown = [name for name in steady.counters if math.isnan(state[name])]
    dimension = rest.dimension + len(steady.counters) - len(restless)
    remarks = [
        f"a continuum of dimension {dimension}, shown at {rest.member}" if rest.dimension else "",
        f"the count in {', '.join(restless)} goes on without end" if restless else "",
        f"the count in {', '.join(unknown)} depends on the way there" if unknown else "",
        verdict.remark,
        "" if study is None else _delay_remark(critical),
    ]
    return Equilibrium(
        state=state,
        kind=kind,
        stable=verdict.stability == "stable",
        stability=verdict.stability,
        unstable_roots=verdict.unstable_roots,
        critical_delay=critical.delay,
        hopf_frequency=critical.frequency,
        crossing=critical.crossing,
        dimension=dimension,
        formula=rest.formulas | {x: sympy.Symbol(x) for x in steady.counters if rest.formulas and x not in restless},
        remark="; ".join(filter(None, remarks)),
        _rest=rest,
    )


def _delay_remark(critical: Critical) -> str:
    if critical.crossing is not None:
        return _CROSSINGS[critical.crossing]
    if critical.searched_to == 0:
        return "a critical delay could not be sought"
    bound = f" up to {critical.searched_to:.4g}" if math.isfinite(critical.searched_to) else ""
    return ", and ".join(filter(None, [f"no critical delay{bound}", critical.remark]))


def _add_reproduction(result: Analysis, reproduction: Reproduction, levels: Array, seed: int) -> None:
    try:
        result.r_initial = float(reproduction.at_start({}, 1)[0])
        result.r_initial_formula = reproduction.formula(result.r_initial, at_start=True)
        result.r_initial_sensitivity = reproduction.sensitivity(reproduction.at_start)
    except NotApplicable as error:
        result._remark([f"No reproduction number at the start: {error}"])
    try:
        result.r0 = reproduction.verified_r0()
        reproduction.check()
        result.r0_formula = reproduction.formula(result.r0)
        result.r0_at = next(x.state for x in result.equilibria if x._rest is reproduction.rest)
        result._remark([reproduction.where], reproduction.warnings)
        if not reproduction.is_loose:
            result.sensitivity = reproduction.sensitivity(reproduction.r0)
            result.r0_spread = _remarked(result, "R0", *r0_spread(reproduction, levels, seed))
    except NotApplicable as error:
        result._remark(warnings=[f"R0 is incomplete: {error}"])
    chosen = next((x for x in result.equilibria if x._rest is reproduction.rest), None)
    if chosen and result.r0 is not None and result.r0 < 1 and chosen.stability == "unstable":
        result._remark(
            warnings=["R0 is below 1, yet the disease-free point is unstable. R0 alone does not decide here."]
        )


def _add_delay_spread(result: Analysis, study: DelayStudy, rest: RestPoint, levels: Array, seed: int) -> None:
    is_pinned = rest.anchored or not rest.dimension
    if not (study.stays_put(rest) and is_pinned and len(rest.point) <= _MOST_STATES_FOR_DELAY_SPREAD):
        result._remark(["The critical delay is given at the nominal values only: each one takes a long search here."])
        return
    try:
        result.critical_delay_spread = _remarked(result, "the critical delay", *delay_spread(study, rest, levels, seed))
    except NotApplicable as error:
        result._remark(warnings=[f"The critical delay has no range: {error}"])


def _remarked(result: Analysis, name: str, spread: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    unsettled = f"The search for the range of {name} did not settle, so the true range may be wider."
    result._remark(notes, [] if spread.get("settled", True) else [unsettled])
    return spread
