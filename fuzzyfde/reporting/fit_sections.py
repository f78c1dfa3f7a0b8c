"""The section on a model's fit to data."""

from dataclasses import replace
from typing import Any

from fuzzyfde.errors import NotApplicable, warn
from fuzzyfde.fitting.fit import fit
from fuzzyfde.fitting.fit_result import Fit, rounded_forecast
from fuzzyfde.fitting.fitted import as_fitted, saved_loss
from fuzzyfde.fitting.forecast import score_in_words
from fuzzyfde.fitting.nested import in_words
from fuzzyfde.model.model import built, form_of
from fuzzyfde.output.result import at_few_times
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext
from fuzzyfde.reporting.page import Section
from fuzzyfde.reporting.wording import between, listed, span

_MOST_PAIRED = 6  # values, which make 15 pairs
_SAME_FIT = 0.01  # in the log-likelihood


def fit_to_data(context: ReportContext, section: Section) -> None:
    """The model file keeps the region alone, so the fit is made again, with the saved optima among its starts."""
    spec, record = context.form.spec, context.form.spec.fit
    if record is None:
        raise NotApplicable("the model has not been fitted; `fit --save-model` writes one that is")
    fitted = as_fitted(spec)
    model = built(replace(fitted, t_end=float(context.times.max()), fit=record), "the fitted model")
    options: dict[str, Any] = context.batch_options | {"rtol": record.rtol, "atol": record.atol}
    result = context.fit = fit(model, until=record.until, **options)
    if saved_loss(form_of(result.model).spec) < saved_loss(spec) - 2 * _SAME_FIT:
        warn("This fit is better than the saved one, which the other sections use. Fit and save the model again.")
    observed = list(fitted.observations)[:MOST_PLOTTED]
    if len(observed) > 1 or not context.is_as_fitted:  # otherwise the report opens with this very figure
        section.figure("fit", result.plot(observed), "The data, the best fit, and the 95% bands.")
    section.tables_of(result, "fit")
    section.accuracy(result)
    section.figure("fit-memberships", result.plot_membership(result.names[:MOST_PLOTTED]), "The fitted values.")
    if len(result.names) > 1:
        caption = (
            "The likelihood region over each pair of values. A slanted shape means that one can stand in for the other."
        )
        section.figure("fit-pairs", result.plot_pairs(result.names[:_MOST_PAIRED]), caption)
    section.figure("fit-residuals", result.plot_residuals(observed), "Residuals, in standard deviations of the noise.")
    forecast = result.forecast_frame()
    shown = rounded_forecast(at_few_times(forecast, 6))
    section.table("forecast", forecast, "The bands of the mean, and of new observations.", shown)
    section.findings += [_estimates_in_words(result), *map(in_words, result.tests)]
    section.findings += [score_in_words(name, x) for name, x in result.scores.items()]


def _estimates_in_words(result: Fit) -> str:
    """An end that a bound sets is not the data's, so such a value is told apart."""
    fixed, others = [], []
    for name, x in result.estimates.items():
        label = f"the initial value of {name}" if name in result.model.states else name
        if x.verdict == "identified":
            fixed.append(f"{label} is {between(x.lower, x.upper)}")
        else:
            others.append(f"{label} ({span(x.lower, x.upper)})")
    sentences = [f"The fit gives 95% intervals: {listed(fixed)}."] if fixed else []
    if others:
        whose = "its 95% interval reaches" if len(others) == 1 else "each 95% interval reaches"
        sentences.append(f"The data alone do not pin down {listed(others)}: {whose} a bound.")
    if by_priors := [name for name, x in result.priors.items() if x["set_by"] in ("its prior", "the priors")]:
        sentences.append(f"Priors, and not the data alone, set the interval of {listed(by_priors)}.")
    return " ".join(sentences)
