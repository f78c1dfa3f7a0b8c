"""Warnings about results that the data of a fit do not constrain as they seem to."""

from collections.abc import Mapping, Sequence

import numpy as np

from fuzzyfde.fitting.problem import Problem
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.resolver import draw
from uq.arrays import Array
from uq.fitting.region import Region
from uq.sampling import BatchFunction

_SAME_LOSS = 0.02
_MATTERS = 0.01  # of an output
_NEGLIGIBLE = 1e-4  # of the largest output of the same name


def held_inputs_warning(form: SymbolicForm, names: Sequence[str], problem: Problem, region: Region) -> str:
    """Of these inputs of the present `form`, which were not fitted, those that move the likelihood of its fit."""
    best = {draw(name): x for name, x in problem.named(region.best).items()}
    moving = []
    for name in names:
        # Under whatever name they vary now, these are the symbols of the model as it was fitted.
        symbols = form.depending_on([draw(name)]) & problem.form.formulas.keys() - set(problem.names)
        if not symbols:
            continue
        value = form.inputs[name]
        tried = [form.values(best | {draw(name): x}) for x in (value.nominal, *value.cut(0))]
        likelihoods = (problem.holding({}, {symbol: x[symbol] for symbol in symbols}) for x in tried)
        nominal, *ends = (float(x.loss(region.best[None])[0]) for x in likelihoods)
        if not all(abs(end - nominal) <= _SAME_LOSS for end in ends):
            moving.append(name)
    if not moving:
        return ""
    it, varies = ("it", "varies") if len(moving) == 1 else ("them", "vary")
    return (
        f"{in_a_row(moving)} {'was' if len(moving) == 1 else 'were'} held fixed in the fit, and now {varies}. The "
        f"fitted values do not move to make up for {it}, so many of these runs contradict the data, and the spread can "
        f"be far too wide. Write {it} as fit(a, b) and fit again, or set {it} as in the fit."
    )


def untouched_warning(subject: str, problem: Problem, alike: Mapping[int, Array], function: BatchFunction) -> str:
    """Of the `untouched` values, those that move a function of the fitted ones. Its last axis is the output's name."""
    names = []
    for index, positions in alike.items():
        outputs = np.ma.masked_invalid(function(problem.likelihood.space.values(positions)))
        outputs = outputs.reshape(len(positions), -1, outputs.shape[-1] if outputs.ndim > 1 else 1)
        sizes = np.abs(outputs).max(axis=0)
        if np.ma.filled(outputs.ptp(axis=0) > _MATTERS * sizes + _NEGLIGIBLE * sizes.max(axis=0), False).any():
            names.append(problem.names[index])
    if not names:
        return ""
    it, its = ("it", "Its best value is") if len(names) == 1 else ("them", "Their best values are")
    rows = "data" if problem.until is None else f"data up to t = {problem.until:g}"
    return (
        f"{subject} rests on {in_a_row(names)}, which the {rows} do not touch, or hardly. {its} arbitrary, and the "
        f"bounds end the range. Set {it} from other knowledge, or fit data that depend on {it}."
    )


def in_a_row(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
