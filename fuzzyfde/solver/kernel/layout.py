"""The kernel's data, for n states and d delays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any  # one element of a structured array

STAGES = 8
POINTS = STAGES + 1  # a step's polynomial passes through its left end and its stages
SPARE = STAGES  # the row of Work.x that holds a point which is no stage
EPSILON = float(np.finfo(float).eps)
SAME_TIME = 1e-13  # times this close, relatively, are one time

# How a run or a call ended.
DONE, PAUSED, FULL, STALLED, NOT_FINITE, NO_JUMP, CHATTER, TOO_MANY_STEPS = range(8)


def _record(integers: str, reals: str) -> np.dtype[Any]:
    return np.dtype([(x, np.int64) for x in integers.split()] + [(x, np.float64) for x in reals.split()])


# Time is origin + offset, where the origin is the last breakpoint, so tiny steps keep their digits.
STEP = _record("", "origin offset width error")

# A segment runs from one breakpoint to the next. Its generation counts the delays since the cause.
SEGMENT = _record("generation", "origin jump")

OUTCOME = _record("status culprit steps rejected detached rough", "time")

CLOCK = _record(
    # The run in progress, and its sizes so far.
    "run started attempts steps rejected segments modes "
    # Tries since the last accepted step.
    "setbacks "
    # Whether a segment is to be opened, its generation, and whether any state can jump.
    "at_breakpoint generation jumps "
    # The state that limits the step, and why the last try failed.
    "culprit trouble "
    # Whether a jump left its branch.
    "detached",
    "origin offset proposal last_width last_position last_error lowest_order smallest largest newton_width "
    # Times to land on: a breakpoint that spoiled a step, the next time switch, a state switch.
    "target switch event",
)


class Program(NamedTuple):
    """A model's machine code. Its argument x holds the states, the delayed states, then the signals."""

    rates: int
    jacobian: int
    rounding: int
    time_switches: int
    switch_doubt: int  # how many time switches may flip twice from t to Run.until, and how many by more than rounding
    state_switches: int
    kinks: int
    roughness: int  # for each rate, what samples between t and Run.until may miss
    is_rough: bool  # whether that is ever above zero
    under_root: Array  # the states that stand under a root or a fractional power
    lag_state: Array
    lag_delay: Array
    signal_state: Array
    jacobian_row: Array
    jacobian_slot: Array


class Settings(NamedTuple):
    horizon: float
    rtol: float
    atol: float  # negative: chosen for each state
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


class Run(NamedTuple):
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


class Work(NamedTuple):
    y: Array  # (n) at the start of the step
    f: Array  # (n) the rates there
    edge: Array  # (n) their right limits, which differ at a breakpoint
    peak: Array  # (n) the largest |y| so far
    lowest: Array  # (n) the least y so far
    highest: Array  # (n) and the greatest
    floor: Array  # (n) the absolute tolerance
    zero_floor: Array  # for each state under a root, the one that it has needed next to zero
    carried: Array  # (n) a bound on the error so far, kept where a model has roots
    noise: Array  # (n) the rounding error
    tolerance: Array  # (n) all that a state may err by in this step
    x: Array  # (9, slots) the model's argument at each stage
    fresh: Array  # (9, n) the model's rates there
    known: Array  # (n, 8) the part of each stage that the past fixes
    rates: Array  # (n, 8) the unknowns F
    last_rates: Array  # (n, 8) F of the last step
    change: Array  # (8n) a correction to F
    local: Array  # (n, 8, 8) I^γ of basis j at node i, as [j, i]
    gain: Array  # (n) b h^γ
    weights: Array  # (n, modes) ω
    weights_order: Array  # (n) the γ that `local` and `weights` are for
    modes: Array  # (n, modes) ω z
    rows: Array  # (modes × 16) the table for this step
    entries: Array  # the Jacobian's nonzero entries
    matrix: Array  # (8n × 8n)
    pivots: Array
    scratch: Array
    fault: Array  # t, x and p where a rate was last found not to be finite


class Lookups(NamedTuple):
    """Where each delay finds its values, and the switches' arguments."""

    anchor: Array  # (d) origin − τ
    cursor: Array  # (d) the step that holds t − τ
    parent: Array  # (d) the first segment whose echo origin + τ is still ahead
    step: Array  # (9, d) the step that each stage reads
    basis: Array  # (9, d, 9) and the weights of its points
    switch: Array
    slack: Array  # by state switch: where its argument counts as zero
    last_flip: Array  # when it flipped last
    quick_flips: Array  # and how near its quick flips have come to counting as endless
    kink_flags: Array


class Trace(NamedTuple):
    """The dense output."""

    steps: Array
    values: Array  # (steps, n, 9)
    segments: Array


class Batch(NamedTuple):
    rows: Array  # (runs, len(Run.row))
    times: Array
    watched: Array  # the states whose extremes are wanted
    values: Array  # (runs, times, n)
    extremes: Array  # (runs, watched, [max, min], [value, time])
    lowest: Array  # (runs, n) the least value if it is negative beyond the tolerance, else 0
    last: Array  # (runs, n) where each run ended
    faults: Array  # (runs, len(Work.fault))
    outcomes: Array
