"""What each method of `band` finds."""

from dataclasses import dataclass, field, replace
from typing import Any

from fuzzyfde.output.remarks import Remarks
from uq.arrays import Array


@dataclass(frozen=True)
class Envelopes:
    """The members are those of a Band."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    stats: dict[str, Any]
    remarks: Remarks
    lower_inputs: dict[str, Array] = field(default_factory=dict)
    upper_inputs: dict[str, Array] = field(default_factory=dict)
    inner: "Envelopes | None" = None
    ratio: Array | None = None

    def of(self, names: tuple[str, ...]) -> "Envelopes":
        """Only these of its names."""
        kept = [self.names.index(name) for name in names]
        return replace(
            self,
            names=names,
            lower=self.lower[..., kept],
            upper=self.upper[..., kept],
            lower_inputs={name: x[..., kept] for name, x in self.lower_inputs.items()},
            upper_inputs={name: x[..., kept] for name, x in self.upper_inputs.items()},
            inner=self.inner and self.inner.of(names),
            ratio=None if self.ratio is None else self.ratio[..., kept],
        )
