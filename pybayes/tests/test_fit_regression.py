"""Regressions in a fit: their origin and units, and what the data leave undetermined."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pybayes import PyBayesWarning, sts
from pybayes.tests.fitting_models import fixed_level, walk

WEIGHTS = "LinearRegression/weights"
YEARS = np.arange(1960.0, 2023)
Y = 5 + np.random.default_rng(0).normal(size=60)
X = np.random.default_rng(1).normal(size=63)


def least_squares(design, y, cov):
    """The coefficients and their covariance, for a known covariance of the errors."""
    spread = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    return spread @ design.T @ np.linalg.solve(cov, y), spread


@pytest.mark.parametrize("origin", [-1960, 0, 1e9])
def test_a_lone_regression_is_least_squares_with_an_intercept(origin):
    design = np.column_stack([np.ones(63), YEARS - 1960])
    best, spread = least_squares(design[:60], Y, np.eye(60))
    variance = np.square(Y - design[:60] @ best).sum() / 58
    fit = sts.LinearRegression(YEARS + origin).fit(Y)
    assert fit.params[WEIGHTS] == pytest.approx(best[1])
    assert fit.standard_errors[WEIGHTS] == pytest.approx(np.sqrt(variance * spread[1, 1]))
    at_zero = np.array([1, -1960 - origin])
    assert fit.params["constant_offset"] == pytest.approx(at_zero @ best)
    error = np.sqrt(variance * at_zero @ spread @ at_zero)
    assert fit.standard_errors["constant_offset"] == pytest.approx(error)
    ahead, future = fit.forecast(3), design[60:]
    assert_allclose(ahead.mean, future @ best)
    assert_allclose(ahead.variance, variance * (1 + (future @ spread @ future.T).diagonal()), 1e-6)


def test_beside_an_autoregression_it_is_generalised_least_squares():
    fit = (sts.Autoregressive(1) + sts.LinearRegression(YEARS)).fit(Y, restarts=0)
    noise, _, memory, scale, weights = fit.params.values()
    lags = np.abs(np.arange(60) - np.arange(60)[:, None])
    cov = scale**2 / (1 - memory**2) * memory**lags + noise**2 * np.eye(60)
    best, spread = least_squares(np.column_stack([np.ones(60), YEARS[:60]]), Y, cov)
    assert weights == pytest.approx(best[1])
    assert fit.standard_errors[WEIGHTS] == pytest.approx(np.sqrt(spread[1, 1]))


def test_a_weight_is_only_as_sure_as_the_drift_beside_it():
    x, y = YEARS[:60] ** 2 / 100, np.cumsum(Y)
    walk = sts.AutoregressiveIntegratedMovingAverage(0, 0, 1, level_scale=1, level_drift=None)
    fit = sts.Sum([walk, sts.LinearRegression(x + X[:60] / 10)], None, 0).fit(y)
    design = np.column_stack([np.ones(59), np.diff(x + X[:60] / 10)])
    spread = least_squares(design, np.diff(y), np.eye(59))[1]
    assert fit.standard_errors[WEIGHTS] == pytest.approx(np.sqrt(spread[1, 1]), 1e-3)
    steady = sts.Sum([walk, sts.LinearRegression(YEARS)], None, 0).fit(y)
    assert np.isnan(steady.standard_errors[WEIGHTS])


def test_the_offset_survives_every_way_out_of_a_fit(tmp_path):
    fit = sts.LinearRegression(YEARS).fit(Y)
    fit.save(tmp_path / "fit.json")
    for other in (sts.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
    offset, (effect,) = fit.params["constant_offset"], fit.decompose().values()
    assert_allclose(effect.mean, fit.params[WEIGHTS] * YEARS[:60])
    ahead = fit.forecast(3)
    assert_allclose(ahead.decompose()["LinearRegression"].mean + offset, ahead.mean)
    assert fit.state_space_model().log_prob(Y) == pytest.approx(fit.log_likelihood)
    updated = sts.LinearRegression(YEARS).fit(Y[:40]).update(Y[40:])
    assert_allclose(updated.forecast(3).mean, ahead.mean)


def test_a_column_of_ones_is_the_intercept():
    fit = sts.LinearRegression(np.column_stack([np.ones(63), YEARS])).fit(Y)
    assert "constant_offset" not in fit.params
    assert_allclose(fit.params[WEIGHTS], np.polyfit(YEARS[:60], Y, 1)[::-1])


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_criteria_compare_with_the_model_without_the_regressor(unit):
    y = walk(60)
    fit = (fixed_level() + sts.LinearRegression(unit * X)).fit(y)
    rest = fixed_level().fit(y - fit.params[WEIGHTS] * unit * X[:60])
    assert fit.aic == pytest.approx(rest.aic + 2)
    assert fit.bic == pytest.approx(rest.bic + np.log(60))
    assert fixed_level().fit(y).aic - 4 < fit.aic <= fixed_level().fit(y).aic + 2


def test_the_aic_of_a_lone_regression_is_that_of_least_squares():
    fit = sts.Sum([sts.LinearRegression(YEARS)], observation_noise_scale=1).fit(Y)
    errors = Y - np.polyval(np.polyfit(YEARS[:60], Y, 1), YEARS[:60])
    assert fit.aic == pytest.approx(4 + errors @ errors + 60 * np.log(2 * np.pi))


@pytest.mark.parametrize("others", [[sts.LocalLevel()], []])
def test_a_price_that_never_moved(others):
    units = np.arange(1, 61)
    price = 9.99 * units / units  # as from a till, with rounding
    fit = sts.Sum([*others, sts.LinearRegression(price, feature_names=["price"])]).fit(495 + Y)
    assert np.isnan([fit.params[WEIGHTS], fit.standard_errors[WEIGHTS]]).all()
    assert "do not determine LinearRegression[price]" in fit.summary()
    assert fit.forecast(1, [9.99]).mean == pytest.approx(500, abs=1)
    with pytest.warns(PyBayesWarning, match=r"1 of the forecasts.*at 61.*\[price\].*never varied"):
        ahead = fit.forecast(2, [9.99, 12.99])
    assert_allclose([ahead.mean, ahead.median], [[500, np.nan]] * 2, atol=1)
    assert [end[1] for end in ahead.interval()] == [-np.inf, np.inf]
    with pytest.raises(ValueError, match="cannot be sampled"):
        ahead.sample()


def test_a_weekday_that_was_never_observed():
    y = np.where(np.arange(60) % 7 == 6, np.nan, 95 + Y)
    model = fixed_level(0.01) + sts.Seasonal(7, drift_scale=0)
    fit = model.fit(y)
    assert "do not determine LocalLevel, Seasonal" in fit.summary()
    with pytest.warns(PyBayesWarning, match="1 of the forecasts.*season was never observed"):
        assert_allclose(fit.forecast(4).mean, [100, 100, np.nan, 100], atol=1)
    with pytest.warns(PyBayesWarning, match="8 of the missing values"):
        assert_allclose(fit.impute().mean, y)
    assert np.isnan(fit.decompose()["Seasonal"].mean).all()
    model = sts.LocalLevel() + sts.Seasonal(7, drift_scale=0)
    posterior = model.sample_posterior(y, draws=5, warmup=0, chains=1, rng=0)
    with pytest.warns(PyBayesWarning, match="1 of the forecasts"):
        ahead = posterior.forecast(4)
    assert np.isnan(ahead.mean).tolist() == np.isinf(ahead.stddev).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_scores_the_folds_that_have_seen_the_regressor_move(refit):
    step = np.arange(60) >= 45
    fit = (sts.LocalLevel() + sts.LinearRegression(step)).fit(walk(60) + 8 * step)
    with pytest.warns(PyBayesWarning, match="leave out 5 of 20 values.*from 45 .*never varied"):
        scores = fit.backtest(5, 4, refit=refit)
    kept = [0, 2, 3]
    errors, spreads = (scores.actual - scores.mean)[kept], scores.stddev[kept]
    assert np.isnan(scores.mean[1]).all()
    assert scores.mae == pytest.approx(np.abs(errors).mean())
    densities = -0.5 * (errors / spreads) ** 2 - np.log(spreads * np.sqrt(2 * np.pi))
    assert scores.log_score == pytest.approx(densities.mean())


@pytest.mark.parametrize("days", [150, 200])
def test_a_history_far_shorter_than_the_period_is_refused(days):
    model = sts.LocalLinearTrend() + sts.Seasonal(7) + sts.SmoothSeasonal(365.25, range(1, 11))
    for estimate in (model.fit, model.sample_posterior):
        with pytest.raises(ValueError, match=f"history of {days} steps is shorter than the period"):
            estimate(walk(days))


def test_a_history_a_little_shorter_than_the_period_is_told():
    with pytest.warns(PyBayesWarning, match="history of 40 steps is shorter than the period 52"):
        fit = (fixed_level() + sts.SmoothSeasonal(52, [1, 2], drift_scale=0)).fit(walk(40))
    assert "Beware: the history" in fit.summary()
