"""Expressions evaluated along a computed solution."""

from collections.abc import Callable, Sequence

import numpy as np

from fuzzyfde.model import expression as ex
from fuzzyfde.model.expression import TIME_NOW, Expr
from fuzzyfde.model.form import Values
from fuzzyfde.model.roots import guarded
from fuzzyfde.model.system import EquationSystem
from uq.arrays import Array


def along(
    system: EquationSystem, values: Values, run: Callable[[Array], Array], roots: Sequence[Expr], times: Array
) -> list[Array]:
    """A symbol's value may be an array over the times."""
    leaves = {TIME_NOW: times, **dict(zip(map(ex.state, system.names), run(times).T, strict=False))}
    for lag in ex.find(roots, "lag"):
        delay, history = ex.evaluate([lag.args[0], system.history_of(lag)], values, leaves)
        later = run(np.maximum(times - delay, 0))[:, system.names.index(lag.value)]
        leaves[lag] = np.where(times < delay, history, later)
    return [np.broadcast_to(found, times.shape) for found in ex.evaluate(guarded(roots), values, leaves)]
