"""Fractional delay differential equations under uncertainty."""

import importlib
import importlib.util
import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from fuzzyfde.errors import FuzzyFDEError, ModelError, ResultWarning, SolverError

if TYPE_CHECKING:
    from fuzzyfde.analysis.analysis import Analysis
    from fuzzyfde.analysis.analyze import analyze
    from fuzzyfde.analysis.control import control
    from fuzzyfde.analysis.control_result import Control
    from fuzzyfde.model.catalogue import load, models
    from fuzzyfde.model.model import Model
    from fuzzyfde.report.build import Report, report
    from fuzzyfde.series.result import Series, series
    from fuzzyfde.solver.batch import solve_batch
    from fuzzyfde.solver.solution import Solution
    from fuzzyfde.studies.band import band
    from fuzzyfde.studies.band_result import Band
    from fuzzyfde.studies.chaos import Chaos, chaos
    from fuzzyfde.studies.compare import compare
    from fuzzyfde.studies.comparison import Comparison
    from fuzzyfde.studies.solve import solve
    from fuzzyfde.studies.sweep import Sweep, sweep
    from uq import Fuzzy, Interval, LogNormal, Normal, Triangular, Uniform

__version__ = "0.2.0"

__all__ = [
    "Analysis",
    "Band",
    "Chaos",
    "Comparison",
    "Control",
    "Fuzzy",
    "FuzzyFDEError",
    "Interval",
    "LogNormal",
    "Model",
    "ModelError",
    "Normal",
    "Report",
    "ResultWarning",
    "Series",
    "Solution",
    "SolverError",
    "Sweep",
    "Triangular",
    "Uniform",
    "analyze",
    "band",
    "chaos",
    "compare",
    "control",
    "load",
    "models",
    "report",
    "series",
    "solve",
    "solve_batch",
    "sweep",
]

# Names load on first use, so that the command starts without numba, sympy or matplotlib.
_HOMES = {
    "fuzzyfde.analysis.analyze": "analyze",
    "fuzzyfde.analysis.analysis": "Analysis",
    "fuzzyfde.analysis.control": "control",
    "fuzzyfde.analysis.control_result": "Control",
    "fuzzyfde.model.catalogue": "load models",
    "fuzzyfde.model.model": "Model",
    "fuzzyfde.report.build": "Report report",
    "fuzzyfde.series.result": "Series series",
    "fuzzyfde.solver.batch": "solve_batch",
    "fuzzyfde.solver.solution": "Solution",
    "fuzzyfde.studies.band": "band",
    "fuzzyfde.studies.band_result": "Band",
    "fuzzyfde.studies.chaos": "Chaos chaos",
    "fuzzyfde.studies.compare": "compare",
    "fuzzyfde.studies.comparison": "Comparison",
    "fuzzyfde.studies.solve": "solve",
    "fuzzyfde.studies.sweep": "Sweep sweep",
    "uq": "Fuzzy Interval LogNormal Normal Triangular Uniform",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                _check_uq_is_ours()
                setattr(self, name, getattr(importlib.import_module(home), name))
                return vars(self)[name]
        raise AttributeError(f"module 'fuzzyfde' has no attribute '{name}'")

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder `series` or `report` must not hide the function of that name.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


def _check_uq_is_ours() -> None:
    found = importlib.util.find_spec("uq")
    origin = found.origin if found else None
    if origin and os.path.realpath(os.path.join(origin, "../..")) != os.path.realpath(os.path.join(__file__, "../..")):
        raise ImportError(f"{origin} hides the package uq that comes with fuzzyfde; rename or move it")


sys.modules[__name__].__class__ = _Package
