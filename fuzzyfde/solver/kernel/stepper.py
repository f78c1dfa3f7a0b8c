"""Takes each run of a batch from t = 0 to the horizon."""

import math

from fuzzyfde.solver.jit import Entry, compiled, merged
from fuzzyfde.solver.kernel import between, dense, jump, leeway, memory, mesh, switches
from fuzzyfde.solver.kernel.collocation import fill_local_weights
from fuzzyfde.solver.kernel.lattice import DEPTH
from fuzzyfde.solver.kernel.layout import (
    CHATTER,
    DONE,
    EPSILON,
    FULL,
    PAUSED,
    POINTS,
    SAME_TIME,
    STAGES,
    STALLED,
    TOO_MANY_STEPS,
    Array,
    Batch,
    Lattice,
    Lookups,
    Program,
    Record,
    Run,
    Settings,
    Trace,
    Work,
)
from fuzzyfde.solver.kernel.stages import solve_step
from fuzzyfde.solver.kernel.tolerances import set_floors

_SHORTEST_SHARE = math.exp(1 - DEPTH)
_MOST_SETBACKS = 2000  # tries in a row with no step accepted; shrinking to the shortest step takes under half
_SETBACKS_A_SWITCH = 200  # more than it takes to see that a switch flips without end


@compiled
def _begin_run(settings: Settings, lattice: Lattice, run: Run, work: Work, lookups: Lookups, clock: Record) -> None:
    clock.started, clock.at_breakpoint, clock.generation = 1, 1, 0
    clock.steps = clock.rejected = clock.segments = clock.modes = clock.culprit = clock.setbacks = clock.detached = 0
    clock.origin = clock.offset = clock.last_width = clock.last_position = clock.largest = 0.0
    clock.target = clock.event = clock.newton_width = math.inf
    clock.switch = 0.0 if len(run.time_flags) else math.inf
    clock.proposal, clock.last_error, clock.lowest_order, clock.smallest = (settings.horizon / 64, 1.0, 1.0, 1.0)
    clock.trouble, clock.jumps = STALLED, 0
    for state in range(len(work.y)):
        gamma, size = run.gamma[state], abs(run.initial[state])
        work.y[state], work.f[state], work.peak[state], work.noise[state] = run.initial[state], 0.0, size, 0.0
        work.lowest[state] = work.highest[state] = run.initial[state]
        work.carried[state] = 0.0
        clock.lowest_order, clock.largest = min(clock.lowest_order, gamma), max(clock.largest, size)
        clock.smallest = min(clock.smallest, size) if size > 0 else clock.smallest
        clock.jumps |= run.a[state] != 0
        for i in range(STAGES):
            work.last_rates[state, i] = 0.0
        if gamma != work.weights_order[state]:
            work.weights_order[state] = gamma
            fill_local_weights(gamma, work.local[state])
            if gamma < 1:
                memory.fill_weights(gamma, settings.horizon, lattice, work.weights[state])
    for k in range(len(run.delay)):
        lookups.cursor[k] = lookups.parent[k] = 0
        for row in range(POINTS):
            lookups.step[row, k] = -1
        if run.delay[k] < 1e-3 * settings.resolution * settings.rtol:
            run.delay[k] = 0.0


@compiled
def _open_step(work: Work, trace: Trace, clock: Record, h: float) -> None:
    step = trace.steps[clock.steps]
    step.origin, step.offset, step.width = clock.origin, clock.offset, h
    for state in range(len(work.y)):
        for j in range(POINTS):
            trace.values[clock.steps, state, j] = work.y[state]


@merged
def _open_segment(
    program: Program,
    settings: Settings,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    clock: Record,
) -> int:
    """Start afresh at a breakpoint: pass its switches, and cross its jump."""
    now = clock.origin
    if clock.switch <= now * (1 + SAME_TIME):
        clock.switch = switches.pass_time_switch(program, settings, run, lookups.switch, now)
        clock.generation = 0
    if clock.target <= now * (1 + SAME_TIME):
        clock.target = math.inf
    # A state switch can flip at a breakpoint that is already open.
    if clock.segments == 0 or trace.segments[clock.segments - 1].origin < now:
        trace.segments[clock.segments].jump = 0.0
        clock.segments += 1
    segment = trace.segments[clock.segments - 1]
    segment.origin, segment.generation = now, clock.generation
    mesh.pass_echoes(run, lookups, trace.segments, clock)
    mesh.anchor_delays(run, lookups, trace.segments, now)
    _open_step(work, trace, clock, 1.0)
    if len(run.state_flags):
        chatters = switches.pass_state_switch(program, settings, run, work, lookups, trace, signals, clock)
        if chatters:
            return CHATTER
    clock.at_breakpoint = 0
    status = jump.take_right_limits(program, run, work, lookups, trace, signals, clock)
    for state in range(len(work.y)):
        before = trace.values[clock.steps - 1, state, STAGES] if clock.steps else run.initial[state]
        tolerance = work.floor[state] + settings.rtol * abs(work.y[state]) + work.noise[state]
        segment.jump = max(segment.jump, abs(work.y[state] - before) / tolerance)
    return status


@compiled
def _accept(run: Run, work: Work, lookups: Lookups, trace: Trace, clock: Record, h: float) -> None:
    values = trace.values[clock.steps]
    for state in range(len(work.y)):
        work.y[state], work.f[state] = values[state, STAGES], work.rates[state, STAGES - 1]
        work.edge[state] = work.f[state]
        for i in range(STAGES):
            work.last_rates[state, i] = work.rates[state, i]
        for j in range(POINTS):
            work.lowest[state] = min(work.lowest[state], values[state, j])
            work.highest[state] = max(work.highest[state], values[state, j])
        work.peak[state] = max(-work.lowest[state], work.highest[state])
        clock.largest = max(clock.largest, work.peak[state])
    for k in range(len(run.delay)):
        lookups.cursor[k] = max(lookups.step[STAGES - 1, k], 0)
    clock.steps += 1
    clock.setbacks = 0
    clock.offset += h
    clock.last_width = h
    clock.newton_width *= 1.1  # so that plain iteration gets another try in time


@merged
def _try_step(
    program: Program,
    settings: Settings,
    lattice: Lattice,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    clock: Record,
) -> None:
    """Accept one step, or learn from its failure."""
    now = clock.origin + clock.offset
    h, position, stop, crossed = mesh.choose_step(settings, lattice.spacing, run, lookups, trace.segments, clock)
    _open_step(work, trace, clock, h)
    modes = memory.recall(lattice, run, work, clock, position, settings.horizon)
    error = solve_step(program, settings, run, work, lookups, trace, signals, clock, h)
    if len(lookups.kink_flags) and error <= 1:
        error = max(error, between.kink_error(program, run, work, lookups, trace, signals, clock))
    # No step resolves a singular point itself. Next to one, only the integral of the error matters later.
    weight = min(1.0, h / max(settings.resolution, SAME_TIME * now))
    unseen, found_at = 0.0, math.inf
    if error * weight <= 1:
        unseen, found_at = between.unseen_error(
            program, settings, run, work, lookups, trace, signals, clock, 1 / weight
        )
        error = max(error, unseen)
    trace.steps[clock.steps].error = error
    error = max(error * weight * (mesh.CROSSING_PENALTY if crossed < math.inf else 1.0), 1e-8)
    if error > 1:
        clock.rejected += 1
        clock.target = min(clock.target, crossed)
        if unseen * weight > 1:
            clock.proposal = mesh.before_feature(h, found_at)
        else:
            clock.proposal = mesh.after_rejection(clock, h, error, crossed < math.inf)
        return
    if len(run.state_flags):
        theta = switches.find_state_switch(program, run, work, lookups, trace, signals, clock, found_at)
        if theta <= 1 and not switches.place_event(program, settings, run, work, lookups, trace, signals, clock, theta):
            if theta * h <= max(SAME_TIME * now, 1e-12 * h):
                clock.origin, clock.offset, clock.event, clock.at_breakpoint = now, 0.0, now, 1
            return
    proposal = mesh.after_acceptance(clock, h, error)
    clock.proposal = proposal if stop == math.inf else max(proposal, clock.proposal)
    clock.last_error, clock.last_position = error, position
    _accept(run, work, lookups, trace, clock, h)
    if len(program.under_root):
        leeway.carry_errors(program, settings, run, work, clock)
    memory.remember(run, work, clock, modes, settings.horizon)
    if stop < math.inf:
        clock.origin, clock.offset, clock.at_breakpoint = stop, 0.0, 1
    generation = mesh.pass_echoes(run, lookups, trace.segments, clock)
    if stop < math.inf:
        clock.generation = generation


@merged
def _advance(
    program: Program,
    settings: Settings,
    lattice: Lattice,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    clock: Record,
) -> int:
    while clock.origin < settings.horizon:
        if clock.steps >= settings.most_steps:
            return TOO_MANY_STEPS
        if clock.largest > settings.ceiling:
            return STALLED
        if clock.steps + 1 >= len(trace.steps):
            return FULL
        if clock.attempts <= 0:
            return PAUSED
        if not clock.proposal >= max(16 * EPSILON * clock.offset, _SHORTEST_SHARE * settings.horizon):
            return clock.trouble
        if clock.setbacks > _MOST_SETBACKS + _SETBACKS_A_SWITCH * len(run.state_flags):
            return clock.trouble
        clock.attempts -= 1
        clock.setbacks += 1
        set_floors(program, settings, run, work, clock)
        leeway.set_leeway(program, settings, run, work)
        if clock.at_breakpoint:
            status = _open_segment(program, settings, run, work, lookups, trace, signals, clock)
            if status != DONE:
                return status
        _try_step(program, settings, lattice, run, work, lookups, trace, signals, clock)
    return DONE


@compiled
def _record_run(
    settings: Settings, run: Run, work: Work, trace: Trace, clock: Record, batch: Batch, status: int
) -> None:
    index, outcome = clock.run, batch.outcomes[clock.run]
    outcome.status, outcome.culprit, outcome.detached = status, clock.culprit, clock.detached
    outcome.steps, outcome.rejected, outcome.time = clock.steps, clock.rejected, clock.origin + clock.offset
    outcome.rough = dense.sample(trace, clock.steps, run.initial, batch.times, work.scratch, batch.values[index])
    for state in range(len(work.y)):
        lowest = work.lowest[state]
        beyond_error = lowest < -(work.floor[state] + settings.rtol * work.peak[state])
        batch.lowest[index, state], batch.last[index, state] = lowest if beyond_error else 0.0, work.y[state]
    for m in range(len(work.fault)):
        batch.faults[index, m] = work.fault[m]
    for m in range(2 * len(batch.watched)):
        state, sign = batch.watched[m // 2], 1.0 - 2 * (m % 2)
        found = dense.extreme(trace, clock.steps, state, sign, settings.rtol, work.floor[state], work.scratch)
        batch.extremes[index, m // 2, m % 2, 0], batch.extremes[index, m // 2, m % 2, 1] = found


@Entry
def solver(
    program: Program,
    settings: Settings,
    lattice: Lattice,
    run: Run,
    work: Work,
    lookups: Lookups,
    trace: Trace,
    signals: Trace,
    clocks: Array,
    batch: Batch,
) -> int:
    """Return DONE when every run has an outcome. After PAUSED or FULL, call again."""
    clock = clocks[0]
    clock.attempts = settings.attempts
    while clock.run < len(batch.rows):
        if not clock.started:
            for m in range(len(run.row)):
                run.row[m] = batch.rows[clock.run, m]
            _begin_run(settings, lattice, run, work, lookups, clock)
        status = _advance(program, settings, lattice, run, work, lookups, trace, signals, clock)
        if status == PAUSED or status == FULL:  # noqa: SIM109
            return status
        _record_run(settings, run, work, trace, clock, batch, status)
        clock.run, clock.started = clock.run + 1, 0
    return DONE
