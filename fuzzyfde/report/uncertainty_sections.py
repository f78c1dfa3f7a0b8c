"""The sections on bands and probabilities."""

import numpy as np

from fuzzyfde.report.page import Section
from fuzzyfde.report.study import Study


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
    shown = study.at_table_times(
        frame[(frame["state"] == state) & frame["r"].isin(study.levels[:: (len(study.levels) // 2) or 1])]
    )
    section.table("band", frame, f"The envelopes of {state}.", shown)
