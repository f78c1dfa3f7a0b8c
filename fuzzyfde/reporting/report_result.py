"""The result of `report`."""

import html
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Report:
    """What `report` wrote. It can stand for the page's path, as in ``open(result)``.

    Attributes
    ----------
    path : pathlib.Path
        The page.
    findings : tuple of str
        The main results, in sentences. Their ranges are those of the lowest r-level.
    warnings : tuple of str
        Where they need care, each after its section's title.
    failed : dict of str to str
        The reason for each section that could not be computed.

    Examples
    --------
    >>> import fuzzyfde as ff
    >>> result = ff.report(ff.Model({"y": "1"}, initial={"y": 0}, t_end=1), "ramp")
    >>> result.path.as_posix(), result.failed
    ('ramp/index.html', {})
    """

    path: Path
    findings: tuple[str, ...]
    warnings: tuple[str, ...]
    failed: dict[str, str]

    def __fspath__(self) -> str:
        return str(self.path)

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in (*self.findings, *self.warnings))
        return f"<p>{html.escape(str(self.path))}</p><ul>{items}</ul>"
