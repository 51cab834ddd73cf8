"""`Auto` on series as people have them, and all that its result offers."""

import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import PyBayesWarning, sts
from pybayes.sts.auto import history, result
from pybayes.sts.fitting import archive


def signal(length, periods=(4,)):
    t = np.arange(length)
    return 100 + 0.5 * t + sum([10 * np.sin(2 * np.pi * t / p + 1) for p in periods])


def noisy(length, periods=(4,), seed=0):
    return signal(length, periods) + np.random.default_rng(seed).normal(size=length)


def dated(values, freq="QS"):
    pd = pytest.importorskip("pandas")
    return pd.Series(values, pd.date_range("2001-01-01", periods=len(values), freq=freq), name="y")


def numbers(fit, steps=4):
    ahead = fit.forecast(steps)
    return np.array([ahead.mean, ahead.stddev, *ahead.interval()])


@pytest.mark.parametrize(
    ("freq", "length", "periods"),
    [
        ("YS", 9, []),
        ("QS", 12, [4]),
        ("MS", 10, []),
        ("MS", 26, [12]),
        ("D", 20, [7]),
        ("B", 20, [5]),
    ],
)
def test_periods_come_from_the_dates(freq, length, periods):
    y = dated(noisy(length), freq)
    fit = sts.Auto().fit(y.rename_axis("date").reset_index())
    assert fit.periods == periods
    assert_array_equal(numbers(fit), numbers(sts.Auto(periods).fit(y.to_numpy())))
    assert fit.forecast(2).index.equals(dated(np.zeros(length + 2), freq).index[-2:])


@pytest.mark.parametrize("periods", [(), (4,), (6.5,), (3, 7.5)])
def test_a_signal_is_continued_across_gaps(periods):
    y = noisy(60, periods)
    y[[0, 20, 21, 22, 59]] = np.nan
    assert_allclose(sts.Auto(periods).fit(y).forecast(8).mean, signal(68, periods)[60:], atol=2.5)


@pytest.mark.parametrize("y", [noisy(24), noisy(24) - 105, np.maximum(noisy(24) - 100, 0)])
def test_units_do_not_matter(y):
    expected = numbers(sts.Auto(4).fit(y))
    assert_array_equal(numbers(sts.Auto(4).fit(y)), expected)
    for factor in (1e-30, 3.7, 1e30):
        assert_allclose(numbers(sts.Auto(4).fit(factor * y)) / factor, expected, 1e-7, 1e-9)


@pytest.mark.parametrize("value", [0.0, 7.0, -3e9])
@pytest.mark.parametrize("length", [2, 3, 20])
def test_a_constant_stays(value, length):
    fit = sts.Auto(4).fit([value] * length)
    assert_allclose(
        numbers(fit), np.outer([1, 0, 1, 1], [value] * 4), 1e-9, 1e-9 * max(abs(value), 1)
    )
    assert "Auto" in fit.summary()


def test_a_period_far_longer_than_the_series_costs_nothing():
    assert_allclose(sts.Auto(1e9).fit([10, 12, 11, 12, 10, 11]).forecast(1).mean, 11, atol=1)


def test_a_long_series_has_its_horizons_measured():
    """A wave that no member has makes errors pile up for a few steps, and then no further."""
    y = signal(480, [25]) - 0.5 * np.arange(480) + 0.1 * np.random.default_rng(0).normal(size=480)
    low, high = sts.Auto().fit(y[:420]).forecast(60).interval()
    assert ((low < y[420:]) & (y[420:] < high)).all()
    factors = sts.Auto().fit(y[:420])._history.ensemble.calibration.factors
    assert factors[-1] < factors[0] < factors[1]


def test_three_points_give_a_wide_interval():
    mean, _, low, high = numbers(sts.Auto().fit([10, 12, 11]))
    assert ((low < 10) & (mean > 10) & (mean < 13) & (high > 12)).all()


@pytest.mark.parametrize("y", [np.linspace(50, 1, 20), np.linspace(50, 0, 20), [0, 0, 9, 0, 1] * 4])
def test_nothing_is_negative_if_the_series_never_is(y):
    ahead = sts.Auto().fit(y).forecast(30)
    assert min(ahead.mean.min(), ahead.quantile(0.001).min(), ahead.sample(50, 0).min()) >= 0


def test_a_series_with_a_negative_value_may_go_on_down():
    assert_allclose(
        sts.Auto().fit(np.arange(18.0, -2, -1)).forecast(3).mean, [-2, -3, -4], atol=0.1
    )


def test_intermittent_demand_keeps_its_rate():
    rng = np.random.default_rng(0)
    sales = (rng.random((12, 60)) < 0.2) * rng.integers(1, 10, (12, 60))
    fits = [sts.Auto().fit(y) for y in sales]
    assert not any([len(fit.outliers) for fit in fits])
    assert_allclose(np.mean([fit.forecast(6).mean for fit in fits]), 0.2 * 5, rtol=0.25)


@pytest.mark.parametrize("step", [0, 15, 38, 39])
@pytest.mark.parametrize("factor", [10, 0.1, 0, -1])
def test_a_typing_error_is_left_out(step, factor):
    y, gap = noisy(40), noisy(40)
    y[step], gap[step] = factor * y[step], np.nan
    told = pytest.warns(PyBayesWarning, match="last value")
    with told if step == 39 else contextlib.nullcontext():
        fit = sts.Auto(4).fit(y)
    assert list(fit.outliers) == [step]
    assert_array_equal(numbers(fit), numbers(sts.Auto(4).fit(gap)))
    assert_array_equal(fit.y, y)


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_tenfold_error_is_found_in_a_short_noisy_series(factor):
    y = 100 * np.exp(0.25 * np.random.default_rng(1).normal(size=14))
    y[12] *= factor
    assert list(sts.Auto().fit(y).outliers) == [12]


def test_a_small_change_at_the_end_is_believed():
    fit = sts.Auto().fit([5.0] * 10 + [6.0])
    assert not len(fit.outliers)
    assert fit.forecast(1).interval()[1] > 6


def test_a_lasting_jump_is_followed_and_reported():
    y = noisy(50) + 40 * (np.arange(50) >= 40)
    fit = sts.Auto(4).fit(y)
    assert_allclose(fit.forecast(4).mean, signal(54)[50:] + 40, rtol=0.05)
    [found] = fit.anomalies()
    assert (found.step, found.kind, found.size) == (40, "level shift", pytest.approx(40, rel=0.15))


def regression():
    X = np.random.default_rng(3).normal(size=(44, 2)) * [1, 100] + [0, 1e6]
    return noisy(40) + (X[:40] - [0, 1e6]) @ [5, -0.03], X


def test_regressors():
    y, X = regression()
    fit = sts.Auto(4).fit(y, X)
    assert_allclose(fit.params["regression/weights"], [5, -0.03], rtol=0.15)
    assert_allclose(
        fit.forecast(4).mean, signal(44)[40:] + (X[40:] - [0, 1e6]) @ [5, -0.03], atol=2
    )
    moved = X * [1e9, -1e-6] + 3
    later = sts.Auto(4).fit(y, moved[:40])
    assert_allclose(later.forecast(4, moved[40:]).mean, fit.forecast(4).mean, rtol=1e-7)
    with pytest.raises(ValueError, match="no value at step 40"):
        later.forecast(4)


def test_a_regressor_that_never_varied_is_named():
    fit = sts.Auto().fit(noisy(12), np.arange(14) > 12)
    fit.forecast(1)
    with pytest.warns(PyBayesWarning, match="0 never varied"):
        fit.forecast(2)


def test_update_gives_the_fit_of_the_whole_series():
    y, X = regression()
    updated = sts.Auto().fit(dated(y)[:37], X[:37]).update(dated(y)[37:], X[37:])
    assert_array_equal(numbers(updated), numbers(sts.Auto().fit(dated(y), X)))


def test_a_long_series_is_filtered_on_until_a_surprise(monkeypatch):
    y = noisy(43)
    fit = sts.Auto(4).fit(y[:40])
    expected = fit._history.with_data(y, fit._history.design).ahead(4)
    for module in (history, result):
        monkeypatch.setattr(module, "LONG", 40)
    longer = fit.update(y[40]).update(y[41:])
    assert longer.params["power"] == fit.transform
    assert_allclose(longer._history.ahead(4)[:2], expected[:2], rtol=1e-8)
    with pytest.warns(PyBayesWarning, match="last value of y, 1000,"):
        assert list(longer.update(1000.0).outliers) == [43]


def test_backtest_uses_only_the_past():
    y = noisy(30)
    fit = sts.Auto(4).fit(y)
    expected = [sts.Auto(4).fit(y[:origin]).forecast(3).mean for origin in (24, 27)]
    assert_array_equal(fit.backtest(3, 2).mean, expected)
    kept = fit.backtest(1, 2, refit=False)
    assert_allclose(kept.mean[:, 0], fit.one_step_predictions().mean[-2:])
    assert np.isfinite(kept.log_score)


def saved_example():
    y, X = regression()
    y[5], y[9] = 10 * y[5], np.nan
    table = dated(X[:, 0]).to_frame("price").assign(rain=X[:, 1])
    return sts.Auto().fit(dated(y), table)


def test_summary_and_plots():
    fit = saved_example()
    for text in ("seasonal_4", "Outliers left out: 2002-04-01", "weights[rain]", "1 missing"):
        assert text in fit.summary()
    figure = pytest.importorskip("matplotlib.figure").Figure()
    from pybayes import plot

    axes = figure.subplots(9)
    assert_allclose(plot.forecast(fit, 4, ax=axes[0]).lines[1].get_ydata(), fit.forecast(4).mean)
    drawn = plot.components(fit, 4, axes=axes[1:5])
    assert [ax.get_title("left") for ax in drawn] == list(fit.decompose())
    assert plot.residuals(fit, axes=axes[5:])[0].has_data()


def test_saving_and_pickling(tmp_path):
    fit = saved_example()
    fit.save(tmp_path / "fit.json")
    for copy in (sts.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(numbers(copy), numbers(fit))
        assert copy.summary() == fit.summary()
    ahead = fit.forecast(3)
    assert pickle.loads(pickle.dumps(ahead)).sample(2, 0).equals(ahead.sample(2, 0))


def test_a_saved_file_keeps_its_forecast():
    """The numbers are those that the fit gave before it was saved."""
    pytest.importorskip("pandas")
    fit = sts.load(Path(__file__).with_name("saved_fit_2_auto.json"))
    assert (fit.periods, fit.feature_names) == ([4], ["price", "rain"])
    assert list(fit.outliers.astype(str)) == ["2002-04-01"]
    assert_allclose(numbers(fit)[:, -1], [115.287449, 2.83961019, 109.68421, 121.030267], rtol=1e-7)


@pytest.mark.parametrize(
    ("key", "value"), [("outliers", [99]), ("periods", [4, 9]), ("periods", [0.5]), ("y", [None])]
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, key, value):
    archive.write(tmp_path / "fit.json", {**sts.Auto(4).fit(noisy(9))._describe(), key: value})
    with pytest.raises(ValueError, match="damaged"):
        sts.load(tmp_path / "fit.json")


def test_a_long_table_gives_one_table_of_forecasts():
    pd = pytest.importorskip("pandas")
    data = {"a": dated(noisy(12)), "b": dated(noisy(16, seed=1)), "c": dated([np.nan] * 4)}
    table = pd.concat(data, names=["shop", "date"]).reset_index()
    fits = sts.fit_many(sts.Auto(), table, key="shop", time="date", value="y")
    assert (list(fits.errors), list(fits.to_frame()["converged"])) == (["c"], [True, True, False])
    expected = np.vstack([numbers(sts.Auto().fit(data[name])).T for name in "ab"])
    assert_allclose(fits.forecast(4)[["mean", "stddev", "low", "high"]], expected)
    with pytest.raises(TypeError, match="Auto takes no transform"):
        sts.fit_many(sts.Auto(), data, transform="log")


@pytest.mark.parametrize("periods", [[0], [1.5], [np.nan], [np.inf], [[4, 12]], -4])
def test_bad_periods(periods):
    with pytest.raises(ValueError, match="periods"):
        sts.Auto(periods)


def test_bad_series():
    with pytest.raises(ValueError, match="two observations"):
        sts.Auto().fit([1.0, np.nan])
    with pytest.raises(ValueError, match="finite"):
        sts.Auto().fit([1.0, np.inf, 2.0])
    with pytest.raises(ValueError, match="rescale"):
        sts.Auto().fit([-1e308, 1e308, 0])
    with pytest.raises(ValueError, match="the fit has none"):
        sts.Auto().fit([1, 2, 3]).forecast(1, [[1.0]])
