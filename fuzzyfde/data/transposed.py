"""A table whose columns are times, turned so that its rows are."""

from collections.abc import Sequence

from fuzzyfde.data.cells import key, listed, quoted, text_of
from fuzzyfde.data.dates import is_mostly_digits
from fuzzyfde.data.grid import TOP_ROWS, Account, Grid, Row, is_value, names_in, places_of
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.selection import rows_where
from fuzzyfde.data.table import Table, skip_titles
from fuzzyfde.errors import ModelError


def turned_table(grid: Grid, names: Sequence[str], options: ReadOptions, account: Account) -> Table:
    """Each of `names` is the label of one row, in any of the columns before the times."""
    position = _times_position(grid, options.time)
    times = grid.rows[position]
    skip_titles(grid.rows[:position], account)
    first = next((column for column, cell in enumerate(times.cells) if is_mostly_digits(cell)), 0)
    if not first or not any(map(is_value, times.cells)):
        raise ModelError(f"--transpose needs labels and then times in {times.place}; leave it out, or give --time")
    wide = Table([text_of(cell) for cell in times.cells], grid.rows[position + 1 :], grid.separator)
    rows = [row for row in rows_where(wide, options.where, account) if row.filled]
    series = {name: _row_named(name, rows, first) for name in names}
    wide.check_lengths(list(series.values()), account)
    others = [row for row in rows if row not in series.values()]
    for row in others:
        account.skip(row, "not asked for")
    account.notes.append(f"The times run along {times.place}, and the series along {places_of([*series.values()])}.")
    # The other rows come along unnamed, as evidence of the decimal mark.
    turned = [times, *series.values(), *others[:TOP_ROWS]]
    columns = range(first, max(len(row.cells) for row in (times, *series.values())))
    header = [options.time or (wide.header[0] if first == 1 else "") or "the header", *series]
    return Table(header, [Row(f"column {j + 1}", [row.at(j) for row in turned]) for j in columns])


def _times_position(grid: Grid, label: str | None) -> int:
    top = grid.rows[:TOP_ROWS]
    if label is not None:
        position = next((i for i, row in enumerate(top) if names_in(row, [label])), None)
        if position is None:
            raise ModelError(f"no row is labelled {quoted(label)}; with --transpose, --time names the row of times")
        return position
    widest = max((len(row.filled) for row in top), default=0)
    if not widest:
        raise ModelError("there is no table in it; it needs a row of times, and series below that")
    return next(position for position, row in enumerate(top) if len(row.filled) > widest / 2)


def _row_named(name: str, rows: Sequence[Row], labels: int) -> Row:
    found = [row for row in rows if name in row.cells[:labels]]
    found = found or [row for row in rows if key(name) in map(key, row.cells[:labels])]
    if len(found) > 1:
        raise ModelError(f"{quoted(name)} labels several rows ({places_of(found)}); choose one with --where")
    if not found:
        known = dict.fromkeys(quoted(x) for row in rows for x in row.cells[:labels] if x != "" and not is_value(x))
        raise ModelError(f"no row is labelled {quoted(name)}. The labels are {listed(known) or 'missing'}")
    return found[0]
