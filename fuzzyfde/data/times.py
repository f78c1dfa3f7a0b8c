"""The time column as the model's t."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from fuzzyfde.data.cells import Cell, quoted, text_of
from fuzzyfde.data.dataset import Calendar
from fuzzyfde.data.date_column import read_dates, restart
from fuzzyfde.data.dates import Day, Month, parse_date
from fuzzyfde.data.frames import cell_of
from fuzzyfde.data.grid import Account
from fuzzyfde.data.numerals import NumberReader, is_number
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.respelling import compact_date, is_likely_serial, names_a
from fuzzyfde.data.weeks import SYSTEM_OF_OPTION, Week, WeekCalendar
from fuzzyfde.errors import ModelError

_DAY_AND_MONTH = re.compile(r"[1-3]?\d\.(0[1-9]|1[12]?)")
_MONTHS_FALL = 9  # a fall of more months than this from one row to the next is a new year


def read_times(
    name: str,
    cells: Sequence[Cell],
    places: Sequence[str],
    options: ReadOptions,
    numbers: NumberReader,
    account: Account,
) -> tuple[list[float], Calendar | None]:
    if is_number(cells[0]):
        times = numbers.column(name, cells, places)
        _check_numbers(name, times, places, options, account)
        account.notes.append(f"The numbers in {quoted(name)} are the model's t, from {min(times):g} to {max(times):g}.")
        return times, None
    dates, order, weeks = read_dates(name, cells, places, options.dates, account)
    first, *later = sorted(set(dates))
    if options.start is not None:
        start, reason = _start(options.start, order or options.dates, weeks), ""
    elif later and later[0] - first < first - datetime.min:
        start, reason = first - (later[0] - first), ", one row's spacing before the first row"
    else:
        raise ModelError("the dates give no spacing to count from; give the date of t = 0 with --start")
    if first < start:
        raise ModelError(
            f"{places[dates.index(first)]}: {text_of(first)} is before the start, {text_of(start)}; "
            "give an earlier --start, or delete the rows before it"
        )
    unit = options.unit or "day"
    calendar = WeekCalendar(start, unit, weeks) if weeks else Calendar(start, unit)
    times = [calendar.time_of(date) for date in dates]
    account.notes.append(
        f"t counts {unit}s from {text_of(start)}{reason}. The dates in {quoted(name)} run from "
        f"{text_of(first)} (t = {min(times):g}) to {text_of(max(dates))} (t = {max(times):g})."
    )
    return times, calendar


def _check_numbers(
    name: str, times: list[float], places: Sequence[str], options: ReadOptions, account: Account
) -> None:
    if options.start is not None or options.unit is not None or options.dates == "spreadsheet":
        option = "--start" if options.start is not None else "--unit" if options.unit else "--dates spreadsheet"
        raise ModelError(
            f"{option} is for dates, but {quoted(name)} holds plain numbers, which are the model's t; "
            "leave it out, or name a column of dates with --time"
        )
    index = (
        restart(times) if names_a("week", name) else restart(times, _MONTHS_FALL) if names_a("month", name) else None
    )
    if index and len(set(times)) == len(times):
        raise ModelError(
            f"{places[index]}: {quoted(name)} goes from {times[index - 1]:g} to {times[index]:g}, as at a year's end; "
            "add a column of years, or sort the rows"
        )
    # Dates lie far from zero for their spread, and a model's times do not.
    if all(map(is_likely_serial, times)) and max(times) - min(times) < min(times) / 2:
        account.warnings.append(
            f"The numbers in {quoted(name)} were taken as the model's t. "
            "If they are a spreadsheet's dates, give --dates spreadsheet."
        )
    elif names_a("date", name):
        if all(_DAY_AND_MONTH.fullmatch(str(time)) for time in times):
            raise ModelError(f"{quoted(name)} seems to hold days and months, such as {times[0]:g}; add their year")
        account.warnings.append(f"{quoted(name)} holds numbers and no dates, so they were taken as the model's t.")


def _start(given: Any, order: str | None, weeks: str | None) -> datetime:
    cell = cell_of(given)
    try:
        return date_of(compact_date(cell) or cell, order, weeks)
    except ModelError as error:
        raise ModelError(f"--start: {error}") from None


def date_of(cell: Cell, option: str | None, weeks: str | None) -> datetime:
    """A date that was given alone. `weeks` is the system of the file's weeks, if it has any."""
    date = parse_date(cell)
    if isinstance(date, Month):
        return datetime(date.year, date.number, 1)
    if isinstance(date, Week):
        system = weeks or SYSTEM_OF_OPTION.get(option or "", "ISO")
        if not date.exists_in(system):
            raise ModelError(f"{date.year} has no {system} week {date.number}; give a date such as 2020-03-01")
        return date.first_day(system)
    if isinstance(date, Day):
        is_order = option in ("day-first", "month-first", "year-first")
        orders = [option] if is_order else ["day-first", "month-first"]
        meanings = {value for order, value in date.by_order.items() if order in orders}
        if len(meanings) == 1:
            return meanings.pop().replace(tzinfo=None)
        if meanings:
            raise ModelError(
                f"{quoted(cell)} is ambiguous; write it as year-month-day, or give --dates day-first or month-first"
            )
    raise ModelError(f"{quoted(cell)} cannot be read as a date; write it as year-month-day, such as 2020-03-01")
