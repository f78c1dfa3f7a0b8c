"""Dhandapani, Thippan, Baleanu and Sivakumar (2022)."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fuzzyfde as ff
from reports.page import Page, compared, printed


def _largest(frame: pd.DataFrame, by: list[str], column: str = "difference") -> pd.DataFrame:
    """The cell of each group that differs most."""
    return frame.loc[frame[column].abs().fillna(-1).groupby([frame[key] for key in by], sort=False).idxmax()]


def _value(model: ff.Model, state: str, t: float, order: float) -> float:
    if order == 0:
        return np.nan
    return ff.solve(model.set(order=order), t=[t], rtol=1e-10)(t)[model.states.index(state)]


def _methods(page: Page) -> None:
    model, table = page.model.set(order=1), printed("sird-tables-1-4")
    found = ff.compare(model, t=table["t"].unique(), methods=["ladm", "dtm", "rk4"], step=0.1).to_frame()
    table = compared(table, table.merge(found, how="left")["value"].to_numpy())
    page.text(
        f"""
        ## Tables 1 to 4: LADM, DTM and RK4 at order 1

        Up to t = τ the delayed value I(t − τ) is the history, 60. Both series then give

            {ff.series(model).to_text().splitlines()[1]}

        The paper's series use I(t) + I₀, with a shifted index, in its place. That accounts for their differences
        in I, which pass on to the other states. Its RK4 column differs by up to 0.01 as well; we could not trace
        that to one cause. Its claim that the methods agree to one decimal holds. At t = 1:
        """
    )
    page.table(table[table["t"] == 1])
    page.text("One cell of Table 2 appears to be a misprint:")
    page.table(table[table["difference"].abs() > 0.1])
    page.full_table("tables-1-4", table)


def _orders(page: Page) -> None:
    table = printed("sird-tables-5-12")
    caputo, abc = (
        [_value(page.model.set(operator=operator), row.state, row.t, row.order) for row in table.itertuples()]
        for operator in ("caputo", "abc")
    )
    table = compared(table, caputo).assign(ABC=abc, **{"difference from ABC": table["printed"] - abc})
    page.text(
        """
        ## Tables 5 to 12: fractional orders

        The tables are labelled ABC, but they follow the Caputo operator, which is the `computed` column here.
        Under ABC the solution also jumps at t = 0. What remains against Caputo comes from the delay term above and
        from stopping the series at four terms. The rows for order 0 lie outside (0, 1] and are not computed.
        At order 0.5 and t = 0.1, and then the cell of each table that differs most:
        """
    )
    misprint = table["difference"].abs() > 10
    page.table(table.query("order == 0.5 and t == 0.1"))
    page.table(_largest(table[~misprint], ["table"]))
    page.text("One cell of Table 5 has lost its first digit:")
    page.table(table[misprint])
    page.full_table("tables-5-12", table)
    sweep = ff.sweep(page.model, "order", np.linspace(0.1, 1, 10), t=np.linspace(0.01, 1, 100))
    page.figure("orders", sweep.plot_surface(), "The states over time and order, under ABC.")


def _scaled(page: Page) -> None:
    def bound(row, order: float) -> float:
        if order == 0:
            return np.nan
        band = ff.band(page.model.set(operator="caputo", order=order), [row.r], method="scaled", t=[1], rtol=1e-10)
        return getattr(band, row.bound)[0, 0, band.names.index(row.state)]

    table = printed("sird-table-13")
    table = compared(table, [bound(row, row.r) for row in table.itertuples()])
    table["at order 1"] = [bound(row, 1) for row in table.itertuples()]
    page.text(
        """
        ## Table 13: the fuzzy band at t = 1

        The table is the nominal solution times [0.75 + 0.25r, 1.125 − 0.125r], which is the `scaled` band. The text
        says order 1, but each row uses order = r: 37.6924 is 0.775 × 48.6353. `computed` does the same, under Caputo.
        The row r = 0 would need order 0. At r = 0.1:
        """
    )
    page.table(table[table["r"] == 0.1])
    page.full_table("table-13", table)
    figure, axes = plt.subplots(4, 2, figsize=(8, 8.5), sharey="row", layout="constrained")
    for column, method in zip(axes.T, ("scaled", "extension"), strict=True):
        ff.band(page.model, [0, 0.5, 1], method=method).plot(ax=column)
        column[0].set_title(method)
    page.figure("scaled", figure, "The scaled band beside the propagated one, under ABC at order 0.9.")
    page.text(
        "The two are close for S, I and R, because the model is nearly linear and only its initial values are "
        "uncertain. D falls as I rises, which one common factor misses, so its true band is far wider. "
        "Nor can scaling show what an uncertain rate, delay or order does. At t = 30 and r = 0:"
    )
    scaled, propagated = (ff.band(page.model, [0], method=x, t=[30]).to_frame() for x in ("scaled", "extension"))
    page.table(
        scaled.merge(propagated, on=["t", "state", "r"], suffixes=(", scaled", ", propagated")).drop(columns=["t", "r"])
    )


def _equilibria(page: Page) -> None:
    analysis, p = ff.analyze(page.model), page.model.parameters
    origin, other = analysis.equilibria
    page.text(
        f"""
        ## Equilibria and R0

        The paper's steady states, (S, I) = ({(p["delta"] + p["gamma"]) / p["beta"]:.4f}, 0) and
        (0, {-p["gamma"] / p["beta"]:.4f}), each hold one coordinate of the infeasible equilibrium
        ({other.state["S"]:.4f}, {other.state["I"]:.4f}). At either one, a rate is not zero. The only non-negative
        equilibrium is the origin, which is {origin.stability}, and there the next-generation R0 is {analysis.r0:g}.
        The paper's R0 is the reproduction number at the initial state, `{analysis.r_initial_formula}` =
        {analysis.r_initial:.4g}.
        """
    )


def page() -> Page:
    page = Page("sird")
    for part in (_methods, _orders, _scaled, _equilibria):
        part(page)
    return page
