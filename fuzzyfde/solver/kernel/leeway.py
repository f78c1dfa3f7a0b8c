"""How far below zero the solver's own error may have taken a value under a root."""

import math

from fuzzyfde.solver.kernel.jacobian import fill_entries
from fuzzyfde.solver.kernel.layout import STAGES, KernelProgram, RunNumbers, Settings, Work
from fuzzyfde.solver.kernel.tolerances import ITERATION_SHARE
from fuzzyfde.solver.native.parts import apart, compiled


@apart
def carry_errors(program: KernelProgram, settings: Settings, run: RunNumbers, work: Work, h: float) -> None:
    """Bound each state's error after the step just accepted, to first order.

    A state that decays forgets its errors, so one that fell from 1e9 to −5 is known to be negative.
    """
    n, damping, inflow = len(work.y), work.damping, work.inflow
    for state in range(n):
        damping[state] = inflow[state] = 0.0
    fill_entries(program, run, work)
    for m in range(len(program.pattern.row)):
        row, column, slope = program.pattern.row[m], program.pattern.slot[m], work.newton.entries[m, STAGES - 1]
        if column == row:
            # Below zero, the slope of a root is Newton's aid, and damps nothing.
            damping[row] = -slope if slope < 0 and work.y[row] > 0 else 0.0
        else:
            inflow[row] += abs(slope) * work.carried[column if column < n else program.lag_state[column - n]]
    for state in range(n):
        most = work.floor[state] + settings.rtol * work.peak[state] + work.noise[state]
        span = h / max(1.0, h * damping[state])
        carried = max(work.carried[state] * math.exp(-h * damping[state]) + span * inflow[state], work.tolerance[state])
        has_memory = run.gamma[state] < 1 or run.a[state] != 0
        work.carried[state] = carried if carried < most and not has_memory else most


@compiled
def set_leeway(program: KernelProgram, settings: Settings, run: RunNumbers, work: Work) -> None:
    """And the grain, which must be no finer than what the iteration may leave, or it would stop at a root's cusp."""
    for m in range(len(program.under_root)):
        state = program.under_root[m]
        y, floor, noise = work.y[state], work.floor[state], work.noise[state]
        # A delay may still read a dip that is over.
        dip = -work.lowest[state] if y > 0 else 0.0
        run.leeway[m] = max(work.carried[state], dip) + floor + noise + settings.rtol * abs(y)
        run.grain[m] = ITERATION_SHARE * (floor + settings.rtol * abs(y)) + noise / 8
