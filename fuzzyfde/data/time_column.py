"""Which columns hold the times, and what their cells stand for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fuzzyfde.data.cells import Cell, key, listed, quoted, text_of
from fuzzyfde.data.dates import YEARS, month_of, parse_date
from fuzzyfde.data.grid import TOP_ROWS, Account, Row, is_value
from fuzzyfde.data.numerals import is_number, readings, whole_number
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.respelling import mostly, names_a, respelled
from fuzzyfde.data.selection import UNCOMPUTED
from fuzzyfde.data.table import Table
from fuzzyfde.data.weeks import LAST_WEEK
from fuzzyfde.errors import ModelError

_CLOCK = re.compile(r"\d\d?:\d\d")
_ROW_NUMBERS = re.compile(r"|unnamed:\d+|#|id|no\.?|nr\.?|index|row|obs")


class TimeColumn(NamedTuple):
    name: str
    columns: tuple[int, ...]
    cells: list[Cell]  # one for each row, in a form that is a number or a date wherever it can be


def find_times(
    table: Table, rows: Sequence[Row], wanted: Sequence[int], options: ReadOptions, account: Account
) -> TimeColumn:
    if options.time is None:
        columns = _default_columns(table, rows, wanted, options, account)
    elif "," in options.time and not table.matches(options.time):
        columns = _named_parts(table, rows, options.time)
    else:
        columns = (table.column(options.time),)
    name = ",".join(map(table.label, columns))
    if len(columns) == 2 and _holds_clock(rows, columns[1]):
        cells: list[Cell] = [" ".join(text_of(row.at(column)) for column in columns).strip() for row in rows]
    elif len(columns) > 1:
        are_weeks = len(columns) == 2 and not names_a("month", table.header[columns[1]])
        cells = [_joined([row.at(column) for column in columns], are_weeks) for row in rows]
    else:
        cells = respelled(name, [row.at(columns[0]) for row in rows], options, account)
    if not any(map(is_value, cells)):
        example = next((cell for cell in cells if cell != ""), "")
        if text_of(example).startswith("="):
            raise ModelError(f"each time in {quoted(name)} {UNCOMPUTED}")
        raise ModelError(
            f"{quoted(name)} holds no times: {quoted(example)} is neither a number nor a whole date, with its year, "
            "such as 2020-03-01, 1 Mar 2020, Mar 2020 or 2020-W09. Name the time column with --time"
        )
    return TimeColumn(name, columns, cells)


def _sample(rows: Sequence[Row], column: int) -> list[Cell]:
    """From the rows with a number in them, which leaves out notes."""
    return [row.at(column) for row in rows[:TOP_ROWS] if len(row.filled) > 1 and any(map(is_number, row.cells))]


def _holds_clock(rows: Sequence[Row], column: int) -> bool:
    return mostly(lambda cell: _CLOCK.match(text_of(cell)), _sample(rows, column))


def _part(cell: Cell) -> int | None:
    """A year, month, week or day, such as 5, W05 or May."""
    text = text_of(cell).lower()
    return whole_number(re.sub(r"^(week|wk|kw|w) ?", "", text)) or month_of(text.rstrip("."))


def _parts(table: Table, rows: Sequence[Row], kind: str, allowed: range) -> list[int]:
    named = [column for column, header in enumerate(table.header) if names_a(kind, header)]
    return [column for column in named if mostly(lambda cell: (_part(cell) or 0) in allowed, _sample(rows, column))]


def _calendar_columns(table: Table, rows: Sequence[Row], first: int) -> tuple[int, ...]:
    """Year, month and day columns; else year and week; else year and month."""
    years = _parts(table, rows, "year", YEARS)
    if not years and mostly(lambda cell: (whole_number(cell) or 0) in YEARS, _sample(rows, first)):
        years = [first]
    weeks = _parts(table, rows, "week", range(1, LAST_WEEK + 1))
    months, days = _parts(table, rows, "month", range(1, 13)), _parts(table, rows, "day", range(1, 32))
    for parts in ((years, months, days), (years, weeks), (years, months)):
        if all(parts):
            return tuple(part[0] for part in parts) if all(len(part) == 1 for part in parts) else ()
    return ()


def _default_columns(
    table: Table, rows: Sequence[Row], wanted: Sequence[int], options: ReadOptions, account: Account
) -> tuple[int, ...]:
    samples = {column: _sample(rows, column) for column in range(len(table.header))}
    used = [x for x, cells in samples.items() if table.header[x] or any(cell != "" for cell in cells)]
    first, header = used[0], table.header
    times = {x: respelled(header[x], samples[x], options, Account()) for x in used if x not in wanted}
    dated = [column for column, cells in times.items() if mostly(parse_date, cells)]
    if first in dated:
        has_clock = first + 1 in times and names_a("time", header[first + 1]) and _holds_clock(rows, first + 1)
        lacks_clock = not any(":" in text_of(cell) for cell in times[first])
        return (first, first + 1) if has_clock and lacks_clock else (first,)
    named = [x for x, cells in times.items() if names_a("time", header[x]) and mostly(is_number, cells)]
    calendar = _calendar_columns(table, rows, first)
    others = [calendar] if calendar else [(column,) for column in dated or named if column != first]
    choices = " or ".join(quoted(",".join(map(table.label, columns))) for columns in others[:3])
    is_numeric = first in times and mostly(is_number, times[first])
    is_label = _ROW_NUMBERS.fullmatch(key(header[first])) or len(set(samples[first])) == 1
    is_measured = first not in named and _rises_and_falls(samples[first])
    if is_numeric and first not in calendar and not ((is_label or is_measured) and others):
        if first not in named and (others or (is_label and len(times) > 1 and len(samples[first]) > 1)):
            account.warnings.append(
                f"The times were taken from the first column, {quoted(table.label(first))}. "
                f"If they are in {choices or 'another'}, give that as --time."
            )
        return (first,)
    # A first column of dates in a form that is not read is refused, and not passed over for numbers elsewhere.
    if len(others) == 1 and not (names_a("date", header[first]) and not calendar and not dated):
        if first not in calendar:
            account.notes.append(f"The first column, {quoted(table.label(first))}, holds no times.")
        return others[0]
    if len(others) > 1:
        raise ModelError(f"the first column holds no times, and {choices} could; choose with --time")
    if first in wanted:
        raise ModelError(
            f"the first column, {quoted(header[first])}, is one to fit; name the time column with --time. "
            f"The columns are {listed(quoted(text) for text in header if text)}"
        )
    return (first,)


def _rises_and_falls(cells: Sequence[Cell]) -> bool:
    values = [min(readings(cell).values()) for cell in cells if is_number(cell)]
    return values not in (sorted(values), sorted(values, reverse=True))


def _named_parts(table: Table, rows: Sequence[Row], names: str) -> tuple[int, ...]:
    columns = [table.column(name.strip()) for name in names.split(",")]
    if len(columns) == 2 and _holds_clock(rows, columns[1]):
        return tuple(columns)
    years = [x for x in columns if mostly(lambda cell: (_part(cell) or 0) in YEARS, _sample(rows, x))]
    rest = sorted(set(columns) - set(years), key=lambda x: (not names_a("month", table.header[x]), columns.index(x)))
    if len(years) != 1 or len(rest) not in (1, 2) or (len(rest) == 1 and names_a("day", table.header[rest[0]])):
        raise ModelError("--time takes a column, DATE,TIME, or YEAR,WEEK or YEAR,MONTH[,DAY] with four-digit years")
    if len(rest) == 1 and not names_a("month", table.header[rest[0]]) and not names_a("week", table.header[rest[0]]):
        numbers = [_part(row.at(rest[0])) or 0 for row in rows]
        if max(numbers) <= 12:
            raise ModelError(f"{quoted(table.label(rest[0]))} may hold weeks or months; rename it 'week' or 'month'")
    return (*years, *rest)


def _joined(cells: Sequence[Cell], are_weeks: bool) -> Cell:
    parts = [_part(cell) for cell in cells]
    if None in parts:
        texts = [text_of(cell) for cell in cells]
        # Words come first, so that a total is seen as one. The mark keeps a lone year from passing for a time.
        return (
            " & ".join(text or "?" for text in sorted(texts, key=lambda x: not x[:1].isalpha())) if any(texts) else ""
        )
    return ("-W" if are_weeks else "-").join(f"{part:02}" for part in parts)
