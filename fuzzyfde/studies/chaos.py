"""Moments, quantiles and Sobol indices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.errors import ModelError, NotApplicable, choose
from fuzzyfde.model.inputs import NO_INPUTS, checked_flag, checked_seed, read_as_densities
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.output.progress import progress
from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import frame_of, long_frame, wide_frame
from fuzzyfde.solver.adaptive import DEFAULT_RTOL
from fuzzyfde.solver.batch import Runner
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.times import output_times, span_of
from fuzzyfde.solver.workers import Workers
from fuzzyfde.studies.outputs import Quantities, States
from fuzzyfde.studies.spot_check import across_densities, check_points
from uq import polynomial_chaos, quasi_monte_carlo
from uq.statistics import DRAWS, PROBABILITIES, Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

METHODS = {"expansion": polynomial_chaos, "qmc": quasi_monte_carlo}
_ROUGH = 0.05  # a standard error, in deviations, that deserves a warning


class Chaos(Result):
    """`mean`, `std` and `error` are arrays (times, names), or (names) for quantities.

    `first` and `total` are the Sobol indices, with one more axis in front for `inputs`. `error` is relative to
    `std`. `sampled` marks the outputs that come from quasi-Monte Carlo.
    """

    def __init__(
        self, found: Statistics, times: Array | None, names: Sequence[str], inputs: Sequence[str], sobol: bool
    ) -> None:
        self.times, self.names, self.inputs = times, tuple(names), tuple(inputs)
        self.mean, self.std, self.first, self.total = found.mean, found.std, found.first, found.total
        self.error, self.sampled = found.error, found.sampled
        self._found, self._sobol = found, sobol
        self._axes = {"quantity": self.names} if times is None else {"t": times, "state": self.names}
        self.stats = {
            "solves": found.evaluations,
            "degree": int(found.degree.max()),
            "validation_error": None if found.sampled.all() else float(found.error[~found.sampled].max()),
            "sampled_outputs": int(found.sampled.sum()),
            "standard_error": float(found.error[found.sampled].max()) if found.sampled.any() else None,
        }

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

        return (sobol_bars if self.times is None else sobol_curves)(
            self.sobol_frame(), selected("name", names, self.names), ax
        )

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

    def _describe(self, fell_back: bool) -> None:
        stats = self.stats
        if stats["validation_error"] is not None:
            self._remark(
                [
                    f"Polynomial chaos up to degree {stats['degree']}, from {stats['solves']:,} runs. Its validation "
                    f"error on fresh runs is at most {stats['validation_error']:.2g} of the standard deviation."
                ]
            )
        if skewed := int((self._found.real_quantiles & ~self.sampled).sum()):
            self._remark(
                [f"The quantiles of {skewed} skewed outputs come from {DRAWS:,} real runs, not from the expansion."]
            )
        if stats["standard_error"] is None:
            return
        lead = f"These statistics come from quasi-Monte Carlo, with {stats['solves']:,} runs."
        if fell_back:
            which = ", ".join(np.array(self.names)[np.atleast_2d(self.sampled).any(axis=0)])
            if self.times is not None:
                times = self.times[self.sampled.any(axis=1)]
                which += f" at {len(times)} of the times, from t = {times.min():g}"
            lead = f"The expansion did not converge for {which}; there, quasi-Monte Carlo on the solver took its place."
        accuracy = f"Its standard error is at most {stats['standard_error']:.2g}, in deviations and in Sobol indices."
        rough = stats["standard_error"] > _ROUGH
        self._remark(
            [f"{lead} {accuracy}"], [f"Quasi-Monte Carlo is rough here. {accuracy} Raise the samples."] * rough
        )


def chaos(
    model: Model,
    *,
    t: ArrayLike | None = None,
    sobol: bool = False,
    quantities: bool = False,
    method: str = "expansion",
    samples: int | None = None,
    rtol: float = DEFAULT_RTOL,
    atol: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    executor: Any = None,
) -> Chaos:
    """Statistics of the states, or of the [quantities], by polynomial chaos or by quasi-Monte Carlo ("qmc").

    Quasi-Monte Carlo, whether asked for or a fallback, makes `samples` × (inputs + 2) runs.
    """
    form, method, seed = form_of(model), choose("method", method, METHODS), checked_seed(seed)
    times, horizon = span_of(form, t) if checked_flag("quantities", quantities) else output_times(form, t)
    if not form.inputs:
        raise ModelError(NO_INPUTS)
    readings = read_as_densities(form, form.inputs)
    if samples is not None:
        limits.check_count(
            "runs (samples × (inputs + 2))",
            limits.check_count("samples", samples, limits.RUNS) * (len(form.inputs) + 2),
            limits.RUNS,
        )
    runner = Runner(form, horizon, rtol, atol, Workers(threads, executor))
    outputs = Quantities(runner) if quantities else States(runner, times)
    with progress("chaos") as runner.bar:
        found = METHODS[method](outputs, list(form.inputs.values()), samples=samples, noise=outputs.noise, seed=seed)
    result = Chaos(found, outputs.times, outputs.names, list(form.inputs), sobol)
    result._times_chosen = t is not None
    result._describe(fell_back=method != "qmc")
    accuracy = check_points(runner, outputs.job, across_densities(runner, seed))
    result.stats |= accuracy.stats
    result._remark([accuracy.note, *readings], [accuracy.warning, *runner.warnings])
    return result
