"""From a model and the caller's series to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.regressors as regressors
import pybayes.sts.fitting.search as search
from pybayes.sts.fitting.parameter import as_value
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.result import Fit
from pybayes.sts.fitting.timeline import Timeline, read

if TYPE_CHECKING:
    from pybayes.sts.component import Sum


def prepare(model: Sum, y: Any) -> tuple[Problem, Timeline | None]:
    """Check a series, put it and the regressors of a `Sum` on one grid, and decide the offset."""
    values, timeline, steps = read(y)
    seen = values == values
    if not seen.any():
        raise ValueError(f"y has no observations: all {len(values)} values are missing")
    largest = np.abs(values[seen]).max()
    if largest > 1e100 or 0 < largest < 1e-100:
        raise ValueError(f"y reaches {largest:.3g}, where variances overflow or vanish: rescale it")
    model = regressors.require(regressors.bind(model, timeline, steps), timeline, 0, seen)
    if model._settings()["constant_offset"] is None and _takes_up_offset(model, values):
        model = model._without_offset()
    return Problem(model, values), timeline


def _takes_up_offset(model: Sum, y: Any) -> bool:
    return model._has_level() or Problem(model, y).absorbs_a_constant()


def _starting_values(problem: Problem, initial: Any) -> dict[str, Any]:
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        raise TypeError(f"initial must map the names of parameters to values, got {initial!r}")
    names = [parameter.name for parameter in problem.model.parameters]
    if unknown := [name for name in initial if name not in names]:
        raise ValueError(f"initial has {unknown[0]!r}, but the parameters are {names}")
    return {p.name: as_value(initial[p.name], p) for p in problem.free if p.name in initial}


def fit(model: Sum, y: Any, initial: Any, restarts: Any, max_iterations: Any) -> Fit:
    """Do the work of `StructuralTimeSeries.fit` for a `Sum`."""
    restarts = None if restarts is None else arrays.as_count(restarts, 0, "restarts")
    iterations = arrays.as_count(max_iterations, 1, "max_iterations")
    problem, timeline = prepare(model, y)
    optimum = search.maximise(problem, _starting_values(problem, initial), restarts, iterations)
    result = Fit(problem, timeline, optimum.vector, optimum.converged, optimum.message)
    if not np.isfinite(result.log_likelihood):
        raise ValueError(search.IMPOSSIBLE)
    return result
