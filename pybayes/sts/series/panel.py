"""Many series in one table: a column each, or one below another with a column that names them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes.sts.series.tables as tables
from pybayes._core.errors import warn
from pybayes.sts.series.reading import best_reading
from pybayes.sts.series.tables import Column
from pybayes.sts.series.values import as_numbers, is_text

if TYPE_CHECKING:
    import pandas as pd


class Panel(NamedTuple):
    """Named series, each of which is made only when it is asked for."""

    names: Sequence[Hashable]
    series: Callable[[int], Any]
    """By position."""
    key_names: tuple[Hashable, ...] = ()
    """The columns that the names came from."""


def read_many(data: Any, key: Any, time: Hashable, value: Hashable) -> Panel:
    """The series of a mapping, of a table's columns, or of a long table that has a `key`."""
    long = key is not None and tables.is_pandas(data)
    if isinstance(data, Mapping) and key is time is value is None:
        return Panel(list(data), list(data.values()).__getitem__)
    if not (tables.is_table(data) or long):
        raise TypeError(
            f"data must be a DataFrame or a mapping from names to series, got {type(data).__name__}"
            "; for a sequence of series, pass dict(enumerate(data)), and for a long table, key="
        )
    columns = tables.without_filler(tables.columns(data, with_index=key is not None))
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"data has more than one column named {name!r}")
    index = data.index if tables.is_pandas(data) else None
    if key is not None:
        return _long(columns, index, key if isinstance(key, list) else [key], time, value)
    if value is not None:
        raise ValueError("value= needs key=, the column that tells the series apart")
    return _wide(columns, index, time)


def _take(columns: list[Column], name: Hashable, argument: str) -> Column:
    """Remove the column that an argument names from the list, and return it."""
    for i, column in enumerate(columns):
        if column.name == name:
            return columns.pop(i)
    raise ValueError(f"{argument}={name!r} is not among the columns {[c.name for c in columns]}")


def _read_once(labels: pd.Index) -> pd.Index:
    """Read dates for all the series together: it is quicker, and leaves less doubt."""
    import pandas as pd

    if labels.dtype.kind not in "Mm" and labels.nlevels == 1:
        codes, distinct = pd.factorize(labels)
        with contextlib.suppress(TypeError, ValueError):  # then each series speaks for itself
            read = best_reading(distinct, "data").index
            if read.dtype.kind in "Mm":
                return read.take(codes, fill_value=pd.NaT).rename(labels.name)
    return labels


def _is_stacked(labels: pd.Index) -> bool:
    """Tell whether labels recur too often for it to be a slip."""
    return labels.nlevels > 1 or labels.nunique() < 0.9 * len(labels.dropna())


def _key_of(columns: list[Column], labels: pd.Index | None) -> Column | None:
    """The column that would be the key, if these are the columns of a long table."""
    few = [column for column in columns[:20] if _has_few_values(column.data)]  # it has few columns

    def tell_rows_apart(*parts: pd.Index) -> bool:
        import pandas as pd

        return not pd.MultiIndex.from_arrays(
            [part.to_flat_index() for part in parts]
        ).has_duplicates

    if labels is not None and _is_stacked(labels):
        return next((c for c in few if tell_rows_apart(labels, c.as_index())), None)
    for column in few:
        if is_text(column.data) and (labels is None or len(columns) == 2):
            return column
        if labels is None and _in_blocks(column):
            if any([tell_rows_apart(column.as_index(), other.as_index()) for other in few]):
                return column
            if len(columns) == 2:
                warn(
                    f"the column {column.name!r} of data is fitted as a series, and so is all of "
                    f"the other. If it tells series apart, pass key={column.name!r}"
                )
    return None


def _in_blocks(column: Column) -> bool:
    """Tell whether equal values are always neighbours."""
    codes = column.as_index().factorize()[0] if tables.is_pandas(column.data) else column.data
    return int(np.count_nonzero(np.diff(codes))) < len(np.unique(codes))


def _has_few_values(data: Any) -> bool:
    if data.dtype.kind == "f":
        return False
    count = data.nunique() if tables.is_pandas(data) else len(np.unique(data))
    return 1 < count <= len(data) / 2


def _wide(columns: list[Column], index: pd.Index | None, time: Hashable) -> Panel:
    plain = index is None or tables.has_row_numbers(index)
    if time is not None:
        labels, rest = _take(columns, time, "time").as_index(), columns
    else:
        labels, rest = tables.find_time(columns, numbers=plain)
    guessed = time is None and labels is not None and labels.dtype.kind in "iuf"
    labels = index if labels is None and not plain else labels
    key = _key_of(rest, labels)
    if key is None and guessed and not tables.only_rises_or_falls(labels):
        labels, rest = None, columns  # a series that happens to have a name such as "day"
    elif key is not None or (labels is not None and _is_stacked(labels)):
        raise ValueError(
            "data looks like a long table, with its series one below another. Name its columns: "
            f"fit_many(model, data, key={'...' if key is None else repr(key.name)}, time=..., "
            "value=...)"
        )
    labels = index if labels is None else _read_once(labels)

    def series(position: int) -> Any:
        name, data = rest[position]
        if labels is None:
            return data
        import pandas as pd

        return pd.Series(getattr(data, "array", data), labels, name=name)

    return Panel([column.name for column in rest], series)


def _long(
    columns: list[Column],
    index: pd.Index | None,
    keys: list[Hashable],
    time: Hashable,
    value: Hashable,
) -> Panel:
    import pandas as pd

    levels = [_take(columns, key, "key").as_index() for key in keys]
    measured = None if value is None else _take(columns, value, "value")
    if time is not None:
        labels = _take(columns, time, "time").as_index()
    else:
        labels, columns = tables.find_time(columns, numbers=True)
        if labels is None and index is not None and index.nlevels == 1 and index.name is None:
            labels = None if tables.has_row_numbers(index) else index
    if measured is None:
        numeric = [column for column in columns if not is_text(column.data)]
        measured = numeric[0] if len(numeric) == 1 else None
        columns = [column for column in columns if column is not measured]
    if measured is None or (labels is None and columns):
        raise ValueError(
            f"say with {'value' if measured is None else 'time'}= which of the columns "
            f"{[column.name for column in columns]} to use"
        )
    values = pd.Series(getattr(measured.data, "array", measured.data), labels)
    with contextlib.suppress(TypeError, ValueError):  # then each series speaks for itself
        values = as_numbers(values, f"column {measured.name!r} of data")

    unnamed = np.logical_or.reduce([level.isna() for level in levels])
    if (orphans := unnamed & np.asarray(pd.notna(values))).any():
        raise ValueError(f"row {orphans.argmax()} of data has a value, but no {keys[0]!r}")
    rows = np.flatnonzero(~unnamed)
    named = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    codes, names = named[rows].factorize()
    rows = rows[np.argsort(codes, kind="stable")]
    bounds = np.concatenate([[0], np.bincount(codes).cumsum()])
    ordered = getattr(values, "array", values)[rows]
    labels = None if labels is None else _read_once(labels)[rows]

    def series(position: int) -> Any:
        own = slice(bounds[position], bounds[position + 1])
        return pd.Series(ordered[own], None if labels is None else labels[own], name=measured.name)

    return Panel(names.tolist(), series, tuple(keys))
