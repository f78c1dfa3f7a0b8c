"""Times in forms that only their header or their whole column explains, respelled so that each cell is plain."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from fuzzyfde.data.cells import Cell, is_gap, key, quoted, text_of
from fuzzyfde.data.grid import Account, is_value
from fuzzyfde.data.numerals import is_number, readings
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.weeks import LAST_WEEK, SYSTEM_OF_OPTION
from fuzzyfde.errors import ModelError

_HEADERS = {
    "year": r"year|^yr$|jahr|ann[eé]e|^a[nñ]n?o$|^jaar$|^年$",
    "week": r"week(?!ly|day|end)|^(epi)?wk$|woche(?!ntag)|^[kce]w$|^se$|semaine|semana|settimana|^[週周]$",
    "month": r"month(?!ly)|monat|^mois$|^m[eê]se?$|^maand$|^月$",
    "day": r"^(day|tag|jour|d[ií]a|giorno|dag|日)$",
    "date": r"date|datum|fecha|^data$|дата|日付|日期",
    "time": r"^(t|times?|days?|weeks?|years?|hours?|zeit|tag|temps|tiempo)(\W.*)?$|^time",
}
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = (61, 400_000)  # spreadsheets count a 29 February 1900, so the days before it are off by one
_LIKELY_SERIALS = (10_000, 80_000)  # 1927 to 2119
_YEAR_AND_NUMBER = (
    re.compile(r"(?P<year>\d{4})(?P<mark>[-/._ ])(?P<number>\d\d?)"),
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<mark>)(?P<number>\d\d)"),
    re.compile(r"(?P<number>\d\d?)(?P<mark>[-/.])(?P<year>(?:19|20)\d\d)"),
)
_COMPACT_DATE = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_COUNTED = re.compile(r"(day|week) ?(-?\d+)", re.IGNORECASE)


def names_a(kind: str, header: str) -> bool:
    return bool(re.search(_HEADERS[kind], key(header)))


def mostly(test: Callable[[Cell], object], cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in cells if not is_gap(cell)]
    return sum(bool(test(cell)) for cell in filled) > len(filled) / 2


def _serial_date(cell: Cell) -> datetime | None:
    days = {value for value in readings(cell).values() if _SERIALS[0] <= value < _SERIALS[1]}
    return _SERIAL_ZERO + timedelta(seconds=round(days.pop() * 86_400)) if len(days) == 1 else None


def is_likely_serial(cell: Cell) -> bool:
    return any(_LIKELY_SERIALS[0] <= value < _LIKELY_SERIALS[1] for value in readings(cell).values())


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


def respelled(name: str, cells: list[Cell], options: ReadOptions, account: Account) -> list[Cell]:
    """Dates that look like numbers, and weeks that look like months, in forms that leave no doubt."""
    labels = [_COUNTED.fullmatch(text_of(cell)) for cell in cells]
    if {label[1].lower() for label in labels if label} == {key(name).removesuffix("s")}:  # Day 3, under 'day'
        return [label[2] if label else cell for label, cell in zip(labels, cells, strict=True)]
    timelike = [cell for cell in cells if is_value(cell) or _year_and_number(cell)]
    is_dated = names_a("date", name) or options.start is not None
    if options.dates == "spreadsheet" or (is_dated and mostly(is_likely_serial, timelike)):
        if example := next(filter(_serial_date, timelike), None):
            account.notes.append(
                f"The times are spreadsheet dates: {quoted(example)} is {text_of(_serial_date(example))}."
            )
        return [_serial_date(cell) or cell for cell in cells]
    if key(name) == "t" and mostly(is_number, timelike):
        return cells
    if mostly(compact_date, timelike):
        return [compact_date(cell) or cell for cell in cells]
    if not mostly(_year_and_number, timelike):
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
    if len({x[0] for x in found}) > 1 and all(int(x["number"]) == (int(x["year"]) + 1) % 100 for x in found):
        raise ModelError(f"{quoted(example[0])} and the rest look like seasons of two years; give dates or numbers")
    if past_december or not example["mark"]:
        raise ModelError(
            f"{quoted(example[0])} in {quoted(name)} may be a week, a month or a number. For weeks give "
            "--dates iso-weeks or --dates mmwr-weeks; otherwise name the column 'month' or 't'"
        )
    return "" if example["mark"] in "-/" else "M"
