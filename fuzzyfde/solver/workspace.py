"""The kernel's scratch arrays. For a small system, making them would take a fifth of a solve, so they are kept."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fuzzyfde.solver.kernel import layout
from fuzzyfde.solver.kernel.lattice import ROW
from fuzzyfde.solver.kernel.layout import POINTS, STAGES, Lookups, Memory, Newton, Work
from fuzzyfde.solver.program import CompiledSystem

_DOUBTS = 2  # the outputs of the machine code's `switch_doubt`
_MOST_KEPT_STATES = 16


class Workspace(NamedTuple):
    work: Work
    lookups: Lookups


_SPARE: "WeakKeyDictionary[CompiledSystem, dict[int, Workspace]]" = WeakKeyDictionary()  # by the number of modes


def borrow(compiled: CompiledSystem, modes: int) -> Workspace:
    """A workspace that no other thread holds."""
    space = _SPARE.get(compiled, {}).pop(modes, None) or Workspace(_work(compiled, modes), _lookups(compiled))
    # The kernel expects these to start at zero, and writes all others before it reads them.
    work = space.work
    by_state = (work.y, work.f, work.edge, work.peak, work.lowest, work.highest, work.floor, work.noise, work.tolerance)
    for array in (*by_state, work.gain, work.weights_order, work.x, work.fresh, work.memory.weights):
        array.fill(0)
    return space


def give_back(compiled: CompiledSystem, modes: int, space: Workspace) -> None:
    if compiled.states <= _MOST_KEPT_STATES:
        _SPARE[compiled] = {modes: space}


def _work(compiled: CompiledSystem, modes: int) -> Work:
    n, program = compiled.states, compiled.program
    unknowns, events = n * STAGES, len(program.is_conditional)
    return Work(
        y=np.empty(n),
        f=np.empty(n),
        edge=np.empty(n),
        shift=np.empty(n),
        peak=np.empty(n),
        lowest=np.empty(n),
        highest=np.empty(n),
        floor=np.empty(n),
        noise=np.empty(n),
        tolerance=np.empty(n),
        gain=np.empty(n),
        weights_order=np.empty(n),
        rounding=np.empty(n),
        roughness=np.empty(n),
        reached=np.empty(n),
        carried=np.empty(n),
        damping=np.empty(n),
        inflow=np.empty(n),
        zero_floor=np.empty(len(program.under_root)),
        x=np.empty((POINTS, compiled.slots)),
        fresh=np.empty((POINTS, n)),
        known=np.empty((n, STAGES)),
        rates=np.empty((n, STAGES)),
        last_rates=np.empty((n, STAGES)),
        local=np.empty((n, STAGES, STAGES)),
        integral=np.empty(STAGES),
        basis=np.empty(POINTS),
        newton_width=np.empty(1),
        trouble=np.empty(1, layout.TROUBLE),
        fault=np.empty(1 + compiled.slots + compiled.layout.reserved),
        firings=np.empty(events, layout.FIRING),
        counts=np.empty(2 * events),
        assigned=np.empty(len(program.assigned_state)),
        newton=Newton(
            entries=np.empty(len(program.jacobian_row)),
            matrix=np.empty(unknowns**2),
            pivots=np.empty(unknowns, dtype=np.int64),
            correction=np.empty(unknowns),
        ),
        memory=Memory(
            weights=np.empty((n, modes)),
            modes=np.empty((n, modes)),
            rows=np.empty(modes * ROW),
            in_use=np.empty(1, dtype=np.int64),
        ),
    )


def _lookups(compiled: CompiledSystem) -> Lookups:
    delays, kinks = len(compiled.delays), len(compiled.switches.kinks)
    time_switches, state_switches = compiled.switches.counts
    return Lookups(
        anchor=np.empty(delays),
        cursor=np.empty(delays, dtype=np.int64),
        parent=np.empty(delays, dtype=np.int64),
        step=np.empty((POINTS, delays), dtype=np.int64),
        basis=np.empty((POINTS, delays, POINTS)),
        time_arguments=np.empty(time_switches),
        doubts=np.empty(_DOUBTS),
        state_arguments=np.empty(state_switches),
        scales=np.empty(state_switches),
        slack=np.empty(state_switches),
        last_flip=np.empty(state_switches),
        quick_flips=np.empty(state_switches),
        kink_arguments=np.empty(kinks),
        kink_flags=np.empty(kinks),
    )
