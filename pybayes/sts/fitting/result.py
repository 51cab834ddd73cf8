"""A fitted model."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.anomalies as anomalies
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.box_cox as box_cox
import pybayes.sts.fitting.diagnostics as diagnostics
import pybayes.sts.fitting.marginals as marginals
import pybayes.sts.fitting.search as search
import pybayes.sts.series as series
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.sts.fitting.anomalies import Anomaly
from pybayes.sts.fitting.diagnostics import Backtest, LjungBox
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.parameter import as_value
from pybayes.sts.fitting.regressors import extend, require
from pybayes.sts.fitting.search import covariance
from pybayes.sts.fitting.states import States
from pybayes.sts.series import Timeline

if TYPE_CHECKING:
    from pybayes.sts.component import Sum

_GROSS = 5.0  # the z-score from which an anomaly is taken to have distorted a fit


def _plain(value: Any) -> Any:
    return np.array(value) if np.ndim(value) else float(value)


def transformed(y: Array, power: float | None, timeline: Timeline | None, first: int = 0) -> Array:
    """The values from step `first` on in the model's units, if the transform can bear them."""
    if power is None:
        return y
    what = box_cox.describe(power)
    if (outside := box_cox.outside(y, power)).any():
        i = int(outside.argmax())
        label = f"step {first + i}" if timeline is None else timeline.labels(first + i, 1)[0]
        raise ValueError(
            f"{what} needs {'non-negative' if power > 0 else 'positive'} values, but y is "
            f"{y[i]:g} at {label}: make it NaN if it is missing; transform=0.5 allows zeros"
        )
    z, largest = box_cox.forward(y, power), np.fmax.reduce(y, initial=0)
    if (np.abs(box_cox.inverse(z, power) - y) > 1e-7 * largest).any() or (np.abs(z) > 1e100).any():
        raise ValueError(f"y reaches {largest:.3g}, where {what} loses its digits: rescale it")
    return z


class Fitted:
    """What every result of a `fit` offers."""

    _y: Array  # in the data's units
    _timeline: Timeline | None

    def _residuals(self) -> Array:
        raise NotImplementedError

    def _num_shaping(self) -> int:
        """How many estimated parameters shape the autocorrelation."""
        raise NotImplementedError

    def _forecast_from(self, origin: int, horizon: int, refit: bool) -> Marginals:
        """The forecast from the steps before `origin`."""
        raise NotImplementedError

    def _describe(self) -> dict[str, Any]:
        """The "fit" entry of a saved file."""
        raise NotImplementedError

    @property
    def y(self) -> Any:
        """The series on its regular grid, NaN where missing."""
        return series.labelled(self._timeline, self._y, 0)

    @property
    def num_observations(self) -> int:
        """How many values of the series are not missing."""
        return int(np.isfinite(self._y).sum())

    def residuals(self) -> Any:
        """Return the one-step errors over their standard deviations: white noise, if all is well.

        They are NaN at gaps, and at the first steps, which go to determine the diffuse states.
        """
        return series.labelled(self._timeline, self._residuals(), 0)

    def ljung_box(self, lags: int | None = None) -> LjungBox:
        """Test the `residuals` for autocorrelation up to `lags`, by default about 10.

        Each free parameter that shapes the autocorrelation takes a degree of freedom: all but the
        real ones and one scale.
        """
        return diagnostics.ljung_box(self._residuals(), lags, self._num_shaping())

    def backtest(
        self,
        horizon: int,
        num_origins: int = 5,
        *,
        step: int | None = None,
        refit: bool = True,
        level: float = 0.95,
    ) -> Backtest:
        """Score forecasts from origins within the series, each from the data before it.

        Parameters
        ----------
        horizon : int
            The steps in each forecast. The last forecast ends with the series.
        num_origins : int
        step : int, optional
            Between origins; `horizon` if left out.
        refit : bool
            False keeps this fit's parameters: faster, but they have seen the held-out data.
        level : float
            The probability of the intervals whose coverage is counted.
        """
        horizon = arrays.as_count(horizon, 1, "horizon")
        step = horizon if step is None else arrays.as_count(step, 1, "step")
        last = len(self._y) - horizon
        first = last - step * (arrays.as_count(num_origins, 1, "num_origins") - 1)
        if first < 1:
            raise ValueError(
                f"y has {last + horizon} steps, too few for {num_origins} origins {step} apart "
                f"with a horizon of {horizon}"
            )
        return diagnostics.backtest(
            lambda origin: self._forecast_from(origin, horizon, refit),
            self._y,
            self._timeline,
            range(first, last + 1, step),
            horizon,
            level,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its series as JSON, for `load`. A failure spares any old file."""
        archive.write(path, self._describe())


class Fit(Fitted):
    """A model with estimated parameters, and its series. `fit` and `load` make it.

    It never changes. Series come back as arrays (T,), or as pandas objects if the data were one.
    Distributions take the estimates as exact, but for diffuse states, regression weights and the
    offset beside them.

    Attributes
    ----------
    converged : bool
        Whether the gradient and the curvature show a local maximum of the likelihood.
    message : str
        Why the search ended.
    transform : float or None
        The Box-Cox power, 0 for the logarithm. Parameters, components, residuals and anomalies are
        in the transformed units; all else is in the data's.
    """

    def __init__(
        self,
        states: States,
        y: Array,
        timeline: Timeline | None,
        transform: float | None,
        converged: bool,
        message: str,
        num_fitted_steps: int,
    ) -> None:
        self._states, self._y, self._timeline, self.transform = states, y, timeline, transform
        self.converged, self.message, self._fitted_steps = converged, message, num_fitted_steps

    @property
    def model(self) -> Sum:
        """The `Sum` that was fitted."""
        return self._states.model

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter, free or fixed, by name. An offset that is fixed at 0 is left out.

        A weight that the data do not determine is NaN.
        """
        values = self._states.problem.values(self._states.vector)
        if self._states.problem.fixed.get("constant_offset") == 0:
            del values["constant_offset"]
        values |= {name: mean for name, (mean, _) in self._states.coefficients().items()}
        return {p.name: _plain(values[p.name]) for p in self.model.parameters if p.name in values}

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Those of the free parameters, from the curvature of the log-likelihood.

        One is NaN on the boundary, as for a scale of zero, and where the data do not determine it.
        """
        return {name: _plain(np.sqrt(variance)) for name, variance in self._variances.items()}

    @cached_property
    def _variances(self) -> dict[str, Any]:
        states = self._states
        states = states.with_diffuse_offset() if states.has_exact_offset() else states
        problem, vector = states.problem, states.vector
        cov = covariance(states.until(self._fitted_steps).problem, vector)
        named = problem.values(cov.diagonal())
        variances = {parameter.name: named[parameter.name] for parameter in problem.free}
        variances |= states.coefficient_variances(cov)
        return {p.name: variances[p.name] for p in self.model.parameters if p.name in variances}

    @property
    def log_likelihood(self) -> float:
        """In Durbin and Koopman's exact diffuse form, with the Jacobian of any transform."""
        return self._states.end.log_likelihood + self._log_jacobian()

    def _log_jacobian(self) -> float:
        return float(np.nansum(box_cox.log_slope(self._y, self.transform)))

    def _criterion(self, penalty: float) -> float:
        log_likelihood, count = self._states.profile_likelihood()
        # Observations that go to diffuse states have no density, and so no Jacobian.
        log_likelihood += self._log_jacobian() * count / self.num_observations
        return penalty * (len(self._states.vector) + self._states.end.rank) - 2 * log_likelihood

    @property
    def aic(self) -> float:
        """2 k - 2 log L, where k counts the free parameters and the diffuse states.

        L is maximised over regression weights rather than integrated, and a transform's Jacobian
        leaves out the diffuse start. So models that differ in regressors or in transform compare
        fairly, in any units. With neither, log L is `log_likelihood`.
        """
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """k log(num_observations) - 2 log L, with k and L as in `aic`."""
        return self._criterion(math.log(self.num_observations))

    def summary(self) -> str:
        """Return a table of the parameters and the scores."""
        return diagnostics.summary(self)

    def forecast(self, num_steps: int, regressors: Any = None) -> Forecast:
        """Predict the observations that follow the series.

        Parameters
        ----------
        num_steps : int
        regressors : array_like, (num_steps, num_features), pandas object or mapping, optional
            The future rows of the design matrix, if it does not reach that far. With several
            regressions, a mapping from their names to their rows.
        """
        steps, first = arrays.as_count(num_steps, 1, "num_steps"), len(self._y)
        model = extend(self.model, regressors, self._timeline, first, np.arange(steps))
        model = require(model, self._timeline, first, np.ones(steps, bool))
        states = self._states.extended(model, self._y[:0])
        updated = first > self._fitted_steps
        forecast = Forecast(states, steps, self._timeline, self.transform, updated)
        marginals.warn_if_undetermined(forecast, states, "forecasts")
        if states.has_exact_offset():
            warn(
                "this fit is from release 1.0, which took the offset beside a regression as exact, "
                "so its intervals are too narrow. Fit it again with fit.model.fit(fit.y)"
            )
        return forecast

    def decompose(self) -> dict[str, Marginals]:
        """Return each component's part of the series given all the data, by name.

        The series, transformed if it was, is their sum plus the offset and the observation noise.
        """
        return marginals.decompose(self._states, self._timeline)

    def impute(self) -> Marginals:
        """Return the series with its gaps filled, given all the data.

        An observed value comes back as it is, with no variance. A missing one has its noise.
        """
        filled = Marginals(*marginals.imputed(self._states), self._timeline, 0, self.transform)
        np.copyto(filled._means, self._y, where=self._y == self._y)  # not rounded by a transform
        marginals.warn_if_undetermined(filled, self._states, "missing values")
        return filled

    def one_step_predictions(self) -> Marginals:
        """Return each observation's distribution given those before it."""
        return Marginals(*marginals.predicted(self._states), self._timeline, 0, self.transform)

    def _residuals(self) -> Array:
        means, variances = self._states.one_step()
        defined = (variances > 0) & (variances < np.inf)
        return (self._states.y - means) / np.sqrt(np.where(defined, variances, np.nan))

    def _num_shaping(self) -> int:
        sizes = [math.prod(p.shape) for p in self._states.problem.free if p.kind != "real"]
        return max(sum(sizes) - 1, 0)

    def anomalies(self, threshold: float | None = None) -> list[Anomaly]:
        """Return the outliers and level shifts that the smoothed disturbances show, in time order.

        Gross ones distort the estimates by which the others are judged, so for this purpose the
        model is fitted again without them.

        Parameters
        ----------
        threshold : float, optional
            The least absolute z-score. The default grows with the length, from 3: it is 3.3 for
            100 observations and 3.9 for 1,000, so that most sound series have no anomaly.
        """
        least = anomalies.default_threshold(self.num_observations)
        if threshold is not None and not (least := arrays.as_number(threshold, "threshold")) > 0:
            raise ValueError(f"threshold must be positive, got {threshold}")
        states, y = self._states, self._states.y
        found = anomalies.find(*states.build(), y, least)
        removed: set[tuple[int, str]] = set()
        for _ in range(5 if len(states.vector) else 0):
            scores = {(a.step, a.kind): abs(a.z_score) for a in found}
            gross = {key: z for key, z in scores.items() if z > _GROSS and key not in removed}
            if not gross:
                break
            # The weaker ones may be artefacts of the distortion.
            removed |= {key for key, z in gross.items() if z > 0.5 * max(gross.values())}
            rest = anomalies.without(y, [a for a in found if (a.step, a.kind) in removed])
            states = States(self.model, rest, states.diffuse_offset)
            try:
                states.vector = search.maximise(states.problem, {}, None, 200).vector
            except ValueError:  # too few data are left
                break
            found = anomalies.find(*states.build(), y, least)
        if self._timeline is None:
            return found
        labels = self._timeline.labels(0, len(y))
        return [anomaly._replace(label=labels[anomaly.step]) for anomaly in found]

    def update(self, new_y: Any, regressors: Any = None) -> Fit:
        """Return the fit with more data and the same parameters, as one pass would give it.

        Parameters
        ----------
        new_y : float, array_like or pandas.Series
            What follows the series. Labels that are skipped become gaps.
        regressors : optional
            Their rows of the design matrix, as in `forecast`.
        """
        timeline, first, power = self._timeline, len(self._y), self.transform
        more, steps = series.read_more(new_y, timeline, first)
        model = extend(self.model, regressors, timeline, first, steps)
        model = require(model, timeline, first, more == more)
        states = self._states.extended(model, transformed(more, power, timeline, first))
        y = np.concatenate([self._y, more])
        return Fit(states, y, timeline, power, self.converged, self.message, self._fitted_steps)

    def _forecast_from(self, origin: int, horizon: int, refit: bool) -> Marginals:
        past = self._states.until(origin)
        if (short := diagnostics.short_history(self.model, past.y)) and short.hopeless:
            return Marginals(np.zeros(horizon), np.full(horizon, np.inf), None)
        if refit:
            past.vector = search.maximise(past.problem, {}, None, 200).vector
        return Forecast(past, horizon, None, self.transform)

    def state_space_model(self) -> LinearGaussianStateSpaceModel:
        """Return the model of the series' steps, transformed if it was, with the estimates."""
        problem = self._states.unshifted().problem
        values = problem.values(self._states.vector)
        return problem.model.make_state_space_model(len(self._y), values)

    def __repr__(self) -> str:
        names = " + ".join([part.name for part in self.model.components])
        return (
            f"<Fit of {names} to {self.num_observations} observations, converged={self.converged}>"
        )

    def _describe(self) -> dict[str, Any]:
        state = self.__getstate__()
        if self._states.diffuse_offset:  # 1.0 reads it as a parameter
            state["estimates"]["constant_offset"] = np.nan_to_num(self.params["constant_offset"])
        return archive.describe(state)

    def __getstate__(self) -> dict[str, Any]:
        problem = self._states.problem
        values = problem.values(self._states.vector)
        state = {
            "model": self.model,
            "y": self._y,
            "index": self._timeline,
            "estimates": {p.name: _plain(values[p.name]) for p in problem.free},
            "converged": self.converged,
            "message": self.message,
            "num_fitted_steps": self._fitted_steps,
        }
        if self._states.diffuse_offset:
            state["diffuse_offset"] = True
        if self.transform is not None:
            state["transform"] = self.transform
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._y, self._timeline, self.transform = state["y"], state["index"], state.get("transform")
        self.converged, self.message = state["converged"], state["message"]
        self._fitted_steps = state["num_fitted_steps"]
        z = transformed(self._y, self.transform, self._timeline)
        self._states = States(state["model"], z, state.get("diffuse_offset", False))
        problem = self._states.problem
        values = {p.name: as_value(state["estimates"][p.name], p) for p in problem.free}
        self._states.vector = problem.vector(values)
