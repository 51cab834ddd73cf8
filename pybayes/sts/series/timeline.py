"""The labels of a series' steps: making them, and finding the step that a label belongs to."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybayes._core.types import Array

if TYPE_CHECKING:
    import pandas as pd

Steps = NDArray[np.intp]

OFF_GRID = np.iinfo(np.intp).min // 2  # the step of a label that belongs to none
LONG_GRID = 100_000  # steps that are worth allocating however few of them have a value

_YEAR, _DAY = 365.25, 86400.0
_MONTHS = {"Month": 1, "Quarter": 3, "HalfYear": 6, "Year": 12}
_MONTHLY = re.compile(
    r"(?:B|Business|CustomBusiness|WeekOf|LastWeekOf)?(Month|Quarter|HalfYear|Year)(?:Begin|End)?"
)
# The share of a step by which a label may be off: three days in a week, a quarter of a step on
# the clock, and for fractions enough for months rounded to two decimals.
_TOLERANCE = {"month": 0.45, "day": 0.45, "other": 0.45, "second": 0.25, "fraction": 0.15}
_CYCLES: dict[str, list[float]] = {
    "month": [12],
    "day": [7, _YEAR],
    "second": [_DAY, 7 * _DAY, _YEAR * _DAY],
}
_NAMES: dict[str, dict[str, float]] = {
    "month": {"year": 12, "quarter": 3, "month": 1},
    "day": {"week": 7, "day": 1},
    "business day": {"business day": 1},
    "second": {"day": _DAY, "hour": 3600, "minute": 60, "second": 1},
}


def wall_clock(index: pd.Index) -> NDArray[Any]:
    """Dates in local time, or durations, as an array."""
    return (index.tz_localize(None) if getattr(index, "tz", None) else index).values


def instants(index: pd.Index) -> NDArray[Any]:
    """Dates in UTC, or durations, as an array."""
    return (index.tz_convert(None) if getattr(index, "tz", None) else index).values


def counted(dates: Any, unit: str) -> NDArray[np.int64]:
    """Whole months ("M") or days ("D") since 1970."""
    return dates.astype(f"datetime64[{unit}]").astype(np.int64)


def _measure(offset: Any) -> tuple[str, float]:
    """A Timedelta or a date offset as a unit and a count of it."""
    import pandas as pd

    family = type(offset).__name__
    if monthly := _MONTHLY.fullmatch(family):
        return "month", offset.n * _MONTHS[monthly[1]]
    if family == "DateOffset" and {"months", "years"} >= offset.kwds.keys() - {"day"} != set():
        return "month", offset.n * (offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0))
    if family in ("Day", "Week"):
        return "day", offset.n * (7 if family == "Week" else 1)
    if family in ("BusinessDay", "CustomBusinessDay"):
        return "business day", offset.n
    if isinstance(offset, (pd.Timedelta, pd.offsets.Tick)):
        return "second", pd.Timedelta(offset) / pd.Timedelta(1, "s")
    return "other", offset.n


class Timeline(NamedTuple):
    """The labels of the steps from 0 on, as far as anyone asks."""

    first: Any
    """A number, Timestamp, Timedelta or Period."""
    step: Any
    """A number, a Timedelta or a date offset."""
    index_name: Hashable = None
    series_name: Hashable = None

    def measure(self) -> tuple[str, float]:
        """The step as a count of "month", "day", "business day", "second", "number" or "other"."""
        if isinstance(self.first, (int, float)):
            return "number", self.step
        return _measure(self.first.freq * self.step if isinstance(self.step, int) else self.step)

    def calendar(self) -> np.busdaycalendar:
        """The days that count, where the step is in business days."""
        return getattr(self.step, "calendar", None) or np.busdaycalendar()

    def seasonal_periods(self) -> list[float]:
        """The steps in a day, a week and a year, of those that last at least two."""
        unit, count = self.measure()
        if unit == "number":
            in_years = count < 1 and 1500 < self.first < 2200
            return [float(round(1 / count, 1))] if in_years and count <= 0.5 else []
        cycles = _CYCLES.get(unit, [])
        if unit == "business day":
            days = int(self.calendar().weekmask.sum())
            cycles = [days, days * _YEAR / 7]
        elif type(self.step).__name__.startswith("SemiMonth"):
            cycles = [24]
        return [round(cycle / count, 9) for cycle in cycles if cycle >= 2 * count]

    def describe(self) -> str:
        """The step in words, such as "business days". It is "" for numbers that are one apart."""
        unit, count = self.measure()
        family = type(self.step).__name__
        if unit == "number":
            return "" if count == 1 else f"steps of {count:g}"
        if unit == "other":
            halves = family.startswith("SemiMonth") and count == 1
            return "half months" if halves else f"steps of {self.step.freqstr}"
        sizes = _NAMES[unit]
        name = next((name for name, size in sizes.items() if count % size == 0), unit)
        if count != sizes[name]:
            return f"steps of {count / sizes[name]:g} {name}s"
        if family == "CustomBusinessDay":
            days = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
            return f"business days ({' '.join(days[self.calendar().weekmask])})"
        ends = {"MonthBegin": "month starts", "MonthEnd": "month ends"} if count == 1 else {}
        return ends.get(family, f"{name}s")

    def labels(self, first: int, count: int) -> pd.Index:
        """The pandas index of the steps ``first : first + count``."""
        # Many results share a short range, which pandas makes date by date.
        make = _labels if count <= 1000 else _labels.__wrapped__
        kind = repr(self.first), getattr(self.first, "unit", None)
        return make(self.first, self.step, first, count, kind).rename(self.index_name)

    def takes(self, index: pd.Index) -> bool:
        """Tell whether an index has this timeline's kind of label."""
        import pandas as pd

        if isinstance(self.first, pd.Timestamp):
            aware = self.first.tz is not None
            return isinstance(index, pd.DatetimeIndex) and (index.tz is not None) == aware
        if isinstance(self.first, pd.Period):
            return isinstance(index, pd.PeriodIndex) and index.freq == self.first.freq
        return index.dtype.kind in ("m" if isinstance(self.first, pd.Timedelta) else "iuf")

    def nearest(self, index: pd.Index) -> tuple[Steps, Array]:
        """The step nearest to each label, and the share of a step by which the label is off.

        Where steps are months, their halves from the 1st and the 16th, or days, any label within
        one is on its step.
        """
        import pandas as pd

        unit, count = self.measure()
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(self.first.tz)
        if unit == "number":
            positions = (index.to_numpy() - self.first) / count
        elif isinstance(self.step, int):
            positions = (index.asi8 - self.first.ordinal) / (self.first.freq.n * self.step)
        elif unit == "second":
            elapsed = (instants(index) - self.first.to_numpy()) / np.timedelta64(1, "s")
            positions = elapsed / count
        elif unit == "other" and self.step != pd.offsets.SemiMonthBegin(day_of_month=16):
            return self._nearest_listed(index)
        elif unit == "other":
            halves = 24 * (index.year - self.first.year) + 2 * (index.month - self.first.month)
            positions = halves.to_numpy(float) + (index.day > 15) - (self.first.day > 15)
        else:
            kind = "datetime64[M]" if unit == "month" else "datetime64[D]"
            dates = wall_clock(index).astype(kind)
            origin = np.datetime64(self.first.date()).astype(kind)
            if unit == "business day":
                calendar = self.calendar()
                positions = np.busday_count(origin, dates, busdaycal=calendar) / count
                positions[~np.is_busday(dates, busdaycal=calendar)] += 0.5
            else:
                positions = (dates - origin).astype(np.int64) / count
        steps = np.rint(np.clip(positions, OFF_GRID // 2, -OFF_GRID // 2))
        return steps.astype(np.intp), np.abs(positions - np.rint(positions))

    def _nearest_listed(self, index: pd.Index) -> tuple[Steps, Array]:
        """`nearest` for an offset that has no formula, by listing its labels."""
        count, last = len(index) + 2, index.max()
        while (grid := self.labels(0, count))[-1] < last:
            if count * ((last - grid[0]) / (grid[-1] - grid[0])) > 10 * (LONG_GRID + len(index)):
                raise ValueError(f"the label {last} is too many steps after {self.first}")
            count *= 2
        start, second = self.first.to_numpy(), np.timedelta64(1, "s")
        listed, times = (instants(grid) - start) / second, (instants(index) - start) / second
        steps = np.searchsorted((listed[1:] + listed[:-1]) / 2, times)
        return steps, np.abs(times - listed[steps]) / np.diff(listed).min()

    def locate(self, index: pd.Index) -> Steps:
        """The step of each of some distinct labels, or `OFF_GRID`.

        A label may be a little off its step. If most are off, or compete for a step, they follow
        another timeline, and only those that match exactly count.
        """
        steps, errors = self.nearest(index)
        unit = "number" if isinstance(self.step, int) else self.measure()[0]
        if unit == "number" and (index.dtype.kind == "f" or isinstance(self.first, float)):
            unit = "fraction"
        kept = errors <= _TOLERANCE.get(unit, 0)
        if not (np.diff(steps) > 0).all() and len(np.unique(steps)) < len(steps):
            if unit in ("month", "day", "business day", "other"):
                grid = self.labels(0, max(steps.max() + 1, 1))
                errors = errors + 0.01 * (instants(grid)[np.maximum(steps, 0)] != instants(index))
            order = np.argsort(errors, kind="stable")
            kept[np.delete(order, np.unique(steps[order], return_index=True)[1])] = False
        if len(steps) > 2 and 2 * np.count_nonzero(kept & (errors < 0.1)) <= len(steps):
            kept &= errors < (0.02 if unit == "fraction" else 1e-9)
        return np.where(kept, steps, OFF_GRID)


@functools.lru_cache(64, typed=True)
def _labels(start: Any, step: Any, first: int, count: int, kind: Hashable) -> pd.Index:
    """`kind` keeps apart, in the cache, equal starts that differ in time zone or resolution."""
    import pandas as pd

    stop = first + count
    if isinstance(start, pd.Period):
        every = pd.period_range(start + first * step, periods=count * step, freq=start.freq)
        return every[::step]
    if isinstance(start, pd.Timedelta):
        return pd.timedelta_range(start + first * step, periods=count, freq=step)
    if isinstance(start, int):
        return pd.RangeIndex(first, stop) * step + start
    if isinstance(start, float):
        return pd.Index(start + step * np.arange(first, stop))
    unit = _measure(step)[0]
    if unit == "second" or (
        start.tz is None and unit != "other" and type(step) is not pd.DateOffset
    ):
        return pd.date_range(start + first * step if first else start, periods=count, freq=step)
    try:
        return pd.date_range(start, periods=stop, freq=step)[first:]
    except Exception:  # a change of clocks; which class depends on the time zone library
        if start.tz is None:
            raise
        wall = pd.date_range(start.tz_localize(None), periods=stop, freq=step)
        return wall.tz_localize(start.tz, np.ones(stop, bool), "shift_forward")[first:]


def labelled(timeline: Timeline | None, values: Array, first: int) -> Any:
    """A copy of values (steps,) or (steps, columns) from step `first` on, in the caller's form."""
    if timeline is None:
        return np.array(values)
    import pandas as pd

    index = timeline.labels(first, len(values))
    if values.ndim == 2:
        return pd.DataFrame(np.array(values), index, copy=False)
    return pd.Series(np.array(values), index, name=timeline.series_name, copy=False)


def on_grid(rows: Array, steps: Steps, length: int | None = None) -> Array:
    """Rows at their steps, with NaN at the others. Those with a negative step are left out."""
    length = max(steps.max(initial=-1) + 1, 0) if length is None else length
    grid, kept = np.full((length, *rows.shape[1:]), np.nan), steps >= 0
    grid[steps[kept]] = rows[kept]
    return grid
