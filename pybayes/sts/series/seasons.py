"""Keeping a model's seasons in step with the calendar.

A season counts steps. It slips if the grid leaves out days that the model counts, if it has days
that the model leaves out, or if the clocks change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import pybayes.sts.series.frequency as frequency
from pybayes._core.errors import warn
from pybayes.sts.series.timeline import Steps, Timeline, counted, instants, wall_clock

if TYPE_CHECKING:
    import pandas as pd


def suited(
    timeline: Timeline, index: pd.Index, steps: Steps, periods: Sequence[float] | None
) -> Timeline:
    """The timeline on which a model's `periods` keep their place; warn if there is none."""
    if periods is not None and not len(periods):
        return timeline
    unit, count = timeline.measure()
    if index.dtype.kind == "M" and unit in ("day", "business day") and count == 1:
        return _with_the_right_week(timeline, index, steps, periods)
    if index.dtype.kind == "M" and unit == "second" and index.tz is not None:
        _check_clocks(index, count, periods)
    if periods is not None and steps.max() >= len(steps):
        _check_skipped(timeline, steps, periods)
    return timeline


def _counts_weeks_of(days: int, periods: Sequence[float]) -> list[float]:
    """The periods that are a few weeks or a year, if a week has so many days."""
    return [p for p in periods if p / days in (1, 2, 4) or 52 <= p / days <= 52.3]


def _with_the_right_week(
    timeline: Timeline, index: pd.DatetimeIndex, steps: Steps, periods: Sequence[float] | None
) -> Timeline:
    import pandas as pd

    if timeline.measure()[0] == "day":
        if steps.max() < len(steps):
            return timeline
        days = counted(wall_clock(index), "D")
        week = len(np.unique(frequency.weekdays(days)))
        if periods is None:
            wanted = len(days) > 4 * week
        else:
            wanted = bool(_counts_weeks_of(week, periods)) and len(days) > 2 * week
        if week == 7 or not wanted:
            return timeline
        working = timeline._replace(step=frequency.business_days(days))
    else:
        week, working = int(timeline.calendar().weekmask.sum()), timeline
    if week == 7 or periods is None or not (calendar := _counts_weeks_of(7, periods)):
        return working
    cure = f"For steps of business days, use a period of {calendar[0] * week / 7:.4g}"
    if _counts_weeks_of(week, periods):
        warn(f"y has {week} days a week, so the period of {calendar[0]:g} steps slips. {cure}")
        return working
    warn(
        f"y has {week} days a week, but the model has a period of {calendar[0]:g} steps, so the "
        f"other days count as steps with no value, in forecasts too. {cure}"
    )
    return timeline._replace(step=pd.offsets.Day())


def _check_clocks(index: pd.DatetimeIndex, step: float, periods: Sequence[float] | None) -> None:
    if step >= 86400 or not (
        periods is None or any([p * step in (86400, 604800) for p in periods])
    ):
        return
    offsets = wall_clock(index) - instants(index)
    if (changed := offsets != offsets[0]).any():
        warn(
            f"the clocks change in y at {index[changed.argmax()]}, and a daily season counts "
            "elapsed time, so it slips against local time. If the pattern follows the clock, pass "
            "y.tz_localize(None); if it follows the sun, y.tz_convert('UTC')"
        )


def _check_skipped(timeline: Timeline, steps: Steps, periods: Sequence[float]) -> None:
    """Tell of a period that counts only the part of a cycle that has data, as opening hours."""
    for cycle in timeline.seasonal_periods():
        if cycle.is_integer() and steps.max() > 2 * cycle:
            seen = len(np.unique(steps % int(cycle)))
            if seen in periods and cycle % seen:
                warn(
                    f"y has values at {seen} of every {cycle:g} steps, and the others count too, "
                    f"so a period of {seen} slips. Use one of {cycle:g}, or pass the values alone"
                )
