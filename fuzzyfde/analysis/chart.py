"""The stability of one equilibrium over a grid of two inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fuzzyfde.analysis.branches import RestPoint, follow
from fuzzyfde.analysis.characteristic import Lineariser
from fuzzyfde.analysis.contour import verdicts
from fuzzyfde.analysis.disease_free import DiseaseFree
from fuzzyfde.analysis.steady import Steady
from fuzzyfde.errors import ModelError
from fuzzyfde.model.form import some_runs
from fuzzyfde.model.inputs import numbers, varied
from fuzzyfde.model.model import Model
from fuzzyfde.output.progress import progress
from fuzzyfde.output.tables import frame_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS_A_SIDE = 41
_BLOCK_VALUES = 10_000  # cells × states² that are judged together


def stability_chart(model: Model, rest: RestPoint, ranges: Mapping[str, Any]) -> "DataFrame":
    """A row for each cell: the two inputs, and the verdict there."""
    ends = (
        {name: numbers(f"the range of {name}", pair) for name, pair in ranges.items()}
        if isinstance(ranges, Mapping)
        else {}
    )
    if len(ends) != 2 or any(len(pair) != 2 or pair[0] >= pair[1] for pair in ends.values()):
        raise ModelError(
            "a chart takes two inputs, each with a range from low to high, "
            'as in order=0.8:1,tau=0:20 or, in Python, {"order": (0.8, 1), "tau": (0, 20)}'
        )
    side = int(np.clip(400 // len(rest.point), 9, _MOST_CELLS_A_SIDE))
    grid = [axis.ravel() for axis in np.meshgrid(*(np.linspace(low, high, side) for low, high in ends.values()))]
    form, given, cells = varied(model, dict(zip(ends, grid, strict=True)))
    values = form.values(given)
    form.check(values, "Narrow the chart's ranges.")
    steady = Steady(form)
    if rest.disease_free is not None:
        # A varying order can rename the orders' symbols, and the point must be sought under the new names.
        rest = replace(rest, disease_free=DiseaseFree(steady))
    linearise, points = Lineariser(steady), follow(steady, rest, given, cells)
    found, existing = np.full(cells, "absent", dtype=object), np.flatnonzero(list(map(steady.is_feasible, points)))
    with progress("chart", len(existing), "cells") as bar:
        for block in np.array_split(existing, 1 + len(existing) * len(rest.point) ** 2 // _BLOCK_VALUES):
            stack = linearise.stack(some_runs(values, block), points[block], rest.dimension)
            found[block] = [verdict.stability for verdict in verdicts(stack)]
            bar.update(len(block))
    return frame_of(zip(*grid, found, strict=True), [*given, "local stability"])
