"""Runs the kernel on rows of numbers: gives it its arrays, and resumes it until it is done."""

import math
import threading
from numbers import Real
from typing import NamedTuple

import numpy as np

from fuzzyfde import limits
from fuzzyfde.errors import ModelError
from fuzzyfde.solver.kernel import layout
from fuzzyfde.solver.kernel.lattice import ROW, lattice, most_modes
from fuzzyfde.solver.kernel.layout import POINTS, STAGES, Array, Batch, Lookups, Settings, Trace, Work
from fuzzyfde.solver.kernel.stepper import solver
from fuzzyfde.solver.program import Compiled

LEAST_RTOL = 1e-13
_NEGLIGIBLE = 1e-30
_DOUBTS = 2  # the outputs of Program.switch_doubt
_FIRST_CAPACITY = 256
_MOST_STORED_VALUES = 200_000_000
NO_TIMES = np.empty(0)
_NO_STATES = np.empty(0, dtype=np.int64)


def empty_trace(capacity: int, states: int) -> Trace:
    values = np.empty((capacity, states, POINTS))
    return Trace(np.empty(capacity, layout.STEP), values, np.empty(capacity, layout.SEGMENT))


NO_SIGNALS = empty_trace(0, 0)


class Solved(NamedTuple):
    batch: Batch
    trace: Trace  # of the last run


def check_tolerances(rtol: float, atol: float | None) -> None:
    if not LEAST_RTOL <= limits.check_positive("rtol", rtol) <= 0.1:
        raise ModelError(f"rtol is {rtol:g}; use one from {LEAST_RTOL:g} to 0.1")
    if atol is not None and not (isinstance(atol, Real) and 0 <= atol < math.inf):
        raise ModelError(f"atol must be a finite number, at least 0; got {atol!r}")


def settings_for(states: int, horizon: float, rtol: float, atol: float | None) -> Settings:
    check_tolerances(rtol, atol)
    if not 1e-100 <= horizon <= 1e100:
        raise ModelError(f"the horizon {horizon:g} is outside the limits 1e-100 and 1e100; change the unit of time")
    return Settings(
        horizon=float(horizon),
        rtol=float(rtol),
        atol=-1.0 if atol is None else float(atol),
        negligible=_NEGLIGIBLE,
        resolution=1e-15 * min(horizon, 1.0),
        ceiling=math.inf,
        most_steps=min(limits.ADAPTIVE_STEPS, _MOST_STORED_VALUES // (POINTS * states)),
        # The kernel cannot be interrupted, so it pauses about ten times a second.
        attempts=max(1, 100_000 // states**2),
    )


def run_rows(
    compiled: Compiled,
    settings: Settings,
    rows: Array,
    times: Array = NO_TIMES,
    watched: Array = _NO_STATES,
    signals: Trace = NO_SIGNALS,
    stop: threading.Event | None = None,
    persist: bool = False,
) -> Solved:
    """Unless told to `persist`, runs after a failed one may be left unsolved."""
    runs, n = len(rows), compiled.states
    memory = lattice(min(max(math.ceil(2 - math.log10(settings.rtol) - 1e-9), 6), 14))
    run = compiled.views(np.empty(rows.shape[1]))
    work, lookups = _work(compiled, most_modes(memory)), _lookups(compiled)
    trace, clock = empty_trace(_FIRST_CAPACITY, n), np.zeros(1, layout.CLOCK)
    batch = Batch(
        rows,
        times,
        watched,
        np.empty((runs, len(times), n)),
        np.empty((runs, len(watched), 2, 2)),
        np.empty((runs, n)),
        np.empty((runs, n)),
        np.empty((runs, len(work.fault))),
        np.zeros(runs, layout.OUTCOME),
    )
    while status := solver(compiled.program, settings, memory, run, work, lookups, trace, signals, clock, batch):
        if stop is not None and stop.is_set():
            raise KeyboardInterrupt
        if not persist and batch.outcomes["status"].any():
            break
        if status == layout.FULL:
            # In place and by an eighth, so that memory follows the number of steps closely.
            for part in trace:
                part.resize((len(part) + max(len(part) // 8, _FIRST_CAPACITY), *part.shape[1:]), refcheck=False)
    steps, segments = clock["steps"][0], clock["segments"][0]
    return Solved(batch, Trace(trace.steps[:steps], trace.values[:steps], trace.segments[:segments]))


def _work(compiled: Compiled, modes: int) -> Work:
    n = compiled.states
    y, f, edge, peak, lowest, highest, floor, carried, noise, tolerance, gain, weights_order = np.zeros((12, n))
    known, rates, last_rates = np.empty((3, n, STAGES))
    return Work(
        y=y,
        f=f,
        edge=edge,
        peak=peak,
        lowest=lowest,
        highest=highest,
        floor=floor,
        zero_floor=np.empty(len(compiled.program.under_root)),
        carried=carried,
        noise=noise,
        tolerance=tolerance,
        x=np.zeros((POINTS, compiled.slots)),
        fresh=np.zeros((POINTS, n)),
        known=known,
        rates=rates,
        last_rates=last_rates,
        change=np.empty(n * STAGES),
        local=np.empty((n, STAGES, STAGES)),
        gain=gain,
        weights=np.zeros((n, modes)),
        weights_order=weights_order,
        modes=np.empty((n, modes)),
        rows=np.empty(modes * ROW),
        entries=np.empty(len(compiled.program.jacobian_row)),
        matrix=np.empty((n * STAGES) ** 2),
        pivots=np.empty(n * STAGES, dtype=np.int64),
        scratch=np.empty(POINTS),
        fault=np.empty(1 + compiled.slots + compiled.reserved),
    )


def _lookups(compiled: Compiled) -> Lookups:
    delays, time_flags, state_flags = compiled.flags
    slack, last_flip, quick_flips = np.empty((3, state_flags))
    return Lookups(
        anchor=np.empty(delays),
        cursor=np.empty(delays, dtype=np.int64),
        parent=np.empty(delays, dtype=np.int64),
        step=np.empty((POINTS, delays), dtype=np.int64),
        basis=np.empty((POINTS, delays, POINTS)),
        switch=np.empty(max(time_flags, state_flags, compiled.kinks, _DOUBTS)),
        slack=slack,
        last_flip=last_flip,
        quick_flips=quick_flips,
        kink_flags=np.empty(compiled.kinks),
    )
