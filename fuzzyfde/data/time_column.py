"""Which columns hold the times, and what their cells stand for."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from fuzzyfde.data.cells import Cell, is_gap, key, listed, quoted, text_of
from fuzzyfde.data.dates import YEARS, month_of, parse_date
from fuzzyfde.data.grid import TOP_ROWS, Account, Row, is_value
from fuzzyfde.data.numerals import is_number, readings, whole_number
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.selection import UNCOMPUTED
from fuzzyfde.data.table import Table
from fuzzyfde.data.weeks import LAST_WEEK, SYSTEM_OF_OPTION
from fuzzyfde.errors import ModelError

_HEADERS = {
    "year": r"year|^yr$|jahr|ann[eé]e|^a[nñ]n?o$|^jaar$|^年$",
    "week": r"week(?!ly|day|end)|^(epi)?wk$|woche(?!ntag)|^[kce]w$|^se$|semaine|semana|settimana|^[週周]$",
    "month": r"month(?!ly)|monat|^mois$|^m[eê]se?$|^maand$|^月$",
    "day": r"^(day|tag|jour|d[ií]a|giorno|dag|日)$",
    "date": r"date|datum|fecha|^data$|дата|日付|日期",
    "time": r"^(t|times?|days?|weeks?|years?|hours?|zeit|tag|temps|tiempo)(\W.*)?$",
}
_ROW_NUMBERS = re.compile(r"|unnamed:\d+|#|id|no\.?|nr\.?|index|row|obs")
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = (61, 400_000)  # spreadsheets count a 29 February 1900, so the days before it are off by one
LIKELY_SERIALS = (10_000, 80_000)  # 1927 to 2119
_YEAR_AND_NUMBER = (
    re.compile(r"(?P<year>\d{4})(?P<mark>[-/._ ])(?P<number>\d\d?)"),
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<mark>)(?P<number>\d\d)"),
    re.compile(r"(?P<number>\d\d?)(?P<mark>[-/.])(?P<year>(?:19|20)\d\d)"),
)
_COMPACT_DATE = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")


class TimeColumn(NamedTuple):
    name: str
    columns: tuple[int, ...]
    cells: list[Cell]  # one for each row, in a form that is a number or a date wherever it can be


def names_a(kind: str, header: str) -> bool:
    return bool(re.search(_HEADERS[kind], key(header)))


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
    if len(columns) > 1:
        are_weeks = len(columns) == 2 and not names_a("month", table.header[columns[1]])
        cells = [_joined([row.at(column) for column in columns], are_weeks) for row in rows]
    else:
        cells = _respelled(name, [row.at(columns[0]) for row in rows], options, account)
    if not any(map(is_value, cells)):
        example = next((cell for cell in cells if cell != ""), "")
        if text_of(example).startswith("="):
            raise ModelError(f"each time in {quoted(name)} {UNCOMPUTED}")
        raise ModelError(
            f"{quoted(name)} holds no times: {quoted(example)} is neither a number nor a whole date, with its year, "
            "such as 2020-03-01, 1 Mar 2020, Mar 2020 or 2020-W09. Name the time column with --time"
        )
    return TimeColumn(name, columns, cells)


def _mostly(test: Callable[[Cell], object], cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in cells if not is_gap(cell)]
    return sum(bool(test(cell)) for cell in filled) > len(filled) / 2


def _sample(rows: Sequence[Row], column: int) -> list[Cell]:
    """From the rows with a number in them, which leaves out notes."""
    return [row.at(column) for row in rows[:TOP_ROWS] if len(row.filled) > 1 and any(map(is_number, row.cells))]


def _part(cell: Cell) -> int | None:
    """A year, month, week or day, such as 5, W05 or May."""
    text = text_of(cell).lower()
    return whole_number(re.sub(r"^(week|wk|kw|w) ?", "", text)) or month_of(text.rstrip("."))


def _parts(table: Table, rows: Sequence[Row], kind: str, allowed: range) -> list[int]:
    named = [column for column, header in enumerate(table.header) if names_a(kind, header)]
    return [column for column in named if _mostly(lambda cell: (_part(cell) or 0) in allowed, _sample(rows, column))]


def _calendar_columns(table: Table, rows: Sequence[Row], first: int) -> tuple[int, ...]:
    """Year, month and day columns; else year and week; else year and month."""
    years = _parts(table, rows, "year", YEARS)
    if not years and _mostly(lambda cell: (whole_number(cell) or 0) in YEARS, _sample(rows, first)):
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
    times = {x: _respelled(header[x], samples[x], options, Account()) for x in used if x not in wanted}
    dated = [column for column, cells in times.items() if _mostly(parse_date, cells)]
    if first in dated:
        return (first,)
    named = [x for x, cells in times.items() if names_a("time", header[x]) and _mostly(is_number, cells)]
    calendar = _calendar_columns(table, rows, first)
    others = [calendar] if calendar else [(column,) for column in dated or named if column != first]
    choices = " or ".join(quoted(",".join(map(table.label, columns))) for columns in others[:3])
    is_numeric = first in times and _mostly(is_number, times[first])
    is_label = _ROW_NUMBERS.fullmatch(key(header[first])) or len(set(samples[first])) == 1
    if is_numeric and first not in calendar and not (is_label and others):
        if others and first not in named:
            account.warnings.append(
                f"The times were taken from the first column, {quoted(table.label(first))}. "
                f"If they are in {choices}, give that as --time."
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


def _named_parts(table: Table, rows: Sequence[Row], names: str) -> tuple[int, ...]:
    columns = [table.column(name.strip()) for name in names.split(",")]
    years = [x for x in columns if _mostly(lambda cell: (_part(cell) or 0) in YEARS, _sample(rows, x))]
    rest = sorted(set(columns) - set(years), key=lambda x: (not names_a("month", table.header[x]), columns.index(x)))
    if len(years) != 1 or len(rest) not in (1, 2) or (len(rest) == 1 and names_a("day", table.header[rest[0]])):
        raise ModelError("--time takes one column, or YEAR,WEEK or YEAR,MONTH or YEAR,MONTH,DAY with four-digit years")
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
        return " & ".join(sorted(texts, key=lambda text: not text[:1].isalpha())) if any(texts) else ""
    return ("-W" if are_weeks else "-").join(f"{part:02}" for part in parts)


def serial_date(cell: Cell) -> datetime | None:
    days = {value for value in readings(cell).values() if _SERIALS[0] <= value < _SERIALS[1]}
    return _SERIAL_ZERO + timedelta(seconds=round(days.pop() * 86_400)) if len(days) == 1 else None


def is_likely_serial(cell: Cell) -> bool:
    return any(LIKELY_SERIALS[0] <= value < LIKELY_SERIALS[1] for value in readings(cell).values())


def compact_date(cell: Cell) -> str | None:
    """19780122 as 1978-01-22."""
    found = _COMPACT_DATE.fullmatch(text_of(cell))
    return "-".join(found.groups()) if found else None


def _year_and_number(cell: Cell) -> re.Match[str] | None:
    found = next(filter(None, (pattern.fullmatch(text_of(cell)) for pattern in _YEAR_AND_NUMBER)), None)
    # 2020.5 is a decimal year, and so is any such float: it has lost the zero of 2020.10.
    if not found or (found["mark"] == "." and (isinstance(cell, float) or re.search(r"\.\d$", found[0]))):
        return None
    return found if 1 <= int(found["number"]) <= LAST_WEEK else None


def _respelled(name: str, cells: list[Cell], options: ReadOptions, account: Account) -> list[Cell]:
    """Dates that look like numbers, and weeks that look like months, in forms that leave no doubt."""
    timelike = [cell for cell in cells if is_value(cell) or _year_and_number(cell)]
    is_dated = names_a("date", name) or options.start is not None
    if options.dates == "spreadsheet" or (is_dated and _mostly(is_likely_serial, timelike)):
        if example := next(filter(serial_date, timelike), None):
            account.notes.append(
                f"The times are spreadsheet dates: {quoted(example)} is {text_of(serial_date(example))}."
            )
        return [serial_date(cell) or cell for cell in cells]
    if key(name) == "t" and _mostly(is_number, timelike):
        return cells
    if _mostly(compact_date, timelike):
        return [compact_date(cell) or cell for cell in cells]
    if not _mostly(_year_and_number, timelike):
        return cells
    found = [_year_and_number(cell) for cell in cells]
    letter = _period_letter(name, [x for x in found if x], options.dates)
    return [
        f"{x['year']}-{letter}{x['number']}" if x and letter else cell for x, cell in zip(found, cells, strict=True)
    ]


def _period_letter(name: str, found: Sequence[re.Match[str]], option: str | None) -> str:
    """W if the likes of 2020-05 are weeks, M if they are months, and nothing if they are to stay as they are."""
    if option in SYSTEM_OF_OPTION or names_a("week", name):
        return "W"
    example, past_december = found[0], any(int(x["number"]) > 12 for x in found)
    if names_a("month", name):
        return "M"
    if example["mark"] == "." and (example.lastgroup == "number" or len({x["number"] for x in found}) == 1):
        return ""  # decimal years such as 2020.25, or plain numbers
    if past_december or not example["mark"]:
        raise ModelError(
            f"{quoted(example[0])} in {quoted(name)} may be a week, a month or a number. For weeks give "
            "--dates iso-weeks or --dates mmwr-weeks; otherwise name the column 'month' or 't'"
        )
    return "M"
