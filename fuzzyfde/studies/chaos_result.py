"""The result of `chaos`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.output.remarks import Remarks
from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import frame_of, long_frame, wide_frame
from fuzzyfde.solver.accuracy import Accuracy
from uq.arrays import Array
from uq.statistics import PROBABILITIES, Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Chaos(Result):
    """`mean`, `std` and `error` are arrays (times, names), or (names) for quantities.

    `first` and `total` are the Sobol indices, with one more axis in front for `inputs`. `error` is relative to
    `std`. `sampled` marks the outputs that come from quasi-Monte Carlo.
    """

    def __init__(
        self,
        found: Statistics,
        times: Array | None,
        names: Sequence[str],
        inputs: Sequence[str],
        sobol: bool,
        *,
        accuracy: Accuracy | None = None,
        remarks: Remarks | None = None,
        times_chosen: bool = False,
    ) -> None:
        super().__init__(remarks, times_chosen)
        self.times, self.names, self.inputs = times, tuple(names), tuple(inputs)
        self.mean, self.std, self.first, self.total = found.mean, found.std, found.first, found.total
        self.error, self.sampled = found.error, found.sampled
        self._found, self._sobol = found, sobol
        self._axes = {"quantity": self.names} if times is None else {"t": times, "state": self.names}
        self.stats = stats_of(found) | ({} if accuracy is None else accuracy.stats)

    def to_frame(self) -> "DataFrame":
        """Moments and quantiles, or the Sobol indices if those were asked for."""
        return self.sobol_frame() if self._sobol else self._moments().drop(columns=["q25", "q75"])

    def sobol_frame(self) -> "DataFrame":
        """First-order and total Sobol indices. They are empty for an output with no variance."""
        first, total = (np.moveaxis(index, 0, -1) for index in (self.first, self.total))
        return long_frame({**self._axes, "input": self.inputs}, first=first, total=total)

    def plot(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """Quantile fans of the states or histograms of the quantities; or the Sobol indices, if asked for."""
        from fuzzyfde.output.bars import histograms
        from fuzzyfde.output.envelopes import fans

        if self._sobol:
            return self.plot_sobol(names, ax)
        chosen = selected("name", names, self.names)
        if self.times is None:
            return histograms({"": self._draws()}, chosen, ax)
        return fans(self._moments(), chosen, ax)

    def plot_sobol(self, names: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """Sobol indices over time, or as bars for quantities."""
        from fuzzyfde.output.bars import sobol_bars
        from fuzzyfde.output.curves import sobol_curves

        draw = sobol_bars if self.times is None else sobol_curves
        return draw(self.sobol_frame(), selected("name", names, self.names), ax)

    def _moments(self) -> "DataFrame":
        quantiles = {f"q{100 * p:02.0f}": x for p, x in zip(PROBABILITIES, self._found.quantiles, strict=True)}
        return long_frame(self._axes, mean=self.mean, std=self.std, **quantiles)

    def _draws(self) -> "DataFrame":
        if not len(self._found.draws):
            raise NotApplicable("there are too many quantities for histograms; keep fewer in the model")
        return frame_of(self._found.draws, self.names)

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        from fuzzyfde.output.bars import histograms
        from fuzzyfde.output.curves import trajectories
        from fuzzyfde.output.envelopes import ranges

        chosen = selected("name", names, self.names)
        if self.times is None:
            return histograms({label: run._draws() for label, run in runs.items()}, chosen, ax, title)
        if self._sobol:
            curves = {
                f"{label}: {name}": wide_frame(run.times, run.names, total)
                for label, run in runs.items()
                for name, total in zip(run.inputs, run.total, strict=True)
            }
            return trajectories(curves, chosen, ax, f"total Sobol index, by {title} and input")
        spans = {label: run._moments().rename(columns={"q05": "lower", "q95": "upper"}) for label, run in runs.items()}
        return ranges(spans, chosen, ax, f"{title}, 5% to 95%")

    def _content(self) -> dict[str, Any]:
        return {"stats": self.stats, "data": self.to_frame()}


def stats_of(found: Statistics) -> dict[str, Any]:
    expanded, sampled = found.error[~found.sampled], found.error[found.sampled]
    return {
        "solves": found.evaluations,
        "degree": int(found.degree.max()),
        "validation_error": float(expanded.max()) if expanded.size else None,
        "sampled_outputs": sampled.size,
        "standard_error": float(sampled.max()) if sampled.size else None,
    }
