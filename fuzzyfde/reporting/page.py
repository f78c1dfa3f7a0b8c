"""A report as it is put together: sections of text, formulas, figures and tables, and the files beside them."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure
from pandas import DataFrame

from fuzzyfde.output import tables
from fuzzyfde.output.printer import Job, Printer
from fuzzyfde.output.result import Result, at_few_times, presentation
from fuzzyfde.output.rounding import to_few_digits
from fuzzyfde.output.style import closed
from fuzzyfde.reporting.typesetting import DESKTOP, PHONE, mathml

_MOST_ROWS = 60
_MOST_COLUMNS = 13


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

    @property
    def is_absent(self) -> bool:
        """Whether all that it has to say is why it has nothing."""
        return [block["kind"] for block in self.blocks] == ["skipped"]

    def text(self, text: str, kind: str = "text") -> None:
        self.blocks.append({"kind": kind, "text": text})

    def left_out(self, what: str, why: str) -> None:
        self.text(f"Left out: {what}, since {why}.", "skipped")

    def accuracy(self, result: Result) -> None:
        if result.notes:
            self.text(" ".join(note.removesuffix(".") + "." for note in result.notes), "accuracy")

    def formulas(self, lines: list[list[str]]) -> None:
        """Each line is a list of LaTeX pieces, between which it may break."""
        for line in lines:
            wide, narrow = (Markup(" ").join(mathml(piece, room) for piece in line) for room in (DESKTOP, PHONE))
            self.blocks.append({"kind": "formula", "wide": wide, "narrow": narrow})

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

    def table(
        self, name: str, frame: DataFrame, caption: str, shown: DataFrame | None = None, is_exact: bool = False
    ) -> None:
        """The CSV file has all of `frame`. The page and the LaTeX file have `shown`, or a few of the times.

        Numbers that are not yet rounded get few digits there, unless the table `is_exact`.
        """
        shown = at_few_times(frame, 6) if shown is None else shown
        is_cut = len(shown) > _MOST_ROWS or shown.shape[1] > _MOST_COLUMNS
        if is_cut or ("t" in frame and shown.size < frame.size):
            caption += " The CSV file has the full table."
        shown = shown.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
        shown = shown if is_exact else to_few_digits(shown)
        self.files |= {f"{name}.csv": tables.as_csv(frame).encode(), f"{name}.tex": tables.as_latex(shown).encode()}
        self.blocks.append({"kind": "table", "name": name, "caption": caption, "html": Markup(tables.as_html(shown))})

    def tables_of(self, result: Result, *prefix: str, last: Sequence[str] = ()) -> None:
        """Each of its tables, in files that are named after the title. One that says nothing is not on the page.

        In a table too wide for the page, the `last` columns move to its end, so that they are the ones to be cut.
        """

        def name_of(title: str) -> str:
            return "-".join([*prefix, *re.findall(r"\w+", title.partition(",")[0].lower())])

        for_reading = {name_of(title): (title, frame) for title, frame in presentation(result).tables().items()}
        for full_title, frame in presentation(result).full_tables().items():
            title, shown = for_reading.get(name := name_of(full_title), (full_title, frame))
            if last and shown.shape[1] > _MOST_COLUMNS:
                shown = shown[sorted(shown.columns, key=lambda column: column in last)]
            self.table(name, frame, f"{title}.", shown)
            if name not in for_reading or not len(shown):
                self.blocks.pop()


def render(title: str, source: str, sections: list[Section], findings: Sequence[str], warnings: Sequence[str]) -> bytes:
    """The first section is the overview."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    overview, *others = sections
    return template.render(
        title=title,
        source=source,
        overview=overview,
        sections=[x for x in others if not x.is_absent],
        absent=[x for x in others if x.is_absent],
        findings=findings,
        warnings=warnings,
    ).encode()
