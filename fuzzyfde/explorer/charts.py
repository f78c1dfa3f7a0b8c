"""The plots: a panel for each state, definition and observation."""

from typing import Any

import numpy as np
from bokeh.models import BasicTickFormatter, Column, ColumnDataSource, CustomJSHover, HoverTool, PlainText, Title
from bokeh.plotting import figure

from fuzzyfde.explorer.observed import Marks
from fuzzyfde.explorer.results import Bands, Curves, Ribbon
from fuzzyfde.model.inputs import DEFAULT_LEVELS

_SHADES = ("#d3e6f2", "#b5d5e9", "#94c3df", "#70afd4", "#4d9cc9")  # by level
_INK, _MARK = "#14212b", "#d55e00"
_MANY_MARKS = 80
_BAND_COLUMNS = ("t", "value", *(f"{side}{k}" for side in ("lower", "upper") for k in range(len(DEFAULT_LEVELS))))
_HOVERED_LEVELS = (0, 2)  # r = 0 and 0.5
_GRID = "repeat(auto-fit, minmax(min(100%, max(var(--least-panel), {share}%)), 1fr))"


class Charts:
    def __init__(self) -> None:
        self._panels: dict[str, _Panel] = {}
        self.layout = Column(name="charts", sizing_mode="stretch_width")

    def draw_curves(self, curves: Curves, time_label: str) -> None:
        """A band belongs to one curve, so the last one goes."""
        if list(curves.panels) != list(self._panels):
            self._panels = {name: _Panel(name, time_label) for name in curves.panels}
            columns = 1 if len(self._panels) == 1 else 2 if len(self._panels) <= 4 else 3
            self.layout.update(
                children=[panel.plot for panel in self._panels.values()],
                styles={"display": "grid", "grid-template-columns": _GRID.format(share=100 // (columns + 1) + 1)},
            )
        for name, panel in self._panels.items():
            panel.draw_curve(*curves.panels[name], curves.marks.get(name))

    def draw_bands(self, bands: Bands | None) -> None:
        for name, panel in self._panels.items():
            panel.draw_band(bands.panels[name] if bands else None)

    def clear(self) -> None:
        for panel in self._panels.values():
            panel.draw_curve(np.empty(0), np.empty(0), panel.marks)


class _Panel:
    def __init__(self, name: str, time_label: str) -> None:
        self.marks: Marks | None = None
        self._curve = ColumnDataSource({"t": [], "value": []}, name=f"curve {name}")
        self._band = ColumnDataSource({column: [] for column in _BAND_COLUMNS}, name=f"band {name}")
        self._marks = ColumnDataSource({"t": [], "value": [], "fill": [], "size": []}, name=f"data {name}")
        # Unseen points hold the axes where they last came to rest, so that a drag moves the curve and not the scale.
        self._extent = ColumnDataSource({"t": [], "value": []})
        self.plot = plot = _empty_plot(name, time_label)
        for k, shade in enumerate(_SHADES):
            plot.varea("t", f"lower{k}", f"upper{k}", source=self._band, fill_color=shade)
        plot.scatter("t", "value", source=self._extent, alpha=0)
        along_band = plot.line("t", "value", source=self._band, alpha=0)
        along_curve = plot.line("t", "value", source=self._curve, color=_INK, line_width=1.8)
        points = plot.scatter("t", "value", source=self._marks, size="size", fill_color="fill", line_color=_MARK)
        ranges = [(f"r = {DEFAULT_LEVELS[k]:g}", f"@lower{k}{{n}} to @upper{k}{{n}}") for k in _HOVERED_LEVELS]
        self._on_curve = _hover(along_curve, "nominal", mode="vline")
        self._hovered = along_curve
        plot.add_tools(self._on_curve, _hover(along_band, "nominal", *ranges, mode="vline"))
        plot.add_tools(_hover(points, "data", attachment="below", limit=1))

    def draw_curve(self, times: Any, values: Any, marks: Marks | None) -> None:
        self._show_band({column: [] for column in _BAND_COLUMNS})
        if len(times) and len(self._extent.data["t"]) and times[-1] != self._extent.data["t"][-1]:
            self._extent.data = {"t": [], "value": []}
        self._curve.data = {"t": times, "value": np.where(np.isfinite(values), values, np.nan)}
        if marks is None and self.marks is not None:
            self._marks.data = {column: [] for column in self._marks.data}
        elif marks is not None and not (self.marks and all(map(np.array_equal, marks, self.marks))):
            fills = ["white" if is_held_out else _MARK for is_held_out in marks.is_held_out]
            sizes = np.full(len(fills), 3 if len(fills) > _MANY_MARKS else 6)
            self._marks.data = {"t": marks.times, "value": marks.values, "fill": fills, "size": sizes}
        self.marks = marks

    def draw_band(self, ribbon: Ribbon | None) -> None:
        times, values = np.asarray(self._curve.data["t"]), np.asarray(self._curve.data["value"])
        if ribbon is not None:
            columns = (ribbon.times, ribbon.nominal, *ribbon.lower, *ribbon.upper)
            self._show_band(dict(zip(_BAND_COLUMNS, columns, strict=True)))
            values = np.r_[values, ribbon.lower[0], ribbon.upper[0]]
        if np.isfinite(values).any():
            self._extent.data = {"t": [times[0], times[-1]], "value": [np.nanmin(values), np.nanmax(values)]}

    def _show_band(self, columns: dict[str, Any]) -> None:
        if len(columns["t"]) or len(self._band.data["t"]):
            self._band.data = columns
            self._on_curve.renderers = [] if len(columns["t"]) else [self._hovered]


def _empty_plot(name: str, time_label: str) -> Any:
    plot: Any = figure(name=f"plot {name}", tools="", toolbar_location=None, x_axis_label=time_label)
    plot.update(
        title=Title(text=PlainText(name), text_font_size="14px", standoff=4),
        sizing_mode="stretch_width",
        styles={"height": "var(--panel-height)", "min-width": "0"},
        height_policy="max",
        min_border_left=58,  # so that the frame stays put when the ticks change
        min_border_right=16,
        outline_line_color=None,
    )
    plot.x_range.range_padding = 0.01
    plot.grid.grid_line_color = "#edf0f3"
    for axis in plot.axis:
        axis.update(minor_tick_line_color=None, major_tick_in=0, axis_line_color="#9aa5b0")
        axis.update(major_tick_line_color="#9aa5b0", axis_label_text_font_style="normal", axis_label_standoff=0)
    plot.yaxis.formatter = BasicTickFormatter(power_limit_low=-4, power_limit_high=6)
    return plot


def _hover(renderer: Any, label: str, *rows: tuple[str, str], **options: Any) -> HoverTool:
    number = CustomJSHover(code="return String(Number(value.toPrecision(6)))")
    return HoverTool(
        renderers=[renderer],
        tooltips=[("t", "@t{n}"), (label, "@value{n}"), *rows],
        formatters={f"@{column}": number for column in renderer.data_source.data},
        **{"limit": 1, **options},
    )
