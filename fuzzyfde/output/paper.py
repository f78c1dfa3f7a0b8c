"""A figure's files. This needs matplotlib alone, so a process that only draws starts quickly."""

import io
import os
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

DPI = 200
TRUE_TYPE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
_NO_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class PaperFigure(Figure):
    """Fonts are chosen when a figure is saved, after our settings are gone. Journals refuse the default, Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        # PdfPages, which is no file, embeds its fonts later at its own setting. The text on each page must match.
        is_file = isinstance(fname, str | bytes | os.PathLike) or hasattr(fname, "write")
        with matplotlib.rc_context(TRUE_TYPE if is_file else None):
            super().savefig(fname, **options)


class PlainTicks(ScalarFormatter):
    """Only the multiplier is typeset as mathematics. For every tick, that would take longer than all the drawing."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def in_units(value: float, _position: int, unit: float) -> str:
    return f"{round(value / unit, 9) + 0:g}".replace("-", "−")


def files_of(figure: Figure, formats: Sequence[str], dpi: int, settings: dict[Any, Any]) -> list[bytes]:
    """With no date in them. The figure keeps its layout from here on."""
    files = []
    with matplotlib.rc_context(settings | {"figure.autolayout": False, "figure.constrained_layout.use": False}):
        FigureCanvasAgg(figure)
        figure.set_dpi(dpi)
        # With any layout engine, even one that does nothing, each file would be drawn twice.
        if (layout := figure.get_layout_engine()) is not None:
            layout.execute(figure)
            figure.set_layout_engine(None)
        for format in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=format, dpi=dpi, metadata=_NO_DATE.get(format))
            files.append(buffer.getvalue())
    return files
