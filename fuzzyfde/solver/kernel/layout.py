"""The kernel's data, for n states and d delays."""

from typing import Any, NamedTuple

import numpy as np

from uq.arrays import Array

Record = Any  # one element of a structured array

STAGES = 8
POINTS = STAGES + 1  # a step's polynomial passes through its left end and its stages
SPARE = STAGES  # the row of Work.x that holds a point which is no stage
EPSILON = float(np.finfo(float).eps)
SAME_TIME = 1e-13  # times this close, relatively, are one time

# How a run or a call ended. The docstring of `stepper` describes each.
DONE, PAUSED, FULL, STALLED, NOT_FINITE, NO_JUMP, SLIDING, TOO_MANY_STEPS, ENDLESS, BAD_EVENT = range(10)

_WHOLE, _REAL = np.int64, np.float64

# Time is origin + offset, where the origin is the last breakpoint, so tiny steps keep their digits.
STEP = np.dtype([("origin", _REAL), ("offset", _REAL), ("width", _REAL), ("error", _REAL)])

# A segment runs from one breakpoint to the next.
SEGMENT = np.dtype(
    [
        ("generation", _WHOLE),  # the delays since the breakpoint's cause
        ("fired", _WHOLE),  # a bit for each event that fired at the origin
        ("origin", _REAL),
        ("jump", _REAL),  # in tolerances
    ]
)

OUTCOME = np.dtype(
    [
        ("status", _WHOLE),
        ("culprit", _WHOLE),  # the state or the event that failed, or the switch that slides
        ("steps", _WHOLE),
        ("rejected", _WHOLE),
        ("detached", _WHOLE),
        ("rough", _WHOLE),  # the index of an output time that misses the tolerance, or −1
        ("time", _REAL),
    ]
)

# How far the run has come. `stepper` alone writes it.
PROGRESS = np.dtype(
    [
        ("run", _WHOLE),
        ("has_begun", _WHOLE),
        ("attempts", _WHOLE),  # left before the next pause
        ("steps", _WHOLE),
        ("segments", _WHOLE),
        ("at_breakpoint", _WHOLE),  # whether a segment is to be opened
        ("generation", _WHOLE),  # of that segment
        ("jumps", _WHOLE),  # whether any state can jump
        ("detached", _WHOLE),  # whether a jump has left its branch
        ("origin", _REAL),
        ("offset", _REAL),
        ("lowest_order", _REAL),
        ("smallest", _REAL),  # of the initial values that are not 0, and at most 1
        ("largest", _REAL),  # of all values so far
    ]
)

# The step controller's. `controller` alone writes it.
CONTROL = np.dtype(
    [
        ("rejected", _WHOLE),
        ("tries", _WHOLE),  # since the last accepted step, the one in progress included
        ("proposal", _REAL),  # the next length to try
        ("target", _REAL),  # an echo that spoiled a step, and is now landed on
        ("last_width", _REAL),
        ("last_position", _REAL),  # on the lattice
        ("last_error", _REAL),
    ]
)

# The switches that lie ahead. `switches` alone writes it.
EVENTS = np.dtype(
    [
        ("sliding", _WHOLE),  # the state switch that flips without end
        ("time_switch", _REAL),
        ("state_switch", _REAL),
    ]
)

# The past of one of the model's events. `impulses` alone writes it.
FIRING = np.dtype(
    [
        ("shrinks", _WHOLE),  # pauses in a row that were each shorter than the one before
        ("count", _REAL),
        ("last_time", _REAL),
        ("pause", _REAL),  # before that time
        ("longest", _REAL),  # the pause that those shrinks began from
    ]
)

# What held up the last try. `trouble` alone writes it.
TROUBLE = np.dtype([("cause", _WHOLE), ("culprit", _WHOLE)])


class KernelProgram(NamedTuple):
    """A model's machine code. Its argument x holds the states, the delayed states, then the signals."""

    rates: int
    jacobian: int
    rounding: int
    time_switches: int
    switch_doubt: int  # how many time switches may flip twice from t to run.until, and how many by more than rounding
    state_switches: int
    switch_scales: int  # for a state switch that fires an event, the size of its argument's terms; else 0
    kinks: int
    roughness: int  # for each rate, what samples between t and run.until may miss
    event_counts: int  # each event's count, and then each one's count before the start
    event_values: int  # what all the events assign
    is_rough: bool  # whether the roughness is ever above zero
    time_stairs: int  # how many of the first time switches are stairs, whose flag is any whole number
    state_stairs: int
    is_conditional: Array  # by event
    first_assigned: Array  # by event, and one more: where its values start among all
    assigned_state: Array
    under_root: Array  # the states that stand under a root or a fractional power
    lag_state: Array
    lag_delay: Array
    signal_state: Array
    jacobian_row: Array
    jacobian_slot: Array


class Settings(NamedTuple):
    horizon: float
    rtol: float
    atol: float
    is_atol_automatic: bool  # chosen for each state; `atol` is then 0
    negligible: float  # of its peak: down to this, a state keeps its relative accuracy by default
    resolution: float  # in steps shorter than this, only the integral of the error counts
    ceiling: float  # a run ends when a state grows past this
    most_steps: int
    attempts: int  # steps to try before pausing


class Lattice(NamedTuple):
    """The rates λ_k = slowest e^(k spacing) / horizon, and their table for steps of any length."""

    spacing: float
    slowest: float
    stride: int  # slower rates are folded onto every stride-th mode
    first_modes: float  # the modes that a step of the whole horizon needs
    folding: Array  # the Lagrange basis of those modes, as powers of λ / slowest
    table: Array  # (phase, index × [8 decays, 8 gains])


class RunNumbers(NamedTuple):
    """The numbers of one run, as views of `row`."""

    row: Array
    initial: Array
    a: Array
    b: Array
    gamma: Array
    delay: Array
    signal_shift: Array
    p: Array  # the arrays below, which the kernel sets, then the constants
    in_history: Array  # 0 while t − τ < 0, else −1
    time_flags: Array
    state_flags: Array
    next_flags: Array  # the state flags after the event ahead
    until: Array  # (1) the end of a span of time to be bounded
    leeway: Array  # for each state under a root, how far the solver's error may have moved it
    grain: Array  # and how small a change of it the iteration ignores


class Newton(NamedTuple):
    """The linear algebra, which `newton` alone handles."""

    entries: Array  # the Jacobian's nonzero entries
    matrix: Array  # (8n × 8n)
    pivots: Array  # (8n)
    correction: Array  # (8n) the residual, which `solve` turns into the correction


class Memory(NamedTuple):
    """The sum of exponentials, which `memory` alone handles."""

    weights: Array  # (n, modes) ω
    modes: Array  # (n, modes) ω z
    rows: Array  # (modes × 16) the table for this step
    in_use: Array  # (1) how many modes the last step carried


class Work(NamedTuple):
    y: Array  # (n) at the start of the step
    f: Array  # (n) the rates there
    edge: Array  # (n) their right limits, which differ at a breakpoint
    shift: Array  # (n) what events have added to the y(0) term
    peak: Array  # (n) the largest |y| so far
    lowest: Array  # (n) the least y so far
    highest: Array  # (n) and the greatest
    floor: Array  # (n) the absolute tolerance
    noise: Array  # (n) the rounding error
    tolerance: Array  # (n) all that a state may err by in this step
    gain: Array  # (n) b h^γ
    weights_order: Array  # (n) the γ that `local` and the memory's weights are for
    rounding: Array  # (n) the rounding error of each rate, in units of epsilon
    roughness: Array  # (n) what each rate may hide in a span
    reached: Array  # (n) the root as far as a jump has been followed
    carried: Array  # (n) a bound on the error so far, kept where a model has roots
    damping: Array  # (n) the rate at which a state forgets that error
    inflow: Array  # (n) and that at which it takes up the others'
    zero_floor: Array  # for each state under a root, the absolute tolerance that it has needed at zero
    x: Array  # (9, slots) the model's argument at each stage
    fresh: Array  # (9, n) the model's rates there
    known: Array  # (n, 8) the part of each stage that the past fixes
    rates: Array  # (n, 8) the unknowns F
    last_rates: Array  # (n, 8) F of the last step
    local: Array  # (n, 8, 8) I^γ of basis j at node i, as [j, i]
    integral: Array  # (8) I^γ F of one state at the nodes, over h^γ
    basis: Array  # (9) the Lagrange basis at one θ
    newton_width: Array  # (1) from this length on, a step starts with Newton's method
    trouble: Array  # (1) of TROUBLE
    fault: Array  # t, x and p where a rate was last found not to be finite
    firings: Array  # (events) of FIRING
    counts: Array  # (2 × events) of `event_counts`
    assigned: Array  # of `event_values`
    newton: Newton
    memory: Memory


class Lookups(NamedTuple):
    """Where each delay finds its values, and what the switches and kinks read."""

    anchor: Array  # (d) origin − τ
    cursor: Array  # (d) the step that holds t − τ
    parent: Array  # (d) the first segment whose echo origin + τ is still ahead
    step: Array  # (9, d) the step that each stage reads
    basis: Array  # (9, d, 9) and the weights of its points
    time_arguments: Array
    doubts: Array  # (2) of `switch_doubt`
    state_arguments: Array
    scales: Array  # of `switch_scales`
    slack: Array  # by state switch: where its argument counts as zero
    last_flip: Array  # when it flipped last
    quick_flips: Array  # and how near its quick flips have come to counting as endless
    kink_arguments: Array
    kink_flags: Array


class Trace(NamedTuple):
    """The dense output."""

    steps: Array
    values: Array  # (steps, n, 9)
    segments: Array


class Batch(NamedTuple):
    rows: Array  # (runs, len(run.row))
    times: Array
    watched: Array  # the states whose extremes are wanted
    values: Array  # (runs, times, n)
    extremes: Array  # (runs, watched, [max, min], [value, time])
    lowest: Array  # (runs, n) the least value if it is negative beyond the tolerance, else 0
    last: Array  # (runs, n) where each run ended
    faults: Array  # (runs, len(Work.fault))
    outcomes: Array
