"""The axes of a stability chart, where the user names none."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.conditions import are_met
from fuzzyfde.model.derivatives import HIGHEST_ORDER
from fuzzyfde.model.model import Model, form_of

_ORDERS_BELOW = 0.15  # a default chart starts this far under the model's lowest order
_LEAST_ORDER = 0.05
_DELAYS_PAST = 4  # and ends at this many times the critical delay
_MOST_LOG_FACTOR = 4  # how far it follows a parameter towards R0 = 1


def default_ranges(
    model: Model, delay: str | None, critical: float | None, r0: float | None, sensitivity: Mapping[str, float]
) -> dict[str, Any]:
    """Ranges that hold a boundary if one is known: the critical delay, or else R0 = 1."""
    form, parameters, ranges = form_of(model), model.parameters, _order_range(model)

    def add(name: str, ends: Sequence[float]) -> None:
        """An end that no run can have, such as a negative delay, gives way to the parameter's own value."""
        is_possible = are_met(form.conditions, form.values({name: np.array(ends)}), len(ends))
        low, high = sorted(np.where(is_possible, ends, parameters[name]).tolist())
        if low < high:
            ranges[name] = low, high

    if delay in parameters:
        add(delay, (0, _DELAYS_PAST * max(critical or 0, parameters[delay]) or 1.0))
    indices = {name: x for name, x in sensitivity.items() if abs(x) > 0 and name not in ranges}
    if r0 and indices and (critical is None or len(ranges) < 2):
        name = max(indices, key=lambda x: abs(indices[x]))
        # If R0 went like a power of the parameter, this factor would bring it to 1.
        factor = float(np.exp(np.clip(-np.log(r0) / indices[name], -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)))
        add(name, [parameters[name] * x for x in (min(factor, 1) / 2, 1.5 * max(factor, 1))])
    for name, value in parameters.items():
        if len(ranges) < 2 and name not in ranges:
            add(name, (value / 10, 2 * value))
    if len(ranges) < 2:
        raise NotApplicable(
            "a stability chart needs two values that can vary; give another number a name in [parameters]"
        )
    return dict(list(ranges.items())[-2:])


def _order_range(model: Model) -> dict[str, Any]:
    """None where one order for all states could conflict with a slope, or with a derivative in a formula."""
    chains, lowest = form_of(model).chains, min(model.orders.values())
    if not chains:
        return {"order": (max(lowest - _ORDERS_BELOW, _LEAST_ORDER), 1.0)}
    if lowest > 1 and not any(chain.used for chain in chains.values()):
        return {"order": (max(lowest - _ORDERS_BELOW, (1 + lowest) / 2), HIGHEST_ORDER)}
    return {}
