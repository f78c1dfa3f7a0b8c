"""The values that each observation is fitted to, checked against its noise."""

from dataclasses import dataclass, replace

import numpy as np

from fuzzyfde.data.dataset import DataSet
from fuzzyfde.errors import ModelError, suggestion
from fuzzyfde.model.entries import at
from fuzzyfde.model.form import SymbolicForm
from uq.arrays import Array
from uq.fitting.noise import NOISES

_MOST_LISTED = 5
_CUMULATIVE_RISES = 7  # counts that rise so often and never fall look like running totals


@dataclass(frozen=True)
class Sample:
    times: Array
    since: Array  # for each time, where the span of change(...) starts
    observed: Array

    def at(self, rows: Array) -> "Sample":
        return Sample(self.times[rows], self.since[rows], self.observed[rows])


def spans_since(times: Array, start: float) -> Array:
    """The time of the row before. The first row covers as long a span as the second, but nothing before the start."""
    distinct = np.unique(times)
    first = max(2 * distinct[0] - distinct[1], start) if len(distinct) > 1 else start
    return np.r_[first, distinct][np.searchsorted(distinct, times)]


def samples_of(form: SymbolicForm, data: DataSet) -> dict[str, Sample]:
    """By observation, without the gaps."""
    if data.times[0] < form.start:
        raise ModelError(
            f"the data start at t = {data.times[0]:g}, before the model does; add t_start = <time> at the top"
        )
    found = {}
    for name, observation in form.spec.observations.items():
        with at(f"[observations] {name}"):
            if observation.column not in data.columns:
                raise ModelError(f"[data] has no column '{observation.column}'. {suggestion(name, data.columns)}")
            column = data.columns[observation.column]
            rows = np.flatnonzero(~np.isnan(column))
            sample = Sample(data.times, spans_since(data.times, form.start), column).at(rows)
            if observation.cumulative:
                sample, rows = _rises(sample), rows[1:]
            has_no_span = (sample.times == form.start) & bool(form.measures[name].changes)
            _check(sample, observation.noise, has_no_span, [_place(data, row) for row in rows.tolist()])
            found[name] = sample
    return found


def _rises(totals: Sample) -> Sample:
    if (np.diff(totals.times) == 0).any():
        raise ModelError("running totals cannot have repeated times; use --repeats sum, or --where")
    return replace(
        totals.at(np.arange(1, len(totals.times))), since=totals.times[:-1], observed=np.diff(totals.observed)
    )


def _place(data: DataSet, row: int) -> str:
    return data.places[row] if data.places else f"t = {data.times[row]:g}"


def _check(sample: Sample, noise: str, has_no_span: Array, places: list[str]) -> None:
    observed, is_count = sample.observed, NOISES[noise].is_count

    def refuse(is_wrong: Array, what: str, fix: str) -> None:
        if len(rows := np.flatnonzero(is_wrong)):
            listed = ", ".join(f"{observed[row]:g} at {places[row]}" for row in rows[:_MOST_LISTED])
            more = f" and {len(rows) - _MOST_LISTED} more" if len(rows) > _MOST_LISTED else ""
            raise ModelError(f"{what}, but there is {listed}{more}. {fix}")

    if not len(observed):
        raise ModelError("its column has no value to fit")
    to_gap = "If such a value stands for no observation, make it a gap with --missing VALUE; otherwise use"
    if is_count:
        refuse(observed < 0, f"{noise} noise is for counts, which are not negative", f'{to_gap} noise = "normal".')
        fix = 'For rates or estimates, use noise = "lognormal" or "normal". If a mark parts thousands, give --decimal.'
        refuse(observed % 1 != 0, f"{noise} noise is for counts, which are whole numbers", fix)
    if noise == "lognormal":
        refuse(
            observed <= 0, "lognormal noise gives values above 0", f'{to_gap} noise = "negative-binomial" or "normal".'
        )
    fix = "Let the model start before the first row, with an earlier t_start or --start."
    refuse(has_no_span & (observed != 0), "nothing can have changed by the model's start", fix)


def remarks_on(form: SymbolicForm, samples: dict[str, Sample]) -> tuple[list[str], list[str]]:
    """Notes and warnings on how the columns were taken."""
    notes, warnings = [], []
    for name, sample in samples.items():
        cumulative, is_change = form.spec.observations[name].cumulative, bool(form.measures[name].changes)
        spans, rises = sample.times - sample.since, np.diff(sample.observed)
        if cumulative:
            notes.append(f"{name} holds running totals, so its rises were fitted. The first total has none.")
        if is_change and not np.allclose(spans, spans[-1], rtol=1e-6):
            notes.append(
                f"Each value of {name} covers the span since the row before, which runs from {spans.min():.4g} to "
                f"{spans.max():.4g}."
            )
        is_counted = is_change or not (sample.observed % 1).any()
        if cumulative is None and is_counted and (rises >= 0).all() and (rises > 0).sum() >= _CUMULATIVE_RISES:
            fix = "add cumulative = true to its observation"
            if not is_change:
                fix = f'their errors add up, and the intervals are too narrow; write value = "change(...)" and {fix}'
            warnings.append(
                f"{name} never falls, so it looks cumulative. If it holds running totals, {fix}. If not, add "
                "cumulative = false."
            )
    return notes, warnings
