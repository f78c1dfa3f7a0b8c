"""Finds a model's equilibria: all of them by algebra where that is quick, or else by a numerical search."""

from functools import partial
from typing import Any

import numpy as np
import sympy

from fuzzyfde.analysis.algebra import Solution, in_numbers, in_parameters, real_solutions, tidied, value_of
from fuzzyfde.analysis.branches import RestPoint
from fuzzyfde.analysis.budget import within_budget
from fuzzyfde.analysis.continuum import Family, Members, flat_directions, search_starts
from fuzzyfde.analysis.steady import Steady
from uq.arrays import Array

MOST_FOUND = 40
_MOST_EXACT_STATES = 15
_MOST_GENERAL_PARAMETERS = 10  # with more, an endemic point's formula is too long to read
_LONGEST_FORMULA = 50  # operations


def find_equilibria(steady: Steady) -> tuple[list[RestPoint], bool]:
    """The equilibria, and whether the list is known to be complete."""
    members, is_small = Members(steady), len(steady.names) <= _MOST_EXACT_STATES
    families = within_budget(lambda: _by_algebra(steady)) if is_small else None
    complete = families is not None
    found: list[RestPoint] = []
    for family in _by_search(members) if families is None else families:
        found += [x for x in members.of(family) if not any(steady.is_same(x.point, y.point) for y in found)]
    if not complete:
        found.sort(key=lambda x: (not steady.is_feasible(x.point), np.abs(x.point - steady.initial).max()))
        del found[MOST_FOUND:]
    if is_small:
        within_budget(lambda: _add_formulas(steady, found))
    found.sort(key=lambda x: (not steady.is_feasible(x.point), not steady.is_disease_free(x.point), *x.point))
    return found, complete


def _at(steady: Steady, solution: Solution, free: Array) -> Array:
    """A solution's point, with its free states taken from `free`. NaN if that is not real."""
    given = dict(zip(steady.names, free.tolist(), strict=True))
    point = np.array([value_of(solution.get(x, x), steady.form, given) for x in map(sympy.Symbol, steady.names)])
    return np.where(np.abs(point.imag) <= 1e-15 * np.abs(point.real), point.real, np.nan)


def _lies_on(steady: Steady, solution: Solution, point: Array) -> bool:
    return steady.is_same(point, _at(steady, solution, point))


def _by_algebra(steady: Steady) -> list[Family]:
    unknowns, nominal = list(map(sympy.Symbol, steady.names)), steady.form.nominal
    generic = steady.scale * np.random.default_rng(0).uniform(0.2, 0.9, len(unknowns))
    found: list[Family] = []
    # Larger families come first, and swallow what lies on them.
    for solution in sorted(real_solutions(in_numbers(steady.form, steady.rates), unknowns), key=len):
        point = _at(steady, solution, generic)
        defined = np.isfinite(steady.evaluate(steady.rates, nominal, point[None])).all()
        if not defined or any(other.holds(point) for other in found):
            continue
        if not steady.is_at_rest(nominal, point[None])[0]:
            continue  # a root of a denominator too
        rest = RestPoint(point, len(unknowns) - len(solution), formulas={x.name: solution.get(x, x) for x in unknowns})
        guesses = [_at(steady, solution, steady.initial)] if rest.dimension else []
        found.append(Family(rest, partial(_lies_on, steady, solution), guesses))
    return found


def _add_formulas(steady: Steady, found: list[RestPoint]) -> None:
    """Replace exact numbers by formulas in the parameters, where a general solution meets the point."""
    unknowns = list(map(sympy.Symbol, steady.names))
    equations = in_parameters(steady.form, steady.rates)
    # The disease-free points come first: they are easier, and R0 needs them.
    healthy = [x for x, infected in zip(unknowns, steady.infected, strict=True) if infected]
    few = len(set().union(*(e.free_symbols for e in equations)) - set(unknowns)) <= _MOST_GENERAL_PARAMETERS
    cases: list[dict[Any, Any]] = [dict.fromkeys(healthy, sympy.S.Zero)] if healthy else []
    if few:
        cases.append({})
    for zeros in cases:
        for part in real_solutions([e.xreplace(zeros) for e in equations], [x for x in unknowns if x not in zeros]):
            solution = part | zeros
            for rest in found:
                is_as_wide = len(unknowns) - len(solution) == rest.dimension
                if (is_as_wide or (zeros and rest.dimension)) and _lies_on(steady, solution, rest.point):
                    formulas = {x.name: tidied(solution.get(x, x)) for x in unknowns}
                    short = {name: f for name, f in formulas.items() if sympy.count_ops(f) <= _LONGEST_FORMULA}
                    rest.formulas, rest.general = rest.formulas | short, set(short)


def _by_search(members: Members) -> list[Family]:
    steady = members.steady
    starts = search_starts(steady, members.long_run)
    points = steady.settle(steady.form.nominal, starts)
    if members.totals is not None:
        points = np.vstack([points, members.keeping_totals])
    found: list[Family] = []
    for point in sorted(points[np.isfinite(points).all(axis=1)], key=lambda x: -np.count_nonzero(x)):
        if any(steady.is_same(point, x.rest.point) for x in found):
            continue
        dimension = flat_directions(steady, point)
        if not (dimension and any(x.rest.dimension and x.holds(point) for x in found)):
            found.append(Family(RestPoint(point, dimension), partial(_is_alike, steady, point), []))
    return found


def _is_alike(steady: Steady, member: Array, point: Array) -> bool:
    """Without formulas, a continuum is known by the states that are zero on it."""
    return not point[member == 0].any() and steady.is_disease_free(point) == steady.is_disease_free(member)
