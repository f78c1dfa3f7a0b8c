"""The section on a model's fit to data."""

from dataclasses import replace
from typing import Any

from fuzzyfde.errors import NotApplicable, warn
from fuzzyfde.fitting.fit import fit
from fuzzyfde.fitting.fitted import as_fitted
from fuzzyfde.fitting.forecast import score_in_words
from fuzzyfde.fitting.nested import in_words
from fuzzyfde.model.model import built
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext
from fuzzyfde.reporting.page import Section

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
    result = fit(model, until=record.until, **options)
    if result.log_likelihood > record.log_likelihood + _SAME_FIT:
        warn("This fit is better than the saved one, which the other sections use. Fit and save the model again.")
    observed = list(fitted.observations)[:MOST_PLOTTED]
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
    section.table("forecast", result.forecast_frame(), "The bands of the mean, and of new observations.")
    values = (
        f"{name}{'(0)' if name in model.states else ''} = {x.best:.4g} ({x.lower:.4g} to {x.upper:.4g}"
        + (")" if x.verdict == "identified" else f", {x.verdict})")
        for name, x in result.estimates.items()
    )
    section.findings += [f"The fit gives, with 95% intervals: {'; '.join(values)}.", *map(in_words, result.tests)]
    section.findings += [score_in_words(name, x) for name, x in result.scores.items()]
