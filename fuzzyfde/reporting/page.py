"""A report as it is put together: sections of text, formulas, figures and tables, and the files beside them."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from latex2mathml.converter import convert
from markupsafe import Markup
from matplotlib.figure import Figure
from pandas import DataFrame

from fuzzyfde.output import tables
from fuzzyfde.output.printer import Job, Printer
from fuzzyfde.output.result import Result, at_few_times, presentation
from fuzzyfde.output.style import closed

_MOST_ROWS = 60
_MOST_COLUMNS = 13


def mathml(latex: str) -> Markup:
    """The LaTeX comes from parsed formulas, whose names hold only letters and digits."""
    return Markup(convert(r"\displaystyle " + latex).replace(' xmlns="http://www.w3.org/1998/Math/MathML"', ""))


@dataclass
class Section:
    key: str
    title: str
    printer: Printer
    blocks: list[dict[str, Any]] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    _unfinished: list[tuple[dict[str, Any], Job]] = field(default_factory=list)

    def text(self, text: str, kind: str = "text") -> None:
        self.blocks.append({"kind": kind, "text": text})

    def left_out(self, what: str, why: str) -> None:
        self.text(f"Left out: {what}, since {why}.", "skipped")

    def accuracy(self, result: Result) -> None:
        if result.notes:
            self.text(" ".join(note.removesuffix(".") + "." for note in result.notes), "accuracy")

    def formulas(self, lines: list[list[str]]) -> None:
        """Each line is a list of LaTeX pieces, between which it may break."""
        self.blocks.append({"kind": "formulas", "lines": [[mathml(piece) for piece in line] for line in lines]})

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Its picture and its files are missing until `finish_figures`."""
        block = {"kind": "figure", "name": name, "caption": caption, "width": round(figure.get_figwidth() * 112)}
        self._unfinished.append((block, self.printer.submit(figure, ("svg", "png"), closed(figure))))
        self.blocks.append(block)

    def finish_figures(self) -> None:
        """A figure that cannot be drawn is left out, and its error is raised once the others are done."""
        errors = []
        for block, job in self._unfinished:
            try:
                svg, png = self.printer.files(job)
            except Exception as error:
                self.blocks.remove(block)
                errors.append(error)
            else:
                self.files |= {f"{block['name']}.svg": svg, f"{block['name']}.png": png}
                block["picture"] = base64.b64encode(svg).decode()
        self._unfinished.clear()
        if errors:
            raise errors[0]

    def table(self, name: str, frame: DataFrame, caption: str, shown: DataFrame | None = None) -> None:
        """The CSV file has all of `frame`. The page and the LaTeX file have `shown`, or a few of the times."""
        shown = at_few_times(frame, 6) if shown is None else shown
        if len(shown) > _MOST_ROWS or shown.shape[1] > _MOST_COLUMNS:
            shown = shown.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
        if shown.size < frame.size:
            caption += " The CSV file has the full table."
        self.files |= {f"{name}.csv": tables.as_csv(frame).encode(), f"{name}.tex": tables.as_latex(shown).encode()}
        self.blocks.append({"kind": "table", "name": name, "caption": caption, "html": Markup(tables.as_html(shown))})

    def tables_of(self, result: Result, *prefix: str, last: Sequence[str] = ()) -> None:
        """Each of its tables for reading, in a file that is named after the title.

        In a table too wide for the page, the `last` columns move to its end, so that they are the ones to be cut.
        """
        for title, frame in presentation(result).tables().items():
            name, shown = "-".join([*prefix, *re.findall(r"\w+", title.partition(",")[0].lower())]), None
            if last and frame.shape[1] > _MOST_COLUMNS:
                shown = frame[sorted(frame.columns, key=lambda column: column in last)]
            self.table(name, frame, f"{title}.", shown)


def render(title: str, source: str, sections: list[Section]) -> bytes:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    findings = [finding for section in sections for finding in section.findings]
    warnings = dict.fromkeys(warning for section in sections for warning in section.warnings)
    return template.render(title=title, source=source, sections=sections, findings=findings, warnings=warnings).encode()
