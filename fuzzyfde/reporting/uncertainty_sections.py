"""The sections on bands and probabilities."""

import numpy as np
from pandas import DataFrame

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.model import form_of
from fuzzyfde.output.result import presentation
from fuzzyfde.output.rounding import levels_across, to_range
from fuzzyfde.output.tables import frame_of
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext, at_few_levels
from fuzzyfde.reporting.page import Section
from fuzzyfde.reporting.wording import listed
from fuzzyfde.studies.band import band
from fuzzyfde.studies.chaos import chaos
from fuzzyfde.studies.chaos_result import Chaos, rounded_indices, rounded_moments, with_errors
from fuzzyfde.studies.enclosure import bracket_statement

_UNFITTED = "before a fit the inputs span the bounds of a search, which say nothing of the data"
_ROUGH_SHARE = 0.05  # indices with a larger error name no winner


def bands(context: ReportContext, section: Section) -> None:
    context.require_inputs()
    result = context.band = band(
        context.model, context.levels, t=context.times, show=context.shown, **context.batch_options
    )
    state = context.main_state
    section.text(
        "The band at level r holds the least and greatest value over all inputs in their r-levels "
        "(Zadeh's extension principle)."
    )
    section.figure("band", result.plot(context.plotted), "Envelopes by r-level.")
    section.accuracy(result)
    widths = (result.upper - result.lower)[0, :, result.names.index(state)]
    widest = float(context.times[len(widths) - 1 - np.argmax(widths[::-1] >= widths.max())])
    if len(context.levels) > 1:
        caption = f"The states as fuzzy numbers at t = {widest:g}, where the band of {state} is widest."
        section.figure("membership", result.plot_membership(widest, context.plotted), caption)
        section.figure("band-surface", result.plot_surface(state), f"The envelopes of {state} over t and r.")
    frame = result.to_frame()
    shown = context.excerpt(at_few_levels(frame))
    section.table("band", frame, f"The envelopes of {state}.", levels_across(shown, "t"))


def quantities(context: ReportContext, section: Section) -> None:
    model = context.outcome_model
    definitions = form_of(model).spec.quantities
    if not context.form.inputs:
        context.outcomes = context.widest_ranges(model)
        rows = [(name, formula, context.outcomes[name][0]) for name, formula in definitions.items()]
        section.table("quantities", frame_of(rows, ["quantity", "formula", "value"]), "The outcomes.")
        return
    section.text("Each outcome is taken from each run, not from the envelopes.")
    result = band(model, context.levels, t=context.times, quantities=True, **context.batch_options)
    context.outcomes = dict(zip(result.names, zip(result.lower[0], result.upper[0], strict=True), strict=True))
    section.figure("quantities", result.plot(result.names[:MOST_PLOTTED]), "The outcomes as fuzzy numbers.")
    frame = result.to_frame()
    shown = levels_across(at_few_levels(frame), "quantity")
    shown.insert(1, "formula", [definitions[name] for name in shown["quantity"]])
    section.table("quantities", frame, "The outcomes by r-level.", shown)
    section.accuracy(result)


def outer_bound(context: ReportContext, section: Section) -> None:
    context.require_inputs()
    if context.form.fitted:
        raise NotApplicable("it would bound a box far larger than the fit's region; ask with band --method interval")
    if context.unfitted:
        section.left_out("the outer bound", f"{_UNFITTED}; ask for it with band --method interval")
        return
    if len(context.model.states) > 2 * MOST_PLOTTED:
        section.left_out("the outer bound", "it takes long for so many states; ask for it with band --method interval")
        return
    result = band(context.model, context.levels[:1], method="interval", t=context.times, **context.batch_options)
    stats = result.stats
    statement = bracket_statement(stats["width_ratio"], stats["tight_until"], bool(stats["lost_from"]))
    section.findings.append(statement)
    section.text(f"Real runs reach the inner band, and no run can leave the outer bound. {statement}")
    caption = "The inner band and the outer bound. Where the bound grows far wider, it leaves the frame."
    section.figure("outer", result.plot(context.plotted_states), caption)
    section.text(" ".join(note for note in result.notes if note != statement), "accuracy")
    frame = presentation(result).content()["data"]
    caption = f"The outer bound of {context.main_state}, and its width over the inner width."
    section.table("outer", frame, caption, to_range(context.excerpt(frame)))


def probabilities(context: ReportContext, section: Section) -> None:
    context.require_inputs()
    if context.unfitted:
        section.left_out("the probabilities", f"{_UNFITTED}; ask for them with chaos")
        return
    result, state = (
        chaos(context.model, t=context.times, show=context.shown, **context.batch_options),
        context.main_state,
    )
    section.figure("fans", result.plot(context.plotted), "Quantiles of the states.")
    section.accuracy(result)
    moments = result.to_frame()
    section.table(
        "moments", moments, f"Moments and quantiles of {state}.", rounded_moments(result, context.excerpt(moments))
    )
    if result.inputs:
        _sobol_indices(context, section, result)
    if context.form.quantities:
        outcomes = chaos(context.model, t=context.times, quantities=True, **context.batch_options)
        shown = outcomes.names[:MOST_PLOTTED]
        section.figure("quantity-histograms", outcomes.plot(shown), "The distribution of each outcome.")
        moments = outcomes.to_frame()
        section.table(
            "quantity-moments", moments, "Moments and quantiles of the outcomes.", rounded_moments(outcomes, moments)
        )
        if outcomes.inputs:
            section.figure("quantity-sobol", outcomes.plot_sobol(shown), "Sobol indices of the outcomes.")
            indices = outcomes.sobol_frame()
            rounded = rounded_indices(with_errors(outcomes, indices))
            section.table("quantity-sobol", indices, "Sobol indices of the outcomes.", rounded)
        section.accuracy(outcomes)


def _sobol_indices(context: ReportContext, section: Section, result: Chaos) -> None:
    state, indices = context.main_state, result.sobol_frame()
    section.figure(
        "sobol", result.plot_sobol(context.plotted), "The share of each state's variance that involves each input."
    )
    shown = context.excerpt(with_errors(result, indices))
    error = shown["error"].max() if "error" in shown else 0
    caveat = f" Those that were sampled have a standard error of up to {error:.2g}." if error > 0 else ""
    section.table("sobol", indices, f"Total Sobol indices of {state}, by input.{caveat}", _totals_across(shown))
    if len(result.inputs) > 1:
        section.findings += filter(None, [_main_input(context, result)])


def _main_input(context: ReportContext, result: Chaos) -> str:
    """By the total indices of the main state, with each time weighted by its variance."""
    state = context.main_state
    column = result.names.index(state)
    totals, variance = result.total[:, :, column], result.std[:, column] ** 2
    if not np.isfinite(totals).any():
        return ""
    weights = variance / variance.sum()
    shares, error = np.nansum(totals * weights, axis=1), float(result.error[:, column] @ weights)
    if error > _ROUGH_SHARE:
        return ""
    # The order of shares that lie within their errors, or within the rounding, is chance.
    leaders = [x for x, share in zip(result.inputs, shares, strict=True) if share >= shares.max() - 2 * error - 0.01]
    names = listed([f"the initial value of {name}" if name in context.model.states else name for name in leaders])
    among = "inputs that were not fitted" if context.form.fitted else "uncertain inputs"
    claim = (
        "matters most for the state {}: it has a part in"
        if len(leaders) == 1
        else "matter most for the state {}: each has a part in about"
    )
    return f"Of the {among}, {names} {claim.format(state)} {min(shares.max(), 1):.0%} of its variance over the run."


def _totals_across(indices: DataFrame) -> DataFrame:
    """A row for each time that has a variance."""
    totals = rounded_indices(indices.dropna(subset="total"))
    rows = ([time, *own["total"]] for time, own in totals.groupby("t", sort=False))
    return frame_of(rows, ["t", *indices["input"].unique()])
