"""Design matrices: their rows on the steps of a series, and their columns by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import pybayes._core.arrays as arrays
import pybayes.sts.series.dates as dates
import pybayes.sts.series.tables as tables
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.series.reading import filled_rows, locate, split
from pybayes.sts.series.tables import Column
from pybayes.sts.series.timeline import Steps, Timeline, on_grid
from pybayes.sts.series.values import as_numbers, is_text

if TYPE_CHECKING:
    import pandas as pd


def as_design(value: Any, name: str) -> Array:
    """Convert numbers to a new read-only matrix (steps, features), NaN where unknown."""
    design = np.array(arrays.as_floats(value, name), order="C")
    design = design[:, None] if design.ndim == 1 else design
    arrays.check_shape(design, ("steps", "num_features"), name)
    arrays.as_count(design.shape[1], 1, f"the number of columns of {name}")
    arrays.check_not_infinite(design, name)
    design.flags.writeable = False
    return design


def read_design(
    value: Any, feature_names: Sequence[str] | None, name: str
) -> tuple[Any, list[str] | None]:
    """A design matrix, as a DataFrame if its rows have labels, and the names of its columns.

    A column of categories becomes an indicator for each but the first. Their names, such as
    "day: Tue vs Mon", are all that later rows need in order to be coded alike.
    """
    labels, columns = _labels_and_columns(value, None)
    features: list[tuple[str, Array]] = []
    for column in columns:
        if _is_categorical(column.data):
            base, *levels = _levels(column.data) or [""]
            names = [f"{_prefix(column)}{level} vs {base}" for level in levels or [base]]
            features += zip(names, _indicators(column, names, name).T, strict=True)
        else:
            features.append((str(column.name), _numbers(column, value, name)))
    if feature_names is None and (tables.is_table(value) or _is_categorical(columns[0].data)):
        feature_names = [feature for feature, _ in features]
    design = _matrix([values for _, values in features], labels, name)
    known = None if feature_names is None else [str(feature) for feature in feature_names]
    if known is not None and len(known) != design.shape[1]:
        raise ValueError(f"feature_names must hold {design.shape[1]} names, got {known}")
    return design, known


def _labels_and_columns(value: Any, time: Any) -> tuple[pd.Index | None, list[Column]]:
    """The labels of the rows, from a column of dates, the one named `time` or the index."""
    labels = value.index if tables.is_pandas(value) else None
    if not tables.is_table(value):
        data = tables.as_column(value)
        if not tables.is_pandas(data) and _are_words(data):
            import pandas as pd

            data = pd.Series(data)
        return labels, [Column(getattr(value, "name", None), data)]
    columns = tables.columns(value)
    if named := [column for column in columns if time is not None and column.name == time]:
        return named[0].as_index(), [column for column in columns if column is not named[0]]
    found, rest = tables.find_time(columns, numbers=False)
    return labels if found is None else found, rest


def _are_words(data: Any) -> bool:
    listed = isinstance(data, (list, tuple)) or getattr(data, "ndim", 0) == 1
    return listed and len(data) > 0 and isinstance(data[0], str)


def _numbers(column: Column, whole: Any, name: str) -> Array:
    part = f"column {column.name!r} of {name}" if tables.is_table(whole) else name
    return as_numbers(column.data, part)


def _matrix(columns: list[Array], labels: pd.Index | None, name: str) -> Any:
    if not columns:
        raise ValueError(f"the number of columns of {name} must be at least 1, got 0")
    design = as_design(columns[0] if len(columns) == 1 else np.column_stack(columns), name)
    if labels is None:
        return design
    import pandas as pd

    return pd.DataFrame(design, labels)


def _is_categorical(data: Any) -> bool:
    return tables.is_pandas(data) and (
        data.dtype.name.startswith(("category", "dictionary")) or is_text(data)
    )


def _level(item: Any) -> str:
    return str(int(item) if isinstance(item, float) and item.is_integer() else item).strip()


def _levels(data: Any) -> list[str]:
    """The categories that occur, in their own order or else sorted."""
    data = data if data.dtype.name == "category" else data.astype(object).astype("category")
    categories = data.cat.remove_unused_categories().cat.categories
    return list(dict.fromkeys(map(_level, categories)))


def _prefix(column: Column) -> str:
    return f"{'x' if column.name in (None, '') else column.name}: "


def _indicators(column: Column, features: list[str], name: str) -> Array:
    """A column of categories as the `features` that were made from it, NaN where missing."""
    import pandas as pd

    codes, items = pd.factorize(pd.Series(column.data))
    rows = np.full((len(items) + 1, len(features)), np.nan)
    for row, level in zip(rows, map(_level, items), strict=False):
        row[:] = [feature.startswith(f"{_prefix(column)}{level} vs ") for feature in features]
        if features and not row.any() and not features[0].endswith(f" vs {level}"):
            raise ValueError(f"{name} have the category {level!r}, which is not among {features}")
    return rows[codes]


def _as_table(value: Any, features: list[str]) -> Any:
    """A mapping of columns, or one row of a table such as ``table.iloc[-1]``, as a table."""
    sources = {feature.partition(": ")[0] for feature in features} | set(features)
    one_row = tables.is_pandas(value) and value.ndim == 1 and value.index.dtype.kind == "O"
    if isinstance(value, Mapping) or (one_row and sources & set(value.index)):
        import pandas as pd

        return pd.DataFrame({key: x if np.ndim(x) else [x] for key, x in value.items()})
    return value


def _by_name(value: Any, features: list[str] | None, time: Any, name: str) -> Any:
    """Further rows of a design, with the columns of its first rows."""
    value = _as_table(value, features or [])
    labels, columns = _labels_and_columns(value, None if str(time) in (features or ()) else time)
    if features and not tables.is_table(value) and np.ndim(value) < 2:
        source = features[0].partition(": ")[0]
        if all([f.startswith(f"{source}: ") and " vs " in f for f in features]):
            indicators = _indicators(Column(source, columns[0].data), features, name)
            return _matrix([indicators], labels, name)
    elif features and tables.is_table(value) and [str(c.name) for c in columns] != features:
        found = {}
        for column in columns:
            if str(column.name) in features:
                found[str(column.name)] = _numbers(column, value, name)
            elif own := [f for f in features if f.startswith(_prefix(column)) and " vs " in f]:
                found.update(zip(own, _indicators(column, own, name).T, strict=True))
        if not (missing := [feature for feature in features if feature not in found]):
            return _matrix([found[feature] for feature in features], labels, name)
        problem = f"must have the column {missing[0]!r}, got {[str(c.name) for c in columns]}"
        if found or tables.is_pandas(value) or len(columns) != len(features):
            raise ValueError(f"{name} {problem}")
        warn(f"{name} {problem}. They are matched by position: rename them to be sure")
    if labels is None and not tables.is_table(value):
        return as_numbers(columns[0].data, name)
    return _matrix([_numbers(column, value, name) for column in columns], labels, name)


def _has_labels(index: pd.Index, timeline: Timeline, first: int, steps: Steps) -> bool:
    """Default row numbers are no labels, unless the series is numbered as those same rows."""
    import pandas as pd

    if not isinstance(timeline.first, (int, float)) and tables.has_row_numbers(index):
        return dates.readings(index, "")[0].dtype.kind == "M"
    if not index.equals(pd.RangeIndex(len(index))) or (first == 0 and timeline[:2] == (0, 1)):
        return True
    if not isinstance(timeline.first, int) or timeline.first < 0:
        return False
    return timeline.first + timeline.step * (first + int(steps.max(initial=0))) < len(index)


def align_design(
    design: Any, timeline: Timeline | None, first: int, steps: Steps, name: str
) -> Array:
    """The rows from step `first` on: by label, or else row i at ``first + steps[i]``."""
    labels = design.index if tables.is_pandas(design) else None
    rows = as_design(design, name)
    length = int(steps.max(initial=-1)) + 1
    if (
        timeline
        and labels is not None
        and len(rows)
        and _has_labels(labels, timeline, first, steps)
    ):
        filled = filled_rows(labels, rows)
        places = locate(timeline, labels[filled], first, name)[1] - first
        numbered = timeline.index_name is not None and labels.name is None and labels[0] == 0
        if numbered and not first and not np.array_equal(places[: len(steps)], steps):
            warn(
                f"the row numbers of {name} are matched with the labels {timeline.index_name!r} of "
                "y. Give it those labels as its index, or pass an array to pair the rows in order"
            )
        # No forecast reaches a row that is so far ahead, so it need take no memory.
        places[places > length + 1000 * (len(rows) + 1000)] = -1
        return on_grid(rows[filled], places)
    problem = f"{name} must have a row for each of the {len(steps)} steps given, got {len(rows)}"
    if len(rows) < len(steps):
        raise ValueError(problem)
    if len(rows) > len(steps) and length > len(steps):
        raise ValueError(f"{problem}; the series skips labels, so further rows need labels")
    if 0 < first <= len(rows) - len(steps):
        raise ValueError(f"{problem}; leave out the rows of the {first} steps before them")
    return np.concatenate([on_grid(rows[: len(steps)], steps), rows[len(steps) :]])


def values_at(y: Any, timeline: Timeline | None, first: int, count: int, name: str) -> Array:
    """A series at `count` steps from `first` on: by label, or else from its start."""
    values, labels, _ = split(y, name)
    if timeline and labels is not None and _has_labels(labels, timeline, first, np.arange(count)):
        filled = filled_rows(labels, values)
        try:
            steps = locate(timeline, labels[filled], first, name)[1] - first
        except TypeError:  # labels of another kind
            steps = np.array([-1])
        if (within := (steps >= 0) & (steps < count)).any():
            return on_grid(values[filled][within], steps[within], count)
        problem = f"no label of {name} is among the steps from {timeline.labels(first, 1)[0]} on"
        if len(values) != count:
            raise ValueError(problem)
        warn(f"{problem}, so its values are taken in order")
    if len(values) > count:
        raise ValueError(f"{name} must have at most {count} values, or labels; got {len(values)}")
    return on_grid(values, np.arange(len(values)), count)


def _padded(design: Array, length: int) -> Array:
    return np.concatenate(
        [design, np.full((max(length - len(design), 0), design.shape[1]), np.nan)]
    )


def extend_design(
    design: Array,
    features: list[str] | None,
    given: Any,
    timeline: Timeline | None,
    first: int,
    steps: Steps,
    name: str,
) -> Array:
    """An aligned design with the `given` rows from step `first` on, in the place of any there."""
    given = _by_name(given, features, None if timeline is None else timeline.index_name, name)
    width = design.shape[1]
    if not tables.is_pandas(given) and len(steps) == 1 and given.ndim < 2:
        given = given.reshape((-1, 1) if width == 1 else (1, -1))
    rows = align_design(given, timeline, first, steps, name)
    arrays.check_shape(rows, ("steps", width), name)
    extended = _padded(design, first + len(rows))
    extended[first : first + len(rows)] = rows
    return extended


def unknown_rows(design: Array, first: int, count: int) -> NDArray[np.bool_]:
    """True at each of some steps for which an aligned design lacks a regressor."""
    unknown, rows = np.ones(count, bool), design[first : first + count]
    unknown[: len(rows)] = np.isnan(rows).any(1)
    return unknown


def require_design(
    design: Array, timeline: Timeline | None, first: int, needed: NDArray[np.bool_], name: str
) -> Array:
    """Refuse a design without rows at the `needed` steps from `first` on; pad it elsewhere."""
    if (lacking := unknown_rows(design, first, len(needed)) & needed).any():
        step = first + int(lacking.argmax())
        label = f"step {step}" if timeline is None else timeline.labels(step, 1)[0]
        hint = ": pass regressors=, or a longer design_matrix" if first else ", where y has one"
        raise ValueError(f"{name} have no value at {label}{hint}")
    return design if len(design) >= first + len(needed) else _padded(design, first + len(needed))
