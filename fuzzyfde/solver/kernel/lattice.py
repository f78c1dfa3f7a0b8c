"""The table behind the memory: decays and gains of the modes, which depend on λh alone.

Rates are spaced evenly in log λ, and steps are PHASES times finer in log h, so log(λh) lies on one grid.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import laguerre, legendre, polynomial

from fuzzyfde.solver.kernel.collocation import NODES, STAGES_TO_LEGENDRE
from fuzzyfde.solver.kernel.layout import STAGES, Lattice
from fuzzyfde.solver.native.alignment import aligned_copy
from uq.arrays import Array

PHASES = 4
DEPTH = 130.0  # the shortest step is e^−DEPTH of the horizon
STENCIL = 12  # table rows that give a step off the lattice
FOLDED = 8  # modes that stand in for all slower rates
_FAST = 50.0  # from this λh on, e^(−λh) is nothing


@cache
def lattice(digits: int) -> Lattice:
    """The lattice on which t^(γ−1) has a relative error of about 10^−digits."""
    log_accuracy = digits * math.log(10)
    spacing = math.pi**2 / (log_accuracy + 3)
    stride = math.ceil(0.45 / spacing)
    nodes = np.exp(spacing * stride * np.arange(FOLDED))
    # Interpolating e^(−λt) from these modes errs by Π λ_m t / FOLDED!.
    slowest = (10.0**-digits * math.factorial(FOLDED) / nodes.prod()) ** (1 / FOLDED)
    first_modes = math.log(log_accuracy / NODES[0] / slowest) / spacing + 1
    others = [np.delete(nodes, m) for m in range(FOLDED)]
    folding = [polynomial.polyfromroots(rest) / np.prod(x - rest) for x, rest in zip(nodes, others, strict=True)]

    deepest = int(DEPTH * PHASES / spacing) + STENCIL
    indices = np.arange(int(first_modes + 2 * DEPTH / spacing) + 2 * STENCIL)
    x = slowest * np.exp((np.arange(PHASES)[:, None] + PHASES * indices - deepest) * spacing / PHASES).ravel()
    decays = np.exp(-np.outer(x, NODES))
    carries = np.hstack([_gains(x), decays[:, -1:]]).reshape(PHASES, len(indices), -1).swapaxes(1, 2)
    tables = (aligned_copy(table.reshape(PHASES, -1)) for table in (decays, carries))
    return Lattice(spacing, float(slowest), stride, first_modes, np.array(folding), *tables)


def most_modes(on: Lattice) -> int:
    """They are carried eight at a time."""
    return (int(on.first_modes + DEPTH / on.spacing) // STAGES + 2) * STAGES


def _gains(x: Array) -> Array:
    """∫ e^(−x(1 − u)) L_j(u) du over [0, 1], by Gauss–Legendre, or Gauss–Laguerre where x is large."""

    def basis(u: Array) -> Array:
        return legendre.legvander(2 * u - 1, STAGES - 1) @ STAGES_TO_LEGENDRE

    gains, fast = np.empty((len(x), STAGES)), x > _FAST
    points, weights = legendre.leggauss(40)
    u = (points + 1) / 2
    gains[~fast] = np.einsum("xu,uj->xj", np.exp(-np.outer(x[~fast], 1 - u)) * weights / 2, basis(u))
    points, weights = laguerre.laggauss(STAGES // 2)
    gains[fast] = np.einsum("v,xvj->xj", weights, basis(1 - points / x[fast, None])) / x[fast, None]
    return gains
