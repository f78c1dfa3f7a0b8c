"""What the studies share about uncertain inputs: their levels, and how they were read."""

from typing import Any

import numpy as np

from fuzzyfde import limits
from fuzzyfde.errors import ModelError
from fuzzyfde.model.form import Form
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.times import numbers
from uq.distributions import Distribution

DEFAULT_LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)
NO_INPUTS = 'The model has no uncertain input, so there is no spread. Mark one, as in beta = "fuzzy(0.2, 0.3, 0.4)".'


def checked_levels(levels: Any) -> Array:
    values = np.unique(numbers("the levels", DEFAULT_LEVELS if levels is None else levels))
    limits.check_count("levels", len(values), limits.LEVELS)
    if values[0] < 0 or values[-1] > 1:
        raise ModelError(f"an r-level lies from 0 to 1, and {values[0 if values[0] < 0 else -1]:g} does not")
    return values


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ModelError(f"the seed must be a whole number, at least 0; got {seed!r}")
    return int(seed)


def read_as_levels(form: Form, lowest: float) -> list[str]:
    """Check that the widest level is possible, and say which distributions are read as levels."""
    form.check_ranges(
        {name: tuple(value.cut(lowest)) for name, value in form.inputs.items()},
        "Narrow it, or use a bounded kind such as triangular(a, m, b).",
    )
    names = [name for name, value in form.inputs.items() if isinstance(value, Distribution)]
    note = (
        f"Distributions were read as r-levels ({', '.join(names)}): level r is the central interval of "
        "probability 1 − r, and level 0 is cut at 0.1% and 99.9%."
    )
    return [note] if names else []
