"""What a fit reports, against the dense joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes
from pybayes import sts
from pybayes.tests.fitting_models import dense_posterior, fixed_level, walk

T, H = 40, 4
TIME = np.arange(T + H)
X = np.random.default_rng(5).normal(size=(T + H, 2))
Y = walk(T) + X[:T] @ [1, -2]
Y[[0, 7, 8, T - 1]] = np.nan

# For each component: its covariance over time, and its response to the three diffuse states.
PARTS = {
    "LocalLevel": (0.25 * np.minimum.outer(TIME, TIME), np.outer(np.ones(T + H), [1, 0, 0])),
    "Autoregressive": (0.6 ** np.abs(TIME - TIME[:, None]), np.zeros((T + H, 3))),
    "LinearRegression": (np.zeros((T + H, T + H)), np.column_stack([np.zeros(T + H), X])),
}
COV = sum(cov for cov, _ in PARTS.values()) + 0.09 * np.eye(T + H)
FLAT = sum(flat for _, flat in PARTS.values())


def model(design=X):
    parts = [
        sts.LocalLevel(level_scale=0.5),
        sts.Autoregressive(1, coefficients=[0.6], level_scale=0.8),
        sts.LinearRegression(design),
    ]
    return sts.Sum(parts, constant_offset=2, observation_noise_scale=0.3)


def given(y, cov=COV, flat=FLAT):
    padded = np.concatenate([y - 2, np.full(T + H - len(y), np.nan)])
    return dense_posterior(padded, COV, FLAT, cov, cov, flat)


def check(marginals, mean, cov, steps):
    assert_allclose(marginals.mean, mean[steps], atol=1e-9)
    assert_allclose(marginals.variance, cov.diagonal()[steps], atol=1e-9)


@pytest.fixture(scope="module")
def fit():
    return model().fit(Y)


def test_forecast_and_imputation(fit):
    mean, cov = given(Y)
    ahead = fit.forecast(H)
    check(ahead, mean + 2, cov, slice(T, None))
    check(fit.impute(), mean + 2, cov, slice(T))
    low, high = ahead.interval(0.9)
    assert_allclose([ahead.mean - low, high - ahead.mean], [1.6448536 * ahead.stddev] * 2)
    assert ahead.index.tolist() == list(range(T, T + H))


def test_decompositions(fit):
    past, future = fit.decompose(), fit.forecast(H).decompose()
    assert list(past) == list(future) == list(PARTS)
    for name, part in PARTS.items():
        check(past[name], *given(Y, *part), slice(T))
        check(future[name], *given(Y, *part), slice(T, None))


def test_sample_paths(fit):
    mean, cov = given(Y)
    ahead = fit.forecast(H)
    paths = ahead.sample(40_000, rng=1)
    assert_allclose(paths.mean(0), mean[T:] + 2, atol=0.04)
    assert_allclose(np.cov(paths.T), cov[T:, T:], atol=0.07)
    assert_array_equal(ahead.sample(2, rng=3), ahead.sample(2, rng=3))


def test_one_step_predictions_and_residuals(fit):
    predictions, residuals = fit.one_step_predictions(), fit.residuals()
    assert np.isinf(predictions.variance[:4]).all()
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [0, 1, 2, 3, 7, 8, T - 1]
    for t in (4, 9, 21, 22, 23, 35):
        mean, cov = given(Y[:t])
        assert predictions.mean[t] == pytest.approx(mean[t] + 2)
        assert residuals[t] == pytest.approx((Y[t] - mean[t] - 2) / np.sqrt(cov[t, t]))


def test_ljung_box_sees_a_missed_season():
    y = walk(120)
    assert fixed_level().fit(y).ljung_box().p_value > 0.05
    assert fixed_level().fit(y + np.tile([3, 0, -3, 0], 30)).ljung_box().p_value < 1e-6


@pytest.mark.parametrize("split", [2, 10, 30])
def test_update_equals_one_pass(fit, split):
    first = model(X[:split]).fit(Y[:split])
    before = first.log_likelihood
    updated = first.update(Y[split], X[split]).update([]).update(Y[split + 1 :], X[split + 1 : T])
    assert updated.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert updated.aic == pytest.approx(fit.aic)
    assert_allclose(updated.forecast(H, X[T:]).interval(), fit.forecast(H).interval())
    assert_allclose(updated.residuals(), fit.residuals())
    assert (len(first.y), first.log_likelihood) == (split, before)


def test_update_keeps_the_estimates():
    y = walk(50)
    fit = sts.LocalLevel().fit(y[:30])
    updated = fit.update(y[30:])
    assert (updated.params, updated.standard_errors) == (fit.params, fit.standard_errors)
    assert updated.log_likelihood == pytest.approx(updated.state_space_model().log_prob(y))


def test_future_regressors(fit):
    short = model(X[:T]).fit(Y)
    for rows in (X[T:], {"LinearRegression": X[T:].tolist()}):
        assert_allclose(short.forecast(H, rows).mean, fit.forecast(H).mean)
    moved = fit.forecast(H, X[T:] + 1).mean - fit.forecast(H).mean
    assert_allclose(moved, fit.params["LinearRegression/weights"].sum())
    with pytest.raises(ValueError, match=f"no value at step {T}: pass regressors"):
        short.forecast(1)
    with pytest.raises(ValueError, match=r"shape \(steps, 2\), got \(4, 1\)"):
        short.forecast(H, X[T:, :1])
    with pytest.raises(ValueError, match="no regression"):
        fixed_level().fit(Y).forecast(H, X[T:])


def test_a_step_without_regressors_is_not_imputed(fit):
    design = X.copy()
    design[7, 0] = np.nan
    imputed = model(design).fit(Y).impute().mean
    assert_allclose(imputed, np.where(TIME[:T] == 7, np.nan, fit.impute().mean))


def test_what_the_data_cannot_split_has_infinite_variance():
    two = [sts.LocalLevel(level_scale=0.3), sts.LocalLevel(level_scale=0.4)]
    fit, single = sts.Sum(two, observation_noise_scale=1).fit(Y), fixed_level(0.5).fit(Y)
    assert np.isinf(fit.decompose()["LocalLevel"].variance).all()
    assert_allclose(fit.impute().interval(), single.impute().interval())
    assert_allclose(fit.forecast(2).interval(), single.forecast(2).interval())


def test_backtest_of_a_random_walk():
    y = np.array([1.0, 2, 4, 3, np.nan, 8])
    scores = fixed_level(1, 0).fit(y).backtest(2, 2)
    assert scores.origins.tolist() == [2, 4]
    assert_allclose(scores.mean, [[2, 2], [3, 3]])
    assert scores.mae == pytest.approx(8 / 3)
    assert scores.rmse == pytest.approx(10**0.5)
    assert scores.smape == pytest.approx(200 * (2 / 6 + 1 / 5 + 5 / 11) / 3)
    assert scores.coverage == pytest.approx(1 / 3)
    assert scores.log_score == pytest.approx(-(17 + np.log(4 * (2 * np.pi) ** 3)) / 6)
    with pytest.raises(ValueError, match="too few for 3 origins"):
        fixed_level().fit(y).backtest(2, 3)


def test_backtest_refits_on_the_past_alone():
    y = walk(40)
    scores = sts.LocalLevel().fit(y).backtest(3, 2, step=5)
    assert_allclose(scores.stddev[0], sts.LocalLevel().fit(y[:32]).forecast(3).stddev)


def test_intervals_cover():
    count = 300 if pybayes.COMPILED else 15
    inside = []
    for seed in range(count):
        y = walk(105, seed)
        low, high = sts.LocalLevel().fit(y[:100], restarts=0).forecast(5).interval(0.95)
        inside.append((low < y[100:]) & (y[100:] < high))
    assert abs(np.mean(inside) - 0.95) < 2 * np.sqrt(0.95 * 0.05 / count)


def test_results_are_the_callers(fit):
    ahead = fit.forecast(H)
    before = ahead.mean.copy()
    for result in (ahead.mean, fit.y, fit.params["Autoregressive/coefficients"]):
        result[:] = 0
    assert_array_equal(ahead.mean, before)
    assert_array_equal(fit.y, Y)
    assert fit.params["Autoregressive/coefficients"] == [0.6]


def test_summary(fit):
    lines = [line.split() for line in fit.summary().splitlines()]
    assert lines[1] == ["36", "observations,", "4", "missing"]
    assert ["LocalLevel/level_scale", "0.5", "fixed"] in lines
    assert lines[-1][0] == "LinearRegression/weights[1]"
    assert float(lines[-1][1]) == pytest.approx(fit.params["LinearRegression/weights"][1], 1e-4)


def test_the_whole_design_matrix_is_not_taken_for_its_future_rows():
    fit = (fixed_level() + sts.LinearRegression(X[:T])).fit(Y)
    with pytest.raises(ValueError, match=f"leave out the rows of the {T} steps before"):
        fit.forecast(H, X)
    with pytest.raises(ValueError, match="leave out the rows"):
        fit.update([1.0], X[: T + 1])
