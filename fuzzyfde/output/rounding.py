"""Tables for reading, whose numbers are rounded to what their uncertainty supports."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fuzzyfde.output.digits import ends, has_width, number, within
from fuzzyfde.output.tables import Rounded, frame_of, latex_number

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_LEVELS_ACROSS = 6  # more would not fit a line


def cell_of(*numbers: str) -> Rounded | None:
    """One number, or the two ends of a range."""
    if not any(numbers):
        return None
    return Rounded(" to ".join(numbers), r" \mbox{ to } ".join(f"{{{latex_number(x)}}}" for x in numbers))


def _nested(lowers: Iterable[float], uppers: Iterable[float]) -> list[tuple[str, str]]:
    """The ends of one value's levels. A level that is a point gets the digits of the narrowest that is none."""
    pairs = list(zip(lowers, uppers, strict=True))
    finest = min((abs(upper - lower) for lower, upper in pairs if has_width(lower, upper)), default=0.0)
    return [ends(x, y) if has_width(x, y) else (within(x, finest), within(x, finest)) for x, y in pairs]


def levels_across(frame: "DataFrame", label: str) -> "DataFrame":
    """From the columns `label`, r, lower and upper: a row for each label, with its range under each level.

    Levels that do not differ in any digit, as those of intervals, share one column.
    """
    levels = frame["r"].unique()
    count = max(len(levels), 1)
    lowers, uppers = (frame[end].to_numpy().reshape(-1, count).tolist() for end in ("lower", "upper"))
    rows = [
        [name, *(cell_of(*dict.fromkeys(pair)) for pair in _nested(lower, upper))]
        for name, lower, upper in zip(frame[label].tolist()[::count], lowers, uppers, strict=True)
    ]
    if len(levels) > 1 and all(len(set(x)) == 1 for x in (*lowers, *uppers)):
        return frame_of([row[:2] for row in rows], [label, f"r = {levels.min():.7g} to {levels.max():.7g}"])
    if len(levels) > _MOST_LEVELS_ACROSS:
        return frame[[label, "r"]].assign(range=[x for row in rows for x in row[1:]])
    return frame_of(rows, [label, *(f"r = {r:.7g}" for r in levels)])


def levels_down(frame: "DataFrame") -> "DataFrame":
    """The columns r, lower and upper of one value."""
    lowers, uppers = zip(*_nested(frame["lower"], frame["upper"]), strict=True)
    return frame.assign(lower=list(map(cell_of, lowers)), upper=list(map(cell_of, uppers)))


def to_range(frame: "DataFrame", *inside: str, lower: str = "lower", upper: str = "upper") -> "DataFrame":
    """Each row's range rounded outwards, and the columns `inside` it to as many digits."""
    pairs = list(map(ends, frame[lower], frame[upper]))
    outwards = {lower: [cell_of(x) for x, _ in pairs], upper: [cell_of(x) for _, x in pairs]}
    return to_widths(frame, inside, frame[upper] - frame[lower]).assign(**outwards)


def to_widths(frame: "DataFrame", columns: Iterable[str], widths: Iterable[float]) -> "DataFrame":
    """These columns, to the digits of each row's width."""
    known = list(widths)
    return frame.assign(**{name: list(map(cell_of, map(within, frame[name], known))) for name in columns})


def to_decimals(frame: "DataFrame", columns: Iterable[str], decimals: int) -> "DataFrame":
    def text(value: float) -> str:
        return "" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"

    return frame.assign(**{name: [cell_of(text(x)) for x in frame[name]] for name in columns})


def to_few_digits(frame: "DataFrame", exact: Sequence[str] = ("t", "r")) -> "DataFrame":
    """Numbers that have no range get four digits, or more where a column would else not show its changes."""
    shown = frame.copy()
    for index, (name, column) in enumerate(frame.items()):
        if column.dtype.kind == "f" and name not in exact:
            finite = column[np.isfinite(column)]
            lowest, highest = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
            # Two digits of the change are enough to see it.
            scale = 100 * (highest - lowest) if has_width(lowest, highest) else math.inf
            shown.isetitem(index, np.array([cell_of(number(x, scale)) for x in column], dtype=object))
    return shown
