"""Uncertain inputs read as r-levels or as densities, and the arguments that go with that."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fuzzyfde import limits
from fuzzyfde.errors import ModelError
from fuzzyfde.model.form import Form
from uq.distributions import Distribution
from uq.statistics import TAIL

DEFAULT_LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)
NO_INPUTS = 'The model has no uncertain input, so there is no spread. Mark one, as in beta = "fuzzy(0.2, 0.3, 0.4)".'


def numbers(what: str, given: Any) -> NDArray[Any]:
    """A fresh, flat array of finite floats."""
    try:
        values = np.array(given, ndmin=1)
        values = values.astype(float, casting="same_kind" if values.dtype.kind == "c" else "unsafe", order="C")
    except (TypeError, ValueError, OverflowError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ModelError(f"{what} must be a flat list of finite numbers, such as [0.5, 1]")
    return values


def checked_levels(levels: Any) -> NDArray[Any]:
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


def read_as_densities(form: Form) -> list[str]:
    """Check that every draw is possible, and say which fuzzy numbers are read as densities."""
    form.check_ranges(
        {name: tuple(value.quantile([TAIL, 1 - TAIL])) for name, value in form.inputs.items()},
        "Narrow it, or use a bounded kind such as uniform(a, b) or triangular(a, m, b).",
    )
    names = [name for name, value in form.inputs.items() if not isinstance(value, Distribution)]
    return [f"Membership functions were read as probability densities ({', '.join(names)})."] if names else []
