"""A file or a data frame to a DataSet."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fuzzyfde.data.dataset import Calendar, DataSet
from fuzzyfde.data.options import ReadOptions

_DEFAULTS = ReadOptions()


def read_data(source: Any, columns: Sequence[str], options: ReadOptions = _DEFAULTS) -> DataSet:
    frame = pd.DataFrame(source) if isinstance(source, pd.DataFrame | Mapping) else pd.read_csv(source)
    time = options.time or frame.columns[0]
    frame, calendar = frame.sort_values(time), None
    times = frame[time]
    if not pd.api.types.is_numeric_dtype(times):
        dates = pd.to_datetime(times, format="ISO8601")
        start = pd.Timestamp(options.start or dates.iloc[0] - (dates.iloc[1] - dates.iloc[0]))
        calendar = Calendar(start.to_pydatetime(), options.unit or "day")
        times = dates.map(calendar.time_of)
    values = {name: frame[name].to_numpy(float) for name in columns}
    return DataSet(times.to_numpy(float), values, calendar, tuple(f"row {i + 1}" for i in range(len(frame))))


def time_of(given: Any, calendar: Calendar | None, dates: str | None = None) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        assert calendar is not None
        return calendar.time_of(pd.Timestamp(given).to_pydatetime())
