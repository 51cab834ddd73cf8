"""`Auto`: from the caller's series, or a saved file, to an `AutoFit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.archive as archive
import pybayes.sts.series as series
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.auto.averaging import Ensemble, Transform
from pybayes.sts.auto.calibration import Calibration
from pybayes.sts.auto.family import MOST_STATES_A_PERIOD, family_of
from pybayes.sts.auto.history import History
from pybayes.sts.auto.result import AutoFit
from pybayes.sts.series import Timeline

# How much of a calendar's cycle the data must span, in cycles. A longer one is harder to tell from
# the trend, since only its smooth part is modelled.
_FIRST_CYCLE, _LONGER_CYCLE = 1.0, 1.5
_LARGEST = 1e150


def _as_periods(periods: Any) -> tuple[float, ...]:
    given = np.atleast_1d(arrays.as_floats(periods, "periods"))
    if given.ndim > 1 or not all([p == 1 or 2 <= p < math.inf for p in given.tolist()]):
        raise ValueError(f"periods must be a list of numbers of steps, from 2 on; got {periods!r}")
    return tuple(sorted(set(given.tolist()) - {1}))


class Auto:
    """Forecast a series without choosing a model, by averaging over many.

    Each is a damped trend, seasons, an autoregressive term and any regression, on a Box-Cox
    transform of the series. They differ in their variances and rates of decay, and are weighted by
    how well they predict the data. Stray values are left out, and a series that is never negative
    gets no negative forecast. The result is deterministic, and independent of the data's units.

    Parameters
    ----------
    periods : sequence of float, optional
        The lengths of the seasonal cycles in steps, which may be fractional; [] or 1 for none.
        By default they are the day, the week and the year, as far as the dates of the series show
        them. A series without dates then has no season.

    Examples
    --------
    >>> y = [21, 34, 29, 16, 23, 37, 31, 18, 25, 40, 33, 19, 27, 42, 36, 21]
    >>> sts.Auto(periods=[4]).fit(y).forecast(4).mean.round()
    array([29., 45., 38., 23.])
    """

    def __init__(self, periods: Sequence[float] | float | None = None) -> None:
        self.periods = None if periods is None else _as_periods(periods)

    def fit(self, y: Any, regressors: Any = None) -> AutoFit:
        """Weigh the models on a series.

        Parameters
        ----------
        y : array_like, (T,), pandas.Series, or a table of dates and values
            NaN where missing. Dates that are skipped are missing too.
        regressors : array_like, (steps, num_features) or (steps,), or table, optional
            Known series that affect y. Rows beyond the data serve forecasts, and labels are
            matched with those of y.

        Returns
        -------
        AutoFit
        """
        values, timeline, steps = series.read(y, self.periods)
        design, names, name = np.empty((0, 0)), None, "the regressors"
        if regressors is not None:
            design, names = series.read_design(regressors, None, name)
            design = series.align_design(design, timeline, 0, steps, name)
            design = series.require_design(design, timeline, 0, values == values, name)
        return self._fitted(values, design, timeline, names)

    def _fitted(
        self, y: Array, design: Array, timeline: Timeline | None, names: list[str] | None
    ) -> AutoFit:
        history = self._weigh(y, design, timeline)
        if history.strays and np.isnan(y[history.strays[-1] + 1 :]).all():
            warn(
                f"the last value of y, {y[history.strays[-1]]:g}, is far from what the others "
                "predict, so it is left out as an outlier. If it starts a lasting change, the "
                "forecast will follow that once more values confirm it"
            )
        return AutoFit(self, history, timeline, names, len(y))

    def _weigh(self, y: Array, design: Array, timeline: Timeline | None) -> History:
        seen = np.flatnonzero(y == y)
        if len(seen) < 2:
            raise ValueError(f"y must have two observations or more, got {len(seen)}")
        if (largest := np.abs(y[seen]).max()) > _LARGEST:
            raise ValueError(f"y reaches {largest:.3g}, where its variance overflows: rescale it")
        periods = self.periods
        if periods is None:
            span, cycles = seen[-1] - seen[0], timeline.seasonal_periods() if timeline else []
            least = [_FIRST_CYCLE] + [_LONGER_CYCLE] * len(cycles)
            periods = tuple(
                [float(p) for p, k in zip(cycles, least, strict=False) if span >= k * p]
            )
        return History.fitted(y, design, periods)

    def __repr__(self) -> str:
        return "Auto()" if self.periods is None else f"Auto(periods={list(self.periods)})"


def _finite(saved: Any, shape: tuple[Any, ...], name: str) -> Array:
    values = arrays.as_floats(saved, name)
    arrays.check_shape(values, shape, name)
    if not np.isfinite(values).all():
        raise ValueError(f"its {name} must be finite")
    return values


def _numbers(saved: Any, *names: str) -> list[float]:
    return _finite([saved[name] for name in names], (len(names),), ", ".join(names)).tolist()


def _ensemble(saved: Any, dimensions: int) -> Ensemble:
    points = _finite(saved["points"], ("members", dimensions), "points")
    weights, variances = [_finite(saved[k], (len(points),), k) for k in ("weights", "variances")]
    power, shift, unit = _numbers(saved["transform"], "power", "shift", "unit")
    freedom, doubt = _numbers(saved["calibration"], "freedom", "doubt")
    factors = _finite(saved["calibration"]["factors"], ("horizons",), "factors")
    in_range = min(unit, freedom - 2, doubt, factors.min(), *weights, *variances) > 0
    if not (in_range and 0 <= power <= 1 and abs(weights.sum() - 1) < 1e-9):
        raise ValueError("a weight, a variance or the transform of its ensemble is out of range")
    floor = 0.0 if saved["transform"]["floor"] else -math.inf
    transform = Transform(power, shift, unit, floor, bool(saved["transform"]["positive"]))
    members = points, weights, variances, Calibration(freedom, doubt, factors)
    [likelihood] = _numbers(saved, "log_likelihood")
    return Ensemble(transform, *members, likelihood, bool(saved["converged"]))


def restore(saved: Any) -> AutoFit:
    """The fit that the "fit" entry of a file describes."""
    y, periods = series.as_values(saved["y"], "y"), _as_periods(saved["periods"])
    design, scaling, names = np.empty((0, 0)), np.empty((2, 0)), None
    if regressors := saved.get("regressors"):
        rows = series.as_design(regressors["design_matrix"], "design_matrix")
        design, names = series.read_design(rows, regressors["feature_names"], "design_matrix")
        design = series.require_design(design, None, 0, y == y, "its regressors")
        scaling = _finite(regressors["scaling"], (2, design.shape[1]), "scaling")
    archive.check_size(int(sum([min(p, MOST_STATES_A_PERIOD) for p in periods])) + design.shape[1])
    ensemble = _ensemble(saved["ensemble"], len(family_of(periods, design.shape[1]).prior(1)[0]))
    strays = [arrays.as_count(step, 0, "an outlier's step") for step in saved["outliers"]]
    if np.isnan(np.delete(y, strays)).all():
        raise ValueError("y has no observations")
    history = History(y, design, scaling, periods, ensemble, strays)
    fitted = arrays.as_count(saved["num_fitted_steps"], 1, "num_fitted_steps")
    model, timeline = Auto(saved["model"]["periods"]), series.decode_timeline(saved["index"])
    return AutoFit(model, history, timeline, names, fitted)
