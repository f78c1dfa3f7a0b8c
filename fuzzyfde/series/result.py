"""A model's series as formulas, with the time up to which they hold."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fuzzyfde import limits
from fuzzyfde.errors import choose
from fuzzyfde.model.model import Model, form_of
from fuzzyfde.model.printing import latex_name
from fuzzyfde.output.formats import FORMATS
from fuzzyfde.output.result import Result, selected
from fuzzyfde.output.tables import frame_of, wide_frame
from fuzzyfde.series.methods import DEFAULT_TERMS, SERIES, SeriesRun
from fuzzyfde.series.polynomial import Polynomial
from fuzzyfde.series.validity import DEFAULT_TOLERANCE, converged, within_until
from fuzzyfde.solver.adaptive import CONVERGED_RTOL
from fuzzyfde.solver.times import even_times, span_of
from fuzzyfde.solver.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Series(Result):
    """`formulas` are sympy expressions in t by state, for 0 < t ≤ `t_end`.

    Each stays within `tolerance` of the converged solution up to its time in `valid_until`.
    """

    def __init__(
        self, run: SeriesRun, states: tuple[str, ...], exact: Trajectory, end: float, tolerance: float
    ) -> None:
        self.method, self.terms, self.states, self.t_end, self.tolerance = run.method, run.terms, states, end, tolerance
        self._run, self._exact = run, exact
        self._polynomials = dict(zip(states, run.formulas, strict=True))
        until = within_until(run.closed_form, exact, end, tolerance)
        self.valid_until = dict(zip(states, until.tolist(), strict=True))
        if end == run.first_delay:
            self._remark(
                [f"The formulas end at the first delay, t = {end:g}; until then a delayed value is the history."]
            )
        if not run.exact:
            self._remark([f"Functions of t were replaced by their Taylor polynomials, up to t^{run.terms}."])
        if run.jumps():
            self._remark(["The formulas hold for t > 0, after the jump that this operator makes at t = 0."])

    @cached_property
    def formulas(self) -> dict[str, Any]:
        import sympy

        from fuzzyfde.model.symbolic import T, exact

        return {
            name: sympy.Add(*(sympy.Float(c) * T ** exact(round(p, 12)) for p, c in _terms(polynomial)))
            for name, polynomial in self._polynomials.items()
        }

    def to_frame(self) -> "DataFrame":
        rows = ((name, *term) for name, polynomial in self._polynomials.items() for term in _terms(polynomial))
        return frame_of(rows, ["state", "power", "coefficient"])

    def to_text(self, format: str = "table") -> str:
        """The formulas as text, or as LaTeX for latex and markdown. CSV and JSON have the coefficients."""
        format = choose("format", format, FORMATS)
        if format in ("csv", "json"):
            return super().to_text(format)
        if format == "table":
            lines = [f"{x}(t) = {' '.join(_written(self._polynomials[x], latex=False))}" for x in self.states]
            return "\n".join([*lines, "", self._validity, ""])
        rows = [
            f"{left} &{' '.join(terms[:4])}"
            + "".join(f" \\\\\n&\\quad {' '.join(terms[k : k + 4])}" for k in range(4, len(terms), 4))
            for left, *terms in self._latex_lines()
        ]
        body = " \\\\\n".join(rows)
        if format == "latex":
            return f"% {self._validity}\n\\begin{{align*}}\n{body}\n\\end{{align*}}\n"
        return f"$$\n\\begin{{aligned}}\n{body}\n\\end{{aligned}}\n$$\n\n{self._validity}\n"

    def plot(self, states: str | Iterable[str] | None = None, ax: Any = None) -> "Figure":
        """The formulas beside the converged solution, until a little after they part."""
        times = self._plot_times
        converged = wide_frame(times, self.states, self._exact(times))
        return self._lines(
            {"converged": converged, f"{self.method}-{self.terms}": self._curve(times)}, None, states, ax
        )

    @property
    def _plot_times(self) -> Any:
        return even_times(min(self.t_end, 3 * min(self.valid_until.values()) or self.t_end))

    def _curve(self, times: Any) -> "DataFrame":
        return wide_frame(times, self.states, self._run.closed_form(times))

    def _lines(self, curves: Mapping[str, "DataFrame"], title: str | None, states: Any, ax: Any) -> "Figure":
        from fuzzyfde.output.curves import trajectories

        return trajectories(curves, selected("state", states, self.states), ax, title)

    def _overlay(self, runs: Mapping[str, Any], title: str, names: Any, ax: Any) -> "Figure":
        return self._lines({label: run._curve(run._plot_times) for label, run in runs.items()}, title, names, ax)

    def _latex_lines(self, digits: int = 10) -> list[list[str]]:
        return [[f"{latex_name(x)}(t) = {{}}", *_written(self._polynomials[x], True, digits)] for x in self.states]

    @property
    def _validity(self) -> str:
        times = ", ".join(f"{time:.4g} for {name}" for name, time in self.valid_until.items())
        return (
            f"{self.method.upper()} with terms 0 to {self.terms} is valid, within a relative tolerance of "
            f"{self.tolerance:g}, up to t = {times}."
        )

    def _tables(self) -> dict[str, "DataFrame"]:
        rows = ((x, self.valid_until[x], " ".join(_written(self._polynomials[x], latex=False))) for x in self.states)
        return {"": frame_of(rows, ["state", "valid until", "formula"])}

    def _content(self) -> dict[str, Any]:
        settings = {key: getattr(self, key) for key in ("method", "terms", "tolerance", "t_end", "valid_until")}
        formulas = {name: " ".join(_written(x, latex=False, digits=17)) for name, x in self._polynomials.items()}
        return {**settings, "formulas": formulas, "data": self.to_frame()}


def _terms(polynomial: Polynomial) -> list[tuple[float, float]]:
    return list(zip(np.round(polynomial.powers, 12).tolist(), polynomial.coefficients.tolist(), strict=True))


def _written(polynomial: Polynomial, latex: bool, digits: int = 10) -> list[str]:
    terms: list[str] = []
    for power, coefficient in _terms(polynomial):
        number, _, exponent = f"{abs(coefficient):.{digits}g}".partition("e")
        if exponent:
            number += rf" \times 10^{{{int(exponent)}}}" if latex else f"e{int(exponent)}"
        raised = "" if power == 1 else f"^{{{power:.12g}}}" if latex else f"^{power:.12g}"
        sign = ("-" if coefficient < 0 else "") if not terms else "{} " * latex + ("- " if coefficient < 0 else "+ ")
        terms.append(sign + number + ((r"\,t" if latex else "*t") + raised if power else ""))
    return terms or ["0"]


def series(
    model: Model,
    method: str = "ladm",
    *,
    terms: int = DEFAULT_TERMS,
    tolerance: float = DEFAULT_TOLERANCE,
    t: ArrayLike | None = None,
    rtol: float = CONVERGED_RTOL,
    atol: float | None = None,
) -> Series:
    """The LADM or DTM series at the nominal values, with the terms numbered 0 to `terms`."""
    form, method = form_of(model), choose("method", method, SERIES)
    tolerance = limits.check_positive("the tolerance", tolerance)
    _, horizon = span_of(form, t)
    run = SeriesRun(method, form.system, form.nominal, terms, horizon)
    rtol = max(min(limits.check_positive("rtol", rtol), CONVERGED_RTOL, tolerance / 100), 1e-13)
    return Series(run, model.states, *converged(form, min(horizon, run.first_delay), rtol, atol), tolerance)
