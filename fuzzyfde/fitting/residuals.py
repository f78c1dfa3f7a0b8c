"""Whether the residuals contradict the noise that the model states."""

from typing import NamedTuple

import numpy as np

from fuzzyfde.fitting.problem import Problem
from uq.arrays import Array
from uq.fitting.likelihood import Column
from uq.fitting.noise import NormalNoise

_SIMULATIONS = 500  # a statistic counts when it is beyond its value in all of them, which has a chance of 0.002
# However many data there are, less than this matters little for the intervals.
_LEAST_DISPERSION = 1.3
_LEAST_CORRELATION = 0.25
_LEAST_POINTS = 4
_NO_RESIDUAL = 0.01  # deviations; any pattern in less is the search's own
_FEW_POINTS = 12
_NEGLIGIBLE_COUNT = 1e-3
_DISTRUST = "The intervals and tests are not to be trusted."


class _Statistics(NamedTuple):
    """Each has an entry for each set of residuals."""

    dispersion: Array
    runs: Array  # the correlation of each residual with the next
    widening: Array  # the correlation of their sizes with the rank of the mean
    outlier: Array


def _statistics(residuals: Array, mean: Array) -> _Statistics:
    squares = (residuals**2).sum(axis=1) + 1e-300
    sizes, ranks = np.abs(residuals), np.searchsorted(np.sort(mean), mean)
    sizes, ranks = sizes - sizes.mean(axis=1, keepdims=True), ranks - ranks.mean()
    return _Statistics(
        squares / len(mean),
        (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / squares,
        sizes @ ranks / np.sqrt((sizes**2).sum(axis=1) * (ranks @ ranks) + 1e-300),
        np.abs(residuals).max(axis=1) / np.sqrt(squares / len(mean)),
    )


def contradictions(problem: Problem, best: Array, seed: int) -> list[str]:
    """Warnings, from comparing the residuals with those of data that are simulated from the fit."""
    likelihood, random, found = problem.likelihood, np.random.default_rng(seed), []
    for name, column, (mean, scale) in zip(
        problem.samples, likelihood.columns, likelihood.means_and_scales(best), strict=True
    ):
        if column.noise.is_count and mean.min() < -_NEGLIGIBLE_COUNT:
            found.append(_negative_mean(problem, name, mean))
        if (
            len(problem.samples) > 1
            and len(mean) < _FEW_POINTS
            and column.noise.has_scale
            and not column.has_given_scale
        ):
            found.append(
                f"The scale of {name} is estimated from its own {len(mean)} values, while the levels count those of "
                "all columns. Intervals that rest on it can be far too narrow. State its scale, or share one."
            )
        if is_exact(column, scale, likelihood.precision):
            found.append(
                f"The model meets {name} to within the solver's error, so its noise cannot be estimated, and the "
                "intervals reflect only that error. State a scale for it."
            )
        elif (
            len(mean) >= _LEAST_POINTS
            and np.abs(column.noise.residuals(column.observed, mean, scale)).max() > _NO_RESIDUAL
        ):
            found += _of_column(problem, name, column, mean, scale, random)
    return found


def _negative_mean(problem: Problem, name: str, mean: Array) -> str:
    time = problem.samples[name].times[mean.argmin()]
    cause = ""
    if problem.form.measures[name].changes:
        cause = " Under a fractional operator a running total can fall; count with a state of order 1."
    return (
        f"The fit's mean of {name} is negative, down to {mean.min():.3g} at t = {time:g}, and counts as 0 there.{cause}"
    )


def is_exact(column: Column, scale: Array, precision: float) -> bool:
    if column.has_given_scale or not isinstance(column.noise, NormalNoise):
        return False
    return bool(scale[0] <= column.noise.least_scale(column.observed, precision))


def _of_column(
    problem: Problem, name: str, column: Column, mean: Array, scale: Array, random: np.random.Generator
) -> list[str]:
    noise, kind, shape = column.noise, problem.form.spec.observations[name].noise, (_SIMULATIONS, len(mean))
    residuals = noise.residuals(column.observed, mean, scale)
    simulated = noise.around(np.broadcast_to(mean, shape), scale, random.standard_normal(shape), random)
    real, chance = _statistics(residuals[None], mean), _statistics(noise.residuals(simulated, mean, scale), mean)
    is_high = _Statistics(*(x > others.max() for x, others in zip(real, chance, strict=True)))
    dispersion, runs, widening, _ = (float(x[0]) for x in real)
    found = []
    if (column.has_given_scale or not noise.has_scale) and is_high.dispersion and dispersion > _LEAST_DISPERSION:
        fix = "Leave out its scale, so that it is estimated." if noise.has_scale else 'Use noise = "negative-binomial".'
        found.append(
            f"{name} is overdispersed: its variance around the fit is {dispersion:.3g} times what this {kind} noise "
            f"allows, so the intervals are too narrow. {fix}"
        )
    if is_high.runs and runs > _LEAST_CORRELATION:
        found.append(
            f"The residuals of {name} come in runs (each has a correlation of {runs:.2f} with the next), so the model "
            f"misses a pattern, or the errors are not independent. {_DISTRUST}"
        )
    if is_high.widening and widening > _LEAST_CORRELATION:
        fix = (
            'Try noise = "lognormal", or "negative-binomial" for counts.' if kind == "normal" else "Try another noise."
        )
        found.append(f"The scatter of {name} grows with its value more than {kind} noise does. {_DISTRUST} {fix}")
    elif widening < min(chance.widening.min(), -_LEAST_CORRELATION):
        found.append(
            f"The small values of {name} scatter more, beside the large ones, than {kind} noise allows. {_DISTRUST} "
            "Try another noise, or add a background level to the value."
        )
    elif is_high.outlier:
        row = int(np.abs(residuals).argmax())
        verb, fix = "is", "Check that value; --missing can leave it out."
        if problem.form.spec.observations[name].cumulative:
            verb, fix = "rises by", "Check the total in that row, and the one before; --missing takes a total."
        found.append(
            f"At t = {problem.samples[name].times[row]:g}, {name} {verb} {column.observed[row]:g} where the fit has "
            f"{mean[row]:.4g}, which {kind} noise hardly allows. {fix}"
        )
    return found
