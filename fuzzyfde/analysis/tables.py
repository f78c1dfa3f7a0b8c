"""An analysis's formulas and ranges, as text and as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from fuzzyfde.model.printing import latex_name
from fuzzyfde.output.tables import Formula, cell, frame_of

if TYPE_CHECKING:
    from pandas import DataFrame


def text_of(formula: Any) -> str:
    return "" if formula is None else str(formula).replace("**", "^")


def latex_of(formula: Any) -> str:
    return sympy.latex(formula, symbol_names={x: latex_name(x.name) for x in formula.free_symbols})


def formula_cell(formula: Any) -> Formula | None:
    return None if formula is None else Formula(text_of(formula), latex_of(formula))


def statements(values: Mapping[str, Any]) -> "DataFrame":
    return frame_of(((key.replace("_", " "), cell(value)) for key, value in values.items()), ["what", "value"])


def spread_tables(name: str, spread: Mapping[str, Any]) -> dict[str, "DataFrame"]:
    others = {key: value for key, value in spread.items() if key not in ("levels", "settled")}
    levels = spread.get("levels", [])
    if levels and np.isinf(levels[0]["lower"]):
        return {}
    none = ", where inf means none" if levels and np.isinf(levels[0]["upper"]) else ""
    return {f"{name} by r-level{none}": frame_of(levels), f"{name} under uncertainty": statements(others)}
