"""What priors do to a fit: which of its intervals they set, and where the data contradict them."""

import math
from typing import Any

import numpy as np

from fuzzyfde.errors import in_a_row
from fuzzyfde.fitting.estimates import INTERVAL_LEVEL, ends_by_level
from fuzzyfde.fitting.problem import Problem
from fuzzyfde.output.remarks import Remarks
from uq.arrays import Array
from uq.fitting.optima import continued
from uq.fitting.profiles import Profiles, profiled

_LEVELS = np.array([INTERVAL_LEVEL, 1.0])
_WIDER = math.sqrt(2)  # information goes as 1/width², so from here on the priors hold more of it than the data
_OWN = 2  # a prior that is over so many times as wide as its value's interval has left the work to others
_TAILS = (INTERVAL_LEVEL / 2, 1 - INTERVAL_LEVEL / 2)
_BY_DATA, _BY_BOUND, _BY_OWN, _BY_PRIORS = "the data", "a bound", "its prior", "the priors"


def influence(
    problem: Problem, found: Profiles, level: int, interval: Array, seed: int, remarks: Remarks
) -> dict[str, dict[str, Any]]:
    """For each value, its prior, its 95% interval from the data alone, and which of the two sets its `interval`.

    That is the array ([lower, upper], names) of the named values, at this index of the levels.
    """
    if not problem.priors:
        return {}
    bare, values = problem.without_priors(problem.names), problem.likelihood.space.values
    space = bare.likelihood.space
    starts = space.positions(values(np.array([piece[0] for piece in found.region.pieces])))
    ends = continued(bare.likelihood, None, np.clip(starts, space.lower, space.upper))
    alone, _, _ = profiled(bare.likelihood, bare.calibration, ends, _LEVELS, seed)
    (lowers, _), (uppers, _), is_settled = ends_by_level(bare, alone, _LEVELS, seed)

    within, without = (
        values(np.array([found.lower[level], found.upper[level]])),
        np.array([alone.lower[0], alone.upper[0]]),
    )
    rows = {}
    for k, name in enumerate(problem.names):
        width, bounds = np.ptp(interval[:, k]), np.array(tuple(problem.bounded[name]))
        is_reached = within[:, k] == tuple(problem.unknowns[name])
        is_cut = (is_reached & (within[:, k] != bounds)).any()
        is_narrowed = uppers[k] - lowers[k] > _WIDER * width
        if len(problem.unknowns_in(name)) == 1:
            # Where the data alone run into a bound, the width says more of the bound than of them.
            is_narrowed |= ((space.values(without)[:, k] == bounds) & ~is_reached).any()
            is_narrowed |= np.ptp(without[:, k]) > _WIDER * np.ptp(space.positions(within)[:, k])
        set_by = _BY_BOUND if is_reached.any() else _BY_DATA
        if is_cut or is_narrowed:
            prior = problem.priors.get(name)
            is_own = prior and (is_cut or len(problem.priors) == 1 or np.ptp(prior.quantile(_TAILS)) < _OWN * width)
            set_by = _BY_OWN if is_own else _BY_PRIORS
        written = problem.form.spec.priors.get(name)
        rows[name] = {
            "prior": written,
            "set_by": set_by,
            "data_lower": float(lowers[k]),
            "data_upper": float(uppers[k]),
        }
    remarks.note(
        f"The best fit and the levels use the prior{'s' * (len(problem.priors) > 1)} of "
        f"{in_a_row(list(problem.priors))}. The log-likelihood and AIC are those of the data alone, at that fit."
    )
    if not is_settled:
        remarks.note("The search for the intervals from the data alone did not settle, so those may be too narrow.")
    for name, row in rows.items():
        _describe(problem, name, row, remarks)
    for name, bound in problem.poles:
        if bound in within[:, problem.names.index(name)]:
            remarks.warn(
                f"The density of the prior of {name} grows without limit towards an end that the data allow, so the "
                "best fit and the intervals depend on how near to it the search goes. Use a prior whose density is "
                "finite, or keep the bounds away from that end."
            )
    return rows


def _describe(problem: Problem, name: str, row: dict[str, Any], remarks: Remarks) -> None:
    allowed = f"{row['data_lower']:.3g} to {row['data_upper']:.3g}"
    if row["set_by"] in (_BY_OWN, _BY_PRIORS):
        who = "Its prior, and not the data, sets"
        who = who if row["set_by"] == _BY_OWN else "The priors, and not the data alone, set"
        remarks.note(f"{who} the interval of {name}. With no priors, the data allow {allowed} within the bounds.")
    if name in problem.priors:
        lower, upper = problem.priors[name].quantile(_TAILS)
        if upper < row["data_lower"] or row["data_upper"] < lower:
            remarks.warn(
                f"The prior of {name} has 95% from {lower:.3g} to {upper:.3g}, but the data and the bounds allow "
                f"{allowed}. The fit is a compromise that neither supports. Check the prior, its unit, and the bounds."
            )
