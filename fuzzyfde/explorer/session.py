"""One open page: it turns each change into work, and draws only what still belongs to the sliders."""

import asyncio
import base64
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from bokeh.document import Document
from bokeh.models import Button, ColumnDataSource, CustomJS, Row

from fuzzyfde.errors import FuzzyFDEError
from fuzzyfde.explorer import computing, downloads, threshold
from fuzzyfde.explorer.charts import Charts
from fuzzyfde.explorer.controls import Controls
from fuzzyfde.explorer.readout import Readout
from fuzzyfde.explorer.results import Answer, Bands, Curves, View
from fuzzyfde.explorer.subject import Subject
from fuzzyfde.explorer.workers import Superseded, Worker
from fuzzyfde.model.model import form_of

T = TypeVar("T")

_REST_SECONDS = 0.15  # after the curve; until then the slider may still be moving, and the curve needs the cores
_DOWNLOADS = {"toml": "Model", "png": "Figure, PNG", "pdf": "Figure, PDF", "csv": "Table"}
_SAVE = """
const [name, content] = cb_obj.data.file
const bytes = Uint8Array.from(atob(content), (x) => x.charCodeAt(0))
const link = Object.assign(document.createElement("a"), {href: URL.createObjectURL(new Blob([bytes])), download: name})
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 60000)
"""


class Workers(NamedTuple):
    """Slow work never stands in the way of the curve."""

    curves: Worker
    bands: Worker
    others: Worker


@dataclass
class _Round:
    """What is known so far for one position of the controls."""

    view: View | None = None
    curves: Curves | None = None
    bands: Bands | None = None
    is_band_final: bool = False
    answers: list[Answer] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    is_done: bool = False


class Session:
    def __init__(self, subject: Subject, workers: Workers, document: Document) -> None:
        self._subject, self._workers, self._document = subject, workers, document
        self._latest = self._drawn = _Round()
        self._is_solving, self._is_open = False, True
        self._tasks: set[asyncio.Task[None]] = set()
        self._controls, self._charts, self._readout = Controls(subject, self._changed), Charts(), Readout()
        self._file = ColumnDataSource({"file": []})
        self._file.js_on_change("data", CustomJS(code=_SAVE))
        self._downloads = 0
        self._buttons = {format: self._button(format, label) for format, label in _DOWNLOADS.items()}
        buttons = Row(*self._buttons.values(), name="downloads", spacing=6, styles={"flex-wrap": "wrap"})
        buttons.tags = [self._file]  # a model reaches the browser only through one that is shown
        roots = (self._controls.sliders, self._controls.settings, self._charts.layout, *self._readout.parts, buttons)
        for root in roots:
            document.add_root(root)
        document.on_session_destroyed(lambda context: self._close())
        document.js_on_event("connection_lost", CustomJS(code='document.body.classList.add("lost")'))
        document.on_event("document_ready", lambda event: self._changed())
        self._show()

    def _close(self) -> None:
        self._is_open = False

    def _changed(self) -> None:
        self._latest = _Round()
        if not self._is_solving:
            self._is_solving = True
            self._start(self._follow())

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)  # the loop holds its tasks only weakly
        task.add_done_callback(self._tasks.discard)

    async def _on_page(self, change: Callable[[], None]) -> None:
        """The document may be changed only under its lock."""
        done = asyncio.Event()

        def locked() -> None:
            try:
                change()
            except Exception as error:
                # A page that is half drawn must not pass for a finished one.
                self._drawn.errors.append(f"The page is not up to date, through a fault in fuzzyfde: {error!r}")
                self._show()
                raise
            finally:
                done.set()

        if self._is_open:
            self._document.add_next_tick_callback(locked)
            await done.wait()

    async def _follow(self) -> None:
        """Solve one position at a time, and skip those that the slider passed meanwhile."""
        try:
            while (current := self._latest) is not self._drawn and self._is_open:
                await self._solve(current)
        finally:
            self._is_solving = False
        if current.curves is not None:
            self._start(self._complete(current))

    async def _solve(self, current: _Round) -> None:
        slow = asyncio.get_running_loop().call_later(_REST_SECONDS, lambda: self._start(self._on_page(self._show)))
        try:
            current.view = self._controls.view()
            current.curves = await self._ask(current, self._workers.curves, computing.curves)
        except Superseded:
            return
        except FuzzyFDEError as error:
            current.errors.append(f"There is no solution: {error}")
            current.is_done = True
        finally:
            slow.cancel()
        await self._on_page(lambda: self._draw(current))

    def _draw(self, current: _Round) -> None:
        self._drawn = current
        if current.view is None or current.curves is None:
            self._charts.clear()
        else:
            self._charts.draw_curves(current.curves, downloads.time_label(current.view))
            if current is self._latest:
                self._controls.follow(current.curves.values)
        self._show()

    async def _ask(self, current: _Round, worker: Worker, task: Callable[..., T], *arguments: Any) -> T:
        return await worker.run(lambda: current is self._latest and self._is_open, task, current.view, *arguments)

    async def _complete(self, current: _Round) -> None:
        await asyncio.sleep(_REST_SECONDS)
        outcomes = await asyncio.gather(self._add_bands(current), self._add_r0(current))
        current.is_done = all(outcomes)
        await self._update(current)

    async def _update(self, current: _Round, with_bands: bool = False) -> None:
        def change() -> None:
            if current is self._latest:
                if with_bands:
                    self._charts.draw_bands(current.bands)
                self._show()

        await self._on_page(change)

    async def _add_bands(self, current: _Round) -> bool:
        """Whether it came to an end before the next change."""
        assert current.curves is not None
        worker = self._workers.bands
        try:
            if current.curves.is_uncertain:
                current.bands = await self._ask(current, worker, computing.bands, True)
                await self._update(current, with_bands=True)
                current.bands = await self._ask(current, worker, computing.bands, False)
        except Superseded:
            return False
        except FuzzyFDEError as error:
            current.bands = None
            current.errors.append(f"There is no band: {error}")
        current.is_band_final = True
        await self._update(current, with_bands=True)
        if current.bands is None or not current.curves.numbers:
            return True
        return await self._add_numbers(current, worker, computing.quantity_ranges, "The quantities have no ranges")

    async def _add_r0(self, current: _Round) -> bool:
        if current.view is None or not current.view.spec.infected:
            return True
        return await self._add_numbers(current, self._workers.others, threshold.reproduction_number, "There is no R0")

    async def _add_numbers(self, current: _Round, worker: Worker, task: Callable[..., Answer], lack: str) -> bool:
        try:
            current.answers.append(await self._ask(current, worker, task))
        except Superseded:
            return False
        except FuzzyFDEError as error:
            current.answers.append(Answer(warnings=[f"{lack}: {error}"]))
        await self._update(current)
        return True

    def _show(self) -> None:
        drawn, model = self._drawn, form_of(self._subject.model).spec
        names = [threshold.R0] * bool(model.infected) + list(model.quantities)
        answers = [Answer(warnings=[*self._subject.warnings]), drawn.curves, drawn.bands, *drawn.answers]
        self._readout.show(names, [x for x in answers if x], self._status, drawn.errors, not drawn.is_done)
        for format, button in self._buttons.items():
            button.disabled = format != "toml" and not self._is_final

    @property
    def _is_final(self) -> bool:
        return self._drawn is self._latest and self._drawn.is_band_final

    @property
    def _status(self) -> str:
        drawn = self._drawn
        if drawn is not self._latest or not (drawn.curves or drawn.errors):
            return "Solving…"
        if drawn.curves is None:
            return "The run failed. Change a value, or reset."
        if not drawn.curves.is_uncertain:
            return "No value is uncertain. For a band, move a ± slider."
        if drawn.bands is None:
            return "The line is the nominal run. It has no band." if drawn.is_band_final else "Finding the band…"
        if not drawn.is_band_final:
            return f"Rough band, from {drawn.bands.runs:,} runs: it may be too narrow. Refining…"
        return f"Full band, from {drawn.bands.runs:,} runs. The palest is r = 0."

    def _button(self, format: str, label: str) -> Button:
        button = Button(name=f"download {format}", label=f"↓ {label}", margin=(0, 0, 6, 0))
        button.on_click(lambda: self._start(self._download(format)))
        return button

    async def _download(self, format: str) -> None:
        """Of the page as it is at the click, whatever moves afterwards."""
        drawn, worker = self._drawn, self._workers.others
        try:
            view = self._controls.view()
            if format == "toml":
                content = await worker.run(lambda: True, downloads.model_file, view)
            elif not self._is_final:
                raise FuzzyFDEError("the plots were not finished; try again when they are")
            elif format == "csv":
                content = await worker.run(lambda: True, downloads.table_file, view, drawn.curves, drawn.bands)
            else:
                content = await worker.run(lambda: True, downloads.figure_file, view, drawn.curves, drawn.bands, format)
        except FuzzyFDEError as error:
            self._latest.errors.append(f"There is nothing to download: {error}")
            await self._on_page(self._show)
            return
        self._downloads += 1  # the same file twice is then a change too
        file = [f"{self._subject.name}-explored.{format}", base64.b64encode(content).decode(), str(self._downloads)]
        await self._on_page(lambda: self._file.update(data={"file": file}))
