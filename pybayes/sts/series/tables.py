"""The columns of pandas, polars and Arrow tables, and which of them holds the time."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes.sts.series.dates as dates
from pybayes.sts.series.values import is_text

if TYPE_CHECKING:
    import pandas as pd

_TIME_NAME = re.compile(
    r"((date|time|stamp|period|year|quarter|month|week|day|step|epoch)[ _-]?)+|y+[mwq]+d*|ds|t"
)
_COUNTER_NAME = re.compile(r"|unnamed: \d+|index|none")
# Columns that give the time together, and how to write them as one label.
_TIME_IN_PARTS = {
    ("year", "month", "day", "hour"): "{}-{}-{} {}:00",
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "week"): "{}-W{}",
    ("year", "month"): "{}-{}",
    ("year", "quarter"): "{}-Q{}",
}


class Column(NamedTuple):
    name: Hashable
    data: Any
    """A pandas Series; or an array, for the numbers of another library's table."""

    @property
    def word(self) -> str:
        return str(self.name).strip(" \ufeff").lower()

    def as_index(self) -> pd.Index:
        import pandas as pd

        return pd.Index(self.data).rename(self.name)


def is_pandas(value: Any) -> bool:
    """Tell whether this is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def _is_polars_or_arrow(value: Any) -> bool:
    return type(value).__module__.startswith(("polars", "pyarrow")) and hasattr(value, "__len__")


def is_table(value: Any) -> bool:
    """Tell whether this has named columns."""
    return (
        value.ndim == 2
        if is_pandas(value)
        else _is_polars_or_arrow(value) and hasattr(value, "columns")
    )


def as_column(value: Any) -> Any:
    """A library's column as a pandas Series; a polars or Arrow one of numbers as an array."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, (pandas.Index, pandas.Categorical)):
        return pandas.Series(value)
    if not _is_polars_or_arrow(value):
        return value
    array, kind = np.asarray(value), value.dtype if hasattr(value, "dtype") else value.type
    categorical = str(kind).lower().startswith(("categorical", "enum", "dictionary"))
    if array.dtype.kind in "fiub" and not categorical:
        return array
    import pandas as pd

    column = pd.Series(array, dtype="category" if categorical else None)
    zone = getattr(kind, "time_zone", None) or getattr(kind, "tz", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def columns(table: Any, with_index: bool = False) -> list[Column]:
    """A table's columns, after the named levels of its index if `with_index`."""
    if not is_pandas(table):
        names = getattr(table, "column_names", None) or table.columns
        return [Column(name, as_column(table[name])) for name in names]
    own = (
        [Column(*item) for item in table.items()]
        if table.ndim == 2
        else [Column(table.name, table)]
    )
    index = table.index
    names = index.names if with_index else []
    if len(names) == 2 and names[0] == names[1] is not None and _are_years_and_months(index):
        names = ["year", "month"]  # as from groupby([dates.dt.year, dates.dt.month])
    named = [(i, name) for i, name in enumerate(names) if name is not None]
    return [Column(name, index.get_level_values(i).to_series()) for i, name in named] + own


def _are_years_and_months(index: pd.MultiIndex) -> bool:
    years, months = index.levels
    return set(years) <= set(range(1700, 2260)) and set(months) == set(range(1, 13))


def has_row_numbers(index: pd.Index) -> bool:
    """Tell whether labels look like a table's own row numbers: integers with no name."""
    return index.dtype.kind in "iu" and bool(_COUNTER_NAME.fullmatch(Column(index.name, None).word))


def only_rises_or_falls(numbers: Any) -> bool:
    """Tell whether a column or an index could be the times of its rows, by their order."""
    if numbers.dtype.kind not in "iuf":
        return False
    gaps = np.diff(np.asarray(numbers[numbers == numbers], float))
    return bool((gaps > 0).all() or (gaps < 0).all())


def without_filler(given: list[Column]) -> list[Column]:
    """Leave out what saving a file adds: row numbers, and empty columns with no name."""

    def is_filler(column: Column) -> bool:
        if not _COUNTER_NAME.fullmatch(column.word) or column.data.dtype.kind not in "if":
            return False
        values = np.asarray(column.data, float)
        return bool(np.isnan(values).all() or (np.diff(values) == 1).all())

    return [column for column in given if not is_filler(column)]


def find_time(given: list[Column], numbers: bool) -> tuple[pd.Index | None, list[Column]]:
    """The labels of the rows, if some columns hold them, and the other columns.

    Those are the first column of dates; or else, by their names, one of codes such as 202001. If
    plain `numbers` may be times, they are also a year and its parts, or one column of them.
    """
    named = {column.word: column for column in reversed(given)}
    times_last = sorted(given, key=lambda column: column.word in ("time", "hour"))
    dated = next((column for column in times_last if dates.are_dates(column.data)), None)
    used, form = [dated] if dated else [], ""
    if dated:
        clock = named.get("time") or named.get("hour") or dated
        if clock is not dated and dates.are_dates(clock.data):
            used, form = [dated, clock], "{} {}"
        elif numbers and clock is not dated and clock.word == "hour" and not is_text(clock.data):
            used, form = [dated, clock], "{} {}:00"
    elif numbers and (parts := next((p for p in _TIME_IN_PARTS if named.keys() >= set(p)), None)):
        used, form = [named[word] for word in parts], _TIME_IN_PARTS[parts]
    else:
        timelike = [column for column in given if _is_numbered_time(column, numbers)]
        used = sorted(timelike, key=lambda column: not only_rises_or_falls(column.data))[:1]
    if not used:
        return None, given
    rest = [column for column in given if not any([column is each for each in used])]
    return _joined(form, used) if form else used[0].as_index(), rest


def _is_numbered_time(column: Column, numbers: bool) -> bool:
    if not _TIME_NAME.fullmatch(column.word) or not len(column.data):
        return False
    if numbers:
        return not is_text(column.data)
    if column.data.dtype.kind not in "if" or not np.nanmin(np.asarray(column.data, float)) > 1e5:
        return False
    return dates.readings(column.as_index().dropna(), "")[0].dtype.kind == "M"


def _joined(form: str, parts: list[Column]) -> pd.Index:
    """One label a row from several columns; None where any is missing."""
    import pandas as pd

    def text(item: Any) -> str:
        if isinstance(item, float):
            return f"{item:.0f}"
        return re.sub(r"^[QqWw](?=\d)| 00:00:00$", "", str(item).strip())

    rows = zip(*[part.data for part in parts], strict=True)
    return pd.Index(
        [None if any(map(pd.isna, row)) else form.format(*map(text, row)) for row in rows]
    )
