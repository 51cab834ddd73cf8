"""From a model and the caller's series to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.diagnostics as diagnostics
import pybayes.sts.fitting.regressors as regressors
import pybayes.sts.fitting.search as search
import pybayes.sts.series as series
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.fitting.parameter import as_value
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.result import Fit, transformed
from pybayes.sts.fitting.states import States, first_rows
from pybayes.sts.series import Timeline

if TYPE_CHECKING:
    from pybayes.sts.component import Sum


class Observed(NamedTuple):
    """A series on its regular grid."""

    y: Array
    z: Array
    """`y` in the model's units."""
    timeline: Timeline | None
    power: float | None


def prepare(model: Sum, y: Any, transform: Any) -> tuple[Sum, Observed]:
    """Check a series, and put it and the model's regressors on one grid."""
    power = box_cox.as_power(transform)
    values, timeline, steps = series.read(y, model._periods())
    seen = values == values
    if not seen.any():
        raise ValueError(f"y has no observations: all {len(values)} values are missing")
    largest = np.abs(values[seen]).max()
    if largest > 1e100 or 0 < largest < 1e-100:
        raise ValueError(f"y reaches {largest:.3g}, where variances overflow or vanish: rescale it")
    data = Observed(values, transformed(values, power, timeline), timeline, power)
    model = regressors.require(regressors.bind(model, timeline, steps), timeline, 0, seen)
    if short := diagnostics.short_history(model, values):
        message = f"{short.message}: leave that component out, or add data"
        if short.hopeless:
            raise ValueError(message)
        warn(message)
    return model, data


def needs_offset(model: Sum, y: Array) -> bool:
    """Tell whether the offset is free, and no state is known to take it up."""
    if model._fixed("constant_offset") is not None or model._has_level():
        return False
    # A regressor far from zero is nearly constant. Shrinking all the first rows by one factor
    # undoes that, and leaves it as it is whether the columns add up to a constant.
    rows, reach, flat = first_rows(model, y), 1.0, {}
    for part in model._regressions():
        row, ranges = rows[part.name], np.ptp(part._regressors()[: len(y)][y == y], axis=0)
        constant = ranges <= 1e-14 * np.abs(row)
        reach = max(reach, np.max(np.abs(row[~constant]) / ranges[~constant], initial=0))
        flat[part.name] = constant & (row != 1)  # a price that never moved is no intercept
    origins = {name: np.where(flat[name], row, row - row / reach) for name, row in rows.items()}
    return not Problem(model._shifted(origins), y).absorbs_a_constant()


def _starting_values(states: States, initial: Any) -> dict[str, Any]:
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        raise TypeError(f"initial must map the names of parameters to values, got {initial!r}")
    names = [parameter.name for parameter in states.model.parameters]
    if unknown := [name for name in initial if name not in names]:
        raise ValueError(f"initial has {unknown[0]!r}, but the parameters are {names}")
    return {p.name: as_value(initial[p.name], p) for p in states.problem.free if p.name in initial}


def fit(model: Sum, y: Any, transform: Any, initial: Any, restarts: Any, iterations: Any) -> Fit:
    """Do the work of `StructuralTimeSeries.fit`."""
    restarts = None if restarts is None else arrays.as_count(restarts, 0, "restarts")
    iterations = arrays.as_count(iterations, 1, "max_iterations")
    model, (y, z, timeline, power) = prepare(model, y, transform)
    if needs_offset(model, z):
        # Unknown weights are states, and are only as sure as the offset beside them.
        states = States(model, z, model._has_free_weights())
    else:
        states = States(model._without_offset(), z, False)
    optimum = search.maximise(
        states.problem, _starting_values(states, initial), restarts, iterations
    )
    states.vector = optimum.vector
    if not len(states.vector) and not np.isfinite(states.end.log_likelihood):
        raise ValueError(search.IMPOSSIBLE)
    return Fit(states, y, timeline, power, optimum.converged, optimum.message, len(y))
