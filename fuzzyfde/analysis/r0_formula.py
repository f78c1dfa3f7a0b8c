"""The next-generation matrix's eigenvalues as formulas, where that is quick."""

import itertools
from collections.abc import Mapping
from typing import Any

import sympy

from fuzzyfde.analysis.algebra import in_parameters, tidied, vanishes
from fuzzyfde.analysis.budget import TooHard
from fuzzyfde.analysis.next_generation import NextGeneration, Part
from fuzzyfde.analysis.steady import Jacobian, at_rest

MOST_ROWS = 3


def eigenvalue_formulas(matrix: NextGeneration, known: Mapping[str, Any]) -> list[Any]:
    """Candidates for the largest eigenvalue, with the `known` formulas in place of states. The caller tests them."""
    at = {sympy.Symbol(name): sympy.S(value) for name, value in known.items()}
    (new, new_slope), (others, others_slope) = (_expansion(matrix, part, at) for part in (matrix.new, matrix.others))
    transfers = (-others).applyfunc(tidied)
    for row, equation in enumerate(matrix.equations):
        if not any(new[row, :]) and not any(transfers[row, :]):
            # A fixed period with no other way out: the row is divided by s.
            new[row, :], transfers[row, :] = new_slope[row, :], -others_slope[row, :]
            transfers[row, row] += 1 / in_parameters(matrix.steady.form, [equation.b])[0]
    kept = _feeding_states(new, transfers)
    new, transfers = new[kept, kept], transfers[kept, kept]
    # Only the states that receive new infections give eigenvalues other than zero.
    rows = [row for row in range(len(kept)) if any(new[row, :])]
    if not rows:
        return [sympy.S.Zero]
    if len(rows) > MOST_ROWS:
        raise TooHard
    cofactors = sympy.Matrix(new.rows, len(rows), lambda j, i: _cofactor(transfers, rows[i], j))
    K = (new[rows, :] * cofactors / _determinant(transfers)).applyfunc(tidied)
    if len(rows) > 1 and _has_rank_one(K):
        return [tidied(K.trace())]  # one force of infection feeds all the states
    if K.is_upper or K.is_lower:
        return list(K.diagonal())
    if len(rows) > 2:
        raise TooHard
    return [(K.trace() + sympy.sqrt(tidied((K[0, 0] - K[1, 1]) ** 2 + 4 * K[0, 1] * K[1, 0]))) / 2]


def _expansion(matrix: NextGeneration, part: Part, at: dict[Any, Any]) -> tuple[Any, Any]:
    """Its value at s = 0, and its slope in s there."""
    form, infected = matrix.steady.form, matrix.steady.form.spec.infected

    def symbolic(jacobian: Jacobian) -> Any:
        found = sympy.zeros(*jacobian.shape)
        for i, j, slope in zip(jacobian.rows, jacobian.columns, in_parameters(form, jacobian.slopes), strict=True):
            found[i, j] = slope.xreplace(at)
        return found

    delayed, slope = symbolic(part.delayed), sympy.zeros(len(infected))
    for column, lag in enumerate(matrix.lags, start=len(infected)):
        slope[:, infected.index(lag.value)] -= (
            in_parameters(form, at_rest(lag.args))[0].xreplace(at) * delayed[:, column]
        )
    return symbolic(part.at_rest), slope


def _feeding_states(new: Any, transfers: Any) -> list[int]:
    states = range(new.cols)
    kept = {j for j in states if any(new[:, j])}
    while wider := {j for j in states if j not in kept and any(transfers[i, j] for i in kept)}:
        kept |= wider
    return sorted(kept)


def _has_rank_one(K: Any) -> bool:
    pairs = list(itertools.combinations(range(K.rows), 2))
    return all(vanishes(K[i, k] * K[j, m] - K[i, m] * K[j, k]) for i, j in pairs for k, m in pairs)


def _cofactor(matrix: Any, row: int, column: int) -> Any:
    return (-1) ** (row + column) * _determinant(matrix.minor_submatrix(row, column))


def _determinant(matrix: Any) -> Any:
    """By the first row, unexpanded, which keeps each total rate of leaving a state together."""
    if not matrix.rows:
        return sympy.S.One
    return sympy.Add(*(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0, :]) if entry != 0))
