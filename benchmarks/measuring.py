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


class Peer(NamedTuple):
    run: Callable[[], Any]
    errors: np.ndarray  # by state
    times: np.ndarray  # of its output


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _described(values: Any, unit: str, detail: str) -> str:
    """The median of the rounds, and their range."""
    spread = f"{_digits(np.min(values))} to {_digits(np.max(values))}" if np.ndim(values) else ""
    inside = "; ".join(filter(None, [spread, detail]))
    return f"{_digits(np.median(values))} {unit}" + (f" ({inside})" if inside else "")


def at_least(case: str, ratios: Any, detail: str, must: float, aim: float) -> Row:
    ratio = float(np.median(ratios))
    return Row(case, _described(ratios, "times faster", detail), f"{must:g}", ratio >= must, f"{aim:,g}", ratio >= aim)


def at_most(case: str, values: Any, unit: str, must: float, aim: float | None = None, detail: str = "") -> Row:
    value = float(np.median(values))
    row = Row(case, _described(values, unit, detail), f"{must:g} {unit}", value <= must)
    return row if aim is None else row._replace(aim=f"{aim:g} {unit}", aim_met=value <= aim)


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best(work: Callable[[], Any], seconds: float = 1.0, calls: int = 3) -> float:
    """The least time of at least this many calls, repeated for about this long."""
    times, end = [], time.perf_counter() + seconds
    while len(times) < calls or time.perf_counter() < end:
        times.append(once(work)[0])
    return min(times)


def in_turns(*works: Callable[[], Any], rounds: int = 7) -> np.ndarray:
    """The times (works, rounds). They take turns, so that a slow spell of the machine hits them alike."""
    return np.array([[best(work, 0.05, 1) for work in works] for _ in range(rounds)]).T


def ratios(first: Callable[[], Any], second: Callable[[], Any]) -> np.ndarray:
    return np.divide(*in_turns(first, second))


def duration(times: Any) -> str:
    seconds = np.median(times)
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"


def errors(found: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Each state's largest error, relative to its largest value."""
    return np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)


def converged(model: ff.Model) -> ff.Solution:
    return ff.solve(model, rtol=1e-13)


def versus(case: str, model: ff.Model, peer: Peer, must: float, aim: float, rounds: int = 7) -> Row:
    """Against `solve` with its output, at the loosest tolerance that is as accurate in every state."""
    exact = converged(model)(peer.times)

    def error_at(rtol: float) -> np.ndarray:
        return errors(ff.solve(model, rtol=rtol)(peer.times), exact)

    rtol = next(x for x in TOLERANCES if all(error_at(x) <= peer.errors))
    theirs, ours = in_turns(peer.run, lambda: ff.solve(model, rtol=rtol)(peer.times), rounds=rounds)
    detail = (
        f"{duration(ours)} at error {error_at(rtol).max():.1e}, against {duration(theirs)} at {peer.errors.max():.1e}"
    )
    return at_least(case, theirs / ours, detail, must, aim)


def process(*words: str, **environment: str) -> tuple[float, str]:
    """The wall time and the output of a whole Python process."""
    command = [sys.executable, *words]
    seconds, done = once(
        lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    )
    return seconds, done.stdout + done.stderr
