"""How good a fit is: its summary, tests of its residuals, and forecasts of held-out data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.search as search
import pybayes.sts.fitting.states as states
from pybayes._core.types import Array
from pybayes.statespace.results import half_width
from pybayes.sts.fitting.problem import Problem
from pybayes.sts.fitting.timeline import Timeline


class LjungBox(NamedTuple):
    """A test for autocorrelation. A small `p_value` says that the model has missed some."""

    statistic: float
    p_value: float
    lags: int
    degrees_of_freedom: int


class Backtest(NamedTuple):
    """Forecasts of held-out data, and their scores over all values that were observed."""

    mae: float
    rmse: float
    smape: float
    """The mean of 200 abs(error) / (abs(actual) + abs(mean)), in percent."""
    coverage: float
    """The share of the values inside their intervals."""
    log_score: float
    """The mean log density of a value: the higher the better."""
    origins: Any
    """(num_origins,): the first step of each forecast, or its pandas label."""
    actual: Array
    """(num_origins, horizon), NaN where missing."""
    mean: Array
    """(num_origins, horizon)."""
    stddev: Array
    """(num_origins, horizon)."""

    def __repr__(self) -> str:
        scores = ", ".join([f"{name}={getattr(self, name):.4g}" for name in self._fields[:5]])
        return f"<Backtest of {len(self.mean)} origins: {scores}>"


def autocorrelations(series: Array, lags: int) -> Array:
    """The sample autocorrelations at lags 1 to `lags`; a pair with a gap adds nothing."""
    seen = series == series
    centred = np.where(seen, series - series[seen].mean(), 0)
    products = np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)])
    return products / (centred @ centred or 1.0)


def ljung_box(residuals: Array, lags: Any, estimated: int) -> LjungBox:
    """Ljung and Box's statistic, with each lag weighted by the pairs that gaps leave it."""
    from scipy.special import chdtrc

    seen = residuals == residuals
    count = int(seen.sum())
    if lags is None:
        lags = max(min(10, count // 5), estimated + 3)
    lags = arrays.as_count(lags, estimated + 1, "lags")
    if lags >= count:
        raise ValueError(f"lags must be fewer than the {count} residuals, got {lags}")
    pairs = np.array([np.count_nonzero(seen[k:] & seen[:-k]) for k in range(1, lags + 1)])
    correlations = autocorrelations(residuals, lags)
    statistic = float(count * (count + 2) * (correlations**2 / np.maximum(pairs, 1)).sum())
    freedom = max(int(np.count_nonzero(pairs)) - estimated, 1)
    return LjungBox(statistic, float(chdtrc(freedom, statistic)), lags, freedom)


def backtest(
    problem: Problem,
    vector: Array | None,
    timeline: Timeline | None,
    origins: range,
    horizon: int,
    level: float,
) -> Backtest:
    """Forecast from each origin with `vector`, or else with a fit to the data before it."""
    half = half_width(level)
    actual = np.array([problem.y[origin : origin + horizon] for origin in origins])
    seen = actual == actual
    if not seen.any() or np.isnan(problem.y[: origins[0]]).all():
        raise ValueError(f"y needs observations both before and after step {origins[0]}")
    mean, variance = np.empty((2, *actual.shape))
    for i, origin in enumerate(origins):
        past = Problem(problem.model, problem.y[:origin])
        used = search.maximise(past, {}, None, 200).vector if vector is None else vector
        future = past.build(used[None], origin, horizon)[0]
        moments = states.ahead(states.finish(past, used), future, horizon)
        mean[i], variance[i] = moments[0][:, 0], moments[1][:, 0]

    stddev = np.sqrt(variance)
    errors, spread = np.abs(actual - mean)[seen], stddev[seen]
    sizes = (np.abs(actual) + np.abs(mean))[seen]
    with np.errstate(all="ignore"):
        densities = -0.5 * ((errors / spread) ** 2 + np.log(2 * np.pi)) - np.log(spread)
    steps = np.array(origins)
    return Backtest(
        float(errors.mean()),
        float(np.sqrt((errors**2).mean())),
        float((200 * errors / np.where(sizes, sizes, 1)).mean()),
        float((errors <= half * spread).mean()),
        float(densities.mean()),
        steps if timeline is None else timeline.labels(0, len(problem.y))[steps],
        actual,
        mean,
        stddev,
    )


class Text(str):
    """A string that shows as itself at the prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _rows(fit: Any) -> Iterator[tuple[str, str, str]]:
    errors = fit.standard_errors
    features = {part.name: getattr(part, "feature_names", None) for part in fit.model.components}
    for name, value in fit.params.items():
        labels = features.get(name.split("/")[0]) or range(np.size(value))
        for i, entry in enumerate(np.ravel(value)):
            error = np.ravel(errors[name])[i] if name in errors else None
            shown = "fixed" if error is None else "-" if np.isnan(error) else f"{error:.3g}"
            yield f"{name}[{labels[i]}]" if np.ndim(value) else name, f"{entry:.5g}", shown


def summary(fit: Any) -> Text:
    """The data, the scores, and each parameter with its standard error."""
    y = fit.y
    span = ""
    if hasattr(y, "index"):
        span = ", {} to {}".format(*y.index[[0, -1]].astype(str))
    lines = [
        " + ".join([part.name for part in fit.model.components]),
        f"{fit.num_observations} observations, {len(y) - fit.num_observations} missing{span}",
        f"{'Converged' if fit.converged else 'NOT converged'}: {fit.message}",
        f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
    ]
    with contextlib.suppress(ValueError):  # too few residuals
        test = fit.ljung_box()
        lines.append(f"Ljung-Box at {test.lags} lags: {test.statistic:.2f}, p = {test.p_value:.3f}")
    rows = [("parameter", "estimate", "std. error"), *_rows(fit)]
    width = max([len(row[0]) for row in rows])
    lines += ["", *[f"{name:{width}}  {value:>11}  {error:>10}" for name, value, error in rows]]
    return Text("\n".join(lines))
