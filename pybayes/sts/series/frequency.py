"""Inferring the step of sorted labels, of which some may be skipped or a little off."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pybayes.sts.series.timeline import OFF_GRID, Steps, Timeline, counted, instants, wall_clock

if TYPE_CHECKING:
    import pandas as pd

Integers = NDArray[np.int64]

# The steps that people set a clock to, in seconds.
_ROUND_STEPS = np.concatenate(
    [
        np.outer(10.0 ** np.arange(-6, 0), [1, 2, 2.5, 4, 5]).ravel(),
        np.outer([1, 60], [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]).ravel(),
        3600 * np.array([1, 1.5, 2, 3, 4, 6, 8, 12, 24]),
    ]
)


def evident(index: pd.Index) -> Timeline | None:
    """The timeline of labels that plainly follow one another with no gap, found quickly."""
    import pandas as pd

    if isinstance(index, pd.RangeIndex):
        plain = index.name is None and index.step > 0 and len(index) > 1
        return Timeline(index.start, index.step) if plain else None
    if not isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex)) or len(index) < 4:
        return None
    if isinstance(index, pd.PeriodIndex):
        return Timeline(index[0], 1) if _even_gap(index.asi8) == index.freq.n else None
    if index.freq is not None:
        return Timeline(index[0], index.freq) if index.freq.n > 0 else None
    if index.tz is not None:
        return None
    wall = index.values
    for family, eve in ((pd.offsets.MonthBegin, 0), (pd.offsets.MonthEnd, 1)):
        starts = wall + np.timedelta64(eve, "D")
        months = starts.astype("datetime64[M]")
        if (months == starts).all() and (count := _even_gap(months.view(np.int64))):
            return Timeline(index[0], family(count))
    if not (ticks := _even_gap(index.asi8)):
        return None
    days = (wall[1] - wall[0]) / np.timedelta64(1, "D")
    if days < 1:
        return Timeline(index[0], _duration(ticks, index))
    return _daily(index, counted(wall, "D"), int(days)) if days in (1, 7) else None


def _even_gap(positions: Integers) -> int:
    """The gap between integers that rise evenly, or else 0."""
    gaps = positions[1:] - positions[:-1]
    return int(gaps[0]) if gaps[0] > 0 and (gaps == gaps[0]).all() else 0


def infer(index: pd.Index) -> tuple[Timeline, Steps]:
    """The timeline of sorted, distinct labels, and the step of each.

    A step on which all of them lie is taken at once. Failing that, it is the one that has each
    of them near a step of its own and most of them exactly on it.
    """
    tried = []
    for timeline in _exact(index):
        steps, errors = timeline.nearest(index)
        if errors.max() < 1e-9 and (steps[1:] > steps[:-1]).all():
            return timeline, steps
        tried.append(timeline)
    if index.dtype.kind in "Mm":
        tried += _approximate(index)
    located = [(timeline, timeline.locate(index)) for timeline in tried]
    whole = [(timeline, steps) for timeline, steps in located if steps.min() >= 0]
    if index.dtype.kind in "Mm":
        misfits = [_misfit(index, *pair) for pair in whole]
        best = min(filter(None, misfits), default=None)
        whole = [
            pair for pair, misfit in zip(whole, misfits, strict=True) if best and misfit == best
        ]
    if whole:
        return whole[0]
    timeline, steps = min(located, key=lambda pair: np.count_nonzero(pair[1] == OFF_GRID))
    if steps.min() >= 0:
        timeline = tried[0]
    strays = steps < 0 if steps.min() < 0 else timeline.nearest(index)[1] > 0
    raise ValueError(
        f"the index of y has no regular step: {index[strays.argmax()]} is not a whole number of "
        f"{timeline.describe() or 'steps'} after {timeline.first}. Correct that label, or put "
        "irregular data on a grid, as with y.resample(...).mean()"
    )


def _misfit(index: pd.Index, timeline: Timeline, steps: Steps) -> tuple[bool, float] | None:
    """Whether the step is an odd duration, and the share of the labels that are not on it.

    None if it may fit by chance: it takes some labels, and few gaps, to show a loose fit.
    """
    if steps[-1] >= 3 * len(index):
        return None
    grid = instants(timeline.labels(0, steps[-1] + 1))
    errors = np.abs(grid[steps] - instants(index)) / np.diff(grid).min()
    off = float(np.mean(errors > 0))
    shown = len(index) >= 8 and (off <= 0.2 or steps[-1] < 1.25 * len(index))
    if errors.max() > 0.05 and not shown:
        return None
    unit, count = timeline.measure()
    return unit == "second" and not np.isclose(count, _ROUND_STEPS, 1e-9, 0).any(), off


def _mode(values: Integers) -> tuple[int, float]:
    """The most frequent value, and its share."""
    if (values == values[0]).all():
        return int(values[0]), 1.0
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def _usual_gap(positions: Integers, natural: bool) -> int:
    """The step between sorted integers.

    It is the smallest gap, unless that is so rare that it looks like a stray label. A gap of one
    `natural` unit, such as a day or a month, need not be as common to be believed.
    """
    gaps = np.diff(positions)
    if not len(gaps) or (gaps == gaps[0]).all():
        return int(gaps[0]) if len(gaps) else 1
    gaps, counts = np.unique(gaps, return_counts=True)
    share = 0.1 if natural and gaps[0] == 1 else 0.5
    return int(gaps[0] if counts[0] > share * counts.max() else gaps[counts.argmax()])


def _duration(ticks: float, index: pd.Index) -> pd.Timedelta:
    """A count of the index's own unit."""
    import pandas as pd

    return pd.Timedelta(round(ticks) * np.array(1, f"m8[{getattr(index, 'unit', 'ns')}]"))


def _exact(index: pd.Index) -> Iterator[Timeline]:
    """Timelines by the smallest usual gap, counted on the calendar where the labels allow."""
    import pandas as pd

    first = index[0]
    if isinstance(index, pd.PeriodIndex):
        yield Timeline(first, _usual_gap((index.asi8 - index.asi8[0]) // index.freq.n, True) or 1)
    elif index.dtype.kind == "i":
        yield Timeline(int(first), _usual_gap(index.to_numpy(), True))
    elif index.dtype.kind == "f":
        yield Timeline(float(first), _fractional_step(index.to_numpy()))
    elif index.freq is not None and index.freq.n > 0:
        yield Timeline(first, index.freq)
    elif len(index) < 2:
        raise ValueError(f"the index of y has no regular step: it has only {first}")
    else:
        if isinstance(index, pd.DatetimeIndex):
            wall = wall_clock(index)
            days, times = counted(wall, "D"), (wall - wall.astype("datetime64[D]")).astype(np.int64)
            if np.diff(days).all() and _mode(times)[1] >= 0.9:
                count, monthly = _usual_gap(days, True), _monthly(index, days, 0.8)
                # Every fourth Monday is, for a while, the first Monday of each month.
                by_weekday = monthly is not None and "weekday" in monthly.step.kwds
                if monthly is not None and (not by_weekday or (np.diff(days) % count).any()):
                    yield monthly
                yield _daily(index, days, count)
        yield Timeline(first, _duration(_usual_gap(index.asi8, False), index))


def _fractional_step(values: NDArray[np.float64]) -> float:
    """The step between numbers such as years with fractions, which are rounded."""
    if len(values) < 2:
        return 1.0
    gaps = np.diff(values)
    ticks = np.concatenate([[0], np.rint(100 * gaps / gaps.min()).cumsum()]).astype(np.int64)
    counts = np.rint(np.diff(ticks) / _usual_gap(ticks, False))
    return float((values[-1] - values[0]) / counts.sum())


def _start(index: pd.DatetimeIndex, day: int) -> pd.Timestamp:
    """A day, counted from 1970, at the usual time of day of some labels."""
    import pandas as pd

    wall = wall_clock(index)
    times = np.sort(wall - wall.astype("datetime64[D]"))
    start = np.datetime64(int(day), "D") + times[(len(times) - 1) // 2]
    if start == wall[0]:
        return index[0]
    return pd.Timestamp(start).tz_localize(index.tz, True, "shift_forward")


def _daily(index: pd.DatetimeIndex, days: Integers, count: int) -> Timeline:
    """Steps of `count` days, in the phase that most of the labels have."""
    import pandas as pd

    shift = (_mode((days - days[0]) % count)[0] + count // 2) % count - count // 2
    start = _start(index, days[0] + shift)
    # Without two weekends to go by, a few skipped days may just as well be gaps.
    if count == 1 and len(days) > 10 and (weekdays(days) < 5).all():
        return Timeline(start, pd.offsets.BDay())
    if count % 7 == 0:
        return Timeline(start, pd.offsets.Week(count // 7, weekday=start.day_of_week))
    return Timeline(start, pd.offsets.Day(count))


def weekdays(days: Integers) -> Integers:
    """From 0 for Monday, of days since 1970."""
    return (days + 3) % 7


def business_days(days: Integers) -> pd.DateOffset:
    """The step from each to the next of the days of the week that occur."""
    import pandas as pd

    mask = "".join([str(int(day in weekdays(days))) for day in range(7)])
    return pd.offsets.BDay() if mask == "1111100" else pd.offsets.CustomBusinessDay(weekmask=mask)


def _monthly(index: pd.DatetimeIndex, days: Integers, least: float) -> Timeline | None:
    """Steps of months on the day that most labels have, if more than the share `least` do."""
    import pandas as pd

    months = days.astype("datetime64[D]").astype("datetime64[M]")
    count = _usual_gap(months.astype(np.int64), True)
    if not np.diff(months).all():
        return None
    best, timeline = least, None
    for dates, family, arguments in _days_of_the_month(months, days):
        if (share := np.mean(counted(dates, "D") == days)) > best:
            step = family(months=count, **arguments) if family is pd.DateOffset else None
            start = _start(index, counted(dates, "D")[0])
            best, timeline = share, Timeline(start, step or family(count, **arguments))
        if best == 1:
            break
    return timeline


def _days_of_the_month(months: Any, days: Integers) -> Iterator[tuple[Any, Any, dict[str, int]]]:
    """Rules for a day in each month: their dates, and their offset's class and arguments."""
    import pandas as pd

    starts, one_day = months.astype("datetime64[D]"), np.timedelta64(1, "D")
    ends = months + np.timedelta64(1, "M") - one_day
    yield starts, pd.offsets.MonthBegin, {}
    yield ends, pd.offsets.MonthEnd, {}
    yield np.busday_offset(starts, 0, "forward"), pd.offsets.BMonthBegin, {}
    yield np.busday_offset(ends, 0, "backward"), pd.offsets.BMonthEnd, {}
    past = days - counted(starts, "D")
    day = _mode(past)[0] + 1
    dates = np.minimum(starts + (day - 1) * one_day, ends)
    yield dates, pd.DateOffset, {"day": day} if day > 28 else {}
    weekday, week = _mode(weekdays(days))[0], min(_mode(past // 7)[0], 3)
    mask = [int(day == weekday) for day in range(7)]
    nth = np.busday_offset(starts, week, "forward", mask)
    yield nth, pd.offsets.WeekOfMonth, {"week": week, "weekday": weekday}
    last = np.busday_offset(ends, 0, "backward", mask)
    yield last, pd.offsets.LastWeekOfMonth, {"weekday": weekday}


def _approximate(index: pd.Index) -> Iterator[Timeline]:
    """Timelines that labels which wander a little may follow."""
    import pandas as pd

    days = counted(wall_clock(index), "D") if isinstance(index, pd.DatetimeIndex) else None
    if days is not None and np.diff(days).all():
        gap = np.median(np.diff(days))
        if gap > 20 and (monthly := _monthly(index, days, 0)) is not None:
            yield monthly
        if 12 < gap < 19:
            yield from _half_monthly(index, days)
        if gap > 5:
            yield _daily(index, days, 7 * round(gap / 7))
        elif gap > 1 and len(days) > 4 * len(np.unique(weekdays(days))):
            yield Timeline(_start(index, days[0]), business_days(days))
        yield _daily(index, days, round(gap))
    yield from _clocked(index)


def _half_monthly(index: pd.DatetimeIndex, days: Integers) -> Iterator[Timeline]:
    import pandas as pd

    middle = [day for day in index.day if 10 < day < 21]
    for family in (pd.offsets.SemiMonthBegin, pd.offsets.SemiMonthEnd) if middle else ():
        step, first = family(day_of_month=_mode(np.array(middle))[0]), _start(index, days[0])
        sides = step.rollback(first), step.rollforward(first)
        yield Timeline(min(sides, key=lambda side: abs(side - first)), step)
    halves = pd.offsets.SemiMonthBegin(day_of_month=16)
    yield Timeline(halves.rollback(_start(index, days[0])), halves)


def _clocked(index: pd.Index) -> Iterator[Timeline]:
    """The round duration nearest to the usual gap; and the mean gap, for a clock that drifts."""
    elapsed = index.asi8 - index.asi8[0]
    gaps, second = np.diff(elapsed), np.timedelta64(1, "s") / _duration(1, index).to_numpy()
    gap = np.median(gaps)
    sizes = np.rint(_ROUND_STEPS * second)
    step = sizes[np.abs(sizes - gap).argmin()]
    if abs(step - gap) < 0.2 * gap:
        offsets = (elapsed + step / 2) % step - step / 2
        shift = np.median(offsets)
        if np.mean(offsets == shift) < 0.8:  # then the roundest time near by is the one meant
            clock = wall_clock(index)[0]
            phase = int(clock.astype(np.int64)) % int(step) + shift
            reach = min(2 * np.ptp(offsets), 0.05 * step)
            moves = [round(phase / size) * size - phase for size in sizes if 0 < size <= step]
            shift += [0, *[move for move in moves if abs(move) <= reach]][-1]
        yield Timeline(index[0] + _duration(shift, index), _duration(step, index))
    counts = np.rint(gaps / gap)
    if np.abs(gaps / gap - counts).max() < 0.1:
        yield Timeline(index[0], _duration(elapsed[-1] / counts.sum(), index))
