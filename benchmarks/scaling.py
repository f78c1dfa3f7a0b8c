"""Long runs, batches and studies."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fuzzyfde as ff
from benchmarks.measuring import Row, at_least, at_most, best, duration, in_turns, process
from benchmarks.peers import LOGISTIC

_RUNS = 1000
_STATISTICS = """
import resource, fuzzyfde as ff
runs = ff.chaos(ff.load("seil"), method="qmc", samples=25_000).stats["solves"]
print(runs, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def spread(model: ff.Model, names: str, form: str) -> ff.Model:
    values = model.parameters | model.initial
    return model.set({name: f"{values[name]} * {form}" for name in names.split()})


def rows() -> Iterator[Row]:
    # Past its critical delay the model goes on oscillating, so the steps do not grow.
    short, long = (LOGISTIC.set(tau=6, t_end=t_end) for t_end in (5000, 50_000))
    # Ten short runs last as long as the long one, so that both are as likely to be disturbed.
    seconds = in_turns(lambda: [ff.solve(short).t_end for _ in range(10)], lambda: ff.solve(long))
    sizes = peak_bytes(lambda: ff.solve(short)), peak_bytes(lambda: ff.solve(long))
    case = "ten times the horizon, from t = 5,000, with tau = 6 so that it oscillates"
    yield at_most(f"{case}: time", 10 * seconds[1] / seconds[0], "times", 12, 10)
    yield at_most("the same: memory", sizes[1] / sizes[0], "times", 12, 10)

    random, model = np.random.default_rng(0), LOGISTIC.set(t_end=300)
    rates, times = random.uniform(0.08, 0.12, _RUNS), np.linspace(0, 300, 201)
    models = [model.set(delta=rate) for rate in rates]
    others = {"order": random.uniform(0.95, 0.99, _RUNS), "tau": random.uniform(2, 3, _RUNS)}
    loop, batch, varied = in_turns(
        lambda: [ff.solve(m)(times) for m in models],
        lambda: ff.solve_batch(model, {"delta": rates}),
        lambda: ff.solve_batch(model, others),
    )
    case = "a batch of 1,000 on all cores, against a loop of `solve` over ready models"
    yield at_least(case, loop / batch, f"{duration(batch)}; {duration(loop)}", 1.7, 4)
    case = "a batch with order and delay varying, against one with a rate varying"
    yield at_most(case, varied / batch, "times", 2, 1.1)

    eight = spread(ff.load("seil"), "Lambda mu beta theta phi nu psi omega", "fuzzy(0.9, 1, 1.1)")
    yield at_most(
        "a band of `seil` with 8 fuzzy inputs, at 11 levels",
        best(lambda: ff.band(eight, np.linspace(0, 1, 11))),
        "s",
        30,
        5,
    )
    twelve = spread(eight, "Lambda mu beta theta phi nu psi omega p S E I", "uniform(0.9, 1.1)")
    yield at_most("`chaos` of `seil` with 12 inputs", best(lambda: ff.chaos(twelve)), "s", 30, 5)

    elapsed, output = process("-c", _STATISTICS)
    runs, size = map(int, output.split()[:2])
    detail = f"{runs:,} runs of 804 outputs, in {duration(elapsed)}"
    yield at_most("100,000 runs reduced to statistics", size / 1e9, "GB", 1, detail=detail)
