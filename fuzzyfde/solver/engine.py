"""Runs the kernel on rows of numbers: gives it its arrays, and resumes it until it is done."""

import math
import threading

import numpy as np

from fuzzyfde import limits
from fuzzyfde.solver.kernel import layout
from fuzzyfde.solver.kernel.lattice import ROW, lattice, most_modes
from fuzzyfde.solver.kernel.layout import POINTS, STAGES, Batch, Lookups, Memory, Newton, Settings, Trace, Work
from fuzzyfde.solver.kernel.stepper import solver
from fuzzyfde.solver.program import CompiledSystem
from fuzzyfde.solver.settings import SolveSettings
from uq.arrays import Array

_FIRST_CAPACITY = 256  # steps
_MOST_STORED_VALUES = 200_000_000
_RESOLUTION = 1e-15  # of the horizon, or of 1 if that is less
_WORK_BETWEEN_PAUSES = 100_000  # tries × states²: the kernel cannot be interrupted, and this is about 0.1 s
_MEMORY_DIGITS = (6, 14)  # two more than rtol has, within these
_DOUBTS = 2  # the outputs of the machine code's `switch_doubt`

NO_TIMES = np.empty(0)
_NO_STATES = np.empty(0, dtype=np.int64)


def _empty_trace(capacity: int, states: int) -> Trace:
    values = np.empty((capacity, states, POINTS))
    return Trace(np.empty(capacity, layout.STEP), values, np.empty(capacity, layout.SEGMENT))


NO_SIGNALS = _empty_trace(0, 0)


def run_rows(
    compiled: CompiledSystem,
    settings: SolveSettings,
    rows: Array,
    times: Array = NO_TIMES,
    watched: Array = _NO_STATES,
    signals: Trace = NO_SIGNALS,
    stop: threading.Event | None = None,
    persist: bool = False,
) -> tuple[Batch, Trace]:
    """The runs, and the trace of the last. Unless told to `persist`, runs after a failed one may be left unsolved."""
    runs, n = len(rows), compiled.states
    digits = math.ceil(2 - math.log10(settings.tolerances.rtol) - 1e-9)
    rates = lattice(min(max(digits, _MEMORY_DIGITS[0]), _MEMORY_DIGITS[1]))
    work, trace = _work(compiled, most_modes(rates)), _empty_trace(_FIRST_CAPACITY, n)
    records = np.zeros(1, layout.PROGRESS), np.zeros(1, layout.CONTROL), np.zeros(1, layout.EVENTS)
    batch = Batch(
        rows=rows,
        times=times,
        watched=watched,
        values=np.empty((runs, len(times), n)),
        extremes=np.empty((runs, len(watched), 2, 2)),
        lowest=np.empty((runs, n)),
        last=np.empty((runs, n)),
        faults=np.empty((runs, len(work.fault))),
        outcomes=np.zeros(runs, layout.OUTCOME),
    )
    run = compiled.layout.views(np.empty(rows.shape[1]))
    arguments = (compiled.program, _kernel_settings(settings, n), rates, run, work, _lookups(compiled))
    while status := solver(*arguments, trace, signals, records, batch):
        if stop is not None and stop.is_set():
            raise KeyboardInterrupt
        if not persist and batch.outcomes["status"].any():
            break
        if status == layout.FULL:
            _enlarge(trace)
    steps, segments = records[0]["steps"][0], records[0]["segments"][0]
    return batch, Trace(trace.steps[:steps], trace.values[:steps], trace.segments[:segments])


def _enlarge(trace: Trace) -> None:
    """In place and by an eighth, so that memory follows the number of steps closely."""
    for part in trace:
        capacity = len(part) + max(len(part) // 8, _FIRST_CAPACITY)
        part.resize((capacity, *part.shape[1:]), refcheck=False)


def _kernel_settings(settings: SolveSettings, states: int) -> Settings:
    horizon, tolerances = float(settings.horizon), settings.tolerances
    most_steps = min(limits.ADAPTIVE_STEPS, _MOST_STORED_VALUES // (POINTS * states))
    return Settings(
        horizon=horizon,
        rtol=float(tolerances.rtol),
        atol=float(tolerances.atol or 0.0),
        is_atol_automatic=tolerances.atol is None,
        negligible=settings.negligible,
        resolution=settings.resolution or _RESOLUTION * min(horizon, 1.0),
        ceiling=float(settings.ceiling),
        most_steps=min(settings.most_steps or most_steps, most_steps),
        attempts=max(1, _WORK_BETWEEN_PAUSES // states**2),
    )


def _work(compiled: CompiledSystem, modes: int) -> Work:
    n, program = compiled.states, compiled.program
    unknowns = n * STAGES
    return Work(
        y=np.zeros(n),
        f=np.zeros(n),
        edge=np.zeros(n),
        peak=np.zeros(n),
        lowest=np.zeros(n),
        highest=np.zeros(n),
        floor=np.zeros(n),
        noise=np.zeros(n),
        tolerance=np.zeros(n),
        gain=np.zeros(n),
        weights_order=np.zeros(n),
        rounding=np.empty(n),
        roughness=np.empty(n),
        reached=np.empty(n),
        carried=np.empty(n),
        damping=np.empty(n),
        inflow=np.empty(n),
        zero_floor=np.empty(len(program.under_root)),
        x=np.zeros((POINTS, compiled.slots)),
        fresh=np.zeros((POINTS, n)),
        known=np.empty((n, STAGES)),
        rates=np.empty((n, STAGES)),
        last_rates=np.empty((n, STAGES)),
        local=np.empty((n, STAGES, STAGES)),
        integral=np.empty(STAGES),
        basis=np.empty(POINTS),
        newton_width=np.empty(1),
        trouble=np.empty(1, layout.TROUBLE),
        fault=np.empty(1 + compiled.slots + compiled.layout.reserved),
        newton=Newton(
            entries=np.empty(len(program.jacobian_row)),
            matrix=np.empty(unknowns**2),
            pivots=np.empty(unknowns, dtype=np.int64),
            correction=np.empty(unknowns),
        ),
        memory=Memory(
            weights=np.zeros((n, modes)),
            modes=np.empty((n, modes)),
            rows=np.empty(modes * ROW),
            in_use=np.empty(1, dtype=np.int64),
        ),
    )


def _lookups(compiled: CompiledSystem) -> Lookups:
    delays, state_switches = len(compiled.delays), len(compiled.state_switches)
    return Lookups(
        anchor=np.empty(delays),
        cursor=np.empty(delays, dtype=np.int64),
        parent=np.empty(delays, dtype=np.int64),
        step=np.empty((POINTS, delays), dtype=np.int64),
        basis=np.empty((POINTS, delays, POINTS)),
        time_arguments=np.empty(len(compiled.time_switches)),
        doubts=np.empty(_DOUBTS),
        state_arguments=np.empty(state_switches),
        slack=np.empty(state_switches),
        last_flip=np.empty(state_switches),
        quick_flips=np.empty(state_switches),
        kink_arguments=np.empty(len(compiled.kinks)),
        kink_flags=np.empty(len(compiled.kinks)),
    )
