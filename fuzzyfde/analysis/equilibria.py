"""Finds a model's equilibria: all of them by algebra where that is quick, or else by a numerical search."""

import numpy as np
import sympy

from fuzzyfde.analysis.algebra import Solution, in_numbers, in_parameters, real_solutions, tidied, value_of
from fuzzyfde.analysis.branches import RestPoint, infection_removed, with_initial_totals, without_infection
from fuzzyfde.analysis.budget import within_budget
from fuzzyfde.analysis.steady import Steady
from fuzzyfde.model.expression import ZERO
from fuzzyfde.model.form import Values
from fuzzyfde.model.system import System
from fuzzyfde.solver.engine import run_rows, settings_for
from fuzzyfde.solver.kernel.layout import Array
from fuzzyfde.solver.program import compile_system

MOST_FOUND = 40
_MOST_EXACT_STATES = 15
_MOST_GENERAL_PARAMETERS = 10  # with more, an endemic point's formula is too long to read
_LONGEST_FORMULA = 50  # operations


def find_equilibria(steady: Steady) -> tuple[list[RestPoint], bool]:
    """The equilibria, and whether the list is known to be complete."""
    found = within_budget(lambda: _by_algebra(steady)) if len(steady.names) <= _MOST_EXACT_STATES else None
    complete = found is not None
    found = _by_search(steady) if found is None else found
    if len(steady.names) <= _MOST_EXACT_STATES:
        within_budget(lambda: _add_formulas(steady, found))
    found.sort(key=lambda x: (not steady.is_feasible(x.point), not steady.is_disease_free(x.point), *x.point))
    return found, complete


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
        found.append(RestPoint(point, dimension, formulas={x.name: solution.get(x, x) for x in unknowns}))
        if dimension:
            _anchor(steady, found[-1], _at(steady, solution, steady.initial))
    return found


def _anchor(steady: Steady, rest: RestPoint, start: Array) -> None:
    """Move to the member of a continuum that keeps the initial totals, if there is one on the same branch."""
    nominal, member, healthy = steady.form.nominal, rest.point, steady.is_disease_free(rest.point)
    totals = (
        steady.invariants(nominal, 1, with_infection=not healthy).any(axis=2).sum() - healthy * steady.infected.sum()
    )
    if healthy:
        candidates = without_infection(steady, nominal, 1)
        reached = _reached_without_infection(steady)
        if reached is not None and not np.allclose(reached, candidates, rtol=0, atol=1e-3 * steady.scale):
            candidates, totals = reached, 0
    else:
        candidates = steady.settle(nominal, np.array([start, member]), with_initial_totals(steady, nominal, 2))
    for point in candidates:
        if np.isfinite(point).all() and _alike(steady, point, member) and not point[member == 0].any():
            rest.point, rest.anchored = point, bool(totals >= rest.dimension)
            return
    if steady.is_at_rest(nominal, start[None])[0]:
        rest.point = start


def _reached_without_infection(steady: Steady) -> Array | None:
    """By a long run, where the totals may not hold: with people in transit through a delay, or with unequal orders."""
    form = steady.form
    coefficients = form.system.numbers(form.nominal)[1:, ~steady.infected]
    in_transit = any(lag.value not in form.spec.infected for lag in form.system.lags)
    if not in_transit and (coefficients == coefficients[:, :1]).all():
        return None
    start = infection_removed(steady, form.nominal, 1)[0]
    rows = zip(form.system.equations, steady.infected, strict=True)
    system = System(tuple(row._replace(rate=ZERO, history=ZERO) if infected else row for row, infected in rows))
    horizon = (
        (form.t_end or 100.0) * 1e4 ** min(1 / coefficients[2].min(), 2.5) * (1e4 if coefficients[2].min() < 1 else 1)
    )
    visited = _visited(system, form.nominal | dict(zip(steady.names, start.tolist(), strict=True)), horizon)
    return steady.settle(form.nominal, np.array(visited[:1] or [start]))


def _add_formulas(steady: Steady, found: list[RestPoint]) -> None:
    """Replace exact numbers by formulas in the parameters, where a general solution meets the point."""
    unknowns = list(map(sympy.Symbol, steady.names))
    equations = in_parameters(steady.form, steady.rates)
    # The disease-free points come first: they are easier, and R0 needs them.
    healthy = [x for x, infected in zip(unknowns, steady.infected, strict=True) if infected]
    few = len(set().union(*(e.free_symbols for e in equations)) - set(unknowns)) <= _MOST_GENERAL_PARAMETERS
    for zeros in [dict.fromkeys(healthy, sympy.S.Zero)] * bool(healthy) + [{}] * few:
        for partial in real_solutions([e.xreplace(zeros) for e in equations], [x for x in unknowns if x not in zeros]):
            solution = partial | zeros
            for rest in found:
                if len(unknowns) - len(solution) == rest.dimension and _same(
                    steady, rest.point, _at(steady, solution, rest.point)
                ):
                    formulas = {x.name: tidied(solution.get(x, x)) for x in unknowns}
                    short = {name: f for name, f in formulas.items() if sympy.count_ops(f) <= _LONGEST_FORMULA}
                    rest.formulas, rest.general = rest.formulas | short, set(short)


def _by_search(steady: Steady) -> list[RestPoint]:
    n, nominal, random = len(steady.names), steady.form.nominal, np.random.default_rng(0)
    count = min(max(30_000 // n**2, 12), 400)
    sizes = np.where(random.random((count, 1)) < 0.5, steady.scale, np.abs(steady.initial) + 1e-3 * steady.scale)
    starts = sizes * 10 ** (random.uniform(-2, 2, (count, 1)) + random.uniform(-0.7, 0.3, (count, n)))
    starts[1::4] *= random.random((len(starts[1::4]), n)) < 0.6
    starts[2::4] *= ~steady.infected
    starts[3::8] *= random.choice([-1, 1], (len(starts[3::8]), n))
    visited = _visited(steady.form.system, nominal, 1000 * (steady.form.t_end or 100.0))
    known = [steady.initial, steady.initial * ~steady.infected, np.zeros(n), *visited]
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
        if rest.dimension:
            _anchor(steady, rest, rest.point)
    found.sort(key=lambda x: (not steady.is_feasible(x.point), np.abs(x.point - steady.initial).max()))
    return found[:MOST_FOUND]


def _alike(steady: Steady, first: Array, second: Array) -> bool:
    return steady.is_disease_free(first) == steady.is_disease_free(second)


def _visited(system: System, values: Values, horizon: float) -> list[Array]:
    """Where a solution ends up, and its late mean. It may stop short, so these are only guesses."""
    compiled, n = compile_system(system), len(system.names)
    settings = settings_for(n, min(horizon, 1e100), 1e-6, None)._replace(most_steps=10_000 // n)
    steps = run_rows(compiled, settings, compiled.rows(system, values, 1)).trace.values[:, :, -1]
    return [steps[-1], steps[len(steps) // 2 :].mean(axis=0)] if len(steps) else []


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
