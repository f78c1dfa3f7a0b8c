"""Chooses between plain iteration and Newton's method by what each costs, counted in vector instructions.

Plain iteration converges up to some length of step. Past it, a cheap Newton's method simply takes over. A dear
one must earn its place: steps are held at that length until they have cost a few of Newton's, which then
goes on for as long as its longer steps pay for it. Nothing here depends on a clock, so results never do.
"""

import math

from fuzzyfde.solver.kernel.layout import KernelProgram, Record, RunNumbers, Work
from fuzzyfde.solver.native.parts import compiled

_PRODUCT_COST = 100  # of two blocks
_INVERSE_COST = 400
_PLAIN_ITERATIONS = 25  # in a step of the greatest length
_PLAIN_LIMITS = (24, 60)
_NEWTON_ITERATIONS = 4
_DEAR = 2.0  # plain steps
_TRIAL = 3.0  # Newton's steps, which it takes to reach their length
_SAVED_SHARE = 0.5  # of a held step's cost
_HELD = 0.7  # of the length: a step this long was held back by it
_NEWTON_FROM = 0.7  # of a length at which plain iteration failed
_PLAIN_AGAIN = 1.1  # that limit grows so with each step, and plain iteration gets another try in time
_PLAIN_TRIES = 2  # in a row. Under ABC, it may fail at any length
_SEARCHING = 10.0  # plain steps that a try may cost, where it looks for switches or pulses
_WEAK = 0.1  # the most that a coupling may do to a state in one iteration, if Newton's matrix leaves it out
_WEAKER, _LESS_WEAK = 0.1, 1.3  # factors on that, after a failure and after a step


@compiled
def _plain_cost(program: KernelProgram) -> float:
    return _PLAIN_ITERATIONS * program.iteration_cost


@compiled
def _newton_cost(program: KernelProgram, work: Work, products: int) -> float:
    factoring = _INVERSE_COST * len(work.y) + _PRODUCT_COST * products
    return program.jacobian_cost + factoring + _NEWTON_ITERATIONS * program.iteration_cost


@compiled
def begin(program: KernelProgram, work: Work) -> None:
    effort = work.effort[0]
    effort.plain_width, effort.credit, effort.stake, effort.is_trusted = math.inf, 0.0, _TRIAL, 0
    effort.newton_cost = _newton_cost(program, work, len(work.y))
    is_dense = _PRODUCT_COST * program.products > _DEAR * (effort.newton_cost + _plain_cost(program))
    effort.weak = _WEAK if is_dense else 0.0


@compiled
def refill(work: Work, allowed: float) -> None:
    work.effort[0].until_pause = allowed


@compiled
def start_try(program: KernelProgram, run: RunNumbers, work: Work) -> bool:
    """Return False if it is time to pause."""
    effort = work.effort[0]
    was_left = effort.until_pause > 0
    may_search = program.is_rough or len(run.time_flags) + len(run.state_flags) + len(run.least) > 0
    effort.until_pause -= _plain_cost(program) * (_SEARCHING if may_search else 1.0)
    return was_left


@compiled
def _may_use_newton(program: KernelProgram, effort: Record) -> bool:
    return effort.is_trusted != 0 or effort.newton_cost <= _DEAR * _plain_cost(program)


@compiled
def longest_step(program: KernelProgram, work: Work) -> float:
    return math.inf if _may_use_newton(program, work.effort[0]) else work.effort[0].plain_width


@compiled
def starts_with_newton(program: KernelProgram, work: Work, h: float) -> bool:
    return h >= work.effort[0].plain_width and _may_use_newton(program, work.effort[0])


@compiled
def most_plain_iterations(program: KernelProgram, work: Work) -> int:
    """Past these, Newton's method is the cheaper way."""
    return int(min(max(work.effort[0].newton_cost / program.iteration_cost, _PLAIN_LIMITS[0]), _PLAIN_LIMITS[1]))


@compiled
def turns_to_newton(program: KernelProgram, work: Work, h: float, tries: int) -> bool:
    """After plain iteration has failed. If not, the step is to be shorter."""
    effort = work.effort[0]
    effort.plain_width = _NEWTON_FROM * h
    if tries > _PLAIN_TRIES and not _may_use_newton(program, effort):
        effort.stake *= 2
        effort.is_trusted, effort.credit = 1, effort.stake * effort.newton_cost
    return _may_use_newton(program, effort)


@compiled
def note_matrix(program: KernelProgram, work: Work, h: float, stiffness: float, products: int) -> None:
    """`stiffness` is about the factor by which plain iteration would diverge."""
    effort = work.effort[0]
    effort.newton_cost = _newton_cost(program, work, products)
    effort.until_pause -= effort.newton_cost
    if 1 < stiffness < math.inf:
        effort.plain_width = min(effort.plain_width, max(h / stiffness, _NEWTON_FROM * h / 100))


@compiled
def after_newton_failed(work: Work) -> None:
    work.effort[0].weak *= _WEAKER


@compiled
def after_acceptance(program: KernelProgram, work: Work, h: float) -> None:
    effort = work.effort[0]
    plain_steps, trial = h / effort.plain_width, _TRIAL * effort.newton_cost
    if effort.is_trusted and plain_steps >= 1:
        saved = plain_steps * _plain_cost(program) - effort.newton_cost
        effort.credit = max(min(effort.credit + saved, max(effort.credit, trial)), 0.0)
        effort.is_trusted = effort.credit > 0
    elif plain_steps > _HELD and not effort.is_trusted:
        effort.credit += _SAVED_SHARE * _plain_cost(program)
        effort.is_trusted = effort.credit >= trial
    effort.plain_width *= _PLAIN_AGAIN
    effort.weak = min(_LESS_WEAK * effort.weak, _WEAK)
