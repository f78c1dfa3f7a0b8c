"""The buttons for downloads. A file travels over the page's own connection, so the server needs no path for it."""

import base64
import itertools
from collections.abc import Callable
from functools import partial

from bokeh.models import Button, ColumnDataSource, CustomJS, Row

_LABELS = {"toml": "Model", "png": "Figure, PNG", "pdf": "Figure, PDF", "csv": "Table"}
_SAVE = """
const [name, content] = cb_obj.data.file
const bytes = Uint8Array.from(atob(content), (x) => x.charCodeAt(0))
const link = Object.assign(document.createElement("a"), {href: URL.createObjectURL(new Blob([bytes])), download: name})
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 60000)
"""


class DownloadButtons:
    def __init__(self, on_click: Callable[[str], None]) -> None:
        """`on_click` is given the file's extension."""
        self._file = ColumnDataSource({"file": []})
        self._file.js_on_change("data", CustomJS(code=_SAVE))
        self._numbers = itertools.count()  # Bokeh would not send the same file twice
        self.layout = Row(name="downloads", spacing=6, styles={"flex-wrap": "wrap"}, tags=[self._file])
        for format, label in _LABELS.items():
            button = Button(name=f"download {format}", label=f"↓ {label}", margin=0)
            button.on_event("button_click", partial(_clicked, on_click, format))
            self.layout.children.append(button)

    def save(self, name: str, content: bytes) -> None:
        self._file.data = {"file": [name, base64.b64encode(content).decode(), str(next(self._numbers))]}


def _clicked(on_click: Callable[[str], None], format: str, event: object) -> None:
    on_click(format)
