"""Finds a model's equilibria: all of them by algebra where that is quick, or else by a numerical search."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from fuzzyfde.analysis.algebra import Solution, in_numbers, in_parameters, real_solutions, tidied, value_of
from fuzzyfde.analysis.budget import within_budget
from fuzzyfde.analysis.steady import Steady
from fuzzyfde.errors import SolverError
from fuzzyfde.solver.adaptive import nominal_trajectory
from fuzzyfde.solver.kernel.layout import Array

MOST_FOUND = 40
_MOST_EXACT_STATES = 15
_LONGEST_FORMULA = 50  # operations


@dataclass
class RestPoint:
    """On a continuum of this `dimension`, `point` is the member that keeps the initial totals."""

    point: Array
    dimension: int = 0
    formulas: dict[str, Any] = field(default_factory=dict)
    general: bool = False  # whether the formulas are in the parameters, not in their nominal values


def find_equilibria(steady: Steady) -> tuple[list[RestPoint], bool]:
    """The equilibria, and whether the list is known to be complete."""
    found = within_budget(lambda: _by_algebra(steady)) if len(steady.names) <= _MOST_EXACT_STATES else None
    complete = found is not None
    found = _by_search(steady) if found is None else found
    if len(steady.names) <= _MOST_EXACT_STATES:
        within_budget(lambda: _add_formulas(steady, found))
    return sorted(
        found, key=lambda x: (not steady.is_feasible(x.point), not steady.is_disease_free(x.point), *x.point)
    ), complete


def _same(steady: Steady, first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-10 * steady.scale))


def _at(steady: Steady, solution: Solution, free: Array) -> Array:
    """A solution's point, with its free states taken from `free`. NaN if that is not real."""
    given = dict(zip(steady.names, free.tolist(), strict=True))
    point = np.array([value_of(solution.get(x, x), steady.form, given) for x in map(sympy.Symbol, steady.names)])
    return np.where(np.abs(point.imag) <= 1e-15 * np.abs(point.real), point.real, np.nan)


def _by_algebra(steady: Steady) -> list[RestPoint]:
    unknowns, nominal = list(map(sympy.Symbol, steady.names)), steady.form.nominal
    generic = steady.scale * np.random.default_rng(0).uniform(0.2, 0.9, len(unknowns))
    kept: list[Solution] = []
    found = []
    # Larger families come first, and swallow what lies on them.
    for solution in sorted(real_solutions(in_numbers(steady.form, steady.rates), unknowns), key=len):
        point = _at(steady, solution, generic)
        defined = np.isfinite(steady.evaluate(steady.rates, nominal, point[None])).all()
        if not defined or any(_same(steady, point, _at(steady, other, point)) for other in kept):
            continue
        if not steady.is_at_rest(nominal, point[None])[0]:
            continue  # a root of a denominator too
        kept.append(solution)
        dimension = len(unknowns) - len(solution)
        if dimension:
            point = _representative(steady, point, _at(steady, solution, steady.initial))
        found.append(RestPoint(point, dimension, {x.name: solution.get(x, x) for x in unknowns}))
    return found


def _representative(steady: Steady, member: Array, start: Array) -> Array:
    """The member of a continuum that keeps the initial totals, if there is one on the same branch."""
    for guess in (start, member):
        if np.isfinite(guess).all():
            point = steady.follow(np.where(member == 0, 0.0, guess), True, steady.form.nominal, 1)[0]
            same_branch = (
                steady.is_disease_free(point) == steady.is_disease_free(member) and not point[member == 0].any()
            )
            if np.isfinite(point).all() and same_branch:
                return point
    return start if steady.is_at_rest(steady.form.nominal, start[None])[0] else member


def _add_formulas(steady: Steady, found: list[RestPoint]) -> None:
    """Replace exact numbers by formulas in the parameters, where a general solution meets the point."""
    unknowns = list(map(sympy.Symbol, steady.names))
    equations = in_parameters(steady.form, steady.rates)
    # The disease-free points come first: they are easier, and R0 needs them.
    healthy = [x for x, infected in zip(unknowns, steady.infected, strict=True) if infected]
    for zeros in ([dict.fromkeys(healthy, sympy.S.Zero)] if healthy else []) + [{}]:
        for partial in real_solutions([e.xreplace(zeros) for e in equations], [x for x in unknowns if x not in zeros]):
            solution = partial | zeros
            for rest in found:
                if len(unknowns) - len(solution) == rest.dimension and _same(
                    steady, rest.point, _at(steady, solution, rest.point)
                ):
                    formulas = {x.name: tidied(solution.get(x, x)) for x in unknowns}
                    short = {name: f for name, f in formulas.items() if sympy.count_ops(f) <= _LONGEST_FORMULA}
                    rest.formulas, rest.general = rest.formulas | short, len(short) == len(formulas)


def _by_search(steady: Steady) -> list[RestPoint]:
    n, nominal, random = len(steady.names), steady.form.nominal, np.random.default_rng(0)
    count = min(max(30_000 // n**2, 12), 400)
    sizes = np.where(random.random((count, 1)) < 0.5, steady.scale, np.abs(steady.initial) + 1e-3 * steady.scale)
    starts = sizes * 10 ** (random.uniform(-2, 2, (count, 1)) + random.uniform(-0.7, 0.3, (count, n)))
    starts[1::4] *= random.random((len(starts[1::4]), n)) < 0.6
    starts[2::4] *= ~steady.infected
    starts[3::8] *= random.choice([-1, 1], (len(starts[3::8]), n))
    known = [steady.initial, steady.initial * ~steady.infected, np.zeros(n), *_visited(steady)]
    points = steady.settle(nominal, np.vstack([*known, starts]))
    found: list[RestPoint] = []
    for point in sorted(points[np.isfinite(points).all(axis=1)], key=lambda x: -np.count_nonzero(x)):
        if any(_same(steady, point, x.point) for x in found):
            continue
        dimension = _dimension(steady, point)
        families = (x for x in found if x.dimension and dimension)
        if not any(not point[x.point == 0].any() and _alike(steady, point, x.point) for x in families):
            found.append(RestPoint(point, dimension))
    for rest in found:
        rest.point = _representative(steady, rest.point, rest.point) if rest.dimension else rest.point
    return sorted(found, key=lambda x: (not steady.is_feasible(x.point), np.abs(x.point - steady.initial).max()))[
        :MOST_FOUND
    ]


def _alike(steady: Steady, first: Array, second: Array) -> bool:
    return steady.is_disease_free(first) == steady.is_disease_free(second)


def _visited(steady: Steady) -> list[Array]:
    """Where the solution goes, which is a good guess at a stable equilibrium."""
    try:
        horizon = steady.form.t_end or 100.0
        late = nominal_trajectory(steady.form, horizon, 1e-4)(np.linspace(horizon / 2, horizon, 50))
    except SolverError:
        return []
    return [late[-1], late.mean(axis=0)]


def _dimension(steady: Steady, point: Array) -> int:
    """The directions without a restoring rate, if equilibria really go on along them."""
    matrix = np.nan_to_num(
        steady.matrices(steady.jacobian, steady.form.nominal, point[None], clean=True)[0], posinf=0, neginf=0
    )
    _, singular, directions = np.linalg.svd(matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300))
    flat, distance = directions[singular < 1e-10], 1e-3 * (np.abs(point).max() or steady.scale)
    if not len(flat):
        return 0
    moved = steady.settle(steady.form.nominal, point + distance * flat)
    return int((np.linalg.norm(moved - point, axis=1) > distance / 10).sum())
