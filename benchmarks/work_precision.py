"""Time against error, for the solver and its peers."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import fuzzyfde as ff
from benchmarks.measuring import best, converged, errors
from benchmarks.peers import DENGUE, LOGISTIC, jitcdde_run, measured, pycaputo_run
from fuzzyfde.output.style import line, rendered, styled

Points = list[tuple[float, np.ndarray]]


def _own(model: ff.Model, settings: list[dict]) -> Points:
    times = np.linspace(0, model.t_end, 201)
    exact = converged(model)(times)
    runs = [lambda options=options: ff.solve(model, **options)(times) for options in settings]
    return [(best(run, 0.2), errors(run(), exact)) for run in runs]


@styled
def _figure(panels: dict[str, dict[str, Points]]) -> Figure:
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 3), layout="constrained", sharey=True)
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for index, (label, points) in enumerate(curves.items()):
            seconds, by_state = zip(*points, strict=True)
            panel.loglog(np.max(by_state, axis=1), seconds, marker="o", ms=3, label=label, **line(index))
        panel.set(title=title, xlabel="error")
        panel.legend(loc="upper left")
    axes[0].set(ylabel="seconds", ylim=(3e-5, 100))
    return figure


def draw(path: Path) -> None:
    tolerances, ordinary = [{"rtol": 10.0**-k} for k in range(3, 11)], LOGISTIC.set(order=1)
    panels = {
        "dengue, Caputo 0.9": {
            "fuzzyfde": _own(DENGUE, tolerances),
            "pycaputo": [measured(DENGUE, pycaputo_run(steps))[:2] for steps in (200, 800, 3000, 6000)],
        },
        "sir-logistic, order 1": {
            "fuzzyfde": _own(ordinary, tolerances),
            "jitcdde": [measured(ordinary, jitcdde_run(10.0**-k))[:2] for k in (4, 6, 8, 10)],
        },
        "sir-logistic, ABC 0.97": {
            "fuzzyfde": _own(LOGISTIC, tolerances),
            "pece": _own(LOGISTIC, [{"method": "pece", "step": 2.5 / parts} for parts in (25, 75, 200, 500)]),
        },
    }
    path.write_bytes(rendered(_figure(panels), "png", dpi=130)[0])
