"""Zadeh's extension principle: the range over each level's box, from real solves."""

import numpy as np

from fuzzyfde import limits
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.studies.band_result import Band
from fuzzyfde.studies.outputs import Quantities, States
from fuzzyfde.studies.spot_check import check_points, most_often
from uq import envelope

DEFAULT_BUDGET = 100_000
_RESOLVED = 0.003  # of a width: the test of the search does not pursue less, at both ends together
_MOST_KEPT_VALUES = 2 * limits.RESULT_VALUES


def extension_band(outputs: States | Quantities, levels: Array, budget: int | None, seed: int) -> Band:
    runner, names, times, noise = outputs.runner, outputs.names, outputs.times, outputs.noise
    form, width = runner.form, noise.size
    kept_inputs = len(levels) * width * len(form.inputs)
    limits.check_count("kept inputs (levels × outputs × inputs)", kept_inputs, limits.RESULT_VALUES // 4, least=0)
    budget = budget or min(DEFAULT_BUDGET, _MOST_KEPT_VALUES // width)
    found = envelope(outputs, list(form.inputs.values()), list(levels), noise=noise, budget=budget, seed=seed)
    band = Band("extension", levels, times, names, found.lower, found.upper)
    if form.inputs:
        for kept, points in ((band.lower_inputs, found.lower_at), (band.upper_inputs, found.upper_at)):
            values = runner.values_at(points.reshape(-1, len(form.inputs)))
            kept.update({name: np.reshape(values[name], found.lower.shape) for name in form.inputs})
    extreme_points = most_often(np.array([found.lower_at[0], found.upper_at[0]])) if form.inputs else ()
    accuracy = check_points(runner, outputs.job, extreme_points)
    unsettled = float(found.unsettled.max())
    band.stats = {"solves": found.evaluations, "settled": found.settled, "unsettled": unsettled} | accuracy.stats
    method = f"Each bound is reached by one of {found.evaluations:,} runs, so it lies inside the true range."
    if found.settled:
        left = f"at most about {max(unsettled, _RESOLVED):.1%} of any width is left"
        band._remark([f"{method} The search settled: by runs that it did not choose, {left}."])
    else:
        advice = "Raise the budget" if found.evaluations >= budget else "Try another seed, or a smaller rtol"
        share = "an unknown share" if unsettled >= 1 else f"about {unsettled:.2%}"
        band._remark([method], [f"The search did not settle, and may miss {share} of a width. {advice}."])
    band._remark([accuracy.note], [accuracy.warning])
    return band
