"""Kashkynbayev and Rihan (2021)."""

import pandas as pd

import fuzzyfde as ff
from reports.page import Page, claims, equilibrium

ORDERS = (1, 0.9, 0.85)


def page() -> Page:
    page, models = Page("sir-incidence"), {x: ff.load("sir-incidence", x) for x in ff.load("sir-incidence").scenarios}
    page.text("## Holling type III incidence")
    for name in ("endemic", "disease-free"):
        page.figure(
            name, ff.sweep(models[name], "order", ORDERS).plot(), f"The scenario {name}, at the paper's orders."
        )
    page.figure(
        "phase", ff.sweep(page.model, "order", ORDERS).plot_phase("S", "I"), "The approach to the endemic point."
    )

    analyses = {name: ff.analyze(model, levels=[1]) for name, model in models.items()}
    sick, healthy = analyses["endemic"], analyses["disease-free"]
    endemic = equilibrium(sick, "endemic").state
    page.text("## R0 and equilibria")
    page.table(
        claims(
            [
                ("R0, mu = 0.3", 1.1538, sick.r0),
                ("R0, mu = 0.5", 0.551, healthy.r0),
                ("endemic S, mu = 0.3", 1.4142, endemic["S"]),
                ("endemic I, mu = 0.3", 0.6515, endemic["I"]),
                ("disease-free S, mu = 0.5", 1.5, equilibrium(healthy, "disease-free").state["S"]),
            ]
        )
    )
    page.text(
        f"""
        The equilibria agree to the digits printed. The printed R0 values leave out the division by ρ + μ + δ that
        the paper's own equation (6) has: {sick.r0:.4f} × 0.5 = {sick.r0 * 0.5:.4f}, and {healthy.r0:.4f} × 0.7 =
        {healthy.r0 * 0.7:.3f}. Both stay on the same side of 1, so the conclusions stand. The captions of its
        Figures 1 and 2 have the two values the other way round.

        ## The other incidences
        """
    )
    rows = [
        (name, analyses[name].r0, f"`{analyses[name].r0_formula}`") for name in ("bilinear", "standard", "saturated")
    ]
    page.table(pd.DataFrame(rows, columns=["scenario", "R0", "formula"]))
    page.bands(page.model, "Envelopes of the endemic scenario.")
    return page
