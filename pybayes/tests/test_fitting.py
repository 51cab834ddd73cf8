"""Maximum likelihood: known answers, invariances, and the truth of `converged`."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pybayes
from pybayes import datasets, sts
from pybayes.sts.fitting import constraints, newton
from pybayes.sts.fitting.problem import Problem
from pybayes.tests.fitting_models import AIR_PASSENGERS, MeanReverting, walk

ARIMA = sts.AutoregressiveIntegratedMovingAverage
NOISE = "observation_noise_scale"


def autoregression(steps, coefficient=0.7, seed=1):
    x = np.random.default_rng(seed).normal(size=steps)
    for t in range(1, steps):
        x[t] += coefficient * x[t - 1]
    return x


def test_the_nile():
    fit = sts.LocalLevel().fit(datasets.nile().values)
    assert list(fit.params) == [NOISE, "LocalLevel/level_scale"]
    assert_allclose(np.square(list(fit.params.values())), [15099, 1469.1], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-633.46456, abs=1e-5)
    assert fit.converged
    assert fit.aic == pytest.approx(2 * 633.46456 + 6)
    assert fit.bic == pytest.approx(2 * 633.46456 + 3 * np.log(100))
    # Durbin and Koopman, section 2.14: the first nine residual autocorrelations give 8.84.
    assert fit.ljung_box(9).statistic == pytest.approx(8.84, abs=0.005)


def test_co2_has_nearly_collinear_diffuse_states():
    y, cycle = datasets.co2().values, (365.25 / 7, [1, 2, 3, 4])
    parts = [
        sts.LocalLinearTrend(level_scale=0.1, slope_scale=2e-4),
        sts.SmoothSeasonal(*cycle, drift_scale=0.003),
    ]
    fixed = sts.Sum(parts, observation_noise_scale=0.3).fit(y)
    assert fixed.log_likelihood == pytest.approx(-950.35579, abs=1e-5)
    fit = (sts.LocalLinearTrend() + sts.SmoothSeasonal(*cycle)).fit(y, restarts=0)
    assert fit.log_likelihood >= -949.623
    assert fit.converged


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1, 50), (1e-6, 0), (1e6, 0)])
def test_a_straight_line(factor, offset):
    fit = sts.LocalLinearTrend().fit(factor * np.arange(1, 9) + offset)
    ahead = fit.forecast(1)
    assert ahead.mean[0] == pytest.approx(9 * factor + offset, rel=1e-12)
    assert 0 <= ahead.stddev[0] < 1e-9 * factor
    assert np.isfinite([fit.log_likelihood, *fit.params.values()]).all()
    assert not fit.converged
    assert "exactly" in fit.message


@pytest.mark.parametrize(
    "model",
    [sts.LocalLinearTrend(), sts.SemiLocalLinearTrend(), ARIMA(1, 1), sts.Sum([MeanReverting()])],
    ids=repr,
)
def test_units_and_offsets_change_nothing(model):
    y = walk(40)
    plain = model.fit(y, restarts=0).forecast(3)
    for factor, offset in [(1e-30, 0), (-1e9, 1e15)]:
        ahead = model.fit(factor * y + offset, restarts=0).forecast(3)
        assert_allclose((ahead.mean - offset) / factor, plain.mean, rtol=1e-4)
        assert_allclose(ahead.stddev / abs(factor), plain.stddev, rtol=1e-3)


def test_near_a_unit_root():
    fit = sts.Autoregressive(1, coefficients=[0.999999], level_scale=1.0)
    model = sts.Sum([fit], 0.0, 0.0)
    assert model.fit([1.0]).one_step_predictions().variance[0] == pytest.approx(500000.25)
    with pytest.raises(ValueError, match="coefficients must give a stationary"):
        sts.Autoregressive(1, coefficients=[1.0])


def test_an_unobservable_state():
    ahead = sts.SmoothSeasonal(4, [1, 2], allow_drift=False).fit([3, -1, -1, -1] * 3).forecast(4)
    assert_allclose(ahead.mean, [3, -1, -1, -1])
    assert np.isfinite(ahead.variance).all()


def test_too_little_data():
    y = walk(8)
    fit = ARIMA(0, 5).fit(y)
    white = -4 * (np.log(2 * np.pi * y.var()) + 1)
    assert white < fit.log_likelihood < np.inf
    assert np.isfinite(fit.forecast(3).stddev).all()
    with pytest.raises(ValueError, match="all 5 values are missing"):
        sts.LocalLevel().fit([np.nan] * 5)
    with pytest.raises(ValueError, match="too few observations: 4, of which 2 go"):
        sts.LocalLinearTrend().fit(y[:4])


@pytest.mark.parametrize("value", [0.0, 7.3])
@pytest.mark.parametrize(
    "model", [sts.LocalLevel(), ARIMA(1, 1), ARIMA(1, 0, 1), sts.Seasonal(3)], ids=repr
)
def test_a_constant_series(model, value):
    fit = model.fit(np.full(12, value))
    assert_allclose(fit.forecast(2).interval(), value, atol=1e-9)
    assert np.isfinite(fit.log_likelihood)
    assert not fit.converged
    assert "NOT converged" in fit.summary()


def test_a_long_season_keeps_nothing_per_step():
    steps = 35_000 if pybayes.COMPILED else 600
    y = np.sin(2 * np.pi * np.arange(steps) / 96)
    parts = [sts.LocalLevel(level_scale=0.01), sts.Seasonal(96, drift_scale=0.01)]
    tracemalloc.start()
    try:
        ahead = sts.Sum(parts, observation_noise_scale=0.1).fit(y).forecast(96)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6  # the covariances take 44 MB for 600 steps
    assert_allclose(ahead.mean, y[-96:], atol=1e-8)


def test_a_variance_of_zero_is_reached_exactly():
    y = np.tile([1.0, -1.0], 15) + np.random.default_rng(0).normal(size=30)
    fit = sts.LocalLevel().fit(y)
    scale = y.std(ddof=1)
    assert fit.params == {NOISE: pytest.approx(scale), "LocalLevel/level_scale": 0.0}
    assert fit.converged
    assert fit.standard_errors[NOISE] == pytest.approx(scale / np.sqrt(2 * 29), rel=1e-4)
    assert np.isnan(fit.standard_errors["LocalLevel/level_scale"])


def test_a_search_leaves_a_zero_that_is_no_maximum():
    y = walk(50)
    fit = sts.LocalLevel().fit(y, initial={"LocalLevel/level_scale": 0.0}, restarts=0)
    assert fit.log_likelihood == pytest.approx(sts.LocalLevel().fit(y).log_likelihood, abs=1e-5)


def test_an_undamped_cycle_is_found():
    fit = (sts.LocalLinearTrend() + sts.Autoregressive(2)).fit(np.log(AIR_PASSENGERS))
    # The best of 40 restarts, at a period of 12 months. The next maximum has 133.2.
    assert fit.log_likelihood == pytest.approx(138.9814, abs=1e-3)
    assert fit.converged


def test_a_search_that_is_cut_short_says_so():
    start = {NOISE: 1.0, "LocalLevel/level_scale": 30.0}
    fit = sts.LocalLevel().fit(walk(50), initial=start, restarts=0, max_iterations=1)
    assert not fit.converged
    assert "max_iterations" in fit.message


def test_a_fixed_parameter_stays_and_the_others_adapt():
    y = walk(50)
    fit = sts.LocalLevel(level_scale=0.3).fit(y)
    assert fit.params["LocalLevel/level_scale"] == 0.3
    assert list(fit.standard_errors) == [NOISE]
    noises = fit.params[NOISE] * np.array([0.998, 1, 1.002])
    totals = sts.LocalLevelStateSpaceModel(50, 0.3, observation_noise_scale=noises).log_prob(y)
    assert totals.argmax() == 1
    assert totals[1] == pytest.approx(fit.log_likelihood)


def test_regression_is_least_squares():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(33), 1e4 * rng.normal(size=33), rng.normal(size=33)])
    y = X[:30] @ [5, 1e-4, -2] + rng.normal(size=30)
    weights, squares = np.linalg.lstsq(X[:30], y, rcond=None)[:2]
    cov = squares[0] / 27 * np.linalg.inv(X[:30].T @ X[:30])
    fit = sts.LinearRegression(X).fit(y)
    assert "constant_offset" not in fit.params
    assert_allclose(fit.params["LinearRegression/weights"], weights)
    assert_allclose(fit.standard_errors["LinearRegression/weights"], np.sqrt(cov.diagonal()))
    assert_allclose(fit.forecast(3).variance, (X[30:] @ cov * X[30:]).sum(1) + squares / 27)
    known = sts.LinearRegression(X[:, 1:], weights=[1e-4, -2]).fit(y)
    assert known.params["constant_offset"] == pytest.approx(np.mean(y - X[:30, 1:] @ [1e-4, -2]))


def test_a_random_walk_with_drift():
    y = walk(40) + 3 * np.arange(40)
    fit, moves = ARIMA(0, 0, 1, level_drift=None, name="w").fit(y), np.diff(y)
    assert fit.params["w/level_drift"] == pytest.approx(moves.mean(), rel=1e-5)
    assert fit.params["w/level_scale"] == pytest.approx(moves.std())
    assert fit.standard_errors["w/level_drift"] == pytest.approx(moves.std() / 39**0.5, rel=1e-4)


def test_a_moving_average_reaches_its_unit_root():
    y = np.diff(np.random.default_rng(4).normal(size=40))
    fit = ARIMA(0, 1, name="ma").fit(y)
    assert fit.params["ma/ma_coefficients"] == pytest.approx([-1], abs=1e-4)
    assert fit.converged
    assert np.isnan(fit.standard_errors["ma/ma_coefficients"]).all()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("ma", [-0.999, -0.9, 0.5])
def test_arima_has_the_likelihood_of_its_differences(degree, ma):
    y, fixed = walk(80), {"ar_coefficients": [-0.4], "ma_coefficients": [ma], "level_scale": 1.5}
    whole = ARIMA(1, 1, degree, **fixed).fit(y).log_likelihood
    differences = sts.Sum([ARIMA(1, 1, **fixed)], 0, 0).fit(np.diff(y, degree)).log_likelihood
    assert whole == pytest.approx(differences - 0.5 * degree * np.log(2 * np.pi), rel=1e-8)


def test_a_long_autoregression_is_near_least_squares():
    y = autoregression(200)
    lags = np.column_stack([np.ones(193)] + [y[7 - k : -k] for k in range(1, 8)])
    fit = sts.Autoregressive(7, name="ar").fit(y, restarts=0)
    assert fit.converged
    expected = np.linalg.lstsq(lags, y[7:], rcond=None)[0][1:]
    assert_allclose(fit.params["ar/coefficients"], expected, atol=0.03)


def test_a_component_of_ones_own():
    y = 5 + autoregression(60)
    own = sts.Sum([MeanReverting()], observation_noise_scale=0).fit(y, restarts=0)
    native = sts.Autoregressive(1).fit(y)
    assert own.converged
    assert own.log_likelihood == pytest.approx(native.log_likelihood, abs=1e-5)
    assert_allclose(own.forecast(3).interval(), native.forecast(3).interval(), rtol=1e-3)
    error = native.standard_errors["Autoregressive/coefficients"][0]
    assert own.standard_errors["MeanReverting/memory"] == pytest.approx(error, rel=1e-2)


def test_an_override_in_a_built_in_is_used():
    class Doubled(sts.LocalLevel):
        def make_state_space_model(self, num_timesteps, param_vals):
            return sts.LocalLevelStateSpaceModel(num_timesteps, 2 * param_vals["level_scale"])

    y = walk(40)
    doubled, plain = Doubled().fit(y).params, sts.LocalLevel().fit(y).params
    assert list(doubled) == [NOISE, "Doubled/level_scale"]
    assert 2 * doubled["Doubled/level_scale"] == pytest.approx(
        plain["LocalLevel/level_scale"], 1e-3
    )


def test_a_components_own_error_comes_through():
    class Broken(MeanReverting):
        def make_state_space_model(self, num_timesteps, param_vals):
            raise ValueError("my mistake")

    with pytest.raises(ValueError, match="my mistake"):
        sts.Sum([Broken(), sts.LocalLevel()]).fit(walk(20))


@pytest.mark.parametrize("last", [MeanReverting(), sts.Autoregressive(1)], ids=["own", "built-in"])
def test_a_batch_agrees_with_the_state_space_models(last):
    rng = np.random.default_rng(3)
    X, y = rng.normal(size=(44, 2)), walk(40)
    y[[0, 17, 39]] = np.nan
    model = sts.Sum(
        [
            sts.SemiLocalLinearTrend(),
            sts.Seasonal(3, [1, 2, 2]),
            sts.SmoothSeasonal(7.5, [1]),
            sts.Autoregressive(2),
            ARIMA(1, 2),
            sts.DynamicLinearRegression(X[:, 0]),
            sts.LinearRegression(X[:, 1]),
            last,
        ]
    )
    problem = Problem(model._without_offset(), y)
    vectors = rng.uniform(0.1, 0.4, (3, problem.size))
    totals, (means, variances) = problem.log_likelihoods(vectors), problem.forecasts(vectors, 4)
    for i, vector in enumerate(vectors):
        single = problem.model.make_state_space_model(40, problem.values(vector))
        assert totals[i] == pytest.approx(single.log_prob(y))
        assert_allclose(means[i], single.forecast(y, 4).mean[:, 0])
        assert_allclose(variances[i], single.forecast(y, 4).variance[:, 0])
    vectors[1, 0] = -1
    assert_allclose(problem.log_likelihoods(vectors), [totals[0], -np.inf, totals[2]])


@pytest.mark.parametrize("count", [1, 7])
def test_a_batch_of_scales_alone_agrees_with_the_state_space_models(count):
    rng = np.random.default_rng(0)
    components = [
        sts.SemiLocalLinearTrend(slope_mean=0.3, autoregressive_coef=0.6),
        sts.Seasonal(3, num_steps_per_season=2),
        sts.SmoothSeasonal(7.5, [1], drift_scale=0.0),
        sts.Autoregressive(2, coefficients=[0.5, -0.2]),
        ARIMA(1, 1, 0, ar_coefficients=[0.3], ma_coefficients=[0.4], level_drift=0.1),
        sts.DynamicLinearRegression(rng.normal(size=(40, 2))),
    ]
    y, model = walk(40), sts.Sum(components, constant_offset=2.0)
    problem = Problem(model._without_offset(), y)
    assert {free.kind for free in problem.free} == {"scale"}
    vectors = rng.random((count, problem.size))
    expected = [model.make_state_space_model(40, problem.values(v)).log_prob(y) for v in vectors]
    assert_allclose(problem.log_likelihoods(vectors), expected, rtol=1e-10)


def test_constraints_hold_and_can_be_undone():
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (20, 4))
    for kind, sign in [("stationary", -1), ("invertible", 1)]:
        values = constraints.constrain([(kind, 0, 4)], x)
        assert max(np.abs(np.roots([1, *sign * row])).max() for row in values) < 1
        assert_allclose([constraints.unconstrain([(kind, 0, 4)], row) for row in values], x)


@pytest.mark.parametrize("size", [1, 2, 3, 12])
def test_jacobis_method_agrees_with_lapack(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    graded = np.logspace(3, -3, size)[:, None] * root
    for matrix in (root + root.T, graded @ graded.T, np.diag(root[0]), 0 * root, 1 + 0 * root):
        values, rows = newton.eigen(matrix.copy())
        tolerance = 1e-9 * np.abs(matrix).max()
        assert_allclose(values, np.linalg.eigvalsh(matrix), atol=tolerance)
        assert_allclose(rows.T * values @ rows, matrix, atol=tolerance)
        assert_allclose(rows @ rows.T, np.eye(size), atol=1e-13)


def test_sums_flatten_and_number_their_names():
    model = (
        sts.Sum([sts.Seasonal(2)], observation_noise_scale=1) + sts.Seasonal(3) + sts.Seasonal(5)
    )
    assert [part.name for part in model.components] == ["Seasonal", "Seasonal_2", "Seasonal_3"]
    assert model.parameters[0].value == 1


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: sts.LocalLevel(level_scale=-1), ValueError, "level_scale must lie"),
        (lambda: sts.LocalLevel(level_scale=np.nan), ValueError, "level_scale must be finite"),
        (lambda: sts.Autoregressive(2, coefficients=[0.1]), ValueError, r"\(2,\), got \(1,\)"),
        (lambda: sts.Seasonal(1), ValueError, "num_seasons"),
        (lambda: sts.Seasonal(4, allow_drift=False, drift_scale=1), ValueError, "allow_drift"),
        (lambda: sts.Sum([]), ValueError, "at least one"),
        (lambda: sts.Sum([sts.LocalLevel]), TypeError, r"components\[0\]"),
        (lambda: sts.LocalLevel(name="a") + sts.Seasonal(2, name="a"), ValueError, "named 'a'"),
        (lambda: sts.StructuralTimeSeries([sts.Parameter("a", "big")]), ValueError, "kind of a"),
        (lambda: sts.LocalLevel().fit([]), ValueError, "y is empty"),
        (lambda: sts.LocalLevel().fit([1, np.inf, 2]), ValueError, r"inf at \[1"),
        (lambda: sts.LocalLevel().fit(np.ones((9, 2))), ValueError, r"y must have shape"),
        (lambda: sts.LocalLevel().fit(1e200 * walk(9)), ValueError, "rescale"),
        (lambda: sts.LocalLevel().fit(walk(9), initial={"a": 1}), ValueError, "initial has 'a'"),
        (lambda: sts.LinearRegression(np.ones(5)).fit(walk(9)), ValueError, "9 steps given, got 5"),
        (lambda: sts.LinearRegression([1, np.nan, 2]).fit(walk(3)), ValueError, "value at step 1"),
        (
            lambda: sts.Sum([sts.LocalLevel(level_scale=0)], 0, 0).fit([1, 2, 3]),
            ValueError,
            "impossible",
        ),
    ],
)
def test_bad_arguments(call, error, match):
    with pytest.raises(error, match=match):
        call()
