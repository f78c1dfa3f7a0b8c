"""The pictures in the README and the manual."""

import re
import tomllib

import matplotlib.pyplot as plt

import fuzzyfde as ff
from reports.page import HERE

PICTURES = HERE.parent / "docs" / "pictures"


def draw() -> None:
    readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
    first_model = ff.Model(**tomllib.loads(re.findall(r"```toml\n(.*?)```", readme, re.DOTALL)[0]))
    seil = ff.load("seil")
    figures = {
        "readme-band": ff.band(first_model).plot(),
        "readme-forecast": ff.fit(ff.load("school-flu"), until="1978-01-29").plot(),
        "inner-outer": ff.band(seil, [0, 0.5, 1], method="interval").plot(["S", "I"]),
    }

    figures["hukuhara"], axes = plt.subplots(1, 3, figsize=(9, 2.7), sharey=True, layout="constrained")
    decay = ff.Model(equations={"y": "-y"}, initial={"y": "fuzzy(0.8, 1, 1.2)"}, order=0.9, t_end=2)
    for ax, method in zip(axes, ("extension", "hukuhara-1", "hukuhara-2"), strict=True):
        ff.band(decay, [0, 0.5, 1], method=method).plot(ax=ax)
        ax.set_title(method)
        ax.get_legend().set_visible(method == "extension")

    figures["outcomes"], axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    ff.band(seil, quantities=True).plot("peak", ax=axes[0])
    statistics = ff.chaos(seil)
    statistics.plot("I", ax=axes[1])
    statistics.plot_sobol("I", ax=axes[2])
    axes[2].get_legend().set_title(None)

    PICTURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(PICTURES / f"{name}.png", dpi=110)
        plt.close(figure)
