"""Verma, Meher, Nikan and Al-Saedi (2025)."""

import numpy as np
import pandas as pd

import fuzzyfde as ff
from reports.page import Page, compared, printed

SWEEPS = {
    "beta": (0.001, 0.002, 0.003, 0.004),
    "delta": (0.001, 0.002, 0.003, 0.004),
    "mu": (0.03, 0.05, 0.07, 0.09),
    "gamma": (0.01, 0.02, 0.03, 0.04),
}


def _values(model: ff.Model, table: pd.DataFrame) -> np.ndarray:
    solution = ff.solve(model.set(order=1), t=table["t"], rtol=1e-10)
    return solution(table["t"])[np.arange(len(table)), table["state"].map(model.states.index)]


def page() -> Page:
    page, table = Page("dengue"), printed("dengue-table-2")
    inferred = _values(ff.load("dengue", "table-2"), table)
    table = compared(table, _values(page.model, table))
    table = table.assign(inferred=inferred, **{"difference from inferred": table["printed"] - inferred})
    page.text(
        f"""
        ## Table 2

        The table does not come from the values stated beside it, which give the `computed` column at order 1; its
        first row already has y(0) = 0.000046, not 0.0006. The scenario `table-2` holds values that we inferred.
        They come within {table["difference from inferred"].abs().max():.1e} of every cell.
        """
    )
    page.table(table[table["t"].isin([0, 0.5, 1])])
    page.full_table("table-2", table)

    page.text("## Orders and parameters")
    orders = ff.sweep(page.model, "order", (1, 0.9, 0.8, 0.7, 0.5, 0.3, 0.1))
    page.figure("orders", orders.plot(), "The paper's orders.")
    page.figure("phase", ff.sweep(page.model, "order", (1, 0.9, 0.8, 0.7)).plot_phase(), "The phase portrait.")
    for name, values in SWEEPS.items():
        page.figure(name, ff.sweep(page.model, name, values).plot(), f"The effect of {name}, at order 0.9.")
    page.text("The paper's two-step Lagrange scheme, with its second sum subtracted, converges to the same solution:")
    summary = ff.compare(page.model, methods=["lagrange", "pece"]).summary()
    page.table(summary.loc[1:, ["method", "setting", "largest error", "order"]].round({"largest error": 6}))

    analysis = ff.analyze(page.model, levels=[1])
    page.text(
        f"""
        ## R0

        With βzx as the only new infection, R0 = `{analysis.r0_formula}` = {analysis.r0:.7f}; counting the mosquitoes'
        infection too gives its square root. The disease-free point is {analysis.equilibria[0].stability}. The other
        equilibrium has y = `{analysis.equilibria[1].formula["y"]}`, which is negative while R0 < 1.
        """
    )
    page.figure("sensitivity", analysis.plot_sensitivity(), "Sensitivity indices of R0.")
    page.bands(page.model, "Envelopes at order 0.9.")
    return page
