"""The findings on R0 and on stability."""

import math
from collections.abc import Mapping

from fuzzyfde.analysis.analyze_result import Analysis
from fuzzyfde.analysis.verdicts import main_equilibrium
from fuzzyfde.output.digits import IN_SENTENCES, has_width, number, within
from fuzzyfde.reporting.wording import amount, between, chance, listed

_VERDICTS = {
    "stable": "locally stable",
    "unstable": "unstable",
    "marginal": "marginal, so the linear test does not decide its stability",
    "undetermined": "of undetermined stability",
}
_MOST_COORDINATES = 3
_AT_ONE = 1e-6  # R0's own error is far below this


def r0_in_words(result: Analysis, has_inputs: bool) -> str:
    if result.r0 is None:
        return ""
    spread, lead = result.r0_spread, "The basic reproduction number R0 is"
    widest = spread.get("levels", [{}])[0]
    if widest and has_width(widest["lower"], widest["upper"]):
        side = "so always above 1" if widest["lower"] > 1 + _AT_ONE else "which includes 1"
        side = "so always below 1" if widest["upper"] < 1 - _AT_ONE else side
        text = f"{lead} {between(widest['lower'], widest['upper'])}, {side}."
    else:
        text = f"{lead} {_beside_one(result.r0)}{' at the nominal values' if has_inputs and not widest else ''}."
    if "probability_above_1" in spread:
        text += f" The probability that it exceeds 1 is {chance(spread['probability_above_1'])}."
    # It is worth a sentence where R0 misleads about the start.
    if result.r_initial is not None and (result.r0 == 0 or (result.r_initial > 1) != (result.r0 > 1)):
        text += f" At the nominal initial state, the reproduction number is {_beside_one(result.r_initial)}."
    return text


def _beside_one(value: float) -> str:
    """With the digits that show its side."""
    return "1" if abs(value - 1) < _AT_ONE else number(value, 1000 * abs(value - 1))


def equilibrium_in_words(result: Analysis, initial: Mapping[str, float]) -> str:
    if (main := main_equilibrium(result.equilibria, initial)) is None:
        return ""
    name = "equilibrium" if main.kind == "feasible" else f"{main.kind} equilibrium"
    if main.kind == "feasible" or sum(x.kind == main.kind for x in result.equilibria) > 1:
        point = [f"{state} = {amount(x)}" for state, x in main.state.items() if math.isfinite(x)]
        name += f" with {listed(point[:_MOST_COORDINATES])}" if point else ""
    text = f"At the nominal values, the {name} is {_VERDICTS[main.stability]}."
    if main.critical_delay is None:
        return text
    if main.crossing == "jumps":
        return f"{text} Any delay {result.delay} above 0 changes its stability."
    widest = result.critical_delay_spread.get("levels", [{}])[0]
    changes = f"{text} As the delay {result.delay} grows, its stability first changes at"
    if not widest or not has_width(widest["lower"], widest["upper"]):
        return f"{changes} {amount(main.critical_delay)}."
    if math.isinf(widest["upper"]):
        return f"{changes} {amount(main.critical_delay)}; for some inputs it never does."
    nominal = within(main.critical_delay, widest["upper"] - widest["lower"], IN_SENTENCES)
    return f"{changes} {nominal}, or {between(widest['lower'], widest['upper'])} over the inputs."
