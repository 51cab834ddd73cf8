"""Seeded properties of fits: intervals cover at their rate, and units change only as they must."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import pybayes
from pybayes import sts
from pybayes.tests.fitting_models import walk

ARIMA = sts.AutoregressiveIntegratedMovingAverage
NOISE = "observation_noise_scale"
STEPS = 500 if pybayes.COMPILED else 100  # errors from the curvature are those of a long series
YEARS = 1960.0 + np.arange(STEPS + 1)
WEEKS = np.sin(np.arange(STEPS + 1.0))


class Decaying(sts.StructuralTimeSeries):
    """AR(1) with the kinds of parameter that no built-in component has."""

    def __init__(self):
        super().__init__([sts.Parameter("rate", "positive"), sts.Parameter("memory", "fraction")])

    def make_state_space_model(self, num_timesteps, param_vals):
        scale = param_vals["rate"] ** -0.5
        return sts.AutoregressiveStateSpaceModel(num_timesteps, [param_vals["memory"]], scale)


def arma(e, ar=0.0, ma=0.0):
    return signal.lfilter([1, ma], [1, -ar], e)[-STEPS - 1 :]


def regression(name="x"):
    return sts.LinearRegression(np.column_stack([YEARS, WEEKS]), name=name)


EFFECT = 0.02 * YEARS - WEEKS
# Each has a model, a series from two rows of noise, and the true values by name.
CASES = {
    "a regression": (
        regression(),
        lambda e: 5 + EFFECT + arma(e[0]),
        {NOISE: 1, "constant_offset": 5, "x/weights": [0.02, -1]},
    ),
    "a regression beside a level": (
        sts.LocalLevel(name="l") + regression(),
        lambda e: EFFECT + arma(e[0]) + 0.7 * arma(e[1]).cumsum(),
        {NOISE: 1, "l/level_scale": 0.7, "x/weights": [0.02, -1]},
    ),
    "a regression beside an autoregression": (
        sts.Sum([sts.Autoregressive(1, name="a"), regression()], observation_noise_scale=0),
        lambda e: 5 + EFFECT + arma(e[0], 0.4),
        {"constant_offset": 5, "a/coefficients": 0.4, "a/level_scale": 1, "x/weights": [0.02, -1]},
    ),
    "ARMA with a mean": (
        ARIMA(1, 1, name="a"),
        lambda e: 1e4 + 2 * arma(e[0], 0.5, 0.4),
        {"constant_offset": 1e4, "a/ar_coefficients": 0.5, "a/ma_coefficients": 0.4},
    ),
    "ARIMA with a drift": (
        ARIMA(0, 1, 1, level_drift=None, name="a"),
        lambda e: (0.3 + 2 * arma(e[0], 0, -0.4)).cumsum(),
        {"a/ma_coefficients": -0.4, "a/level_scale": 2, "a/level_drift": 0.3},
    ),
    "a component of one's own": (
        sts.Sum([Decaying()], 0, 0),
        lambda e: 0.5 * arma(e[0], 0.6),
        {"Decaying/rate": 4, "Decaying/memory": 0.6},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_standard_errors_and_intervals_are_calibrated(case):
    model, simulate, truth = CASES[case]
    count = (60 if "own" in case else 200) if pybayes.COMPILED else 6
    rng, scores = np.random.default_rng(0), []
    for _ in range(count):
        y = simulate(rng.normal(size=(2, STEPS + 50)))
        fit = model.fit(y[:-1], restarts=0)
        params, errors, ahead = fit.params, fit.standard_errors, fit.forecast(1)
        row = [(params[name] - value) / errors[name] for name, value in truth.items()]
        scores.append(np.hstack([*row, (y[-1] - ahead.mean) / ahead.stddev]))
    # Both bounds hold for standard normal scores in all but one run of a thousand.
    missed = (np.abs(scores) > 1.96).sum(0)
    low, high = stats.binom.interval(0.999, count, 0.05)
    assert ((low <= missed) & (missed <= high)).all(), missed
    squares = np.square(scores).sum(0)
    low, high = stats.chi2.interval(0.999, count)
    assert ((low <= squares) & (squares <= high)).all(), squares / count


X = np.random.default_rng(1).normal(size=44)
Y = walk(40) + 2 * X[:40]
BESIDE = {
    "nothing": [],
    "a level": [sts.LocalLevel()],
    "a trend and seasons": [sts.LocalLinearTrend(slope_scale=0), sts.Seasonal(3, drift_scale=0)],
    "ARIMA": [ARIMA(1, 0, 1)],
}


def answers(others, x, y):
    fit = sts.Sum([*others, sts.LinearRegression(x, name="x")]).fit(y, restarts=0)
    ahead, weight = fit.forecast(4), [fit.params["x/weights"], fit.standard_errors["x/weights"]]
    return np.hstack(weight), np.array([ahead.mean, ahead.stddev]), fit.aic


@pytest.mark.parametrize("others", BESIDE.values(), ids=BESIDE)
def test_origins_units_and_leading_gaps_change_only_what_they_must(others):
    weight, forecast, aic = answers(others, X, Y)
    for unit, origin in [(1e-6, 0), (1e4, 1e9)]:
        found = answers(others, unit * X + origin, Y)
        assert_allclose(unit * found[0], weight, rtol=1e-3)
        assert_allclose(found[1], forecast, rtol=1e-3)
        assert found[2] == pytest.approx(aic, abs=1e-2)

    found = answers(others, X, 1e-5 * Y + 7)
    assert_allclose(1e5 * found[0], weight, rtol=1e-3)
    assert_allclose(1e5 * (found[1] - [[7], [0]]), forecast, rtol=1e-3)

    gaps = np.full(9, np.nan)
    found = answers(others, np.append(gaps, X), np.append(gaps, Y))
    for value, expected in zip(found, (weight, forecast, aic), strict=True):
        assert_allclose(value, expected, rtol=1e-3)


def test_the_order_of_components_and_of_regressors_changes_nothing():
    x = np.column_stack([X, np.arange(44.0) ** 2])
    parts = [sts.LocalLevel(), sts.Seasonal(3)]
    one = sts.Sum([*parts, sts.LinearRegression(x)]).fit(Y)
    other = sts.Sum([sts.LinearRegression(x[:, ::-1]), *parts[::-1]]).fit(Y)
    assert other.log_likelihood == pytest.approx(one.log_likelihood, abs=1e-5)
    assert_allclose(other.forecast(4).interval(), one.forecast(4).interval(), rtol=1e-3)
