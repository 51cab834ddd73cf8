"""The design matrices of a model's regressions, on the steps of its series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import pybayes.sts.series as series
from pybayes._core.types import Array
from pybayes.sts.series import Timeline, as_design

if TYPE_CHECKING:
    from pybayes.sts.component import StructuralTimeSeries, Sum

Steps = NDArray[np.intp]
Mask = NDArray[np.bool_]


def _designs(model: Sum) -> dict[str, Any]:
    designs = {part.name: part._regressors() for part in model.components}
    return {name: design for name, design in designs.items() if design is not None}


def _with_designs(model: Sum, designs: dict[str, Array]) -> Sum:
    if not designs:
        return model
    components = [
        part._with(design_matrix=as_design(designs[part.name], "design_matrix"))
        if part.name in designs
        else part
        for part in model.components
    ]
    return model._with(components=tuple(components))


def bind(model: Sum, timeline: Timeline | None, steps: Steps) -> Sum:
    """The model with plain design matrices on the grid of a series whose values are at `steps`."""
    designs = {
        name: series.align_design(design, timeline, 0, steps, f"the design_matrix of {name}")
        for name, design in _designs(model).items()
    }
    return _with_designs(model, designs)


def extend(model: Sum, given: Any, timeline: Timeline | None, first: int, steps: Steps) -> Sum:
    """The model with new rows from step `first` on, in the place of any that it had there."""
    if given is None:
        return model
    known = _designs(model)
    features = {part.name: getattr(part, "feature_names", None) for part in model.components}
    columns = len(known) == 1 and features[next(iter(known))] is not None
    if not isinstance(given, Mapping) or (columns and given and known.keys().isdisjoint(given)):
        if len(known) != 1:
            raise ValueError(
                f"regressors must map the names {list(known)} to their rows"
                if known
                else "regressors were given, but the model has no regression"
            )
        given = dict.fromkeys(known, given)
    designs = {}
    for key, rows in given.items():
        if key not in known:
            raise ValueError(f"regressors has {key!r}, but the regressions are {list(known)}")
        designs[key] = series.extend_design(
            known[key], features[key], rows, timeline, first, steps, f"the regressors of {key}"
        )
    return _with_designs(model, designs)


def unknown(component: StructuralTimeSeries, first: int, count: int) -> Mask:
    """True at each of some steps for which the component lacks a regressor."""
    design = component._regressors()
    return np.zeros(count, bool) if design is None else series.unknown_rows(design, first, count)


def any_unknown(model: Sum, first: int, count: int) -> Mask:
    """True at each of some steps for which any component lacks a regressor."""
    return np.logical_or.reduce([unknown(part, first, count) for part in model.components])


def require(model: Sum, timeline: Timeline | None, first: int, needed: Mask) -> Sum:
    """Refuse a model without regressors at the `needed` steps from `first` on; pad it elsewhere."""
    padded = {}
    for name, design in _designs(model).items():
        rows = series.require_design(design, timeline, first, needed, f"the regressors of {name}")
        if rows is not design:
            padded[name] = rows
    return _with_designs(model, padded)
