"""A fitted model."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.archive as archive
import pybayes.sts.fitting.diagnostics as diagnostics
import pybayes.sts.fitting.marginals as marginals
import pybayes.sts.fitting.states as states
from pybayes._core.types import Array
from pybayes.statespace.model import LinearGaussianStateSpaceModel
from pybayes.sts.fitting.chart import covariance
from pybayes.sts.fitting.diagnostics import Backtest, LjungBox
from pybayes.sts.fitting.marginals import Forecast, Marginals
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.regressors import any_unknown, extend, require, unknown
from pybayes.sts.fitting.timeline import Timeline, labelled, read_more

if TYPE_CHECKING:
    from pybayes.sts.component import Sum


def _plain(value: Any) -> Any:
    return np.array(value) if np.ndim(value) else float(value)


class Fit:
    """A model with estimated parameters, and its series. `fit` and `load` make it.

    It never changes. Series come back as arrays (T,), or as pandas objects if the data were one.
    Distributions take the estimates as exact, but for diffuse states and regression weights.

    Attributes
    ----------
    converged : bool
        Whether the gradient and the curvature show a local maximum of the likelihood.
    message : str
        Why the search ended.
    """

    def __init__(
        self,
        problem: Problem,
        timeline: Timeline | None,
        vector: Array,
        converged: bool,
        message: str,
        num_fitted_steps: int | None = None,
    ) -> None:
        self._problem, self._timeline, self._vector = problem, timeline, vector
        self.converged, self.message = converged, message
        self._fitted_steps = num_fitted_steps or len(problem.y)

    @cached_property
    def _end(self) -> states.End:
        return states.finish(self._problem, self._vector)

    @cached_property
    def _errors(self) -> Array:
        fitted = Problem(self.model, self._problem.y[: self._fitted_steps])
        return np.sqrt(covariance(fitted, self._vector).diagonal())

    @property
    def model(self) -> Sum:
        """The `Sum` that was fitted."""
        return self._problem.model

    @property
    def y(self) -> Any:
        """The series on its regular grid, NaN where missing."""
        return labelled(self._timeline, self._problem.y, 0)

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter, free or fixed, by name. An offset that is fixed at 0 is left out."""
        values = self._problem.values(self._vector)
        for name, (weights, _) in states.weights(self._problem, self._vector, self._end).items():
            values[name] = weights
        if self._problem.fixed.get("constant_offset") == 0:
            del values["constant_offset"]
        return {p.name: _plain(values[p.name]) for p in self.model.parameters if p.name in values}

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Those of the free parameters, from the curvature of the log-likelihood.

        One is NaN on the boundary, as for a scale of zero, and where the data do not determine it.
        """
        errors = self._problem.values(self._errors)
        for name, (_, spread) in states.weights(self._problem, self._vector, self._end).items():
            errors[name] = np.where(spread < np.inf, spread, np.nan)
        free = [p.name for p in self.model.parameters if p.name not in self._problem.fixed]
        return {name: _plain(errors[name]) for name in free}

    @property
    def log_likelihood(self) -> float:
        """In Durbin and Koopman's exact diffuse form."""
        return self._end.log_likelihood

    @property
    def num_observations(self) -> int:
        return int(np.isfinite(self._problem.y).sum())

    @property
    def aic(self) -> float:
        """2 k - 2 log_likelihood, where k counts the free parameters and the diffuse states."""
        return 2 * (self._problem.size + self._end.rank - self.log_likelihood)

    @property
    def bic(self) -> float:
        """k log(num_observations) - 2 log_likelihood, with k as in `aic`."""
        count = self._problem.size + self._end.rank
        return count * math.log(self.num_observations) - 2 * self.log_likelihood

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
        steps, y = arrays.as_count(num_steps, 1, "num_steps"), self._problem.y
        model = extend(self.model, regressors, self._timeline, len(y), np.arange(steps))
        model = require(model, self._timeline, len(y), np.ones(steps, bool))
        problem = self._problem if model is self.model else Problem(model, y)
        return Forecast(problem, self._vector, self._end, self._timeline, steps)

    def decompose(self) -> dict[str, Marginals]:
        """Return each component's part of the series given all the data, by name.

        The series is their sum, plus the offset and the observation noise.
        """
        outputs = states.by_component(self._problem, self._vector, 0, len(self._problem.y))
        means, variances = states.smoothed(self._problem, self._vector, outputs)
        for i, component in enumerate(self.model.components):
            lacking = unknown(component, 0, len(means))
            means[lacking, i] = variances[lacking, i] = np.nan
        return marginals.components(self._problem, (means, variances), self._timeline, 0)

    def _marginals(self, means: Array, variances: Array) -> Marginals:
        unknown = any_unknown(self.model, 0, len(means))
        means[unknown] = variances[unknown] = np.nan
        return Marginals(means, variances, self._timeline)

    def impute(self) -> Marginals:
        """Return the series with its gaps filled, given all the data.

        An observed value comes back as it is, with no variance. A missing one has its noise.
        """
        y = self._problem.y
        system = self._problem.build(self._vector[None], 0, len(y))[0]
        means, variances = states.smoothed(self._problem, self._vector, system)
        variances = variances[:, 0] + system.R.values.item()
        return self._marginals(np.where(y == y, y, means[:, 0]), np.where(y == y, 0, variances))

    def one_step_predictions(self) -> Marginals:
        """Return each observation's distribution given those before it."""
        return self._marginals(*states.one_step(self._problem, self._vector, self._end))

    def _residuals(self) -> Array:
        means, variances = states.one_step(self._problem, self._vector, self._end)
        defined = (variances > 0) & (variances < np.inf)
        return (self._problem.y - means) / np.sqrt(np.where(defined, variances, np.nan))

    def residuals(self) -> Any:
        """Return the one-step errors over their standard deviations: white noise, if all is well.

        They are NaN at gaps, and at the first steps, which go to determine the diffuse states.
        """
        return labelled(self._timeline, self._residuals(), 0)

    def ljung_box(self, lags: int | None = None) -> LjungBox:
        """Test the `residuals` for autocorrelation up to `lags`, by default about 10.

        Each free parameter that shapes the autocorrelation takes a degree of freedom: all but the
        real ones and one scale.
        """
        shaping = [math.prod(p.shape) for p in self._problem.free if p.kind != "real"]
        return diagnostics.ljung_box(self._residuals(), lags, max(sum(shaping) - 1, 0))

    def update(self, new_y: Any, regressors: Any = None) -> Fit:
        """Return the fit with more data and the same parameters, as one pass would give it.

        Parameters
        ----------
        new_y : float, array_like or pandas.Series
            What follows the series. Labels that are skipped become gaps.
        regressors : optional
            Their rows of the design matrix, as in `forecast`.
        """
        y, timeline = self._problem.y, self._timeline
        more, steps = read_more(new_y, timeline, len(y))
        model = extend(self.model, regressors, timeline, len(y), steps)
        model = require(model, timeline, len(y), more == more)
        problem = Problem(model, np.concatenate([y, more]))
        fit = Fit(problem, timeline, self._vector, self.converged, self.message, self._fitted_steps)
        fit._end = states.advance(self._end, len(y), problem, self._vector)
        return fit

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
        last = len(self._problem.y) - horizon
        first = last - step * (arrays.as_count(num_origins, 1, "num_origins") - 1)
        if first < 1:
            raise ValueError(
                f"y has {last + horizon} steps, too few for {num_origins} origins {step} apart "
                f"with a horizon of {horizon}"
            )
        origins, vector = range(first, last + 1, step), None if refit else self._vector
        return diagnostics.backtest(self._problem, vector, self._timeline, origins, horizon, level)

    def state_space_model(self) -> LinearGaussianStateSpaceModel:
        """Return the model of the series' steps, with the estimates in it."""
        values = self._problem.values(self._vector)
        return self.model.make_state_space_model(len(self._problem.y), values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its series as JSON, for `load`. A failure spares any old file."""
        archive.write(path, archive.describe(self.__getstate__()))

    def __repr__(self) -> str:
        names = " + ".join([part.name for part in self.model.components])
        return (
            f"<Fit of {names} to {self.num_observations} observations, converged={self.converged}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        values = self._problem.values(self._vector)
        return {
            "model": self.model,
            "y": self._problem.y,
            "index": self._timeline,
            "estimates": {p.name: _plain(values[p.name]) for p in self._problem.free},
            "converged": self.converged,
            "message": self.message,
            "num_fitted_steps": self._fitted_steps,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._problem, self._timeline = Problem(state["model"], state["y"]), state["index"]
        self._vector = self._problem.vector(state["estimates"])
        self.converged, self.message = state["converged"], state["message"]
        self._fitted_steps = state["num_fitted_steps"]
