"""Restarts the running totals of the uniform means, so that a small mean is never a difference of large totals.

A mean has three states in a row: two totals, and the turn. That is 0 while the first total serves, and −1 while the
second does. Once the resting total has run for a whole window, it takes over, and the other starts again from zero.
Both happen between two steps. No window spans a restart of the total that it reads, so neither is a breakpoint.
"""

from fuzzyfde.solver.kernel.layout import SAME_TIME, RunNumbers, Work
from fuzzyfde.solver.native.parts import compiled


@compiled
def take_turns(run: RunNumbers, work: Work, now: float) -> None:
    place = 0
    for state in range(len(work.y)):
        if not run.span[state] > 0:
            continue
        place = (place + 1) % 3
        if place == 0 and now - work.restarted[state] > run.span[state] + 4 * SAME_TIME * now:
            work.y[state - 2 if work.y[state] == 0 else state - 1] = 0.0
            work.y[state], work.restarted[state] = -1.0 - work.y[state], now
