"""Clocks, errors and rows."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fuzzyfde as ff

TOLERANCES = [10.0 ** (-k / 2) for k in range(4, 25)]


class Row(NamedTuple):
    case: str
    measured: str
    must: str
    met: bool
    aim: str = ""
    aim_met: bool | None = None


def at_least(case: str, ratio: float, detail: str, must: float, aim: float) -> Row:
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.1f}"
    return Row(case, f"{shown} times faster ({detail})", f"{must:,g}", ratio >= must, f"{aim:,g}", ratio >= aim)


def at_most(case: str, value: float, unit: str, must: float, aim: float | None = None, detail: str = "") -> Row:
    measured = f"{value:.3g} {unit} ({detail})" if detail else f"{value:.3g} {unit}"
    row = Row(case, measured, f"{must:g} {unit}", value <= must)
    return row if aim is None else row._replace(aim=f"{aim:g} {unit}", aim_met=value <= aim)


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best(work: Callable[[], Any], seconds: float = 1.0) -> float:
    """The least time of at least three calls, repeated for about this long."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        times.append(once(work)[0])
    return min(times)


def in_turns(*works: Callable[[], Any]) -> list[float]:
    """The least time of each, taken in turns, so that a slow spell of the machine hits them alike."""
    return np.min([[best(work, 0.1) for work in works] for _ in range(8)], axis=0).tolist()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"


def errors(found: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Each state's largest error, relative to its largest value."""
    return np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)


def converged(model: ff.Model) -> ff.Solution:
    return ff.solve(model, rtol=1e-13)


def matching(model: ff.Model, times: np.ndarray, allowed: np.ndarray) -> tuple[float, np.ndarray]:
    """The time and the error of `solve` with its output, at the loosest tolerance that is accurate enough."""
    exact = converged(model)(times)
    rtol = next(x for x in TOLERANCES if all(errors(ff.solve(model, rtol=x)(times), exact) <= allowed))
    return best(lambda: ff.solve(model, rtol=rtol)(times)), errors(ff.solve(model, rtol=rtol)(times), exact)


def process(*words: str, **environment: str) -> tuple[float, str]:
    """The wall time and the output of a whole Python process."""
    command = [sys.executable, *words]
    seconds, done = once(
        lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    )
    return seconds, done.stdout + done.stderr
