"""Finding the step of a pandas index in which labels may be skipped."""

from __future__ import annotations

from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")


def as_labels(index: Any, name: str) -> Any:
    """Check that an index holds distinct dates, periods, durations or numbers."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        raise TypeError(f"the index of {name} must have one level, got {index[0]!r}")
    if index.hasnans:
        raise ValueError(f"the index of {name} has no label at position {index.isna().argmax()}")
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if index.dtype.kind in "iuf":
        index = index.astype(np.float64 if index.dtype.kind == "f" else np.int64)
    elif not isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
        if index.inferred_type in ("date", "datetime"):
            zone = getattr(index[0], "tzinfo", None)
            index = pd.to_datetime(index, utc=zone is not None)
            index = index if zone is None else index.tz_convert(zone)
        elif index.inferred_type == "integer":
            index = index.astype(np.int64)
        else:
            raise TypeError(
                f"the index of {name} must hold dates, periods or numbers, got {index[0]!r}: "
                "convert it with pandas.to_datetime, or pass the values alone"
            )
    if index.has_duplicates:
        raise ValueError(f"the index of {name} has {index[index.duplicated()][0]} more than once")
    return index


def _usual_step(positions: Any, labels: Any, natural: bool) -> int:
    """The step between sorted integers.

    It is the smallest gap, unless that is so rare that it looks like a stray label. A gap of one
    `natural` unit, such as a day or a month, need not be as common to be believed.
    """
    if len(positions) < 2:
        return 1
    gaps, counts = np.unique(np.diff(positions), return_counts=True)
    share = 0.1 if natural and gaps[0] == 1 else 0.5
    step = int(gaps[0] if counts[0] > share * counts.max() else gaps[counts.argmax()])
    if (int(positions[-1]) - int(positions[0])) // step > 100_000 + 100 * len(positions):
        after = np.diff(positions).argmax()
        raise ValueError(
            f"the index of y has no regular step: the gap from {labels[after]} to "
            f"{labels[after + 1]} is over {gaps[-1] // step - 1} times the usual one"
        )
    return step


def infer(index: Any) -> tuple[Any, Any]:
    """The first label of a sorted index, and the step on which the others should lie."""
    import pandas as pd

    first = index[0]
    if isinstance(index, pd.PeriodIndex):
        return first, _usual_step((index.asi8 - index.asi8[0]) // index.freq.n, index, True)
    if index.dtype.kind in "if":
        values = index.to_numpy()
        if (values == np.rint(values)).all():
            return int(first), _usual_step(values.astype(np.int64), index, True)
        return float(first), _fractional_step(values, index)
    if index.freq is not None and index.freq.n > 0:
        return first, index.freq
    if len(index) < 2:
        raise ValueError(f"the index of y has no regular step: it has only {first}")
    if isinstance(index, pd.DatetimeIndex) and (offset := _calendar_step(index)) is not None:
        return first, offset
    elapsed = (index - first).to_numpy()
    ticks = _usual_step(elapsed.astype(np.int64), index, False)
    return first, pd.Timedelta(np.array(ticks).astype(elapsed.dtype)[()])


def _fractional_step(values: Any, labels: Any) -> float:
    """The step between numbers such as years with fractions, which are rounded."""
    if len(values) < 2:
        return 1.0
    gaps = np.diff(values)
    ticks = np.concatenate([[0], np.rint(100 * gaps / gaps.min()).cumsum()]).astype(np.int64)
    counts = np.rint(np.diff(ticks) / _usual_step(ticks, labels, False))
    return float((values[-1] - values[0]) / counts.sum())


def _calendar_step(index: Any) -> Any:
    """The step in days or months on the wall clock, if nearly all labels share a time of day."""
    import pandas as pd

    wall = index.tz_localize(None)
    days = wall.normalize()
    if days.has_duplicates or (wall - days).value_counts().iloc[0] < 0.9 * len(index):
        return None
    months = np.asarray(12 * days.year + days.month, np.int64)
    if np.diff(months).all():
        offsets = pd.offsets
        count = _usual_step(months, index, True)
        for offset in (
            offsets.MonthBegin,
            offsets.MonthEnd,
            offsets.BMonthBegin,
            offsets.BMonthEnd,
        ):
            if np.mean([offset().is_on_offset(day) for day in days[:200]]) > 0.8:
                return offset(count)
        if (days.day == days[0].day).mean() > 0.8 and days[0].day <= 28:
            return pd.DateOffset(months=count)
    numbers = (days - days[0]).to_numpy() // _DAY
    count = _usual_step(numbers, index, True)
    # Without two weekends to go by, a few skipped days may just as well be gaps.
    if count == 1 and len(days) > 10 and (days.day_of_week < 5).all():
        return pd.offsets.BDay()
    if count % 7 == 0:
        return pd.offsets.Week(count // 7, weekday=days[0].day_of_week)
    return pd.offsets.Day(count)


def date_range(first: Any, step: Any, count: int) -> Any:
    """Dates at a step, also where a change of the clocks skips or repeats their time of day."""
    import pandas as pd

    try:
        dates = pd.date_range(first, periods=count, freq=step)
    except Exception:  # which class depends on the time zone library
        if first.tz is None:
            raise
        wall = pd.date_range(first.tz_localize(None), periods=count, freq=step)
        dates = wall.tz_localize(first.tz, np.ones(count, bool), "shift_forward")
    return dates
