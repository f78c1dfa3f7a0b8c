"""Al-Hdaibat, DarAssi, Ahmad, Khan, Algethamie and Alzahrani (2025)."""

import pandas as pd

import fuzzyfde as ff
from reports.page import Page, claims, equilibrium

PRINTED_R0 = {"case-1": 5, "case-2": 5, "case-3": 2}
ORDERS = (1, 0.99, 0.98, 0.97)


def page() -> Page:
    page, cases = Page("sir-logistic"), {name: ff.load("sir-logistic", name) for name in PRINTED_R0}
    page.text("## The three cases")
    for name, model in cases.items():
        sweep = ff.sweep(model, "order", ORDERS)
        page.figure(name, sweep.plot(), f"{name} under ABC, at the paper's orders.")
    page.figure(
        "phase",
        ff.sweep(cases["case-2"], "order", ORDERS[::3]).plot_phase(),
        "case-2: a cycle at order 1, and a spiral at 0.97.",
    )
    lower = ff.sweep(cases["case-1"], "order", (1, 0.95, 0.9, 0.85, 0.08))
    page.figure("low-orders", lower.plot(), "case-1 at lower orders. At 0.08 most of the change is the jump at t = 0.")

    analyses = {name: ff.analyze(model, levels=[1]) for name, model in cases.items()}
    page.text("## R0 and the endemic point")
    page.table(claims([(f"R0, {name}", PRINTED_R0[name], analysis.r0) for name, analysis in analyses.items()]))
    points = {name: equilibrium(analysis, "endemic") for name, analysis in analyses.items()}
    page.table(
        pd.DataFrame([{"case": name, **x.state, "stability at order 0.97": x.stability} for name, x in points.items()])
    )
    page.text(
        """
        The endemic point is S = d1 + δ, I = b(1 − S), R = δI/d2; the paper's formula differs from this. The paper
        reads case 3 as the disease dying out. With R0 = 2 it stays, at the low level in the table.

        ## The critical delay

        With δ = 0.1 the endemic point loses stability at these delays. That is why case 2, with τ = 2.5, cycles at
        order 1 and settles at 0.99.
        """
    )

    def critical(operator: str, order: float) -> float:
        return equilibrium(
            ff.analyze(page.model.set(operator=operator, order=order), levels=[1]), "endemic"
        ).critical_delay

    page.table(
        pd.DataFrame(
            [{"order": x, "ABC": critical("abc", x), "Caputo": critical("caputo", x)} for x in (1, 0.99, 0.97, 0.9)]
        )
    )
    page.figure("chart", analyses["case-1"].plot_chart({"order": (0.88, 1), "tau": (0, 20)}), "Stability under ABC.")
    page.bands(cases["case-2"], "Envelopes of case-2.")
    return page
