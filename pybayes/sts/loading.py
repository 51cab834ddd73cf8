"""Opening a saved fit. No code is imported or run on the word of a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.regressors as regressors
import pybayes.sts.series as series
from pybayes.sts.auto.model import restore
from pybayes.sts.auto.result import AutoFit
from pybayes.sts.autoregressive import (
    Autoregressive,
    AutoregressiveIntegratedMovingAverage,
)
from pybayes.sts.component import StructuralTimeSeries, Sum
from pybayes.sts.fitting.result import Fit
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


def load(
    path: str | os.PathLike[str], components: Sequence[StructuralTimeSeries] = ()
) -> Fit | AutoFit:
    """Open a fit that `save` wrote, in either build and in this or an earlier release.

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
        if saved["model"].get("type") == "Auto":
            return restore(saved)
        return _fit(saved, list(components))
    except _ComponentNeeded as error:
        raise ValueError(f"{path} {error}") from None
    except archive.TooLarge as error:
        raise ValueError(f"{path} cannot be opened: {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _fit(saved: Any, custom: list[Any]) -> Fit:
    outline = saved["model"]
    archive.check_size(archive.count_states(outline["components"]))
    model = Sum(
        [_component(component, custom) for component in outline["components"]],
        outline["constant_offset"],
        outline["observation_noise_scale"],
        outline["name"],
    )
    y = series.as_values(saved["y"], "y")
    fitted = arrays.as_count(saved["num_fitted_steps"], 1, "num_fitted_steps")
    if np.isnan(y[:fitted]).all():
        raise ValueError("y has no observations")
    state = {
        "model": regressors.require(model, None, 0, y == y),
        "y": y,
        "index": series.decode_timeline(saved["index"]),
        "transform": box_cox.as_power(saved.get("transform")),
        "diffuse_offset": bool(saved.get("diffuse_offset")),
        "estimates": saved["estimates"],
        "converged": bool(saved["converged"]),
        "message": str(saved["message"]),
        "num_fitted_steps": fitted,
    }
    fit = Fit.__new__(Fit)
    fit.__setstate__(state)
    return fit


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
