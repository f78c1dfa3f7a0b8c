"""The sections on bands and probabilities."""

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.model import form_of
from fuzzyfde.output.result import presentation
from fuzzyfde.output.tables import frame_of
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext, with_quantities
from fuzzyfde.reporting.page import Section
from fuzzyfde.studies.band import band
from fuzzyfde.studies.chaos import chaos
from fuzzyfde.studies.chaos_result import Chaos
from fuzzyfde.studies.enclosure import bracket_statement
from fuzzyfde.studies.responses import nominal_quantities


def bands(context: ReportContext, section: Section) -> None:
    result, state = context.band, context.main_state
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
    shown = context.excerpt(frame[frame["r"].isin(context.levels[:: len(context.levels) // 2 or 1])])
    section.table("band", frame, f"The envelopes of {state}.", shown)


def quantities(context: ReportContext, section: Section) -> None:
    """The model's quantities, or the main state's peak if it names none."""
    model, state = context.model, context.main_state
    if not context.form.quantities:
        model = with_quantities(model, peak=f"max({state})", peak_time=f"argmax({state})")
    definitions = form_of(model).spec.quantities
    if not context.form.inputs:
        values = nominal_quantities(form_of(model), context.horizon, context.tolerances)
        rows = list(zip(definitions, definitions.values(), values, strict=True))
        section.table("quantities", frame_of(rows, ["quantity", "formula", "value"]), "The outcomes.")
        section.findings += [f"{name} = {formula} is {value:.4g}." for name, formula, value in rows]
        return
    section.text("Each outcome is taken from each run, not from the envelopes.")
    result = band(model, context.levels, t=context.times, quantities=True, **context.batch_options)
    section.figure("quantities", result.plot(result.names[:MOST_PLOTTED]), "The outcomes as fuzzy numbers.")
    section.table("quantities", result.to_frame(), "The outcomes by r-level.")
    section.accuracy(result)
    spans = (
        f"{name} = {formula} {span(low, high)}"
        for (name, formula), low, high in zip(definitions.items(), result.lower[0], result.upper[0], strict=True)
    )
    section.findings.append(f"Over all inputs at r = {context.levels[0]:g}: {'; '.join(spans)}.")


def span(low: float, high: float) -> str:
    return f"is {low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"ranges from {low:.4g} to {high:.4g}"


def outer_bound(context: ReportContext, section: Section) -> None:
    context.require_inputs()
    if context.form.fitted:
        raise NotApplicable("it would bound a box far larger than the fit's region; ask with band --method interval")
    if len(context.model.states) > 2 * MOST_PLOTTED:
        section.left_out("the outer bound", "it takes long for so many states; ask for it with band --method interval")
        return
    result = band(context.model, context.levels[:1], method="interval", t=context.times, **context.batch_options)
    stats = result.stats
    statement = bracket_statement(stats["width_ratio"], stats["tight_until"], bool(stats["lost_from"]))
    section.findings.append(f"At r = {context.levels[0]:g}: {statement}")
    section.text(f"Real runs reach the inner band, and no run can leave the outer bound. {statement}")
    caption = "The inner band and the outer bound. Where the bound grows far wider, it leaves the frame."
    section.figure("outer", result.plot(context.plotted_states), caption)
    section.text(" ".join(note for note in result.notes if note != statement), "accuracy")
    frame = presentation(result).content()["data"]
    caption = f"The outer bound of {context.main_state}, and its width over the inner width."
    section.table("outer", frame, caption, context.excerpt(frame))


def probabilities(context: ReportContext, section: Section) -> None:
    context.require_inputs()
    result, state = (
        chaos(context.model, t=context.times, show=context.shown, **context.batch_options),
        context.main_state,
    )
    section.figure("fans", result.plot(context.plotted), "Quantiles of the states.")
    section.accuracy(result)
    moments = result.to_frame()
    section.table("moments", moments, f"Moments and quantiles of {state}.", context.excerpt(moments))
    if result.inputs:
        _sobol_indices(context, section, result)
    if context.form.quantities:
        outcomes = chaos(context.model, t=context.times, quantities=True, **context.batch_options)
        shown = outcomes.names[:MOST_PLOTTED]
        section.figure("quantity-histograms", outcomes.plot(shown), "The distribution of each outcome.")
        section.table("quantity-moments", outcomes.to_frame(), "Moments and quantiles of the outcomes.")
        if outcomes.inputs:
            section.figure("quantity-sobol", outcomes.plot_sobol(shown), "Sobol indices of the outcomes.")
            section.table("quantity-sobol", outcomes.sobol_frame(), "Sobol indices of the outcomes.")
        section.accuracy(outcomes)


def _sobol_indices(context: ReportContext, section: Section, result: Chaos) -> None:
    state, indices = context.main_state, result.sobol_frame()
    section.figure(
        "sobol", result.plot_sobol(context.plotted), "The share of each state's variance that involves each input."
    )
    section.table("sobol", indices, f"Sobol indices of {state}.", context.excerpt(indices))
    column = result.names.index(state)
    variance = result.std[:, column] ** 2
    if np.isfinite(result.total[:, :, column]).any():
        shares = np.nansum(result.total[:, :, column] * variance, axis=1) / variance.sum()
        name = result.inputs[int(shares.argmax())]
        name = f"the initial value of {name}" if name in context.model.states else name
        section.findings.append(
            f"The input that matters most for {state} is {name}: it has a part in {shares.max():.0%} of the "
            "variance, summed over time."
        )
