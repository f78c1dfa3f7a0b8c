"""Cuts off the far tails of distributions where they reach an impossible order, delay or period."""

import math
from collections.abc import Mapping

from fuzzyfde.errors import ModelError
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.inputs import NARROW
from uq.distributions import Distribution
from uq.families import Truncated
from uq.statistics import TAIL
from uq.uncertain import Uncertain

_MOST_CUT = 1e-6
_BISECTIONS = 20

Tails = dict[tuple[str, int], float]  # the probability left out, by input and side


def truncated(form: SymbolicForm, inputs: Mapping[str, Uncertain]) -> tuple[dict[str, Uncertain], list[str]]:
    """The inputs with only possible values, and a note on each that was cut."""

    def check(tails: Tails) -> None:
        ranges = {name: tuple(x.quantile([tails[name, 0], 1 - tails[name, 1]])) for name, x in inputs.items()}
        form.check_ranges(ranges, f"Only a tail of under {_MOST_CUT:g} of a distribution is cut off. {NARROW}")

    def is_possible(tails: Tails) -> bool:
        try:
            check(tails)
        except ModelError:
            return False
        return True

    tails = {(name, side): TAIL for name in inputs for side in (0, 1)}
    if is_possible(tails):
        return dict(inputs), []
    tails |= {end: _MOST_CUT for end in tails if isinstance(inputs[end[0]], Distribution)}
    check(tails)
    # Each end moves out in turn, with the others where they are, so every corner stays possible.
    for end in tails:
        impossible = TAIL
        if is_possible(tails | {end: TAIL}):
            tails[end] = TAIL
            continue
        for _ in range(_BISECTIONS):
            middle = math.sqrt(impossible * tails[end])
            if is_possible(tails | {end: middle}):
                tails[end] = middle
            else:
                impossible = middle
    result, notes = dict(inputs), []
    for name, value in inputs.items():
        below, above = (tails[name, side] * (tails[name, side] > TAIL) for side in (0, 1))
        if below or above:
            result[name] = Truncated(value, below, above)
            notes.append(
                f"The input {name}, {value}, was truncated where it reaches an impossible order, delay or period. "
                f"That leaves out {below + above:.2g} of its probability."
            )
    return result, notes
