"""The memory as a sum of exponentials: t^(γ−1)/Γ(γ) ≈ Σ ω_k e^(−λ_k t).

Mode k keeps ω_k ∫ e^(−λ_k (t − u)) f(u) du. A step of length h has the position −PHASES log(h/T) / spacing.
The rates and weights come from the trapezoid rule in log λ of Beylkin and Monzón; see McLean (2017).
"""

import math

from fuzzyfde.solver.jit import compiled
from fuzzyfde.solver.kernel.lattice import DEPTH, FOLDED, PHASES, ROW, STENCIL
from fuzzyfde.solver.kernel.layout import STAGES, Lattice, Record, RunNumbers, Work
from fuzzyfde.solver.kernel.vector import add_products, add_rows
from uq.arrays import Array


@compiled
def fill_weights(gamma: float, horizon: float, lattice: Lattice, weights: Array) -> None:
    """The trapezoid rule in log λ for (sin πγ / π) ∫ λ^(−γ) e^(−λt) dλ, with t in units of the horizon."""
    power = 1 - gamma
    first = math.sin(math.pi * min(gamma, power)) / math.pi * lattice.spacing
    first *= lattice.slowest**power * horizon**gamma
    weight, ratio = first, math.exp(power * lattice.spacing)
    for k in range(len(weights)):
        weights[k] = weight
        weight *= ratio
    for degree in range(FOLDED):
        # The sum of ω (λ / slowest)^degree over all slower rates is a geometric series.
        moment = first / math.expm1((power + degree) * lattice.spacing)
        for m in range(FOLDED):
            weights[m * lattice.stride] += moment * lattice.folding[m, degree]


@compiled
def begin(work: Work) -> None:
    work.memory.in_use[0] = 0


@compiled
def _load_rows(lattice: Lattice, position: float, first: int, last: int, rows: Array) -> None:
    """The table's rows for these modes. Off the lattice, they are interpolated in log h."""
    exact = int(DEPTH * PHASES / lattice.spacing) + STENCIL - position
    count = 1 if position == int(position) else STENCIL
    lowest = int(exact) - (count - 1) // 2
    target = rows[first * ROW : last * ROW]
    for m in range(len(target)):
        target[m] = 0.0
    for index in range(lowest, lowest + count):
        above = below = 1.0
        for other in range(lowest, lowest + count):
            if other != index:
                above *= exact - other
                below *= index - other
        weight = above / below
        source = lattice.table[index % PHASES][(index // PHASES + first) * ROW :]
        for m in range(len(target)):
            target[m] += weight * source[m]


@compiled
def _absorb(work: Work, state: int, first: int, last: int, share: float, keeps_old: bool) -> None:
    """z ← e^(−λh) z + h Σ gain_j F_j, for the last step, whose length is this share of the horizon."""
    modes, weights, rates = work.memory.modes[state], work.memory.weights[state], work.last_rates[state]
    for k in range(first, last):
        row = work.memory.rows[k * ROW :]
        old = row[STAGES - 1] * modes[k] if keeps_old else 0.0
        modes[k] = old + share * weights[k] * add_products(row[STAGES:], rates)


@compiled
def recall(
    lattice: Lattice, run: RunNumbers, work: Work, progress: Record, control: Record, position: float, horizon: float
) -> int:
    """Fill in what the past gives to each stage, and return the number of modes that the step needs."""
    needed = int(lattice.first_modes + position / PHASES) if progress.lowest_order < 1 else 0
    if needed > work.memory.in_use[0]:
        # A mode too fast for the last step remembers that step alone.
        _load_rows(lattice, control.last_position, work.memory.in_use[0], needed, work.memory.rows)
        for state in range(len(work.y)):
            _absorb(work, state, work.memory.in_use[0], needed, control.last_width / horizon, False)
        work.memory.in_use[0] = needed
    if needed:
        _load_rows(lattice, position, 0, needed, work.memory.rows)
    for state in range(len(work.y)):
        known = work.known[state]
        if run.gamma[state] == 1:
            # Stepping from y(t_n) keeps the relative accuracy of a state that has become tiny.
            for i in range(STAGES):
                known[i] = work.y[state] - run.a[state] * work.f[state]
        else:
            add_rows(work.memory.modes[state], work.memory.rows, needed, ROW, known)
            for i in range(STAGES):
                known[i] = run.initial[state] + work.shift[state] + run.b[state] * known[i]
    return needed


@compiled
def remember(run: RunNumbers, work: Work, modes: int, share: float) -> None:
    """Carry the modes over the step just accepted, whose length is this share of the horizon."""
    work.memory.in_use[0] = modes
    for state in range(len(work.y)):
        if run.gamma[state] < 1:
            _absorb(work, state, 0, modes, share, True)
