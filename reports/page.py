"""One Markdown page of the gallery, with its pictures and full tables."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import fuzzyfde as ff

HERE = Path(__file__).parent


def printed(name: str) -> pd.DataFrame:
    """Numbers as a paper prints them."""
    return pd.read_csv(HERE / "printed" / f"{name}.csv")


def compared(frame: pd.DataFrame, computed: object) -> pd.DataFrame:
    frame = frame.assign(computed=computed)
    return frame.assign(difference=(frame["printed"] - frame["computed"]).round(12) + 0.0)


def claims(rows: list[tuple[str, float, float]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=["what", "printed", "computed"])
    return compared(frame, frame["computed"])


def equilibrium(analysis: ff.Analysis, kind: str):
    return next(point for point in analysis.equilibria if point.kind == kind)


class Page:
    def __init__(self, name: str, is_fit: bool = False) -> None:
        self.name, self.model = name, ff.load(name)
        source, link = self.model.source, f"[`{name}`](../models/{name}.toml)"
        lead = (
            f"After {source}. The model is {link}; its uncertain ranges are illustrative. `make gallery` regenerates "
            "this page. A difference is printed minus computed."
        )
        if is_fit:
            lead = f"Data: {source}. The model, {link}, is ours. `make gallery` regenerates this page."
        self._parts = [f"# {self.model.title}", lead]
        self._digits = 4 if is_fit else 7

    def text(self, text: str) -> None:
        self._parts.append(inspect.cleandoc(text))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        path = Path("pictures", f"{self.name}-{name}.png")
        figure.savefig(HERE / path, dpi=110)
        plt.close(figure)
        self._parts.append(f"![{caption}]({path.as_posix()})\n\n*{caption}*")

    def table(self, frame: pd.DataFrame) -> None:
        def cell(value: object, column: str) -> str:
            digits = 2 if "difference" in column else 9 if column in ("printed", "computed") else self._digits
            return "" if pd.isna(value) else f"{value:.{digits}g}" if isinstance(value, float) else str(value)

        rows = [[cell(value, column) for column, value in row.items()] for row in frame.to_dict("records")]
        self._parts.append(
            "\n".join(f"| {' | '.join(row)} |" for row in [frame.columns, ["---"] * frame.shape[1], *rows])
        )

    def full_table(self, name: str, frame: pd.DataFrame) -> None:
        path = Path("tables", f"{self.name}-{name}.csv")
        frame.to_csv(HERE / path, index=False, float_format="%.10g", lineterminator="\n")
        self._parts.append(f"[All {len(frame)} cells]({path.as_posix()}), each with its computed value and difference.")

    def bands(self, model: ff.Model, caption: str) -> None:
        ranges = ", ".join(f"{name} = `{value}`" for name, value in model.uncertain.items())
        band = ff.band(model)
        self.text(f"## Under uncertainty\n\nWith {ranges}. {band.notes[0]}")
        self.figure("band", band.plot(), caption)
        self.table(ff.band(model, [0, 1], quantities=True).to_frame())

    @contextmanager
    def quoting_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ff.ResultWarning)
            yield
        self._parts += [f"> {warning.message}" for warning in caught if warning.category is ff.ResultWarning]

    def write(self) -> None:
        (HERE / f"{self.name}.md").write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")
