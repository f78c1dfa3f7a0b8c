"""Polynomials through the Radau nodes of a step, and their fractional integrals."""

import math

import numpy as np
from numpy.polynomial import legendre

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.layout import POINTS, STAGES
from uq.arrays import Array


def _radau_nodes() -> Array:
    """The roots of P_s − P_(s−1), on [0, 1]."""
    polynomial = legendre.Legendre([0] * (STAGES - 1) + [-1, 1])
    roots: Array = np.sort(np.real(polynomial.roots()))  # newer numpy gives them as complex numbers
    roots -= polynomial(roots) / polynomial.deriv()(roots)
    return np.append((roots[:-1] + 1) / 2, 1.0)


def _to_legendre(nodes: Array) -> Array:
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


NODES = _radau_nodes()
GRID = np.append(0.0, NODES)
STAGES_TO_LEGENDRE = _to_legendre(NODES)
AT_LEFT_END = (-1.0) ** np.arange(STAGES) @ STAGES_TO_LEGENDRE  # extrapolates the stages to 0
_GRID_TO_LEGENDRE = _to_legendre(GRID)
_BARYCENTRIC = 1 / np.prod(GRID[:, None] - GRID + np.eye(POINTS), axis=1)


@compiled
def fill_basis(theta: float, basis: Array) -> None:
    """The Lagrange basis of the grid at θ: w_j Π (θ − c_m) over m ≠ j."""
    product = 1.0
    for j in range(POINTS):
        basis[j] = product * _BARYCENTRIC[j]
        product *= theta - GRID[j]
    product = 1.0
    for j in range(POINTS - 1, -1, -1):
        basis[j] *= product
        product *= theta - GRID[j]


@compiled
def interpolate(basis: Array, values: Array) -> float:
    """Taken relative to one point, so that a constant stays exactly constant."""
    total = 0.0
    for j in range(STAGES):
        total += basis[j] * (values[j] - values[STAGES])
    return total + values[STAGES]


@compiled
def fill_local_weights(gamma: float, local: Array) -> None:
    """local[j, i] = I^γ L_j at c_i, from I^γ P_n(2x − 1) = x^γ n! / Γ(n + 1 + γ) P_n^(−γ, γ)(2x − 1)."""
    first_scale = 1 / math.gamma(1 + gamma)
    for i in range(STAGES):
        for j in range(STAGES):
            local[j, i] = 0.0
        x = 2 * NODES[i] - 1
        scale = first_scale * NODES[i] ** gamma
        jacobi, following = 1.0, x - gamma
        for n in range(STAGES):
            for j in range(STAGES):
                local[j, i] += scale * jacobi * STAGES_TO_LEGENDRE[n, j]
            m = n + 1.0
            scale *= m / (m + gamma)
            jacobi, following = (following, ((2 * m + 1) * x * following - (m - gamma * gamma / m) * jacobi) / (m + 1))


@compiled
def _coefficient(degree: int, values: Array) -> float:
    total = 0.0
    for j in range(STAGES):
        total += _GRID_TO_LEGENDRE[degree, j] * (values[j] - values[STAGES])
    return abs(total)


@compiled
def polynomial_error(values: Array) -> float:
    """Twice the last Legendre coefficient: by that much the stages alone miss the left end.

    That coefficient can vanish by chance, so the decay of those before it gives a second guess.
    """
    last, before = _coefficient(STAGES, values), _coefficient(STAGES - 1, values)
    earlier = _coefficient(STAGES - 2, values) + _coefficient(STAGES - 3, values)
    decay = math.sqrt((last + before) / (earlier + last + before + 1e-300))
    return max(2 * last, before * decay)
