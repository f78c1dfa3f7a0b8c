"""The linear algebra of Newton's method: assemble a matrix, factor it, and solve with it.

No other module knows how the matrix is stored. It is dense, in the leading `size` × `size` entries of a flat array.
"""

import math

from fuzzyfde.solver.jit import compiled, evaluate
from fuzzyfde.solver.kernel.collocation import NODES
from fuzzyfde.solver.kernel.layout import SPARE, STAGES, KernelProgram, Lookups, Newton, Record, RunNumbers, Work
from uq.arrays import Array

_PIVOT_RATIO = 20.0  # rows swap only for a pivot this much larger, which keeps the zeros in place


@compiled
def _fill_identity(matrix: Array, size: int) -> None:
    for m in range(size * size):
        matrix[m] = 0.0
    for m in range(size):
        matrix[m * size + m] = 1.0


@compiled
def assemble_step(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, progress: Record, values: Array, h: float
) -> None:
    """I − ∂f/∂F of 8n rows, with each stage's own Jacobian, and the delays that fall inside the step.

    Where f was taken away from a stage's value, this also carries it there along its slope.
    """
    n, matrix, entries = len(work.y), work.newton.matrix, work.newton.entries
    size = n * STAGES
    _fill_identity(matrix, size)
    for i in range(STAGES):
        evaluate(program.jacobian, progress.origin + (progress.offset + NODES[i] * h), work.x[i], run.p, entries)
        for m in range(len(program.jacobian_row)):
            row, column, slope = program.jacobian_row[m], program.jacobian_slot[m], entries[m]
            delay, first, last = -1, i, i + 1
            if column >= n:
                delay, column = program.lag_delay[column - n], program.lag_state[column - n]
                first, last = 0, STAGES if lookups.step[i, delay] == progress.steps else 0
            if slope == 0 or not math.isfinite(slope):
                continue
            if delay < 0:
                work.fresh[i, row] += slope * (values[column, i + 1] - work.x[i, column])
            block = matrix[(row * STAGES + i) * size + column * STAGES :]
            for stage in range(first, last):
                weight = slope if delay < 0 else slope * lookups.basis[i, delay, stage + 1]
                block[stage] -= weight * run.a[column]
                for j in range(STAGES):
                    block[j] -= weight * work.gain[column] * work.local[column, j, stage]


@compiled
def assemble_jump(
    program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups, progress: Record, share: float
) -> None:
    """I − share a ∂f/∂y of n rows, at the spare row."""
    n, matrix, entries = len(work.y), work.newton.matrix, work.newton.entries
    _fill_identity(matrix, n)
    evaluate(program.jacobian, progress.origin, work.x[SPARE], run.p, entries)
    for m in range(len(program.jacobian_row)):
        row, column, slope = program.jacobian_row[m], program.jacobian_slot[m], entries[m]
        if column >= n:
            if lookups.step[SPARE, program.lag_delay[column - n]] != progress.steps:
                continue
            column = program.lag_state[column - n]
        if math.isfinite(slope):
            matrix[row * n + column] -= share * run.a[row] * slope


@compiled
def factor(newton: Newton, size: int) -> float:
    """Factor the matrix as LU, by Gaussian elimination in place, and return its determinant."""
    matrix, pivots = newton.matrix, newton.pivots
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
def solve(newton: Newton, size: int) -> None:
    """Turn the residual in `newton.correction` into the correction."""
    matrix, pivots, vector = newton.matrix, newton.pivots, newton.correction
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
