"""pandas in, pandas out."""

import datetime
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pybayes import sts
from pybayes.tests.fitting_models import fixed_level, walk

pd = pytest.importorskip("pandas")
offsets = pd.offsets


def dates(start, step, zone=None):
    return pd.date_range(start, periods=30, freq=step, tz=zone)


INDEXES = {
    "days": dates("2024-02-20", offsets.Day()),
    "weeks": dates("2024-01-06", offsets.Week(weekday=5)),
    "business days": dates("2024-01-01", offsets.BDay()),
    "month starts": dates("2020-01-01", offsets.MonthBegin()),
    "month ends": dates("2020-02-29", offsets.MonthEnd()),
    "mid-months": dates("2020-01-15", pd.DateOffset(months=1)),
    "business month ends": dates("2020-01-31", offsets.BMonthEnd()),
    "quarters": dates("2020-03-31", offsets.QuarterEnd()),
    "years": dates("1990-01-01", offsets.YearBegin()),
    "days over a change of clocks": dates("2024-03-20 09:00", offsets.Day(), "Europe/Prague"),
    "hours over a change of clocks": dates("2024-10-26 12:00", offsets.Hour(), "Europe/Prague"),
    "a fixed zone": dates("2024-01-01 00:00+05:30", offsets.Minute(15)),
    "utc": dates("2024-01-01", offsets.Milli(250), "UTC"),
    "periods": pd.period_range("2020-01", periods=30, freq="M"),
    "double periods": pd.period_range("2020-01", periods=30, freq="2M"),
    "durations": pd.timedelta_range("1s", periods=30, freq="90s"),
    "year numbers": pd.Index(np.arange(1900, 2050, 5), name="year"),
    "fractions": pd.Index(1990 + np.arange(30) / 12),
}


def same_labels(given, expected):
    if expected.dtype.kind == "f":
        assert_allclose(given, expected, rtol=1e-12)
    else:
        assert list(given.astype(str)) == list(expected.astype(str))
        if "FixedOffset" not in (zone := str(getattr(expected, "tz", None))):  # pandas 1 uses pytz
            assert str(getattr(given, "tz", None)) == zone
    assert given.name == expected.name


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("kind", INDEXES)
def test_forecasts_continue_the_index(kind, shuffled, tmp_path):
    index, values = INDEXES[kind], walk(26)
    y = pd.Series(values.copy(), index[:26], name="sales")
    if shuffled:
        values[[1, 10, 11]] = np.nan
        y = y.iloc[np.random.default_rng(0).permutation(np.flatnonzero(values == values))]
    fit = fixed_level().fit(y)
    fit.save(tmp_path / "fit.json")
    for each in (fit, sts.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(each.y, values)
        ahead = each.forecast(4).mean
        same_labels(ahead.index, index[26:])
        assert ahead.name == "sales"
    updated = fit.update(pd.Series([1.0, 2.0], index[[29, 27]]))
    assert_array_equal(updated.y.iloc[26:], [np.nan, 2, np.nan, 1])


@pytest.mark.parametrize(
    "step",
    [
        offsets.CustomBusinessDay(weekmask="Mon Tue Sat", holidays=["2024-02-27"]),
        offsets.BusinessHour(start="08:00", end="12:00"),
        offsets.SemiMonthEnd(),
    ],
    ids=str,
)
def test_a_declared_frequency_is_kept(step, tmp_path):
    index = dates("2024-01-01", step)
    fixed_level().fit(pd.Series(walk(20), index[:20])).save(tmp_path / "fit.json")
    same_labels(sts.load(tmp_path / "fit.json").forecast(10).index, index[20:])


@pytest.mark.parametrize(
    ("start", "zone"),
    [("2024-03-20", "dateutil/Europe/Prague"), ("2018-10-20", "America/Sao_Paulo")],
    ids=["another library's zone", "a midnight that does not exist"],
)
def test_awkward_time_zones(start, zone, tmp_path):
    try:
        index = dates(start, offsets.Day()).tz_localize(zone, nonexistent="shift_forward")
    except AttributeError:
        pytest.skip("this pandas cannot read the time zones of this dateutil")
    fixed_level().fit(pd.Series(walk(20), index[:20])).save(tmp_path / "fit.json")
    assert list(sts.load(tmp_path / "fit.json").forecast(10).index) == list(index[20:])


@pytest.mark.parametrize("start", range(1, 8))
def test_skipped_dates_are_gaps(start):
    days = [datetime.date(2024, 1, start + day) for day in (0, 1, 4)]
    fit, plain = fixed_level().fit(pd.Series([1, 2, 3], days)), [1, 2, np.nan, np.nan, 3]
    assert fit.log_likelihood == fixed_level().fit(plain).log_likelihood
    assert fit.forecast(1).index[0] == pd.Timestamp(2024, 1, start + 5)


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "object"])
def test_nullable_values(dtype):
    y = pd.Series([1, pd.NA, 3, None, 4], dtype=dtype)
    assert_array_equal(fixed_level().fit(y).y, [1, np.nan, 3, np.nan, 4])
    assert_array_equal(fixed_level().fit(y.to_frame("a")).y, [1, np.nan, 3, np.nan, 4])


def test_every_result_is_labelled():
    index = INDEXES["weeks"]
    fit = fixed_level().fit(pd.Series(walk(26), index[:26]))
    parts = fit.decompose()["LocalLevel"], fit.impute(), fit.one_step_predictions()
    for result in (fit.residuals(), *[part.stddev for part in parts]):
        same_labels(result.index, index[:26])
    ahead = fit.forecast(4)
    for result in (*ahead.interval(), ahead.decompose()["LocalLevel"].mean, ahead.sample(3, 0)):
        same_labels(result.index, index[26:])
    assert_array_equal(ahead.to_frame(0.5)["high"], ahead.interval(0.5)[1])
    same_labels(fit.backtest(2, 2).origins, index[[22, 24]])


def test_regressors_are_matched_by_label():
    index, X, y = INDEXES["days"], np.random.default_rng(0).normal(size=(30, 2)), walk(26)
    y[[0, 5]] = np.nan
    expected = (fixed_level() + sts.LinearRegression(X)).fit(y).forecast(4).mean
    frame, series = pd.DataFrame(X, index, ["a", "b"]), pd.Series(y, index[:26]).dropna()[::-1]
    whole = (fixed_level() + sts.LinearRegression(frame.sample(frac=1, random_state=0))).fit(series)
    assert_allclose(whole.forecast(4).mean, expected)
    assert "LinearRegression/weights[b]" in whole.summary()
    paired = (fixed_level() + sts.LinearRegression(frame.loc[series.index].to_numpy())).fit(series)
    assert_allclose(paired.forecast(4, X[26:]).mean, expected)
    past = (fixed_level() + sts.LinearRegression(frame[:26])).fit(series)
    assert_allclose(past.forecast(4, frame[["b", "a"]][::-1]).mean, expected)
    with pytest.raises(ValueError, match="no value at 2024-03-20"):
        past.forecast(4, frame[:29])
    with pytest.raises(ValueError, match="must have the column 'b'"):
        past.forecast(4, frame[["a"]])
    with pytest.raises(ValueError, match="further rows need labels"):
        (fixed_level() + sts.LinearRegression(X)).fit(series)


def hours(*counts):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(list(counts), "h")


@pytest.mark.parametrize(
    ("index", "error", "match"),
    [
        (hours(0, 24, 48, 24, 0), ValueError, "2024-01-02 00:00:00 more than once"),
        (hours(0, 24, 48, 60, 72, 96, 120, 144), ValueError, "regular step: 2024-01-03 12:00"),
        (hours(0, 2, 4, 7, 9), ValueError, "regular step: 2024-01-01 07:00"),
        (hours(0, 1, 2, 1_000_000), ValueError, "regular step: the gap from 2024-01-01 02:00"),
        (hours(0, 1, np.nan), ValueError, "no label at position 2"),
        ([0.0, 0.5, 1.0, 1.8, 2.0, 2.5], ValueError, "regular step: 1.8 "),
        (["Jan", "Feb"], TypeError, "got 'Jan'"),
        (pd.MultiIndex.from_tuples([(1, 2), (1, 3)]), TypeError, "one level"),
    ],
)
def test_a_bad_index_shows_the_first_offender(index, error, match):
    with pytest.raises(error, match=match):
        fixed_level().fit(pd.Series(1.0, index))


def test_bad_values_show_their_label():
    with pytest.raises(TypeError, match="got 'n/a' at 2001"):
        fixed_level().fit(pd.Series([1, "n/a", "x"], [2000, 2001, 2002]))
    with pytest.raises(ValueError, match="got inf at 2001"):
        fixed_level().fit(pd.Series([1, np.inf], [2000, 2001]))


def test_an_update_must_continue_the_series():
    fit = fixed_level().fit(pd.Series([1.0, 2.0, 3.0], hours(0, 2, 4)))
    assert fit.update([4.0]).y.index[-1] == hours(6)[0]
    for hour in (4, 7):
        with pytest.raises(ValueError, match=f"must continue the series.*0{hour}:00"):
            fit.update(pd.Series([4.0], hours(hour)))
    with pytest.raises(TypeError, match="labels such as"):
        fit.update(pd.Series([4.0], [17]))


@pytest.mark.parametrize(("decimals", "per_year"), [(3, 12), (4, 52), (2, 4)])
def test_years_with_rounded_fractions(decimals, per_year):
    steps = np.delete(np.arange(100), [5, 6, 40])
    years = np.round(1990 + steps / per_year, decimals)
    fit = fixed_level().fit(pd.Series(np.sin(steps), years))
    assert_array_equal(np.flatnonzero(fit.y.notna()), steps)
    assert_allclose(fit.forecast(1).index, [1990 + 100 / per_year], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("labels", "stray"),
    [([0, 10000, 20000, 30001, 40000, 50000], 30001), ([0, 0.5, 1, 1.0001, 1.5, 2, 2.5], 1.0001)],
)
def test_a_label_just_off_the_grid_is_shown(labels, stray):
    with pytest.raises(ValueError, match=f"no regular step: {stray} is not"):
        fixed_level().fit(pd.Series(np.sin(np.arange(len(labels))), labels))


def test_updating_value_by_value_from_a_nullable_series():
    y = pd.Series([1, 2, 4, None, 3], dtype="Int64")
    fit = fixed_level().fit(y[:3])
    for value in y[3:]:
        fit = fit.update(value)
    assert_allclose(fit.log_likelihood, fixed_level().fit(y).log_likelihood)


@pytest.mark.parametrize("rows", [slice(1, 26), slice(10, 26), slice(0, 26, 2)])
def test_some_rows_of_a_frame_meet_their_own_regressors(rows):
    X = np.random.default_rng(0).normal(size=(30, 1))
    frame = pd.DataFrame({"x": X[:, 0], "y": 3 * X[:, 0] + np.sin(np.arange(30))})
    expected = (fixed_level() + sts.LinearRegression(X[rows])).fit(frame.y[rows].to_numpy())
    ahead = expected.forecast(2, X[26 :: rows.step][:2]).mean
    whole = (fixed_level() + sts.LinearRegression(frame[["x"]])).fit(frame.y[rows])
    assert_allclose(whole.log_likelihood, expected.log_likelihood)
    assert_allclose(whole.forecast(2).mean, ahead)
    past = (fixed_level() + sts.LinearRegression(frame[["x"]][rows])).fit(frame.y[rows])
    assert_allclose(past.forecast(2, frame[["x"]]).mean, ahead)
