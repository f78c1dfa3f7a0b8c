"""Looks between the nodes for an abs, min or max of the states that turns and turns back unseen."""

from fuzzyfde.solver.jit import compiled, evaluate
from fuzzyfde.solver.kernel.collocation import AT_LEFT_END, fill_basis
from fuzzyfde.solver.kernel.layout import SPARE, STAGES, Lookups, Program, Record, Run, Trace, Work
from fuzzyfde.solver.kernel.switches import SAMPLES, first_flipped, gather_at, set_flags
from fuzzyfde.solver.kernel.vector import add_products


@compiled
def kink_error(
    program: Program, run: Run, work: Work, lookups: Lookups, trace: Trace, signals: Trace, clock: Record
) -> float:
    """Where a kink has turned since the step began: how far f is from its polynomial, over the tolerance."""
    worst, basis, rates = 0.0, work.scratch, work.fresh[SPARE]
    for sample in range(SAMPLES):
        theta = max(sample / SAMPLES, 1e-9)
        t = gather_at(program, run, work, lookups, trace, signals, clock, theta)
        evaluate(program.kinks, t, work.x[SPARE], run.p, lookups.switch)
        if sample == 0:
            set_flags(lookups.kink_flags, lookups.switch)
        if first_flipped(lookups.kink_flags, lookups.switch) < 0:
            continue
        evaluate(program.rates, t, work.x[SPARE], run.p, rates)
        fill_basis(theta, basis)
        for state in range(len(work.y)):
            stages = work.rates[state]
            expected = basis[0] * add_products(AT_LEFT_END, stages) + add_products(basis[1 : STAGES + 1], stages)
            response = run.a[state] + work.gain[state] * 4 / SAMPLES
            worst = max(worst, abs(rates[state] - expected) * response / work.tolerance[state])
    return worst
