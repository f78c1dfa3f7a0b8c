"""Three outbreaks, fitted with and without memory."""

import tomllib
from dataclasses import asdict

import pandas as pd

import fuzzyfde as ff
from reports.page import Page


def _changed(model: ff.Model, **sections: object) -> ff.Model:
    return ff.Model(**tomllib.loads(model.to_toml()) | sections)


def _fitted(page: Page, caption: str) -> ff.Fit:
    page.text(f"## The fit at order 1\n\n`fuzzyfde fit {page.name}` gives these values, with their 95% intervals.")
    with page.quoting_warnings():
        result = ff.fit(page.model)
        page.table(pd.DataFrame({"name": name, **asdict(x)} for name, x in result.estimates.items()))
        page.figure("fit", result.plot(), caption)
    return result


def _memory(page: Page, models: dict[str, ff.Model]) -> list[bool]:
    """A table of each model's fitted order and its test. Returns whether each supports memory."""
    rows = []
    with page.quoting_warnings():
        for label, model in models.items():
            result = ff.fit(model)
            (order,), (test,) = (x for name, x in result.estimates.items() if name in ("order", "alpha")), result.tests
            gain = {"gain in log-likelihood": round(test["ratio"] / 2, 2), "p": test["p_value"]}
            rows.append({"model": label, "order": order.best, "lower": order.lower, "upper": order.upper, **gain})
        page.table(pd.DataFrame(rows))
    return [row["p"] < 0.05 for row in rows]


def school() -> Page:
    page = Page("school-flu", is_fit=True)
    result = _fitted(page, "Boys in bed, under normal noise.")
    widest, core = ff.analyze(result.model, levels=[0.05, 1]).r0_spread["levels"]
    ends = f"from {widest['lower']:.2f} to {widest['upper']:.2f}"
    page.text(f"R0 is {core['lower']:.2f}, and runs {ends} over the 95% region.")
    page.figure("pairs", result.plot_pairs(), "The region. A higher beta trades against fewer first cases.")
    page.text(
        """
        ## Does memory help?

        No. Under each noise, the best Caputo order is 1. The counts fall faster at the end than the model does, and
        memory would only lengthen its tail. Poisson noise is too narrow for these data, and the fit says so.
        """
    )
    free = ff.load(page.name, "memory")
    noises = ("normal", "negative-binomial", "poisson")
    assert not any(
        _memory(page, {x: _changed(free, observations={"in_bed": {"value": "I", "noise": x}}) for x in noises})
    )
    early = ff.fit(page.model, until=8)
    page.text(f"## A forecast\n\nFrom the first eight days, with `--until 8`. {early.notes[-1]}")
    page.figure("forecast", early.plot(), "The forecast, and the days that were held out.")
    return page


def kikwit() -> Page:
    page = Page("ebola-kikwit", is_fit=True)
    page.text(
        "Transmission is constant up to a fitted day, and then decays. No counts were kept from 7 January to the end "
        "of February, so those days are gaps. The incubation period is fixed, and the intervals leave out its doubt."
    )
    result = _fitted(page, "Daily onsets and deaths, under negative-binomial noise with one size.")
    page.figure("values", result.plot_membership(), "The fitted values as fuzzy numbers.")
    page.text("## Does memory help?\n\nNo. An order just below 1 fits best, but gains no more than chance would.")
    assert not any(_memory(page, {"E and I of fractional order": ff.load(page.name, "memory")}))
    return page


def yap() -> Page:
    page = Page("dengue-yap", is_fit=True)
    page.text(
        "The rows are weekly at both ends and daily between. `change(C)` covers each row's span, so the curve steps."
    )
    result = _fitted(page, "Cases by onset, under negative-binomial noise.")
    page.text(
        "The curve is fixed well, and the values are not: a lower R with a shorter generation and a larger pool gives "
        "almost the same outbreak. So these data alone bound R from above only."
    )
    page.figure("pairs", result.plot_pairs(["R", "generation", "reported"]), "The region is a curved ridge.")
    page.text(
        """
        ## Does memory help?

        No, though it can seem to. With the cases counted by C, which has order 1, the best order is 1. If they are
        taken as the fall in S, the test finds memory. But under a fractional operator S climbs back after the outbreak,
        so that fit ends the outbreak with negative cases. Its warning says so, and it should not be believed.
        """
    )
    free = ff.load(page.name, "memory")
    careless = _changed(free, observations={"cases": {"value": "-reported*change(S)", "noise": "negative-binomial"}})
    assert _memory(page, {"change(C)": free, "-change(S)": careless}) == [False, True]
    return page
