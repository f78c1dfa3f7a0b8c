"""Equilibria, R0, sensitivity and stability, from the model's equations."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from fuzzyfde.analysis.analysis import Analysis, Equilibrium
from fuzzyfde.analysis.branches import RestPoint
from fuzzyfde.analysis.characteristic import Lineariser
from fuzzyfde.analysis.checks import check_solution
from fuzzyfde.analysis.delay import Critical, DelayStudy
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
    result = Analysis(
        model, [_described(linearise, study, rest) for rest in points], complete, study.name if study else None
    )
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


def _described(linearise: Lineariser, study: DelayStudy | None, rest: RestPoint) -> Equilibrium:
    steady = linearise.steady
    if not steady.is_feasible(rest.point):
        kind = "infeasible"
    else:
        kind = (
            "disease-free" if steady.is_disease_free(rest.point) else "endemic" if steady.infected.any() else "feasible"
        )
    verdict = linearise(steady.form.nominal, rest.point).verdict()
    critical = Critical() if study is None else study.critical(rest, steady.form.nominal, rest.point)
    remarks = [verdict.remark] if verdict.remark else []
    if rest.dimension:
        remarks.insert(0, f"a continuum of dimension {rest.dimension}, shown at one member")
    if study is not None and critical.delay is None:
        remarks.append("no critical delay" + f" up to {critical.searched_to:.4g}" * math.isfinite(critical.searched_to))
    return Equilibrium(
        state=dict(zip(steady.names, (rest.point + 0.0).tolist(), strict=True)),
        kind=kind,
        stable=verdict.stability == "stable",
        stability=verdict.stability,
        unstable_roots=verdict.unstable_roots,
        critical_delay=critical.delay,
        hopf_frequency=critical.frequency,
        dimension=rest.dimension,
        formula=rest.formulas,
        remark="; ".join(remarks),
        _rest=rest,
    )


def _add_reproduction(result: Analysis, reproduction: Reproduction, levels: Array, seed: int) -> None:
    try:
        result.r_initial = float(reproduction.at_start({}, 1)[0])
        result.r_initial_formula = reproduction.formula(result.r_initial, at_start=True)
        result.r_initial_sensitivity = reproduction.sensitivity(reproduction.at_start)
    except NotApplicable as error:
        result._remark([f"No reproduction number at the start: {error}"])
    try:
        result.r0 = float(reproduction.r0({}, 1)[0])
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
    if study.is_plain and not rest.dimension and len(rest.point) <= _MOST_STATES_FOR_DELAY_SPREAD:
        result.critical_delay_spread = _remarked(result, "the critical delay", *delay_spread(study, rest, levels, seed))
    else:
        result._remark(["The critical delay is given at the nominal values only: each one takes a long search here."])


def _remarked(result: Analysis, name: str, spread: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    unsettled = f"The search for the range of {name} did not settle, so the true range may be wider."
    result._remark(notes, [] if spread.get("settled", True) else [unsettled])
    return spread
