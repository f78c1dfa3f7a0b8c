"""Dhandapani, Venkatasubramaniam, Alsulami, Alsulami, Soundararajan and Lingeshwaran (2026)."""

import pandas as pd

import fuzzyfde as ff
from reports.page import Page, equilibrium


def page() -> Page:
    page = Page("seil")
    runs = ff.sweep(page.model, "omega", (6, 0), ff.control)
    page.text(
        """
        ## Optimal control

        The paper gives no initial values or weights, so its figures can be matched in kind only, and it prints no
        numbers to compare. The adjoint here runs backward from the horizon, with right-sided operators and the
        advanced term; the paper's system (6.4) has left-sided derivatives and differs in some signs.
        """
    )
    summary = [
        (x, run.uncontrolled_cost, run.cost, f"{run.residual:.1e}", run.converged)
        for x, run in zip(runs.values, runs.results, strict=True)
    ]
    page.table(
        pd.DataFrame(summary, columns=["omega", "cost without control", "optimal cost", "residual", "converged"])
    )
    page.figure(
        "controls", runs.plot(runs.results[0].controls), "The controls with and without the delay, at order 0.9."
    )
    for delay, run in zip(runs.values, runs.results, strict=True):
        page.figure(f"states-{delay:g}", run.plot(page.model.states), f"The states, with omega = {delay:g}.")

    analysis = ff.analyze(page.model, levels=[1])
    endemic = equilibrium(analysis, "endemic")
    state = ", ".join(f"{name} = {value:.7f}" for name, value in endemic.state.items())
    page.text(f"## R0 and stability\n\nR0 is {analysis.r0:.7f}. The endemic point, {state}, is {endemic.stability}.")
    page.figure("sensitivity", analysis.plot_sensitivity(), "Sensitivity indices of R0.")
    with page.quoting_warnings():
        low = ff.analyze(page.model.set(beta=0.02, nu=0.5))
        page.text(
            f"""
            Theorem 5.1 states that R0 < 1 makes the disease-free point stable for any delay. That needs a bound on
            the delay: with beta = 0.02 and nu = 0.5, R0 is {low.r0:.3f}, and the point is unstable beyond omega =
            {equilibrium(low, "disease-free").critical_delay:.6f}. The delayed removal can also take out more than
            is there, so positivity fails too. `analyze` reports both:
            """
        )
    page.figure("chart", low.plot_chart({"order": (0.6, 1), "omega": (0, 12)}), "Stability with R0 below 1.")
    page.bands(runs.results[0].model, "Envelopes with the optimal controls held fixed.")
    return page
