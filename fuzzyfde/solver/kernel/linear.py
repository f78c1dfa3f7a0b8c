"""Gaussian elimination on the leading `size` × `size` entries of a flat array."""

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.layout import Array

_PIVOT_RATIO = 20.0  # rows swap only for a pivot this much larger, which keeps the zeros in place


@compiled
def fill_identity(matrix: Array, size: int) -> None:
    for m in range(size * size):
        matrix[m] = 0.0
    for m in range(size):
        matrix[m * size + m] = 1.0


@compiled
def factor(matrix: Array, size: int, pivots: Array) -> float:
    """Factor as LU in place, and return the determinant."""
    determinant = 1.0
    for column in range(size):
        best, largest = column, _PIVOT_RATIO * abs(matrix[column * size + column])
        for row in range(column + 1, size):
            if abs(matrix[row * size + column]) > largest:
                best, largest = row, abs(matrix[row * size + column])
        pivots[column] = best
        top = matrix[column * size : (column + 1) * size]
        if best != column:
            determinant = -determinant
            other = matrix[best * size : (best + 1) * size]
            for m in range(size):
                top[m], other[m] = other[m], top[m]
        determinant *= top[column]
        inverse, rest = 1 / top[column], top[column + 1 :]
        for row in range(column + 1, size):
            start = row * size + column
            if matrix[start] != 0:
                multiple = matrix[start] * inverse
                matrix[start] = multiple
                target = matrix[start + 1 :]
                for m in range(len(rest)):
                    target[m] -= multiple * rest[m]
    return determinant


@compiled
def back_substitute(matrix: Array, size: int, pivots: Array, vector: Array) -> None:
    """Overwrite `vector` with the solution of the factored system."""
    for row in range(size):
        total = vector[pivots[row]]
        vector[pivots[row]] = vector[row]
        lower = matrix[row * size :]
        for m in range(row):
            total -= lower[m] * vector[m]
        vector[row] = total
    for row in range(size - 1, -1, -1):
        upper, solved, total = matrix[row * size + row + 1 :], vector[row + 1 : size], vector[row]
        for m in range(len(solved)):
            total -= upper[m] * solved[m]
        vector[row] = total / matrix[row * size + row]
