"""Lower and upper envelopes by r-level."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fuzzyfde.errors import ModelError, NotApplicable
from fuzzyfde.output.remarks import Remarks
from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import long_frame
from uq.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Band(Result):
    """`lower` and `upper` are arrays (levels, times, names), or (levels, names) for quantities.

    Under `extension`, `lower_inputs` and `upper_inputs` hold, by input, the values that reach each bound.
    Under `interval`, `inner` is the extension band, and `ratio` the outer width over the inner width.
    `stats` has the number of solves and the method's measure of its own error.
    """

    def __init__(
        self,
        method: str,
        levels: Array,
        times: Array | None,
        names: Sequence[str],
        lower: Array,
        upper: Array,
        *,
        lower_inputs: dict[str, Array] | None = None,
        upper_inputs: dict[str, Array] | None = None,
        inner: "Band | None" = None,
        ratio: Array | None = None,
        stats: dict[str, Any] | None = None,
        remarks: Remarks | None = None,
        times_chosen: bool = False,
    ) -> None:
        super().__init__(remarks, times_chosen)
        self.method, self.levels, self.times, self.names = method, levels, times, tuple(names)
        self.lower, self.upper = lower, upper
        self.lower_inputs, self.upper_inputs = lower_inputs or {}, upper_inputs or {}
        self.inner, self.ratio = inner, ratio
        self.stats = stats or {}

    def to_frame(self) -> "DataFrame":
        axes = {"quantity": self.names} if self.times is None else {"t": self.times, "state": self.names}
        lower, upper = (np.moveaxis(bound, 0, -1) for bound in (self.lower, self.upper))
        return long_frame({**axes, "r": self.levels}, lower=lower, upper=upper)

    def plot(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """States as shaded bands, with an interval bound dashed around its inner band. Quantities as memberships."""
        from fuzzyfde.output.envelopes import bands

        if self.times is None:
            return self.plot_membership(names=names, ax=ax)
        chosen = selected("state", names, self.names)
        if self.inner is not None:
            return bands(self.inner.to_frame(), chosen, ax, outer=self.to_frame())
        return bands(self.to_frame(), chosen, ax, label=None if self.method == "extension" else self._label)

    def plot_membership(
        self, t: float | None = None, names: str | Iterable[str] | None = None, ax: Any = None
    ) -> "Figure":
        """The fuzzy number of each quantity, or of each state at one of the band's times (the last by default)."""
        from fuzzyfde.output.envelopes import memberships

        frame, label = self._fuzzy_numbers(t)
        return memberships({label: frame}, selected("name", names, self.names), ax)

    def plot_surface(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """The envelopes as a surface over t and r."""
        from fuzzyfde.output.curves import surfaces

        if self.times is None:
            raise NotApplicable("quantities do not depend on t, so they have no surface; use plot()")
        frame = self.to_frame()
        chosen = selected("state", names, self.names)
        return surfaces({name: frame[frame["state"] == name][["t", "r", "lower", "upper"]] for name in chosen}, ax)

    @property
    def _label(self) -> str:
        return "scaled: not propagated" if self.method == "scaled" else self.method

    def _fuzzy_numbers(self, t: float | None) -> tuple["DataFrame", str]:
        frame = self.to_frame().rename(columns={"state": "name", "quantity": "name"})
        if self.times is None:
            return frame, ""
        if t is not None and np.ndim(t):
            raise ModelError("a membership function is at one time; give t as a single number")
        nearest = self.times.max() if t is None else self.times[np.abs(self.times - t).argmin()]
        if t is not None and not np.isclose(nearest, t, rtol=1e-9, atol=0):
            raise ModelError(f"the band has no time {t:g}; use {nearest:.10g}, or compute it with t=[{t:g}]")
        return frame[frame["t"] == nearest], f"t = {nearest:g}"

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        from fuzzyfde.output.envelopes import memberships, ranges

        chosen = selected("name", names, self.names)
        if self.times is None:
            return memberships({label: run._fuzzy_numbers(None)[0] for label, run in runs.items()}, chosen, ax, title)
        widest = {label: run.to_frame().query(f"r == {self.levels[0]}") for label, run in runs.items()}
        return ranges(widest, chosen, ax, f"{title}, at r = {self.levels[0]:g}")

    def _content(self) -> dict[str, Any]:
        frame = self.to_frame()
        for column, inputs in (("lower_inputs", self.lower_inputs), ("upper_inputs", self.upper_inputs)):
            if inputs:
                rows = zip(*(np.moveaxis(x, 0, -1).ravel() for x in inputs.values()), strict=True)
                frame[column] = [dict(zip(inputs, row, strict=True)) for row in rows]
        if self.ratio is not None:
            frame["ratio"] = np.moveaxis(self.ratio, 0, -1).ravel()
        return {"method": self.method, "stats": self.stats, "data": frame}
