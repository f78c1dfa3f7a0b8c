"""What each method of `band` finds."""

from dataclasses import dataclass, field
from typing import Any

from fuzzyfde.output.remarks import Remarks
from uq.arrays import Array


@dataclass(frozen=True)
class Envelopes:
    """The members are those of a Band. `times` is None for quantities."""

    times: Array | None
    names: tuple[str, ...]
    lower: Array
    upper: Array
    stats: dict[str, Any]
    remarks: Remarks
    lower_inputs: dict[str, Array] = field(default_factory=dict)
    upper_inputs: dict[str, Array] = field(default_factory=dict)
    inner: "Envelopes | None" = None
    ratio: Array | None = None
