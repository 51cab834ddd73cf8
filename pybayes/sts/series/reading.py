"""The one reader of series: from what the caller has to values on a regular grid."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.series.dates as dates
import pybayes.sts.series.frequency as frequency
import pybayes.sts.series.seasons as seasons
import pybayes.sts.series.tables as tables
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.series.timeline import LONG_GRID, OFF_GRID, Steps, Timeline, on_grid
from pybayes.sts.series.values import as_numbers, is_text

if TYPE_CHECKING:
    import pandas as pd

_SEVERAL = "for several series in one table, use sts.fit_many(model, table, key=...)"


class Placed(NamedTuple):
    """Labels in the order given, their timeline, and the step of each."""

    index: pd.Index
    timeline: Timeline
    steps: Steps

    @property
    def disorder(self) -> tuple[int, bool]:
        """Less for a more regular series: the length of its grid, and whether rows jump about."""
        return int(self.steps.max()) + 1, not _in_order(self.steps)


def _in_order(steps: Steps) -> bool:
    gaps = np.diff(steps)
    return bool((gaps >= 0).all() or (gaps <= 0).all())


def as_values(y: Any, name: str) -> Array:
    """Convert one column to a new array (T,), in the order given."""
    column = tables.as_column(y)
    values = as_numbers(column, name)  # which checks a Series in full
    return (values if tables.is_pandas(column) else arrays.as_series(values, 1, name)[:, 0]).copy()


def read(y: Any, periods: Sequence[float] | None = ()) -> tuple[Array, Timeline | None, Steps]:
    """A series on its regular grid, that grid's labels, and the step of each row as given.

    The model's seasonal `periods`, in steps, decide whether days that never occur are gaps. None
    is for a model that takes its periods from the timeline. A blank row has a negative step.
    """
    values, labels, series_name = split(y, "y")
    if not len(values):
        raise ValueError("y is empty")
    if labels is None:
        return values, None, np.arange(len(values))
    filled = filled_rows(labels, values)
    index, timeline, steps = best_reading(labels if filled.all() else labels[filled], "y")
    _check_row_order(labels, index, "y")
    _check_gaps(index, steps, timeline, 0, "y")
    if (suited := seasons.suited(timeline, index, steps, periods)) is not timeline:
        timeline, steps = suited, suited.nearest(index)[0]
    steps = _among(filled, steps)
    timeline = timeline._replace(index_name=labels.name, series_name=series_name)
    return on_grid(values, steps), timeline, steps


def read_more(y: Any, timeline: Timeline | None, length: int) -> tuple[Array, Steps]:
    """The grid of values that follow `length` steps, and the place on it of each row as given."""
    if "pandas" in sys.modules and y is sys.modules["pandas"].NA:
        y = np.nan
    values, labels, _ = split([y] if np.isscalar(y) or getattr(y, "ndim", 1) == 0 else y, "new_y")
    if timeline is None or labels is None or not (filled := filled_rows(labels, values)).any():
        return values, np.arange(len(values))
    index, steps = locate(timeline, labels[filled], length, "new_y")
    if (steps < length).any():
        raise ValueError(
            f"new_y must continue the series, by {timeline.describe() or 'steps of 1'} from "
            f"{timeline.labels(length, 1)[0]} on; got {index[steps < length].min()}"
        )
    _check_row_order(labels, index, "new_y")
    _check_gaps(index, steps, timeline, length, "new_y")
    steps = _among(filled, steps - length)
    return on_grid(values, steps), steps


def filled_rows(labels: pd.Index, values: Array) -> Any:
    """False for the rows that have neither a label nor a value."""
    if labels.nlevels > 1 or not labels.hasnans:
        return np.ones(len(labels), bool)
    return ~(labels.isna() & np.isnan(values).reshape(len(labels), -1).all(axis=1))


def _among(filled: Any, steps: Steps) -> Steps:
    spread = np.full(len(filled), OFF_GRID)
    spread[filled] = steps
    return spread


def split(y: Any, name: str) -> tuple[Array, pd.Index | None, Hashable]:
    """The values, labels and name of a series, or of a table that holds one."""
    index = y.index if tables.is_pandas(y) else None
    if not tables.is_table(y) and (index is None or index.nlevels == 1):
        return as_values(y, name), index, None if index is None else y.name
    if not len(y):
        return np.empty(0), None, None
    labels, rest = index, tables.columns(y)
    if len(rest) > 1 or (index is not None and index.nlevels > 1):
        given = tables.without_filler(tables.columns(y, with_index=True))
        undated = index is None or index.dtype.kind not in "Mm"
        labels, rest = tables.find_time(given, numbers=undated)
        unlabelled = labels is None and (index is None or tables.has_row_numbers(index))
        if (
            unlabelled
            and len(given) == 2
            and (is_text(given[0].data) or tables.only_rises_or_falls(given[0].data))
        ):
            labels, rest = given[0].as_index(), given[1:]
        elif labels is None:
            labels, rest = index, tables.without_filler(tables.columns(y))
        if not unlabelled or labels is not index:  # else the words may be what orders the rows
            rest = [column for column in rest if not is_text(column.data)] or rest
    if len(rest) != 1:
        raise ValueError(
            f"{name} must have one column of values, got {[column.name for column in rest]}: "
            f"select it and the dates; {_SEVERAL}"
        )
    column = rest[0].data
    if labels is not None and tables.is_pandas(column):
        column = column.set_axis(labels)
    return as_values(column, name), labels, rest[0].name


def best_reading(labels: pd.Index, name: str) -> Placed:
    """Of the ways to read some labels, the one that makes the most regular series."""
    if not len(labels):
        raise ValueError(f"{name} is empty")
    if timeline := frequency.evident(labels):
        return Placed(labels, timeline, np.arange(len(labels)))
    options, errors = [], []
    readings = dates.readings(labels, name)
    for index in readings:
        try:
            options.append(_place(index, name))
        except ValueError as error:
            errors.append(error)
    if len(options) > 1:
        options.sort(key=lambda option: option.disorder)
        _tell_of_ties(labels, options, name)
    best = options[0] if options else None
    if labels.dtype.kind == "M":
        best = _unswapped(readings[0], best, name)
    if best is None:
        raise errors[0]
    _tell_of_repeats(best.index, name)
    return best


def _tell_of_ties(labels: pd.Index, options: list[Placed], name: str) -> None:
    best, *others = options
    if not dates.UNORDERED.fullmatch(str(labels[0]).strip()):
        return
    for other in others:
        if other.disorder == best.disorder and (differ := other.index != best.index).any():
            i = differ.argmax()
            warn(
                f"the dates of {name} can be read in two ways: {labels[i]!r} is taken for "
                f"{best.index[i]:%d %B %Y}, not {other.index[i]:%d %B %Y}. Say which with "
                "pandas.to_datetime(..., format=...)"
            )
            return


def _unswapped(index: pd.DatetimeIndex, placed: Placed | None, name: str) -> Placed | None:
    """Mend dates that were parsed with the day for the month, if that alone makes them regular."""
    count = len(index)
    length, jumbled = (sys.maxsize, True) if placed is None else placed.disorder
    if count < 6 or index.tz is not None or not (jumbled or length > 2 * count):
        return placed
    try:
        other = _place(dates.with_day_and_month_swapped(index), name)
    except ValueError:
        return placed
    shorter, still_jumbled = other.disorder
    tidier = 2 * shorter < length or (shorter <= length and jumbled and not still_jumbled)
    if shorter > 1.5 * count or not tidier:
        return placed
    i = (other.index != index).argmax()
    warn(
        f"the dates of {name} seem to have been parsed with day and month swapped, so "
        f"{index[i]:%d %B %Y} is taken for {other.index[i]:%d %B %Y}. Parse them with the right "
        "dayfirst= or format=; or keep them as they are with y.asfreq(...)"
    )
    return other


def _place(index: pd.Index, name: str) -> Placed:
    if index.is_monotonic_increasing and index.is_unique:
        return Placed(index, *frequency.infer(index))
    distinct = _distinct(index, name).sort_values()
    timeline, steps = frequency.infer(distinct)
    return Placed(index, timeline, steps[distinct.get_indexer(index)])


def _distinct(index: pd.Index, name: str) -> pd.Index:
    """Refuse a label that recurs, but for the hour of a local time when the clocks go back."""
    if index.is_unique:
        return index
    again = index[index.duplicated()]
    if index.dtype.kind == "M" and index.tz is None and again.is_unique:
        days, hours = again.normalize(), again.floor(np.timedelta64(1, "h").item())
        at_night = (again.hour < 4) | (again.hour == 23)
        changes = at_night & again.month.isin([2, 3, 4, 9, 10, 11]) & (again.day_of_week >= 4)
        hourly = np.count_nonzero(index.normalize() == days[0]) > 4
        if changes.all() and hourly and hours.nunique() == again.year.nunique():
            return index.unique()
    raise ValueError(
        f"the index of {name} has {again[0]} more than once: drop or combine those rows; {_SEVERAL}"
    )


def _tell_of_repeats(index: pd.Index, name: str) -> None:
    if not index.is_unique:
        warn(
            f"{name} has {index[index.duplicated()][0]} twice, as when the clocks go back, and the "
            "later row is used. To keep both, give the dates their time zone with tz_localize"
        )


def locate(timeline: Timeline, labels: pd.Index, first: int, name: str) -> tuple[pd.Index, Steps]:
    """The reading of some labels that suits a timeline from step `first` on, and their steps."""
    readings = [index for index in dates.readings(labels, name) if timeline.takes(index)]
    if not readings:
        raise TypeError(f"{name} must have labels such as {timeline.first!r}, got {labels[0]!r}")
    readings = [index for index in readings if index.is_unique] or readings

    def located(index: pd.Index) -> tuple[pd.Index, Steps]:
        distinct = _distinct(index, name)
        steps = timeline.locate(distinct)
        return index, steps if distinct is index else steps[distinct.get_indexer(index)]

    def disorder(option: tuple[pd.Index, Steps]) -> tuple[float, ...]:
        steps = option[1][option[1] != OFF_GRID]
        if not len(steps):
            return (0,)
        wait = steps.min() - first if steps.min() >= first else np.inf
        return -len(steps), np.ptp(steps), not _in_order(steps), wait

    index, steps = min(map(located, readings), key=disorder)
    if labels.dtype.kind == "M" and index.is_unique and not (np.abs(np.diff(steps)) == 1).all():
        with contextlib.suppress(ValueError):  # mend a swap, but demand no regular step
            index, steps = located(best_reading(index, name).index)
    _tell_of_repeats(index, name)
    return index, steps


def _check_row_order(labels: pd.Index, index: pd.Index, name: str) -> None:
    if (
        index.dtype.kind != "i"
        or index.is_monotonic_increasing
        or not tables.has_row_numbers(labels)
    ):
        return
    if labels.min() < 1500 or labels.max() > 2200:  # else they are years
        warn(
            f"the index of {name} looks like row numbers that are out of order ({labels[0]}, "
            f"{labels[1]}, ...), and the values are sorted by it. If the rows are in time order "
            "already, use the dates as the index, or reset_index(drop=True)"
        )


def _check_strays(index: pd.Index, steps: Steps, name: str) -> None:
    """Tell of the one row that is out of order, if it left a hole and lies just past the rest."""
    for i in (int(steps.argmin()), int(steps.argmax())):
        if 0 < i < len(steps) - 1 and abs(steps[i + 1] - steps[i - 1]) == 2:
            rest = np.delete(steps, i)
            if _in_order(rest) and 1 < np.abs(rest - steps[i]).min() <= 10:
                warn(
                    f"in {name}, {index[i]} stands between {index[i - 1]} and {index[i + 1]}, and "
                    "is sorted by its label. If that is mistyped, correct it"
                )


def _check_gaps(index: pd.Index, steps: Steps, timeline: Timeline, past: int, name: str) -> None:
    """Tell of labels that look mistyped or misread, before their grid takes any memory.

    `past` steps come before these labels.
    """
    count, length = past + len(steps), int(steps.max()) + 1
    if length > count > past + 5:
        _check_strays(index, steps, name)
    if length - count < 10:
        return
    order = np.argsort(steps)
    gaps = np.diff(steps[order], prepend=past - 1) - 1
    i = int(gaps.argmax())
    longest, next_longest = int(gaps[i]), int(np.delete(gaps, i).max(initial=0))
    before = index[order[i - 1]] if i else timeline.labels(past - 1, 1)[0]
    gap = f"the gap from {before} to {index[order[i]]} is {longest} steps long"
    if length > (10 if past else 1) * LONG_GRID + 100 * count:
        raise ValueError(f"the index of {name} has no regular step: {gap}. Is a label mistyped?")
    alone = not past and i in (1, len(steps) - 1) and longest > 10 * next_longest
    # A slip of one year in monthly dates leaves a short gap, so it takes a longer series to show.
    least = 10 if alone and count >= 20 and index.dtype.kind in "MO" else 30
    if longest >= least and (alone or 2 * longest > length):
        warn(f"in {name}, {gap}, and counts as missing values. If a label is mistyped, correct it")
    elif not past and length > 5 * count and length - count >= 30:
        warn(
            f"{name} has values at only {count} of its {length} {timeline.describe() or 'steps'} "
            f"({gap}), and the rest count as missing. Check that the labels were read as meant; "
            "if the rest are zeros, fill them in"
        )
