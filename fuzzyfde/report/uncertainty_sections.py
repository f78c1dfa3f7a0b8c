"""The sections on bands and probabilities."""

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.model import form_of
from fuzzyfde.output.tables import frame_of
from fuzzyfde.report.page import Section
from fuzzyfde.report.study import MOST_PLOTTED, Study, with_quantities
from fuzzyfde.solver.batch import Runner
from fuzzyfde.studies.band import band
from fuzzyfde.studies.chaos import chaos
from fuzzyfde.studies.outputs import Quantities


def bands(study: Study, section: Section) -> None:
    result, state = study.band, study.main_state
    section.text(
        "The band at level r holds the least and greatest value over all inputs in their r-levels "
        "(Zadeh's extension principle)."
    )
    section.figure("band", result.plot(study.plotted), "Envelopes by r-level.")
    section.accuracy(result)
    widths = (result.upper - result.lower)[0, :, result.names.index(state)]
    widest = float(study.times[len(widths) - 1 - np.argmax(widths[::-1] >= widths.max())])
    if len(study.levels) > 1:
        caption = f"The states as fuzzy numbers at t = {widest:g}, where the band of {state} is widest."
        section.figure("membership", result.plot_membership(widest, study.plotted), caption)
        section.figure("band-surface", result.plot_surface(state), f"The envelopes of {state} over t and r.")
    frame = result.to_frame()
    shown = study.excerpt(frame[frame["r"].isin(study.levels[:: len(study.levels) // 2 or 1])])
    section.table("band", frame, f"The envelopes of {state}.", shown)


def quantities(study: Study, section: Section) -> None:
    """The model's quantities, or the main state's peak if it names none."""
    model, state = study.model, study.main_state
    if not study.form.quantities:
        model = with_quantities(model, peak=f"max({state})", peak_time=f"argmax({state})")
    definitions = form_of(model).spec.quantities
    if not study.form.inputs:
        values = Quantities(Runner(form_of(model), study.times.max(), **study.tolerances))(np.empty((1, 0)))[0]
        rows = list(zip(definitions, definitions.values(), values, strict=True))
        section.table("quantities", frame_of(rows, ["quantity", "formula", "value"]), "The outcomes.")
        section.findings += [f"{name} = {formula} is {value:.4g}." for name, formula, value in rows]
        return
    section.text("Each outcome is taken from each run, not from the envelopes.")
    result = band(model, study.levels, t=study.times, quantities=True, **study.batch_options)
    section.figure("quantities", result.plot(result.names[:MOST_PLOTTED]), "The outcomes as fuzzy numbers.")
    section.table("quantities", result.to_frame(), "The outcomes by r-level.")
    section.accuracy(result)
    spans = (
        f"{name} = {formula} {span(low, high)}"
        for (name, formula), low, high in zip(definitions.items(), result.lower[0], result.upper[0], strict=True)
    )
    section.findings.append(f"Over all inputs at r = {study.levels[0]:g}: {'; '.join(spans)}.")


def span(low: float, high: float) -> str:
    return f"is {low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"ranges from {low:.4g} to {high:.4g}"


def outer_bound(study: Study, section: Section) -> None:
    study.require_inputs()
    if len(study.model.states) > 2 * MOST_PLOTTED:
        raise NotApplicable("it takes long for so many states; ask for it with band --method interval")
    result = band(study.model, study.levels[:1], method="interval", t=study.times, **study.batch_options)
    section.text("Interval arithmetic gives a bound that no run can leave, up to the solver's tolerance.")
    caption = "The inner band and the outer bound. Where the bound grows far wider, it leaves the frame."
    section.figure("outer", result.plot(study.plotted), caption)
    section.accuracy(result)
    frame = result._content()["data"]
    caption = f"The outer bound of {study.main_state}, and its width over the inner width."
    section.table("outer", frame, caption, study.excerpt(frame))


def probabilities(study: Study, section: Section) -> None:
    study.require_inputs()
    result, state = chaos(study.model, t=study.times, **study.batch_options), study.main_state
    section.figure("fans", result.plot(study.plotted), "Quantiles of the states.")
    section.accuracy(result)
    moments, indices = result.to_frame(), result.sobol_frame()
    section.table("moments", moments, f"Moments and quantiles of {state}.", study.excerpt(moments))
    section.figure(
        "sobol", result.plot_sobol(study.plotted), "The share of each state's variance that involves each input."
    )
    section.table("sobol", indices, f"Sobol indices of {state}.", study.excerpt(indices))
    column = result.names.index(state)
    variance = result.std[:, column] ** 2
    if np.isfinite(result.total[:, :, column]).any():
        shares = np.nansum(result.total[:, :, column] * variance, axis=1) / variance.sum()
        name = result.inputs[int(shares.argmax())]
        name = f"the initial value of {name}" if name in study.model.states else name
        section.findings.append(
            f"The input that matters most for {state} is {name}: it has a part in {shares.max():.0%} of the "
            "variance, summed over time."
        )
    if study.form.quantities:
        outcomes = chaos(study.model, t=study.times, quantities=True, **study.batch_options)
        shown = outcomes.names[:MOST_PLOTTED]
        section.figure("quantity-histograms", outcomes.plot(shown), "The distribution of each outcome.")
        section.table("quantity-moments", outcomes.to_frame(), "Moments and quantiles of the outcomes.")
        section.figure("quantity-sobol", outcomes.plot_sobol(shown), "Sobol indices of the outcomes.")
        section.table("quantity-sobol", outcomes.sobol_frame(), "Sobol indices of the outcomes.")
        section.accuracy(outcomes)
