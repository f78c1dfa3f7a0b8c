"""Keeps what held up the last try, for the tolerances and for the message if the run fails."""

from fuzzyfde.solver.kernel.layout import RunNumbers, Work
from fuzzyfde.solver.native.parts import compiled
from uq.arrays import Array


@compiled
def blame(work: Work, state: int) -> None:
    work.trouble[0].culprit = state


@compiled
def set_cause(work: Work, cause: int) -> None:
    """The status with which the run ends if no step succeeds."""
    work.trouble[0].cause = cause


@compiled
def keep_fault(run: RunNumbers, work: Work, t: float, x: Array) -> None:
    """Keep the arguments at which a rate is not finite."""
    work.fault[0] = t
    for m in range(len(x)):
        work.fault[1 + m] = x[m]
    for m in range(len(work.fault) - 1 - len(x)):
        work.fault[1 + len(x) + m] = run.p[m]
