"""Outliers and level shifts."""

import numpy as np
import pytest

from pybayes import datasets, sts
from pybayes.tests.fitting_models import fixed_level, walk

TIME = np.arange(120)


def found(fit, threshold=None):
    return [(anomaly.step, anomaly.kind) for anomaly in fit.anomalies(threshold)]


def test_sizes_and_scores_are_those_of_generalised_least_squares():
    x = np.random.default_rng(2).normal(size=120)
    y = walk(120, 1) + x + 9 * (TIME == 30) - 12 * (TIME >= 80)
    y[[0, 29, 50]] = np.nan
    memory = sts.Autoregressive(1, coefficients=[0.6], level_scale=0.4)
    anomalies = (fixed_level() + memory + sts.LinearRegression(x)).fit(y).anomalies()
    assert {(a.step, a.kind) for a in anomalies} >= {(30, "outlier"), (80, "level shift")}
    columns = [a.step == TIME if a.kind == "outlier" else a.step <= TIME for a in anomalies]

    cov = 0.49 * np.minimum.outer(TIME, TIME) + 0.25 * 0.6 ** np.abs(TIME - TIME[:, None])
    seen = y == y
    whiten = np.linalg.inv(np.linalg.cholesky((cov + np.eye(120))[np.ix_(seen, seen)]))
    design = whiten @ np.column_stack([*columns, np.ones(120), x])[seen]
    sizes, squares = np.linalg.lstsq(design, whiten @ y[seen], rcond=None)[:2]
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / (117 - len(sizes)))
    assert [a.size for a in anomalies] == pytest.approx(sizes[:-2])
    assert [a.z_score for a in anomalies] == pytest.approx((sizes / errors)[:-2])


def test_the_nile_fell_when_the_dam_was_built():
    pytest.importorskip("pandas")
    fit = sts.LocalLevel().fit(datasets.nile().to_pandas())
    assert (1899, "level shift") in [(a.label, a.kind) for a in fit.anomalies()]
    assert (1913, "outlier") in [(a.label, a.kind) for a in fit.anomalies(3)]


@pytest.mark.parametrize(
    "model",
    [
        sts.LocalLinearTrend() + sts.Seasonal(4),
        sts.AutoregressiveIntegratedMovingAverage(0, 1, 1) + sts.Seasonal(4, drift_scale=0),
    ],
)
def test_a_gross_error_neither_hides_others_nor_echoes(model):
    y = 100 + walk(120, 1) + np.tile([5, 0, -3, -2], 30) + 8 * (TIME == 90) + 10 * (TIME >= 20)
    y[60] *= 10
    assert found(model.fit(y, restarts=0)) == [
        (20, "level shift"),
        (60, "outlier"),
        (90, "outlier"),
    ]


@pytest.mark.parametrize("step", [0, 119])
def test_at_either_end_it_is_an_outlier(step):
    assert found(fixed_level().fit(walk(120, 1) + 15 * (step == TIME))) == [(step, "outlier")]


def test_a_shift_in_a_model_without_a_level():
    y = np.random.default_rng(0).normal(size=120) + 6 * (TIME >= 70)
    (shift,) = sts.Autoregressive(1).fit(y).anomalies()
    assert (shift.step, shift.kind, round(shift.size)) == (70, "level shift", 6)


def test_false_alarms_are_as_rare_as_the_threshold_says():
    """Two tests at 120 steps, each passed by chance 0.1 / 120 of the time: 4 in 20 series."""
    alarms = sum(len(found(fixed_level().fit(walk(120, seed)))) for seed in range(20))
    assert alarms < 4 + 3 * np.sqrt(4)


def test_series_without_noise():
    assert found(sts.LocalLevel().fit(np.full(20, 0.1))) == []
    assert found(sts.LocalLevel().fit(0.1 + (TIME[:20] == 5))) == [(5, "outlier")]
    assert found(fixed_level().fit([1.0])) == []


def test_the_threshold_is_checked():
    with pytest.raises(ValueError, match="threshold must be positive"):
        fixed_level().fit(walk(9)).anomalies(0)
