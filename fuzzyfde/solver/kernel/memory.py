"""The memory as a sum of exponentials: t^(γ−1)/Γ(γ) ≈ Σ ω_k e^(−λ_k t).

Mode k keeps ω_k ∫ e^(−λ_k (t − u)) f(u) du. A step of length h has the position −PHASES log(h/T) / spacing.
The rates and weights come from the trapezoid rule in log λ of Beylkin and Monzón; see McLean (2017).
"""

import math

from fuzzyfde.solver.kernel.collocation import combine, fill_local_weights
from fuzzyfde.solver.kernel.lattice import DEPTH, FOLDED, PHASES, STENCIL
from fuzzyfde.solver.kernel.layout import POINTS, STAGES, Lattice, Record, RunNumbers, Settings, Work
from fuzzyfde.solver.native.lanes import load, spread, store
from fuzzyfde.solver.native.parts import apart, compiled
from uq.arrays import Array


@compiled
def fill_weights(gamma: float, horizon: float, lattice: Lattice, weights: Array) -> None:
    """The trapezoid rule in log λ for (sin πγ / π) ∫ λ^(−γ) e^(−λt) dλ, with t in units of the horizon."""
    power = 1 - gamma
    first = math.sin(math.pi * min(gamma, power)) / math.pi * lattice.spacing
    first *= lattice.slowest**power * horizon**gamma
    ratio = math.exp(power * lattice.spacing)
    weights[0] = first
    for k in range(1, len(weights)):
        weights[k] = weights[k - 1] * ratio
    for degree in range(FOLDED):
        # The sum of ω (λ / slowest)^degree over all slower rates is a geometric series.
        moment = first / math.expm1((power + degree) * lattice.spacing)
        for m in range(FOLDED):
            weights[m * lattice.stride] += moment * lattice.folding[m, degree]


@compiled
def begin(work: Work) -> None:
    work.memory.in_use[0] = 0


@compiled
def _place_in_table(lattice: Lattice, position: float) -> float:
    return int(DEPTH * PHASES / lattice.spacing) + STENCIL - position


@compiled
def _fill_stencil(weights: Array, x: float) -> None:
    """Lagrange's weights at x, for the nodes 0, 1, 2, … The products run in from either end."""
    product = 1.0
    for node in range(STENCIL):
        weights[node] = product
        product *= (x - node) * (1 / (node + 1))
    product = 1.0
    for after in range(STENCIL):
        weights[STENCIL - 1 - after] *= product
        product *= (STENCIL - 1 - after - x) * (1 / (after + 1))


@apart
def _table_at(
    table: Array, place: float, unit: int, rows: int, first: int, last: int, weights: Array, spare: Array
) -> Array:
    """The table as a step sees it, from the slowest mode on. Off the lattice, these modes are interpolated in log h.

    Each of its `rows` has `unit` numbers a mode.
    """
    if place == int(place):
        return table[int(place) % PHASES][int(place) // PHASES * unit :]
    lowest, stride = int(place) - (STENCIL - 1) // 2, len(table[0]) // rows
    _fill_stencil(weights, place - lowest)
    for row in range(rows):
        for m in range(row * stride + first * unit, row * stride + last * unit, STAGES):
            value = spread(0.0)
            for node in range(STENCIL):
                index = lowest + node
                value += weights[node] * load(table[index % PHASES], index // PHASES * unit + m)
            store(spare, value, m)
    return spare


@apart
def _absorb(
    lattice: Lattice, run: RunNumbers, work: Work, position: float, share: float, first: int, last: int, keeps_old: bool
) -> None:
    """z ← e^(−λh) z + h Σ gain_j F_j, for the last step, whose length is this share of the horizon."""
    place = _place_in_table(lattice, position)
    carries = _table_at(lattice.carries, place, 1, POINTS, first, last, work.memory.stencil, work.memory.carries)
    stride = len(lattice.carries[0]) // POINTS
    for state in range(len(work.y)):
        modes, weights, rates = (
            work.memory.modes[state],
            work.memory.weights[work.family[state]],
            work.last_rates[state],
        )
        for k in range(first, last if run.gamma[state] < 1 else 0, STAGES):
            gained = spread(0.0)
            for j in range(STAGES):
                gained += rates[j] * load(carries, j * stride + k)
            old = load(carries, STAGES * stride + k) * load(modes, k) if keeps_old else spread(0.0)
            store(modes, old + share * load(weights, k) * gained, k)
    work.memory.in_use[0] = last


@compiled
def recall(
    lattice: Lattice, run: RunNumbers, work: Work, progress: Record, control: Record, position: float, horizon: float
) -> int:
    """Fill in what the past gives to each stage, and return the number of modes that the step needs."""
    needed, decays = 0, work.memory.decays
    if progress.lowest_order < 1:
        needed = (int(lattice.first_modes + position / PHASES) + STAGES - 1) // STAGES * STAGES
        if needed > work.memory.in_use[0]:
            # A mode too fast for the last step remembers that step alone.
            share = control.last_width / horizon
            _absorb(lattice, run, work, control.last_position, share, work.memory.in_use[0], needed, False)
        place = _place_in_table(lattice, position)
        decays = _table_at(lattice.decays, place, STAGES, 1, 0, needed, work.memory.stencil, decays)
    for state in range(len(work.y)):
        if run.gamma[state] == 1:
            # Stepping from y(t_n) keeps the relative accuracy of a state that has become tiny.
            store(work.known[state], spread(work.y[state] - run.a[state] * work.f[state]))
            continue
        past, modes = spread(0.0), work.memory.modes[state]
        for k in range(0, needed, STAGES):
            past += combine(decays[k * STAGES :], modes[k:])
        store(work.known[state], run.initial[state] + work.shift[state] + run.b[state] * past)
    return needed


@compiled
def remember(lattice: Lattice, run: RunNumbers, work: Work, modes: int, position: float, share: float) -> None:
    """Carry the modes over the step just accepted, whose length is this share of the horizon."""
    if modes:
        _absorb(lattice, run, work, position, share, 0, modes, True)


@compiled
def prepare_order(settings: Settings, lattice: Lattice, run: RunNumbers, work: Work, state: int) -> None:
    """The weights of I^γ. States of one order share them, and so do runs."""
    gamma, first = run.gamma[state], 0
    while first < state and run.gamma[first] != gamma:
        first += 1
    work.family[state] = first
    if first == state and gamma != work.weights_order[state]:
        work.weights_order[state] = gamma
        fill_local_weights(gamma, work.local[state])
        if gamma < 1:
            fill_weights(gamma, settings.horizon, lattice, work.memory.weights[state])
