"""The Jacobian's entries at all stages, from the derivatives of the rates in a few directions."""

import math

from fuzzyfde.solver.kernel.layout import KernelProgram, RunNumbers, Work
from fuzzyfde.solver.native.lanes import load, spread, store, where
from fuzzyfde.solver.native.parts import apart, evaluate


@apart
def fill_entries(program: KernelProgram, run: RunNumbers, work: Work) -> None:
    """At `work.times` and `work.x`. An entry that is not finite is 0."""
    pattern, newton = program.pattern, work.newton
    for slot in range(len(work.directions)):
        store(work.directions[slot], spread(0.0))
    for group in range(len(pattern.first_seeded) - 1):
        seeded = pattern.seeded[pattern.first_seeded[group] : pattern.first_seeded[group + 1]]
        for m in range(len(seeded)):
            store(work.directions[seeded[m]], spread(1.0))
        evaluate(program.tangents, 0.0, work.x, run.p, newton.tangents)
        for m in range(len(seeded)):
            store(work.directions[seeded[m]], spread(0.0))
        for m in range(pattern.first_entry[group], pattern.first_entry[group + 1]):
            slope = load(newton.tangents[pattern.row[m]])
            store(newton.entries[m], where(abs(slope) < math.inf, slope, 0.0))
