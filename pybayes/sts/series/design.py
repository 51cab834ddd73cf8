"""Design matrices: their rows on the steps of a series, and their columns by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.series.frequency as frequency
from pybayes._core.types import Array
from pybayes.sts.series.timeline import Timeline, is_pandas, numbers, spread_out


def as_design(value: Any, name: str) -> Array:
    """Convert to a new read-only matrix (steps, features), NaN where unknown."""
    design = np.array(numbers(value, name), order="C")
    design = design[:, None] if design.ndim == 1 else design
    arrays.check_shape(design, ("steps", "num_features"), name)
    arrays.as_count(design.shape[1], 1, f"the number of columns of {name}")
    arrays.check_not_infinite(design, name)
    design.flags.writeable = False
    return design


def read_design(
    value: Any, feature_names: Sequence[str] | None, name: str
) -> tuple[Any, list[str] | None]:
    """A design matrix, as a DataFrame if its rows have labels, and the names of its columns."""
    design = as_design(value, name)
    if is_pandas(value):
        import pandas as pd

        design = pd.DataFrame(design, value.index)
        if feature_names is None and value.ndim == 2:
            feature_names = list(value.columns)
    names = None if feature_names is None else [str(feature) for feature in feature_names]
    if names is not None and len(names) != design.shape[1]:
        raise ValueError(f"feature_names must hold {design.shape[1]} names, got {names}")
    return design, names


def _has_labels(design: Any, timeline: Timeline, first: int, steps: Any) -> bool:
    """Default row numbers are no labels, unless the series is numbered as those same rows."""
    if not is_pandas(design):
        return False
    import pandas as pd

    index = design.index
    if not index.equals(pd.RangeIndex(len(index))) or (first == 0 and timeline[:2] == (0, 1)):
        return True
    if not isinstance(timeline.first, int) or timeline.first < 0:
        return False
    return timeline.first + timeline.step * (first + int(steps.max(initial=0))) < len(index)


def align_design(
    design: Any, timeline: Timeline | None, first: int, steps: Any, name: str
) -> Array:
    """The rows from step `first` on: by label, or else row i at ``first + steps[i]``."""
    rows = as_design(design, name)
    if timeline is not None and len(rows) and _has_labels(design, timeline, first, steps):
        places = timeline.locate(frequency.as_labels(design.index, name), name) - first
        kept = places >= 0
        return spread_out(rows[kept], places[kept], max(places.max() + 1, 0))
    length = steps.max(initial=-1) + 1
    problem = f"{name} must have a row for each of the {len(steps)} steps given, got {len(rows)}"
    if len(rows) < len(steps):
        raise ValueError(problem)
    if len(rows) > len(steps) and length > len(steps):
        raise ValueError(f"{problem}; the series skips labels, so further rows need labels")
    if 0 < first <= len(rows) - len(steps):
        raise ValueError(f"{problem}; leave out the rows of the {first} steps before them")
    own = spread_out(rows[: len(steps)], steps, length)
    return np.concatenate([own, rows[len(steps) :]])


def _in_order(value: Any, features: list[str] | None, name: str) -> Any:
    """A DataFrame's columns in the order of the first design's."""
    if features is None or not is_pandas(value) or value.ndim < 2:
        return value
    columns = [str(column) for column in value.columns]
    if columns == features:
        return value
    if missing := [feature for feature in features if feature not in columns]:
        raise ValueError(f"{name} must have the column {missing[0]!r}, got {columns}")
    return value.iloc[:, [columns.index(feature) for feature in features]]


def extend_design(
    design: Array,
    features: list[str] | None,
    given: Any,
    timeline: Timeline | None,
    first: int,
    steps: Any,
    name: str,
) -> Array:
    """An aligned design with the `given` rows from step `first` on, in the place of any there."""
    given, width = _in_order(given, features, name), design.shape[1]
    if not is_pandas(given) and len(steps) == 1 and np.ndim(given) < 2:
        given = np.reshape(arrays.as_floats(given, name), (-1, 1) if width == 1 else (1, -1))
    rows = align_design(given, timeline, first, steps, name)
    arrays.check_shape(rows, ("steps", width), name)
    extended = spread_out(design, slice(len(design)), max(len(design), first + len(rows)))
    extended[first : first + len(rows)] = rows
    return extended


def unknown_rows(design: Array, first: int, count: int) -> Any:
    """True at each of some steps for which an aligned design lacks a regressor."""
    unknown, rows = np.ones(count, bool), design[first : first + count]
    unknown[: len(rows)] = np.isnan(rows).any(1)
    return unknown


def require_design(
    design: Array, timeline: Timeline | None, first: int, needed: Any, name: str
) -> Array:
    """Refuse a design without rows at the `needed` steps from `first` on; pad it elsewhere."""
    if (lacking := unknown_rows(design, first, len(needed)) & needed).any():
        step = first + int(lacking.argmax())
        label = f"step {step}" if timeline is None else timeline.labels(step, 1)[0]
        hint = ": pass regressors=, or a longer design_matrix" if first else ", where y has one"
        raise ValueError(f"{name} have no value at {label}{hint}")
    length = first + len(needed)
    return design if len(design) >= length else spread_out(design, slice(len(design)), length)
