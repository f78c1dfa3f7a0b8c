"""The section that compares the classical methods with the converged solution."""

from fuzzyfde.errors import FuzzyFDEError
from fuzzyfde.report.page import Section
from fuzzyfde.report.study import Study
from fuzzyfde.series.methods import SERIES
from fuzzyfde.series.result import series
from fuzzyfde.studies.compare import compare


def methods(study: Study, section: Section) -> None:
    result, state = compare(study.model, t=study.times), study.main_state
    section.table(
        "methods", result.summary(), "Each method against the converged solution.", result._tables()["Methods"]
    )
    section.accuracy(result)
    section.figure("method-errors", result.plot(study.plotted), "The absolute error of each method.")
    shown = study.excerpt(result._side_by_side("value"))
    section.table("method-values", result.to_frame(), f"{state} by each method.", shown)
    for method in SERIES:
        try:
            formulas = series(study.model, method, t=study.times)
        except FuzzyFDEError as error:
            section.text(f"{method.upper()} has no formula: {error}", "skipped")
            continue
        section.text(f"{formulas._validity} {' '.join(formulas.notes)}")
        section.formulas(formulas._latex_lines(digits=6)[: len(study.plotted)])
        section.files[f"{method}.tex"] = formulas.to_text("latex").encode()
