"""Time against error, for the solver and its peers."""

from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import fuzzyfde as ff
from benchmarks.cvode import fastest_cvode, models
from benchmarks.measuring import Peer, best, converged, errors
from benchmarks.peers import DENGUE, LOGISTIC, jitcdde_run, measured, pycaputo_run
from fuzzyfde.output.style import line, rendered, styled

Points = list[tuple[float, np.ndarray]]


def _own(model: ff.Model, settings: list[dict]) -> Points:
    times = np.linspace(0, model.t_end, 201)
    exact = converged(model)(times)
    runs = [lambda options=options: ff.solve(model, **options)(times) for options in settings]
    return [(best(run, 0.2), errors(run(), exact)) for run in runs]


def _of(peers: Iterable[Peer]) -> Points:
    return [(best(peer.run, 0.2, 1), peer.errors) for peer in peers]


@styled
def _figure(panels: dict[str, dict[str, Points]]) -> Figure:
    figure, axes = plt.subplots(2, len(panels) // 2, figsize=(9, 6), layout="constrained", sharey="row")
    for panel, (title, curves) in zip(axes.flat, panels.items(), strict=True):
        for index, (label, points) in enumerate(curves.items()):
            seconds, by_state = zip(*points, strict=True)
            panel.loglog(np.max(by_state, axis=1), seconds, marker="o", ms=3, label=label, **line(index))
        panel.set(title=title, xlabel="error")
        panel.legend(loc="upper left")
    for row, limits in zip(axes, ((1e-5, 100), (2e-5, 0.05)), strict=True):
        row[0].set(ylabel="seconds", ylim=limits)
    return figure


def draw(path: Path) -> None:
    tolerances, ordinary = [{"rtol": 10.0**-k} for k in range(3, 11)], LOGISTIC.set(order=1)
    panels = {
        "dengue, Caputo 0.9": {
            "fuzzyfde": _own(DENGUE, tolerances),
            "pycaputo": _of(measured(DENGUE, pycaputo_run(steps)) for steps in (200, 800, 3000, 6000)),
        },
        "sir-logistic, order 1": {
            "fuzzyfde": _own(ordinary, tolerances),
            "jitcdde": _of(measured(ordinary, jitcdde_run(10.0**-k)) for k in (4, 6, 8, 10)),
        },
        "sir-logistic, ABC 0.97": {
            "fuzzyfde": _own(LOGISTIC, tolerances),
            "pece": _own(LOGISTIC, [{"method": "pece", "step": 2.5 / parts} for parts in (25, 75, 200, 500)]),
        },
    }
    for case, model in models().items():
        if case.startswith(("Van der Pol", "Brusselator, 100", "SEIR in")):
            peers = (fastest_cvode(model, 10.0**-k)[0] for k in range(4, 12))
            panels[case] = {"fuzzyfde": _own(model, tolerances), "CVODE": _of(peers)}
    path.write_bytes(rendered(_figure(panels), "png", dpi=130)[0])
