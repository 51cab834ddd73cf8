"""Opening a saved fit. No code is imported or run on the word of a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.regressors as regressors
from pybayes.sts.autoregressive import (
    Autoregressive,
    AutoregressiveIntegratedMovingAverage,
)
from pybayes.sts.component import StructuralTimeSeries, Sum
from pybayes.sts.fitting.parameter import as_value
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.result import Fit
from pybayes.sts.fitting.timeline import as_values
from pybayes.sts.regression import DynamicLinearRegression, LinearRegression
from pybayes.sts.seasonal import Seasonal, SmoothSeasonal
from pybayes.sts.trend import LocalLevel, LocalLinearTrend, SemiLocalLinearTrend

archive.register(
    Autoregressive,
    AutoregressiveIntegratedMovingAverage,
    DynamicLinearRegression,
    LinearRegression,
    LocalLevel,
    LocalLinearTrend,
    Seasonal,
    SemiLocalLinearTrend,
    SmoothSeasonal,
)


class _ComponentNeeded(ValueError):
    """The file is sound, but the caller has not given the code that it needs."""


def load(path: str | os.PathLike[str], components: Sequence[StructuralTimeSeries] = ()) -> Fit:
    """Open a fit that `Fit.save` wrote, in either build and in this or an earlier release.

    Parameters
    ----------
    path : str or path
    components : sequence of StructuralTimeSeries
        The components of your own classes that the model has, in its order, made as for the fit.
    """
    if not isinstance(components, (list, tuple)):
        raise TypeError(f"components must be a list of components, got {components!r}")
    saved = archive.read(path)
    try:
        return _fit(saved, list(components))
    except _ComponentNeeded as error:
        raise ValueError(f"{path} {error}") from None
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _fit(saved: Any, custom: list[Any]) -> Fit:
    outline = saved["model"]
    model = Sum(
        [_component(component, custom) for component in outline["components"]],
        outline["constant_offset"],
        outline["observation_noise_scale"],
        outline["name"],
    )
    y = as_values(saved["y"], "y")
    fitted = arrays.as_count(saved["num_fitted_steps"], 1, "num_fitted_steps")
    if np.isnan(y[:fitted]).all():
        raise ValueError("y has no observations")
    problem = Problem(regressors.require(model, None, 0, y == y), y)
    vector = problem.vector({p.name: as_value(saved["estimates"][p.name], p) for p in problem.free})
    timeline = archive.read_timeline(saved["index"])
    return Fit(problem, timeline, vector, bool(saved["converged"]), str(saved["message"]), fitted)


def _component(saved: Any, custom: list[Any]) -> Any:
    if saved["type"] != "custom":
        return archive.FAMILIES[saved["type"]](**saved["arguments"])
    for i, component in enumerate(custom):
        if isinstance(component, StructuralTimeSeries):
            outline = archive.describe_component(component)
            if all([outline.get(key) == saved[key] for key in ("class", "parameters")]):
                restored = custom.pop(i)._with(name=saved["name"])
                if saved["design_matrix"] is not None:
                    design = regressors.as_design(saved["design_matrix"], "design_matrix")
                    restored.design_matrix = design
                return restored
    raise _ComponentNeeded(
        f"has a component of the class {saved['class']}, with the parameters "
        f"{saved['parameters']} (None if free): pass one in load(path, components=[...])"
    )
