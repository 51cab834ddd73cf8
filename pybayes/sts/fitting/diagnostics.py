"""How good a fit is: its summary, tests of its residuals, and forecasts of held-out data."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
import pybayes.sts.fitting.box_cox as box_cox
from pybayes._core.errors import warn
from pybayes._core.types import Array
from pybayes.sts.fitting.marginals import Marginals, as_probability, explain_undetermined
from pybayes.sts.series import Timeline

if TYPE_CHECKING:
    from pybayes.sts.component import Sum
    from pybayes.sts.fitting.result import Fit, Fitted

# Inverse condition numbers of a cycle's sinusoids. A variance loses twice as many digits.
_DISTINCT, _HOPELESS = 1e-2, 1e-6


class LjungBox(NamedTuple):
    """A test for autocorrelation. A small `p_value` says that the model has missed some."""

    statistic: float
    p_value: float
    lags: int
    degrees_of_freedom: int


class Backtest(NamedTuple):
    """Forecasts of held-out data, and their scores over the observed values that have one."""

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
    """(num_origins, horizon), NaN where the data before the origin do not determine it."""
    stddev: Array
    """(num_origins, horizon)."""

    def __repr__(self) -> str:
        scores = ", ".join([f"{name}={getattr(self, name):.4g}" for name in self._fields[:5]])
        return f"<Backtest of {len(self.mean)} origins: {scores}>"


class ShortHistory(NamedTuple):
    """A cycle of which the data show too little."""

    message: str
    hopeless: bool
    """Whether rounding would swamp the forecasts."""


def short_history(model: Sum, y: Array) -> ShortHistory | None:
    """Look for a cycle that is longer than the series, or whose gaps leave much of it unseen."""
    steps, found = np.flatnonzero(y == y), None
    span = int(steps[-1] - steps[0]) + 1
    for part in model.components:
        for period in part._periods():
            if span >= period and len(steps) == span:
                continue
            least = _independence(steps, period, getattr(part, "frequency_multipliers", ()))
            if span < math.floor(period):
                cause = f"the history of {span} steps is shorter than the period {period:g}"
            elif least < _DISTINCT:
                cause = f"the gaps in the history leave out much of the period {period:g}"
            else:
                continue
            found = ShortHistory(
                f"{cause} of {part.name}, so the data cannot tell its shape from a level or trend",
                least < _HOPELESS,
            )
            if found.hopeless:
                return found
    return found


def _independence(steps: Any, period: float, multipliers: Any) -> float:
    """The inverse condition number of a constant and some sinusoids, on the observed steps.

    Columns that repeat exactly do not count: the filter knows what they leave undetermined.
    """
    angles = 2 * np.pi * (np.outer(steps - steps[0], multipliers) % period) / period
    columns = np.column_stack([np.ones(len(steps)), np.cos(angles), np.sin(angles)])
    values = np.linalg.svd(columns, compute_uv=False)
    return float(values[values > 1e-11 * values[0]][-1] / values[0])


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
    forecast_from: Callable[[int], Marginals],
    y: Array,
    timeline: Timeline | None,
    origins: range,
    horizon: int,
    level: float,
) -> Backtest:
    """Score the forecast from each origin against the values that follow it."""
    tail = 0.5 * (1 - as_probability(level, "level"))
    actual = np.array([y[origin : origin + horizon] for origin in origins])
    seen = actual == actual
    if not seen.any() or np.isnan(y[: origins[0]]).all():
        raise ValueError(f"y needs observations both before and after step {origins[0]}")
    mean, variance, low, high, densities = np.empty((5, *actual.shape))
    for i, origin in enumerate(origins):
        ahead = forecast_from(origin)
        mean[i], variance[i] = ahead._means, ahead._variances
        low[i], high[i] = ahead._quantile(tail), ahead._quantile(1 - tail)
        densities[i] = ahead._log_density(actual[i])

    steps = np.array(origins)
    labels = steps if timeline is None else timeline.labels(0, len(y))[steps]
    if (left_out := seen & np.isnan(mean)).any():
        warn(
            f"the scores leave out {left_out.sum()} of {seen.sum()} values, whose forecasts from "
            f"{', '.join(map(str, labels[left_out.any(1)]))} are undetermined: by then a regressor "
            "had never varied, or too little of a season had been observed. Choose later origins "
            "to score them all."
        )
    errors, sizes = np.abs(actual - mean), np.abs(actual) + np.abs(mean)
    percentages = 200 * errors / np.where(sizes, sizes, 1)
    inside = (low <= actual) & (actual <= high)
    terms = np.array([errors, errors**2, percentages, inside, densities])
    scored = terms[:, seen & ~left_out]
    mae, mse, smape, coverage, log_score = scored.mean(1).tolist() if scored.size else [np.nan] * 5
    return Backtest(
        mae, mse**0.5, smape, coverage, log_score, labels, actual, mean, np.sqrt(variance)
    )


class Text(str):
    """A string that shows as itself at the prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _rows(fit: Fit) -> Iterator[tuple[str, str, str]]:
    errors = fit.standard_errors
    features = {part.name: getattr(part, "feature_names", None) for part in fit.model.components}
    for name, value in fit.params.items():
        labels = features.get(name.split("/")[0]) or range(np.size(value))
        for i, entry in enumerate(np.ravel(value)):
            error = np.ravel(errors[name])[i] if name in errors else None
            shown = "fixed" if error is None else "-" if np.isnan(error) else f"{error:.3g}"
            yield f"{name}[{labels[i]}]" if np.ndim(value) else name, _shown(entry), shown


def _shown(value: float) -> str:
    return f"{value:.5g}" if value == value else "undetermined"


def describe_data(fit: Fitted) -> str:
    """How much data there is, from when to when, and the step that was read from its labels."""
    length, timeline = len(fit._y), fit._timeline
    facts = [f"{fit.num_observations} observations, {length - fit.num_observations} missing"]
    if timeline is not None:
        ends = timeline.labels(0, 1).append(timeline.labels(length - 1, 1)).astype(str)
        facts += ["{} to {}".format(*ends), timeline.describe()]
    return ", ".join(filter(None, facts))


def summary(fit: Fit) -> Text:
    """The data, the scores, and each parameter with its standard error."""
    title = " + ".join([part.name for part in fit.model.components])
    lines = [
        title if fit.transform is None else f"{title}, on {box_cox.describe(fit.transform)}",
        describe_data(fit),
        f"{'Converged' if fit.converged else 'NOT converged'}: {fit.message}",
        f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
    ]
    with contextlib.suppress(ValueError):  # too few residuals
        test = fit.ljung_box()
        lines.append(f"Ljung-Box at {test.lags} lags: {test.statistic:.2f}, p = {test.p_value:.3f}")
    if names := fit._states.undetermined():
        lines.append(explain_undetermined(names))
    if problem := short_history(fit.model, fit._y):
        lines.append(f"Beware: {problem.message}.")
    rows = [("parameter", "estimate", "std. error"), *_rows(fit)]
    width = max([len(row[0]) for row in rows])
    lines += ["", *[f"{name:{width}}  {value:>11}  {error:>10}" for name, value, error in rows]]
    return Text("\n".join(lines))
