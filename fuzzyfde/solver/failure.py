"""Puts a run's outcome into words."""

from collections.abc import Mapping, Sequence

import numpy as np

from fuzzyfde.errors import SolverError
from fuzzyfde.solver.kernel import layout
from fuzzyfde.solver.kernel.layout import Array, Batch

_MOST_SHOWN = 8
_RUNAWAY = 100.0

DETACHED = (
    "The equation y = y(0) + a f(y) has no root that grows out of the value before the jump, so another root "
    "was taken. The solution solves the equations but may mean nothing; try an order nearer 1, or Caputo."
)


def listed(values: Mapping[str, float], digits: int = 6) -> str:
    shown = [f"{name} = {value:.{digits}g}" for name, value in values.items()]
    return ", ".join(shown[:_MOST_SHOWN]) + (", …" if len(shown) > _MOST_SHOWN else "")


def failure(names: Sequence[str], batch: Batch, run: int, inputs: Mapping[str, float] = {}) -> SolverError:
    outcome, last, n = batch.outcomes[run], batch.last[run], len(names)
    time, status, culprit = float(outcome["time"]), outcome["status"], names[outcome["culprit"]]
    initial, jumps = batch.rows[run, :n], batch.rows[run, n : 2 * n].any()
    fold = " Under this operator, y = y(0) + a f(y) + … may have lost its root; try an order nearer 1." * bool(jumps)
    if status == layout.NO_JUMP:
        cause = (
            "The solution must jump there to a root of y = y(0) + a f(y), and that root does not exist or is not "
            "locally unique. Try an order nearer 1, smaller rates, or the Caputo operator."
        )
    elif status == layout.CHATTER:
        cause = (
            "A step(...) of a state switches back and forth without end. "
            "Replace step(x) by a smooth switch, such as (1 + tanh(x/0.01))/2."
        )
    elif status == layout.TOO_MANY_STEPS:
        cause = f"It reached the limit of {outcome['steps']:,} steps. Try a shorter t_end or a larger rtol."
    elif status == layout.NOT_FINITE and np.abs(last).max() < 1e30:
        cause = (
            f"The rate of {culprit} is not a finite number (NaN) there. Look for a division by zero, or a root, "
            f"logarithm or fractional power of a negative value; max({culprit}, 0) can guard one."
        )
    elif np.abs(last).max() > _RUNAWAY * (np.abs(initial).max() or 1.0):
        culprit = names[int(np.abs(last).argmax())]
        cause = f"{culprit} blows up. Check the signs in its equation, or try a t_end before that time.{fold}"
    else:
        cause = (
            f"No step is short enough to follow {culprit}: it blows up, or its rate is singular, as at a division "
            f"by zero. Check its equation, or try a t_end before that time or a larger atol.{fold}"
        )
    state = dict(zip(names, last.tolist(), strict=True))
    shown = {culprit: state[culprit]} | state if n > _MOST_SHOWN else state
    with_inputs = f" with the inputs {listed(inputs, 10)}" if inputs else ""
    message = f"the solver stopped at t = {time:.8g}{with_inputs}, where {listed(shown)}. {cause}"
    return SolverError(message, time, state, dict(inputs))


def rough_output(time: float) -> str:
    return (
        f"t = {time:.17g} is too close to a singular point (t = 0, an echo of it, or a switch) for the tolerance "
        "to hold there. Ask for a time further from it."
    )


def below_zero(names: Sequence[str], lowest: Array, when: str) -> list[str]:
    negative = {name: float(value) for name, value in zip(names, lowest, strict=False) if value < 0}
    if not negative:
        return []
    return [
        f"The model asks for non-negative states, but {' and '.join(list(negative)[:_MOST_SHOWN])} went negative "
        f"{when}, down to {listed(negative, 4)}. Nothing was clipped."
    ]
