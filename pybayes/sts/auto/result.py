"""The result of `Auto.fit`, and its saved form."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.anomalies as anomalies
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.diagnostics as diagnostics
import pybayes.sts.series as series
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.statespace.systems import Start
from pybayes.sts.auto.history import LONG, History
from pybayes.sts.auto.prediction import AutoForecast, Predictive, components
from pybayes.sts.fitting.anomalies import Anomaly
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.result import Fitted
from pybayes.sts.series import Timeline

if TYPE_CHECKING:
    from pybayes.sts.auto.model import Auto

_STALE = 100  # the new steps after which a long series is weighed again


class AutoFit(Fitted):
    """The average of many models of a series. `Auto.fit` and `load` make it.

    It never changes, and all its results are in the data's units. Series come back as arrays
    (T,), or as pandas objects if the data had labels.

    Attributes
    ----------
    model : Auto
    feature_names : list of str or None
        The names of the regressors, if they have any.
    """

    def __init__(
        self,
        model: Auto,
        history: History,
        timeline: Timeline | None,
        feature_names: list[str] | None,
        num_fitted_steps: int,
    ) -> None:
        self.model, self._history, self._y, self._timeline = model, history, history.y, timeline
        self.feature_names, self._fitted_steps = feature_names, num_fitted_steps

    @property
    def periods(self) -> list[float]:
        """The seasonal periods in use, in steps."""
        return list(self._history.periods)

    @property
    def transform(self) -> float:
        """The Box-Cox power that was chosen, from 0 for the logarithm to 1 for none."""
        return self._history.ensemble.transform.power

    @property
    def outliers(self) -> Any:
        """The steps, or the pandas labels, of the stray values that were taken as missing."""
        return self._labels()[self._history.strays]

    @property
    def converged(self) -> bool:
        """Whether several models share the weight, or one fits exactly."""
        return self._history.ensemble.converged

    @property
    def log_likelihood(self) -> float:
        """The models' weighted mean, on the observations by which they were weighed."""
        return self._history.ensemble.log_likelihood

    @property
    def params(self) -> dict[str, Any]:
        """The power, and the posterior means of the models' parameters, by name.

        Scales and regression weights are in the data's units, near the median of the series.
        """
        history, ensemble = self._history, self._history.ensemble
        each = history.family.parameters(history.values(), ensemble.variances)
        params = {"power": self.transform}
        for name, values in each.items():
            unit = ensemble.transform.unit if name.endswith("_scale") else 1
            params[name] = unit * float(ensemble.weights @ values)
        if history.design.shape[1]:
            return {**params, "regression/weights": history.regression_weights()}
        return params

    def _labels(self) -> Any:
        steps = len(self._y)
        return np.arange(steps) if self._timeline is None else self._timeline.labels(0, steps)

    def _design(self, regressors: Any, steps: Any, needed: Any) -> Array:
        """The design with any new rows, which must reach the `needed` steps after the series."""
        design, first, name = self._history.design, len(self._y), "the regressors"
        if not design.shape[1]:
            if regressors is not None:
                raise ValueError("regressors were given, but the fit has none")
            return design
        if regressors is not None:
            design = series.extend_design(
                design, self.feature_names, regressors, self._timeline, first, steps, name
            )
        return series.require_design(design, self._timeline, first, needed, name)

    def forecast(self, num_steps: int, regressors: Any = None) -> Forecast:
        """Predict the observations that follow the series.

        The result's `mean` is the point forecast: the models' weighted mean, transformed back.
        That makes it the median too.

        Parameters
        ----------
        num_steps : int
        regressors : array_like, (num_steps, num_features), or table, optional
            Their future rows, if those given to `fit` do not reach that far.
        """
        steps, history = arrays.as_count(num_steps, 1, "num_steps"), self._history
        design = self._design(regressors, np.arange(steps), np.ones(steps, bool))
        if design.shape[1]:
            (centres, factors), rows = history.scaling, design[len(self._y) :][:steps]
            if (idle := (factors == 0) & ~np.isclose(rows, centres, 1e-9, 0).all(0)).any():
                name = (self.feature_names or range(len(idle)))[int(idle.argmax())]
                warn(f"the regressor {name!r} never varied in the data, so its effect is left out")
            history = history.with_data(self._y, design)
        return AutoForecast(history, steps, self._timeline)

    def decompose(self) -> dict[str, Marginals]:
        """Return the trend, each season, the regression and the autoregressive term, by name.

        Each is given all the data, and is what it adds to those before it. So the series is their
        sum plus noise, even where the seasons grow with the trend.
        """
        return components(self._history, self._timeline)

    def _predictive(self, means: Array, variances: Array) -> Predictive:
        ensemble, design = self._history.ensemble, self._history.design
        if design.shape[1]:
            means = np.where(series.unknown_rows(design, 0, len(means)), np.nan, means)
        return Predictive(means, variances, ensemble, self._timeline)

    def impute(self) -> Marginals:
        """Return the series with its gaps filled, given all the data.

        An observed value comes back as it is, with no variance. A missing one has its noise.
        """
        (means, variances), seen = self._history.smoothed(), self._y == self._y
        filled = self._predictive(means[:, -1], np.where(seen, 0, variances[:, -1]))
        np.copyto(filled._means, self._y, where=seen)
        return filled

    def one_step_predictions(self) -> Marginals:
        """Return each observation's distribution given those before it, under the final weights."""
        return self._predictive(*self._history.one_step().pooled())

    def _residuals(self) -> Array:
        means, variances = self._history.one_step().pooled()
        return (self._history.z() - means) / np.sqrt(
            np.where(variances < np.inf, variances, np.nan)
        )

    def _num_shaping(self) -> int:
        return 2 + len(self.periods)  # about as many as the data determine

    def anomalies(self, threshold: float | None = None) -> list[Anomaly]:
        """Return the outliers and level shifts that the heaviest model sees, in time order.

        Parameters
        ----------
        threshold : float, optional
            The least absolute z-score, as in `Fit.anomalies`.
        """
        least = anomalies.default_threshold(self.num_observations)
        if threshold is not None and not (least := arrays.as_number(threshold, "threshold")) > 0:
            raise ValueError(f"threshold must be positive, got {threshold}")
        transform = self._history.ensemble.transform
        (system, cov), z = self._history.system(0, 0, len(self._y)), transform.forward(self._y)
        start = Start(np.zeros(cov.shape[:2]), cov, np.zeros(1, np.intp))
        labels = range(len(z)) if self._timeline is None else self._labels()
        return [
            found._replace(
                label=labels[found.step],
                size=float(self._y[found.step] - transform.inverse(z[found.step] - found.size)),
            )
            for found in anomalies.find(system, start, z, least)
        ]

    def update(self, new_y: Any, regressors: Any = None) -> AutoFit:
        """Return the fit of the series with more data.

        The models are weighed again. A series of 1,000 steps or more is only filtered on, until
        it has grown by 100 steps or a value comes as a surprise.

        Parameters
        ----------
        new_y : float, array_like or pandas.Series
            What follows the series. Labels that are skipped become gaps.
        regressors : optional
            Their rows, as in `forecast`.
        """
        timeline, names, fitted = self._timeline, self.feature_names, self._fitted_steps
        more, steps = series.read_more(new_y, timeline, len(self._y))
        design, y = self._design(regressors, steps, more == more), np.concatenate([self._y, more])
        fresh = fitted >= LONG and len(y) < fitted + _STALE
        if fresh and (longer := self._history.extended(more, design)):
            return AutoFit(self.model, longer, timeline, names, fitted)
        return self.model._fitted(y, design, timeline, names)

    def _forecast_from(self, origin: int, horizon: int, refit: bool) -> Marginals:
        y, design = self._y[:origin], self._history.design
        if np.count_nonzero(y == y) < 2:
            return Marginals(np.zeros(horizon), np.full(horizon, np.inf), None)
        if refit:
            return AutoForecast(self.model._weigh(y, design, self._timeline), horizon, None)
        return AutoForecast(self._history.with_data(y, design), horizon, None)

    def summary(self) -> str:
        """Return what was read from the data and chosen for them, and a table of `params`."""
        weights, strays = self._history.ensemble.weights, self.outliers.astype(str)
        title = "Auto: " + " + ".join(self._history.family.parts)
        lines = [
            title if self.transform == 1 else f"{title}, on {box_cox.describe(self.transform)}",
            diagnostics.describe_data(self),
            f"{len(weights)} models, {1 / (weights @ weights):.1f} in effect; "
            f"log-likelihood {self.log_likelihood:.3f}",
        ]
        if self.model.periods is None and self._timeline is None:
            lines.append("y has no dates, so no season was sought: pass Auto(periods=[...]).")
        if len(strays):
            more = f" and {len(strays) - 5} more" * (len(strays) > 5)
            lines.append(f"Outliers left out: {', '.join(strays[:5])}{more}")
        with contextlib.suppress(ValueError):  # too few residuals
            test = self.ljung_box()
            lines.append(
                f"Ljung-Box at {test.lags} lags: {test.statistic:.2f}, p = {test.p_value:.3f}"
            )
        params = self.params
        for i, weight in enumerate(params.pop("regression/weights", ())):
            params[f"regression/weights[{self.feature_names[i] if self.feature_names else i}]"] = (
                weight
            )
        width = max(map(len, params))
        lines += ["", f"{'parameter':{width}}  {'mean':>11}"]
        lines += [f"{name:{width}}  {value:11.5g}" for name, value in params.items()]
        return diagnostics.Text("\n".join(lines))

    def __repr__(self) -> str:
        names = " + ".join(self._history.family.parts)
        return f"<AutoFit of {names} to {self.num_observations} observations>"

    def _describe(self) -> dict[str, Any]:
        history, ensemble = self._history, self._history.ensemble
        archive.check_size(history.family.n)
        transform = {**ensemble.transform._asdict(), "floor": ensemble.transform.floor == 0}
        calibration = ensemble.calibration._asdict()
        saved = {
            "model": {"type": "Auto", "periods": self.model.periods},
            "y": self._y,
            "index": series.encode_timeline(self._timeline),
            "num_fitted_steps": self._fitted_steps,
            "periods": self.periods,
            "outliers": history.strays,
            "ensemble": {**ensemble._asdict(), "transform": transform, "calibration": calibration},
        }
        if history.design.shape[1]:
            regressors = {"design_matrix": history.design, "scaling": history.scaling}
            saved["regressors"] = {**regressors, "feature_names": self.feature_names}
        return archive.plain(saved)
