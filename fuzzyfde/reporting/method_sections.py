"""The section that compares the classical methods with the converged solution."""

from fuzzyfde.errors import FuzzyFDEError
from fuzzyfde.output.result import presentation
from fuzzyfde.power_series.methods import SERIES
from fuzzyfde.power_series.series import series
from fuzzyfde.power_series.series_result import latex_lines, validity_of
from fuzzyfde.reporting.context import MOST_PLOTTED, ReportContext
from fuzzyfde.reporting.page import Section
from fuzzyfde.studies.compare import compare
from fuzzyfde.studies.compare_result import side_by_side


def methods(context: ReportContext, section: Section) -> None:
    result, state = compare(context.model, t=context.times), context.main_state
    brief = presentation(result).tables()["Methods"]
    section.table("methods", result.summary(), "Each method against the converged solution.", brief)
    section.accuracy(result)
    section.figure("method-errors", result.plot(context.plotted_states), "The absolute error of each method.")
    shown = context.excerpt(side_by_side(result, "value"))
    section.table("method-values", result.to_frame(), f"{state} by each method.", shown, is_exact=True)
    for method in SERIES:
        try:
            formulas = series(context.model, method, t=context.times)
        except FuzzyFDEError as error:
            section.text(f"{method.upper()} has no formula: {error}", "skipped")
            continue
        section.text(f"{validity_of(formulas, len(context.plotted_states))} {' '.join(formulas.notes)}")
        section.formulas(latex_lines(formulas, digits=6)[: len(context.plotted_states)])
        if len(context.model.states) > MOST_PLOTTED:
            section.left_out(
                f"the series of all but {MOST_PLOTTED} states", f"they are many; {method}.tex has them all"
            )
        section.files[f"{method}.tex"] = formulas.to_text("latex").encode()
