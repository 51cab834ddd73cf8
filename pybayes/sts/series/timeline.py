"""Series in and out of pandas, which is imported only once the caller has used it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.series.frequency as frequency
from pybayes._core.types import Array

# An index that would make a grid both longer than this and almost empty has no regular step.
_LONG_GRID = 100_000
# The share of a step by which a fractional label may be off: enough for months to three decimals.
_ROUNDED = 0.02


def is_pandas(value: Any) -> bool:
    """Tell whether this is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def _nearest_steps(distances: Any, step: float) -> Any:
    """How many steps each distance is, or -1. Fractions may be rounded, but share no step."""
    steps = np.rint(distances / step).astype(np.intp)
    errors = np.abs(distances - steps * step)
    order = np.argsort(errors, kind="stable")
    nearest = np.zeros(len(steps), bool)
    nearest[order[np.unique(steps[order], return_index=True)[1]]] = True
    allowed = _ROUNDED * step if errors.dtype.kind == "f" else 0
    return np.where(nearest & (errors <= allowed) & (steps >= 0), steps, -1)


class Timeline(NamedTuple):
    """The labels of the steps from 0 on, as far as anyone asks."""

    first: Any
    """A number, Timestamp, Timedelta or Period."""
    step: Any
    """A number, a Timedelta or a date offset."""
    index_name: Any = None
    series_name: Any = None

    def labels(self, first: int, count: int) -> Any:
        """The pandas index of the steps ``first : first + count``."""
        import pandas as pd

        stop = first + count
        if isinstance(self.first, pd.Timestamp):
            index = frequency.date_range(self.first, self.step, stop)[first:]
        elif isinstance(self.first, pd.Period):
            index = pd.period_range(self.first, periods=stop * self.step)
            index = index[first * self.step :: self.step]
        elif isinstance(self.first, pd.Timedelta):
            index = pd.timedelta_range(self.first, periods=stop, freq=self.step)[first:]
        elif isinstance(self.first, int):
            index = pd.RangeIndex(first, stop) * self.step + self.first
        else:
            index = pd.Index(self.first + self.step * np.arange(first, stop))
        return index.rename(self.index_name)

    def locate(self, index: Any, name: str) -> Any:
        """The step of each label, or -1 for one that is before the first or between two."""
        import pandas as pd

        index = frequency.as_labels(index, name)
        if not self.takes(index):
            raise TypeError(f"{name} must have labels such as {self.first!r}, got {index[0]!r}")
        if isinstance(self.first, (int, float)):
            return _nearest_steps(index.to_numpy() - self.first, self.step)
        count, last = len(index) + 1, index.max()
        while (grid := self.labels(0, count))[-1] < last:
            count *= 2
            if count > 1000 * (_LONG_GRID + len(index)):
                raise ValueError(f"{name} reaches {last}, too many steps after {self.first}")
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            index = index.tz_convert(grid.tz)
        return grid.get_indexer(index)

    def takes(self, index: Any) -> bool:
        """Tell whether an index has this timeline's kind of label."""
        import pandas as pd

        if isinstance(self.first, pd.Timestamp):
            aware = self.first.tz is not None
            return isinstance(index, pd.DatetimeIndex) and (index.tz is not None) == aware
        if isinstance(self.first, pd.Period):
            return isinstance(index, pd.PeriodIndex) and index.freq == self.first.freq
        return index.dtype.kind in ("m" if isinstance(self.first, pd.Timedelta) else "iuf")


def labelled(timeline: Timeline | None, values: Array, first: int) -> Any:
    """A copy of values (steps,) or (steps, columns) from step `first` on, in the caller's form."""
    if timeline is None:
        return np.array(values)
    import pandas as pd

    index = timeline.labels(first, len(values))
    if values.ndim == 2:
        return pd.DataFrame(np.array(values), index)
    return pd.Series(np.array(values), index, name=timeline.series_name)


def numbers(value: Any, name: str) -> Array:
    """Convert to floats, NaN where missing. For pandas data an error shows the label."""
    if not is_pandas(value):
        return arrays.as_floats(value, name)
    if value.ndim == 2:
        columns = [numbers(column, f"column {key!r} of {name}") for key, column in value.items()]
        return np.column_stack(columns) if columns else np.empty(value.shape)
    if value.dtype.kind in "fiub":
        floats = value.to_numpy(float, na_value=np.nan)
    else:
        floats = np.full(len(value), np.nan)
        for i, (item, missing) in enumerate(zip(value, value.isna(), strict=True)):
            if not missing:
                if isinstance(item, (str, bytes, complex)) or not hasattr(item, "__float__"):
                    raise TypeError(f"{name} must hold numbers, got {item!r} at {value.index[i]}")
                floats[i] = item
    if np.isinf(floats).any():
        i = np.isinf(floats).argmax()
        raise ValueError(
            f"{name} must be finite, or NaN where missing; got {floats[i]} at {value.index[i]}"
        )
    return floats


def as_values(y: Any, name: str) -> Array:
    """Convert one series to a new array (T,), in the order given."""
    return arrays.as_series(numbers(y, name), 1, name)[:, 0].copy()


def spread_out(values: Array, steps: Any, length: int) -> Array:
    """Rows of values at their steps among `length`, with NaN at the others."""
    grid = np.full((length, *values.shape[1:]), np.nan)
    grid[steps] = values
    return grid


def read(y: Any, periods: Sequence[float] | None = ()) -> tuple[Array, Timeline | None, Any]:
    """A series on its regular grid, that grid's labels, and the step of each value as given."""
    values = as_values(y, "y")
    if not len(values):
        raise ValueError("y is empty")
    if not is_pandas(y):
        return values, None, np.arange(len(values))
    index = frequency.as_labels(y.index, "y")
    first, step = frequency.infer(index.sort_values())
    timeline = Timeline(first, step, index.name, y.name if y.ndim == 1 else y.columns[0])
    steps = timeline.locate(index, "y")
    if (steps < 0).any():
        raise ValueError(
            f"the index of y has no regular step: {index[steps < 0].min()} is not a whole number "
            f"of steps of {step} after {first}"
        )
    return spread_out(values, steps, steps.max() + 1), timeline, steps


def read_more(y: Any, timeline: Timeline | None, length: int) -> tuple[Array, Any]:
    """The grid of values that follow `length` steps, and the place on it of each value as given."""
    if "pandas" in sys.modules and y is sys.modules["pandas"].NA:
        y = np.nan
    values = as_values([y] if np.isscalar(y) or getattr(y, "ndim", 1) == 0 else y, "new_y")
    if timeline is None or not is_pandas(y) or not len(values):
        return values, np.arange(len(values))
    steps = timeline.locate(y.index, "new_y") - length
    if (steps < 0).any():
        raise ValueError(
            f"new_y must continue the series, by steps of {timeline.step} from "
            f"{timeline.labels(length, 1)[0]} on; got {y.index[steps < 0].min()}"
        )
    return spread_out(values, steps, steps.max() + 1), steps
