"""Seasonal ARIMA models, against statsmodels' estimates and the Gaussian of the differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from pybayes import sts
from pybayes.tests.fitting_models import AIR_PASSENGERS, walk

ARIMA = sts.AutoregressiveIntegratedMovingAverage
FIXED = {
    "ar_coefficients": [0.5],
    "ma_coefficients": [-0.3, 0.2],
    "seasonal_ar_coefficients": [-0.4, 0.2],
    "seasonal_ma_coefficients": [0.6],
    "level_scale": 1.5,
    "level_drift": 0.7,
}


def seasonal(d, D, **fixed):
    orders = {"seasonal_ar_order": 2, "seasonal_ma_order": 1, "seasonal_integration_degree": D}
    return ARIMA(1, 2, d, period=3, **orders, **fixed, name="a")


def differences_log_density(y, d, D):
    ar = np.convolve([1, -0.5], [1, 0, 0, 0.4, 0, 0, -0.2])
    weights = 1.5 * signal.lfilter(np.convolve([1, -0.3, 0.2], [1, 0, 0, 0.6]), ar, np.eye(900)[0])
    x = np.diff(y, d)
    for _ in range(D):
        x = x[3:] - x[:-3]
    cov = linalg.toeplitz(np.correlate(weights, weights, "full")[899:][: len(x)])
    return stats.multivariate_normal.logpdf(x - 0.7 / ar.sum(), cov=cov)


@pytest.mark.parametrize(("d", "D"), [(1, 0), (0, 1), (1, 1), (2, 2)])
def test_every_way_to_the_likelihood_gives_that_of_the_differences(d, D):
    y = walk(40)
    expected = differences_log_density(y, d, D) - 0.5 * (d + 3 * D) * np.log(2 * np.pi)
    fit = seasonal(d, D, **FIXED).fit(y)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-9)
    assert fit.state_space_model().log_prob(y) == pytest.approx(expected, rel=1e-9)
    # The search differences a bare series, and gives one with noise integrating states.
    for noise in (0.0, 1e-9):
        model = sts.Sum([seasonal(d, D, **FIXED)], 5.0, noise)
        problem = model.fit(y)._states.problem
        assert problem.log_likelihoods(np.empty((1, 0))) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("gaps", [[0, 1, 39], [2, 20]])
def test_the_search_scores_gaps_as_the_filter_does(gaps):
    y = walk(40)
    y[gaps] = np.nan
    fit = seasonal(1, 1, **FIXED).fit(y)
    found = fit._states.problem.log_likelihoods(np.empty((1, 0)))
    assert found == pytest.approx(fit.state_space_model().log_prob(y), rel=1e-9)


def test_the_airline_model(tmp_path):
    orders = {"seasonal_ma_order": 1, "seasonal_integration_degree": 1}
    fit = ARIMA(0, 1, 1, period=12, **orders, name="a").fit(AIR_PASSENGERS, transform="log")
    # statsmodels 0.15: SARIMAX(log y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).
    assert fit.converged
    assert_allclose(fit.params["a/ma_coefficients"], -0.4018, atol=2e-4)
    assert_allclose(fit.params["a/seasonal_ma_coefficients"], -0.5569, atol=2e-4)
    assert fit.params["a/level_scale"] ** 2 == pytest.approx(0.001348, rel=1e-3)
    assert_allclose(fit.standard_errors["a/ma_coefficients"], 0.0896, atol=2e-4)
    assert_allclose(fit.standard_errors["a/seasonal_ma_coefficients"], 0.0731, atol=2e-4)
    assert_allclose(fit.forecast(12).median[[0, 11]], [450.42, 477.24], atol=0.02)
    fit.save(tmp_path / "fit.json")
    assert sts.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"seasonal_ma_order": 1}, "need a period"),
        ({"period": 12}, "period needs one of"),
        ({"period": 1, "seasonal_ar_order": 1}, "period"),
        ({"period": 4, "seasonal_ar_order": 1, "seasonal_ar_coefficients": [1]}, "stationary"),
    ],
)
def test_bad_seasonal_arguments(options, match):
    with pytest.raises(ValueError, match=match):
        ARIMA(0, 1, **options)


def test_a_series_no_longer_than_its_differences():
    model = ARIMA(0, 1, 1, period=12, seasonal_integration_degree=1)
    with pytest.raises(ValueError, match="too few observations: 13, of which 13"):
        model.fit(walk(13))
