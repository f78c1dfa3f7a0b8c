"""Follows an event's condition while its formula lies at zero, where "rises through zero" is a fine distinction.

An event may turn its formula back, as a bounce does. The dip below zero can then be too small for any sample to see,
so the condition is armed at once. Where the formula is only left at zero and rises from there, no event fires; that
is kept as a doubt, and so is a firing that a closed gate has caused.
"""

import math

from fuzzyfde.solver.kernel.arguments import gather_at
from fuzzyfde.solver.kernel.layout import (
    GATE_FIRED,
    GATE_OPENED,
    NO_DOUBT,
    ROSE_AFTER_EVENT,
    ROSE_FROM_START,
    KernelProgram,
    Lookups,
    Record,
    RunNumbers,
    Settings,
    Trace,
    Work,
)
from fuzzyfde.solver.kernel.tolerances import largest
from fuzzyfde.solver.native.parts import apart, compiled, evaluate
from uq.arrays import Array

# The outputs of `condition_terms` for each event. The derivatives by the states follow those of all events.
_FORMULA, _TERMS, _BY_TIME, _OUTPUTS = range(4)
_ROUNDING = 1e-14  # of the formula's terms
_LANDING = 1e-10  # of a state's peak: the rounding of the long step in which a crossing was found
_SHALLOW = 16.0  # times the level of zero: pause × slope, which is four times the depth of a parabola's dip
_HALTED = 1e-9  # of the slope before the event
_JUST_AFTER = 1e-9  # of the horizon: by then a gate that closes gradually is exactly zero


@compiled
def begin(work: Work) -> None:
    for event in range(len(work.conditions)):
        record = work.conditions[event]
        record.doubt = record.watch = NO_DOUBT
        record.fired_at, record.turned, record.unseen_dips = math.nan, math.nan, 0


@compiled
def _slope(program: KernelProgram, run: RunNumbers, work: Work, event: int, rates: Array) -> float:
    """∂g/∂t + Σ ∂g/∂y f. It is NaN unless f is the slope of each of these states, as at order 1."""
    terms, first = work.condition_terms, _OUTPUTS * len(work.conditions)
    slope = terms[_OUTPUTS * event + _BY_TIME]
    for m in range(program.first_read[event], program.first_read[event + 1]):
        state = program.read_state[m]
        slope += terms[first + m] * rates[state] if run.gamma[state] == 1 and run.a[state] == 0 else math.nan
    return slope


@compiled
def _errors(
    program: KernelProgram, settings: Settings, work: Work, trace: Trace, progress: Record, event: int
) -> tuple[float, float]:
    """How far the solver's error may move the formula: in the last step, and over the whole run."""
    terms, first = work.condition_terms, _OUTPUTS * len(work.conditions)
    local = overall = _ROUNDING * terms[_OUTPUTS * event + _TERMS]
    for m in range(program.first_read[event], program.first_read[event + 1]):
        state, weight = program.read_state[m], abs(terms[first + m])
        local += weight * _LANDING * work.peak[state]
        if progress.steps:
            local += weight * settings.rtol * largest(trace.values[progress.steps - 1, state])
        overall += weight * (settings.rtol * work.peak[state] + settings.atol)
    return local, overall


@compiled
def _is_clamp(program: KernelProgram, work: Work, event: int, error: float) -> bool:
    """Whether the event sets just one of the states that move its formula here."""
    first, count = _OUTPUTS * len(work.conditions), 0
    for m in range(program.first_read[event], program.first_read[event + 1]):
        effect = abs(work.condition_terms[first + m]) * work.peak[program.read_state[m]]
        count += program.is_read_and_set[m] != 0 and effect > error
    return count == 1


@apart
def before_firing(program: KernelProgram, run: RunNumbers, work: Work, progress: Record) -> int:
    """Note how the conditions stand at `work.point` that are about to fire.

    Return one that fires without end, since its dips have sunk into rounding; or −1.
    """
    now, endless, brief = progress.origin, -1, _JUST_AFTER * progress.horizon
    evaluate(program.closed_gates, now + _JUST_AFTER * progress.horizon, work.point, run.p, work.gates)
    evaluate(program.condition_terms, now, work.point, run.p, work.condition_terms)
    evaluate(program.rates, now, work.point, run.p, work.point_rates)
    for event in range(len(work.conditions)):
        record = work.conditions[event]
        if work.firings[event].rises > 0 and program.is_conditional[event]:
            record.formula = work.condition_terms[_OUTPUTS * event + _FORMULA]
            record.slope = _slope(program, run, work, event, work.point_rates)
            is_unseen = (now - record.fired_at) * record.turned < _SHALLOW * record.armed_at
            record.unseen_dips = record.unseen_dips + 1 if is_unseen else 0
            if record.unseen_dips > 1 or (record.turned > 0 and record.slope <= 0 and now < record.fired_at + brief):
                endless = event
            record.fired_at, record.turned = now, math.nan
            if work.gates[event] < 0 and record.doubt == NO_DOUBT:
                record.doubt, record.doubt_at = GATE_FIRED, now
    return endless


@apart
def after_firing(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> bool:
    """Arm the conditions that have just been turned back, and watch those left at zero. Return whether any is armed."""
    now, has_armed = gather_at(program, run, work, lookups, trace, signals, progress, 0.0), False
    evaluate(program.condition_terms, now, work.point, run.p, work.condition_terms)
    for event in range(len(work.conditions)):
        record, m = work.conditions[event], program.condition_switch[event]
        if record.fired_at != now or m < 0 or run.state_flags[m] != 0:
            continue
        formula = work.condition_terms[_OUTPUTS * event + _FORMULA]
        local, overall = _errors(program, settings, work, trace, progress, event)
        # A formula that the event has not moved is at zero, however roughly the solver has landed there.
        if not abs(formula) <= (max(local, overall) if abs(formula - record.formula) <= local else local):
            continue
        slope = _slope(program, run, work, event, work.edge)
        if slope < 0 < record.slope:
            record.armed_at = max(formula, 0.0) + _ROUNDING * work.condition_terms[_OUTPUTS * event + _TERMS] + 1e-300
            run.state_flags[m] = run.next_flags[m] = -1.0
            lookups.slack[m], record.turned, has_armed = record.armed_at, -slope, True
        elif _is_clamp(program, work, event, overall) or (record.slope > 0 and slope <= _HALTED * record.slope):
            record.watch, record.limit, record.watched_from = ROSE_AFTER_EVENT, max(formula, 0.0) + overall, now
    return has_armed


@apart
def watch_from_start(
    program: KernelProgram,
    settings: Settings,
    run: RunNumbers,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    progress: Record,
) -> None:
    """Watch the formulas that start at exactly zero."""
    gather_at(program, run, work, lookups, trace, signals, progress, 0.0)
    evaluate(program.closed_gates, 0.0, work.point, run.p, work.gates)
    evaluate(program.condition_terms, 0.0, work.point, run.p, work.condition_terms)
    for event in range(len(work.conditions)):
        record = work.conditions[event]
        if program.condition_switch[event] >= 0 and work.condition_terms[_OUTPUTS * event + _FORMULA] == 0:
            record.watch = GATE_OPENED if work.gates[event] != 0 else ROSE_FROM_START
            record.limit, record.watched_from = _errors(program, settings, work, trace, progress, event)[1], 0.0


@compiled
def after_step(program: KernelProgram, run: RunNumbers, work: Work, lookups: Lookups) -> None:
    """With the switches' arguments at the end of an accepted step."""
    for event in range(len(work.conditions)):
        record, m = work.conditions[event], program.condition_switch[event]
        if record.watch == NO_DOUBT:
            continue
        if run.state_flags[m] != 0:
            # A formula that starts at zero and swings, like sin(t), fires in its later rounds.
            record.doubt = NO_DOUBT if record.doubt == ROSE_FROM_START else record.doubt
            record.watch = NO_DOUBT
        elif lookups.state_arguments[m] > record.limit and record.doubt == NO_DOUBT:
            record.doubt, record.doubt_at = record.watch, record.watched_from
