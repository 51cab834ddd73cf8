"""Fits of a transformed series, against fits of the series transformed by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pybayes import sts
from pybayes.tests.fitting_models import fixed_level, walk

Y = np.exp(walk(50) / 5)
Y[7] = np.nan


@pytest.fixture(scope="module", params=["log", 0.5, -0.1])
def pair(request):
    power = 0 if request.param == "log" else request.param
    model = sts.LocalLevel()
    return model.fit(Y, transform=request.param), model.fit(special.boxcox(Y, power)), power


def check(marginals, inner, power):
    assert_allclose(marginals.interval(0.9), special.inv_boxcox(inner.interval(0.9), power), 1e-5)
    assert_allclose(marginals.median, special.inv_boxcox(inner.mean, power), 1e-5)


def test_distributions_are_in_the_units_of_the_data(pair):
    fit, inner, power = pair
    assert fit.transform == power
    assert fit.params == pytest.approx(inner.params, 1e-5)
    assert_array_equal(fit.y, Y)
    check(fit.forecast(3), inner.forecast(3), power)
    check(fit.impute(), inner.impute(), power)
    assert_array_equal(np.delete(fit.impute().mean, 7), np.delete(Y, 7))
    more = special.boxcox([9.0, np.nan], power)
    check(fit.update([9.0, np.nan]).forecast(2), inner.update(more).forecast(2), power)
    assert_allclose(fit.one_step_predictions().median[1], Y[0])
    assert_allclose(fit.residuals(), inner.residuals(), 1e-4)
    assert_allclose(fit.decompose()["LocalLevel"].mean, inner.decompose()["LocalLevel"].mean, 1e-5)


def test_the_mean_and_the_spread_are_those_of_the_paths(pair):
    fit, inner, power = pair
    ahead = fit.forecast(3)
    paths = ahead.sample(100_000, rng=0)
    assert_allclose(paths, special.inv_boxcox(inner.forecast(3).sample(100_000, 0), power), 1e-4)
    assert_allclose(ahead.mean, paths.mean(0), 4e-3)
    assert_allclose(ahead.stddev, paths.std(0), 2e-2)


def test_a_backtest_scores_the_data_themselves():
    scores = sts.LocalLevel().fit(Y, transform="log").backtest(3, 2)
    inner = sts.LocalLevel().fit(np.log(Y)).backtest(3, 2)
    truth = stats.lognorm(inner.stddev, scale=np.exp(inner.mean))
    assert_array_equal(scores.actual.ravel(), Y[-6:])
    assert_allclose([scores.mean, scores.stddev], [truth.mean(), truth.std()])
    assert scores.log_score == pytest.approx(truth.logpdf(scores.actual).mean())
    assert scores.coverage == inner.coverage


def test_the_aic_chooses_a_transform_in_any_units():
    def gain(y):
        return sts.LocalLevel().fit(y).aic - sts.LocalLevel().fit(y, transform="log").aic

    assert gain(1e4 * Y**3) == pytest.approx(gain(Y**3), abs=1e-3)
    assert gain(Y**3) > 10
    inner = fixed_level().fit(np.log(Y)).log_likelihood
    expected = inner - np.nansum(np.log(Y))
    assert fixed_level().fit(Y, transform=0).log_likelihood == pytest.approx(expected)


def test_counts_with_zeros_get_no_negative_forecast():
    counts = np.random.default_rng(0).poisson(1.0, 50)
    fit = sts.LocalLevel().fit(counts, transform=0.5)
    ahead = fit.forecast(2)
    assert ahead.interval()[0].tolist() == [0, 0]
    assert_allclose(ahead.mean, ahead.sample(100_000, 0).mean(0), 2e-2)
    assert np.isfinite([fit.aic, fit.backtest(5, 2).log_score]).all()


def test_saving_and_pickling(pair, tmp_path):
    fit = pair[0].update([9.0])
    fit.save(tmp_path / "fit.json")
    for other in (sts.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        assert_allclose(other.forecast(2).mean, fit.forecast(2).mean)
    assert_allclose(pickle.loads(pickle.dumps(fit.forecast(2))).mean, fit.forecast(2).mean)


def test_a_posterior():
    short = {"draws": 20, "warmup": 20, "chains": 1, "rng": 0}
    posterior = sts.LocalLevel().sample_posterior(Y, transform="log", **short)
    ahead, inner = posterior.forecast(2), sts.LocalLevel().sample_posterior(np.log(Y), **short)
    assert_allclose(ahead.interval(), np.exp(inner.forecast(2).interval()))
    paths = ahead.sample(100_000, 0)
    assert_allclose([ahead.mean, ahead.stddev], [paths.mean(0), paths.std(0)], 2e-2)
    assert_allclose(posterior.impute().mean[:7], Y[:7])


@pytest.mark.parametrize(
    ("y", "transform", "error", "match"),
    [
        ([1, 0, 2], "log", ValueError, "needs positive values, but y is 0 at step 1"),
        ([1, 0, -2], 0.5, ValueError, "needs non-negative values, but y is -2 at step 2"),
        ([1e9, 2e9], -2, ValueError, "loses its digits: rescale"),
        ([1, 2], "ln", ValueError, "transform must be"),
        ([1, 2], np.nan, ValueError, "transform"),
        ([1, 2], np.log, TypeError, "transform must be"),
        ([1, 2], True, TypeError, "transform must be"),
    ],
)
def test_what_cannot_be_transformed(y, transform, error, match):
    with pytest.raises(error, match=match):
        fixed_level().fit(y, transform=transform)


def test_an_update_is_checked_too():
    with pytest.raises(ValueError, match="y is 0 at step 3"):
        fixed_level().fit([1, 2], transform="log").update([3, 0])
