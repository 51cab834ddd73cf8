"""Laying design matrices out on the steps of a series, and adding rows for later steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.frequency as frequency
import pybayes.sts.fitting.timeline as timelines
from pybayes._core.types import Array
from pybayes.sts.fitting.timeline import Timeline


def as_design(value: Any, name: str) -> Array:
    """Convert to a new read-only matrix (steps, features), NaN where unknown."""
    design = np.array(timelines.numbers(value, name), order="C")
    design = design[:, None] if design.ndim == 1 else design
    arrays.check_shape(design, ("steps", "num_features"), name)
    arrays.as_count(design.shape[1], 1, f"the number of columns of {name}")
    arrays.check_not_infinite(design, name)
    design.flags.writeable = False
    return design


def _regressions(model: Any) -> list[Any]:
    return [part for part in model.components if part._regressors() is not None]


def _with_designs(model: Any, designs: dict[str, Array]) -> Any:
    if not designs:
        return model
    components = [
        part._with(design_matrix=as_design(designs[part.name], "design_matrix"))
        if part.name in designs
        else part
        for part in model.components
    ]
    return model._with(components=tuple(components))


def _has_labels(design: Any, timeline: Timeline, first: int, steps: Any) -> bool:
    """Default row numbers are no labels, unless the series is numbered as those same rows."""
    if not timelines.is_pandas(design):
        return False
    import pandas as pd

    index = design.index
    if not index.equals(pd.RangeIndex(len(index))) or (first == 0 and timeline[:2] == (0, 1)):
        return True
    if not isinstance(timeline.first, int) or timeline.first < 0:
        return False
    return timeline.first + timeline.step * (first + int(steps.max(initial=0))) < len(index)


def _laid_out(design: Any, timeline: Timeline | None, first: int, steps: Any, name: str) -> Array:
    """The rows from step `first` on: by label, or else row i at ``first + steps[i]``."""
    rows = as_design(design, name)
    if timeline is not None and len(rows) and _has_labels(design, timeline, first, steps):
        places = timeline.locate(frequency.as_labels(design.index, name), name) - first
        kept = places >= 0
        return timelines.spread_out(rows[kept], places[kept], max(places.max() + 1, 0))
    length = steps.max(initial=-1) + 1
    problem = f"{name} must have a row for each of the {len(steps)} steps given, got {len(rows)}"
    if len(rows) < len(steps):
        raise ValueError(problem)
    if len(rows) > len(steps) and length > len(steps):
        raise ValueError(f"{problem}; the series skips labels, so further rows need labels")
    if 0 < first <= len(rows) - len(steps):
        raise ValueError(f"{problem}; leave out the rows of the {first} steps before them")
    own = timelines.spread_out(rows[: len(steps)], steps, length)
    return np.concatenate([own, rows[len(steps) :]])


def bind(model: Any, timeline: Timeline | None, steps: Any) -> Any:
    """The model with plain design matrices on the grid of a series whose values are at `steps`."""
    designs = {}
    for part in _regressions(model):
        name = f"the design_matrix of {part.name}"
        designs[part.name] = _laid_out(part.design_matrix, timeline, 0, steps, name)
    return _with_designs(model, designs)


def extend(model: Any, given: Any, timeline: Timeline | None, first: int, steps: Any) -> Any:
    """The model with new rows from step `first` on, in the place of any that it had there."""
    if given is None:
        return model
    known = {part.name: part for part in _regressions(model)}
    if not isinstance(given, Mapping):
        if len(known) != 1:
            raise ValueError(
                f"regressors must map the names {list(known)} to their rows"
                if known
                else "regressors were given, but the model has no regression"
            )
        given = dict.fromkeys(known, given)
    designs = {}
    for key, value in given.items():
        if key not in known:
            raise ValueError(f"regressors has {key!r}, but the regressions are {list(known)}")
        old, name = known[key].design_matrix, f"the regressors of {key}"
        value = _in_order(value, known[key].feature_names, name)
        if not timelines.is_pandas(value) and len(steps) == 1 and np.ndim(value) < 2:
            value = np.reshape(
                arrays.as_floats(value, name), (-1, 1) if old.shape[1] == 1 else (1, -1)
            )
        rows = _laid_out(value, timeline, first, steps, name)
        arrays.check_shape(rows, ("steps", old.shape[1]), name)
        length = max(len(old), first + len(rows))
        designs[key] = timelines.spread_out(old, slice(len(old)), length)
        designs[key][first : first + len(rows)] = rows
    return _with_designs(model, designs)


def _in_order(value: Any, features: list[str] | None, name: str) -> Any:
    """A DataFrame's columns in the order of the first design's."""
    if features is None or not timelines.is_pandas(value) or value.ndim < 2:
        return value
    columns = [str(column) for column in value.columns]
    if columns == features:
        return value
    if missing := [feature for feature in features if feature not in columns]:
        raise ValueError(f"{name} must have the column {missing[0]!r}, got {columns}")
    return value.iloc[:, [columns.index(feature) for feature in features]]


def unknown(component: Any, first: int, count: int) -> Any:
    """True at each of some steps for which the component lacks a regressor."""
    lacking = np.zeros(count, bool)
    if component._regressors() is not None:
        rows = component.design_matrix[first : first + count]
        lacking[: len(rows)], lacking[len(rows) :] = np.isnan(rows).any(1), True
    return lacking


def any_unknown(model: Any, first: int, count: int) -> Any:
    """True at each of some steps for which any component lacks a regressor."""
    return np.any([unknown(part, first, count) for part in model.components], axis=0)


def require(model: Any, timeline: Timeline | None, first: int, needed: Any) -> Any:
    """Refuse a model without regressors at the `needed` steps from `first` on; pad it elsewhere."""
    designs = {}
    for part in _regressions(model):
        if (lacking := unknown(part, first, len(needed)) & needed).any():
            step = first + int(lacking.argmax())
            label = f"step {step}" if timeline is None else timeline.labels(step, 1)[0]
            hint = ": pass regressors=, or a longer design_matrix" if first else ", where y has one"
            raise ValueError(f"the regressors of {part.name} have no value at {label}{hint}")
        if (rows := len(part.design_matrix)) < first + len(needed):
            length = first + len(needed)
            designs[part.name] = timelines.spread_out(part.design_matrix, slice(rows), length)
    return _with_designs(model, designs)
